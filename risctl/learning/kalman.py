"""What is known of one receiver's channel: a Kalman filter that finds its own noise and rates of change.

A pattern's field is features @ mean, where features[0] is 1. The unit is such that an element's unknown has power 1.
"""

import math

import numpy as np

from risctl.arrays import Array, Complexes, Floats, gaussian
from risctl.estimation.regression import fit_magnitudes
from risctl.learning.covariance import Diagonal, Full
from risctl.learning.drift import FIRST_RATES, Drift, Grid

MAX_FULL = 512
"""Above this many unknowns, the covariance is kept diagonal."""
AGE_EVERY = 8
"""Drift is added for this many readings at once, because that costs more than an update."""
CLIP_SIGMAS = 3.5
WILD_SIGMAS = 6.0
NOISE_STEP = 0.02
"""How fast the noise estimate follows the errors."""
FIRST_GUESS = 0.02
LEAST_SUDDEN = 0.2
"""The least share of the channel that a sudden change is taken to have replaced."""
SUDDEN_READINGS = 200
"""A sudden change may have gone as far, in each way, as the channel usually does in this many."""


class Belief:
    def __init__(self, features: Complexes, values: Array, grids: list[Grid], rng: np.random.Generator) -> None:
        """From the readings of some random patterns, which are complex or amplitudes, and not all alike."""
        size = features.shape[1]
        self.coherent = np.iscomplexobj(values)
        centre, spread = _centre_and_spread(values)
        variety = features.var(axis=0).sum()
        # Amplitudes show a half of the field's variance beside a strong direct path, and a fifth without one.
        self.unit = math.sqrt(spread * (1 if self.coherent else 3) / variety)
        self.mean = np.zeros(size, dtype=np.complex128)
        self.mean[0] = centre / self.unit
        self._prior = np.ones(size)
        self._prior[0] = size / 2
        self.full = size - 1 <= MAX_FULL
        self._covariance = (Full if self.full else Diagonal)(self._prior)
        self.drift = Drift(size, grids if self.full else [], self.coherent)
        self._noise = np.array([[size / 200, 1e-4], [size / 200, 1e-4]])
        """Along the field and across it: a fixed variance, and one that grows with the level."""
        self._count = 0
        self.misfit = 1.0
        steps = np.diff(np.log(np.unique(np.abs(values)) + 1e-300))
        self._step = 0.0 if self.coherent else float(steps.min(initial=1))
        """Between the closest levels seen. A receiver that rounds is never quieter than its rounding."""
        self._last = 1.0
        self._doubts = self._prior
        self._usual = np.zeros(size, dtype=np.complex128)
        self._usual[0] = 1
        if not self.coherent:
            self._anchor(features, values, rng)
        for row, value in zip(features, values, strict=True):
            self.update(row, value)

    def field(self, features: Complexes) -> complex:
        return complex(features @ self.mean) * self.unit

    def draw(self, rng: np.random.Generator) -> Complexes:
        """A random error of the expected size, for each unknown by itself."""
        error: Complexes = (rng.standard_normal(self._axes.shape) * self._axes).sum(axis=0)
        return error

    def random_power(self) -> float:
        """The mean power that random patterns are expected to give, in the belief's unit."""
        return float(np.vdot(self.mean, self.mean).real + self._doubts.sum())

    def novelty(self, features: Complexes) -> float:
        """How unlike recent patterns this one is: 0 for the same, and 1 or more for a random one."""
        return float(np.mean(np.abs(features - self._usual)[1:] ** 2))

    def update(self, features: Complexes, value: complex) -> bool:
        """False, with nothing learned, if the reading is far from anything that was expected."""
        field, value = complex(features @ self.mean), value / self.unit
        level = abs(field)
        heading = field / level if level else 1
        noises = self._noise @ (1, level**2)
        direction = heading * features.conj()
        spread = self._covariance.times(direction)
        variance = max(np.vdot(direction, spread).real, 0) + noises[0]
        if self.coherent:
            miss = (value - field) / heading
            if miss.real**2 > WILD_SIGMAS**2 * variance:
                return False
            self._measure(0, direction, spread, miss.real, variance, 1, level)
            direction = 1j * direction
            spread = self._covariance.times(direction)
            variance = max(np.vdot(direction, spread).real, 0) + noises[1]
            miss = (value - complex(features @ self.mean)) / heading
            self._measure(1, direction, spread, miss.imag, variance, 1, level)
        else:
            if (step := abs(math.log(value.real * self.unit / self._last))) > 1e-9:
                self._step = min(self._step, step)
            self._last = value.real * self.unit
            # A phase common to all recent patterns is no doubt at all, so only this one's differences count.
            across = 0.5 * np.minimum(self._doubts, 1) @ np.abs(features - self._usual) ** 2 + noises[0]
            along, share = _along_the_prediction(value.real, level, variance, across)
            if (along - level) ** 2 > WILD_SIGMAS**2 * variance:
                return False
            self._measure(0, direction, spread, along - level, variance, share, level)
        self._covariance.follow(features)
        self._usual += (features - self._usual) / 24
        self._count += 1
        if self._count % AGE_EVERY == 0:
            self._age()
        return True

    def refit(self, features: Complexes, amplitudes: Floats) -> None:
        """Start again from a fit to many varied patterns, if that predicts them. One at a time, they mislead."""
        common, rest, predicted = fit_magnitudes(features[:, 1:], amplitudes / self.unit)
        error = float(np.mean((predicted - amplitudes / self.unit) ** 2))
        if error > 0.6 * np.var(amplitudes / self.unit):
            return
        self.mean = np.append(common, rest)
        self._covariance = Full(np.full(len(self.mean), min(1, 4 * error / len(amplitudes) + 1e-4)))
        self._noise[0, 0] = error + 1e-6
        self.drift.rates = FIRST_RATES.copy()
        self._age()

    def loosen(self, kept: float) -> None:
        """The channel has changed at a stroke, and keeps this correlation with what it was."""
        self.mean *= kept
        self.misfit = 1
        self._add_doubt(max(1 - kept**2, LEAST_SUDDEN), SUDDEN_READINGS)

    def _measure(
        self,
        axis: int,
        direction: Complexes,
        spread: Complexes,
        miss: float,
        variance: float,
        share: float,
        level: float,
    ) -> None:
        """Learn from one real number. `share` of its worth is left where the field's phase is in doubt."""
        limit = CLIP_SIGMAS * math.sqrt(variance)
        miss = min(max(miss, -limit), limit)
        self.mean += spread * (miss / variance)
        self._covariance.subtract(spread, share / variance)
        self.misfit += (miss**2 / variance - self.misfit) / 32
        self.drift.observe(
            direction, direction - direction[0] * self._usual.conj(), spread * (share / variance), miss, variance
        )
        parts = self._noise[axis] * (1, level**2) / variance
        self._noise[axis] *= np.exp(NOISE_STEP * (miss**2 / variance - share) * np.sqrt(parts))
        self._noise[axis].clip((1e-6, max(1e-8, self._step**2 / 12)), (1e9, 0.3), out=self._noise[axis])

    def _age(self) -> None:
        self.drift.carry(self.mean, AGE_EVERY)
        self._add_doubt(AGE_EVERY * self.drift.rates[0], AGE_EVERY)

    def _add_doubt(self, fading: float, readings: int) -> None:
        """For a share of each unknown that has faded, and the other ways of change over so many readings."""
        variances = np.full(len(self.mean), fading)
        variances[0] *= 1 + abs(self.mean[0]) ** 2
        self._covariance.age(1 - fading, variances, self.drift.directions(self.mean, readings))
        self._doubts, squares = self._covariance.moments()
        size = np.abs(squares)
        axis = np.exp(0.5j * np.angle(squares))
        self._axes = axis * np.sqrt(np.abs([self._doubts + size, size - self._doubts]) * [[0.5], [-0.5 + 0j]])

    def _anchor(self, features: Complexes, values: Array, rng: np.random.Generator) -> None:
        """Powers leave one phase free: call that of a strong pattern zero. The strongest reading may be a wild one."""
        strong = np.argsort(values)[-2]
        # A mirror image gives the same powers, and a start that is its own mirror image would never leave it.
        self.mean[1:] = FIRST_GUESS * gaussian(rng, len(self.mean) - 1)
        for turn, value in ((1, values[strong] / self.unit), (1j, 0)):
            direction = turn * features[strong].conj()
            spread = self._covariance.times(direction)
            variance = 1.05 * np.vdot(direction, spread).real
            self.mean += spread * ((value - np.vdot(direction, self.mean).real) / variance)
            self._covariance.subtract(spread, 1 / variance)


def _centre_and_spread(values: Array) -> tuple[complex, float]:
    """The middle and the variance, with the furthest reading left out."""
    centre = np.median(values.real) + 1j * np.median(values.imag)
    return complex(centre), float(np.sort(np.abs(values - centre) ** 2)[:-1].mean())


def _along_the_prediction(amplitude: float, level: float, along: float, across: float) -> tuple[float, float]:
    """The expected part of a field of this amplitude that points as predicted, and how much that is worth, 0 to 1.

    The angle between them follows a von Mises law, whose mean cosine is a ratio of Bessel functions. The ratio is
    approximated from the bounds of D. E. Amos (Math. Comp. 28, 1974).
    """
    sureness = amplitude * level / across + 1e-9
    cosine = sureness / (0.5 + math.sqrt(sureness**2 + 0.25 + 2 / (1 + sureness / 2)))
    left = amplitude**2 * min(
        0.5 / (1 + sureness**2 / 2) if sureness < 2 else 0.5 / sureness**2 + 0.33 / sureness**3, 1
    )
    return amplitude * cosine, max(0.0, 1 - left / along)
