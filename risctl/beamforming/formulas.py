"""The maths of every objective. A new one is a class in FORMULAS, and a branch of `trial_value`."""

import math
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Array, Floats

POWER, WORST, RATE, CAPACITY = range(4)
"""Places in FORMULAS, by which compiled code knows them."""
REWEIGHT_EXPONENT = 0.4
"""For "worst": how fast a start moves towards the weakest receiver from round to round. Empirical."""


class Score(NamedTuple):
    """What a walk raises: the objective, less a penalty on each null's power above its limit. All is in Links.units."""

    kind: int
    transmitters: int
    weights: Floats
    inverse_noise: Floats
    limits: Floats
    penalties: Floats


class Power:
    """The sum of weight x power. The others say where they differ from it. `fields` are (..., R, F)."""

    name = "power"
    is_rate = False
    """If so, it needs the noise, and its value is in bit/s/Hz."""
    needs_phases = False

    def in_units(self, score: Score, squares: Floats) -> Score:
        """The score for fields that are divided by the roots of `squares`. Its value may change by a factor."""
        weights = score.weights / score.weights.max() * (1 if self.is_rate else squares)
        return score._replace(weights=weights / weights.max(), inverse_noise=score.inverse_noise * squares)

    def value(self, fields: Array, powers: Floats, score: Score) -> Any:
        """`powers` (..., R) are the means over frequencies."""
        return powers @ score.weights

    def bound(self, sizes: Floats, score: Score) -> float:
        """No fields within these `sizes` (R, F) have a higher value."""
        return float(self.value(sizes, (sizes**2).mean(axis=-1), score))

    def steepest(self, fields: Array, score: Score, emphasis: Floats) -> Any:
        """The change of `fields` along which the value rises fastest. `emphasis` (..., R) lasts from call to call."""
        return fields * score.weights[:, None]


class Worst(Power):
    name = "worst"

    def value(self, fields: Array, powers: Floats, score: Score) -> Any:
        return (powers * score.weights)[..., score.weights > 0].min(axis=-1)

    def steepest(self, fields: Array, score: Score, emphasis: Floats) -> Any:
        """`emphasis` grows, relative to the rest, for a receiver that has been the weakest."""
        served, means = score.weights > 0, (np.abs(fields) ** 2).mean(axis=-1) + 1e-30
        weighted = (means * score.weights)[:, served]
        emphasis[:, served] *= (weighted.min(axis=1, keepdims=True) / weighted) ** REWEIGHT_EXPONENT
        return fields * (emphasis * served / np.sqrt(means))[..., None]


class Rate(Power):
    name = "rate"
    is_rate = True

    def value(self, fields: Array, powers: Floats, score: Score) -> Any:
        return np.log1p(np.abs(fields) ** 2 * score.inverse_noise[:, None]).mean(axis=-1) @ score.weights / math.log(2)

    def steepest(self, fields: Array, score: Score, emphasis: Floats) -> Any:
        return fields * score.weights[:, None] / (1 / score.inverse_noise[:, None] + np.abs(fields) ** 2 + 1e-30)


class Capacity(Power):
    """The mean over frequencies of log2 det(I + H H^H / (transmitters x noise)). A weight scales a link's power."""

    name = "capacity"
    is_rate = True
    needs_phases = True

    def in_units(self, score: Score, squares: Floats) -> Score:
        return score._replace(inverse_noise=score.inverse_noise * squares)

    def value(self, fields: Array, powers: Floats, score: Score) -> Any:
        # Gaussian elimination with the I left implicit, so that a low SNR is not lost in rounding.
        h = matrices(fields * self._scales(score), score.transmitters)
        gram, nats = np.vecdot(h[..., None, :, :], h[..., None, :]), np.zeros(h.shape[:-2])
        while gram.size:
            pivot = np.maximum(gram[..., :1, :1].real, 0)
            nats += np.log1p(pivot[..., 0, 0])
            gram = gram[..., 1:, 1:] - gram[..., 1:, :1] / (1 + pivot) * gram[..., :1, 1:]
        return nats.mean(axis=-1) / math.log(2)

    def bound(self, sizes: Floats, score: Score) -> float:
        """By Hadamard's inequality: rows, or columns, do best if they are orthogonal."""
        snrs = matrices(sizes * self._scales(score), score.transmitters) ** 2
        return float(np.minimum(*(np.log1p(snrs.sum(axis=side)).sum(axis=1) for side in (1, 2))).mean() / math.log(2))

    def steepest(self, fields: Array, score: Score, emphasis: Floats) -> Any:
        h = matrices(fields * self._scales(score), score.transmitters)
        gram = h @ h.conj().mT
        floor = 1 + 1e-12 * np.abs(gram).max(axis=(-2, -1), keepdims=True)  # At any SNR there is then an inverse.
        slopes = np.linalg.solve(gram + floor * np.eye(gram.shape[-1]), h)
        return np.moveaxis(slopes, -3, -1).reshape(fields.shape) * self._scales(score)

    def _scales(self, score: Score) -> Floats:
        return np.sqrt(score.weights * score.inverse_noise / score.transmitters)[:, None]


FORMULAS = (Power(), Worst(), Rate(), Capacity())


def matrices(fields: Array, transmitters: int) -> Array:
    """Fields (..., links, F) as H (..., F, receiving antennas, transmitters)."""
    return np.moveaxis(fields.reshape(*fields.shape[:-2], -1, transmitters, fields.shape[-1]), -1, -3)


def trial_value(
    kind: int, transmitters: int, weights: Floats, inverse_noise: Floats, powers: Floats, field: Array, terms: Array,
    line: int, old: int, new: int, gram: Array,
) -> float:  # fmt: skip
    """`value` for the compiled walk, in plain loops: of `field` with one line's state changed, which gives `powers`.

    `gram` is room to work in, (R + 1, R).
    """
    receivers, frequencies = field.shape
    value = math.inf if kind == WORST else 0.0
    if kind == POWER:
        for r in range(receivers):
            value += weights[r] * powers[r]
    elif kind == WORST:
        for r in range(receivers):
            if weights[r]:
                value = min(value, weights[r] * powers[r])
    elif kind == RATE:
        for r in range(receivers):
            for f in range(frequencies if weights[r] else 0):
                z = np.complex128(field[r, f]) + (terms[line, new, r, f] - terms[line, old, r, f])
                value += weights[r] * math.log1p((z.real * z.real + z.imag * z.imag) * inverse_noise[r])
        value /= frequencies * math.log(2)
    elif kind == CAPACITY:
        excess = 0.0  # The product of the determinants so far, less 1. Logarithms are slow, so few are taken.
        for f in range(frequencies):
            for r in range(receivers):
                z = np.complex128(field[r, f]) + (terms[line, new, r, f] - terms[line, old, r, f])
                gram[receivers, r] = z * math.sqrt(weights[r] * inverse_noise[r] / transmitters)
            for i in range(receivers // transmitters):  # A row of the LDL factors of I + H H^H.
                for j in range(i + 1):
                    entry = 0j
                    for t in range(transmitters):
                        one, other = gram[receivers, i * transmitters + t], gram[receivers, j * transmitters + t]
                        entry += one * other.conjugate()
                    for k in range(j):
                        entry -= gram[i, k] * (1 / (1 + gram[k, k].real)) * gram[j, k].conjugate()
                    gram[i, j] = entry if j < i else max(entry.real, 0.0)
                excess += gram[i, i].real * (1 + excess)
                if excess > 1e30:
                    value, excess = value + math.log1p(excess), 0.0
        value = (value + math.log1p(excess)) / (frequencies * math.log(2))
    return value
