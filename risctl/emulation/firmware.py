"""The base of an emulated board's firmware: its parser, with no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from risctl.arrays import Codes
from risctl.boards.driver import BoardSpec


class Reset(Exception):
    """Raised by `Firmware.receive` to reboot the board.

    >>> def receive(self, data, busy):
    ...     raise Reset
    """


class HangUp(Exception):
    """Raised by `Firmware.receive` to send its argument, if any, and close a TCP connection.

    >>> def receive(self, data, busy):
    ...     raise HangUp(b"bad frame")
    """


class Firmware(ABC):
    """An emulated board's parser. It latches a pattern by assigning a new array to `codes` (rows x columns,).

    Set `baud` for pacing, `boot_s` and `latch_s` for its delays in seconds, and `tcp` to listen on a socket.

    >>> class OneByte(Firmware):
    ...     def boot(self): return b"ready"
    ...     def receive(self, data, busy):
    ...         self.codes = unpack(data, 1, 8)
    ...         return b"ok"
    >>> OneByte(BoardSpec(None, 1, 8, 1)).receive(b"A", busy=False)
    b'ok'
    """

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
