"""The newest-only slot between intake and the boards, and the fate of every estimate."""

import itertools
import threading
import time
from collections.abc import Callable, Mapping

from risctl.arrays import Ints
from risctl.boards.dispatcher import Dispatcher
from risctl.boards.doorbell import Doorbell
from risctl.boards.driver import Driver
from risctl.boards.worker import BoardWorker
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket
from risctl.journal import Throttle
from risctl.messages.estimate import Estimate
from risctl.service.ledger import Ledger

INLINE_COST_S = 0.001


class Tracker:
    """`report(ticket, restored)` and `link_changed(worker)` are called with `lock` held, and must be quick."""

    def __init__(
        self,
        controller: Controller,
        drivers: Mapping[str, Driver],
        report: Callable[[Ticket, bool], None],
        link_changed: Callable[[BoardWorker], None],
    ) -> None:
        self.controller = controller
        self.boards = Dispatcher[Ticket](drivers, self._settle, lambda ticket: report(ticket, True), link_changed)
        self.lock = self.boards.lock
        self.ledger = Ledger()
        self.held = False
        self.newest: Ticket | None = None
        self.followed: Ticket | None = None
        """Where tracking resumes: the newest estimate, but never one that a script gave during a hold."""
        self.last_rejection: str | None = None
        self.beat = time.monotonic()
        self._report = report
        self._slot: Ticket | None = None
        self._active: Ticket | None = None
        self._numbers = itertools.count(1)
        self._bell = Doorbell()
        self._stopping = False
        self._prober: threading.Thread | None = None
        self._problems = Throttle()

    def start(self) -> None:
        self.boards.start()
        threading.Thread(target=self._run, name="solver", daemon=True).start()

    def stop(self) -> None:
        self._stopping = True
        self.hold()

    def offer(
        self, estimate: Estimate, arrived: float, older: int = 0, awaited: bool = False, despite_hold: bool = False
    ) -> Ticket:
        """Put an estimate in the slot. `older` more came in the same message. Follow with `work` or `wake`."""
        ticket = Ticket(estimate=estimate, arrived=arrived, decoded=time.perf_counter(), awaited=awaited, force=awaited)
        with self.lock:
            ticket.number, ticket.controller, self.newest = next(self._numbers), self.controller, ticket
            if not (awaited and self.held):
                self.followed = ticket
            self.ledger.counters["received"] += 1
            if older:
                self.ledger.count("superseded", older)
            if self.held and not despite_hold:
                self._settle(ticket, "held")
            else:
                self._fill_slot(ticket)
        return ticket

    def reject(self, reason: str) -> None:
        with self.lock:
            self.ledger.count("rejected")
            self.last_rejection = reason
        self._problems.log("warning", "estimate rejected", reason=reason)

    def work(self) -> None:
        """Solve here if that is quicker than waking a thread; a longer solve must not hold up the caller."""
        if self.controller.last_cost_s > INLINE_COST_S or not self._step():
            self.wake()

    def wake(self) -> None:
        self._bell.ring()

    def hold(self) -> None:
        with self.lock:
            self.held = True
            for ticket in (self._active, self._slot):
                if ticket is not None and ticket.outcome is None:
                    self._settle(ticket, "held")
            self._slot = None

    def show(self, states: Ints, source: str) -> Ticket:
        """Write a given pattern to every board."""
        with self.lock:
            codes = self.controller.surface.encode(states)
            ticket = Ticket(states, codes, True, source=source, controller=self.controller, awaited=True)
            ticket.number, ticket.arrived = next(self._numbers), time.perf_counter()
            ticket.ready = ticket.arrived
            self.boards.submit(ticket)
        return ticket

    def resume(self, source: str = "resume", otherwise: Ints | None = None) -> None:
        """Track again, starting from the newest estimate, or from `otherwise` if none is fresh."""
        with self.lock:
            self.held = False
            newest = self.newest = self.followed
            if newest and newest.estimate and self._slot is None and not self._stale(newest):
                self._fill_slot(
                    Ticket(
                        source=source, estimate=newest.estimate, number=next(self._numbers), arrived=time.perf_counter()
                    )
                )
            elif otherwise is not None:
                self.show(otherwise, source)
        self.wake()

    def pattern(self) -> Ints | None:
        """The pattern that the boards show or are about to."""
        return self.boards.target.states if self.boards.target else None

    def _fill_slot(self, ticket: Ticket) -> None:
        if self._slot is not None:
            self._settle(self._slot, "superseded")
        self._slot = ticket

    def _run(self) -> None:
        while not self._stopping:
            self.beat = time.monotonic()
            if not self._step():
                self._bell.wait(0.1)

    def _step(self) -> bool:
        """Decide the estimate in the slot. False if there is none, or another thread is deciding."""
        with self.lock:
            ticket, controller = self._slot, self.controller
            if ticket is None or ticket.estimate is None or self._active is not None:
                return False
            self._slot, ticket.controller = None, controller
            if self._stale(ticket):
                self._settle(ticket, "stale")
                return True
            self._active = ticket
            if controller.settings.min_gain_db and ticket.source == "estimate" and not ticket.force:
                ticket.previous = self.pattern()
        ticket.started = time.perf_counter()
        try:
            decision = controller.decide(ticket.estimate.values, ticket.arrived, ticket.previous)
        except Exception as error:  # Out of memory, say. The next estimate may still succeed.
            self._problems.log("error", "solver failed", error=repr(error))
            decision = None
        with self.lock:
            self._active = None
            if self._slot is not None:
                self.wake()
            if ticket.outcome is not None:  # A hold arrived meanwhile.
                return True
            if decision is None:
                self._settle(ticket, "failed")
            elif controller is not self.controller:  # So did a reload: the answer is for the old profile.
                if self._slot is None:
                    self._slot = ticket
                    self.wake()
                else:
                    self._settle(ticket, "superseded")
            else:
                ticket.states, ticket.codes, ticket.power = decision.states, decision.codes, decision.power
                ticket.algorithm, ticket.ready = decision.algorithm, time.perf_counter()
                self._dispatch(ticket)
        if ticket.algorithm == "eapq" and controller.settings.algorithm == "auto":
            self._probe(controller, ticket.estimate)
        return True

    def _dispatch(self, ticket: Ticket) -> None:
        target = self.boards.target
        if (
            target is not None
            and not ticket.force
            and target.controller is ticket.controller
            and all(new.tobytes() == old.tobytes() for new, old in zip(ticket.codes, target.codes, strict=True))
            and not self.boards.any_down()
        ):
            self._settle(ticket, "unchanged")
        else:
            self.boards.submit(ticket)

    def _probe(self, controller: Controller, estimate: Estimate) -> None:
        if controller.budget.probe_due() and not (self._prober and self._prober.is_alive()):
            self._prober = threading.Thread(target=controller.probe, args=(estimate.values,), name="probe", daemon=True)
            self._prober.start()

    def _stale(self, ticket: Ticket) -> bool:
        limit_ms = self.controller.settings.max_age_ms
        if limit_ms is None or ticket.estimate is None:
            return False
        sent = ticket.estimate.time
        return 1000 * max(time.perf_counter() - ticket.arrived, 0 if sent is None else time.time() - sent) > limit_ms

    def _settle(self, ticket: Ticket, outcome: str) -> None:
        ticket.outcome = outcome
        if ticket.source == "estimate":
            self.ledger.close(ticket)
        self._report(ticket, False)
