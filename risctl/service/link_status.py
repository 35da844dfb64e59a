"""Status for an estimate of several links: what the pattern that is shown gives each receiver, across the band."""

import time
from functools import cached_property
from typing import Any

import numpy as np

from risctl.arrays import Complexes, Ints, decibels
from risctl.decisions.controller import Controller
from risctl.decisions.searching import Findings, served_power
from risctl.messages.estimate import Estimate

BAND_POINTS = 128
BOUNDED_TERMS = 1 << 15
"""Receivers x frequencies x elements, up to which the upper bound is quick enough for the control thread."""
BOUND_AFTER_S = 0.2
"""The bound costs more than a search, so a stream of estimates must not pay it for each one."""


class LinkReport:
    """Kept while the estimate and the settings stand. Raises InputError if the two do not fit."""

    def __init__(self, controller: Controller, estimate: Estimate, arrived: float) -> None:
        self.controller = controller
        self.estimate = estimate
        self.problem = controller.problem(estimate.values, estimate.frequencies_hz)
        self._arrived = arrived
        self._random_powers = self.problem.random_powers()
        self._unconfigured = served_power(self.problem.objective, self.problem.powers(0 * controller.surface.levels))

    def report(self, states: Ints | None) -> dict[str, Any]:
        """`states` is None while what the boards show is unknown."""
        objective = self.problem.objective
        affordable = self.problem.h.size <= BOUNDED_TERMS and time.perf_counter() - self._arrived >= BOUND_AFTER_S
        report = {
            "unconfigured_power": self._unconfigured,
            "objective": "minimise" if objective.minimises else objective.name,
            "null_db": objective.null_db if objective.null.any() else None,
            "upper_bound": self._upper_bound if affordable else None,
        }
        if states is None:
            return report | dict.fromkeys(("predicted_power", "value", "receivers", "band"))
        shown = self.problem.assess(states, self._random_powers)
        known = {"predicted_power": shown.power, "value": shown.value, "receivers": shown.receivers()}
        if shown.effective_rank is not None:
            known["effective_rank"] = shown.effective_rank
        return report | known | {"band": self._band(states)}

    @cached_property
    def _upper_bound(self) -> float | None:
        return self.problem.upper_bound()

    def _band(self, states: Ints) -> dict[str, Any]:
        powers, frequencies_hz = self.problem.powers(states), self.problem.frequencies_hz
        count = powers.shape[1]
        picked = _spread(count)
        return {
            "frequencies": count,
            "indices": picked.tolist(),
            "frequencies_hz": None if frequencies_hz is None else frequencies_hz[picked].tolist(),
            "power_db": decibels(powers[:, picked]).round(2).tolist(),
        }


def _spread(count: int) -> Ints:
    picked: Ints = np.linspace(0, count - 1, min(count, BAND_POINTS)).round().astype(np.intp)
    return picked


def measured_band(packet: Complexes | None) -> dict[str, Any] | None:
    """The power of a packet's CSI. Subcarriers that carry nothing are left out."""
    if packet is None:
        return None
    used = np.flatnonzero(np.abs(packet) > 0)
    picked = used[_spread(used.size)]
    levels_db = decibels(np.abs(packet[picked].astype(complex)) ** 2)
    return {"indices": picked.tolist(), "power_db": levels_db.round(2).tolist()}


def missed_nulls(findings: Findings) -> str | None:
    """Which nulls the last search left too shallow, and what would help."""
    if not findings.missed:
        return None
    depths = ", ".join(f"receiver {number} at {findings.depths_db[number]:+.1f} dB" for number in findings.missed)
    if findings.exact:
        why = "no pattern meets every null"
    elif findings.finished:
        why = "the search ran to its end; ask for fewer nulls, a narrower band or a higher objective.null_db"
    else:
        why = 'the budget stopped the search; raise solver.budget_ms, or set solver.algorithm = "optimal"'
    return f"a null of {findings.objective.null_db:g} dB was missed ({depths}): {why}"
