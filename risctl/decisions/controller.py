"""From an estimate to a pattern. The daemon and replay both decide here."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from risctl.arrays import Codes, Complexes, Floats, Ints
from risctl.config.settings import ObjectiveSettings, SolverSettings
from risctl.decisions.budget import Budget
from risctl.decisions.searching import Findings, Problem, compiling, worth_changing
from risctl.simulation.fading import channels
from risctl.surfaces.surface import Surface

SEARCH = "search"
"""The algorithm of a decision for several links."""
SEARCH_SHARE = 0.9
"""Of the budget. The rest is for working out the powers and the codes."""
COMPILER_POLL_S = 0.05
"""While a search waits for numba, it asks this often whether it is still wanted."""
_MOST_POWER = ObjectiveSettings.model_construct()


@dataclass(slots=True, eq=False)
class Decision:
    algorithm: str
    states: Ints
    codes: list[Codes]
    power: float
    """With several links, the mean over the frequencies and the served receivers."""
    findings: Findings | None = None


class Controller:
    def __init__(
        self,
        surface: Surface,
        settings: SolverSettings,
        clock: Callable[[], float] = time.perf_counter,
        objective: ObjectiveSettings | None = None,
    ) -> None:
        self.surface = surface
        self.settings = settings
        self.objective = objective
        self.always_searches = objective is not None and not objective.suits_one_solve
        """Otherwise an estimate of one link goes straight to Algorithm 1."""
        self.budget = Budget(settings.budget_ms / 1000, clock)
        self.last_cost_s = 0.0
        self._clock = clock
        self._min_ratio = 10 ** (settings.min_gain_db / 10)

    def warm_up(self) -> None:
        """Load the kernel, touch every path, and measure the cost of Algorithm 1."""
        if self.objective and self.surface.solver.kernel == "numba":
            compiling().join()
        values = next(channels(self.surface.size))
        if self.always_searches:
            self.probe(values)
            return
        algorithm = self.settings.algorithm.replace("auto", "optimal")
        for name in ["eapq", algorithm, algorithm, algorithm, algorithm]:
            self.decide(values, algorithm=name)

    def decide(
        self,
        values: Complexes,
        arrived: float = 0,
        current: Ints | None = None,
        algorithm: str | None = None,
        frequencies_hz: Floats | None = None,
        steps: int | None = None,
        wanted: Callable[[], bool] | None = None,
    ) -> Decision:
        """The pattern to show. That is `current` when the best one gains less than `min_gain_db` on it.

        The rest is for a search. The budget counts from `arrived`, and ends it unless the algorithm is "optimal" or
        "search". The `steps` of its findings repeat it. It calls `wanted` often, and ends if that says no.
        """
        started = self._clock()
        algorithm = algorithm or self.settings.algorithm
        if values.ndim > 1 or self.always_searches:
            timed = arrived and algorithm not in ("optimal", SEARCH)
            deadline = arrived + SEARCH_SHARE * self.budget.budget_s if timed else math.inf
            stop = self._stop_condition(deadline, wanted or (lambda: True))
            decision = self._search(self.problem(values, frequencies_hz), current, steps, stop)
            self.last_cost_s = self._clock() - started
            return decision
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

    def problem(self, values: Complexes, frequencies_hz: Floats | None) -> Problem:
        """Raises InputError for an estimate that does not fit the objective or the profiles."""
        return Problem(self.surface, self.objective or _MOST_POWER, values, frequencies_hz)

    def _search(self, problem: Problem, current: Ints | None, steps: int | None, stop: Callable[[], bool]) -> Decision:
        states, found = problem.search(steps, stop)
        # A search that was cut short must not replace a better pattern, whatever min_gain_db is.
        if current is not None and (self._min_ratio > 1 or not found.finished) and (current != states).any():
            kept = problem.assess(current, found.random_powers, found.steps)
            if not worth_changing(kept, found, self._min_ratio):
                states, found = current, kept
        return Decision(SEARCH, states, self.surface.encode(states), found.power, found)

    def _stop_condition(self, deadline: float, wanted: Callable[[], bool]) -> Callable[[], bool]:
        """Says to stop if one more step, as long as the last, would pass the deadline."""
        compiler = compiling() if self.surface.solver.kernel == "numba" else None
        last = math.inf

        def stop() -> bool:
            nonlocal last
            # Without [objective] nothing was compiled at the start. The first step's answer stands in until it is.
            while compiler and compiler.is_alive():
                if not wanted() or self._clock() >= deadline:
                    return True
                compiler.join(min(COMPILER_POLL_S, deadline - self._clock()))
            now = self._clock()
            step_s = max(now - last, 0)
            last = now
            return not wanted() or now + step_s > deadline

        return stop

    def probe(self, values: Complexes) -> None:
        """Time Algorithm 1 without using its answer."""
        started = self._clock()
        self.surface.encode(self.surface.solve(values[0], values[1:]).states)
        self.budget.probed(self._clock() - started)
