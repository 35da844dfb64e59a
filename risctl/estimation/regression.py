"""Estimating c and h in  reading = c + A h  from complex readings, or from their magnitudes alone."""

from collections.abc import Callable
from itertools import count

import numpy as np

from risctl.arrays import Array, Complexes, Floats

FOLDS = 5
_RIDGES = np.logspace(-9, 3, 49)
_MAGNITUDE_RIDGES = np.array([1e-4, 0.01, 0.03, 0.1, 0.3, 1, 3])
STARTS = 6
_MOMENTUM = 0.9
_STEPS = 150
_ALL_STEPS = 2 * _STEPS * (FOLDS + 1)


class _Basis:
    """The centred features in their singular basis, where ridge regression of any strength is a scaling."""

    def __init__(self, features: Complexes) -> None:
        self.mean = features.mean(axis=0)
        left, singular, right = np.linalg.svd(features - self.mean, full_matrices=False)
        rank = max(1, int((singular > 1e-9 * singular[0]).sum()))
        self.left, self._right, self._singular = left[:, :rank], right[:rank], np.maximum(singular[:rank], 1e-150)

    def shrinkage(self, ridges: Floats) -> Floats:
        """(rank, ridges). A ridge of 1 halves a typical component."""
        squares = self._singular[:, None] ** 2
        shrink: Floats = squares / (squares + ridges * squares.mean())
        return shrink

    def channel(self, offset: Array, components: Array) -> tuple[Array, Array]:
        """c and h, a column for each column of `components`."""
        h = self._right.conj().T @ (components / self._singular[:, None])
        return offset - self.mean @ h, h


def fit_complex(features: Complexes, readings: Complexes) -> tuple[complex, Complexes, Complexes]:
    """c, h, and each reading as predicted without it. The ridge is the one with the least leave-one-out error."""
    basis, offset = _Basis(features), readings.mean()
    shrink = basis.shrinkage(_RIDGES)
    components = shrink * (basis.left.conj().T @ (readings - offset))[:, None]
    leverage = 1 / len(readings) + np.abs(basis.left) ** 2 @ shrink
    errors = ((readings - offset)[:, None] - basis.left @ components) / (1 - leverage)
    best = int(np.argmin((np.abs(errors) ** 2).sum(axis=0)))
    c, h = basis.channel(offset, components[:, [best]])
    return complex(c[0]), h[:, 0], readings - errors[:, best]


def fit_magnitudes(
    features: Complexes, magnitudes: Floats, progress: Callable[[int, int], None] | None = None, starts: int = STARTS
) -> tuple[complex, Complexes, Floats]:
    """c, h, and each magnitude as predicted by a fit that never saw it. The ridge is chosen by that error."""
    steps = count(1)

    def on_step() -> None:
        if progress:
            progress(next(steps), _ALL_STEPS)

    rng = np.random.default_rng(0)
    folds = rng.permutation(len(magnitudes)) % FOLDS
    predicted = np.empty((len(magnitudes), len(_MAGNITUDE_RIDGES)))
    found = []
    for fold in range(FOLDS):
        c, h = _retrieve(features[folds != fold], magnitudes[folds != fold], starts, rng, on_step)
        fields = c + features @ h
        predicted[folds == fold] = np.abs(fields[folds == fold])
        found.append(fields)
    best = int(np.argmin(((predicted - magnitudes[:, None]) ** 2).sum(axis=0)))
    c, h = _retrieve(features, magnitudes, starts, rng, on_step, np.hstack(found))
    return complex(c[best]), h[:, best], predicted[:, best]


def _retrieve(
    features: Complexes,
    magnitudes: Floats,
    starts: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
    known: Array | None = None,
) -> tuple[Array, Array]:
    """Phase retrieval for every ridge: alternating projections with momentum, all starts side by side."""
    basis = _Basis(features)
    left, measured = basis.left.astype(np.complex64), magnitudes.astype(np.float32)[:, None]
    adjoint = left.conj().T.copy()

    def descend(fields: Array, ridges: Floats) -> tuple[Array, Array, Array, Array]:
        shrink = basis.shrinkage(ridges).astype(np.float32)
        fields = previous = fields.astype(np.complex64)
        for step in range(_STEPS):
            ahead = fields + np.float32(_MOMENTUM * (step < _STEPS - 5)) * (fields - previous)
            target = ahead * (measured / (np.abs(ahead) + np.float32(1e-20)))
            offset, components = target.mean(axis=0), shrink * (adjoint @ target)
            previous, fields = fields, offset + left @ components
            on_step()
        cost = ((np.abs(fields) - measured) ** 2).sum(axis=0) + (np.abs(components) ** 2 * (1 / shrink - 1)).sum(axis=0)
        return fields, offset, components, cost

    # One start has nearly equal phases, as under a strong direct path; the others spread ever wider.
    spread = np.tile(np.geomspace(0.1, 6, starts), len(_MAGNITUDE_RIDGES))
    guesses = measured * np.exp(1j * spread * rng.normal(size=(len(measured), spread.size)))
    fields = descend(guesses, np.repeat(_MAGNITUDE_RIDGES, starts))[0]
    fields = fields if known is None else np.hstack([fields, known])
    # A solution found under one ridge is often the best start for another.
    shrink = basis.shrinkage(_MAGNITUDE_RIDGES)
    target = measured * np.exp(1j * np.angle(fields))
    explained = shrink.T @ np.abs(adjoint @ target) ** 2 + len(measured) * np.abs(target.mean(axis=0)) ** 2
    _, offset, components, _ = descend(fields[:, explained.argmax(axis=1)], _MAGNITUDE_RIDGES)
    return basis.channel(offset, components)
