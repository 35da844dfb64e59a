"""Convex hulls of many coefficient sets at once. Only a hull's corners can be optimal."""

from dataclasses import dataclass

import numpy as np

from risctl.arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class Hulls:
    """One hull per row, counter-clockwise. Short hulls are padded with edges of length zero."""

    corners: Ints
    """(S, H) the state at the start of each edge."""
    edges: Complexes
    """(S, H) the step from each corner to the next."""
    angles: Floats
    """(S, H) each edge's direction plus a quarter turn: non-decreasing along a row, within [0, 2 pi]."""


def hulls_of(sets: Complexes) -> Hulls:
    """Hulls of the rows of an (S, K) array. Of equal coefficients, the lowest state stands for all."""
    count, levels = sets.shape
    order = np.lexsort((sets.imag, sets.real), axis=1)
    flat = (order + levels * np.arange(count)[:, None]).ravel()
    points = sets.ravel()
    fresh = np.ones(flat.size, dtype=bool)
    fresh[1:] = points[flat[1:]] != points[flat[:-1]]
    fresh[::levels] = True
    flat = flat[fresh]

    starts = []
    steps = []
    directions = []
    for chain, sign, offset in ((flat, 1, np.pi / 2), (flat[::-1], -1, 3 * np.pi / 2)):
        chain = _left_turns_only(chain, points, levels)
        within_set = chain[1:] // levels == chain[:-1] // levels
        step = np.diff(points[chain])[within_set]
        starts.append(chain[:-1][within_set])
        steps.append(step)
        directions.append(np.arctan2(sign * step.imag, np.abs(step.real)) + offset)

    start = np.concatenate(starts)
    by_set = np.argsort(start // levels, kind="stable")
    row, state = np.divmod(start[by_set], levels)
    column = np.arange(row.size) - np.searchsorted(row, row)
    width = int(column.max(initial=0)) + 1
    corners = np.repeat(order[:, :1], width, axis=1)
    edges = np.zeros((count, width), dtype=np.complex128)
    angles = np.zeros((count, width))
    corners[row, column] = state
    edges[row, column] = np.concatenate(steps)[by_set]
    angles[row, column] = np.concatenate(directions)[by_set]
    # Rounding can swap the angles of two nearly parallel edges, and the sweep relies on their order.
    return Hulls(corners, edges, np.maximum.accumulate(angles, axis=1))


def _left_turns_only(chain: Ints, points: Complexes, levels: int) -> Ints:
    """Andrew's monotone chain for every set at once: drop all points that do not turn left, and repeat."""
    while chain.size > 2:
        step = np.diff(points[chain])
        turn = step[:-1].real * step[1:].imag - step[:-1].imag * step[1:].real
        inner = (chain[:-2] // levels == chain[2:] // levels) & (turn <= 0)
        if not inner.any():
            break
        chain = np.delete(chain, np.flatnonzero(inner) + 1)
    return chain
