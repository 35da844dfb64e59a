"""One receiver as the learner knows it: its model, its levels, and what to do when the monitor finds a change."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning import problems
from risctl.learning.control_lines import PARTLY_RANDOM
from risctl.learning.covariance import USUAL_PATTERN_RATE
from risctl.learning.element_model import OPENING
from risctl.learning.link_monitor import CLEAR_CONTRAST, LinkMonitor
from risctl.learning.model import UNUSUAL, ChannelModel, Purpose, Residual, Snapshot, novelty

LEVEL_READINGS = 16
"""The level is a running mean of so many."""
LIKE_RANDOM = 0.75
"""The novelty from which a pattern that was not steered counts as a random one."""
REFERENCES = 5
"""Random patterns that are wanted for that level."""
MODEL_READINGS = 8
"""In the level of random patterns, the model's prediction of it counts as this many powers, if they vary widely."""
NUMERICAL_ERROR = 1e-6
"""Of an amplitude. Even a simulated receiver with no noise is no better."""
FOCUSED_DB = 1.5
"""The expected loss at which a focus has formed."""
ENOUGH = 2
"""Powers never show all of a channel, but so many readings for each line bring a focus within about 1.5 dB."""

# These were tuned on the jumps and steps of tests/learning.
JUST_STEPPED = 50
MISFIT_AFTER_STEP = 2.0
"""So large a misfit, so soon after a step in gain, means that it was a jump."""
STANDS_OUT = 3
"""A focus that is this many standard deviations above random patterns is worth keeping after a jump."""
SETTLING = 64
"""Readings after a partial jump, in which another means that it was a whole one."""
RECALLED = 0.2
"""A former focus is back if it reads within this share of its amplitude."""
UNCONFIRMED_WALK = 64
WALK_CONTRAST = 0.6
"""A walk is followed late, so its focus has only about this share of the contrast that it expects."""
RISEN, RISEN_READINGS = 4, 3
"""So many random patterns in a row, at that many times the power of the first ones, show that a blockage has ended."""
PATIENCE = 300
"""Readings without a response, or one for each line if that is more, before that is a problem."""
RANDOM_PATIENCE = 8
"""Powers of random patterns take about 5 for each line to predict anything."""
NULL_READINGS, NULL_RISE, NULL_FILLED = 128, 4, 0.01
"""A null is learned again after so many readings at that many times its first power, and this share of a random one."""
FAINT_CONTRAST = 1.5
"""In standard errors. Where no pattern moves the level much, checks cost little, and many can show a small gain."""
LITTLE_GAIN = 10**0.1


@dataclass(frozen=True)
class Memory:
    """What is worth keeping of a receiver."""

    snapshot: Snapshot
    count: int
    power: float
    random_powers: list[float]


@dataclass
class _Estimate:
    """All that has been learned since the last restart."""

    model: ChannelModel
    monitor: LinkMonitor = field(default_factory=LinkMonitor)
    mean: Complexes | None = None
    count: int = 0
    power: float | None = None
    random_powers: deque[float] = field(default_factory=lambda: deque(maxlen=OPENING))
    stepped: tuple[complex, int] = (1, -JUST_STEPPED)
    """The last step in gain, and the count at which it came."""
    loosened: int = -SETTLING
    focused: bool = False
    nulled: int = 0
    filled: float = math.inf
    filling: int = 0
    """Readings of a null, the power at which it has filled, and how long it has been above that."""
    doubted: int = 0
    """Readings of a walk that checks have neither confirmed nor refuted."""

    def has_risen(self) -> bool:
        powers = list(self.random_powers)
        first, last = powers[:-RISEN_READINGS], powers[-RISEN_READINGS:]
        return len(first) > RISEN_READINGS and min(last) > RISEN * np.mean(first)

    def rescale(self, gain: complex) -> None:
        self.model.rescale(gain)
        self.mean = self.model.mean()
        self.power = self.power and self.power * abs(gain) ** 2
        self.random_powers.clear()  # It may have been more than a step in gain.
        self.monitor.question(abs(gain))


class Receiver:
    """Readings have an amplitude or a complex response for each frequency."""

    def __init__(
        self, new_model: Callable[[], ChannelModel], lines: int, is_complex: bool, first: ChannelModel | None = None
    ) -> None:
        self.problem: str | None = None
        self.moving = False
        self.silent = False
        """Others report, and it does not."""
        self._new_model = new_model
        self._lines = lines
        self._is_complex = is_complex
        self._now = _Estimate(first or new_model())
        self._former: _Estimate | None = None
        """The one that was given up, while a passing blockage could still explain that."""
        self._usual = np.zeros(1 + lines, dtype=np.complex128)
        self._variety = 1.0
        """The share of recent patterns that were like random ones."""
        self._previous: tuple[Complexes, float, Complexes, bool] | None = None
        """The last reading's features and amplitude, the estimate before it, and whether its pattern was unusual."""
        self._symptoms = problems.Symptoms()
        self._ahead = self._stale = 0
        """How many patterns are under way, and how many of those were asked for before a restart."""
        self._unconfirmed = 0
        """Readings since it last responded, through any restarts."""

    @property
    def model(self) -> ChannelModel:
        return self._now.model

    @property
    def mean(self) -> Complexes | None:
        return self._now.mean

    @property
    def former_mean(self) -> Complexes | None:
        return self._former.mean if self._former else None

    @property
    def best_mean(self) -> Complexes | None:
        """Until a new estimate has proved itself, the former one is the better guess."""
        return self.mean if self.responds or self._former is None else self._former.mean

    @property
    def count(self) -> int:
        """Readings since the last restart."""
        return self._now.count

    @property
    def responds(self) -> bool:
        return self._now.monitor.responds

    @property
    def focused(self) -> bool:
        """The response is confirmed, and little is left to learn."""
        return self._now.focused

    @property
    def wants_reference(self) -> bool:
        return self.focused and len(self._now.random_powers) < REFERENCES

    @property
    def at_ceiling(self) -> bool:
        """Checks near the focus read as high as it does, so only random patterns can show that it is alive."""
        return self._symptoms.flat_checks >= problems.FLAT_CHECKS

    @property
    def in_doubt(self) -> bool:
        """It did respond, but that has to be shown again."""
        return self.responds and not self._now.monitor.sure

    @property
    def power(self) -> float | None:
        """The recent mean."""
        return self._now.power

    @property
    def random_power(self) -> float | None:
        """The mean under random patterns. Powers show a model only part of the channel, so readings count as well."""
        if self.mean is None:
            return None
        predicted = self.model.snapshot().random_power()
        powers = np.sort(self._now.random_powers)
        if len(powers) < 3 or (self._is_complex and self.count > 2 * self._lines):
            return predicted
        powers = np.minimum(powers, powers[-2])  # One of them may be an outlier.
        worth = MODEL_READINGS * min(1, powers.var() / (powers.mean() ** 2 or 1))
        return float((powers.sum() + worth * predicted) / (len(powers) + worth))

    def wants_check(self, focus: Complexes) -> bool:
        """Whether a pattern far from the one with these features would settle that the receiver responds."""
        monitor, mean = self._now.monitor, self.mean
        if mean is None:
            return False
        if monitor.responds:
            return self.in_doubt
        rise = _rms((focus * mean).sum(axis=1)) - math.sqrt(self.random_power or 0)
        return 0 < (FAINT_CONTRAST if self._symptoms.steady() else CLEAR_CONTRAST) * monitor.error < rise

    def memory(self) -> Memory | None:
        kept = self._now if self.responds or self._former is None else self._former
        if kept.mean is None:
            return None
        return Memory(kept.model.snapshot(), kept.count, kept.power or 0, list(kept.random_powers))

    def remember(self, model: ChannelModel, memory: Memory) -> None:
        """Go on from this model, once checks have confirmed it."""
        self._now = _Estimate(model, LinkMonitor(), model.mean(), memory.count, memory.power)
        self._now.random_powers.extend(memory.random_powers)
        self._now.monitor.resume()
        self._now.monitor.question()

    def listen(self, values: Array) -> None:
        """Take only the level of a null. Its powers lie in the noise, and have no phase from which to learn."""
        now = self._now
        power = _rms(values) ** 2
        now.nulled += 1
        now.power = power if now.power is None else now.power + (power - now.power) / min(LEVEL_READINGS, now.nulled)
        if now.nulled == NULL_READINGS:
            now.filled = max(NULL_RISE * now.power, NULL_FILLED * (self.random_power or 0))
        now.filling = now.filling + 1 if now.power > now.filled else 0
        if now.filling > NULL_READINGS:
            self._restart()
            self._former = None

    def tell(self, features: Complexes, values: Array, purpose: Purpose, ahead: int) -> None:
        """`ahead` more patterns have been asked for since this one."""
        steered = purpose is not Purpose.RANDOM
        amplitude = _rms(values)
        self._symptoms.note(amplitude, hash(features[0].tobytes()))
        self._recall(features, amplitude)
        distance = novelty(features[0], self._usual)
        self._usual += (features[0] - self._usual) * USUAL_PATTERN_RATE
        self._variety += ((distance > LIKE_RANDOM) - self._variety) * USUAL_PATTERN_RATE
        now, before = self._now, self._now.mean
        searching = now.model.searching
        late = self._stale > 0
        self._stale -= 1
        self._ahead = max(ahead, self._ahead - 1)  # A pattern that was asked for twice seems later than it is.
        if purpose in (Purpose.PROBE, Purpose.CHECK) and (late if searching else before is None):
            return  # It was chosen for the estimate before, and is no measure of random patterns.
        residual = now.model.update(features, values)
        now.mean = now.model.mean()
        now.count += 1
        if (
            not steered
            and distance > LIKE_RANDOM
            and not (residual.outlier and self.responds and not self.wants_reference)
        ):
            now.random_powers.append(amplitude**2)
        if not steered and not now.focused and now.has_risen():
            self._restart()
            return
        if before is None or searching:
            now.power = self._symptoms.median(min(now.count, 3 if searching else OPENING)) ** 2
        if purpose is Purpose.CHECK and self.responds:
            self._symptoms.checked(amplitude, math.sqrt(self.random_power or 0), PARTLY_RANDOM)
            if self._symptoms.flat_checks:  # Neither dead nor jumped, perhaps, but saturated.
                now.monitor.question()
                before = None
        if before is not None:
            self._judge(features, values, before, residual, not steered if self.moving else distance > UNUSUAL)
        self.moving = residual.moving and now is self._now
        self._find_focus()
        self._find_problem()

    def _judge(self, features: Complexes, values: Array, before: Complexes, residual: Residual, unusual: bool) -> None:
        now = self._now
        amplitude = _rms(values)
        if residual.moving:
            now.random_powers.clear()
            if not self.moving:  # A jump or a blockage can look like a walk, until a check is read.
                now.monitor.question()
        if self._previous:
            last_features, last_amplitude, mean, last_unusual = self._previous
            if self.moving:  # The last reading is out of date, so the model says what its pattern would read now.
                mean, last_amplitude = before, _rms((last_features * before).sum(axis=1))
            predicted = _rms((features * mean).sum(axis=1)) - _rms((last_features * mean).sum(axis=1))
            predicted *= WALK_CONTRAST if self.moving else 1
            least_error = NUMERICAL_ERROR * last_amplitude + 1e-300
            now.monitor.contrast(amplitude - last_amplitude, predicted, least_error, unusual or last_unusual)
        self._previous = None if residual.moving and unusual else (features, amplitude, before, unusual)
        ratio = None
        if residual.outlier:
            fields = (features * before).sum(axis=1)
            fields = fields if self._is_complex else np.abs(fields)
            ratio = complex(np.vdot(fields, values) / (np.vdot(fields, fields).real or 1))
        elif now.power is not None:
            now.power += (amplitude**2 - now.power) / min(LEVEL_READINGS, 1 + now.count / 8)
        just_stepped = now.count - now.stepped[1] < JUST_STEPPED
        change = now.monitor.change(ratio)
        now.doubted = now.doubted + 1 if self.moving and not now.monitor.sure else 0
        if now.monitor.refuted or now.doubted > UNCONFIRMED_WALK:
            self._restart()
        elif change and change[1] and not (just_stepped or unusual):
            # A receiver that has died looks like a step, as long as patterns are alike. The monitor will tell.
            now.rescale(change[0])
            now.stepped = (change[0], now.count)
            self._previous = None
        elif change:
            self._jumped(0 if unusual else abs(change[0]))
        elif just_stepped and residual.misfit > MISFIT_AFTER_STEP:
            self._jumped(1)

    def _undo_step(self) -> float:
        """Take back a recent step in gain, which has turned out to be something else. Returns its size."""
        now = self._now
        gain, at = now.stepped
        if now.count - at >= JUST_STEPPED:
            return 1
        now.rescale(1 / gain)
        now.stepped = (1, -JUST_STEPPED)
        return abs(gain)

    def _jumped(self, ratio: float) -> None:
        """The focus has `ratio` of its expected amplitude. While it stands out, a restart would cost more."""
        now = self._now
        ratio *= self._undo_step()
        spread = math.sqrt(now.model.snapshot().surface_power() / 2)
        least = math.sqrt(self.random_power or 0) + STANDS_OUT * spread
        if not self.responds or ratio * math.sqrt(now.power or 0) < least or now.count - now.loosened < SETTLING:
            self._restart()
            return
        kept = min(ratio, 1)
        now.model.loosen(kept)
        now.rescale(ratio / kept)
        now.power = now.power and now.power * kept**2
        now.focused = False
        now.count = now.loosened = min(now.count, int(2 * kept**2 * self._lines))
        self._previous = None

    def _restart(self) -> None:
        self._undo_step()
        if (self.responds or self._now.monitor.refuted) and self._former is None and not self.moving:
            self._former = self._now
        self._now = _Estimate(self._new_model())
        self._previous = None
        self.moving = False
        self._stale = self._ahead
        self._symptoms.forget_lows()

    def _recall(self, features: Complexes, amplitude: float) -> None:
        """Go back to the former estimate if its focus is as strong as it was, and forget it once it cannot matter."""
        former = self._former
        if former is None or former.mean is None:
            return
        level = math.sqrt(former.power or 0)
        rise = level - math.sqrt(former.model.snapshot().random_power())
        expected = _rms((features * former.mean).sum(axis=1))
        is_its_focus = expected > level - RECALLED * rise
        stands_out = amplitude - math.sqrt(self.power or level**2) > rise / 2
        if is_its_focus and stands_out and abs(amplitude - expected) < RECALLED * rise:
            self._now = former
            self._former = self._previous = self.problem = None
            former.monitor.resume()
        elif self.responds and ((self.power or 0) > level**2 / 4 or self.count > min(former.count, 2 * self._lines)):
            self._former = None

    def _find_focus(self) -> None:
        now = self._now
        if now.mean is not None and now.monitor.sure and not (now.focused or now.model.searching):
            settled = min(1, now.count / (ENOUGH * (self._lines + OPENING)))
            now.focused = now.model.snapshot().expected_loss_db(settled) < FOCUSED_DB

    def _find_problem(self) -> None:
        symptoms, count = self._symptoms, self.count
        self._unconfirmed = 0 if self.responds else self._unconfirmed + 1
        patience = max(PATIENCE, self._lines * (RANDOM_PATIENCE if self._variety > 0.9 else 1))
        if self.responds:
            if symptoms.wants_check() and not self.moving:
                self._now.monitor.question()
            self.problem = symptoms.saturation() or self._little_gain()
        elif symptoms.constant() and not symptoms.ceiling():
            # Beams may yet be heard where random patterns were not.
            if count >= (self._lines / 2 if self.model.searching else OPENING) and self._variety > LIKE_RANDOM:
                self.problem = problems.CONSTANT
        elif self.problem == problems.CONSTANT:
            self.problem = None
            self._unconfirmed = 0
            if not self.model.searching:  # It has come alive, and what it gave before is no measure of the scale.
                self._restart()
        elif self._unconfirmed > patience:
            self.problem = symptoms.saturation() or problems.DEAF + problems.STEADY * symptoms.steady()
            if count > RANDOM_PATIENCE * patience:  # The first readings may have been taken under other conditions.
                self._restart()

    def _little_gain(self) -> str | None:
        if not self.focused or self.moving or self.mean is None:
            return None
        # No pattern can do better than to bring every line into phase. A focus has about 0.8 of that.
        sizes = np.abs(self.mean)
        focus = np.mean((sizes[:, 0] + 0.8 * sizes[:, 1:].sum(axis=1)) ** 2)
        return problems.LITTLE_TO_GAIN if focus < LITTLE_GAIN * np.mean(sizes[:, 0] ** 2) else None


def _rms(values: Array) -> float:
    return math.sqrt(np.vdot(values, values).real / len(values))
