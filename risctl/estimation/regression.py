"""Estimating c and h in  reading = c + A h  from complex readings, or from their magnitudes alone."""

from collections.abc import Callable
from itertools import count

import numpy as np

from risctl.arrays import Array, Complexes, Floats

FOLDS = 5
_RIDGES = np.logspace(-9, 3, 49)
_MAGNITUDE_RIDGES = np.array([1e-4, 0.01, 0.03, 0.1, 0.3, 1, 3])
_QUICK_RIDGE = 0.01
STARTS = 6
_MOMENTUM = 0.9
_STEPS = 150
_RIDGE_LINKS = 8
_NEIGHBOUR_PASSES = 2
_ALL_STEPS = 2 * _STEPS * (FOLDS + 1)


class Basis:
    """The centred features in their singular basis, where ridge regression of any strength is a scaling."""

    def __init__(self, features: Complexes) -> None:
        self.mean = features.mean(axis=0)
        left, singular, right = np.linalg.svd(features - self.mean, full_matrices=False)
        rank = max(1, int((singular > 1e-9 * singular[0]).sum()))
        self.left = left[:, :rank]
        self._right = right[:rank]
        self._singular = np.maximum(singular[:rank], 1e-150)

    def shrinkage(self, ridges: Floats) -> Floats:
        """(rank, ridges). A ridge of 1 halves a typical component."""
        squares = self._singular[:, None] ** 2
        shrink: Floats = squares / (squares + ridges * squares.mean())
        return shrink

    def channel(self, offset: Array, components: Array) -> tuple[Array, Array]:
        """c and h, a column for each column of `components`."""
        h = self._right.conj().T @ (components / self._singular[:, None])
        return offset - self.mean @ h, h


def fit_complex(features: Complexes, readings: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """For readings (M, L) of L links: c (L,), h (N, L), and each reading as predicted without it.

    The ridge is the one with the least leave-one-out error, on a few of the links.
    """
    basis, offset = Basis(features), readings.mean(axis=0)
    shrink = basis.shrinkage(_RIDGES)
    centred = readings - offset
    components = basis.left.conj().T @ centred
    spare = 1 - (1 / len(readings) + np.abs(basis.left) ** 2 @ shrink)
    costs = np.zeros(len(_RIDGES))
    for link in range(0, readings.shape[1], -(-readings.shape[1] // _RIDGE_LINKS)):
        costs += (np.abs((centred[:, [link]] - basis.left @ (shrink * components[:, [link]])) / spare) ** 2).sum(axis=0)
    best = [int(costs.argmin())]
    components = shrink[:, best] * components
    c, h = basis.channel(offset, components)
    return c, h, readings - (centred - basis.left @ components) / spare[:, best]


def fit_magnitude_band(
    features: Complexes,
    magnitudes: Floats,
    progress: Callable[[int, int], None] | None,
    starts: int,
    parts: int = FOLDS,
) -> tuple[Complexes, Complexes, Floats]:
    """As `fit_complex`, for magnitudes (M, F) at neighbouring frequencies. Predictions are NaN where not held out."""
    sizes = np.maximum(np.sqrt((magnitudes**2).mean(axis=0)), 1e-300)
    typical = np.argsort(sizes)[len(sizes) // 2]
    offset, channel, predicted, ridge = _cross_validated(features, magnitudes[:, typical], progress, starts, parts)
    if len(sizes) == 1:
        return np.array([offset]), channel[:, None], predicted[:, None]
    rng = np.random.default_rng(0)
    levels = magnitudes / sizes
    seen = rng.permutation(len(levels)) % FOLDS > 0
    c, h = _retrieve_band(features[seen], levels[seen], ridge, _guesses(levels[seen], starts, rng))
    fields = c + features @ h
    anchor = np.broadcast_to((offset + features @ channel)[:, None], fields.shape)
    c, h = _retrieve_band(features, levels, ridge, [fields, anchor, *_guesses(levels, starts // 2, rng)])
    return c * sizes, h * sizes, np.where(seen[:, None], np.nan, np.abs(fields) * sizes)


def fit_quickly(features: Complexes, readings: Array) -> tuple[complex, Complexes]:
    """c and h of one link, from responses or magnitudes (M,). It needs plenty of them, and tests nothing."""
    if np.iscomplexobj(readings):
        c, h, _ = fit_complex(features, readings[:, None])
        return complex(c[0]), h[:, 0]
    guesses = _guesses(readings[:, None], STARTS, np.random.default_rng(0))
    c, h = _retrieve_band(features, readings[:, None], _QUICK_RIDGE, guesses)
    return complex(c[0]), h[:, 0]


def _guesses(magnitudes: Floats, starts: int, rng: np.random.Generator) -> list[Array]:
    return [np.exp(1j * spread * rng.normal(size=magnitudes.shape)) for spread in np.geomspace(0.1, 6, starts)]


def _retrieve_band(features: Complexes, magnitudes: Floats, ridge: float, guesses: list[Array]) -> tuple[Array, Array]:
    """Each frequency keeps its best start, and then tries its neighbours' answers, which frees one that has stalled."""
    basis = Basis(features)
    measured = magnitudes.astype(np.float32)
    count = magnitudes.shape[1]
    for _ in range(1 + _NEIGHBOUR_PASSES * (count > 1)):
        starts = np.hstack([measured * np.exp(1j * np.angle(guess)) for guess in guesses])
        fields, offset, components, cost = _descend(basis, np.tile(measured, len(guesses)), starts, np.array([ridge]))
        best = cost.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
        guesses = [np.roll(fields[:, best], shift, axis=1) for shift in (0, 1, -1)]
    return basis.channel(offset[best], components[:, best])


def refit_magnitudes(features: Complexes, magnitudes: Floats, fields: Complexes) -> tuple[complex, Complexes, float]:
    """As `fit_magnitude_band` for one link, in a tenth of the time, given a guess of the `fields`.

    Gives c, h, and the squared error of every tenth reading, which is held out to choose the ridge.
    """
    held = np.arange(len(magnitudes)) % 10 == 0
    rng = np.random.default_rng(0)
    c, h = _retrieve(features[~held], magnitudes[~held], 2, rng, lambda: None, fields[~held, None])
    errors = np.mean((np.abs(c + features[held] @ h) - magnitudes[held, None]) ** 2, axis=0)
    best = errors.argmin()
    return complex(c[best]), h[:, best], float(errors[best])


def _cross_validated(
    features: Complexes, magnitudes: Floats, progress: Callable[[int, int], None] | None, starts: int, parts: int
) -> tuple[complex, Complexes, Floats, float]:
    """c, h, the held-out predictions, and the ridge that predicts best. A fold holds out one of `parts` of them."""
    steps = count(1)

    def on_step() -> None:
        if progress:
            progress(next(steps), _ALL_STEPS)

    rng = np.random.default_rng(0)
    folds = rng.permutation(len(magnitudes)) % parts
    predicted = np.full((len(magnitudes), len(_MAGNITUDE_RIDGES)), np.nan)
    found = []
    for fold in range(FOLDS):
        c, h = _retrieve(features[folds != fold], magnitudes[folds != fold], starts, rng, on_step)
        fields = c + features @ h
        predicted[folds == fold] = np.abs(fields[folds == fold])
        found.append(fields)
    best = int(np.argmin(np.nansum((predicted - magnitudes[:, None]) ** 2, axis=0)))
    c, h = _retrieve(features, magnitudes, starts, rng, on_step, np.hstack(found))
    return complex(c[best]), h[:, best], predicted[:, best], float(_MAGNITUDE_RIDGES[best])


def _retrieve(
    features: Complexes,
    magnitudes: Floats,
    starts: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
    known: Array | None = None,
) -> tuple[Array, Array]:
    """Phase retrieval for every ridge: alternating projections with momentum, all starts side by side."""
    basis = Basis(features)
    measured = magnitudes.astype(np.float32)[:, None]
    adjoint = basis.left.astype(np.complex64).conj().T.copy()

    # One start has nearly equal phases, as under a strong direct path; the others spread ever wider.
    spread = np.tile(np.geomspace(0.1, 6, starts), len(_MAGNITUDE_RIDGES))
    guesses = measured * np.exp(1j * spread * rng.normal(size=(len(measured), spread.size)))
    fields = _descend(basis, measured, guesses, np.repeat(_MAGNITUDE_RIDGES, starts), on_step)[0]
    fields = fields if known is None else np.hstack([fields, known])
    # A solution found under one ridge is often the best start for another.
    shrink = basis.shrinkage(_MAGNITUDE_RIDGES)
    target = measured * np.exp(1j * np.angle(fields))
    explained = shrink.T @ np.abs(adjoint @ target) ** 2 + len(measured) * np.abs(target.mean(axis=0)) ** 2
    _, offset, components, _ = _descend(
        basis, measured, fields[:, explained.argmax(axis=1)], _MAGNITUDE_RIDGES, on_step
    )
    return basis.channel(offset, components)


def _descend(
    basis: Basis, measured: Array, fields: Array, ridges: Floats, on_step: Callable[[], None] = lambda: None
) -> tuple[Array, Array, Array, Array]:
    left = basis.left.astype(np.complex64)
    adjoint = left.conj().T.copy()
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
