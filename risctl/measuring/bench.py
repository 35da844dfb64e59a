"""Readings that are known to belong to their patterns."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats, Ints
from risctl.errors import CommandError, InputError, RisctlError
from risctl.instruments.meter import Meter, Stage
from risctl.learning.reading import ReadingSpec
from risctl.surfaces.board import Board
from risctl.surfaces.surface import Surface

LEASE_S = 10
ATTEMPTS = 3
"""For a reading that boards spoil, and for a pattern that they do not confirm in time."""


@contextmanager
def leased(stage: Stage) -> Iterator[None]:
    """Hold the surface. A killed run's lease is waited out; one that is renewed belongs to a live script."""
    with ExitStack() as stack:
        least_s = float(LEASE_S)
        while True:
            try:
                stack.enter_context(stage.held(LEASE_S))
                break
            except CommandError as error:
                if error.code != "busy":
                    raise
                if lease := stage.status()["lease"]:
                    if (left_s := lease["left_s"] or math.inf) > least_s:
                        raise
                    least_s = left_s
                time.sleep(0.05)
        yield


def wiring_of(board: Board) -> dict[str, Any]:
    """Readings hold for another profile, but not for another frequency or wiring."""
    return board.mounting.model_dump(include={"frequency_hz", "transpose", "flip", "rotate", "invert"})


def axis_of(meter: Meter) -> Floats | None:
    """The meter's frequencies, if it names them."""
    named = getattr(meter, "frequencies_hz", None)
    return None if named is None else np.array(named, dtype=np.float64, ndmin=1)


class Bench:
    """A meter beside a leased `surface`. Each reading is (receivers, frequencies), in the `shape` of the first.

    A board that has died says nothing, so a reading counts only once every board has confirmed another write, with no
    fault and no restart of the daemon in between. Within a list, that write is the next pattern, and costs nothing.
    """

    def __init__(self, stage: Stage, surface: Surface, meter: Meter, kind: str, settle_s: float) -> None:
        self.shape: tuple[int, ...] | None = None
        self.retaken = 0
        self._stage = stage
        self._boards = surface.description()
        self._meter = meter
        self._kind = kind
        self._settle_s = settle_s
        self._run: str | None = None

    def read(self, states: Ints) -> Array:
        return next(self.read_each([states]))[1]

    def read_each(self, patterns: Sequence[Ints]) -> Iterator[tuple[float, Array]]:
        """The Unix time at which each reading began, and the reading."""
        after = self._show(patterns[0])
        for states, following in zip(patterns, [*patterns[1:], patterns[-1]], strict=True):
            for attempt in range(ATTEMPTS):
                before = self._show(states) if attempt else after
                if self._settle_s:
                    time.sleep(self._settle_s)
                began = time.time()
                reading = checked(self._meter(), self._kind, axis_of(self._meter), self.shape)
                after = self._show(following)
                if after == before:
                    break
                self.retaken += 1
            else:
                raise RisctlError(f"a board failed during {ATTEMPTS} readings in a row; see `risctl status`")
            self.shape = reading.shape
            yield began, reading

    def _show(self, states: Ints) -> tuple[str | None, int]:
        """Which run of the daemon confirmed the pattern, and its count of faults at that moment."""
        reply = self._push(states)
        if "run" not in reply:  # An older daemon.
            return None, self._stage.link_errors()
        if reply["run"] != self._run:  # A lease outlives a restart, which may have brought another config.
            if self._stage.surface().description() != self._boards:
                raise RisctlError("the daemon has restarted with other boards or wiring; put its config back")
            self._run = reply["run"]
        return reply["run"], reply["link_errors"]

    def _push(self, states: Ints) -> dict[str, Any]:
        options = {"brief": True} if self._run else {}  # An older daemon would refuse it.
        for _ in range(ATTEMPTS - 1):
            try:
                return self._stage.push(states, **options)
            except CommandError as error:
                if error.code not in ("not_confirmed", "stopping"):
                    raise
        return self._stage.push(states, **options)


def checked(reading: ArrayLike, kind: str, frequencies_hz: Floats | None, shape: tuple[int, ...] | None) -> Array:
    """A bad reading is the meter's failure at run time, and not bad input."""
    if (
        isinstance(reading, float)
        and abs(reading) < 1000
        and kind == "power"
        and frequencies_hz is None
        and shape == (1, 1)
    ):
        return np.array([[reading]])  # The usual case, while a board waits.
    if isinstance(reading, np.ndarray) and reading.size == 1:
        reading = reading.reshape(())
    try:
        return ReadingSpec("complex" if kind == "complex" else "power", shape, frequencies_hz).check(reading)
    except InputError as error:
        if not (np.isscalar(reading) or reading is None):
            reason = f": {error}"
        elif np.asarray(reading).dtype.kind in "iuf" + "c" * (kind == "complex"):
            reason = ", which is no reading; check its range and units"
        elif kind == "complex":
            reason = "; it must give one complex number"
        else:
            reason = "; it must give one power in dB (complex readings need kind complex)"
        raise RisctlError(f"the meter gave {reading!r:.80}{reason}") from None
