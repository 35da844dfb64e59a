"""One or more boards, solved together as one surface."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Codes, Complexes, Floats, Ints, pattern_array, surface_shapes
from risctl.beamforming import search
from risctl.beamforming.links import Links, check_size
from risctl.beamforming.objectives import Objective, Optimum
from risctl.beamforming.solver import Kernel, Solution, Solver, as_links, deadline
from risctl.calibration.device import MAX_TABLE_ENTRIES
from risctl.calibration.profile import Profile
from risctl.errors import InputError
from risctl.files.selection import dimensions
from risctl.schema import MAX_ELEMENTS
from risctl.surfaces.board import Board, Mounting


class Surface:
    """Boards with their calibration, wiring, groups and stuck elements. Get one from `from_profile` or a Client.

    `size` is the number of elements N, and `coefficients` (N, K) is what each reflects in each state. Elements run row
    by row from the top left, seen from the front. Members with no example in their help are internal.

    >>> surface = risctl.Surface.from_profile("opensourceris", 5.53e9)
    >>> surface.size, surface.coefficients.shape
    (256, (256, 2))
    """

    def __init__(self, boards: Sequence[Board], kernel: Kernel = "auto") -> None:
        self.boards = list(boards)
        edges = [0, *accumulate(board.size for board in boards)]
        self.size = edges[-1]
        self.slices = [slice(*pair) for pair in pairwise(edges)]
        self.shapes = surface_shapes([board.shape for board in boards])
        levels = max(board.levels for board in boards)
        if self.size > MAX_ELEMENTS or self.size * levels > MAX_TABLE_ENTRIES:
            raise InputError(
                f"{self.size} elements of up to {levels} states are too many; the limits are {MAX_ELEMENTS} elements "
                f"and {MAX_TABLE_ENTRIES} elements x states"
            )
        self.levels = np.repeat([board.levels for board in boards], [board.size for board in boards])
        # Short lists repeat their last state. The solver takes the lowest of equal states, so never a repeat.
        tables = [np.pad(board.table(), ((0, 0), (0, levels - board.levels)), mode="edge") for board in boards]
        self.coefficients: Complexes = np.concatenate(tables)
        offsets = [0, *accumulate(int(board.groups.max()) + 1 for board in boards)]
        self.groups: Ints = np.concatenate([board.groups + at for board, at in zip(boards, offsets, strict=False)])
        self.group_count = offsets[-1]
        self.leaders = np.unique(self.groups, return_index=True)[1]
        self._by_group = np.argsort(self.groups, kind="stable")
        self._group_starts = np.searchsorted(self.groups[self._by_group], np.arange(self.group_count))
        self._alike = bool((self.coefficients == self.coefficients[self.leaders[self.groups]]).all())
        # A stuck element is reported in the state it is stuck in, unless it shares its line with others.
        alone = np.bincount(self.groups)[self.groups] == 1
        stuck = [(at + n, state) for board, at in zip(boards, edges, strict=False) for n, state in board.stuck.items()]
        self._stuck = np.array([pair for pair in stuck if alone[pair[0]]], dtype=np.intp).reshape(-1, 2).T
        self._kernel = kernel
        self._band: tuple[bytes | None, Complexes] | None = None
        """The last frequencies that were asked for, and their coefficients."""

    @classmethod
    def from_profile(cls, profile: str | Path, frequency_hz: float | str | None = None, **mounting: Any) -> Surface:
        """A surface of one board, from a shipped profile's name or a file, at a frequency in Hz or as "5.53 GHz".

        `mounting` takes the keys of a [[boards]] table, such as rows or group.

        >>> risctl.Surface.from_profile("ideal-2bit", rows=4, columns=8, group="columns").size
        32
        """
        keys = {"name": Path(profile).stem or "board", "profile": str(profile), "frequency_hz": frequency_hz}
        return cls([Board.load(Mounting.parse(keys | mounting))])

    @classmethod
    def from_description(cls, description: list[dict[str, Any]]) -> Surface:
        return cls([Board(Mounting.parse(b["mounting"]), Profile.parse(b["profile"])) for b in description])

    def description(self) -> list[dict[str, Any]]:
        """Everything needed to build this surface again, without any file, ready for JSON."""
        described: list[dict[str, Any]] = []
        for board in self.boards:
            profile = board.device.profile.model_dump()
            for table in profile["measured"]:  # JSON has no -inf.
                table["amplitude_db"] = [max(value, -1000.0) for value in table["amplitude_db"]]
            described.append(
                {"mounting": board.mounting.model_dump(include=set(Mounting.model_fields)), "profile": profile}
            )
        return described

    @cached_property
    def solver(self) -> Solver:
        """Built on first use: pushing a pattern should not wait for numba to load."""
        try:
            return Solver(self.coefficients[self.leaders], kernel=self._kernel)
        except ValueError as error:
            raise InputError(str(error)) from None

    def solve(self, h0: complex, h: ArrayLike, algorithm: str = "optimal") -> Solution:
        """As `Solver.solve` for `h` (N,), with groups kept together and stuck elements left as they are.

        >>> surface = risctl.Surface.from_profile("ideal-1bit", rows=2, columns=2, group="columns")
        >>> surface.solve(1, [2, -2, -1, 1]).states
        array([0, 1, 0, 1])
        """
        if self.group_count == self.size:
            solution = self.solver.solve(h0, h, algorithm)
        else:
            if np.shape(h) != (self.size,):
                raise ValueError(f"h must have shape ({self.size},), one value an element; got {np.shape(h)}")
            channel = np.asarray(h, dtype=np.complex128)
            if self._alike:
                solution = self.solver.solve(h0, self._sum_groups(channel), algorithm)
            else:  # A group of unlike elements is one element whose coefficients depend on the channel.
                merged = Solver(self._sum_groups(channel[:, None] * self.coefficients), kernel=self._kernel)
                solution = merged.solve(h0, np.ones(self.group_count), algorithm)
            solution = Solution(solution.states[self.groups], solution.power)
        if self._stuck.size:
            solution.states[self._stuck[0]] = self._stuck[1]
        return solution

    def optimise(
        self,
        h0: ArrayLike,
        h: ArrayLike,
        objective: str = "power",
        weights: ArrayLike | None = None,
        nulls: Sequence[int] = (),
        null_db: float = -40,
        noise: ArrayLike | None = None,
        frequencies_hz: ArrayLike | None = None,
        *,
        transmitters: int = 1,
        budget_ms: float | None = None,
    ) -> Optimum:
        """As `Solver.optimise`, with groups kept together and stuck elements left as they are.

        With `frequencies_hz` (frequencies,), each frequency has the profile's coefficients there. Without, all have
        those of the surface's own frequency.

        >>> surface = risctl.Surface.from_profile("opensourceris", 5.53e9)
        >>> band = np.linspace(5.4e9, 5.8e9, 9)
        >>> h = np.exp(1j * np.arange(256) ** 2) * np.ones((1, 9, 1))
        >>> found = surface.optimise(np.zeros((1, 9)), h, frequencies_hz=band)
        >>> found.states.shape, found.value <= found.upper_bound
        ((256,), True)
        """
        until = deadline(time.perf_counter(), budget_ms)
        direct, channel = as_links(h0, h, self.size)
        goal = Objective(len(direct), objective, weights, nulls, null_db, noise, transmitters)
        return self.search(direct, channel, goal, frequencies_hz, until)

    def search(
        self,
        h0: Complexes,
        h: Complexes,
        objective: Objective,
        frequencies_hz: ArrayLike | None = None,
        until: float = math.inf,
        steps: int | None = None,
        stop: Callable[[], bool] | None = None,
    ) -> Optimum:
        """`optimise` for (R, F) and (R, F, N), until a reading of time.perf_counter, `steps`, or `stop()`."""
        found = search.optimise(self.links(h0, h, frequencies_hz), objective, self._guide, until, steps, stop=stop)
        return replace(found, states=self.spread(found.states))

    def links(self, h0: Complexes, h: Complexes, frequencies_hz: ArrayLike | None) -> Links:
        check_size(h.shape, self.coefficients.shape[1])
        groups = None if self.group_count == self.size else self.groups
        return Links(h0, h, self.band(frequencies_hz, h.shape[1]), groups, self.levels[self.leaders])

    def band(self, frequencies_hz: ArrayLike | None, count: int) -> Complexes:
        """The coefficients at `count` frequencies: (count or 1, N or 1, K), with 1 where they are all alike."""
        frequencies = None if frequencies_hz is None else np.atleast_1d(frequencies_hz)
        if frequencies is not None and (frequencies.shape != (count,) or frequencies.dtype.kind not in "iuf"):
            raise InputError(f"frequencies_hz must hold the channel's {count} frequencies; got {frequencies_hz!r:.60}")
        key, known = None if frequencies is None else frequencies.astype(np.float64).tobytes(), self._band
        if known is None or known[0] != key:
            table = self.coefficients[None] if frequencies is None else self._tables_at(frequencies)
            table = table[:1] if (table == table[:1]).all() else table
            known = self._band = (key, table[:, :1].copy() if (table == table[:, :1]).all() else table)
        return known[1]

    def _tables_at(self, frequencies_hz: Floats) -> Complexes:
        tables = [board.tables_at(frequencies_hz) for board in self.boards]
        levels = self.coefficients.shape[1]
        return np.concatenate([np.pad(t, ((0, 0), (0, 0), (0, levels - t.shape[2])), mode="edge") for t in tables], 1)

    @cached_property
    def _guide(self) -> Solver:
        return self.solver if self._alike else Solver(self.group_coefficients(), kernel=self._kernel)

    def group_coefficients(self, table: Complexes | None = None) -> Complexes:
        """(groups, K): the mean over each group's elements, of its coefficients or of one row of `band`."""
        table = self.coefficients if table is None else np.broadcast_to(table, self.coefficients.shape)
        mean: Complexes = self._sum_groups(table) / np.bincount(self.groups)[:, None]
        return mean

    def spread(self, group_states: Ints) -> Ints:
        """A state for each group as a state for each element."""
        states = group_states[self.groups]
        states[self._stuck[0]] = self._stuck[1]
        return states

    def _sum_groups(self, values: Complexes) -> Complexes:
        return np.add.reduceat(values[self._by_group], self._group_starts)

    def power(self, h0: complex, h: ArrayLike, states: ArrayLike) -> float:
        """The linear power that `states` (N,) give on the channel `h0`, `h` (N,).

        >>> round(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=2).power(1, [1, -1], [0, 1]))
        9
        """
        reflection = self.coefficients[np.arange(self.size), np.asarray(states)]
        return float(abs(h0 + (np.asarray(h) * reflection).sum()) ** 2)

    def encode(self, states: Ints) -> list[Codes]:
        if len(self.boards) == 1:
            return [self.boards[0].encode(states)]
        return [board.encode(states[part]) for board, part in zip(self.boards, self.slices, strict=True)]

    def index_of(self, name: str) -> int:
        names = [board.name for board in self.boards]
        if name not in names:
            raise InputError(f"no board is named {name!r:.60}; the boards are {', '.join(names)}")
        return names.index(name)

    def part(self, name: str | None) -> Surface:
        """The named board alone, or the whole surface for None."""
        return self if name is None else Surface([self.boards[self.index_of(name)]])

    def checked(self, pattern: Any) -> Ints:
        """A pattern, flat or rows by columns, as flat states that this surface can show."""
        values = pattern_array(pattern)
        if values.dtype.kind == "f" and (values != np.round(values)).any():
            raise InputError("states must be whole numbers")
        if values.shape not in self.shapes:
            wanted = " or ".join(map(dimensions, self.shapes))
            raise InputError(f"the pattern has {dimensions(values.shape)} states; the surface takes {wanted}")
        values = values.ravel()
        wrong = values >= self.levels if values.dtype.kind == "u" else (values < 0) | (values >= self.levels)
        if b"\1" in wrong.tobytes():  # A fraction of the cost of any(), while a board waits.
            n = wrong.argmax()
            raise InputError(f"element {n} has state {values[n]:g}; its states run from 0 to {self.levels[n] - 1}")
        states: Ints = values.astype(np.intp)
        if self.group_count == self.size:
            return states
        leaders = self.leaders[self.groups]
        if (split := np.flatnonzero(states != states[leaders])).size:
            raise InputError(f"elements {leaders[split[0]]} and {split[0]} are in one group, so give them one state")
        return states
