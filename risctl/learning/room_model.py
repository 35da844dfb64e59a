"""The channel of a surface of known geometry: paths first, then elements, and a walk where that predicts better."""

from typing import NamedTuple

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning.control_lines import ControlLines
from risctl.learning.element_model import ElementModel
from risctl.learning.model import PHASED, WEAK_DIRECT, Residual, Snapshot
from risctl.learning.moving_search import MovingSearch, wanders
from risctl.learning.path_fit import WHOLE_DB
from risctl.learning.path_model import PathModel
from risctl.learning.walk import Walk
from risctl.learning.waves import Waves

# These were tuned on built-in and ray-traced walks.
ONE_PATH, BY_CHANCE = 0.08, 16
"""A walk is followed if one wave holds that share of the surface's power, and as much again as this many lines."""
ROUNDING_STEPS = 0.9
"""A reading that is off by no more than this many of a receiver's steps is no surprise."""
TRIAL_READINGS, PATIENT_READINGS = 48, 20
"""It is dropped unless it takes the lead within so many. In the first of them, outliers are not reported."""
ERROR_READINGS = 6
"""The two models' squared errors are running means of so many."""
NOISE_READINGS = 16, 256
"""The usual error falls over so many readings, and rises over so many."""
LAG_READINGS, STILL_BETTER = 32, 0.7
"""The walk has ended when its squared errors are that share or more of those of its own mean over so many readings."""
MOTION_READINGS, MOTION_LOOKS = 48, 4
"""After a search in vain, motion is looked for in so many readings, so many times."""
SEARCH_WANDERING = 0.55
"""But only if the search's own readings had this correlation. Walks gave 0.58 to 0.95, and fading seldom over 0.4."""
FADING = 0.08
"""The least spread of a walk's amplitudes. A meter that warms up has less."""
MOST_MOVING_READINGS = 512
"""The longest search in a moving channel. One with no strong path is left to the elements."""
UNFOLLOWED = 0.2
"""The share of the surface's power that is taken to be outside the walk's one wave."""


class Trial(NamedTuple):
    surprise: float
    """A walk is tried when a reading is off by this share of the focus's amplitude."""
    better: float
    """It takes the lead when its squared errors are this share of the still model's,"""
    over_noise: float
    """and those are this many times their usual."""


EAGER, RELUCTANT = Trial(0.04, 0.6, 2), Trial(0.05, 0.4, 3)
"""Only a walk can follow a strong direct channel. Beside a weak one, the elements follow a slow walk more closely."""


class RoomModel:
    """A `ChannelModel`. Walks are followed at one frequency only."""

    def __init__(
        self, waves: Waves, lines: ControlLines, rng: np.random.Generator, elements: ElementModel | None = None
    ) -> None:
        self._waves = waves
        self._lines = lines
        self._rng = rng
        self._still: PathModel | ElementModel = elements or PathModel(waves, rng)
        self._pathless: list[tuple[float, float]] | None = None
        """Amplitudes and the elements' errors in them, for a while after a search that a walk may have spoiled."""
        self._last_amplitude = 0.0
        self._step = WHOLE_DB
        """The least change between two readings, as a share. That is the step of a receiver that rounds."""
        self._moving_search: MovingSearch | None = None
        self._walk: Walk | None = None
        self._leading: Walk | None = None
        self._misses: list[float] = []
        """The still model's errors since the walk was last tried."""
        self._errors = np.zeros(2)
        """Squared: of the still model, and of the walk."""
        self._noise = 0.0
        """The still model's usual squared error."""
        self._compared = 0
        """Readings in that mean so far."""
        self._focus = 0.0
        self._calm = 0

    @property
    def searching(self) -> bool:
        return self._still.searching or self._moving_search is not None

    def update(self, features: Complexes, values: Array) -> Residual:
        if self._leading:
            return self._follow(self._leading, features, values)
        if self._moving_search:
            return self._search_on(self._moving_search, features[0], abs(values.item()))
        before = self._still.mean()
        residual = self._still.update(features, values)
        if isinstance(self._still, PathModel) and self._still.done:
            may_walk = self._still.searching and wanders(self._still.amplitudes, SEARCH_WANDERING)
            self._pathless = [] if may_walk else None
            self._elements()
        elif before is not None and len(values) == 1 and not self.searching:
            amplitude = abs(values.item())
            miss = amplitude - abs(complex(features[0] @ before[0]))
            self._note_rounding(amplitude)
            residual = self._compete(before[0], features[0], amplitude, miss, residual)
            self._look_for_motion(amplitude, miss)
        return residual

    def mean(self) -> Complexes | None:
        return self._leading.mean()[None] if self._leading else self._still.mean()

    def sample(self, rng: np.random.Generator, exploration: float, ahead: int) -> Complexes | None:
        if self._leading:
            return self._leading.sample(exploration, ahead)[None]
        if self._moving_search:
            return self._moving_search.beam(rng)[None]
        return self._still.sample(rng, exploration, ahead)

    def snapshot(self) -> Snapshot:
        if self._leading is None:
            return self._still.snapshot()
        mean = self._leading.mean()[None]
        variances = np.full(mean.shape, UNFOLLOWED * np.mean(np.abs(mean[:, 1:]) ** 2))
        variances[:, 0] *= self._lines.size
        return Snapshot(mean, variances)

    def rescale(self, gain: complex) -> None:
        self._elements().rescale(gain)
        self._noise *= abs(gain) ** 2
        self._errors[0] = min(self._errors)

    def loosen(self, kept: float) -> None:
        self._elements().loosen(kept)

    def _elements(self) -> ElementModel:
        if isinstance(self._still, PathModel):
            self._still = self._still.elements(self._lines.grids())
        return self._still

    def _note_rounding(self, amplitude: float) -> None:
        if change := abs(amplitude - self._last_amplitude):
            self._step = min(self._step, change / max(amplitude, self._last_amplitude))
        self._last_amplitude = amplitude

    def _look_for_motion(self, amplitude: float, miss: float) -> None:
        """A walk may be why no path was found. The errors then wander, where a still channel's would be white."""
        if self._pathless is None:
            return
        self._pathless.append((amplitude, miss))
        if len(self._pathless) % MOTION_READINGS == 0:
            amplitudes, misses = zip(*self._pathless[-MOTION_READINGS:], strict=True)
            if wanders(misses) and np.std(amplitudes) > FADING * np.mean(amplitudes):
                self._moving_search = MovingSearch(self._waves, amplitudes)
            if self._moving_search or len(self._pathless) >= MOTION_LOOKS * MOTION_READINGS:
                self._pathless = None

    def _search_on(self, search: MovingSearch, features: Complexes, amplitude: float) -> Residual:
        search.update(features[1:], amplitude)
        if search.found or search.has_stopped or search.count > MOST_MOVING_READINGS:
            self._moving_search = None
        if search.found:
            direct, wave, self._focus = search.likeliest()
            self._noise, self._compared = 0.0, 0  # The elements' errors were no noise.
            return self._lead(self._walk_along(wave, direct))
        if search.has_stopped:
            self._still = PathModel(self._waves, self._rng)
        return Residual()

    def _compete(
        self, still: Complexes, features: Complexes, amplitude: float, miss: float, residual: Residual
    ) -> Residual:
        self._compared += 1
        self._noise += (miss**2 - self._noise) / min(self._compared, NOISE_READINGS[int(miss**2 > self._noise)])
        focus = PHASED * np.abs(still[1:]).sum()
        trial = RELUCTANT if abs(still[0]) < WEAK_DIRECT * focus else EAGER
        surprise = max(trial.surprise * focus, ROUNDING_STEPS * self._step * amplitude)
        if not self._misses:
            if abs(miss) < surprise:
                return residual
            self._walk = self._new_walk(still)
            self._errors[:] = 0
        self._misses.append(miss)
        tried = len(self._misses)
        if self._walk:
            misses = np.array([miss, amplitude - self._walk.update(features[1:], amplitude)])
            errors = np.clip(misses**2, (surprise / 2) ** 2, self._focus**2)  # Neither noise nor an outlier decides.
            self._errors += (errors - self._errors) / ERROR_READINGS
            # A jump, or a step in gain, misses by the same each time. That is for the link monitor.
            changing = tried > 2 and np.ptp(self._misses[1:][-ERROR_READINGS:]) > 1.5 * surprise
            better = self._errors[0] > max(self._errors[1] / trial.better, trial.over_noise * self._noise)
            if better and tried > 3 and (changing or not residual.outlier):
                return self._lead(self._walk)
            if changing and tried < PATIENT_READINGS:
                residual = Residual(misfit=residual.misfit)
            if tried > 3 and max(map(abs, self._misses[-4:])) < surprise and self._errors[0] < self._errors[1]:
                self._misses = []  # It was a passing error.
        if tried >= TRIAL_READINGS:
            self._misses = []
        return residual

    def _new_walk(self, still: Complexes) -> Walk | None:
        lines = self._lines
        direct, self._focus, seen = lines.at_focus(still)
        matches = np.abs(self._waves.fields(self._waves.lenses * seen.conj()))
        wave, _, gain = self._waves.refined(self._waves.wave(np.array([matches.argmax()]))[0], seen)
        power = np.mean(np.abs(seen) ** 2) + self._still.snapshot().variances[0, 1:].mean()
        if abs(gain) ** 2 * (1 + lines.has_mirror) < (ONE_PATH + BY_CHANCE / lines.size) * power:
            return None
        return self._walk_along(gain * wave, direct)

    def _walk_along(self, wave: Complexes, direct: complex) -> Walk:
        path = wave * self._focus / self._lines.at_focus(np.append(direct, wave))[1]
        return Walk(self._waves, direct, path, self._focus, self._noise, self._rng)

    def _lead(self, walk: Walk) -> Residual:
        self._leading = walk
        self._pathless = None
        self._lagging = walk.mean()
        self._calm = 0
        return Residual(moving=True)

    def _follow(self, walk: Walk, features: Complexes, values: Array) -> Residual:
        amplitude = abs(values.item())
        misses = amplitude - np.array([abs(features[0] @ self._lagging), walk.update(features[0, 1:], amplitude)])
        self._errors += (np.minimum(misses**2, self._focus**2) - self._errors) / LAG_READINGS
        self._lagging += (walk.mean() - self._lagging) / LAG_READINGS
        self._calm = self._calm + 1 if self._errors[1] > STILL_BETTER * self._errors[0] else 0
        if self._calm >= LAG_READINGS:
            snapshot = self.snapshot()
            if np.iscomplexobj(values):  # The walk has followed the amplitudes alone.
                snapshot.mean[:] *= np.exp(1j * np.angle(values / (features * snapshot.mean).sum()))
            self._still = ElementModel(self._lines.grids(), self._rng)
            self._still.start_from(snapshot, np.iscomplexobj(values))
            self._walk = self._leading = None
            self._misses = []
        return Residual(moving=True)
