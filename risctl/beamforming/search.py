"""The search behind `Solver.optimise`, as steps after any of which it can stop.

docs/reference/method.md explains it.
"""

import itertools
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming import changes
from risctl.beamforming.formulas import POWER, WORST, Score
from risctl.beamforming.joint_changes import change_four, change_two
from risctl.beamforming.link_solver import LinkSolver
from risctl.beamforming.links import Links
from risctl.beamforming.objectives import Objective, Optimum
from risctl.beamforming.starts import starts

# Limits on size and time.
MAX_LISTED = 1 << 16
"""Up to this many patterns x receivers x frequencies, every pattern is tried."""
LISTS_FOR_NULLS = 64
"""With nulls, this many times as many: among few patterns a search may miss the only one that has them."""
STEP_TERMS = 1 << 20
"""About how many terms a walk visits between two looks at the clock."""
NUMPY_STEP_DIVISOR = 64
"""The numpy walk is far slower than the compiled one, so its steps are this many times shorter."""
FULL_TERMS = 1 << 15
"""A problem with 1/n as many terms gets n times the effort, up to MAX_EFFORT, in about the same time."""
MAX_EFFORT = 8
LIMIT_MARGIN = 0.999
"""The search aims this far under a null's limit, to cover the rounding of single precision."""

# The rest is empirical. benchmarks/objectives.py measures what a change costs in time and against exhaustive search.
POWER_STARTS = 6
POWER_ANNEALS = 3
"""For "power": so many starts for each unit of effort, of which the best are annealed."""
START_COUNTS = (16, 16, 8)
"""For the others: the starts in each round. Small problems get twice the first and the last."""
MIN_ANNEALS = 4
NULL_START_COUNTS = (8, 8)
NULL_ATTEMPTS = 3
"""The most attempts at serving with nulls, unless there are FEW_LINES."""
FEW_LINES = 32
FEW_LINES_ATTEMPTS = 64
"""Fewer control lines can form few deep nulls, which take this many attempts to find."""
REHEAT_AFTER = 8
REHEAT = 8
"""After REHEAT_AFTER attempts the temperature is REHEAT times higher, to get further from the same starts."""
TEMPERATURE = 0.5
"""Annealing starts at this share of what a change of one line loses at an optimum."""
ANNEALING_ROUNDS = 12
SERVING_ROUNDS = 10
"""With no nulls. Each more costs the band about 2% more time."""
WORST_ROUNDS = 24 * ANNEALING_ROUNDS
"""The least of several powers has ridges, on which single changes soon stall. So "worst" anneals longer and cooler."""
CLIMBING_ROUNDS = 12
NULL_WEIGHTS = (0.1, 0.3, 1, 3, 10, 100, 1e3, 1e5, 1e8)
"""The penalty at each stage for one line's field left in a null, in units of the mean loss of a change."""
QUICK_NULL_WEIGHTS = (0.3, 10, 1e8)
"""For a first attempt with no annealing, so that a short budget still gets its null."""
CLIMB_NULL_WEIGHTS = (3, 100, 1e5)
"""For a climb from a pattern that the caller gives."""
FOURS_FROM = 100
"""Changes of four lines are slow to find and cost the objective more, so they wait for this weight."""


def optimise(
    links: Links,
    objective: Objective,
    solver: LinkSolver,
    deadline: float = math.inf,
    steps: int | None = None,
    start: Ints | None = None,
    stop: Callable[[], bool] | None = None,
) -> Optimum:
    """`solver` solves for the lines' coefficients at one frequency. `deadline` is by time.perf_counter.

    With a `start`, it only climbs from there. `stop` is asked after each step, and the first step needs no `walk`.
    """
    search = _Search(links, objective, solver)
    count = 0
    finished = True
    for _ in search.steps(start):
        count += 1
        if count == steps or time.perf_counter() > deadline or (stop and not search.exact and stop()):
            finished = search.exact
            break
    # A line with fewer states than others has its last one repeated.
    states = np.minimum(search.best, links.levels - 1)
    fields = links.fields(states)
    means, value = (np.abs(fields) ** 2).mean(axis=1), float(objective.value(fields))

    def bound() -> float | None:
        if objective.minimises:
            return None
        best = np.zeros(fields.shape)
        for receiver in () if search.exact else np.flatnonzero(objective.weights):
            best[receiver] = [search.own_optimum(int(receiver), at)[1] for at in range(len(best.T))]
        return max(value, objective.formula.bound(np.sqrt(best), objective.score))

    over = means > objective.limits(links.random_powers) if objective.has_nulls else ()
    missed = tuple(np.flatnonzero(over).tolist())
    facts = (states, means, value, missed, search.exact, finished, count)
    return Optimum(*facts, bound, lambda: links.random_powers, objective.effective_rank(fields))


@lru_cache(maxsize=16)
def _allowances(size: int, rounds: int, seed: int) -> Floats:
    """What each change may lose in each round, as the temperature falls from 1, and then while climbing."""
    temperatures = np.append(np.arange(rounds, 0, -1) / max(rounds, 1), np.zeros(CLIMBING_ROUNDS))
    return temperatures[:, None] * np.random.default_rng(seed).exponential(size=(len(temperatures), size))


class _Search:
    def __init__(self, links: Links, objective: Objective, solver: LinkSolver) -> None:
        self.exact = False
        self.best: Ints
        self._rank = (math.inf, math.inf)
        self._links = links
        self._objective = objective
        self._solver = solver
        self._seed = 0
        self._fours_from: float = FOURS_FROM
        self._bits = np.log2(links.levels).sum() + math.log2(links.direct.size)
        self._effort = max(1, min(MAX_EFFORT, FULL_TERMS // links.terms.size))
        self._walk: Callable[..., tuple[float, float]] = changes.walk
        if solver.kernel == "numba":
            from risctl.beamforming.change_kernel import walk

            self._walk = walk
        self._unconstrained = objective.formula.in_units(objective.score, links.units**2)
        """The objective with no regard for nulls."""

    def steps(self, start: Ints | None) -> Iterator[None]:
        links, objective = self._links, self._objective
        served = np.flatnonzero(objective.weights)
        if not objective.has_nulls and len(served) == links.direct.shape[1] == 1:
            self.best = self.own_optimum(served[0], 0)[0]
            self.exact = True
            yield
        elif self._bits <= math.log2(MAX_LISTED):
            yield from self._try_all()
        elif start is not None:
            self._fours_from = math.inf  # A climb is to stay near its start, on a channel that is only an estimate.
            yield from self._climb_from(start.copy(), CLIMB_NULL_WEIGHTS)
        elif objective.has_nulls:
            listable = self._bits <= math.log2(MAX_LISTED * LISTS_FOR_NULLS)
            many = FEW_LINES_ATTEMPTS if len(links.lines) < FEW_LINES and not listable else 0
            if objective.minimises:
                yield from self._minimise(many or (1 if listable else 2 * self._effort))
            else:
                yield from self._serve_and_null(many or (1 if listable else min(self._effort, NULL_ATTEMPTS)))
            if listable:
                yield from self._try_all()
        else:
            yield from self._serve()

    def own_optimum(self, receiver: int, frequency: int) -> tuple[Ints, float]:
        links, solver = self._links, self._solver
        h0 = links.h0[receiver, frequency]
        if links.groups is None and len(links.table) == 1 and np.array_equal(links.table[0], solver.table):
            found = solver.solve(h0, links.h[receiver, frequency])
        else:
            found = solver.with_table(links.table_of(receiver, frequency)).solve(h0, np.ones(len(links.lines)))
        return found.states, found.power

    def _try_all(self) -> Iterator[None]:
        """In a step for each pattern of the first lines, with all those of the others."""
        links = self._links
        sizes = np.cumprod(links.levels[::-1])[::-1] * links.direct.size
        first = min(int((sizes > MAX_LISTED).sum()), len(sizes) - 1)
        levels, fields = links.levels[first:], links.direct[None].astype(np.complex128)
        for terms, count in zip(links.terms[first:], levels, strict=True):
            fields = (fields[:, None] + terms[:count]).reshape(-1, *links.direct.shape)
        heads = list(itertools.product(*map(range, links.levels[:first])))
        for head in heads:
            missed, lost = self._ranks(fields + links.terms[range(first), head].sum(axis=0, dtype=np.complex128))
            number = np.where(missed == missed.min(), lost, np.inf).argmin()
            if (missed[number], lost[number]) < self._rank:
                self._rank = (missed[number], lost[number])
                self.best = np.append(head, number // (len(fields) // np.cumprod(levels)) % levels).astype(np.intp)
            self.exact = head == heads[-1]
            yield

    def _serve(self) -> Iterator[None]:
        is_power, effort = self._unconstrained.kind == POWER, self._effort
        first, second, last = START_COUNTS
        counts = [first, second, last] if effort == 1 else [2 * first, second, 2 * last]
        patterns = yield from self._start([POWER_STARTS * effort] if is_power else counts)
        rounds, temperature = SERVING_ROUNDS, TEMPERATURE
        if self._unconstrained.kind == WORST:
            rounds, temperature = WORST_ROUNDS, TEMPERATURE / 2
            if self._solver.kernel == "numpy":  # The full search would take seconds.
                rounds, effort = rounds // 3, 1
        loss = 0.0
        for states in patterns[: POWER_ANNEALS * effort if is_power else max(MIN_ANNEALS, effort)]:
            field = self._links.field(states)
            loss = loss or self._one_round(states, field)
            yield from self._anneal(states, field, self._unconstrained, temperature * loss, rounds)

    def _serve_and_null(self, attempts: int) -> Iterator[None]:
        links = self._links
        single = np.count_nonzero(self._objective.weights) == links.direct.shape[1] == 1
        patterns = yield from self._start([2] if single else NULL_START_COUNTS)
        yield from self._climb_from(patterns[0].copy(), QUICK_NULL_WEIGHTS)
        for attempt in range(attempts):
            states = patterns[attempt % len(patterns)].copy()
            field = links.field(states)
            loss = (yield from self._anneal(states, field, self._unconstrained)) or 1.0
            temperature = TEMPERATURE * loss * (1 if attempt < REHEAT_AFTER else REHEAT)
            yield from self._deepen_nulls(states, field, loss, NULL_WEIGHTS, temperature)

    def _minimise(self, attempts: int) -> Iterator[None]:
        links = self._links
        for states in np.random.default_rng(0).integers(0, links.levels, (attempts, len(links.lines))):
            yield from self._deepen_nulls(states, links.field(states), 1, [1, FOURS_FROM], TEMPERATURE)

    def _climb_from(self, states: Ints, null_weights: Sequence[float]) -> Iterator[None]:
        field = self._links.field(states)
        if self._objective.minimises:
            yield from self._deepen_nulls(states, field, 1, [1])
        elif self._objective.has_nulls:
            loss = self._one_round(states.copy(), field.copy())
            yield from self._deepen_nulls(states, field, loss or 1, null_weights)
        else:
            yield from self._anneal(states, field, self._unconstrained)

    def _one_round(self, states: Ints, field: Array) -> float:
        """Climb once through the lines, with no regard for nulls. Returns the mean loss of a change."""
        return self._walk(self._links.terms, field, states, np.zeros((1, len(states))), *self._unconstrained)[1]

    def _deepen_nulls(
        self, states: Ints, field: Array, loss: float, weights: Sequence[float], temperature: float = 0
    ) -> Iterator[None]:
        """Raise the penalty on the nulls in stages, until they are deep enough."""
        links = self._links
        objective = self._objective
        score = self._unconstrained
        if objective.minimises:
            costs = score.weights / max(float(score.weights @ links.variances), 1e-12)
            score = score._replace(weights=0 * costs)
        else:
            costs = objective.null / np.maximum(links.variances, 1e-12)
            limits = np.where(objective.null, objective.limits(links.random_powers), 0)
            score = score._replace(limits=LIMIT_MARGIN * limits / links.units**2)
        for weight in weights:
            score = score._replace(penalties=loss * weight * costs * len(states) / 4)
            rounds = ANNEALING_ROUNDS if temperature > 0 and weight <= 1 else 0
            yield from self._anneal(states, field, score, temperature, rounds)
            for _ in range(CLIMBING_ROUNDS if weight >= 1 else 0):
                if not change_two(links.terms, field, states, score):
                    break
                yield from self._anneal(states, field, score)
            if weight >= self._fours_from and change_four(links.terms, field, states, score):
                yield from self._anneal(states, field, score)
            if not changes.scores(field, score)[1]:
                break

    def _start(self, counts: Sequence[int]) -> Generator[None, None, Ints]:
        for patterns in starts(self._links, self._unconstrained, self._solver, counts):
            self.best = patterns[0].copy()
            yield
        return patterns

    def _anneal(
        self, states: Ints, field: Array, score: Score, temperature: float = 0, rounds: int = 0
    ) -> Generator[None, None, float]:
        """Anneal from `temperature` over `rounds`, and then climb. Returns the mean loss of a change at the top."""
        if rounds:
            self._seed += 1
        allowances = temperature * _allowances(len(states), rounds, self._seed if rounds else 0)
        chunk = max(
            1, STEP_TERMS // self._links.terms.size // (1 if self._solver.kernel == "numba" else NUMPY_STEP_DIVISOR)
        )
        for start in range(0, len(allowances), chunk):
            before = states.tobytes()
            value, loss = self._walk(self._links.terms, field, states, allowances[start : start + chunk], *score)
            rank = (0.0, -value)
            if self._objective.has_nulls:
                field[:] = self._links.field(states)  # Rounding adds up, and would show in a null.
                rank = self._ranks(field)
            if rank < self._rank:
                self.best = states.copy()
                self._rank = rank
            yield
            if start >= rounds and before == states.tobytes():
                break
        return loss

    def _ranks(self, fields: Array) -> tuple[Any, Any]:
        return self._objective.rank(fields * self._links.units[:, None], self._links.random_powers)
