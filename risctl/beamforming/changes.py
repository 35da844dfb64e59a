"""Improving a pattern by changes of one line at a time. `change_kernel.py` has `walk` compiled."""

from typing import Any

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming.formulas import FORMULAS, Score

BLOCK_TERMS = 1 << 13
"""numpy tries this many terms at once, and tries the rest of them again after a change."""


def scores(fields: Array, score: Score) -> tuple[Any, Any]:
    """The objective's part and the penalty, for `fields` (..., R, F)."""
    parts = np.asarray(fields, dtype=np.complex128).view(np.float64)
    powers = np.vecdot(parts, parts) / fields.shape[-1]
    return FORMULAS[score.kind].value(fields, powers, score), np.maximum(powers - score.limits, 0) @ score.penalties


def walk(terms: Array, field: Array, states: Ints, allowances: Floats, *parts: Any) -> tuple[float, float]:
    """Visit the lines in turn, once for each row of `allowances` (rounds, lines), until a round changes nothing.

    A line takes the best of its other states if that loses less than its allowance. `field` and `states` are changed in
    place. Returns their score, and the mean loss of the changes that the last round tried.
    """
    score, size = Score(*parts), len(states)
    block, exact = max(8, BLOCK_TERMS // terms[0].size), field.astype(np.complex128)
    present = np.subtract(*scores(exact, score))
    for allowed in allowances:
        start = 0
        changed = False
        lost = 0.0
        while start < size:
            some, now = terms[start : start + block], states[start : start + block]
            rows = np.arange(len(now))
            steps = some - some[rows, now][:, None]
            fields = exact + steps
            gains = np.subtract(*scores(fields, score)) - present
            gains[~steps.any(axis=(2, 3))] = -np.inf
            best = gains.max(axis=1)
            taken = best > -allowed[start : start + block]
            count = int(taken.argmax()) + 1 if taken.any() else len(now)
            lost += np.abs(best[:count]).sum(where=best[:count] > -np.inf)
            if taken[count - 1]:
                now[count - 1] = gains[count - 1].argmax()
                exact = fields[count - 1, now[count - 1]]
                present = present + best[count - 1]
                changed = True
            start += count
        if not changed and allowed.max() <= 0:
            break
    field[:] = exact
    return float(present), float(lost / size)
