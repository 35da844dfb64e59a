"""Where a search begins: Algorithm 1 on one mixture of the links after another.

The size of a vector of fields is its largest projection on any unit vector. For a fixed vector, that is the problem of
one link, which Algorithm 1 solves exactly. Its fields then give a better vector.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming.changes import scores
from risctl.beamforming.formulas import FORMULAS, WORST, Score
from risctl.beamforming.link_solver import LinkSolver
from risctl.beamforming.links import Links

_TINY = np.float32(1e-30)


def starts(links: Links, score: Score, solver: LinkSolver, counts: Sequence[int]) -> Iterator[Ints]:
    """After each round, its patterns (count, lines), the best first. The best `counts[i]` go into round i."""
    # Each line's terms as a multiple of the solver's coefficients. That is exact for two states, or for one table.
    table = solver.table
    shares = links.shares if len(table) > 1 or (links.levels < table.shape[1]).any() else links.shares[:1]
    centres = (table * shares).sum(axis=1)
    centred = ((table - centres[:, None]) / solver.unit).astype(np.complex64)
    variances = (np.abs(centred) ** 2 * shares).sum(axis=1, keepdims=True)
    channel = links.combined(centred.conj() * shares / np.maximum(variances, _TINY))
    mean, shape = links.mean_field.ravel(), links.direct.shape

    sizes = np.repeat(score.weights > 0 if score.kind == WORST else score.weights, shape[1]).astype(np.float32)
    directions = _mixtures(counts[0], mean.size) * sizes
    if score.kind != WORST:  # Lean towards the strongest singular vectors, which would leave a weak receiver out.
        directions = (directions.conj() @ channel.T).conj() @ channel * sizes
    directions /= np.abs(directions).max(axis=1, keepdims=True) + _TINY
    directions[-1] += mean * sizes / (np.abs(mean).max() + _TINY)
    emphasis = np.ones((counts[0], shape[0]))
    for round_number, count in enumerate(counts, 1):
        conjugates = directions[:count].conj()
        mixed = (conjugates @ channel.T).astype(np.complex128)
        direct = solver.unit * (conjugates @ mean) - (mixed * centres).sum(axis=1)
        states = np.array([solver.solve(*link).states for link in zip(direct, mixed, strict=True)])
        fields = (mean + centred[links.lines if len(table) > 1 else 0, states] @ channel).reshape(count, *shape)
        order = np.argsort(-scores(fields, score)[0], kind="stable")
        yield states[order]
        if round_number < len(counts):
            emphasis = emphasis[order]
            directions = _steepest(fields[order], score, emphasis).reshape(count, -1)


@lru_cache(maxsize=16)
def _mixtures(count: int, size: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, 2 * size), dtype=np.float32).view(np.complex64)


def _steepest(fields: Array, score: Score, emphasis: Floats) -> Array:
    """The mixture (starts, R, F) along which the objective rises fastest."""
    directions = FORMULAS[score.kind].steepest(fields.astype(np.complex128), score, emphasis)
    scaled: Array = (directions / (np.abs(directions).max(axis=(1, 2), keepdims=True) + 1e-300)).astype(np.complex64)
    return scaled
