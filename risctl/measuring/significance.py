"""Whether patterns read differently at all, or only by the meter's noise."""

import math
from statistics import NormalDist

import numpy as np

from risctl.arrays import Array, Floats, decibels

FALSE_ALARM = 0.01
"""About how often noise alone may pass for a difference."""
CLEAR_RATIO = 200
"""Noise passes this ratio of variances once in 200 times with two patterns read twice, and hardly ever with more."""
DEAF_METER = "check that the meter gives a fresh reading each time, and that its signal comes by way of the surface"


def patterns_differ(values: Array, powers: Floats) -> bool:
    """For readings (repeats, patterns, receivers, frequencies). Without repeats, any difference counts."""
    if (values == values[:, :1]).all():
        return False
    if len(values) == 1:
        return True
    # One strong beam stands out in linear power, one deep null in dB, and a change of phase only in the response.
    views = [powers.mean(axis=-1), decibels(powers.mean(axis=-1))]
    if values.dtype.kind == "c":
        views.append(values.mean(axis=-1))
    scores = np.concatenate([_variance_ratio_scores(view) for view in views])
    return bool(scores.max() > NormalDist().inv_cdf(1 - FALSE_ALARM / len(scores)))


def _variance_ratio_scores(samples: Array) -> Floats:
    """A one-way analysis of variance of (repeats, patterns, receivers), as a normal score for each receiver.

    It uses Paulson's approximation to the F distribution (Annals of Mathematical Statistics 13, 1942).
    """
    repeats, patterns = samples.shape[:2]
    between = np.cbrt(repeats * samples.mean(axis=0).var(axis=0, ddof=1))
    within = np.cbrt(samples.var(axis=0, ddof=1).mean(axis=0))
    a, b = 2 / (9 * (patterns - 1)), 2 / (9 * patterns * (repeats - 1))
    spread = np.sqrt(b * between**2 + a * within**2)
    scores: Floats = ((1 - b) * between - (1 - a) * within) / np.maximum(spread, np.finfo(float).tiny)
    # With two patterns read twice the approximation levels off at 2.67, however clear the difference.
    return np.where(between > CLEAR_RATIO ** (1 / 3) * within, np.inf, scores)


def reads_higher(these: Floats, those: Floats, looks: int) -> bool:
    """By the Mann-Whitney rank test, which a few wild readings cannot sway. It may be asked `looks` times."""
    lead = np.sign(these[:, None] - those).sum()
    spread = math.sqrt(len(these) * len(those) * (len(these) + len(those) + 1) / 3)
    return bool(lead > spread * NormalDist().inv_cdf(1 - FALSE_ALARM / looks))
