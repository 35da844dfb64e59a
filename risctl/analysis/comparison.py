"""Running strategies in closed loop, each on the same channels and the same noise."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, update_wrapper
from typing import Any

import numpy as np

from risctl.arrays import Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.learning.learner import Learner
from risctl.learning.registry import Factory, find_strategy
from risctl.learning.runner import Runner
from risctl.simulation.world import World

Case = Callable[[], World]
"""Builds the same world, with the same noise to come, each time that it is called."""
MAX_LOSS_DB = 100
"""A pattern that cancels the field exactly counts as this, so that it does not swamp a mean."""


@dataclass(frozen=True, eq=False)
class Score:
    """Losses in dB against the optimum of the true channel at that moment, and each receiver's true linear power."""

    marks: Sequence[int]
    """The numbers of readings after which `best()` was judged."""
    best_db: Floats
    """(cases, marks)"""
    shown_db: Floats
    """(cases, readings), of the patterns shown."""
    best_powers: Floats
    """(cases, marks, receivers)"""
    shown_powers: Floats
    """(cases, readings, receivers)"""

    def summary(self) -> dict[str, Floats]:
        """At each mark, over the cases. `shown_loss_db` is the median of the mean loss of all patterns shown so far."""
        marks = np.array(self.marks)
        return {
            "loss_db": np.median(self.best_db, axis=0),
            "loss_p10_db": np.percentile(self.best_db, 10, axis=0),
            "loss_p90_db": np.percentile(self.best_db, 90, axis=0),
            "shown_loss_db": np.median(self.shown_db.cumsum(axis=1)[:, marks - 1] / marks, axis=0),
        }


def compare(
    strategies: Sequence[str | Factory],
    cases: Sequence[Case],
    marks: Sequence[int],
    *,
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **goal: Any,
) -> list[Score]:
    """A score for each strategy, after as many readings as the last of the rising `marks`.

    `goal` is as for `Surface.optimise`, and only the learner takes one. A world's `tx_m` goes to each strategy that
    has an argument of that name. A strategy's seed is `seed` plus the number of the case.
    """
    runs: list[list[tuple[Floats, ...]]] = [[] for _ in strategies]
    total = len(cases) * len(strategies) * marks[-1]
    done = 0

    def count() -> None:
        nonlocal done
        done += 1
        progress(done, total)

    for number, case in enumerate(cases):
        for strategy, own in zip(strategies, runs, strict=True):
            world = case()
            own.append(_run(_runner(strategy, world, seed + number, goal), world, marks, goal, count))
    return [Score(marks, *map(np.array, zip(*own, strict=True))) for own in runs]


def _runner(strategy: str | Factory, world: World, seed: int, goal: dict[str, Any]) -> Runner:
    options: dict[str, Any] = goal | {"frequencies_hz": world.frequencies_hz}
    if world.tx_m is not None:
        factory = find_strategy(strategy) if isinstance(strategy, str) else strategy
        if "tx_m" in inspect.signature(factory).parameters:
            if factory is Learner:
                options["tx_m"] = world.tx_m
            else:
                strategy = update_wrapper(partial(factory, tx_m=world.tx_m), factory, updated=())
    return Runner(strategy, world.surface, world.receiver.kind, seed, **options)


def _run(
    runner: Runner, world: World, marks: Sequence[int], goal: dict[str, Any], count: Callable[[], None]
) -> tuple[Floats, ...]:
    """One case's row of each array of a Score."""
    objective = Objective(len(world.channel), **goal)
    solved, optimum = None, 0.0

    def judge(states: Ints) -> Floats:
        """The loss, and then each receiver's power."""
        nonlocal solved, optimum
        if solved is not world.channel:
            solved = world.channel
            if objective.formula.needs_phases:
                h0, h = solved[..., 0], solved[..., 1:]
                optimum = world.surface.optimise(h0, h, frequencies_hz=world.frequencies_hz, **goal).value
            else:
                optimum = objective.value(world.optimal_powers(**goal))
        fields = world.field(states)
        loss_db = min(decibels(optimum) - decibels(objective.value(fields)), MAX_LOSS_DB)
        return np.append(loss_db, (np.abs(fields) ** 2).mean(axis=1))

    best: list[Floats] = []
    shown: list[Floats] = []
    for mark in marks:
        while len(shown) < mark:
            states = runner.ask()
            shown.append(judge(states))
            runner.tell(states, world.read(states))
            count()
        best.append(judge(runner.best()))
    return np.array(best)[:, 0], np.array(shown)[:, 0], np.array(best)[:, 1:], np.array(shown)[:, 1:]
