"""The one measuring loop: show a pattern, read the meter, and make sure that the pattern stood meanwhile."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Array, Ints
from risctl.errors import CommandError, InputError, NoReading, RisctlError
from risctl.instruments.command import CommandMeter
from risctl.instruments.meter import Meter, Stage, checked, wrap
from risctl.learning.reading import Kind
from risctl.learning.runner import StrategyFailed
from risctl.surfaces.board import Board
from risctl.system.clock import unix_now

LEASE_S = 10
"""How long a killed run keeps the surface."""
LEASE_POLL_S = 0.05
MAX_SETTLE_S = 3600
ATTEMPTS = 3
"""For a reading that fails, and for a pattern that the boards do not confirm in time."""
SLOW_READING_S = 0.2
SLOW_READING_PUSHES = 20
"""A meter is slow if each reading takes as long as both of these. One more push then adds at most 5% to the time."""


@contextmanager
def leased(stage: Stage, keep: bool = False) -> Iterator[None]:
    """As `Client.held`. A killed run's lease is waited out; one that is renewed belongs to a live script."""
    with ExitStack() as stack:
        least_s = float(LEASE_S)
        while True:
            try:
                stack.enter_context(stage.held(LEASE_S, keep=keep))
                break
            except CommandError as error:
                if error.code != "busy":
                    raise
                if lease := stage.status()["lease"]:
                    if (left_s := lease["left_s"] or math.inf) > least_s:
                        raise
                    least_s = left_s
                time.sleep(LEASE_POLL_S)
        yield


def wiring_of(board: Board) -> dict[str, Any]:
    """Readings hold for another profile, but not for another frequency or wiring."""
    return board.mounting.model_dump(
        include={"frequency_hz", "alternate_rows", "transpose", "flip", "rotate", "invert"}
    )


class Reading(NamedTuple):
    states: Ints
    unix_time: float
    """When the reading began."""
    values: Array
    """(receivers, frequencies)"""


class Bench:
    """A meter in front of a daemon's surface. Read within `leased`. Every reading has the shape of the first.

    A board that has died says nothing, so a reading counts only once every board has confirmed another write, with no
    fault and no restart of the daemon in between. That write is the next pattern, so it costs nothing.
    """

    def __init__(self, stage: Stage, meter: Meter, kind: Kind, settle_s: float) -> None:
        if not 0 <= settle_s <= MAX_SETTLE_S:
            raise InputError(f"settle_s is 0 to {MAX_SETTLE_S}; got {settle_s}")
        self.meter = wrap(meter)
        self.spec = self.meter.spec(kind)
        self.surface = stage.surface()
        self.retaken = 0
        """Readings that were taken again after a board's fault."""
        self.skipped = 0
        """Readings that were taken again after any other failure, or that the meter left out."""
        self.may_be_silent = False
        """If so, a meter that reports nothing has not failed, and its reading has no values."""
        self._stage = stage
        self._settle_s = settle_s
        self._run: str | None = None
        self._quickest_push_s = math.inf
        self._quickest_reading_s = math.inf

    def setup(self) -> dict[str, Any]:
        """What must be the same for the readings of two runs to belong together."""
        return {
            "boards": [{"name": board.name, "shape": board.shape, **wiring_of(board)} for board in self.surface.boards],
            "meter": self.meter.identity or ("simulated" if self.meter.simulated else ""),
            "parameter": self.meter.parameter,
        }

    def sounding_setup(self) -> list[Any]:
        """A sounding's command may be mended between two runs. Another instrument or port of it is another channel."""
        named = self.meter.identity and not isinstance(self.meter.source, CommandMeter)
        return [self.meter.simulated, *map(wiring_of, self.surface.boards), *([self.meter.identity] if named else [])]

    def read_all(self, patterns: Iterable[Ints]) -> Array:
        """(patterns, receivers, frequencies). The last pattern stays on the surface."""
        return np.array([reading.values for reading in self.read_each(patterns)])

    def read_each(self, patterns: Iterable[Ints], adaptive: bool = False) -> Iterator[Reading]:
        """Each pattern is taken from `patterns`, and shown, before the reading of the one before is given.

        `adaptive` patterns are chosen from earlier readings, in a run that may last hours. A failure of the meter is
        then tried again. With a slow meter the confirming write repeats the pattern, so that the next choice can use
        this reading.
        """
        upcoming = iter(patterns)
        states = next(upcoming, None)
        before = None
        while states is not None:
            following = None
            for attempt in range(1, ATTEMPTS + 1):
                try:
                    before = before or self.show(states)
                    reading = self._read(states)
                    if following is None and not (adaptive and self._meter_is_slow()):
                        following = next(upcoming, None)
                    after = self.show(states if following is None else following)
                    if after == before:
                        break
                    self.retaken += 1
                except RisctlError as error:
                    if not adaptive or attempt == ATTEMPTS or isinstance(error, StrategyFailed):
                        raise
                    self.skipped += 1
                before = None
            else:
                raise RisctlError(f"a board failed during {ATTEMPTS} readings in a row; see `risctl status`")
            if reading.values.size:
                self.spec = self.spec.with_shape(reading.values.shape)
            yield reading
            states, before = (next(upcoming, None), None) if following is None else (following, after)

    def show(self, states: Ints) -> tuple[str | None, int]:
        """Which run of the daemon confirmed the pattern, and its count of faults at that moment."""
        started = time.perf_counter()
        reply = self._push(states)
        self._quickest_push_s = min(self._quickest_push_s, time.perf_counter() - started)
        if "run" not in reply:  # An older daemon.
            return None, self._stage.link_errors()
        if reply["run"] != self._run:  # A lease outlives a restart, which may have brought another config.
            if self._stage.surface().description() != self.surface.description():
                raise RisctlError("the daemon has restarted with other boards or wiring; put its config back")
            self._run = reply["run"]
        return reply["run"], reply["link_errors"]

    def _read(self, states: Ints) -> Reading:
        started = time.perf_counter()
        if self._settle_s:
            time.sleep(self._settle_s)
        reading = Reading(states, unix_now(), self._values())
        self._quickest_reading_s = min(self._quickest_reading_s, time.perf_counter() - started)
        return reading

    def _values(self) -> Array:
        if not self.may_be_silent:
            return checked(self.meter(), self.spec)
        with suppress(NoReading):
            value = self.meter()
            is_number = isinstance(value, Number | np.ndarray) and np.size(value) == 1
            if not (value is None or (is_number and not self.spec.usable(np.asarray(value)))):
                return checked(value, self.spec)
        self.skipped += 1
        return np.empty((0, 0))

    def _meter_is_slow(self) -> bool:
        return self._quickest_reading_s >= max(SLOW_READING_S, SLOW_READING_PUSHES * self._quickest_push_s)

    def _push(self, states: Ints) -> dict[str, Any]:
        options = {"brief": True} if self._run else {}  # An older daemon would refuse it.
        for _ in range(ATTEMPTS - 1):
            try:
                return self._stage.push(states, **options)
            except CommandError as error:
                if error.code not in ("not_confirmed", "stopping"):
                    raise
        return self._stage.push(states, **options)
