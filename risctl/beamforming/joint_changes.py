"""Changing two or four lines at once. Together they can cancel at a null, where each alone would fill it."""

import math

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming.changes import scores
from risctl.beamforming.formulas import Score

MAX_PAIRED = 160
"""Pairs are made of the single changes that cost the objective least."""
MAX_IN_FOURS = 256
MAX_NULLED_FIELDS = 4
"""With more, fours come no nearer to a null than pairs do."""
CANDIDATE_FOURS = 3000
"""About how many sets of four changes are looked at."""
VERIFIED = 16
"""Summed gains are approximate, so this many of the best candidates are scored exactly."""
PENALTY_ROUNDING = 1e-6
VALUE_ROUNDING = 1e-9
"""A gain below these shares of the penalty and the value may be rounding, and does not count."""


class _Changes:
    """The `count` single changes that cost the objective least. Their `gains` nearly add up."""

    def __init__(self, terms: Array, field: Array, states: Ints, score: Score, count: int) -> None:
        size, levels = terms.shape[:2]
        steps = (terms - terms[np.arange(size), states][:, None]).reshape(size * levels, *field.shape)
        self._value, self._penalty = scores(field, score)
        gains = scores(field + steps, score)[0] - self._value
        real = np.flatnonzero(steps.any(axis=(1, 2)))
        chosen = real[np.argsort(-gains[real], kind="stable")[:count]]
        self.steps: Array = steps[chosen]
        self.gains: Floats = gains[chosen]
        self.lines, self._targets = np.divmod(chosen, levels)
        self._field = field
        self._states = states
        self._score = score

    def make_best(self, sets: Ints) -> bool:
        """Of these `sets` of changes (changes in each, sets), make the best, if it gains."""
        if not sets.size:
            return False
        fields = self._field + self.steps[sets].sum(axis=0)
        found = np.subtract(*scores(fields, self._score))
        rounding = PENALTY_ROUNDING * abs(self._penalty) + VALUE_ROUNDING * abs(self._value)
        if found.max() <= self._value - self._penalty + rounding:
            return False
        best = sets[:, found.argmax()]
        self._field[:] = fields[found.argmax()]
        self._states[self.lines[best]] = self._targets[best]
        return True


def change_two(terms: Array, field: Array, states: Ints, score: Score) -> bool:
    """Make the best change of two lines, if one gains."""
    changes = _Changes(terms, field, states, score, MAX_PAIRED)
    totals = changes.gains[:, None] + changes.gains
    for receiver in np.flatnonzero(score.penalties):
        halfway = (changes.steps[:, receiver] + field[receiver] / 2).astype(np.complex128).view(np.float64)
        squares = np.vecdot(halfway, halfway)
        powers = (squares[:, None] + squares + 2 * halfway @ halfway.T) / field.shape[1]
        totals -= score.penalties[receiver] * np.maximum(powers - score.limits[receiver], 0)
    totals[changes.lines[:, None] >= changes.lines] = -np.inf
    return changes.make_best(np.array(np.unravel_index(_best_candidates(totals.ravel()), totals.shape)))


def change_four(terms: Array, field: Array, states: Ints, score: Score) -> bool:
    """While a null is missed, make a change of four lines that gains, if one is found.

    There are too many fours to try. But one that empties the nulls is a pair, and another pair that undoes what the
    first leaves there. So the two lists of pairs are laid on one grid, and only those that meet in a cell are tried.
    """
    nulls = np.flatnonzero(score.penalties)
    if field[nulls].size > MAX_NULLED_FIELDS or not scores(field, score)[1]:
        return False
    changes = _Changes(terms, field, states, score, MAX_IN_FOURS)
    pairs = np.array(np.nonzero(changes.lines[:, None] < changes.lines))
    if pairs.shape[1] < 2:
        return False
    singles = changes.steps.take(nulls, axis=1).view(np.float32).reshape(len(changes.lines), -1).T.copy()
    moves = singles.take(pairs[0], axis=1) + singles.take(pairs[1], axis=1)
    left = moves + field[nulls].reshape(-1).view(np.float32)[:, None]
    firsts, seconds = _same_cell(left, -moves, singles.std(axis=1, keepdims=True))
    fours = np.concatenate([pairs[:, firsts], pairs[:, seconds]])
    lines = np.sort(changes.lines[fours], axis=0)
    powers = ((left[:, firsts] + moves[:, seconds]) ** 2).reshape(len(nulls), 2 * field.shape[1], -1).sum(axis=1)
    over = np.maximum(powers.T / field.shape[1] - score.limits[nulls], 0)
    totals = changes.gains[fours].sum(axis=0) - over @ score.penalties[nulls]
    totals[(lines[1:] == lines[:-1]).any(axis=0)] = -np.inf
    return changes.make_best(fours[:, _best_candidates(totals)])


def _same_cell(ones: Array, others: Array, deviations: Array) -> tuple[Ints, Ints]:
    """Columns of `ones` and of `others` that share a cell, which is sized for about CANDIDATE_FOURS of them."""
    axes, count = ones.shape
    # The sum of four single changes is about Gaussian, with twice their deviation.
    cell = 2 * math.sqrt(2 * math.pi) * (CANDIDATE_FOURS / count**2) ** (1 / axes) * deviations + 1e-9
    # Hash each cell to one key. A collision costs only a wasted candidate.
    mix = np.random.default_rng(0).integers(1 << 40, size=(axes, 1))
    keys, other_keys = ((np.floor(points / cell).astype(np.int64) * mix).sum(axis=0) for points in (ones, others))
    order, other_order = np.argsort(keys), np.argsort(other_keys)
    places = np.searchsorted(other_keys[other_order], keys[order]).clip(max=count - 1)
    met = keys[order] == other_keys[other_order[places]]
    return order[met], other_order[places[met]]


def _best_candidates(totals: Floats) -> Ints:
    best = np.argpartition(totals, -VERIFIED)[-VERIFIED:] if totals.size > VERIFIED else np.arange(totals.size)
    candidates: Ints = best[np.isfinite(totals[best])]
    return candidates
