"""A thread for each board: it writes the newest pattern, and restores it whenever the board comes back."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from risctl.arrays import Codes, Ints
from risctl.boards.doorbell import Doorbell
from risctl.boards.driver import BoardError, Driver, EagerDriver

IDLE_S = 0.05
"""How long a worker with no pattern to send sleeps between looks at its board."""
RETRY_S = 0.1
FIRST_GUESS_S = 0.025
"""How long an update is taken to last until some have been timed: a USB adapter can add 16 ms to the wire's time."""
LATE_FACTOR = 2
SLACK_S = 0.005
"""A board is late after LATE_FACTOR times its usual update time, plus this for the scheduling of threads."""
TIMED_UPDATES = 5
"""The usual update time is the median of this many, which ignores two stalls."""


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
        self.due = 0.0
        """When this board becomes overdue with its target (time.perf_counter)."""
        self.lead_s: float = getattr(driver, "lead_s", 0.0)
        """How long after a write begins the old pattern is sure to stand."""
        self.counters = {"writes": 0, "errors": 0, "reconnects": 0}
        self.beat = time.monotonic()
        self.bell = Doorbell()
        self.stopping = False
        self._contacted = 0.0
        self._began = 0.0
        self._durations: deque[float] = deque(maxlen=TIMED_UPDATES)
        self._late_after_s = LATE_FACTOR * max(driver.update_s, FIRST_GUESS_S) + SLACK_S
        self._idle = False
        """While true, this thread leaves the driver alone."""
        self._eager = driver if isinstance(driver, EagerDriver) else None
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

    def offer(self, order: Order) -> None:
        """Make this the pattern to show. Call with the lock held."""
        now = time.perf_counter()
        if self.shown is self.target:  # A board that is behind stays overdue, so that it delays the others only once.
            self.due = now + self._late_after_s
        self.target = order
        if not self._idle:  # It looks at the target before it waits again.
            return
        # Waking this thread costs as much as a solve, so the frame leaves from the caller's, and the reply wakes it.
        if self._eager and self._must_write(order):
            self._idle = False
            self._take(order, now)
            if self._eager.begin_apply(order.codes[self._index]):
                return
        self.bell.ring()

    def _take(self, order: Order, now: float) -> None:
        self.sending = order
        self._began = now
        order.sent = order.sent or now

    def _must_write(self, order: Order) -> bool:
        shown, index = self.shown, self._index
        return order.force or shown is None or order.codes[index].tobytes() != shown.codes[index].tobytes()

    def _step(self) -> None:
        with self._lock:
            if self.sending is None and self.target is not None and self.target is not self.shown:
                self._take(self.target, time.perf_counter())
            order = self.sending
            self._idle = order is None
            if self._idle and self.link != "up":
                self._come_up()
        if order is None:
            rung = self.bell.wait(IDLE_S, self._eager.descriptor() if self._eager else None)
            with self._lock:
                self._idle = False
                undisturbed = not rung and self.sending is None
            if undisturbed:
                self._check()
            return
        if write := self._must_write(order):
            self.driver.apply(order.codes[self._index])
            self._contacted = time.monotonic()
        elif time.monotonic() - self._contacted > IDLE_S:  # Orders that change only other boards keep this one awake.
            self._check()
        with self._lock:
            self.counters["writes"] += write
            self.shown = order
            self.sending = None
            self._time_update(write)
            if self.link == "up":
                self._changed(self, False)
            else:
                self._come_up()

    def _time_update(self, wrote: bool) -> None:
        now = time.perf_counter()
        if wrote:
            self._durations.append(now - self._began)
            if now - self._began < self.lead_s:  # Native USB ignores the baud rate, so the wire's time means nothing.
                self.lead_s = 0.0
            usual_s = sorted(self._durations)[(len(self._durations) - 1) // 2]
            self._late_after_s = LATE_FACTOR * max(usual_s, self.driver.update_s) + SLACK_S
        self.due = now + self._late_after_s  # If it was behind, it is waited for again while it catches up.

    def _check(self) -> None:
        self.driver.check()
        self._contacted = time.monotonic()

    def _come_up(self) -> None:
        self.counters["reconnects"] += self.link == "down"
        self.link = "up"
        self.error = None
        self._changed(self, True)

    def _lose(self, error: BoardError) -> None:
        with self._lock:
            news = self.error is None or self.error.code != error.code
            self.counters["errors"] += 1
            self.link = "down"
            self.error = error.with_traceback(None)
            self.shown = None
            self.sending = None
            self._changed(self, news)
