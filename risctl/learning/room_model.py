"""The channel of a surface of known geometry: paths first, then elements, and a walk where that predicts better."""

import math

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning.control_lines import ControlLines
from risctl.learning.element_model import ElementModel
from risctl.learning.model import Residual, Snapshot
from risctl.learning.path_model import PathModel
from risctl.learning.walk import Walk
from risctl.learning.waves import Waves

# These were tuned on walks through the built-in rooms.
ONE_PATH, BY_CHANCE = 0.2, 16
"""A walk is followed if one wave holds that share of the surface's power, and as much again as this many lines."""
RESTART_WALK_EVERY = 48
"""While the still model leads, the walk starts again from its estimate after so many readings."""
ERROR_READINGS = 8
"""The two models' squared errors are running means of so many."""
BETTER = 0.5
LEAST_ERROR = 0.05
"""The walk takes the lead when its squared errors are that share of the still model's, and those are this share of the
focus's amplitude or more."""
STILL_READINGS = 48
"""After so many in which nothing seems to move, the elements take over again."""
LOST_GAIN = 0.25
UNFOLLOWED = 0.2
"""The share of the surface's power that is taken to be outside the walk's one wave."""


class RoomModel:
    """A `ChannelModel`. Walks are followed at one frequency only."""

    def __init__(
        self, waves: Waves, lines: ControlLines, rng: np.random.Generator, elements: ElementModel | None = None
    ) -> None:
        self._waves = waves
        self._lines = lines
        self._rng = rng
        self._still: PathModel | ElementModel = elements or PathModel(waves, rng)
        self._walk: Walk | None = None
        self._leading: Walk | None = None
        self._age = RESTART_WALK_EVERY // 2
        self._errors = np.zeros(2)
        """Of the still model, and of the walk."""
        self._noise = math.inf
        """The still model's squared error at its best."""
        self._focus = 0.0
        self._calm = 0

    @property
    def searching(self) -> bool:
        return self._still.searching

    def update(self, features: Complexes, values: Array) -> Residual:
        if self._leading:
            return self._follow(self._leading, features, values)
        before = self._still.mean()
        residual = self._still.update(features, values)
        if isinstance(self._still, PathModel) and self._still.done:
            self._elements()
        if before is not None and len(values) == 1 and not self.searching:
            self._compete(before[0], features[0], abs(values.item()))
        return Residual(moving=True) if self._leading else residual

    def mean(self) -> Complexes | None:
        return self._leading.mean()[None] if self._leading else self._still.mean()

    def sample(self, rng: np.random.Generator, exploration: float, ahead: int) -> Complexes | None:
        if self._leading:
            return self._leading.sample(exploration, ahead)[None]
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
        self._errors[:] = min(self._noise, self._errors[0])
        self._walk = None

    def loosen(self, kept: float) -> None:
        self._elements().loosen(kept)

    def _elements(self) -> ElementModel:
        if isinstance(self._still, PathModel):
            self._still = self._still.elements(self._lines.grids())
        return self._still

    def _compete(self, still: Complexes, features: Complexes, amplitude: float) -> None:
        error = (amplitude - abs(features @ still)) ** 2
        if self._walk:
            walk_error = (amplitude - self._walk.update(features[1:], amplitude)) ** 2
            errors = np.minimum(np.array([error, walk_error]), self._focus**2)  # An outlier says nothing of either.
            self._errors += (errors - self._errors) / ERROR_READINGS
            least = max((LEAST_ERROR * self._focus) ** 2, 4 * self._noise)
            if self._errors[0] > least and self._errors[1] < BETTER * self._errors[0]:
                self._leading = self._walk
                self._calm = 0
        else:
            self._errors += (error - self._errors) / ERROR_READINGS
        self._age += 1
        self._noise += (
            (self._errors[0] - self._noise) / (16 if self._errors[0] < self._noise else 512)
            if self._noise < math.inf
            else 0
        )
        if self._age >= RESTART_WALK_EVERY and not (self._walk and self._errors[1] < 0.8 * self._errors[0]):
            self._noise = min(self._noise, self._errors[0]) if self._noise == math.inf else self._noise
            self._walk = self._new_walk(still)
            self._errors[1] = self._errors[0]
            self._age = 0

    def _new_walk(self, still: Complexes) -> Walk | None:
        lines = self._lines
        direct, self._focus, seen = lines.at_focus(still)
        matches = np.abs(self._waves.fields(self._waves.lenses * seen.conj()))
        wave, _, gain = self._waves.refined(self._waves.wave(np.array([matches.argmax()]))[0], seen)
        if abs(gain) ** 2 * (1 + lines.has_mirror) < (ONE_PATH + BY_CHANCE / lines.size) * np.mean(np.abs(seen) ** 2):
            return None
        path = gain * wave
        path *= self._focus / lines.at_focus(np.append(direct, path))[1]
        return Walk(self._waves, direct, path, self._focus, self._noise, self._rng)

    def _follow(self, walk: Walk, features: Complexes, values: Array) -> Residual:
        walk.update(features[0, 1:], abs(values.item()))
        self._calm = self._calm + 1 if walk.still > 0.5 else 0
        if self._calm >= STILL_READINGS:
            snapshot = self.snapshot()
            if np.iscomplexobj(values):  # The walk has followed the amplitudes alone.
                snapshot.mean[:] *= np.exp(1j * np.angle(values / (features * snapshot.mean).sum()))
            self._still = ElementModel(self._lines.grids(), self._rng)
            self._still.start_from(snapshot, np.iscomplexobj(values))
            self._walk = self._leading = None
            self._errors[:] = self._noise
        return Residual(moving=True, lost=walk.gain < LOST_GAIN)
