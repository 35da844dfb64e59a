"""Fitting every receiver and frequency of the same patterns, sharing the work where the coefficients allow."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from risctl.arrays import Array, Complexes, Ints
from risctl.estimation.outliers import without_outliers
from risctl.estimation.regression import FOLDS, STARTS, fit_complex, fit_magnitude_band

_SMALL_PROBLEM = 4096
_ROUNDING = 1e-9
_REFIT_PARTS = 20
_FEWEST_IN_A_PART = 25
_PROFILE_SHARE = 0.005
"""Of the readings' variation: as much as states that are some 5 degrees off their profile leave unexplained."""
_TIMES_CHANCE = 2.5
"""With four states, noise alone passes this in under one fit in 1,000."""


def fit_links(
    tables: Complexes, patterns: Ints, readings: Array, progress: Callable[[int, int], None] | None
) -> tuple[Complexes, Complexes, Array, Array]:
    """For `tables` (F, N, K) and responses or amplitudes (M, R, F).

    Gives h0 (R, F), h (R, F, N), the held-out predictions, and which readings were left out as outliers.
    """
    h0 = np.zeros(readings.shape[1:], dtype=np.complex128)
    h = np.zeros((*h0.shape, patterns.shape[1]), dtype=np.complex128)
    predicted, outliers = np.empty_like(readings), np.empty(readings.shape, dtype=bool)
    # Small problems are the likeliest to stall in a local minimum, and the cheapest to start again.
    starts = STARTS * (4 if patterns.size <= _SMALL_PROBLEM else 1)
    # Four powers an element are barely enough. Having lost the outliers, a fold cannot spare a fifth as well.
    parts = int(np.clip(len(patterns) // _FEWEST_IN_A_PART, FOLDS, _REFIT_PARTS))
    for table, members, shifts, gains in _families(tables):
        features = table[np.arange(len(table)), patterns]
        of_powers = partial(fit_magnitude_band, features, progress=progress, starts=starts)
        solve = partial(fit_complex, features) if np.iscomplexobj(readings) else of_powers
        refit = solve if np.iscomplexobj(readings) else partial(of_powers, parts=parts)
        for receiver in range(len(h0)):
            solved, outliers[:, receiver, members] = without_outliers(
                solve, refit, features, readings[:, receiver, members]
            )
            c, found, predicted[:, receiver, members] = solved
            h[receiver, members] = found.T / gains
            h0[receiver, members] = c - (h[receiver, members] * shifts).sum(axis=1)
    return h0, h, predicted, outliers


def profile_is_off(table: Complexes, patterns: Ints, readings: Array, h0: complex, h: Complexes) -> bool:
    """Whether other coefficients for the states, the same for all elements, would remove much of one link's error."""
    fields = h0 + table[np.arange(len(table)), patterns] @ h
    slopes = np.column_stack([(patterns == state) @ h for state in np.unique(patterns)])
    level = np.column_stack([np.ones_like(fields), fields])
    if not np.iscomplexobj(readings):  # An amplitude shows only the part of a change that is in phase with the field.
        turn = np.exp(-1j * np.angle(fields))[:, None]
        slopes, level = (np.hstack([(turn * one).real, (turn * one).imag]) for one in (slopes, level))
    # The ridge leaves an error of offset and scale, which is no fault of the profile.
    before, after = (
        np.var(readings - columns @ np.linalg.lstsq(columns, readings)[0])
        for columns in (level, np.hstack([level, slopes]))
    )
    chance = before * slopes.shape[1] / len(readings)
    return bool(before - after > max(_TIMES_CHANCE * chance, _PROFILE_SHARE * readings.var()))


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
