"""The ways in which a process is told to stop."""

import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

HANG_UP: int | None = getattr(signal, "SIGHUP", None)
BACKGROUND_READ: int | None = getattr(signal, "SIGTTIN", None)
SLICE_S = 0.1
_CTRL_C_EVENT = 0
_CLOSING_S = 30
"""Longer than Windows waits for a program whose console is closed, which is 5 s."""


def handle(number: int | None, handler: Callable[[int, Any], object] | int) -> None:
    """Does nothing for a signal that this system lacks."""
    if number is not None:
        signal.signal(number, handler)


def slices(timeout_s: float | None) -> Iterator[float]:
    """Short waits that add up to the timeout. On Windows, Ctrl-C is noticed only between waits."""
    timeout_s = math.inf if timeout_s is None else timeout_s
    deadline = time.perf_counter() + timeout_s
    yield min(timeout_s, SLICE_S)
    while (left_s := deadline - time.perf_counter()) > 0:
        yield min(left_s, SLICE_S)


@cache  # It also keeps the handler alive.
def interrupt_on_console_close() -> object:
    """On Windows, makes Ctrl-Break and the console's closing act as Ctrl-C."""
    handler = None
    if sys.platform == "win32":
        import ctypes

        def on_event(event: int) -> bool:
            if event == _CTRL_C_EVENT:
                return False  # Python's own handler is next.
            signal.raise_signal(signal.SIGINT)
            time.sleep(_CLOSING_S)  # Windows ends the process as soon as this returns.
            return True

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_event)
        ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(handler, True)
    return handler
