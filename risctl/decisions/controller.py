"""From an estimate to a pattern. The daemon and replay both decide here."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from risctl.arrays import Codes, Complexes, Ints
from risctl.config.settings import SolverSettings
from risctl.decisions.budget import Budget
from risctl.estimation.synthetic import channels
from risctl.surfaces.surface import Surface


@dataclass(slots=True, eq=False)
class Decision:
    algorithm: str
    states: Ints
    codes: list[Codes]
    power: float


class Controller:
    def __init__(
        self, surface: Surface, settings: SolverSettings, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self.surface = surface
        self.settings = settings
        self.budget = Budget(settings.budget_ms / 1000, clock)
        self.last_cost_s = 0.0
        self._clock = clock
        self._min_ratio = 10 ** (settings.min_gain_db / 10)

    def warm_up(self) -> None:
        """Load the kernel, touch every path, and measure the cost of Algorithm 1."""
        values = next(channels(self.surface.size))
        algorithm = self.settings.algorithm.replace("auto", "optimal")
        for name in ["eapq", algorithm, algorithm, algorithm, algorithm]:
            self.decide(values, algorithm=name)

    def decide(
        self, values: Complexes, arrived: float = 0, current: Ints | None = None, algorithm: str | None = None
    ) -> Decision:
        """The pattern to show. That is `current` when the best one gains less than `min_gain_db` on it."""
        started = self._clock()
        algorithm = algorithm or self.settings.algorithm
        if algorithm == "auto":
            algorithm = self.budget.choose(arrived)
        h0, h = values.item(0), values[1:]
        solution = self.surface.solve(h0, h, algorithm)
        states, power = solution.states, solution.power
        if current is not None and self._min_ratio > 1:
            kept = self.surface.power(h0, h, current)
            if power < kept * self._min_ratio:
                states, power = current, kept
        decision = Decision(algorithm, states, self.surface.encode(states), power)
        self.last_cost_s = self._clock() - started
        if algorithm == "optimal":
            self.budget.observe(self.last_cost_s)
        return decision

    def probe(self, values: Complexes) -> None:
        """Time Algorithm 1 without using its answer."""
        started = self._clock()
        self.surface.encode(self.surface.solve(values[0], values[1:]).states)
        self.budget.probed(self._clock() - started)
