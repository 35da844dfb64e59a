"""Logging that never blocks its caller, even when nothing reads stderr."""

import os
import queue
import threading
import time
from contextlib import suppress
from functools import partialmethod
from typing import Any

import structlog

from risctl import system

log: Any = structlog.get_logger()

ERROR = 3  # syslog's priorities.
WARNING = 4
INFO = 6


def stderr_is_journal() -> bool:
    """JOURNAL_STREAM is inherited by processes whose stderr leads elsewhere, so it names a device and an inode."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def with_priority(priority: int, text: str) -> str:
    """journald takes each line for an entry, and the entry's level from this prefix."""
    return "\n".join(f"<{priority}>{line}" for line in text.split("\n"))


class LogWriter:
    """A structlog logger whose lines leave on a thread of their own. Lines past the queue's size are dropped."""

    def __init__(self, log_format: str) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(1000)
        self._to_journal = stderr_is_journal()
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()
        renderer = (
            structlog.processors.JSONRenderer()
            if log_format == "json"
            # The event's width goes by position, because structlog has renamed that argument.
            else structlog.dev.ConsoleRenderer(20, colors=system.LOG_COLOURS and os.isatty(2), sort_keys=False)
        )
        stamp = [] if self._to_journal else [structlog.processors.TimeStamper(fmt="iso")]
        processors: list[Any] = [
            structlog.processors.add_log_level,
            *stamp,
            structlog.processors.format_exc_info,
            renderer,
        ]
        structlog.configure(processors=processors, logger_factory=lambda: self)

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(0.2)

    def _put(self, priority: int, line: str) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(with_priority(priority, line) if self._to_journal else line)

    info = partialmethod(_put, INFO)
    warning = partialmethod(_put, WARNING)
    error = partialmethod(_put, ERROR)

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):
                os.write(2, line.encode(errors="replace") + b"\n")


class Throttle:
    """Lets a burst of log lines through, then one an interval, saying how many were left out."""

    def __init__(self, burst: int = 5, interval_s: float = 5.0) -> None:
        self._burst = burst
        self._interval_s = interval_s
        self._credit = float(burst)
        self._at = time.monotonic()
        self._skipped = 0

    def log(self, level: str, event: str, **fields: Any) -> None:
        now = time.monotonic()
        self._credit = min(self._burst, self._credit + (now - self._at) / self._interval_s)
        self._at = now
        if self._credit < 1:
            self._skipped += 1
            return
        getattr(log, level)(event, **fields, **({"not_logged": self._skipped} if self._skipped else {}))
        self._credit = self._credit - 1
        self._skipped = 0
