"""What a driver is given, and what it must do."""

from __future__ import annotations  # So that help() shows "Codes", not all that it stands for.

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from risctl.arrays import Codes, Complexes, Floats
from risctl.errors import RisctlError
from risctl.surfaces.board import Board


class BoardError(RisctlError):
    """A board or its link failed. Status shows `code`; docs/reference/drivers.md lists the usual ones.

    >>> BoardError("timeout", "no reply; check the board's power").code
    'timeout'
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class BoardSpec:
    """A board as its wire sees it: `rows` x `columns` codes of `bits` bits each, with the config's `options`.

    >>> BoardSpec("/dev/ttyUSB0", rows=16, columns=16, bits=1, options={"baud": 9600}).options["baud"]
    9600
    """

    port: str | None
    rows: int
    columns: int
    bits: int
    options: Mapping[str, Any] = field(default_factory=dict)
    directory: Path = Path()
    """Where relative paths in `options` start."""
    board: Board | None = None
    """Internal: the profile and wiring, which only the simulated board needs."""

    @classmethod
    def of(cls, board: Board, port: str | None, options: Mapping[str, Any], directory: Path = Path()) -> BoardSpec:
        """Internal: the spec of a board from a config."""
        return cls(port, board.wire_shape[0], board.wire_shape[1], board.device.bits, options, directory, board)


class Driver(Protocol):
    """Built as `Driver(spec)`, which checks the settings, raises InputError if they are wrong, and opens nothing.

    Calls never overlap. Each must return or raise BoardError in bounded time. `confirms` is false if the board never
    answers, and `update_s` is the least time in seconds that an update takes. examples/driver has a whole one.

    >>> class Lamp:
    ...     confirms, update_s = False, 0.01
    ...     def __init__(self, spec): self.link = SerialLink(spec.port, 9600)
    ...     def connect(self): self.link.open()
    ...     def apply(self, codes): self.link.write(pack(codes, 1))
    ...     def check(self): self.link.discard_input()
    ...     def close(self): self.link.close()
    """

    confirms: bool
    """False if the board never answers, so that its state is never known."""
    update_s: float
    """The least time that one update takes on this link."""

    def connect(self) -> None:
        """Open the port if it is closed and get in step with the board. Called first, and again after any error."""

    def apply(self, codes: Codes) -> None:
        """Send rows x columns codes, flat and row by row. Return only when the board has confirmed these very codes."""

    def check(self) -> None:
        """Called several times a second while idle. Raise if the board is gone or has lost its pattern."""

    def close(self) -> None:
        """Release the port. Safe to call at any time."""


@runtime_checkable
class EagerDriver(Protocol):
    """Internal: a driver whose frame can leave without waking the board's thread. Neither method waits or raises."""

    def begin_apply(self, codes: Codes) -> bool:
        """Start the write; `apply` with the same codes follows. True if the whole frame has left."""

    def descriptor(self) -> int | None:
        """Where replies arrive. While the board is idle, input there calls `check`, which must read it."""


def is_simulated(driver: Driver) -> bool:
    return hasattr(driver, "reflection")


def responses(simulated: Sequence[Any], values: Complexes, frequencies_hz: Floats | None) -> Complexes:
    """As `received`, for `values` (..., frequencies, N + 1). A board that knows no frequencies is the same at all."""
    parts = []
    for driver in simulated:
        tuned = frequencies_hz is not None and hasattr(driver, "reflection_at")
        part = driver.reflection_at(frequencies_hz) if tuned else driver.reflection()
        parts.append(np.broadcast_to(part, (values.shape[-2], part.shape[-1])))
    fields: Complexes = values[..., 0] + (values[..., 1:] * np.concatenate(parts, axis=1)).sum(axis=-1)
    return fields


def received(simulated: Sequence[Any], values: Complexes) -> complex:
    """What a receiver sees on this channel through simulated boards, as they stand now."""
    return complex(values[0] + (values[1:] * np.concatenate([driver.reflection() for driver in simulated])).sum())
