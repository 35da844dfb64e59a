"""Estimates from a file, through the daemon's own controller, to simulated boards."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.boards.driver import BoardSpec, received
from risctl.boards.registry import create_driver
from risctl.calibration.profile import Profile, load_profile
from risctl.config.settings import SolverSettings
from risctl.decisions.controller import Controller
from risctl.errors import InputError
from risctl.messages.estimate import Estimate
from risctl.recordings.reader import Entry, Recording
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

    def alter_decisions(self) -> bool:
        return (self.algorithm, self.min_gain_db, self.profile, self.frequency_hz) != (None,) * 4


class Bench:
    """A controller wired to simulated boards. `sim_options` has the `sim` driver's options for each board."""

    def __init__(
        self,
        surface: Surface,
        solver: SolverSettings,
        changes: Changes,
        sim_options: Sequence[Mapping[str, Any]] = (),
        directory: Path = Path(),
    ) -> None:
        # Replay has no deadline, so `auto` always has time for Algorithm 1.
        keys: dict[str, Any] = {"algorithm": (changes.algorithm or solver.algorithm).replace("auto", "optimal")}
        keys |= {} if changes.min_gain_db is None else {"min_gain_db": changes.min_gain_db}
        self.surface = surface
        self.controller = Controller(surface, SolverSettings.parse(solver.model_dump() | keys))
        self.controller.warm_up()
        truth = {"true_profile": changes.true_profile} if changes.true_profile else {}
        self._drivers = [
            create_driver("sim", BoardSpec.of(board, None, {**options, **truth}, Path() if truth else directory))
            for board, options in zip(surface.boards, sim_options or [{}] * len(surface.boards), strict=True)
        ]

    def measure(self, values: Complexes, states: Ints) -> float:
        """Send a pattern to the simulated boards, and return the power that a receiver sees."""
        for driver, codes in zip(self._drivers, self.surface.encode(states), strict=True):
            driver.apply(codes)
        return float(np.abs(received(self._drivers, values)) ** 2)

    def step(self, estimate: Estimate, current: Ints | None, algorithm: str | None, entry: Entry | None) -> "Step":
        decision = self.controller.decide(estimate.values, current=current, algorithm=algorithm)
        seen, cost_ms = self.measure(estimate.values, decision.states), 1000 * self.controller.last_cost_s
        return Step(self, estimate, decision.algorithm, decision.states, decision.power, seen, cost_ms, entry)


@dataclass(frozen=True)
class Step:
    bench: Bench
    estimate: Estimate
    algorithm: str
    states: Ints
    power: float
    simulated_power: float
    solve_ms: float
    entry: Entry | None

    @property
    def matches(self) -> bool | None:
        """Whether the daemon chose the same pattern. None where it chose none."""
        if self.entry is None or self.entry.states is None:
            return None
        return np.array_equal(self.entry.states, self.states)


def replay_log(estimates: Iterable[Estimate], bench: Bench) -> Iterator[Step]:
    current = None
    for estimate in estimates:
        yield (step := bench.step(estimate, current, None, None))
        current = step.states


def replay_recording(recording: Recording, changes: Changes) -> Iterator[Step]:
    """Unless told otherwise, each decision is made with the settings, algorithm and last pattern it had live."""
    bench = settings = current = None
    for entry in recording:
        if entry.estimate is None:
            continue
        if bench is None or entry.settings != settings:
            bench, settings, current = _recorded_bench(recording, entry.settings, changes), entry.settings, None
        previous = current if changes.alter_decisions() else entry.previous
        step = bench.step(entry.estimate, previous, changes.algorithm or entry.algorithm, entry)
        yield step
        current = step.states


def _recorded_bench(recording: Recording, number: int, changes: Changes) -> Bench:
    try:
        settings = recording.settings[number]
        described = [(board["mounting"], Profile.parse(board["profile"])) for board in settings["boards"]]
        solver = SolverSettings.parse(settings["solver"])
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
    return Bench(Surface(boards, "numpy" if solver.kernel == "numpy" else "auto"), solver, changes)


def paced(estimates: Iterable[Estimate], rate_hz: float | None) -> Iterator[Estimate]:
    """Yield at a given rate, or as far apart as the estimates' own times."""
    start = first = None
    for count, estimate in enumerate(estimates):
        at = count / rate_hz if rate_hz else estimate.time
        if at is None:
            raise InputError("the log has no times to take the pace from; pass --rate")
        if start is not None and first is not None:
            time.sleep(min(86400, max(0, start + at - first - time.monotonic())))
        yield estimate
        if start is None:  # Only now, because the first send waits for the daemon.
            start, first = time.monotonic(), at
