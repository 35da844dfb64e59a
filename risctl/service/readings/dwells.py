"""A reading, the showing that it measured, and the ways in which it can end."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from risctl.arrays import Array, Complexes, Ints
from risctl.estimation.csi import turned_to
from risctl.messages.reading_wire import packet_power
from risctl.service.readings.delay import DelayFinder
from risctl.service.readings.markers import Marker
from risctl.service.readings.sender_clock import Span

OUTCOMES = ("used", "mixed", "timing", "doubtful", "held", "failed", "rejected", "skipped")
FINEST_S = 0.0005
"""Readings of one message that are closer than this are averaged."""
MAX_PARTS = 2000
"""A longer message is averaged down to about so many readings, which bounds the work that it causes."""
PERIOD_ERROR = 0.02
"""The share by which the measured period is allowed to be wrong."""
MAX_PACKETS = 16
"""Of one dwell's CSI, that are averaged for its shape. All count for its level."""


@dataclass(slots=True, eq=False)
class Reading:
    value: complex
    """A linear power as a float, or a response as a complex. For CSI, the packet's power."""
    count: int
    arrived: float
    time: float | None
    span: Span | None = None
    """Of its message's last reading."""
    ahead_s: tuple[float, float] = (0.0, 0.0)
    """The most and the least by which it came before that one."""
    packet: Complexes | None = None
    receiver: int = 0

    def is_firm(self, now: float) -> bool:
        return self.span is not None and self.span.firm_at <= now

    def times(self) -> tuple[float, float]:
        """The earliest and latest at which it was due."""
        assert self.span
        return self.span.earliest - self.ahead_s[0], self.span.latest - self.ahead_s[1]


Settle = Callable[[Reading, str, Ints | None], None]
"""Is called once for each reading, with its outcome, and its pattern if it was used."""


@dataclass(slots=True, eq=False)
class Dwell:
    """One showing of a pattern. A dwell with no `dwell_s` is somebody else's: a push, say."""

    states: Ints
    dwell_s: float = 0.0
    seeks_delay: bool = False
    """It was shown while the delay was not known."""
    finder: DelayFinder | None = None
    marker: Marker | None = None
    place: int = 0
    """Which of the finder's or the marker's patterns it is."""
    waivers: list[object] = field(default_factory=list)
    """No marker could be made here for the receivers that gave these, so what waits for one goes on without."""
    asked: bool = False
    """The strategy chose it."""
    weakened: bool = False
    """A focus that was spoiled on purpose. The learner is not told, as it would take that for a random pattern."""
    told_early: bool = False
    """The strategy may have it already, but its readings get their outcome only with the next marker."""
    unheard: float | None = None
    """The power that stands in for a report which was too weak to be sent."""
    readings: list[Reading] = field(default_factory=list)
    """Each receiver fills a copy of its own."""

    def mean(self) -> complex:
        if self.unheard:
            return self.unheard
        return sum(r.value * r.count for r in self.readings) / sum(r.count for r in self.readings)

    def reading(self) -> complex | Complexes:
        """What the strategy is told. CSI is (1, subcarriers)."""
        packets = [reading.packet for reading in self.readings if reading.packet is not None]
        if not packets:
            return as_reading(self.mean())
        some = np.array(packets[:: math.ceil(len(packets) / MAX_PACKETS)], complex)[:, None]
        mean: Complexes = turned_to(some, some[0]).mean(axis=0)  # Each has a phase and a slope of its own.
        return mean * math.sqrt(power_of(self.mean()) / packet_power(mean))

    def end(self, outcome: str, settle: Settle) -> None:
        for reading in self.readings:
            settle(reading, outcome, self.states if outcome == "used" else None)


def as_reading(value: complex) -> complex:
    """As strategies and recordings have it. Powers are linear only on their way here, where they are averaged."""
    return value if isinstance(value, complex) else 10 * math.log10(value)


def power_of(value: complex) -> float:
    return abs(value) ** 2 if isinstance(value, complex) else value


def split(
    values: Array, arrived: float, time: float | None, span: Span | None, period_s: float, receiver: int
) -> Iterator[Reading]:
    """One message's readings, less those that are NaN. `span` is the time of its last, if that is known."""
    packets = None
    if values.ndim > 1:
        packets, values = values, np.array([packet_power(packet) for packet in values])
    size = max(1, int(FINEST_S / period_s), values.size // MAX_PARTS) if span else values.size
    for first in range(0, values.size, size):
        part = values[first : first + size]
        good = part[~np.isnan(part)] if values.size > 1 else part
        if not good.size:
            continue
        # The period is an estimate, so the further back in the message, the wider the span.
        most_s = (values.size - 1 - first) * period_s * (1 + PERIOD_ERROR)
        least_s = (values.size - first - part.size) * period_s * (1 - PERIOD_ERROR)
        value = good.mean().item() if good.size > 1 else good.item()
        packet = None if packets is None else packets[first + np.isnan(part).argmin()]
        yield Reading(value, good.size, arrived, time, span, (most_s, least_s), packet, receiver)
