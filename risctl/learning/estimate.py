"""What has been learned of one receiver since its last restart: its model, its levels, and whether it is focused."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from risctl.arrays import Complexes
from risctl.learning.element_model import OPENING
from risctl.learning.link_monitor import LinkMonitor
from risctl.learning.model import ChannelModel, Snapshot
from risctl.learning.problems import LITTLE_TO_GAIN

LEVEL_READINGS = 16
"""The level is a running mean of so many."""
FEWEST_REFERENCES, REFERENCES = 3, 5
"""The level of random patterns needs so many of them, and wants so many."""
MODEL_READINGS = 8
"""In that level, the model's prediction of it counts as this many powers, if they vary widely."""
FOCUSED_DB = 1.5
"""The expected loss at which a focus has formed."""
ENOUGH = 2
"""Powers never show all of a channel, but so many readings for each line bring a focus within about 1.5 dB."""
LITTLE_GAIN, IN_PHASE = 10**0.1, 0.8
"""A gain of 1 dB; and about the share that a focus has of the field with every line in phase."""
CLEAR_GAIN = 2
"""3 dB. A deaf receiver's level seldom stands so far above its own mean, even with 4 dB of noise."""

# These were tuned on the jumps and steps of tests/learning.
JUST_STEPPED, SETTLING = 50, 64
"""Readings in which a step in gain may be taken back, and in which a second partial jump means a whole one."""
RISEN, RISEN_READINGS = 4, 3
"""So many random patterns in a row, at that many times the power of the first ones, show that a blockage has ended."""
NULL_READINGS, NULL_RISE, NULL_FILLED = 128, 4, 0.01
"""A null is learned again after so many readings at that many times its first power, and this share of a random one."""


@dataclass(frozen=True)
class Memory:
    """What is worth keeping of an estimate."""

    snapshot: Snapshot
    count: int
    power: float
    random_powers: list[float]


@dataclass
class Estimate:
    model: ChannelModel
    lines: int
    is_complex: bool
    mean: Complexes | None = None
    count: int = 0
    power: float | None = None
    """The recent mean."""
    monitor: LinkMonitor = field(default_factory=LinkMonitor)
    random_powers: deque[float] = field(default_factory=lambda: deque(maxlen=OPENING))
    stepped: tuple[complex, int] = (1, -JUST_STEPPED)
    """The last step in gain, and the count at which it came."""
    loosened: int = -SETTLING
    focused: bool = False
    """The response is confirmed, and little is left to learn."""
    nulled: int = 0
    filled: float = math.inf
    filling: int = 0
    """Readings of a null, the power at which it has filled, and how long it has been above that."""
    doubted: list[float] = field(default_factory=list)
    """The probes' amplitudes, during a walk that checks have neither confirmed nor refuted."""

    @property
    def wants_reference(self) -> bool:
        return self.focused and len(self.random_powers) < REFERENCES

    @property
    def just_stepped(self) -> bool:
        return self.count - self.stepped[1] < JUST_STEPPED

    @property
    def random_power(self) -> float | None:
        """The mean under random patterns. Powers show a model only part of the channel, so readings count as well."""
        if self.mean is None:
            return None
        predicted = self.model.snapshot().random_power()
        powers = np.sort(self.random_powers)
        if len(powers) < FEWEST_REFERENCES or (self.is_complex and self.count > ENOUGH * self.lines):
            return predicted
        powers = np.minimum(powers, powers[-2])  # One of them may be an outlier.
        worth = MODEL_READINGS * min(1, powers.var() / (powers.mean() ** 2 or 1))
        return float((powers.sum() + worth * predicted) / (len(powers) + worth))

    @property
    def shows_gain(self) -> bool:
        """Its probes read clearly above random patterns, though no check may have confirmed that yet."""
        return (self.power or 0) > CLEAR_GAIN * (self.random_power or math.inf)

    def memory(self) -> Memory | None:
        if self.mean is None:
            return None
        return Memory(self.model.snapshot(), self.count, self.power or 0, list(self.random_powers))

    def has_risen(self) -> bool:
        powers = list(self.random_powers)
        first, last = powers[:-RISEN_READINGS], powers[-RISEN_READINGS:]
        return len(first) > RISEN_READINGS and min(last) > RISEN * np.mean(first)

    def null_has_filled(self, power: float) -> bool:
        """Takes a reading of the null."""
        self.nulled += 1
        level = power if self.power is None else self.power
        self.power = level + (power - level) / min(LEVEL_READINGS, self.nulled)
        if self.nulled == NULL_READINGS:
            self.filled = max(NULL_RISE * self.power, NULL_FILLED * (self.random_power or 0))
        self.filling = self.filling + 1 if self.power > self.filled else 0
        return self.filling > NULL_READINGS

    def rescale(self, gain: complex) -> None:
        self.model.rescale(gain)
        self.mean = self.model.mean()
        self.power = self.power and self.power * abs(gain) ** 2
        self.random_powers.clear()  # It may have been more than a step in gain.
        self.monitor.question(abs(gain))

    def undo_step(self) -> float:
        """Take back a recent step in gain, which has turned out to be something else. Returns its size."""
        if not self.just_stepped:
            return 1
        gain, self.stepped = self.stepped[0], (1, -JUST_STEPPED)
        self.rescale(1 / gain)
        return abs(gain)

    def find_focus(self) -> None:
        if self.mean is not None and self.monitor.sure and not (self.focused or self.model.searching):
            settled = min(1, self.count / (ENOUGH * (self.lines + OPENING)))
            self.focused = self.model.snapshot().expected_loss_db(settled) < FOCUSED_DB

    def little_gain(self) -> str | None:
        if not self.focused or self.mean is None:
            return None
        sizes = np.abs(self.mean)
        focus = np.mean((sizes[:, 0] + IN_PHASE * sizes[:, 1:].sum(axis=1)) ** 2)
        return LITTLE_TO_GAIN if focus < LITTLE_GAIN * np.mean(sizes[:, 0] ** 2) else None
