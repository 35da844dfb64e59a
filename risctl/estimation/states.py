"""Fitting the states w and the channel together, in  reading = c + sum of h[n] w[state of n].

No reading tells w from a w + b, because h and c absorb a and b. Powers do not tell it from its conjugate either.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.estimation.regression import fit_quickly

HELD_OUT = 8
"""One reading in so many tests the fit before it joins it."""
# The rest is empirical, from simulated rooms.
SAME_START = 0.9
"""Starts that correlate this well lead to the same fit."""
SURELY_BEST = 0.995
"""Of the variation. No other start is tried after one that predicts this much."""
MAX_STEPS = 40
SETTLED = 1e-3
"""The fit ends when a step removes less than this share of the error."""
OUTLIER_MEDIANS = 5
"""A reading that misses by more median errors than this counts for less (Huber's loss)."""


@dataclass(frozen=True, eq=False)
class StateFit:
    w: Complexes
    """(K,)"""
    c: complex
    h: Complexes
    """(N,)"""
    explained: float = 0
    """The share of the variation that was predicted, on readings that the fit had not seen."""
    w_error: float = 0
    """The standard error of a state, as a share of the states' spread."""
    h_error: float | Floats = 0
    """(N,): the standard error of each h."""

    def field(self, states: Ints) -> Complexes:
        return self.c + self.w[states] @ self.h

    def conjugate(self) -> "StateFit":
        return replace(self, w=self.w.conj(), c=self.c.conjugate(), h=self.h.conj())


def fit_states(states: Ints, readings: Array, nominal: Complexes, any_order: bool = True) -> StateFit:
    """For patterns (M, N) and their responses or magnitudes (M,). The fit starts from `nominal` (K,)."""
    size = float(readings.std())
    readings = readings / size
    seen = np.random.default_rng(0).permutation(len(states)) % HELD_OUT > 0
    fits = []
    for w in _starts(states[seen], readings[seen], nominal) if any_order else [_standard(nominal)]:
        fit = _refined(StateFit(w, *fit_quickly(w[states[seen]], readings[seen])), states[seen], readings[seen])
        misses = np.abs(_misses(fit, states, readings))[~seen]
        variation = np.abs(readings - readings.mean())[~seen]
        fits.append(replace(fit, explained=1 - _robust_square(misses) / _robust_square(variation)))
        if fits[-1].explained > SURELY_BEST:
            break
    fit = _with_errors(_refined(max(fits, key=lambda fit: fit.explained), states, readings), states, readings)
    return replace(fit, c=fit.c * size, h=fit.h * size, h_error=fit.h_error * size)


def _robust_square(sizes: Floats) -> float:
    """The mean square, without the largest twentieth."""
    return float(np.mean(np.sort(sizes)[: len(sizes) - len(sizes) // 20] ** 2)) + 1e-30


def _standard(w: Complexes) -> Complexes:
    return np.asarray((w - w.mean()) / max(w.std(), 1e-30), dtype=np.complex128)


def _starts(states: Ints, readings: Array, nominal: Complexes) -> Iterator[Complexes]:
    """The nominal states, what the readings' means suggest, and the orders in which states get wired."""
    levels = np.arange(len(nominal))
    # The mean reading with element n in state k follows h[n] w[k], or for magnitudes the real part of that.
    means = np.array([(readings - readings.mean()) @ (states == k) for k in levels])
    vectors = np.linalg.svd(means - means.mean(axis=0))[0]
    suggested = vectors[:, 0] if np.iscomplexobj(readings) else vectors[:, 0] + 1j * vectors[:, 1]
    gray = np.argsort(levels ^ levels >> 1)
    orders = [list(order) for order in permutations(levels)] if len(levels) <= 4 else [gray, np.argsort(gray)]
    circle = np.exp(2j * np.pi * levels / len(levels))
    arc = np.exp(1j * np.pi * levels / len(levels))
    tried: list[Complexes] = []
    for w in map(_standard, [nominal, suggested, *(circle[order] for order in orders), arc]):
        if w.any() and all(abs(np.vdot(w, other)) < SAME_START * len(w) for other in tried):
            tried += [w] if np.iscomplexobj(readings) else [w, w.conj()]
            yield w


def _misses(fit: StateFit, states: Ints, readings: Array) -> Array:
    field = fit.field(states)
    return np.asarray(readings - (field if np.iscomplexobj(readings) else np.abs(field)))


def _linearised(fit: StateFit, states: Ints, readings: Array) -> tuple[Floats, Floats, Floats, Complexes]:
    """The weighted Jacobian and misses, the normal matrix, and the changes of w that are no scale or offset.

    The unknowns are c, h and those changes: first all real parts, then all imaginary ones.
    """
    free = np.linalg.svd(np.column_stack([np.ones(len(fit.w)), fit.w]))[0][:, 2:]
    by_state = np.column_stack([(states == k) @ fit.h for k in range(len(fit.w))])
    misses = _misses(fit, states, readings)
    weights = np.sqrt(1 / np.maximum(1, np.abs(misses) / _outlier_limit(misses)))
    slopes = weights[:, None] * np.column_stack([np.ones(len(states)), fit.w[states], by_state @ free])
    misses = weights * misses
    if np.iscomplexobj(readings):
        jacobian = np.block([[slopes.real, -slopes.imag], [slopes.imag, slopes.real]])
        return jacobian, np.append(misses.real, misses.imag), jacobian.T @ jacobian, free
    slopes *= np.exp(-1j * np.angle(fit.field(states)))[:, None]
    jacobian = np.hstack([slopes.real, -slopes.imag])
    # Magnitudes cannot show a common phase, so hold it still.
    turn = 1j * np.concatenate([[fit.c], fit.h, np.zeros(free.shape[1])])
    common = np.append(turn.real, turn.imag) / np.linalg.norm(turn)
    return jacobian, misses, jacobian.T @ jacobian + len(states) * np.outer(common, common), free


def _outlier_limit(misses: Array) -> float:
    return OUTLIER_MEDIANS * float(np.median(np.abs(misses))) + 1e-12


def _refined(fit: StateFit, states: Ints, readings: Array) -> StateFit:
    """Damped Gauss-Newton steps (Levenberg's method)."""

    def cost(fit: StateFit) -> float:
        sizes = np.abs(_misses(fit, states, readings))
        return float(np.where(sizes < limit, sizes**2, limit * (2 * sizes - limit)).sum())

    damping, count = 1e-3, len(fit.h)
    for _ in range(MAX_STEPS):
        jacobian, misses, normal, free = _linearised(fit, states, readings)
        limit = _outlier_limit(_misses(fit, states, readings))
        before = cost(fit)
        while True:
            real = np.linalg.solve(normal + damping * len(states) * np.eye(len(normal)), jacobian.T @ misses)
            step = real[: len(real) // 2] + 1j * real[len(real) // 2 :]
            moved = replace(fit, c=fit.c + step[0], h=fit.h + step[1 : count + 1], w=fit.w + free @ step[count + 1 :])
            if (after := cost(moved)) < before:
                break
            if (damping := damping * 10) > 1e3:
                return fit
        fit, damping = moved, max(damping / 10, 1e-9)
        if after > (1 - SETTLED) * before:
            break
    return fit


def _with_errors(fit: StateFit, states: Ints, readings: Array) -> StateFit:
    """By the sandwich estimate, because a meter's noise may grow with the level."""
    jacobian, misses, normal, _ = _linearised(fit, states, readings)
    sway = np.linalg.inv(normal + 1e-12 * len(states) * np.eye(len(normal))) @ jacobian.T
    # No meter repeats itself to a millionth, but a simulated one may.
    squares = np.maximum(misses**2, 1e-12) * len(misses) / (len(misses) - len(normal))
    variances = (sway**2 @ squares).reshape(2, -1).sum(axis=0)
    of_h, of_w = np.split(variances[1:], [len(fit.h)])
    return replace(fit, h_error=np.sqrt(of_h), w_error=float(np.sqrt(of_w.sum() / len(fit.w)) / fit.w.std()))


def unlike(w: Complexes, reference: Complexes) -> float:
    """The share of the variance of `w` that no scale and offset of `reference` gives."""
    return 1 - float(abs(np.vdot(_standard(w), _standard(reference))) / len(w)) ** 2


def order_of(w: Complexes, nominal: Complexes) -> Ints:
    """For each state, the nominal one that it acts as. That is itself, unless another order fits twice as well."""
    own = np.arange(len(w))
    rank, around = np.argsort(np.argsort(np.angle(_standard(w)))), np.argsort(np.angle(_standard(nominal)))
    orders = [np.roll(around, shift)[rank] for shift in own]
    # Turning evenly spaced states makes no difference, so among equals the fewest moves win.
    best = min(orders, key=lambda order: (round(unlike(w, nominal[order]), 6), np.count_nonzero(order != own)))
    return best if 2 * unlike(w, nominal[best]) + 0.01 < unlike(w, nominal) else own


def scaled_like(w: Complexes, reference: Complexes) -> Complexes:
    """With the mean, the spread and the phase of `reference`, and then no gain above 1."""
    turn = np.exp(1j * np.angle(np.vdot(_standard(w), _standard(reference))))
    scaled: Complexes = _standard(w) * turn * (reference.std() or 1) + reference.mean()
    return scaled / max(1.0, float(np.abs(scaled).max()))
