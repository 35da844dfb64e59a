"""Hands each pattern to every board at once, and decides what became of it."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from risctl.boards.driver import Driver
from risctl.boards.worker import BoardWorker, Order

T = TypeVar("T", bound=Order)


class Dispatcher(Generic[T]):
    """Hold `lock` to use it. The callbacks run with the lock held and must be quick.

    `settled(order, outcome)` is called once an order: "applied" when every board shows it at the same time, "failed"
    when a link is down, "superseded" when a board has moved on. `restored(order)` is called when the newest order,
    already settled, stands on every board again after a fault.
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
        self._open: list[T] = []
        self._standing: T | None = None
        self._settled, self._restored, self._link_changed = settled, restored, link_changed

    def start(self) -> None:
        for worker in self.workers:
            worker.start()

    def stop(self, timeout: float) -> None:
        """Call without the lock. A worker stuck in its driver is left behind."""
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
        self.target = order
        for worker in self.workers:
            worker.offer(order)
        self._judge()
        if self.any_down():
            self._settled(order, "failed")
        else:
            self._open.append(order)

    def any_down(self) -> bool:
        return any(worker.link == "down" for worker in self.workers)

    def stands(self, order: T, among: list[BoardWorker] | None = None) -> bool:
        """Whether every board has confirmed this order and none has been sent another since."""
        return all(worker.shown is order and worker.sending is None for worker in among or self.workers)

    def _changed(self, worker: BoardWorker, link_changed: bool) -> None:
        if link_changed:
            self._link_changed(worker)
        target = self.target
        standing = target if target is not None and self.stands(target) else None
        if standing is not None and standing is not self._standing and standing.outcome is not None:
            self._restored(standing)
        self._standing = standing
        self._judge()

    def _judge(self) -> None:
        for order in self._open.copy():
            if self.stands(order):
                order.confirmed, outcome = time.perf_counter(), "applied"
            elif self.any_down():
                outcome = "failed"
            elif order is self.target or all((w.sending or w.shown) is order for w in self.workers):
                continue
            else:
                outcome = "superseded"
            self._open.remove(order)
            self._settled(order, outcome)
