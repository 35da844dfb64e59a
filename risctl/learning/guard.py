"""Calling a user's code on a thread of its own, so that the caller outlives an exit or a hang, and keeps its stdout.

A thread cannot contain everything: a crash in compiled code, or a hang there that holds Python's lock, stops us too.
"""

import ctypes
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from risctl.errors import RisctlError

T = TypeVar("T")

POLL_S = 0.1
"""On Windows, Ctrl-C is noticed only between waits."""
GRACE_S = 1.0
"""After Ctrl-C, a call may take this long to finish, so that its caller can still ask for the best pattern."""
MAX_MESSAGE_CHARACTERS = 300
PACKAGE = Path(__file__).parent.parent


class Fault(RisctlError):
    """What the code did wrong, in words that can follow its name."""


def caught(call: Callable[[], T], kinds: type[BaseException] = Exception) -> T:
    """Call here and now. What it raises becomes a Fault that gives the line."""
    try:
        return call()
    except Fault:
        raise
    except kinds as error:
        what = traceback.format_exception_only(error)[-1].strip()[:MAX_MESSAGE_CHARACTERS]
        if isinstance(error, SyntaxError) and error.filename:
            raise Fault(f"raised {what} ({error.filename}, line {error.lineno})") from error
        raise Fault(f"raised {what}{_place(traceback.extract_tb(error.__traceback__))}") from error


def _place(stack: traceback.StackSummary) -> str:
    """The deepest line in the user's own file: the first file on the stack that is neither ours nor Python's."""
    ours = (str(PACKAGE / "learning"), "<", str(Path(threading.__file__)))
    theirs = [frame for frame in stack if not frame.filename.startswith(ours)]
    lines = [frame for frame in theirs if frame.filename == theirs[0].filename]
    return f" ({lines[-1].filename}, line {lines[-1].lineno})" if lines else ""


class Guard:
    """Its calls all run on one thread, in order. After one has overrun its time, use it no more."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._results: SimpleQueue[tuple[Any, Fault | None]] = SimpleQueue()
        self._thread = _UserThread(target=_serve, args=(self._calls, self._results), name="strategy", daemon=True)
        self._thread.start()
        self._close = weakref.finalize(self, self._calls.put, None)

    def call(self, call: Callable[[], T], limit_s: float, advice: str) -> T:
        """`advice` ends the message of a hang."""
        if not self._close.alive:
            raise Fault("was not called, as an earlier call never finished")
        if not isinstance(sys.stdout, _Stdout):
            sys.stdout = _Stdout(sys.stdout)
        try:
            self._calls.put(call)
            result = self._wait(limit_s)
        except BaseException:  # Ctrl-C.
            if self._wait(GRACE_S) is None:
                self._abandon()
            raise
        if result is None:
            frame = sys._current_frames().get(self._thread.ident or 0)
            place = _place(traceback.extract_stack(frame)) if frame else ""
            self._abandon()
            raise Fault(f"did not return in {limit_s:g} s{place}; {advice}")
        value: T = result[0]
        if result[1]:
            raise result[1]
        return value

    def _wait(self, limit_s: float) -> tuple[Any, Fault | None] | None:
        deadline = time.monotonic() + limit_s
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                return self._results.get(timeout=min(left_s, POLL_S))
            except Empty:
                continue
        return None

    def _abandon(self) -> None:
        """Raise SystemExit in the thread at its next line of Python, or a busy loop would slow us for good."""
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
        )
        self._close()


def _serve(calls: SimpleQueue[Callable[[], Any] | None], results: SimpleQueue[tuple[Any, Fault | None]]) -> None:
    while call := calls.get():
        try:
            results.put((caught(call, BaseException), None))
        except Fault as fault:
            results.put((None, fault))
        del call  # It may refer to the Guard, whose end is what ends this thread.


class _UserThread(threading.Thread):
    pass


class _Stdout:
    """Sends what the user's code prints to stderr, even after it was given up on."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if isinstance(threading.current_thread(), _UserThread) else self._stream, name)
