"""Finding the strongest path from a few readings, by comparing each reading with every wave that it could be.

If one wave gives a pattern the field s, the power is |c + g s|^2, which is linear in 1, Re s, Im s and |s|^2. So each
wave has a small linear regression, kept as running sums, and its marginal likelihood says how probable it is. Complex
readings are linear in the same terms.
"""

import math
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, gaussian
from risctl.learning.path_fit import Readings
from risctl.learning.waves import Waves, drawn

# These were tuned on built-in and ray-traced rooms.
SIGNAL_TO_ERROR = 10
"""The prior variance of what a wave explains, over that of the regression's errors."""
STRONG_SIGMAS = 3
"""A reading this far from the random ones has half the weight, as a wave that is slightly off misses it by most."""
LEAST_ERROR = 0.02
"""As a share of the random readings' variance."""
TRIED = 1.0
"""The log of how much less likely a wave is after a beam at it, so that unlikely directions get their turn."""
TERMS = 4
"""1, Re s, Im s and |s|^2"""


class PathSearch:
    def __init__(self, waves: Waves) -> None:
        self.evidence = 0.0
        """The log of the odds that there is a path at all."""
        self.rarely_heard = False
        self._waves = waves
        self._log_prior = waves.log_prior.copy()
        self._posterior = np.exp(self._log_prior)
        self._tried = np.zeros_like(self._log_prior)
        self._sums: dict[tuple[int, int], Array] = {}
        """Weighted sums of the products of two terms. Those from TERMS on are the readings."""
        self._squares = 0.0
        self._count = 0
        self._scaled_at = 0
        self._gains = np.zeros((1, self._posterior.size), dtype=np.complex64)
        """(frequencies, waves): g, in any unit, and for powers against the phase of c."""
        self._gain_variances = np.ones(self._posterior.size, dtype=np.float32)

    def update(self, readings: Readings) -> None:
        """Take in the readings that are new."""
        values = readings.values
        # The first few set the scale, and may have been outliers. So until a path shows, it is set again and again.
        if readings.count >= 2 * self._scaled_at and self.evidence < 1:
            self._scaled_at = readings.count
            self._sums, self._squares, self._count = {}, 0.0, 0
            self._unit = float(np.median(np.sqrt(np.mean(np.abs(values) ** 2, axis=0)))) or 1.0
            centre = np.median(values.real, axis=1) + 1j * np.median(values.imag, axis=1)
            self._centre = (centre if readings.is_complex else centre.real) / self._unit
            squares = np.sort(np.mean(np.abs(values / self._unit - self._centre[:, None]) ** 2, axis=0))
            # Leaving out the furthest sixth takes about half off the variance.
            self._spread = math.sqrt(2 * squares[: -len(squares) // 6].mean() + readings.rounding + 1e-8)
        for at in range(self._count, readings.count):
            self._add(readings.features[len(values) // 2, at], values[:, at] / self._unit)
        self._count = readings.count
        self._weigh(readings.is_complex, LEAST_ERROR + readings.rounding / self._spread**2 / 2)

    def heard(self, features: Complexes) -> None:
        """This pattern was reported where many were not, so it must have been strong."""
        self.rarely_heard = True
        self._tried[:] = 0
        self._log_prior += 2 * np.log1p(np.abs(self._fields(features / math.sqrt(len(features)))) ** 2)
        self._log_prior -= np.log(np.exp(self._log_prior).sum())
        self._posterior = np.exp(self._log_prior)

    def likeliest(self) -> Complexes:
        wave: Complexes = self._waves.wave(np.array([self._posterior.argmax()]))[0]
        return wave

    def contenders(self) -> float:
        """About how many waves are still likely."""
        return 1 / float(self._posterior @ self._posterior)

    def beams(self, count: int, rng: np.random.Generator) -> Complexes:
        """(frequencies, lines): so many likely waves together, each at the phase that it is likely to have."""
        numbers = drawn(self._posterior, count, rng)
        gains = self._gains[:, numbers] + np.sqrt(2 * self._gain_variances[numbers]) * gaussian(rng, count)
        beams: Complexes = np.exp(1j * np.angle(gains)) @ self._waves.wave(numbers) / math.sqrt(count)
        return beams

    def untried_beam(self, rng: np.random.Generator) -> Complexes:
        """(lines,): the next of a sweep, at any phase, for when readings are no guide."""
        beam: Complexes = self._waves.wave(drawn(np.exp(self._log_prior - self._tried), 1, rng))[0]
        self._tried += TRIED * np.abs(self._fields(beam.conj() / len(beam))) ** 2
        self._tried -= self._tried.min()
        beam *= np.exp(2j * np.pi * rng.random())
        return beam

    def _fields(self, features: Array) -> Array:
        return self._waves.fields(self._waves.lenses * features.astype(np.complex64)).ravel()

    def _add(self, features: Array, values: Array) -> None:
        fields = self._fields(features)
        distance = np.sqrt(np.mean(np.abs(values - self._centre) ** 2)) / self._spread
        weight = 1 / (1 + (distance / STRONG_SIGMAS) ** 2)
        if np.iscomplexobj(values):
            targets = (values - self._centre).view(np.float64) / self._spread
        else:
            targets = (values**2 - self._centre**2) / (2 * self._spread)
            weight *= 2 / (1 + np.mean(values**2))  # A power's error grows with its amplitude.
        # Any reading counts as at most a few standard deviations, and this keeps it within single precision.
        shrink = max(1.0, np.abs(targets).max() / 1e6)
        targets, weight = targets / shrink, weight * shrink**2
        terms: list[Any] = [
            np.float32(1),
            fields.real,
            fields.imag,
            fields.real**2 + fields.imag**2,
            *targets.astype(np.float32),
        ]
        for row in range(TERMS):
            weighted = np.float32(weight) * terms[row]
            for column in range(row, len(terms)):
                self._sums[row, column] = self._sums.get((row, column), 0) + weighted * terms[column]
        self._squares += weight * targets @ targets

    def _weigh(self, is_complex: bool, least_error: float) -> None:
        """Solve each wave's regression, by Gaussian elimination for all waves at once."""
        sums = dict(self._sums)
        targets = range(TERMS, max(sums)[1] + 1)
        # |s|^2 matters only beside a weak direct channel, where the readings spread widely.
        variances = SIGNAL_TO_ERROR * np.array([1, 1, min(1, self._spread) ** 2], dtype=np.float32)
        for term, variance in enumerate(variances, 1):
            sums[term, term] = sums[term, term] + 1 / variance
        explained = []
        for pivot in range(TERMS):
            sums[pivot, pivot] = np.maximum(sums[pivot, pivot], 1e-6)
            for row in range(pivot + 1, TERMS):
                factor = sums[pivot, row] / sums[pivot, pivot]
                for column in range(row, targets.stop):
                    sums[row, column] = sums[row, column] - factor * sums[pivot, column]
            explained.append(sum(sums[pivot, at] ** 2 for at in targets) / sums[pivot, pivot])
        if not is_complex:  # No path lowers the power by its own square.
            explained[3] *= sum(sums[3, at] for at in targets) > 0

        least = np.float32(least_error * self._count * len(targets))
        without_path = np.maximum(np.float32(self._squares) - explained[0], 0) + least
        errors = np.maximum(without_path - explained[1] - explained[2] - explained[3], least)
        freedom = np.log(sums[1, 1] * sums[2, 2] * sums[3, 3] * variances.prod())
        worth = min(len(targets), 2) / 2  # Neighbouring frequencies err alike, so together they count as two.
        odds = worth * ((self._count - 1) * np.log(without_path / errors) - freedom) + self._log_prior
        top = odds.max()
        likelihoods = np.exp(np.maximum(odds - top, -40))
        self._posterior = likelihoods / likelihoods.sum()
        self.evidence = float(top + np.log(likelihoods.sum()))

        gains = []
        for at in targets:
            square = sums[3, at] / sums[3, 3]
            imaginary = (sums[2, at] - sums[2, 3] * square) / sums[2, 2]
            real = (sums[1, at] - sums[1, 3] * square - sums[1, 2] * imaginary) / sums[1, 1]
            gains.append(real - 1j * imaginary)
        self._gains = np.array(gains[::2]) + 1j * np.array(gains[1::2]) if is_complex else np.array(gains)
        self._gain_variances = errors / (self._count * len(targets) * np.minimum(sums[1, 1], sums[2, 2]))
