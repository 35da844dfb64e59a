"""Fitting despite a few readings that are far too high or low, as from a burst of interference or a dropout."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from risctl.arrays import Array, Complexes

Solved = tuple[Complexes, Complexes, Array]
"""c (L,), h (N, L), and the readings (M, L) as predicted without them, or NaN where not held out."""

MEDIAN_ERRORS = 6
"""An outlier misses by this many median errors, which is four standard deviations of Gaussian noise..."""
LEAST_MISS = 0.5
"""...and by this share of its predicted size. Smaller misses are the model's, such as a wrong profile's."""
MAX_SHARE = 0.15
"""With more outliers than this, it is the model that is wrong."""
_WORTH_A_REFIT = 0.1
"""Of the squared error."""
_LEAST_EXPLAINED = 0.1
_REFITS = 5


def without_outliers(
    solve: Callable[[Array], Solved], refit: Callable[[Array], Solved], features: Complexes, readings: Array
) -> tuple[Solved, NDArray[np.bool_]]:
    """Put predictions in place of the outliers, and `refit` until that changes little. Also gives the outliers.

    The plain fit stands unless the new one predicts the other readings well, and better. A codebook's few strong beams
    look like outliers too, but nothing can be predicted without them.
    """
    plain = solved = solve(readings)
    used, outliers = readings, np.zeros(readings.shape, dtype=bool)
    middle = np.median(readings.real, axis=0)
    if np.iscomplexobj(readings):
        middle = middle + 1j * np.median(readings.imag, axis=0)
    for _ in range(_REFITS):
        c, h, predicted = solved
        held_out = ~np.isnan(predicted)
        # Phase retrieval may stall on one fold, whose readings would then all look wrong. So use the fit of them all.
        expected = predicted if np.iscomplexobj(readings) else np.abs(c + features @ h)
        # Large outliers can spoil a fit so much that the median predicts better.
        typical, of_middle = (np.median(np.abs(readings - one)[held_out[:, 0]], axis=0) for one in (predicted, middle))
        expected = np.where(typical <= of_middle, expected, middle)
        limit = np.maximum(MEDIAN_ERRORS * np.minimum(typical, of_middle), LEAST_MISS * np.abs(expected))
        suspects = np.abs(readings - expected) > limit
        mended = np.where(suspects, expected, readings)
        if suspects.mean() > MAX_SHARE or _energy(mended - used) <= _WORTH_A_REFIT * _energy(mended - expected):
            break
        used, outliers, solved = mended, suspects, refit(mended)
    if outliers.any():
        judged = ~outliers & ~np.isnan(solved[2])
        error, plain_error, variation = (_energy((readings - one)[judged]) for one in (solved[2], plain[2], middle))
        if error < min(plain_error, (1 - _LEAST_EXPLAINED) * variation):
            return solved, outliers
    return plain, np.zeros_like(outliers)


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)
