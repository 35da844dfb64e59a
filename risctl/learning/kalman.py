"""A Kalman filter for one link, which finds its own noise and rates of change.

A pattern's field is features @ mean, where features[0] is 1. The unit is such that an element's unknown has power 1.
Where a constant gives no other source, it was tuned on benchmarks/learning.py.
"""

import math
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, gaussian
from risctl.estimation.regression import refit_magnitudes
from risctl.learning.covariance import USUAL_PATTERN_RATE, Diagonal, Full
from risctl.learning.drift import FIRST_RATES, Drift, Grid

MAX_FULL = 512
"""Above this many unknowns, the covariance is kept diagonal."""
AGE_EVERY = 8
"""Drift is added for this many readings at once, because that costs more than an update."""
CLIP_SIGMAS = 3.5
OUTLIER_SIGMAS = 6.0
NOISE_STEP = 0.02
"""How fast the noise estimate follows the errors."""
FIRST_NOISE = (1 / 200, 1e-4)
"""On each axis: a floor 20 dB below a random pattern's power, and a gain that jitters by 0.1 dB."""
MISFIT_READINGS = 32
FIRST_GUESS = 0.02
"""The size of the random channel that a filter of powers starts from."""
POWER_HIDES = 3
"""The field's variance over its amplitude's: 2 beside a strong direct channel, and 5 without one."""
REFIT_ERROR = 0.6
"""A batch fit is taken if it leaves no more than this share of the amplitudes' variance."""
LEAST_SUDDEN = 0.2
"""The least share of the channel that a sudden change is taken to have replaced."""
SUDDEN_READINGS = 200
"""A sudden change may have gone as far, in each way, as the channel usually does in this many."""


class KalmanFilter:
    def __init__(self, mean: Complexes, variances: Floats, unit: float, is_complex: bool, grids: list[Grid]) -> None:
        size = len(mean)
        self.mean = mean
        self.variances = variances
        self.unit = unit
        self.misfit = 1.0
        self.full = size - 1 <= MAX_FULL
        self._is_complex = is_complex
        self._covariance = (Full if self.full else Diagonal)(variances)
        self.drift = Drift(size, grids if self.full else [], is_complex)
        self._noise = np.array([FIRST_NOISE, FIRST_NOISE]) * (size, 1)
        """Along the field and across it: a fixed variance, and one that grows with the level."""
        self._count = 0
        self._step = 0.0 if is_complex else 1.0
        """Between the closest levels seen, in nepers. A receiver that rounds is never quieter than its rounding."""
        self._last = 1.0
        self.usual = np.zeros(size, dtype=np.complex128)
        self.usual[0] = 1
        self._find_axes()

    @classmethod
    def from_readings(
        cls, features: Complexes, values: Array, grids: list[Grid], rng: np.random.Generator
    ) -> "KalmanFilter":
        """From the readings of some random patterns, which are complex or amplitudes, and not all alike."""
        size = features.shape[1]
        is_complex = np.iscomplexobj(values)
        centre, spread = _centre_and_spread(values)
        unit = math.sqrt(spread * (1 if is_complex else POWER_HIDES) / features.var(axis=0).sum())
        mean = np.zeros(size, dtype=np.complex128)
        mean[0] = centre / unit
        self = cls(mean, np.append(size / 2, np.ones(size - 1)), unit, is_complex, grids)
        if not is_complex:
            self._step = float(np.diff(np.log(np.unique(values) + 1e-300)).min(initial=1))
            self._anchor(features, values, rng)
        for row, value in zip(features, values, strict=True):
            self.update(row, value)
        return self

    def know_noise(self, floor: float, jitter: float, step: float) -> None:
        """Variances on each axis, in the readings' own scale, and the step of any rounding."""
        self._noise[:] = floor / self.unit**2, jitter + step**2 / 12
        self._step = step

    def has_seen(self, patterns: Complexes) -> None:
        """The mean already holds the readings of the patterns with these features. So only the covariance shrinks."""
        for features in patterns:
            field = complex(features @ self.mean)
            for axis in (1, 1j)[: 1 + self._is_complex]:
                direction = axis * np.exp(1j * np.angle(field)) * features.conj()
                spread = self._covariance.times(direction)
                variance = max(np.vdot(direction, spread).real, 0) + self._noise[0] @ (1, abs(field) ** 2)
                self._covariance.subtract(spread, 1 / variance)
            self._covariance.follow(features)
            self.usual += (features - self.usual) * USUAL_PATTERN_RATE
        self._find_axes()

    def sample(self, rng: np.random.Generator) -> Complexes:
        """A random error of the expected size, for each unknown by itself."""
        error: Complexes = (rng.standard_normal(self._axes.shape) * self._axes).sum(axis=0)
        return error

    def update(self, features: Complexes, value: complex) -> bool:
        """False, with nothing learned, if the reading is an outlier."""
        field = complex(features @ self.mean)
        value = value / self.unit
        level = abs(field)
        phase = field / level if level else 1
        noises = self._noise @ (1, level**2)
        direction = phase * features.conj()
        spread = self._covariance.times(direction)
        variance = max(np.vdot(direction, spread).real, 0) + noises[0]
        if self._is_complex:
            error = (value - field) / phase
            if error.real**2 > OUTLIER_SIGMAS**2 * variance:
                return False
            self._measure(0, direction, spread, error.real, variance, 1, level)
            direction = 1j * direction
            spread = self._covariance.times(direction)
            variance = max(np.vdot(direction, spread).real, 0) + noises[1]
            error = (value - complex(features @ self.mean)) / phase
            self._measure(1, direction, spread, error.imag, variance, 1, level)
        else:
            amplitude = value.real * self.unit or self._last  # A dead subcarrier reads 0, which shows no step.
            if (step := abs(math.log(amplitude / self._last))) > 1e-9:
                self._step = min(self._step, step)
            self._last = amplitude
            # Power cannot show a phase that is common to all recent patterns, so leave that out of the variance.
            across = 0.5 * np.minimum(self.variances, 1) @ np.abs(features - self.usual) ** 2 + noises[0]
            along, unsure = along_the_prediction(value.real, level, across)
            share = max(0.0, 1 - unsure / variance)
            if (along - level) ** 2 > OUTLIER_SIGMAS**2 * variance:
                return False
            self._measure(0, direction, spread, along - level, variance, share, level)
        self._covariance.follow(features)
        self.usual += (features - self.usual) * USUAL_PATTERN_RATE
        self._count += 1
        if self._count % AGE_EVERY == 0:
            self._age()
        return True

    def refit(self, features: Complexes, amplitudes: Floats) -> None:
        """Start again from a fit to many varied patterns, if that predicts them. One at a time, they mislead."""
        common, rest, error = refit_magnitudes(features[:, 1:], amplitudes / self.unit, features @ self.mean)
        present = np.mean((np.abs(features @ self.mean) - amplitudes / self.unit) ** 2)  # It has seen them all.
        if error > min(REFIT_ERROR * np.var(amplitudes / self.unit), 2 * present):
            return
        self.mean = np.append(common, rest)
        self._covariance = Full(np.full(len(self.mean), min(1, 4 * error / len(amplitudes) + 1e-4)))
        self._noise[0, 0] = error + 1e-6
        self.drift.rates = FIRST_RATES.copy()
        self._age()

    def rescale(self, gain: complex) -> None:
        self.unit *= abs(gain)
        self.mean *= gain / abs(gain)
        self.misfit = 1

    def loosen(self, kept: float) -> None:
        self.mean *= kept
        self.misfit = 1
        self._add_variance(max(1 - kept**2, LEAST_SUDDEN), SUDDEN_READINGS)

    def _measure(
        self,
        axis: int,
        direction: Complexes,
        spread: Complexes,
        error: float,
        variance: float,
        share: float,
        level: float,
    ) -> None:
        """Learn from one real number. Only `share` of its information counts, as the field's phase is uncertain."""
        limit = CLIP_SIGMAS * math.sqrt(variance)
        error = min(max(error, -limit), limit)
        self.mean += spread * (error / variance)
        self._covariance.subtract(spread, share / variance)
        self.misfit += (error**2 / variance - self.misfit) / MISFIT_READINGS
        self.drift.observe(
            direction, direction - direction[0] * self.usual.conj(), spread * (share / variance), error, variance
        )
        parts = self._noise[axis] * (1, level**2) / variance
        self._noise[axis] *= np.exp(NOISE_STEP * (error**2 / variance - share) * np.sqrt(parts))
        self._noise[axis].clip((1e-6, max(1e-8, self._step**2 / 12)), (1e9, 0.3), out=self._noise[axis])

    def _age(self) -> None:
        self.drift.carry(self.mean, AGE_EVERY)
        self._add_variance(AGE_EVERY * self.drift.rates[0], AGE_EVERY)

    def _add_variance(self, fading: float, readings: int) -> None:
        """For a share of each unknown that has faded, and the other ways of change over so many readings."""
        variances = np.full(len(self.mean), fading)
        variances[0] *= 1 + abs(self.mean[0]) ** 2
        self._covariance.age(1 - fading, variances, self.drift.directions(self.mean, readings))
        self._find_axes()

    def _find_axes(self) -> None:
        """Each unknown's error is an ellipse in the complex plane."""
        self.variances, squares = self._covariance.moments()
        size = np.abs(squares)
        axis = np.exp(0.5j * np.angle(squares))
        self._axes = axis * np.sqrt(np.abs([self.variances + size, size - self.variances]) * [[0.5], [-0.5 + 0j]])

    def _anchor(self, features: Complexes, values: Array, rng: np.random.Generator) -> None:
        """Powers leave one phase free: call that of a strong pattern zero. The strongest may be an outlier."""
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


def along_the_prediction(amplitude: Any, level: Any, across: float) -> tuple[Any, Any]:
    """The expected part of a field of this amplitude that points as predicted, and the variance of that part.

    The angle between them follows a von Mises law, whose mean cosine is a ratio of Bessel functions. The ratio is
    approximated from the bounds of D. E. Amos (Math. Comp. 28, 1974).
    """
    kappa = amplitude * level / across
    cosine = kappa / (0.5 + (kappa**2 + 0.25 + 2 / (1 + kappa / 2)) ** 0.5)
    return amplitude * cosine, amplitude**2 / (2 + 2 * kappa**4 / (2 + kappa**2 + 1.5 * kappa))
