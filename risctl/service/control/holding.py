"""Who has the surface: tracking, a plain hold, or a script's lease. Used from the control thread only."""

import secrets
import time

from risctl.arrays import Ints
from risctl.decisions.ticket import Ticket
from risctl.errors import CommandError
from risctl.journal import log
from risctl.service.control.saved_hold import Lease, SavedState, StateFile, geometry
from risctl.service.tracker import Tracker
from risctl.surfaces.surface import Surface


class Holding:
    def __init__(self, tracker: Tracker, file: StateFile) -> None:
        self.file = file
        self.lease: Lease | None = None
        self._tracker = tracker
        self._renewed = time.monotonic()

    @property
    def _surface(self) -> Surface:
        return self._tracker.controller.surface

    def restore(self) -> None:
        state = self.file.load(self._surface)
        if state and state.held:
            self._tracker.hold()
            self.lease = state.lease
            if state.states is not None:
                self._tracker.show(self._surface.checked(state.states), "restart")
            log.info("still held from before the restart; `risctl resume` returns to tracking")

    def admit(self, token: str | None) -> None:
        """Refuse a request that would disturb another script's measurement, or that comes from an ended lease."""
        if token is None and self.lease:
            raise CommandError("busy", "a script holds the surface; wait for it, or take it back with `risctl resume`")
        if token is not None and (self.lease is None or self.lease.token != token):
            raise CommandError("lease_lost", "the hold has ended: its lease ran out, or someone resumed tracking")
        self._renewed = time.monotonic()

    def push(self, states: Ints) -> Ticket:
        self._tracker.hold()
        return self._tracker.show(states, "push")

    def acquire(self, seconds: float | None) -> Lease:
        with self._tracker.lock:
            was_held, pattern = self._tracker.held, self._tracker.pattern()
            self._tracker.hold()
        previous = None if pattern is None else pattern.tolist()
        self.lease = Lease(token=secrets.token_hex(8), seconds=seconds, was_held=was_held, previous=previous)
        return self.lease

    def release(self) -> Ticket | None:
        """Give the surface back as the lease found it."""
        lease, self.lease = self.lease, None
        previous = self._surface.checked(lease.previous) if lease and lease.previous else None
        if lease and not lease.was_held:
            self._tracker.resume(otherwise=previous)
        elif previous is not None:
            return self.push(previous)
        return None

    def resume(self) -> None:
        self.lease = None
        if self._tracker.held:
            self._tracker.resume()

    def lease_left_s(self) -> float | None:
        return self.lease.seconds + self._renewed - time.monotonic() if self.lease and self.lease.seconds else None

    def expire(self) -> None:
        left = self.lease_left_s()
        if left is not None and left < 0:
            log.warning("a script's lease ran out; giving the surface back")
            self.release()
            self.save()

    def save(self) -> int:
        held, pattern = self._tracker.held, self._tracker.pattern()
        states = pattern.tolist() if held and pattern is not None else None
        return self.file.save(SavedState(boards=geometry(self._surface), held=held, states=states, lease=self.lease))
