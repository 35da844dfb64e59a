"""Moves the boards from pattern to pattern in step, and decides what became of each."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Generic, Protocol, TypeVar

from risctl.boards.doorbell import Doorbell
from risctl.boards.driver import Driver
from risctl.boards.worker import BoardWorker, Order

T = TypeVar("T", bound=Order)
T_contra = TypeVar("T_contra", bound=Order, contravariant=True)
UNCONFIRMED_S = 0.02
"""A board that never replies is taken to have latched this long after its frame has crossed the wire."""


class Witness(Protocol[T_contra]):
    """Is told, with the lock held, when one pattern is known to stand on every board (time.perf_counter)."""

    def stands(self, order: T_contra, at: float) -> None:
        """From this time on."""

    def leaves(self, at: float) -> None:
        """Until this time."""

    def breaks(self) -> None:
        """A board has failed."""


class Dispatcher(Generic[T]):
    """Hold `lock` to use it. The callbacks run with the lock held and must be quick.

    The newest order waits until every board has finished the last one. Otherwise boards drift apart under a stream,
    and show a mix of patterns that nobody chose. A board that is down or overdue is not waited for.

    `settled(order, outcome)` is called once an order: "applied" when every board shows it at the same time, "failed"
    when a link is down, "superseded" when a newer one took its place. `restored(order)` is called when the newest
    order, already settled, stands on every board again after a fault.
    """

    def __init__(
        self,
        drivers: Mapping[str, Driver],
        settled: Callable[[T, str], None],
        restored: Callable[[T], None],
        link_changed: Callable[[BoardWorker], None],
    ) -> None:
        self.lock = threading.RLock()
        self.workers = [BoardWorker(i, *item, self.lock, self._changed) for i, item in enumerate(drivers.items())]
        self.target: T | None = None
        """The newest order."""
        self.witness: Witness[T] | None = None
        self._settling_s = max((d.update_s + UNCONFIRMED_S for d in drivers.values() if not d.confirms), default=0.0)
        self._offered: T | None = None
        self._open: list[T] = []
        self._standing: T | None = None
        self._settled = settled
        self._restored = restored
        self._link_changed = link_changed
        self._bell = Doorbell()
        self._stopping = False

    def start(self) -> None:
        for worker in self.workers:
            worker.start()
        if len(self.workers) > 1:
            threading.Thread(target=self._give_up_on_overdue_boards, name="pacer", daemon=True).start()

    def stop(self, timeout: float) -> None:
        """Call without the lock. A worker stuck in its driver is left behind."""
        self._stopping = True
        self._bell.ring()
        for worker in self.workers:
            worker.stopping = True
            worker.bell.ring()
        deadline = time.monotonic() + timeout
        for worker in self.workers:
            if worker.is_alive():
                worker.join(max(0, deadline - time.monotonic()))
        with self.lock:
            while self._open:
                self._settled(self._open.pop(), "failed")

    def submit(self, order: T) -> None:
        none_waited = self.target is self._offered
        self.target = order
        if len(self.workers) == 1:
            self._offer()
        elif self._advance() > 0 and none_waited:
            self._bell.ring()
        self._judge()
        if self.any_down():
            self._settled(order, "failed")
        else:
            self._open.append(order)

    def any_down(self) -> bool:
        return any(worker.link == "down" for worker in self.workers)

    def stands(self, order: T | None, among: list[BoardWorker] | None = None) -> bool:
        """Whether every board has confirmed this order and none has been sent another since."""
        workers = self.workers if among is None else among
        return all(worker.shown is order and worker.sending is None for worker in workers)

    def lead_s(self) -> float:
        """How long after an order starts the one before is sure to stand on every board."""
        return min(worker.lead_s for worker in self.workers)

    def _offer(self) -> None:
        self._offered = order = self.target
        assert order is not None
        if self.witness:
            self.witness.leaves(time.perf_counter() + self.lead_s())
        for worker in self.workers:
            worker.offer(order)

    def _advance(self) -> float:
        """Start the newest order once no board is busy. Returns how long it may still have to wait, or -1."""
        if self.target is self._offered:
            return -1
        busy = [w.due for w in self.workers if w.link != "down" and w.shown is not self._offered]
        if (wait_s := max(busy, default=-math.inf) - time.perf_counter()) > 0:
            return wait_s
        self._offer()
        return -1

    def _give_up_on_overdue_boards(self) -> None:
        while not self._stopping:
            with self.lock:
                wait_s = self._advance()
                self._judge()
            self._bell.wait(wait_s)

    def _changed(self, worker: BoardWorker, link_changed: bool) -> None:
        if link_changed:
            self._link_changed(worker)
        target = self.target
        standing = target if target is not None and self.stands(target) else None
        if standing is not None and standing is not self._standing and standing.outcome is not None:
            self._restored(standing)
        if self.witness and worker.link == "down":
            self.witness.breaks()
        elif self.witness and standing is not None and standing is not self._standing:
            self.witness.stands(standing, time.perf_counter() + self._settling_s)
        self._standing = standing
        self._judge()  # Before the boards move on.
        if self._advance() > 0:
            self._bell.ring()  # The slowest of those still busy may be due sooner.

    def _judge(self) -> None:
        for order in self._open.copy():
            if self.stands(order):
                order.confirmed = time.perf_counter()
                outcome = "applied"
            elif self.any_down():
                outcome = "failed"
            elif order is self.target or all(self._still_on(w, order) for w in self.workers):
                continue
            else:
                outcome = "superseded"
            self._open.remove(order)
            self._settled(order, outcome)

    @staticmethod
    def _still_on(worker: BoardWorker, order: Order) -> bool:
        return worker.target is order or (worker.sending or worker.shown) is order
