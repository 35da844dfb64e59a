"""The base of an emulated board's firmware: its parser, with no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from risctl.arrays import Codes
from risctl.boards.driver import BoardSpec


class Reset(Exception):
    """Raised by `receive` to reboot the board."""


class HangUp(Exception):
    """Raised by `receive` to send its argument, if any, and close a TCP connection."""


class Firmware(ABC):
    """Subclasses parse commands, and latch a pattern by assigning a new array to `codes`."""

    defaults: ClassVar[Mapping[str, Any]] = {}
    """The `rows`, `columns`, `bits` and `options` to use where `risctl emulate` is given none."""
    tcp: ClassVar[bool] = False
    """Listen on TCP instead of a pty."""
    baud: int | None = None
    boot_s = 0.0
    latch_s = 0.0

    def __init__(self, spec: BoardSpec) -> None:
        self.spec = spec
        self.codes: Codes = np.zeros(spec.rows * spec.columns, dtype=np.uint8)

    @abstractmethod
    def boot(self) -> bytes:
        """Reset the parser, and return what the board prints when it starts. `codes` is already zero."""

    @abstractmethod
    def receive(self, data: bytes, busy: bool) -> bytes:
        """Take one byte (over TCP, one segment) and return the reply, if any. `busy`: the last is still leaving."""
