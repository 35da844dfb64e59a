"""Algorithm 1 and the quantisers in numpy."""

import numpy as np

from risctl.arrays import Complexes, Floats, Ints

TURN = 2 * np.pi


def best_total(h0: complex, h: Complexes, first: Complexes, edges: Complexes, angles: Floats) -> complex:
    """The largest total that any pattern reaches.

    `first` is each element's first hull corner; `edges` and `angles` are as in `Hulls`, one row or one per element.
    """
    crossings = (np.angle(h) % TURN)[:, None] + angles
    steps = h[:, None] * edges
    wrapped = crossings >= TURN
    crossings[wrapped] -= TURN
    # An element's edges add up to zero, so undoing the wrapped ones gives its corner at the start of the sweep.
    # Taking that from the crossings themselves means rounding cannot make start and sweep disagree.
    start = h0 + (h * first).sum() - steps[wrapped].sum()
    totals = start + np.cumsum(steps.ravel()[np.argsort(crossings, axis=None)])
    return complex(totals[np.argmax(np.abs(totals))])


def project(direction: complex, h: Complexes, table: Complexes, bias: Floats | None = None) -> Ints:
    """Each element's state with the largest projection on `direction`. Zero counts as the real axis."""
    turned = h * (direction.conjugate() / abs(direction)) if direction else h
    scores = (turned[:, None] * table).real
    states: Ints = np.argmax(scores if bias is None else scores + bias, axis=1)
    return states


def nearest_phase(direction: complex, h: Complexes, table: Complexes) -> Ints:
    """APQ: the projection rule with amplitudes ignored. An off state has no phase and is never nearest."""
    return project(direction, h, np.exp(1j * np.angle(table)), np.where(table == 0, -np.inf, 0.0))
