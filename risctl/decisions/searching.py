"""Deciding for several receivers or frequencies, where the answer is searched for and the budget ends the search."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from risctl.arrays import Complexes, Floats, Ints, decibels
from risctl.beamforming.links import check_size, fields_of
from risctl.beamforming.objectives import Objective
from risctl.beamforming.solver import Solver
from risctl.config.settings import ObjectiveSettings
from risctl.errors import InputError
from risctl.schema import located
from risctl.surfaces.surface import Surface


@dataclass(frozen=True, slots=True, eq=False)
class Findings:
    """What a search's decision gives each receiver. Unlike an Optimum, it keeps no copy of the channel alive."""

    objective: Objective
    powers: Floats
    random_powers: Floats
    value: float
    exact: bool = False
    steps: int | None = None
    """After how many steps the search was stopped; None if it ran to its end."""
    effective_rank: float | None = None

    @property
    def finished(self) -> bool:
        return self.steps is None

    @property
    def depths_db(self) -> Floats:
        depths: Floats = decibels(self.powers) - decibels(self.random_powers)
        return depths

    @property
    def missed(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.powers > self.objective.limits(self.random_powers)).tolist())

    @property
    def power(self) -> float:
        return served_power(self.objective, self.powers)

    def receivers(self) -> list[dict[str, Any]]:
        """Ready for JSON."""
        rows = zip(self.powers.tolist(), self.depths_db.tolist(), self.objective.null.tolist(), strict=True)
        missed = self.missed
        return [
            {"power": power, "gain_db": gain_db, "null": null, "missed": number in missed}
            for number, (power, gain_db, null) in enumerate(rows)
        ]

    def summary(self) -> dict[str, Any]:
        mimo = {} if self.effective_rank is None else {"effective_rank": self.effective_rank}
        found = {"value": self.value, "exact": self.exact, "finished": self.finished, "receivers": self.receivers()}
        return found | mimo


def served_power(objective: Objective, powers: Floats) -> float:
    """One number for `powers` (receivers, ...): the mean of those that count in the objective."""
    return float(powers[objective.weights > 0].mean())


class Problem:
    """One estimate with the objective for it. Raises InputError if the two do not fit."""

    def __init__(
        self, surface: Surface, settings: ObjectiveSettings, values: Complexes, frequencies_hz: Floats | None
    ) -> None:
        values = values[None, None] if values.ndim == 1 else values
        self.surface = surface
        self.h0 = values[..., 0]
        self.h = values[..., 1:]
        receivers, frequencies = self.h0.shape
        check_size(self.h.shape, surface.coefficients.shape[1])
        with located(f"an estimate of {receivers} receiver{'s' * (receivers > 1)} does not fit [objective]: "):
            self.objective = settings.for_receivers(receivers)
        if frequencies_hz is None and settings.frequencies_hz:
            frequencies_hz = np.array(settings.frequencies_hz)
            if len(frequencies_hz) != frequencies:
                raise InputError(
                    f"objective.frequencies_hz lists {len(frequencies_hz)}, but the estimate has {frequencies}"
                )
        self.frequencies_hz = frequencies_hz
        self._table = surface.band(frequencies_hz, frequencies)

    def powers(self, states: Ints) -> Floats:
        """(receivers, frequencies)"""
        return np.abs(fields_of(self.h0, self.h, self._table, states)) ** 2

    def random_powers(self) -> Floats:
        return self.surface.links(self.h0, self.h, self.frequencies_hz).random_powers

    def upper_bound(self) -> float | None:
        return self.surface.search(self.h0, self.h, self.objective, self.frequencies_hz, steps=1).upper_bound

    def assess(self, states: Ints, random_powers: Floats, steps: int | None = None) -> Findings:
        fields, objective = fields_of(self.h0, self.h, self._table, states), self.objective
        powers, value = (np.abs(fields) ** 2).mean(axis=1), float(objective.value(fields))
        return Findings(objective, powers, random_powers, value, False, steps, objective.effective_rank(fields))

    def search(self, steps: int | None, stop: Callable[[], bool] | None) -> tuple[Ints, Findings]:
        found = self.surface.search(self.h0, self.h, self.objective, self.frequencies_hz, steps=steps, stop=stop)
        stopped = None if found.finished else found.steps
        facts = (found.powers, found._random_powers(), found.value, found.exact, stopped, found.effective_rank)
        return found.states, Findings(self.objective, *facts)


def worth_changing(old: Findings, new: Findings, min_ratio: float) -> bool:
    """Nulls come first. Between patterns that meet the same ones, the objective must gain by `min_ratio`."""
    if set(old.missed) - set(new.missed):
        return True
    if old.objective.minimises:
        return new.value * min_ratio <= old.value
    if new.missed != old.missed:
        return False
    if missed := list(new.missed):
        before, after = ((found.powers / found.random_powers)[missed].sum() for found in (old, new))
        if after * min_ratio < before or before * min_ratio < after:
            return bool(after < before)
    return new.value >= old.value * min_ratio


@cache
def compiling() -> threading.Thread:
    """Starts to compile the search's inner loop, or to load it from the cache. It is ready when the thread ends."""

    def search_a_small_problem() -> None:
        h = np.exp(1j * np.arange(2 * 32) ** 2).reshape(2, 32)
        Solver([1, -1], kernel="numba").optimise([0, 0], h)

    thread = threading.Thread(target=search_a_small_problem, name="compiler", daemon=True)
    thread.start()
    return thread
