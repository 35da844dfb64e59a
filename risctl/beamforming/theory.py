"""Closed forms: the expected normalised power for large N and uniform channel phases."""

import numpy as np

from risctl.arrays import Complexes, Ints, decibels
from risctl.beamforming.hull import hulls_of


def useful_states(coefficients: Complexes) -> Ints:
    """The states at the corners of the hull, counter-clockwise. No other state is ever worth using."""
    corners: Ints = hulls_of(coefficients[None]).corners[0]
    return corners


def expected_optimal(coefficients: Complexes) -> float:
    """For Algorithm 1 and EAPQ: (perimeter of the hull / 2 pi)^2."""
    return float((np.abs(hulls_of(coefficients[None]).edges).sum() / (2 * np.pi)) ** 2)


def expected_apq(coefficients: Complexes) -> float:
    """For APQ and any set: each state weighted by the integral of exp(-j a) over the angles nearest to it."""
    lit = coefficients[coefficients != 0]
    if lit.size == 0:
        return 0.0
    phases, first = np.unique(np.angle(lit), return_index=True)
    upper = (phases + np.append(phases[1:], phases[0] + 2 * np.pi)) / 2
    integrals = 1j * (np.exp(-1j * upper) - np.exp(-1j * np.roll(upper, 1)))
    return float(abs((lit[first] * integrals).sum() / (2 * np.pi)) ** 2)


def losses_db(coefficients: Complexes) -> dict[str, float]:
    """Expected loss against a lossless surface with continuous phase."""
    return {
        "apq": -float(decibels(expected_apq(coefficients))),
        "optimal": -float(decibels(expected_optimal(coefficients))),
    }


def best_subset(coefficients: Complexes, keep: int) -> Ints:
    """The `keep` states whose hull has the longest perimeter, in ascending order."""
    corners = useful_states(coefficients)
    if keep >= corners.size:
        others = np.setdiff1d(np.arange(coefficients.size), corners)
        return np.sort(np.concatenate([corners, others[: keep - corners.size]]))
    points = coefficients[corners]
    distance = np.abs(points[:, None] - points)
    forward = np.where(np.triu(np.ones_like(distance), 1) > 0, distance, -np.inf)
    # longest[a, b]: the longest path from corner a onwards to corner b with the number of steps taken so far.
    longest = np.where(np.eye(points.size) > 0, 0.0, -np.inf)
    previous = []
    for _ in range(keep - 1):
        previous.append(np.array([np.argmax(row[:, None] + forward, axis=0) for row in longest]))
        longest = np.take_along_axis(longest, previous[-1], axis=1) + forward[previous[-1], np.arange(points.size)]
    start, end = np.unravel_index(np.argmax(longest + distance), longest.shape)
    path = [end]
    for step in reversed(previous):
        path.append(step[start, path[-1]])
    return np.sort(corners[np.array(path)])
