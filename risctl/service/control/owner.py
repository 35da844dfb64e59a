"""Who has the surface: tracking, a plain hold, or a script's lease. Every change of pattern goes through here."""

import itertools
import secrets
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from risctl.arrays import Ints
from risctl.boards.dispatcher import Dispatcher
from risctl.boards.driver import Driver
from risctl.boards.worker import BoardWorker
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket
from risctl.errors import CommandError, InputError
from risctl.journal import log
from risctl.schema import located
from risctl.service.control.saved_hold import A_SCRIPT, Lease, SavedState, StateFile, fingerprint, geometry
from risctl.service.counters import Statistics
from risctl.surfaces.board import Board
from risctl.surfaces.surface import Surface


class Follower(Protocol):
    """Works out patterns, and hands them to `Owner.propose`. Called with the lock held."""

    def cancel(self, outcome: str) -> None:
        """The surface has changed hands: settle all that is not yet proposed, with this outcome."""

    def restart(self, source: str) -> None:
        """The surface tracks again, or with new settings."""

    def stand_in(self, controller: Controller) -> Ints | None:
        """A pattern for new boards that cannot show the present one."""

    def parting(self) -> Ints | None:
        """The pattern to leave for a hold, if the present one is only a probe."""


class Owner:
    """`report(ticket, restored)` and `link_changed(worker)` are called with `lock` held, and must be quick."""

    def __init__(
        self,
        controller: Controller,
        drivers: Mapping[str, Driver],
        file: StateFile,
        report: Callable[[Ticket, bool], None],
        link_changed: Callable[[BoardWorker], None],
    ) -> None:
        self.controller = controller
        self.boards = Dispatcher[Ticket](drivers, self.settle, lambda ticket: report(ticket, True), link_changed)
        self.lock = self.boards.lock
        self.file = file
        self.statistics = Statistics()
        self.followers: list[Follower] = []
        self.numbers = itertools.count(1)
        self.held = False
        self.lease: Lease | None = None
        self._report = report
        self._fingerprint = fingerprint(controller.surface)
        self._renewed = time.monotonic()

    @property
    def surface(self) -> Surface:
        return self.controller.surface

    def pattern(self) -> Ints | None:
        """The pattern that the boards show or are about to."""
        return self.boards.target.states if self.boards.target else None

    def found(self) -> Ints | None:
        """What the boards showed before the daemon's first pattern, if every one of them can tell."""
        read: list[Any] = [getattr(w.driver, "found", None) if w.link == "up" else None for w in self.boards.workers]
        with suppress(InputError):  # One has a code that its profile lacks, or splits a group.
            if all(codes is not None for codes in read):
                return self.surface.checked(np.concatenate(list(map(Board.decode, self.surface.boards, read))))
        return None

    def restorable(self) -> bool:
        """Whether the present lease, or else one taken now, has a pattern to go back to."""
        lease = self.lease
        return lease.previous is not None if lease else self.pattern() is not None or self.found() is not None

    def admit(self, token: str | None) -> None:
        """Refuse a request that would disturb another script's measurement, or that comes from an ended lease."""
        if token is None and self.lease:
            raise self.lease.busy("; wait for it, or take it back with `risctl resume`")
        if token is not None and (self.lease is None or self.lease.token != token):
            raise CommandError(
                "lease_lost",
                "the hold has ended: its lease ran out, someone resumed tracking, or the daemon restarted with "
                "other boards or wiring",
            )
        self._renewed = time.monotonic()

    def allows(self, ticket: Ticket) -> bool:
        """Whether a follower's ticket speaks for whoever has the surface now."""
        return ticket.lease == self.lease.token if self.lease else not (self.held or ticket.lease)

    def propose(self, ticket: Ticket) -> None:
        """Show a follower's decision, unless the surface is no longer its to change. Call with the lock held."""
        target = self.boards.target
        if not self.allows(ticket):
            self.settle(ticket, "held")
        elif (
            target is not None
            and not ticket.force
            and target.controller is ticket.controller
            and all(new.tobytes() == old.tobytes() for new, old in zip(ticket.codes, target.codes, strict=True))
            and not self.boards.any_down()
        ):
            self.settle(ticket, "unchanged")
        else:
            self.boards.submit(ticket)

    def settle(self, ticket: Ticket, outcome: str) -> None:
        ticket.outcome = outcome
        if ticket.source == "estimate":
            self.statistics.close(ticket)
        elif ticket.source == "probe":
            self.statistics.time(ticket)
        self._report(ticket, False)

    def hold(self) -> None:
        with self.lock:
            self._end_probing()
            self._hand_over(held=True, lease=self.lease)

    def push(self, states: Ints, source: str = "push") -> Ticket:
        with self.lock:
            self._hand_over(held=True, lease=self.lease)
            return self.show(states, source)

    def acquire(self, seconds: float | None, name: str = A_SCRIPT) -> Lease:
        with self.lock:
            self._end_probing()
            if self.pattern() is None and (found := self.found()) is not None:
                self.show(found, "push")  # No element changes, but the pattern is then confirmed like any other.
            pattern = self.pattern()
            previous = None if pattern is None else pattern.tolist()
            token = secrets.token_hex(8)
            lease = Lease(
                token=token, seconds=seconds, was_held=self.held, previous=previous, name=name, since=time.time()
            )
            self._hand_over(held=True, lease=lease)
        return lease

    def release(self, keep: bool = False) -> Ticket | None:
        """Give the surface back as the lease found it. Returns the pattern that is held again, if any.

        With `keep`, a plain hold of the present pattern takes the lease's place, and nothing is written.
        """
        if keep:
            with self.lock:
                self._hand_over(held=True, lease=None)
            return None
        return self._end_lease(held=bool(self.lease and self.lease.was_held))

    def resume(self) -> None:
        if self.held:
            self._end_lease(held=False)

    def lease_left_s(self) -> float | None:
        lease = self.lease
        return lease.seconds + self._renewed - time.monotonic() if lease and lease.seconds else None

    def expire(self) -> None:
        left = self.lease_left_s()
        if left is not None and left < 0:
            log.warning("a script's lease ran out; giving the surface back")
            self.release()
            self.save()

    def adopt(self, controller: Controller, tokens: Collection[str | None]) -> list[str]:
        """Take reloaded settings, on behalf of the holders of `tokens`. Returns warnings."""
        new_fingerprint = fingerprint(controller.surface)
        new_boards = new_fingerprint != self._fingerprint
        if not new_boards and (controller.settings, controller.objective) == (
            self.controller.settings,
            self.controller.objective,
        ):
            return []  # Nothing to do, so nothing in flight is disturbed.
        with self.lock:
            if new_boards:
                self._check_new_boards(controller.surface, tokens)
            self.controller = controller
            self._fingerprint = new_fingerprint
            warnings = self._show_again() if new_boards else []
            if not self.held:
                for follower in self.followers:
                    follower.restart("reload")
        if new_boards and self.lease:
            self.save()
        return warnings

    def save(self) -> int:
        pattern = self.pattern()
        states = pattern.tolist() if self.held and pattern is not None else None
        boards = geometry(self.surface)
        return self.file.save(
            SavedState(boards=boards, held=self.held, states=states, lease=self.lease, fingerprint=self._fingerprint)
        )

    def restore(self) -> None:
        state = self.file.load(self.surface)
        if not (state and state.held):
            return
        with self.lock:
            self._hand_over(held=True, lease=state.lease)
            if state.states is not None:
                self.show(self.surface.checked(state.states), "restart")
        if state.lease and state.fingerprint not in (None, self._fingerprint):
            log.warning("the boards have changed under a script's lease; ending it")
            self.release()
            self.save()
        if self.held:
            log.info("still held from before the restart; `risctl resume` returns to tracking")

    def _end_probing(self) -> None:
        if self.held:  # Even a probe stays once it is held, though a better pattern has become known since.
            return
        for follower in self.followers:
            if (best := follower.parting()) is not None:
                self.show(best, "best")

    def _hand_over(self, held: bool, lease: Lease | None) -> None:
        """The only place where the surface changes hands. What was under way for the last holder goes no further."""
        self.held = held
        self.lease = lease
        for follower in self.followers:
            follower.cancel("held" if held else "superseded")

    def _end_lease(self, held: bool) -> Ticket | None:
        with self.lock:
            previous = self.lease and self.lease.previous
            self._hand_over(held, lease=None)
            # Tracking may have nothing fresh to show, and a script's pattern must not outlast its lease.
            ticket = self.show(self.surface.checked(previous), "push" if held else "resume") if previous else None
            if held:
                return ticket
            for follower in self.followers:
                follower.restart("resume")
        return None

    def show(self, states: Ints, source: str) -> Ticket:
        """Whoever has the surface. Call with the lock held."""
        ticket = Ticket(states, self.surface.encode(states), force=True, source=source, awaited=True)
        ticket.controller = self.controller
        ticket.number = next(self.numbers)
        ticket.ready = ticket.arrived = time.perf_counter()
        self.boards.submit(ticket)
        return ticket

    def _check_new_boards(self, surface: Surface, tokens: Collection[str | None]) -> None:
        if self.lease and self.lease.token not in tokens:
            raise self.lease.busy(
                ", and this would change the boards under its measurement; "
                "reload when it has finished, or take the surface back with `risctl resume`"
            )
        with located("the held pattern does not fit the new profile, so resume first: "):
            for kept in (self.pattern() if self.held else None, self.lease and self.lease.previous):
                if kept is not None:
                    surface.checked(kept)

    def _show_again(self) -> list[str]:
        """The wiring or the codes may have changed, so the same states can mean other bytes."""
        if (pattern := self.pattern()) is None:
            return []
        try:
            self.show(self.surface.checked(pattern), "reload")
        except InputError:
            found = (follower.stand_in(self.controller) for follower in self.followers)
            stand_in = next((states for states in found if states is not None), None)
            self.show(pattern * 0 if stand_in is None else stand_in, "reload")
            if stand_in is None:
                return ["the pattern does not fit the new boards, so they show state 0"]
        return []
