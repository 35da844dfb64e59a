"""A thread for each board: it writes the newest pattern, and restores it whenever the board comes back."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from risctl.arrays import Codes, Ints
from risctl.boards.driver import BoardError, Driver

IDLE_S = 0.05
RETRY_S = 0.1


@dataclass(slots=True, eq=False)
class Order:
    """A pattern on its way to the boards. Times are from time.perf_counter."""

    states: Ints | None = None
    codes: list[Codes] = field(default_factory=list)
    force: bool = False
    """Write even to a board that already shows its part."""
    outcome: str | None = None
    sent: float | None = None
    confirmed: float | None = None


class Doorbell:
    """Wakes one waiting thread, at a fraction of the cost of threading.Event."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def ring(self) -> None:
        if self._lock.locked():
            with suppress(RuntimeError):  # Another thread rang first.
                self._lock.release()

    def wait(self, timeout: float) -> bool:
        return self._lock.acquire(timeout=timeout)


class BoardWorker(threading.Thread):
    """Public attributes change only under `lock`. `changed(worker, link_changed)` is called with it held."""

    def __init__(
        self,
        index: int,
        name: str,
        driver: Driver,
        lock: threading.RLock,
        changed: Callable[["BoardWorker", bool], None],
    ) -> None:
        super().__init__(name=name, daemon=True)
        self.driver = driver
        self.link: Literal["connecting", "up", "down"] = "connecting"
        self.error: BoardError | None = None
        self.target: Order | None = None
        self.sending: Order | None = None
        self.shown: Order | None = None
        """The last order the board confirmed, or None when its state is unknown."""
        self.counters = {"writes": 0, "errors": 0, "reconnects": 0}
        self.beat = time.monotonic()
        self.bell = Doorbell()
        self.stopping = False
        self._index = index
        self._lock = lock
        self._changed = changed

    def run(self) -> None:
        connected = False
        while not self.stopping:
            self.beat = time.monotonic()
            try:
                if not connected:
                    self.driver.connect()
                    connected = True
                self._step()
            except Exception as error:  # A driver's bug must take down its link, not the daemon.
                connected = False
                self._lose(error if isinstance(error, BoardError) else BoardError("driver", f"driver bug: {error!r}"))
                time.sleep(RETRY_S)
        with suppress(Exception):
            self.driver.close()

    def _step(self) -> None:
        with self._lock:
            order, shown = self.target, self.shown
            if order is not shown:
                self.sending = order
            elif self.link != "up":
                self._come_up()
        if order is None or order is shown:
            if not self.bell.wait(IDLE_S):
                self.driver.check()
            return
        codes = order.codes[self._index]
        write = order.force or shown is None or codes.tobytes() != shown.codes[self._index].tobytes()
        if write:
            order.sent = order.sent or time.perf_counter()
            self.driver.apply(codes)
        with self._lock:
            self.counters["writes"] += write
            self.shown, self.sending = order, None
            if self.link == "up":
                self._changed(self, False)
            else:
                self._come_up()

    def _come_up(self) -> None:
        self.counters["reconnects"] += self.link == "down"
        self.link, self.error = "up", None
        self._changed(self, True)

    def _lose(self, error: BoardError) -> None:
        with self._lock:
            news = self.error is None or self.error.code != error.code
            self.counters["errors"] += 1
            self.link, self.error, self.shown, self.sending = "down", error.with_traceback(None), None, None
            self._changed(self, news)
