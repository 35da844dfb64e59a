"""The public solver."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Complexes, Ints
from risctl.beamforming import algorithm1, search
from risctl.beamforming.hull import hulls_of
from risctl.beamforming.links import Links
from risctl.beamforming.objectives import Objective, Optimum
from risctl.errors import InputError

ALGORITHMS = ("optimal", "eapq", "apq")
MAX_STATES = 256
Kernel = Literal["auto", "numba", "numpy"]
_COMPLEX = np.dtype(np.complex128)


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """`states` (N,), one for each element, and the linear `power` |h0 + sum h w|^2 that they give.

    >>> solution = risctl.Solver([1, -1]).solve(1, [1, -1])
    >>> solution.states, solution.power
    (array([0, 1]), 9.0)
    """

    states: Ints
    power: float


class Solver:
    """Chooses states for elements whose state k reflects with the complex `coefficients[k]`, shape (K,).

    Shape (N, K) gives each element a set of its own. `kernel="auto"` uses numba when it is installed, unless
    RISCTL_KERNEL=numpy. Threads may share a solver. Members with no example in their help are internal.

    >>> risctl.Solver([1, 0.8j, -0.6]).solve(h0=1, h=[-1j, -1, 0.5]).states
    array([1, 2, 0])
    """

    def __init__(self, coefficients: ArrayLike, *, kernel: Kernel = "auto") -> None:
        table = _as_complex(coefficients, "coefficients")
        if table.ndim not in (1, 2) or table.size == 0:
            raise ValueError(f"coefficients must have shape (K,) or (N, K) and not be empty; got {table.shape}")
        if table.shape[-1] > MAX_STATES:
            raise ValueError(f"coefficients has {table.shape[-1]} states; the limit is {MAX_STATES}")
        _require_finite(table, "coefficients")
        self._elements = len(table) if table.ndim == 2 else None
        table = np.atleast_2d(table)
        self.table = (table[:1] if (table == table[0]).all() else table).copy()
        self._hulls = hulls_of(self.table)
        self._first = np.take_along_axis(self.table, self._hulls.corners[:, :1], axis=1)[:, 0]
        compiled = _choose_kernel(kernel)
        self._compiled = compiled(self.table, self._first, self._hulls) if compiled else None

    @property
    def kernel(self) -> str:
        """Which implementation runs: "numba" or "numpy".

        >>> risctl.Solver([1, -1], kernel="numpy").kernel
        'numpy'
        """
        return "numba" if self._compiled else "numpy"

    def solve(self, h0: complex, h: ArrayLike, algorithm: str = "optimal") -> Solution:
        """The states that give most power for the direct channel `h0` and the cascaded channels `h` (N,).

        "optimal" is exact; "eapq" and "apq" are the paper's quantisers. The channel may be in any linear unit.

        >>> risctl.Solver([1, -1]).solve(0.5, [1j, -1j, 2], "optimal").power
        10.25
        """
        if algorithm not in ALGORITHMS:
            raise ValueError(f"unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
        direct = complex(h0) if isinstance(h0, complex) else _as_scalar(h0)
        channel = h if type(h) is np.ndarray and h.dtype is _COMPLEX else _as_complex(h, "h")
        if channel.ndim != 1 or channel.size == 0 or self._elements not in (None, channel.size):
            raise ValueError(f"h must have shape ({self._elements or 'N'},), one value an element; got {channel.shape}")
        if self._compiled and algorithm != "apq":
            states, power = self._compiled.solve(direct, channel, algorithm == "optimal")
            # The kernel compares squares. Outside this range they overflow or vanish, or the input was not finite.
            if 1e-250 < power < 1e250:
                return Solution(states, power)
        return self._solve_with_numpy(direct, channel, algorithm)

    def optimise(
        self,
        h0: ArrayLike,
        h: ArrayLike,
        objective: str = "power",
        weights: ArrayLike | None = None,
        nulls: Sequence[int] = (),
        null_db: float = -40,
        noise: ArrayLike | None = None,
        *,
        transmitters: int = 1,
        budget_ms: float | None = None,
    ) -> Optimum:
        """The best states found for `h` (receivers, N) or (receivers, frequencies, N). `h0` has its shape less N.

        A receiver's power is its mean over frequencies. Over the receivers that are not in `nulls`, "power" maximises
        the sum of weight x power, "worst" the least weight x power, and "rate" the weighted sum of the mean of
        log2(1 + power / `noise`). Receivers in `nulls` are held `null_db` below their mean power under random patterns;
        if there are no others, their power is minimised. One receiver at one frequency gets the exact answer. Other
        answers are not proven best unless they say so. The search is deterministic, but stops with its best so far
        soon after `budget_ms`.

        "capacity" is for MIMO: the mean of log2 det(I + H H^H / (`transmitters` x `noise`)). The receivers' axis then
        lists the links: those from every transmitter to the first receiving antenna, then those to the next.

        >>> found = risctl.Solver([1, -1]).optimise([1, 0], [[1, 1, 3], [1, -1, 2]], "worst")
        >>> found.states, found.powers
        (array([0, 1, 0]), array([16., 16.]))
        """
        started = time.perf_counter()
        direct, channel = as_links(h0, h, self._elements)
        goal = Objective(len(direct), objective, weights, nulls, null_db, noise, transmitters)
        return search.optimise(Links(direct, channel, self.table[None]), goal, self, deadline(started, budget_ms))

    @cached_property
    def unit(self) -> np.float64:
        """A power of two near the largest coefficient, in which their squares fit single precision."""
        return np.float64(2) ** math.frexp(np.abs(self.table).max())[1]

    def with_table(self, coefficients: Complexes) -> Solver:
        return Solver(coefficients, kernel="numba" if self._compiled else "numpy")

    def _solve_with_numpy(self, h0: complex, h: Complexes, algorithm: str) -> Solution:
        _require_finite(np.array(h0), "h0")
        _require_finite(h, "h")
        with np.errstate(over="ignore", invalid="ignore"):
            if algorithm == "apq":
                states = algorithm1.nearest_phase(h0, h, self.table)
            elif algorithm == "eapq":
                states = algorithm1.project(h0, h, self.table)
            else:
                # Projecting on the best total gives states at least as good as it, however ties were ordered.
                best = algorithm1.best_total(h0, h, self._first, self._hulls.edges, self._hulls.angles)
                states = algorithm1.project(best, h, self.table)
            rows = np.arange(h.size) if len(self.table) > 1 else 0
            power = float(np.abs(h0 + (h * self.table[rows, states]).sum()) ** 2)
        if not math.isfinite(power):
            raise ValueError("the power overflows a float; scale h0 and h down together")
        return Solution(states, power)


def as_links(h0: ArrayLike, h: ArrayLike, elements: int | None) -> tuple[Complexes, Complexes]:
    """As (receivers, frequencies) and (receivers, frequencies, N). One h0 may stand for all."""
    direct, channel = _as_complex(h0, "h0"), _as_complex(h, "h")
    if not 1 <= channel.ndim <= 3 or channel.size == 0 or elements not in (None, channel.shape[-1]):
        size = elements or "N"
        raise InputError(
            f"h must have shape (receivers, {size}) or (receivers, frequencies, {size}); got {channel.shape}"
        )
    if direct.ndim and direct.shape != channel.shape[:-1]:
        raise InputError(f"h0 must have shape {channel.shape[:-1]}, that of h less its last axis; got {direct.shape}")
    shape = (*channel.shape[:-1], 1, 1)[:2]
    return direct.reshape(shape) if direct.ndim else np.full(shape, direct), channel.reshape(*shape, -1)


def deadline(started: float, budget_ms: float | None) -> float:
    if budget_ms is not None and not (isinstance(budget_ms, int | float | np.number) and budget_ms >= 0):
        raise InputError(f"budget_ms must be a number, and not negative; got {budget_ms!r:.60}")
    return math.inf if budget_ms is None else started + budget_ms / 1000


def _choose_kernel(kernel: str) -> Any:
    if kernel == "auto":
        kernel = os.environ.get("RISCTL_KERNEL") or "auto"
    if kernel not in ("auto", "numba", "numpy"):
        raise ValueError(f"unknown kernel {kernel!r}; choose from auto, numba, numpy")
    compiled = None if kernel == "numpy" else _import_kernel()
    if kernel == "numba" and compiled is None:
        raise ValueError('the numba kernel is not installed; in the risctl checkout run: pip install ".[fast]"')
    return compiled


@cache
def _import_kernel() -> Any:
    try:
        from risctl.beamforming.kernel import Compiled
    except ImportError:
        return None
    return Compiled


def _as_complex(values: ArrayLike, name: str) -> Complexes:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "cfiuO":
            raise TypeError(f"got {array.dtype}")
        return np.asarray(array, dtype=np.complex128, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold complex numbers in a regular shape ({error})") from None


def _as_scalar(h0: Any) -> complex:
    value = _as_complex(h0, "h0")
    if value.ndim:
        raise ValueError(f"h0 must be one complex number; got shape {value.shape}")
    return complex(value)


def _require_finite(values: Complexes, name: str) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        place = np.argwhere(~finite)[0].tolist() if values.ndim else ""
        raise ValueError(f"{name}{place} is NaN or infinite; every value must be finite")
