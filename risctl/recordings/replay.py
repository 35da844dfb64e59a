"""Estimates from a file, through the daemon's own controller, to simulated boards."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Complexes, Floats, Ints
from risctl.boards.driver import BoardSpec, received, responses
from risctl.boards.registry import create_driver
from risctl.calibration.profile import Profile, load_profile
from risctl.config.settings import ObjectiveSettings, SolverSettings
from risctl.decisions.controller import SEARCH, Controller
from risctl.decisions.searching import Findings, Problem, served_power
from risctl.errors import InputError
from risctl.messages.estimate import Estimate
from risctl.recordings.reader import Entry, Recording
from risctl.schema import located
from risctl.surfaces.board import Board, Mounting
from risctl.surfaces.surface import Surface


@dataclass(frozen=True)
class Changes:
    """What a replay does differently from the config or the recording."""

    algorithm: str | None = None
    min_gain_db: float | None = None
    true_profile: str | None = None
    profile: str | None = None
    frequency_hz: float | None = None
    objective: Mapping[str, Any] | None = None
    """Keys of [objective]."""

    def alter_decisions(self) -> bool:
        return (self.algorithm, self.min_gain_db, self.profile, self.frequency_hz, self.objective) != (None,) * 5


class Bench:
    """A controller wired to simulated boards. `sim_options` has the `sim` driver's options for each board."""

    def __init__(
        self,
        surface: Surface,
        solver: SolverSettings,
        changes: Changes,
        sim_options: Sequence[Mapping[str, Any]] = (),
        directory: Path = Path(),
        objective: ObjectiveSettings | None = None,
    ) -> None:
        # Replay has no deadline, so `auto` always has time for Algorithm 1.
        keys: dict[str, Any] = {"algorithm": (changes.algorithm or solver.algorithm).replace("auto", "optimal")}
        keys |= {} if changes.min_gain_db is None else {"min_gain_db": changes.min_gain_db}
        if changes.objective:
            objective = ObjectiveSettings.parse({**(objective.model_dump() if objective else {}), **changes.objective})
        self.surface = surface
        self.controller = Controller(surface, SolverSettings.parse(solver.model_dump() | keys), objective=objective)
        self.controller.warm_up()
        truth = {"true_profile": changes.true_profile} if changes.true_profile else {}
        self._drivers = [
            create_driver("sim", BoardSpec.of(board, None, {**options, **truth}, Path() if truth else directory))
            for board, options in zip(surface.boards, sim_options or [{}] * len(surface.boards), strict=True)
        ]

    def measure(self, values: Complexes, states: Ints, frequencies_hz: Floats | None = None) -> Floats:
        """Send a pattern to the simulated boards, and return the powers seen: (receivers, frequencies)."""
        for driver, codes in zip(self._drivers, self.surface.encode(states), strict=True):
            driver.apply(codes)
        if values.ndim == 1 and frequencies_hz is None:
            return np.full((1, 1), np.abs(received(self._drivers, values)) ** 2)
        return np.abs(responses(self._drivers, values[None, None] if values.ndim == 1 else values, frequencies_hz)) ** 2

    def step(
        self,
        estimate: Estimate,
        current: Ints | None,
        algorithm: str | None = None,
        entry: Entry | None = None,
        steps: int | None = None,
    ) -> "Step":
        values, band = estimate.values, estimate.frequencies_hz
        with located(f"seq {estimate.seq}: "):
            decision = self.controller.decide(values, 0, current, algorithm, band, steps)
        cost_ms = 1000 * self.controller.last_cost_s
        search = None
        if decision.findings:
            problem = self.controller.problem(values, band)
            search, band = Search(problem, decision.findings), problem.frequencies_hz
        seen = self.measure(values, decision.states, band)
        return Step(self, estimate, decision.algorithm, decision.states, decision.power, seen, cost_ms, entry, search)


@dataclass(frozen=True)
class Search:
    """What a step has besides, where there are several links."""

    problem: Problem
    findings: Findings

    @cached_property
    def upper_bound(self) -> float | None:
        """The bound does not depend on how far a search gets, so one step is enough."""
        task = self.problem
        bound = task.surface.search(task.h0, task.h, task.objective, task.frequencies_hz, steps=1).upper_bound
        return None if bound is None else max(bound, self.findings.value)


@dataclass(frozen=True)
class Step:
    bench: Bench
    estimate: Estimate
    algorithm: str
    states: Ints
    power: float
    simulated: Floats
    """The powers on the simulated board: (receivers, frequencies)."""
    solve_ms: float
    entry: Entry | None
    search: Search | None

    @property
    def simulated_power(self) -> float:
        return self.served(self.simulated)

    @property
    def ideal_power(self) -> float:
        """With a lossless surface of continuous phase, set for each receiver and frequency by itself."""
        return self.served(np.atleast_2d(np.abs(self.estimate.values).sum(axis=-1) ** 2))

    def served(self, powers: Floats) -> float:
        """One number for (receivers, frequencies)."""
        return served_power(self.search.findings.objective, powers) if self.search else powers.item()

    def under(self, states: Ints) -> Floats:
        """What `simulated` would be with another pattern."""
        band = self.search.problem.frequencies_hz if self.search else None
        return self.bench.measure(self.estimate.values, states, band)

    @property
    def matches(self) -> bool | None:
        """Whether the daemon chose the same pattern. None where it chose none."""
        if self.entry is None or self.entry.states is None:
            return None
        return np.array_equal(self.entry.states, self.states)


def replay_log(estimates: Iterable[Estimate], bench: Bench) -> Iterator[Step]:
    current = None
    for estimate in estimates:
        yield (step := bench.step(estimate, current))
        current = step.states


def replay_recording(recording: Recording, changes: Changes) -> Iterator[Step]:
    """Unless told otherwise, each decision is made with the settings, algorithm and last pattern it had live."""
    bench = settings = current = None
    for entry in recording:
        if entry.estimate is None:
            continue
        if bench is None or entry.settings != settings:
            bench = _recorded_bench(recording, entry.settings, changes)
            settings = entry.settings
            current = None
        previous = current if changes.alter_decisions() else entry.previous
        algorithm = changes.algorithm or (None if entry.algorithm == SEARCH else entry.algorithm)
        # A search stops where the budget stopped it live, unless it is now another search.
        steps = None if changes.algorithm or changes.objective else entry.steps
        try:
            step = bench.step(entry.estimate, previous, algorithm, entry, steps)
        except InputError:
            if entry.states is not None or changes.alter_decisions():
                raise
            continue  # It waited through a reload, does not fit the new objective, and was never decided.
        yield step
        current = step.states


def _recorded_bench(recording: Recording, number: int, changes: Changes) -> Bench:
    try:
        settings = recording.settings[number]
        described = [(board["mounting"], Profile.parse(board["profile"])) for board in settings["boards"]]
        solver = SolverSettings.parse(settings["solver"])
        objective = ObjectiveSettings.parse(settings["objective"]) if settings.get("objective") else None
    except (KeyError, TypeError):
        raise InputError(f"{recording.path}: the settings in the recording are damaged") from None
    boards = []
    for mounting, profile in described:
        mounting = mounting | ({"frequency_hz": changes.frequency_hz} if changes.frequency_hz else {})
        if changes.profile:
            size = {"rows": mounting["rows"] or profile.rows, "columns": mounting["columns"] or profile.columns}
            mounting, profile = mounting | size, load_profile(changes.profile)
        boards.append(Board(Mounting.parse(mounting), profile))
    # The kernels agree in power, but can break an exact tie differently.
    return Bench(Surface(boards, "numpy" if solver.kernel == "numpy" else "auto"), solver, changes, objective=objective)


def paced(estimates: Iterable[Estimate], rate_hz: float | None) -> Iterator[Estimate]:
    """Yield at a given rate, or as far apart as the estimates' own times."""
    start = first = None
    for count, estimate in enumerate(estimates):
        at = count / rate_hz if rate_hz else estimate.time
        if at is None:
            raise InputError("the log has no times to take the pace from; pass --rate")
        if start is not None and first is not None:
            time.sleep(min(86400, max(0, start + at - first - time.perf_counter())))
        yield estimate
        if start is None:  # Only now, because the first send waits for the daemon.
            start, first = time.perf_counter(), at
