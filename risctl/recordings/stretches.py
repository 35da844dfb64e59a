"""A recording's readings, chosen by time, for fit and export."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice

import numpy as np

from risctl.arrays import decibels
from risctl.errors import InputError
from risctl.estimation.fitting import MAX_VALUES, reading_powers
from risctl.logs.reading_options import Readings
from risctl.messages.reading_wire import packet_power
from risctl.recordings.reader import Reading, Recording, Window
from risctl.surfaces.surface import Surface


@dataclass(frozen=True)
class Stretch:
    """Seconds after the first used reading; or, for `last_s`, before the last one."""

    start_s: float | None = None
    end_s: float | None = None
    last_s: float | None = None
    receiver: str | None = None

    def window(self, first: float, last: float) -> Window:
        start = -math.inf if self.start_s is None else first + self.start_s
        end = math.inf if self.end_s is None else first + self.end_s
        return Window(start if self.last_s is None else last - self.last_s, end, self.receiver)


def used_readings(recording: Recording, stretch: Stretch) -> Iterator[Reading]:
    if not recording.readings:
        raise InputError(f"{recording.path} holds no readings; only a daemon with [readings] records them")
    if not recording.used_readings:
        raise InputError(f"{recording.path}: none of its {recording.readings} readings could be matched to a pattern")
    if stretch.receiver not in (None, *recording.receivers):
        known = ", ".join(recording.receivers) or "no names"
        raise InputError(f"{recording.path} has no used reading of receiver {stretch.receiver!r}; it has {known}")
    first, last = recording.reading_times()
    readings = recording.used(stretch.window(first, last))
    if not (head := next(readings, None)):
        raise InputError(f"{recording.path}: no reading lies in that stretch; they run from 0 to {last - first:.1f} s")
    return chain([head], readings)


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
    shown = list(islice(showings(used_readings(recording, stretch)), limit + 1))
    if len(shown) > limit:
        raise InputError(f"{recording.path}: over {limit} patterns are too many to fit; pass --last SECONDS")
    for showing in shown:
        if showing.states.size != surface.size:
            raise InputError(f"{recording.path} has {showing.states.size} elements, not {surface.size}")
        surface.checked(showing.states)
    return as_readings(shown, as_csi)


def showings(readings: Iterable[Reading]) -> Iterator[Reading]:
    """One for each stay of a pattern, with the mean value, so that a long stay weighs no more than a short one."""
    for _, stay in groupby(readings, lambda reading: reading.states.tobytes()):
        values, packet = [], None
        for reading in stay:
            values.append(reading.value)
            packet = packet if reading.csi is None else reading.csi.astype(np.complex128)
        mean = mean_reading(values)
        if packet is not None:  # It was kept as it came, with the receiver's own gain in it.
            packet *= np.sqrt(10 ** (mean.real / 10) / packet_power(packet))
        yield replace(reading, value=mean, csi=packet)


def as_readings(shown: list[Reading], as_csi: bool) -> Readings:
    """Packets of CSI if those are wanted and all of one length, and otherwise the mean values."""
    packets = [(showing.states, showing.csi) for showing in shown if as_csi and showing.csi is not None]
    if len({len(packet) for _, packet in packets}) == 1:
        states, values = map(np.array, zip(*packets, strict=True))
        return Readings(states, values[:, None], is_csi=True)
    return Readings(np.array([showing.states for showing in shown]), np.array([showing.value for showing in shown]))


def mean_reading(run: list[complex]) -> complex:
    values = np.array(run)
    return complex(values.mean()) if np.iscomplexobj(values) else float(decibels(reading_powers(values).mean()))
