"""Following estimates: the newest-only slot between the intake and the solver."""

import threading
import time

from risctl.arrays import Ints
from risctl.boards.doorbell import Doorbell
from risctl.decisions.controller import Controller, Decision
from risctl.decisions.searching import Findings
from risctl.decisions.ticket import Ticket
from risctl.errors import InputError
from risctl.journal import Throttle
from risctl.messages.estimate import Estimate
from risctl.service.control.owner import Owner
from risctl.system.clock import unix_now

INLINE_COST_S = 0.001


class Tracker:
    def __init__(self, owner: Owner) -> None:
        self.owner = owner
        self.newest: Ticket | None = None
        self.last_rejection: str | None = None
        self.searched: tuple[int, Findings] | None = None
        """The seq and findings of the last decision, if it was a search."""
        self.beat = time.monotonic()
        self._followed: Ticket | None = None
        """Where tracking resumes: the newest estimate, but never one that a script gave during a hold."""
        self._slot: Ticket | None = None
        self._active: Ticket | None = None
        self._bell = Doorbell()
        self._stopping = False
        self._prober: threading.Thread | None = None
        self._problems = Throttle()
        owner.followers.append(self)

    def start(self) -> None:
        threading.Thread(target=self._run, name="solver", daemon=True).start()

    def stop(self) -> None:
        self._stopping = True

    def offer(
        self, estimate: Estimate, arrived: float, older: int = 0, awaited: bool = False, lease: str | None = None
    ) -> Ticket:
        """Put an estimate in the slot. `older` more came in the same message. Follow with `work` or `wake`.

        One that does not fit the objective raises InputError, before it can take a good one's place.
        """
        owner = self.owner
        if estimate.values.ndim > 1 or owner.controller.always_searches:
            owner.controller.problem(estimate.values, estimate.frequencies_hz)
        ticket = Ticket(
            estimate=estimate, arrived=arrived, decoded=time.perf_counter(), awaited=awaited, force=awaited, lease=lease
        )
        with owner.lock:
            ticket.number = next(owner.numbers)
            ticket.controller = owner.controller
            self.newest = ticket
            if not (awaited and owner.held):
                self._followed = ticket
            owner.statistics.counters["received"] += 1
            if older:
                owner.statistics.count("superseded", older)
            if owner.allows(ticket):
                if self._slot is not None:
                    owner.settle(self._slot, "superseded")
                self._slot = ticket
            else:
                owner.settle(ticket, "held")
        return ticket

    def reject(self, reason: str) -> None:
        with self.owner.lock:
            self.owner.statistics.count("rejected")
            self.last_rejection = reason
        self._problems.log("warning", "estimate rejected", reason=reason)

    def work(self) -> None:
        """Solve here if that is quicker than waking a thread; a longer solve must not hold up the caller."""
        if self.owner.controller.last_cost_s > INLINE_COST_S or not self._step(may_search=False):
            self.wake()

    def wake(self) -> None:
        self._bell.ring()

    def cancel(self, outcome: str) -> None:
        for ticket in (self._active, self._slot):
            if ticket is not None and ticket.outcome is None:
                self.owner.settle(ticket, outcome)
        self._slot = None

    def restart(self, source: str) -> None:
        newest = self.newest = self._followed
        under_way = self._slot or (self._active and self._active.outcome is None)
        if newest and newest.estimate and not under_way and not self._stale(newest):
            number = next(self.owner.numbers)
            self._slot = Ticket(source=source, estimate=newest.estimate, number=number, arrived=time.perf_counter())
            self._slot.controller = self.owner.controller
            self.wake()

    def stand_in(self, controller: Controller) -> Ints | None:
        estimate = self._followed.estimate if self._followed else None
        if estimate is None:
            return None
        try:  # One step, because the lock is held.
            return controller.decide(estimate.values, 0, None, "optimal", estimate.frequencies_hz, steps=1).states
        except InputError:
            return None

    def parting(self) -> Ints | None:
        return None

    def _run(self) -> None:
        while not self._stopping:
            self.beat = time.monotonic()
            if not self._step():
                self._bell.wait(0.1)

    def _step(self, may_search: bool = True) -> bool:
        """Decide the estimate in the slot. False if there is none, or it is for another thread to decide."""
        owner = self.owner
        with owner.lock:
            ticket = self._slot
            if ticket is None or ticket.estimate is None or self._active is not None:
                return False
            controller, estimate = owner.controller, ticket.estimate
            searches = estimate.values.ndim > 1 or controller.always_searches
            if searches and not may_search:
                return False
            self._slot = None
            ticket.controller = controller
            if self._stale(ticket):
                owner.settle(ticket, "stale")
                return True
            self._active = ticket
            if (searches or controller.settings.min_gain_db) and ticket.source == "estimate" and not ticket.force:
                ticket.previous = owner.pattern()
        ticket.started = time.perf_counter()
        decision = misfit = None
        try:
            if searches:
                decision = self._search(ticket, estimate, controller)
            else:
                decision = controller.decide(estimate.values, ticket.arrived, ticket.previous)
        except InputError as error:  # It was let in under the settings before a reload.
            misfit = str(error)
        except Exception as error:  # Out of memory, say. The next estimate may still succeed.
            self._problems.log("error", "solver failed", error=repr(error))
        with owner.lock:
            self._active = None
            if self._slot is not None:
                self.wake()
            if ticket.outcome is not None:  # The surface changed hands meanwhile.
                return True
            if controller is not owner.controller:  # A reload came meanwhile: the answer is for the old profile.
                if self._slot is None:
                    self._slot = ticket
                    self.wake()
                else:
                    owner.settle(ticket, "superseded")
            elif misfit:
                self.last_rejection = misfit
                self._problems.log("warning", "estimate rejected", reason=misfit)
                owner.settle(ticket, "rejected")
            elif decision is None:
                owner.settle(ticket, "failed")
            else:
                ticket.states = decision.states
                ticket.codes = decision.codes
                ticket.power = decision.power
                ticket.algorithm = decision.algorithm
                ticket.findings = decision.findings
                ticket.ready = time.perf_counter()
                owner.propose(ticket)
                self.searched = (estimate.seq, decision.findings) if decision.findings else None
        if ticket.algorithm == "eapq" and controller.settings.algorithm == "auto":
            self._probe(controller, ticket.estimate)
        return True

    def _search(self, ticket: Ticket, estimate: Estimate, controller: Controller) -> Decision:
        def wanted() -> bool:
            self.beat = time.monotonic()  # A long search that takes its steps is not a hang.
            return ticket.outcome is None and controller is self.owner.controller and not self._stopping

        values, frequencies_hz = estimate.values, estimate.frequencies_hz
        # Reading a band as JSON can take the whole budget, and a script that waits is better served by a search.
        since = ticket.decoded if ticket.awaited and ticket.decoded else ticket.arrived
        return controller.decide(values, since, ticket.previous, frequencies_hz=frequencies_hz, wanted=wanted)

    def _probe(self, controller: Controller, estimate: Estimate) -> None:
        if controller.budget.probe_due() and not (self._prober and self._prober.is_alive()):
            self._prober = threading.Thread(target=controller.probe, args=(estimate.values,), name="probe", daemon=True)
            self._prober.start()

    def _stale(self, ticket: Ticket) -> bool:
        limit_ms = self.owner.controller.settings.max_age_ms
        if limit_ms is None or ticket.estimate is None:
            return False
        sent = ticket.estimate.time
        return 1000 * max(time.perf_counter() - ticket.arrived, 0 if sent is None else unix_now() - sent) > limit_ms
