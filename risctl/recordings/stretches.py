"""A recording's readings, chosen by time, for fit and export."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from risctl.arrays import Codes, Complexes, decibels
from risctl.errors import InputError
from risctl.estimation.fitting import MAX_VALUES, reading_powers
from risctl.logs.reading_options import Readings
from risctl.messages.reading_wire import packet_power
from risctl.recordings.reader import Reading, Recording
from risctl.surfaces.surface import Surface


@dataclass(frozen=True)
class Stretch:
    """Seconds after the first used reading; or, for `last_s`, before the last one."""

    start_s: float | None = None
    end_s: float | None = None
    last_s: float | None = None
    receiver: str | None = None


def used_readings(recording: Recording, stretch: Stretch) -> Iterator[Reading]:
    if not recording.readings:
        raise InputError(f"{recording.path} holds no readings; only a daemon with [readings] records them")
    if not recording.used_readings:
        raise InputError(f"{recording.path}: none of its {recording.readings} readings could be matched to a pattern")
    if stretch.receiver not in (None, *recording.receivers):
        known = ", ".join(recording.receivers) or "no names"
        raise InputError(f"{recording.path} has no used reading of receiver {stretch.receiver!r}; it has {known}")
    first, last = recording.reading_times()
    start = first + (stretch.start_s or 0) if stretch.last_s is None else last - stretch.last_s
    end = last if stretch.end_s is None else first + stretch.end_s
    none = True
    for reading in recording.used():
        if start <= reading.arrival_time <= end and stretch.receiver in (None, reading.receiver):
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


def for_fit(recording: Recording, stretch: Stretch, surface: Surface, note: Callable[[str], None]) -> Readings:
    """Several receivers give (patterns, receivers, 1), for patterns that all read. Their CSI has no common phase."""
    if stretch.receiver or len(recording.receivers) < 2:
        return _one_receiver(recording, stretch, surface, recording.has_csi)
    each = [_one_receiver(recording, replace(stretch, receiver=name), surface) for name in recording.receivers]
    runs: dict[bytes, list[list[complex]]] = defaultdict(lambda: [[] for _ in each])
    for number, readings in enumerate(each):
        for states, value in zip(readings.states, readings.values, strict=True):
            runs[states.tobytes()][number].append(value)
    if not (shared := [key for key, values in runs.items() if all(values)]):
        raise InputError(f"{recording.path}: no pattern was read by every receiver; fit one, with --receiver NAME")
    note(", ".join(f"receiver {number} is {name}" for number, name in enumerate(recording.receivers)))
    patterns = np.array([np.frombuffer(key, np.intp) for key in shared])
    return Readings(patterns, np.array([[[mean_reading(run)] for run in runs[key]] for key in shared]))


def _one_receiver(recording: Recording, stretch: Stretch, surface: Surface, as_csi: bool = False) -> Readings:
    limit = MAX_VALUES // surface.size
    patterns: list[Codes] = []
    values: list[list[complex]] = []
    packets: dict[int, Complexes] = {}
    for reading in used_readings(recording, stretch):
        if reading.states.size != surface.size:
            raise InputError(f"{recording.path} has {reading.states.size} elements, not {surface.size}")
        if not patterns or not np.array_equal(patterns[-1], reading.states):
            if len(patterns) == limit:
                raise InputError(f"{recording.path}: over {limit} patterns are too many to fit; pass --last SECONDS")
            patterns.append(surface.checked(reading.states).astype(np.uint8))
            values.append([])
        values[-1].append(reading.value)
        if as_csi and reading.csi is not None:
            packets[len(patterns) - 1] = reading.csi
    states, means = np.array(patterns, dtype=np.intp), np.array([mean_reading(run) for run in values])
    if len({len(packet) for packet in packets.values()}) != 1:
        return Readings(states, means)
    shapes = np.array(list(packets.values()), dtype=np.complex128)
    gains = np.sqrt(10 ** (means[list(packets)] / 10) / [packet_power(shape) for shape in shapes])
    return Readings(states[list(packets)], (shapes * gains[:, None])[:, None], is_csi=True)


def mean_reading(run: list[complex]) -> complex:
    """Of the readings of one showing, so that a long one does not count against the limit on size."""
    values = np.array(run)
    return complex(values.mean()) if np.iscomplexobj(values) else float(decibels(reading_powers(values).mean()))
