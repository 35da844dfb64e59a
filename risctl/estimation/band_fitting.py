"""Fitting every receiver and frequency of the same patterns, sharing the work where the coefficients allow."""

from collections.abc import Callable, Iterator

import numpy as np

from risctl.arrays import Array, Complexes, Ints
from risctl.estimation.regression import STARTS, fit_complex, fit_magnitude_band

_SMALL_PROBLEM = 4096
_ROUNDING = 1e-9


def fit_links(
    tables: Complexes, patterns: Ints, readings: Array, progress: Callable[[int, int], None] | None
) -> tuple[Complexes, Complexes, Array]:
    """h0 (R, F), h (R, F, N) and held-out predictions, for `tables` (F, N, K) and responses or amplitudes (M, R, F)."""
    h0 = np.zeros(readings.shape[1:], dtype=np.complex128)
    h = np.zeros((*h0.shape, patterns.shape[1]), dtype=np.complex128)
    predicted = np.empty_like(readings)
    # Small problems are the likeliest to stall in a local minimum, and the cheapest to start again.
    starts = STARTS * (4 if patterns.size <= _SMALL_PROBLEM else 1)
    for table, members, shifts, gains in _families(tables):
        features = table[np.arange(len(table)), patterns]
        for receiver in range(len(h0)):
            values = readings[:, receiver, members]
            c, found, predicted[:, receiver, members] = (
                fit_complex(features, values)
                if np.iscomplexobj(values)
                else fit_magnitude_band(features, values, progress, starts)
            )
            h[receiver, members] = found.T / gains
            h0[receiver, members] = c - (h[receiver, members] * shifts).sum(axis=1)
    return h0, h, predicted


def _families(tables: Complexes) -> Iterator[tuple[Complexes, Ints, Complexes, Complexes]]:
    """A table, and the frequencies whose tables are `shifts + gains * table`. With two states, that is all of them."""
    left = np.arange(len(tables))
    while left.size:
        table = tables[left[0]]
        centred = table - table.mean(axis=1, keepdims=True)
        spreads = (np.abs(centred) ** 2).sum(axis=1)
        gains = (tables[left] * centred.conj()).sum(axis=2) / np.maximum(spreads, _ROUNDING**2)
        gains[(np.abs(gains) < _ROUNDING) | (spreads < _ROUNDING**2)] = 1
        gains[0] = 1
        shifts = tables[left, :, 0] - gains * table[:, 0]
        alike = np.abs(shifts[..., None] + gains[..., None] * table - tables[left]).max(axis=(1, 2)) < _ROUNDING
        yield table, left[alike], shifts[alike], gains[alike]
        left = left[~alike]
