"""One receiver's readings: from the first few to a belief, and on through wild ones, jumps and a dead receiver."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from risctl.arrays import Complexes
from risctl.learning.drift import Grid
from risctl.learning.kalman import Belief

OPENING = 24
"""Random patterns that show the readings' scale."""
WINDOW = 8
WILD_IN_WINDOW = 6
"""So many wild readings among the last few are no accident."""
CHECKS = 8
"""Patterns far from the focus, which a live receiver must read lower."""
MISFIT_AFTER_STEP = 2.0
STANDS_OUT = 3
"""In standard deviations of the random patterns' amplitudes."""
SETTLING = 64
"""Readings after a partial jump, in which another means that it was a whole one."""
SAME_BEFORE_CHECK = 64
MAX_LATE = 256
"""Readings of patterns that were asked for before a restart."""
CONSTANT = "the receiver gives the same reading for every pattern; check that it runs, and is not saturated"
DEAF = (
    "the readings do not respond to the surface; check that the transmitter is on, that both antennas see the surface, "
    "and that each reading is taken after its pattern is in place"
)


def varied_needed(unknowns: int) -> int:
    """How many powers of varied patterns are worth a fit."""
    return max(2 * OPENING, 5 * unknowns)


@dataclass
class _Start:
    """A belief, and the amplitudes of the random patterns that it began with, in its unit."""

    belief: Belief
    mean: float
    deviation: float
    power: float


class Listener:
    """Readings are complex, or amplitudes. `belief` is None until random patterns have shown their scale."""

    def __init__(self, grids: list[Grid], rng: np.random.Generator, alone: bool = True) -> None:
        """Unless it is `alone`, the patterns serve others too, and its level need not rise."""
        self._alone = alone
        self.problem: str | None = None
        self.power: float | None = None
        """The recent mean."""
        self.count = 0
        """Readings since this belief began."""
        self.responds = False
        self.checks = 0
        """How many patterns far from the focus it wants, to see that the receiver is alive."""
        self._grids = grids
        self._rng = rng
        self._start: _Start | None = None
        self._former: tuple[_Start, float, int] | None = None
        self._given_up: Belief | None = None
        self._late = 0
        self._opening: deque[tuple[Complexes, complex]] = deque(maxlen=OPENING)
        self._ratios: deque[complex | None] = deque(maxlen=WINDOW)
        self._before_step: tuple[float, int] | None = None
        self._varied: list[tuple[Complexes, complex]] = []
        self._errors = np.ones(2)
        """Recent squared errors in amplitude: of the belief, and of taking the mean."""
        self._variety = 1.0
        """The share of recent patterns that were unlike the others."""
        self._amplitude = 0.0
        self._last: complex | None = None
        self._since_loosened = SETTLING
        self._same = 0
        self._flat = 0
        """Checks in a row that read as high as the focus."""

    @property
    def belief(self) -> Belief | None:
        return self._start.belief if self._start else None

    @property
    def former(self) -> Belief | None:
        """The belief that was given up, while a passing blockage could still explain that."""
        return self._former[0].belief if self._former else None

    @property
    def random_power(self) -> float | None:
        if self._start is None:
            return None
        # Powers show only a part of the channel, so there the few random patterns know better than the belief.
        belief = self._start.belief
        return (belief.random_power() if belief.coherent and belief.full else self._start.power) * belief.unit**2

    def hear(self, features: Complexes, value: complex) -> None:
        self._same = self._same + 1 if value == self._last else 0
        self._last = value
        if self._same and self._same % SAME_BEFORE_CHECK == 0:
            self.checks = max(self.checks, 1)
        self._recall(features, value)
        if self._start is None:
            self._late -= 1
            # Patterns that were asked for before a jump are still being told, and are no measure of random ones.
            if not (self._late > 0 and self._given_up and self._given_up.novelty(features) < 0.6):
                self._open(features, value)
            return
        belief = self._start.belief
        expected, novelty = belief.field(features), belief.novelty(features)
        unusual = novelty > 0.3
        # Patterns more unlike the focus than random ones may be the opposite focus.
        if unusual and novelty < 2.5 and self._fails_to_fall(self._start, abs(value), abs(expected)):
            return
        fits = belief.update(features, value)
        self.count += 1
        self._since_loosened += 1
        self._variety += (belief.novelty(features) > 0.8) / 32 - self._variety / 32
        self._collect(belief, features, value, unusual)
        if self._just_stepped() and belief.misfit > MISFIT_AFTER_STEP:  # Then it was a jump after all.
            self._jumped(self._start, 1)
            return
        if fits:
            self._ratios.append(None)
            self._follow_level(self._start, abs(value), abs(expected))
            return
        self._ratios.append(value / ((expected if belief.coherent else abs(expected)) or 1))
        wild = [ratio for ratio in self._ratios if ratio is not None]
        if len(wild) >= WILD_IN_WINDOW:
            self._explain(self._start, np.array(wild), unusual)
        elif unusual and len(wild) == 1:
            self.checks = CHECKS

    def _fails_to_fall(self, start: _Start, amplitude: float, expected: float) -> bool:
        """Near a focus, a receiver that has died or frozen reads much like a live one. Away from it, it does not."""
        rise = self._amplitude - start.mean
        fall = self._amplitude - expected / start.belief.unit
        if rise < 3 * start.deviation or fall < 0.2 * rise:
            return False
        flat = abs(amplitude / start.belief.unit - self._amplitude) < 0.15 * fall
        self._flat = self._flat + 1 if flat else 0
        if self._flat >= WILD_IN_WINDOW:
            self._set_aside(start)
        elif flat:
            self.checks = max(self.checks, 1)
        return flat

    def _open(self, features: Complexes, value: complex) -> None:
        if self.problem == CONSTANT and self._same == 0 and len(self._opening) == OPENING:
            self._opening.clear()  # It has come alive, and what it gave before is no measure of the scale.
        self._opening.append((features, value))
        patterns, values = (np.array(part) for part in zip(*self._opening, strict=True))
        self.power = float(np.median(np.abs(values)) ** 2)
        if len(values) < OPENING or (patterns == features).all():
            return
        if np.unique(values, return_counts=True)[1].max() >= OPENING - 1:
            self.problem = CONSTANT
            return
        belief = Belief(patterns, values, self._grids, self._rng)
        amplitudes = np.sort(np.abs(values)) / belief.unit
        amplitudes = amplitudes.clip(amplitudes[1], amplitudes[-2])  # One of them may be wild.
        self._start = _Start(belief, amplitudes.mean(), amplitudes.std(), np.mean(amplitudes**2))
        self._amplitude = self._start.mean
        self._errors[:] = self._start.deviation**2
        self._varied = list(self._opening)
        self._opening.clear()
        self.problem = DEAF if self.problem == DEAF else None

    def _collect(self, belief: Belief, features: Complexes, value: complex, unusual: bool) -> None:
        """A run of varied patterns shows the whole channel to a fit."""
        if not unusual:
            self._varied.clear()
        elif belief.full and not belief.coherent:
            self._varied.append((features, value))
            needed = varied_needed(len(features) - 1)
            if len(self._varied) % needed == 0:
                belief.refit(*(np.array(part) for part in zip(*self._varied, strict=True)))
                del self._varied[: -3 * needed]

    def _follow_level(self, start: _Start, amplitude: float, expected: float) -> None:
        self.power = amplitude**2 if self.power is None else self.power + (amplitude**2 - self.power) / 16
        amplitude, expected = amplitude / start.belief.unit, expected / start.belief.unit
        self._amplitude += (amplitude - self._amplitude) / 32
        self._errors += (np.array([amplitude - expected, amplitude - start.mean]) ** 2 - self._errors) / 64
        # The surface has an effect if the level has risen by about four standard errors, or else is foreseen.
        risen = self._amplitude > start.mean + start.deviation * (0.6 if self.responds else 1.1)
        foreseen = (self._variety > 0.5 or not self._alone) and self._errors[0] < 0.5 * self._errors[1]
        self.responds = bool(risen or foreseen)
        patience = max(300, len(start.belief.mean) * (8 if self._variety > 0.9 else 1))
        if self.responds:
            self.problem = None
        elif self.count > patience:
            self.problem = DEAF
            # The random patterns may have been read under other conditions.
            if self._alone and self.count > 8 * patience:
                self._give_up()

    def _explain(self, start: _Start, ratios: Complexes, unusual: bool) -> None:
        """Most recent readings were wild. Either the receiver's gain has stepped, or the channel has jumped."""
        belief, ratio = start.belief, complex(ratios.mean())
        if ratios.std() < 0.1 * abs(ratio) and not (self._just_stepped() or unusual):
            self._ratios.clear()
            self._before_step = (belief.unit, self.count)
            belief.misfit = 1
            belief.unit *= abs(ratio)
            belief.mean *= ratio / abs(ratio)
            self.power = (self._amplitude * belief.unit) ** 2
            self.checks = CHECKS  # A receiver that has died looks the same, as long as patterns are alike.
        else:
            self._jumped(start, 0 if unusual else abs(ratio))

    def _jumped(self, start: _Start, ratio: float) -> None:
        """The focus has `ratio` of its expected amplitude. While it stands out, a new start would cost more."""
        belief = start.belief
        unit = self._before_step[0] if self._before_step and self._just_stepped() else belief.unit
        ratio *= belief.unit / unit
        stands_out = self._amplitude * ratio > start.mean + STANDS_OUT * start.deviation
        if not (self.responds and stands_out) or self._since_loosened < SETTLING:
            self._set_aside(start)
            return
        kept = min(ratio, 1)
        belief.unit = unit * ratio / kept
        belief.loosen(kept)
        self._amplitude *= kept
        self.power = (self._amplitude * belief.unit) ** 2
        self.count = min(self.count, int(2 * kept**2 * len(belief.mean)))
        self.checks = self._since_loosened = 0
        self._before_step = None
        self._ratios.clear()

    def _just_stepped(self) -> bool:
        return self._before_step is not None and self.count - self._before_step[1] < 50

    def _set_aside(self, start: _Start) -> None:
        if self._before_step and self._just_stepped():
            start.belief.unit = self._before_step[0]
        if self.responds and self._former is None:
            self._former = (start, self._amplitude, self.count)
        self._give_up()

    def _give_up(self) -> None:
        self._given_up = self.belief
        self._late = MAX_LATE
        self._start = self._before_step = None
        self.count = self.checks = self._flat = 0
        self._ratios.clear()
        self.responds = False

    def _recall(self, features: Complexes, value: complex) -> None:
        """Go back to the former belief if its focus is as strong as it was, and forget it once it cannot matter."""
        if self._former is None:
            return
        start, amplitude, count = self._former
        level = amplitude * start.belief.unit
        stands_out = abs(value) - (self.power or 0) ** 0.5 > (level - start.mean * start.belief.unit) / 2
        expected = abs(start.belief.field(features))
        if stands_out and expected > 0.8 * level and abs(abs(value) / expected - 1) < 0.2:
            self._start, self._amplitude, self.count = self._former
            self._former = self.problem = None
            self.power = level**2
            self.responds = True
            self._opening.clear()
            self._ratios.clear()
        elif self.responds and ((self.power or 0) > level**2 / 4 or self.count > min(count, 2 * len(features))):
            self._former = None
