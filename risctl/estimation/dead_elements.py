"""Telling an element that does nothing from one that little reaches."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from risctl.arrays import Array, Floats

RESPONDS = 3
"""Standard errors. Noise alone passes this once in 8,000 times."""
DEAD_SHARE = 0.02
"""How many elements are taken to be dead, before any reading."""
SURE_ODDS = 50
"""Empirical. Higher odds miss dead elements in simulated rooms, and lower ones take more fades for dead."""
LIT = 10
"""Standard errors, which the elements next to a dead one must reach."""
MOST_EVEN = 15
"""The largest Rice factor that a few neighbours can vouch for."""


def dead_elements(sizes: Floats, errors: Floats) -> tuple[Array, Array]:
    """Which are dead, and which not determined, from each one's |h| and its standard error, as rows by columns.

    An element that does not respond is dead if a live one would hardly fade so far. How far live ones fade is told by
    the Rice factor of those around it: an even light has no deep fades, and multipath has many.
    """
    silent = sizes < RESPONDS * errors
    near, around = (_windows(np.where(silent, np.nan, sizes), reach, np.nan) for reach in (1, 2))
    rices = np.array([[_rice_factor(window[np.isfinite(window)] ** 2) for window in row] for row in around])
    # In multipath, some places look even by chance, but not most of the board.
    rices = np.minimum(rices, np.median(rices))
    dead = np.zeros_like(silent)
    for at in zip(*np.nonzero(silent & ~_shadow(silent)), strict=True):
        if np.isfinite(near[at]).sum() >= 2:
            level = min(np.nanmedian(near[at]), np.sqrt(np.nanmean(around[at] ** 2))) / errors[at]
            odds = DEAD_SHARE * level**2 * np.exp(rices[at] - (sizes[at] / errors[at]) ** 2) / (1 + rices[at])
            dead[at] = level > LIT and odds > SURE_ODDS
    return dead, silent & ~dead


def _rice_factor(powers: Floats) -> float:
    """The steady power over the scattered, by the method of moments. Few values cannot vouch for a large one."""
    steady = np.sqrt(max(0, 1 - powers.var(ddof=1) / powers.mean() ** 2)) if len(powers) > 1 else 0
    return float(min(steady / max(1 - steady, 1e-9), MOST_EVEN, len(powers)))


def _windows(grid: Array, reach: int, beyond: float) -> Array:
    return sliding_window_view(np.pad(grid, reach, constant_values=beyond), (2 * reach + 1, 2 * reach + 1))


def _shadow(silent: Array) -> Array:
    """A silent patch of 2 x 2 or more may be a shadow, and so may every silent element that is joined to it."""
    windows = _windows(silent, 1, False)
    shadow = np.asarray(windows[..., :2, :2].all(axis=(2, 3)))
    while ((grown := silent & _windows(shadow, 1, False).any(axis=(2, 3))) != shadow).any():
        shadow = grown
    return shadow
