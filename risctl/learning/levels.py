"""The receivers' levels, and what follows from them: gains, advice, and when probing can rest."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from risctl.arrays import Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.learning.element_model import OPENING
from risctl.learning.estimate import Estimate

FAR_BEHIND_DB = 6
"""A receiver is left behind if it is this much weaker than another, and has under half the gain in dB."""
REST_AFTER = 4
"""Readings for each line, and for each of the opening's patterns, before a focus is left alone."""


class Levels:
    """At one moment. Arrays have a value for each receiver, or NaN."""

    def __init__(self, estimates: Sequence[Estimate], objective: Objective) -> None:
        self.objective = objective
        self._estimates = estimates
        self._powers = np.array([one.power for one in estimates], dtype=np.float64)
        self.levels_db: Floats = decibels(self._powers)

    @cached_property
    def _random_powers(self) -> Floats:
        return np.array([one.random_power for one in self._estimates], dtype=np.float64)

    @property
    def gains_db(self) -> Floats:
        gains: Floats = self.levels_db - decibels(self._random_powers)
        return gains

    def level_db(self) -> float | None:
        weights = self.objective.weights * np.isfinite(self._powers)
        return float(decibels(np.nan_to_num(self._powers) @ weights / weights.sum())) if weights.any() else None

    def gain_db(self) -> float | None:
        powers = np.array([self._powers, self._random_powers])
        weights = self.objective.weights * np.isfinite(powers).all(axis=0)
        now, before = decibels(np.nan_to_num(powers) @ weights)
        return float(now - before) if weights.any() else None

    def advice(self) -> str | None:
        objective, levels_db, gains_db = self.objective, self.levels_db, self.gains_db
        served = np.flatnonzero((objective.weights > 0) & np.isfinite(gains_db))
        if objective.name != "power" or objective.minimises or len(served) < 2:
            return None
        last = served[levels_db[served].argmin()]
        behind_db = np.ptp(levels_db[served])
        if behind_db < FAR_BEHIND_DB or gains_db[last] > gains_db[served].max() / 2:
            return None
        return f'the summed power leaves receiver {last} {behind_db:.0f} dB behind; try the objective "worst"'


class Rest:
    """Holds one `pattern` in place of probes, from when the focus has settled until a level falls by `drop_db`."""

    def __init__(self, lines: int) -> None:
        self.drop_db: float | None = None
        self.pattern: Ints | None = None
        self._levels_db = np.zeros(0)
        self._needed = REST_AFTER * (lines + OPENING)
        self._probed = 0

    def follow(self, sure: bool, levels: Levels, best: Callable[[], Ints]) -> None:
        """After each reading. `sure` says that the focus is confirmed."""
        if self.pattern is None:
            self._probed += 1
            if sure and self._probed >= self._needed:
                self.pattern, self._levels_db = best(), levels.levels_db
            return
        fall_db = self._levels_db - levels.levels_db
        worse_db = np.where(levels.objective.null, -fall_db, fall_db)  # A null fails by rising.
        if not sure or (worse_db > (self.drop_db or 0)).any():
            self.pattern, self._probed = None, 0


def known(values: Floats) -> tuple[float | None, ...] | None:
    return tuple(one if math.isfinite(one) else None for one in values.tolist()) if np.isfinite(values).any() else None
