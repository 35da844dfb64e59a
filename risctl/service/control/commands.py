"""What each control request does. docs/reference/messages.md has an entry for each."""

import secrets
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import Field

from risctl.arrays import Ints
from risctl.boards.worker import BoardWorker
from risctl.decisions.ticket import Ticket
from risctl.errors import CommandError, InputError
from risctl.messages import several
from risctl.messages.estimate import Arrangement, Estimate
from risctl.messages.wire import estimate_from_json
from risctl.schema import Schema
from risctl.service.control.reloading import Reloader
from risctl.service.control.saved_hold import A_SCRIPT
from risctl.service.control.server import Reply, Waiting
from risctl.service.events import Events
from risctl.service.link_status import missed_nulls
from risctl.service.status import simulated_response
from risctl.service.tracker import Tracker

_CHANNEL = ("seq", "time", "h0", "re", "im", "shape", *several.KEYS)
KEYS = {
    "status": (),
    "describe": (),
    "push": ("states", "board", "brief", "lease", "timeout_s"),
    "apply": (*_CHANNEL, "lease", "timeout_s"),
    "hold": ("lease", "timeout_s"),
    "resume": (),
    "acquire": ("lease_s", "name", "timeout_s"),
    "renew": ("lease",),
    "release": ("lease", "keep", "timeout_s"),
    "reload": ("lease",),
    "subscribed": ("topic",),
    "simulate": _CHANNEL,
}
UNFOCUSED = (
    'the state was "{}", so the pattern held is no confirmed focus; '
    'to keep one, resume, wait for "tracking", and hold again'
)


class Request(Schema):
    command: str
    timeout_s: float | None = Field(None, gt=0, le=3600)
    lease: str | None = None
    lease_s: float | None = Field(None, gt=0)
    name: str = Field("", max_length=100)
    board: str | None = None
    brief: bool = False
    keep: bool = False
    topic: str = ""
    data: dict[str, Any]


_CHECKED_KEYS = frozenset(Request.model_fields)


class Commands:
    def __init__(self, tracker: Tracker, events: Events, reloader: Reloader, status: Callable[[], Reply]) -> None:
        self._owner = tracker.owner
        self._tracker = tracker
        self._events = events
        self._reloader = reloader
        self._snapshot = status
        self._run = secrets.token_hex(8)
        self._default_timeout_s = 2 + 3 * max(worker.driver.update_s for worker in self._owner.boards.workers)

    def handle(self, document: Any) -> Waiting:
        name = document.get("command") if isinstance(document, dict) else None
        if not isinstance(name, str):
            raise InputError('send a JSON object such as {"command": "status"}')
        if name not in KEYS:
            raise CommandError("unknown_command", f"no command {name!r:.60}; there are {', '.join(KEYS)}")
        if unknown := [key for key in document if key != "command" and key not in KEYS[name]]:
            raise InputError(f"{name} has no key {unknown[0]!r:.60}; it takes {', '.join(KEYS[name]) or 'none'}")
        request = Request.parse({key: document[key] for key in document if key in _CHECKED_KEYS} | {"data": document})
        result: Reply | Waiting = getattr(self, f"_{name}")(request)
        return result if isinstance(result, dict) else (yield from result)

    def _status(self, request: Request) -> Reply:
        readings = self._reloader.assembly.settings.readings
        return self._snapshot() | {"run": self._run, "tx_m": readings and readings.tx_m}

    def _describe(self, request: Request) -> Reply:
        return {"boards": self._owner.surface.description()}

    def _push(self, request: Request) -> Waiting:
        if "states" not in request.data:
            raise InputError("push needs states: a flat list, or a list of rows")
        pattern = request.data["states"]
        if request.brief and isinstance(pattern, str):
            with suppress(ValueError):
                pattern = np.frombuffer(bytes.fromhex(pattern), np.uint8)
        states = self._whole_pattern(pattern, request.board)
        self._owner.admit(request.lease)
        if request.brief and not request.lease:
            raise InputError("brief is for a push with a lease")
        return (self._confirmation if request.brief else self._commit)(request, self._owner.push(states))

    def _apply(self, request: Request) -> Waiting:
        arrived = time.perf_counter()
        self._owner.admit(request.lease)
        try:
            estimate = self._estimate(request)
            ticket = self._tracker.offer(estimate, arrived, awaited=True, lease=request.lease)
        except InputError as error:
            self._tracker.reject(str(error))
            raise
        self._tracker.wake()
        while ticket.states is None and ticket.outcome is None:
            if request.timeout_s and time.perf_counter() - arrived > request.timeout_s:
                raise CommandError(
                    "not_confirmed",
                    f"not solved within {request.timeout_s:g} s; allow more time, or limit solver.budget_ms with "
                    'algorithm = "auto". The daemon goes on, so the pattern may appear later',
                )
            yield
        if request.timeout_s:  # The solve has used some of it.
            left_s = request.timeout_s - (time.perf_counter() - arrived)
            request = request.model_copy(update={"timeout_s": max(left_s, 1e-3)})
        reply = yield from (self._commit(request, ticket) if request.lease else self._confirmation(request, ticket))
        states = None if ticket.states is None else ticket.states.tolist()
        if ticket.findings:
            reply["search"] = ticket.findings.summary() | {"problem": missed_nulls(ticket.findings)}
        return reply | {"seq": estimate.seq, "algorithm": ticket.algorithm, "states": states, "power": ticket.power}

    def _hold(self, request: Request) -> Waiting:
        self._owner.admit(request.lease)
        readings = None if self._owner.held else self._snapshot().get("readings")
        self._owner.hold()
        self._owner.save()
        reply = yield from self._stillness(request)
        if readings and readings["state"] not in ("tracking", "running"):
            reply["warning"] = "; ".join(filter(None, [reply.get("warning"), UNFOCUSED.format(readings["state"])]))
        return reply

    def _resume(self, request: Request) -> Waiting:
        self._owner.resume()
        return self._commit(request, None)

    def _acquire(self, request: Request) -> Waiting:
        if not request.name.isprintable():
            raise InputError("name: use one line of printable characters, since others see it in their terminals")
        self._owner.admit(None)
        lease = self._owner.acquire(request.lease_s, request.name or A_SCRIPT)
        try:
            return (yield from self._stillness(request)) | {"lease": lease.token}
        except CommandError:
            if self._owner.lease is lease:  # The caller never learns the token, so could not give it back.
                self._owner.release()
                self._owner.save()
            raise

    def _renew(self, request: Request) -> Reply:
        self._owner.admit(request.lease or "")
        return {}

    def _release(self, request: Request) -> Waiting:
        self._owner.admit(request.lease or "")
        return self._commit(request, self._owner.release(request.keep))

    def _reload(self, request: Request) -> Waiting:
        attempt = self._reloader.request(request.lease)
        while not attempt.done():
            yield
        warnings, boards = attempt.result(), self._owner.boards
        ticket = boards.target
        if ticket and ticket.source == "reload" and self._owner.held:  # Whoever holds it may measure at once.
            ticket.awaited = True

            def rewritten() -> bool:
                working = [worker for worker in boards.workers if worker.link != "down"]
                return boards.target is not ticket or boards.stands(ticket, working)

            yield from self._until(request, rewritten)
            with self._owner.lock:
                late = [w.name for w in boards.workers if boards.target is ticket and not boards.stands(ticket, [w])]
            if late:
                warnings = [*warnings, f"the held pattern is not yet confirmed on: {', '.join(late)}"]
        return {"warnings": warnings}

    def _subscribed(self, request: Request) -> Reply:
        return {"subscribed": self._events.has_subscriber(request.topic)}

    def _simulate(self, request: Request) -> Reply:
        estimate, objective = self._estimate(request), self._owner.controller.objective
        values, frequencies_hz = estimate.values, estimate.frequencies_hz
        count = 1 if values.ndim == 1 else values.shape[1]
        if frequencies_hz is None and objective and len(objective.frequencies_hz or ()) == count:
            frequencies_hz = np.array(objective.frequencies_hz)
        response = simulated_response(self._owner, values, frequencies_hz)
        if response is None:
            raise CommandError("not_simulated", 'every board must have driver = "sim"')
        response = response.reshape(values.shape[:-1])
        pairs = np.stack([response.real, response.imag], axis=-1)
        return {"response": pairs.tolist(), "power": (np.abs(response) ** 2).tolist()}

    def _estimate(self, request: Request) -> Estimate:
        shapes = [board.shape for board in self._owner.surface.boards]
        return estimate_from_json(request.data, Arrangement(shapes), default_seq=0)

    def _whole_pattern(self, pattern: Any, board: str | None) -> Ints:
        surface, current = self._owner.surface, self._owner.pattern()
        part = surface.part(board).checked(pattern)
        if board is None or len(surface.boards) == 1:
            return part
        # The other boards keep their patterns. One that never had any gets state 0, and is then known too.
        states = surface.levels * 0 if current is None else current.copy()
        states[surface.slices[surface.index_of(board)]] = part
        return states

    def _commit(self, request: Request, ticket: Ticket | None) -> Waiting:
        """Wait until the change is on disk and, if it has a pattern, on the boards."""
        number = self._owner.save()
        reply = {} if ticket is None else (yield from self._confirmation(request, ticket))
        deadline = time.monotonic() + 1
        while self._owner.file.saved < number and time.monotonic() < deadline:
            yield
        warning = self._owner.file.error if self._owner.file.saved >= number else "the disk is slow; not saved yet"
        return reply | {"mode": "held" if self._owner.held else "tracking"} | ({"warning": warning} if warning else {})

    def _stillness(self, request: Request) -> Waiting:
        """Wait until no board that is up will change again."""
        owner, boards = self._owner, self._owner.boards
        lease = owner.lease
        # One that fails during the wait may yet latch the frame that it was sent, so it is still waited for.
        watched = {worker for worker in boards.workers if worker.link != "down"}
        moving: list[BoardWorker] = []
        down: list[str] = []

        def still() -> bool:
            if not owner.held or (lease and owner.lease is not lease):
                raise CommandError("lease_lost" if lease else "superseded", "someone resumed tracking meanwhile")
            if lease:  # Until `acquire` has answered, the script has no token to renew it with.
                owner.admit(lease.token)
            watched.update(worker for worker in boards.workers if worker.link == "up")
            moving[:] = [w for w in boards.workers if w in watched and not boards.stands(boards.target, [w])]
            down[:] = [worker.name for worker in boards.workers if worker.link != "up"]
            if boards.target is not None:
                boards.target.awaited = True
            return not moving

        in_time = yield from self._until(request, still)
        reply = yield from self._commit(request, None)
        # A board may have come back during the save, and be catching up.
        if not (in_time and (yield from self._until(request, still))):
            raise _not_confirmed(moving, "so the surface may still change")
        return reply | {"down": down}

    def _until(self, request: Request, condition: Callable[[], bool]) -> Generator[None, None, bool]:
        deadline = time.monotonic() + (request.timeout_s or self._default_timeout_s)
        while True:
            with self._owner.lock:
                if condition():
                    return True
            if time.monotonic() >= deadline:
                return False
            yield

    def _confirmation(self, request: Request, ticket: Ticket) -> Waiting:
        boards = self._owner.boards
        confirmed = False
        link_errors = 0

        def over() -> bool:
            # A failed pattern is sent again for as long as it is the newest, so one lost reply is not an error.
            nonlocal confirmed, link_errors
            link_errors = sum(worker.counters["errors"] for worker in boards.workers)
            # A push to one board does not wait for another that is down.
            needed = [w for w in boards.workers if request.board in (None, w.name) or w.link != "down"]
            confirmed = boards.stands(ticket, needed) or (ticket.outcome == "applied" and boards.target is not ticket)
            return confirmed or (ticket.outcome is not None and boards.target is not ticket)

        in_time = yield from self._until(request, over)
        if confirmed:
            # Two answers that agree in these show that the first's pattern stood until the second's request.
            continuity = {"run": self._run, "link_errors": link_errors} if request.lease else {}
            return {"confirmed": all(worker.driver.confirms for worker in boards.workers)} | continuity
        if in_time and ticket.outcome in ("held", "stale"):
            reason = "the surface is held; resume first" if ticket.outcome == "held" else "older than solver.max_age_ms"
            raise CommandError(ticket.outcome, f"the estimate was not applied: {reason}")
        if in_time and ticket.outcome == "rejected":
            raise InputError(f"a reload came meanwhile: {self._tracker.last_rejection}")
        if in_time and ticket.states is None and ticket.outcome == "failed":
            raise CommandError("internal", "the solver failed; see the daemon's log")
        if in_time:
            raise CommandError("superseded", "a newer pattern replaced this one before every board had confirmed it")
        with self._owner.lock:
            raise _not_confirmed([w for w in boards.workers if w.shown is not ticket], "so it may appear later")


def _not_confirmed(workers: list[BoardWorker], consequence: str) -> CommandError:
    missing = "; ".join(f"{worker.name}: {worker.error or 'no reply yet'}" for worker in workers)
    return CommandError("not_confirmed", f"not confirmed by {missing}. The daemon keeps trying, {consequence}")
