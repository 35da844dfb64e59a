"""One receiver as the learner knows it: what to do with each reading, and when the monitor finds a change."""

import math
from collections.abc import Callable

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning import problems
from risctl.learning.control_lines import PARTLY_RANDOM
from risctl.learning.covariance import USUAL_PATTERN_RATE
from risctl.learning.element_model import OPENING
from risctl.learning.estimate import ENOUGH, LEVEL_READINGS, SETTLING, Estimate, Memory
from risctl.learning.link_monitor import CLEAR_CONTRAST
from risctl.learning.model import UNUSUAL, ChannelModel, Purpose, Residual, novelty
from risctl.learning.moving_search import wanders

SEARCH_LEVEL_READINGS, LEVEL_SHARE = 3, 1 / 8
"""Early on, the level is the median of so many readings, and then a mean of about this share of them all."""
LIKE_RANDOM = 0.75
"""The novelty from which a pattern that was not steered counts as a random one."""
NUMERICAL_ERROR = 1e-6
"""Of an amplitude. Even a simulated receiver with no noise is no better."""

# These were tuned on the jumps and steps of tests/learning.
MISFIT_AFTER_STEP = 2.0
"""So large a misfit, so soon after a step in gain, means that it was a jump."""
STANDS_OUT = 3
"""A focus that is this many standard deviations above random patterns is worth keeping after a jump."""
RECALLED, NEARLY_AS_GOOD = 0.2, 1 / 4
"""A former focus is back if it reads within that share of its amplitude. One with this share of its power ends it."""
DOUBTED_PROBES, MOST_DOUBTED_PROBES = 48, 192
"""Of an unconfirmed walk. Checks are slow to confirm one through deep fades, and a new search there is slower still."""
WALK_CONTRAST = 0.6
"""A walk is followed late, so its focus has only about this share of the contrast that it expects."""
PATIENCE = 300
"""Readings without a response, or one for each line if that is more, before that is a problem."""
RANDOM_PATIENCE, ALL_RANDOM = 8, 0.9
"""Powers take about 5 for each line to predict anything, if over this share of the patterns are random."""
FAINT_CONTRAST = 1.5
"""In standard errors. Where no pattern moves the level much, checks cost little, and many can show a small gain."""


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
        self.now = Estimate(first or new_model(), lines, is_complex)
        self._former: Estimate | None = None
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
        """Readings since it last responded, through any restarts. Those of a walk have a limit of their own."""

    @property
    def former_mean(self) -> Complexes | None:
        return self._former.mean if self._former else None

    @property
    def trusted(self) -> Estimate:
        """Until a new estimate shows a gain, the former one is the better guess."""
        if self._former is None or self.now.monitor.responds or self.now.shows_gain:
            return self.now
        return self._former

    @property
    def at_ceiling(self) -> bool:
        """Checks near the focus read as high as it does, so only random patterns can show that it is alive."""
        return self._symptoms.flat_checks >= problems.FLAT_CHECKS

    def wants_check(self, focus: Complexes) -> bool:
        """Whether a pattern far from the one with these features would settle that the receiver responds."""
        monitor, mean = self.now.monitor, self.now.mean
        if mean is None:
            return False
        if monitor.responds:
            return monitor.in_doubt
        rise = _rms((focus * mean).sum(axis=1)) - math.sqrt(self.now.random_power or 0)
        return 0 < (FAINT_CONTRAST if self._symptoms.steady() else CLEAR_CONTRAST) * monitor.error < rise

    def remember(self, model: ChannelModel, memory: Memory) -> None:
        """Go on from this model, once checks have confirmed it."""
        self.now = Estimate(model, self._lines, self._is_complex, model.mean(), memory.count, memory.power)
        self.now.random_powers.extend(memory.random_powers)
        self.now.monitor.resume()
        self.now.monitor.question()

    def listen(self, values: Array) -> None:
        """Take only the level of a null. Its powers lie in the noise, and have no phase from which to learn."""
        if self.now.null_has_filled(_rms(values) ** 2):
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
        now, before = self.now, self.now.mean
        searching = now.model.searching
        late = self._stale > 0
        self._stale -= 1
        self._ahead = max(ahead, self._ahead - 1)  # A pattern that was asked for twice seems later than it is.
        if purpose in (Purpose.PROBE, Purpose.CHECK) and (late if searching else before is None):
            return  # It was chosen for the estimate before, and is no measure of random patterns.
        residual = now.model.update(features, values)
        now.mean = now.model.mean()
        now.count += 1
        is_wild = residual.outlier and now.monitor.responds and not now.wants_reference
        if not steered and distance > LIKE_RANDOM and not is_wild:
            now.random_powers.append(amplitude**2)
        if not steered and not now.focused and now.has_risen():
            self._restart()
            return
        if before is None or searching:
            now.power = self._symptoms.median(min(now.count, SEARCH_LEVEL_READINGS if searching else OPENING)) ** 2
        if purpose is Purpose.CHECK and self.now.monitor.responds:
            self._symptoms.checked(amplitude, math.sqrt(self.now.random_power or 0), PARTLY_RANDOM)
            if self._symptoms.flat_checks:  # Neither dead nor jumped, perhaps, but saturated.
                now.monitor.question()
                before = None
        if before is not None:
            self._judge(features, values, before, residual, not steered if self.moving else distance > UNUSUAL)
        self.moving = residual.moving and now is self.now
        self.now.find_focus()
        self._find_problem()

    def _judge(self, features: Complexes, values: Array, before: Complexes, residual: Residual, unusual: bool) -> None:
        now = self.now
        amplitude = _rms(values)
        if residual.moving:
            now.random_powers.clear()
            if not self.moving:  # A jump or a blockage can look like a walk, until a check is read.
                now.monitor.question()
                now.focused = False
        if self._previous:
            last_features, last_amplitude, mean, last_unusual = self._previous
            if self.moving:  # The last reading is out of date, so the model says what its pattern would read now.
                mean, last_amplitude = before, _rms((last_features * before).sum(axis=1))
            predicted = _rms((features * mean).sum(axis=1)) - _rms((last_features * mean).sum(axis=1))
            predicted *= WALK_CONTRAST if self.moving else 1
            least_error = NUMERICAL_ERROR * (last_amplitude or amplitude or abs(predicted)) + 1e-300
            now.monitor.contrast(amplitude - last_amplitude, predicted, least_error, unusual or last_unusual)
        self._previous = None if residual.moving and unusual else (features, amplitude, before, unusual)
        ratio = None
        if residual.outlier:
            fields = (features * before).sum(axis=1)
            fields = fields if self._is_complex else np.abs(fields)
            ratio = complex(np.vdot(fields, values) / (np.vdot(fields, fields).real or 1))
        elif now.power is not None:
            now.power += (amplitude**2 - now.power) / min(LEVEL_READINGS, 1 + now.count * LEVEL_SHARE)
        change = now.monitor.change(ratio)
        if now.monitor.refuted or (self.moving and self._was_no_walk(residual, None if unusual else amplitude)):
            self._restart()
        elif change and change[1] and not (now.just_stepped or unusual):
            # A receiver that has died looks like a step, as long as patterns are alike. The monitor will tell.
            now.rescale(change[0])
            now.stepped = (change[0], now.count)
            self._previous = None
        elif change:
            self._jumped(0 if unusual else abs(change[0]))
        elif now.just_stepped and residual.misfit > MISFIT_AFTER_STEP:
            self._jumped(1)

    def _was_no_walk(self, residual: Residual, probe: float | None) -> bool:
        """A jump can pass for a walk. But then checks confirm no focus, and the level does not wander."""
        now = self.now
        if now.monitor.sure:
            now.doubted.clear()
            return False
        if not residual.moving:
            return not now.focused
        if probe is None:
            return False
        now.doubted.append(probe)
        is_still = len(now.doubted) % DOUBTED_PROBES == 0 and not wanders(now.doubted[-DOUBTED_PROBES:])
        return is_still or len(now.doubted) > MOST_DOUBTED_PROBES

    def _jumped(self, ratio: float) -> None:
        """The focus has `ratio` of its expected amplitude. While it stands out, a restart would cost more."""
        now = self.now
        ratio *= now.undo_step()
        spread = math.sqrt(now.model.snapshot().surface_power() / 2)
        least = math.sqrt(now.random_power or 0) + STANDS_OUT * spread
        settling = now.count - now.loosened < SETTLING
        if not now.monitor.responds or ratio * math.sqrt(now.power or 0) < least or settling:
            self._restart()
            return
        kept = min(ratio, 1)
        now.model.loosen(kept)
        now.rescale(ratio / kept)
        now.power = now.power and now.power * kept**2
        now.focused = False
        now.count = now.loosened = min(now.count, int(ENOUGH * kept**2 * self._lines))
        self._previous = None

    def _restart(self) -> None:
        self.now.undo_step()
        if (self.now.monitor.responds or self.now.monitor.refuted) and self._former is None and not self.moving:
            self._former = self.now
        self.now = Estimate(self._new_model(), self._lines, self._is_complex)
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
        stands_out = amplitude - math.sqrt(self.now.power or level**2) > rise / 2
        outlived = self.now.count > min(former.count, ENOUGH * self._lines)
        if is_its_focus and stands_out and abs(amplitude - expected) < RECALLED * rise:
            self.now = former
            self._former = self._previous = self.problem = None
            former.monitor.resume()
        elif self.now.monitor.responds and ((self.now.power or 0) > NEARLY_AS_GOOD * level**2 or outlived):
            self._former = None

    def _find_problem(self) -> None:
        symptoms, count = self._symptoms, self.now.count
        self._unconfirmed = 0 if self.now.monitor.responds else self._unconfirmed + (not self.moving)
        patience = max(PATIENCE, self._lines * (RANDOM_PATIENCE if self._variety > ALL_RANDOM else 1))
        if self.now.monitor.responds:
            if symptoms.wants_check() and not self.moving:
                self.now.monitor.question()
            self.problem = symptoms.saturation() or (None if self.moving else self.now.little_gain())
        elif symptoms.constant() and not symptoms.ceiling():
            # Beams may yet be heard where random patterns were not.
            if count >= (self._lines / 2 if self.now.model.searching else OPENING) and self._variety > LIKE_RANDOM:
                self.problem = problems.CONSTANT
        elif self.problem == problems.CONSTANT:
            self.problem = None
            self._unconfirmed = 0
            if not self.now.model.searching:  # It has come alive, and what it gave before is no measure of the scale.
                self._restart()
        elif self._unconfirmed > patience:
            self.problem = symptoms.saturation() or symptoms.deafness()
            if count > RANDOM_PATIENCE * patience:  # The first readings may have been taken under other conditions.
                self._restart()


def _rms(values: Array) -> float:
    return math.sqrt(np.vdot(values, values).real / len(values))
