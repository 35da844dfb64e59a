"""A recording's readings, chosen by time, for fit and export."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from risctl.arrays import Codes, decibels
from risctl.errors import InputError
from risctl.estimation.fitting import MAX_VALUES, reading_powers
from risctl.logs.reading_options import Readings
from risctl.recordings.reader import Reading, Recording
from risctl.surfaces.surface import Surface


@dataclass(frozen=True)
class Stretch:
    """Seconds after the first used reading; or, for `last_s`, before the last one."""

    start_s: float | None = None
    end_s: float | None = None
    last_s: float | None = None


def used_readings(recording: Recording, stretch: Stretch) -> Iterator[Reading]:
    if not recording.readings:
        raise InputError(f"{recording.path} holds no readings; only a daemon with [readings] records them")
    if not recording.used_readings:
        raise InputError(f"{recording.path}: none of its {recording.readings} readings could be matched to a pattern")
    first, last = recording.reading_times()
    start = first + (stretch.start_s or 0) if stretch.last_s is None else last - stretch.last_s
    end = last if stretch.end_s is None else first + stretch.end_s
    none = True
    for reading in recording.used():
        if start <= reading.arrival_time <= end:
            none = False
            yield reading
    if none:
        raise InputError(f"{recording.path}: no reading lies in that stretch; they run from 0 to {last - first:.1f} s")


def recorded_surface(recording: Recording, stretch: Stretch) -> Surface:
    numbers = {reading.settings for reading in used_readings(recording, stretch)}
    try:
        first, *others = (recording.settings[number]["boards"] for number in numbers)
        if any(boards != first for boards in others):
            raise InputError(
                f"{recording.path}: a reload changed the boards among these readings; choose a stretch with --start "
                "and --end, or give the boards with --config"
            )
        return Surface.from_description(first)
    except (KeyError, TypeError):
        raise InputError(f"{recording.path}: the settings in the recording are damaged") from None


def for_fit(recording: Recording, stretch: Stretch, surface: Surface) -> Readings:
    limit = MAX_VALUES // surface.size
    patterns: list[Codes] = []
    values: list[list[complex]] = []
    for reading in used_readings(recording, stretch):
        if reading.states.size != surface.size:
            raise InputError(f"{recording.path} has {reading.states.size} elements, not {surface.size}")
        if not patterns or not np.array_equal(patterns[-1], reading.states):
            if len(patterns) == limit:
                raise InputError(f"{recording.path}: over {limit} patterns are too many to fit; pass --last SECONDS")
            patterns.append(surface.checked(reading.states).astype(np.uint8))
            values.append([])
        values[-1].append(reading.value)
    return Readings(np.array(patterns, dtype=np.intp), np.array([_mean(run) for run in values]))


def _mean(run: list[complex]) -> complex:
    """Of the readings of one showing, so that a long one does not count against the limit on size."""
    values = np.array(run)
    return complex(values.mean()) if np.iscomplexobj(values) else float(decibels(reading_powers(values).mean()))
