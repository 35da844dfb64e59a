"""Improving a pattern by changes of one line, or of two. `change_kernel.py` has `walk` compiled."""

from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Array, Floats, Ints

POWER, WORST, RATE = range(3)
BLOCK_TERMS = 1 << 13
"""numpy tries this many terms at once, and tries the rest of them again after a change."""
MAX_PAIRED = 160
"""Pairs are made of the single changes that cost the objective least."""


class Score(NamedTuple):
    """What a walk raises: the objective, less a penalty on each null's power above its limit. All is in Links.units."""

    kind: int
    weights: Floats
    inverse_noise: Floats
    limits: Floats
    penalties: Floats


def scores(fields: Array, score: Score) -> tuple[Any, Any]:
    """The objective's part and the penalty, for `fields` (..., R, F)."""
    parts = np.asarray(fields, dtype=np.complex128).view(np.float64)
    powers = np.vecdot(parts, parts) / fields.shape[-1]
    if score.kind == RATE:
        value = np.log1p(np.abs(fields) ** 2 * score.inverse_noise[:, None]).mean(axis=-1) @ score.weights
    elif score.kind == WORST:
        value = (powers * score.weights)[..., score.weights > 0].min(axis=-1)
    else:
        value = powers @ score.weights
    return value, np.maximum(powers - score.limits, 0) @ score.penalties


def walk(terms: Array, field: Array, states: Ints, allowances: Floats, *parts: Any) -> tuple[float, float]:
    """Visit the lines in turn, once for each row of `allowances` (rounds, lines), until a round changes nothing.

    A line takes the best of its other states if that loses less than its allowance. `field` and `states` are changed in
    place. Returns their score, and the mean loss of the changes that the last round tried.
    """
    score, size = Score(*parts), len(states)
    block, exact = max(8, BLOCK_TERMS // terms[0].size), field.astype(np.complex128)
    present = np.subtract(*scores(exact, score))
    for allowed in allowances:
        start, changed, lost = 0, False, 0.0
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
                exact, present, changed = fields[count - 1, now[count - 1]], present + best[count - 1], True
            start += count
        if not changed and allowed.max() <= 0:
            break
    field[:] = exact
    return float(present), float(lost / size)


def change_two(terms: Array, field: Array, states: Ints, score: Score) -> bool:
    """Make the best change of two lines, if one gains. Two can cancel at a null, where each alone would fill it."""
    lines, levels, _, frequencies = terms.shape
    steps = (terms - terms[np.arange(lines), states][:, None]).reshape(lines * levels, *field.shape)
    value, penalty = scores(field, score)
    gains = scores(field + steps, score)[0] - value
    real = np.flatnonzero(steps.any(axis=(1, 2)))
    chosen = real[np.argsort(-gains[real], kind="stable")[:MAX_PAIRED]]
    if chosen.size < 2:
        return False
    # The objective's gains nearly add up. The nulls' powers do not, and are worked out for every pair.
    totals = gains[chosen, None] + gains[chosen]
    for receiver in np.flatnonzero(score.penalties):
        halfway = (steps[chosen, receiver] + field[receiver] / 2).astype(np.complex128).view(np.float64)
        squares = np.vecdot(halfway, halfway)
        powers = (squares[:, None] + squares + 2 * halfway @ halfway.T) / frequencies
        totals -= score.penalties[receiver] * np.maximum(powers - score.limits[receiver], 0)
    totals[chosen[:, None] // levels >= chosen // levels] = -np.inf
    likely = np.argpartition(totals, -min(16, totals.size), axis=None)[-16:]
    pairs = chosen[np.array(np.divmod(likely[np.isfinite(totals.flat[likely])], len(chosen)))]
    if not pairs.size:
        return False
    fields = field + steps[pairs].sum(axis=0)
    found = np.subtract(*scores(fields, score))
    if found.max() <= value - penalty + 1e-6 * abs(penalty) + 1e-9 * abs(value):
        return False
    field[:] = fields[found.argmax()]
    changed, taken = np.divmod(pairs[:, found.argmax()], levels)
    states[changed] = taken
    return True
