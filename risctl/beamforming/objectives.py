"""What is wanted of several receivers and frequencies, and what a search for it gives."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.formulas import FORMULAS, POWER, Score, matrices
from risctl.errors import InputError

OBJECTIVES = tuple(formula.name for formula in FORMULAS)
MAX_RECEIVERS = 64
MAX_FREQUENCIES = 4096


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best `states` (N,) found, and each receiver's linear power under them, `powers`, as a mean over frequencies.

    `value` is the objective's. It is proven best only if `exact`, and no pattern exceeds `upper_bound`. `missed` lists
    the nulls that stayed above `null_db`; see `depths_db`. `finished` is False if the time ran out first.
    For MIMO, `effective_rank` runs from 1, for one stream, to the smaller number of antennas, for equal streams.

    >>> found = risctl.Solver([1, -1]).optimise([1, 1], [[1, 2, 1], [1, -2, 2]], nulls=[1])
    >>> found.states, found.powers, found.missed
    (array([1, 0, 0]), array([9., 0.]), ())
    """

    states: Ints
    powers: Floats
    value: float
    missed: tuple[int, ...]
    exact: bool
    finished: bool
    steps: int = field(repr=False)
    """Internal: a search that stops after as many gives the same states."""
    _bound: Callable[[], float | None] = field(repr=False)
    _random_powers: Callable[[], Floats] = field(repr=False)
    effective_rank: float | None = field(default=None, repr=False)

    @cached_property
    def depths_db(self) -> Floats:
        """Each receiver's power over its mean under random patterns: a gain, or for a null its depth.

        >>> risctl.Solver([1, -1]).optimise([0, 0], [[1, 1], [1, 0.98]], nulls=[0, 1]).depths_db.round()[1].item()
        -37.0
        """
        depths: Floats = decibels(self.powers) - decibels(self._random_powers())
        return depths

    @cached_property
    def upper_bound(self) -> float | None:
        """The value if every receiver had its own exact optimum at every frequency; None if all are nulls.

        It is worked out on first use, at the cost of one solve for each of those.

        >>> risctl.Solver([1, -1]).optimise([0, 0], [[1, 1], [1, -1]]).upper_bound
        8.0
        """
        return self._bound()


class Objective:
    """The arguments of `Solver.optimise`, checked against a number of receivers."""

    def __init__(
        self,
        receivers: int,
        objective: str = "power",
        weights: ArrayLike | None = None,
        nulls: Sequence[int] = (),
        null_db: float = -40,
        noise: ArrayLike | None = None,
        transmitters: int = 1,
    ) -> None:
        if objective not in OBJECTIVES:
            raise InputError(f"unknown objective {objective!r:.60}; choose from {', '.join(OBJECTIVES)}")
        self.name = objective
        self.null = np.zeros(receivers, dtype=bool)
        self.null[_indices(nulls, receivers)] = True
        if not (isinstance(null_db, int | float | np.number) and -300 <= null_db <= 0):
            raise InputError(f"null_db is from -300 to 0, such as -40; got {null_db!r:.60}")
        self.null_db = float(null_db)
        self.has_nulls = bool(self.null.any())
        self.minimises = self.has_nulls and bool(self.null.all())
        self.weights = np.ones(receivers) if weights is None else _for_each(weights, receivers, "weights")
        if not self.minimises:
            self.weights[self.null] = 0
        if not self.weights.any():
            raise InputError("weights: give at least one receiver that is not in nulls a weight above 0")
        if FORMULAS[OBJECTIVES.index(objective)].is_rate and noise is None:
            raise InputError(
                f'the objective "{objective}" needs noise: its linear power, in the units of |h0 + sum h w|^2'
            )
        self.noise = np.ones(receivers) if noise is None else _for_each(noise, receivers, "noise", or_one=True)
        if not self.noise.all():
            raise InputError("noise must be above 0")
        if not isinstance(transmitters, int | np.integer) or transmitters < 1 or receivers % transmitters:
            raise InputError(
                f"transmitters must be a whole number that divides the {receivers} links, which are listed for one "
                f"receiving antenna after another; got {transmitters!r:.60}"
            )
        self.transmitters = int(transmitters)
        kind, nothing = POWER if self.minimises else OBJECTIVES.index(objective), np.zeros(receivers)
        self.formula = FORMULAS[kind]
        self.score = Score(kind, self.transmitters, self.weights, 1 / self.noise, nothing, nothing)

    def check_phases(self, has_phases: bool) -> None:
        if self.formula.needs_phases and not has_phases:
            raise InputError(
                f'the objective "{self.name}" needs the phases between antennas, which powers do not show: '
                "sound or track with complex or csi readings, or choose rate"
            )

    def value(self, links: Array) -> Any:
        """Of complex fields, or real powers, (..., receivers, frequencies). If all are nulls, it is minimised."""
        self.check_phases(is_complex := np.iscomplexobj(links))
        return self.formula.value(links if is_complex else np.sqrt(links), _mean_powers(links), self.score)

    def effective_rank(self, fields: Array) -> float | None:
        """For MIMO: exp of the entropy of H's singular values (Roy and Vetterli, 2007), as a mean over frequencies."""
        if self.transmitters == 1 and not self.formula.needs_phases:
            return None
        sizes = np.linalg.svdvals(matrices(fields * (self.weights > 0)[:, None], self.transmitters))
        sizes = sizes[sizes.any(axis=1)]  # A dead subcarrier has no rank.
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        return float((shares**-shares).prod(axis=1).mean()) if len(sizes) else 0.0

    def limits(self, random_powers: Floats) -> Floats:
        """The most power that each receiver may have."""
        return np.where(self.null, random_powers * 10 ** (self.null_db / 10), np.inf)

    def rank(self, links: Array, random_powers: Floats) -> tuple[Any, Any]:
        """Of two patterns, the better has the lower rank: first how far its nulls are missed, and then its value."""
        if self.minimises:
            return self.value(links), 0 * self.value(links)
        over = np.maximum(_mean_powers(links) - self.limits(random_powers), 0)
        return (over / np.maximum(random_powers, 1e-300)).sum(axis=-1), -self.value(links)


def _mean_powers(links: Array) -> Any:
    return (np.abs(links) ** 2 if np.iscomplexobj(links) else links).mean(axis=-1)


def _array(values: ArrayLike) -> Array:
    try:
        return np.asarray(values)
    except ValueError:  # Ragged lists, which the caller refuses by name.
        return np.array(None)


def _indices(nulls: Sequence[int], receivers: int) -> Ints:
    found = _array(sorted(nulls) if isinstance(nulls, set | frozenset) else nulls).ravel()
    if found.size and (found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= receivers):
        raise InputError(f"nulls must list receivers, from 0 to {receivers - 1}; got {nulls!r:.60}")
    return found.astype(np.intp)


def _for_each(values: ArrayLike, receivers: int, name: str, or_one: bool = False) -> Floats:
    found = _array(values)
    if found.dtype.kind not in "iuf" or (found.shape != (receivers,) and not (or_one and found.ndim == 0)):
        raise InputError(f"{name} must hold one number for each of the {receivers} receivers; got {values!r:.60}")
    if not ((found >= 0) & (found < np.inf)).all():
        raise InputError(f"{name} must be finite and not negative")
    return np.broadcast_to(found, receivers).astype(np.float64)
