"""Wires the parts together and runs the control thread's loop."""

import gc
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import zmq

from risctl import __version__
from risctl.boards.doorbell import Doorbell
from risctl.boards.worker import BoardWorker
from risctl.config.assembly import Assembly
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket
from risctl.errors import RisctlError
from risctl.journal import LogWriter, Throttle, log
from risctl.messages import endpoints
from risctl.recordings.writer import Recorder
from risctl.service.address import leave_address
from risctl.service.control.commands import Commands
from risctl.service.control.owner import Owner
from risctl.service.control.reloading import Reloader
from risctl.service.control.saved_hold import StateFile, state_path
from risctl.service.control.server import ControlServer
from risctl.service.estimate_intake import EstimateIntake
from risctl.service.events import Events
from risctl.service.notify import Notifier
from risctl.service.problems import Problems
from risctl.service.socket_reader import SocketReader
from risctl.service.status import TrackerStatus, link_status, readings_status
from risctl.service.supervisor import Supervisor
from risctl.service.tracker import Tracker
from risctl.system import signals

if TYPE_CHECKING:
    from risctl.service.readings.loop import ReadingsLoop

TICK_MS = 50
PARK_S = 0.7


def run(assembly: Assembly) -> None:
    """Run until SIGTERM or SIGINT."""
    with ExitStack() as cleanup:
        cleanup.callback(LogWriter(assembly.settings.service.log_format).close)
        Daemon(assembly, cleanup).serve()


class Daemon:
    def __init__(self, assembly: Assembly, cleanup: ExitStack) -> None:
        settings = assembly.settings
        for warning in assembly.warnings:
            log.warning(warning)
        self._notifier = Notifier()
        with self._notifier.warming_up():
            controller = Controller(assembly.surface, settings.solver, objective=settings.objective)
            controller.warm_up()

        self._started = time.monotonic()
        self._stopping = self._hung_up = False
        self._bell = Doorbell()
        self._link_logs = {name: Throttle(burst=10) for name in assembly.drivers}
        self._recorder: Recorder | None = None
        if settings.recording.path:
            names, tx_m = (settings.readings.receivers, settings.readings.tx_m) if settings.readings else ([], None)
            path = assembly.file(settings.recording.path)
            self._recorder = Recorder(path, settings.recording, assembly.surface.size, names, tx_m)
        file = StateFile(state_path(assembly.path), self._bell.ring)
        self._owner = Owner(controller, assembly.drivers, file, self._report, self._link_changed)
        self._tracker = tracker = Tracker(self._owner)
        self._tracker_status = TrackerStatus(tracker)
        self._reloader = Reloader(assembly, self._owner, self._notifier, self._bell.ring)

        self._context: zmq.Context[endpoints.Socket] = zmq.Context()
        self._gatekeeper = endpoints.Gatekeeper(self._context)
        cleanup.callback(self._end_context)
        self._endpoints: dict[str, str | None] = {"events": None, "metrics": None}
        control, events = settings.control, None
        router = self._listen(assembly, cleanup, "control", zmq.ROUTER, control.bind, secure=True)
        leave_address(assembly, self._endpoints["control"])
        if control.events:
            events = self._listen(assembly, cleanup, "events", zmq.XPUB, control.events, control.secure_events)
        self._events = Events(events, all(driver.confirms for driver in assembly.drivers.values()))
        self._control = ControlServer(router, Commands(tracker, self._events, self._reloader, self.status).handle)
        self._readings: ReadingsLoop | None = None
        if settings.readings:
            from risctl.service.readings import loop

            self._readings = loop.ReadingsLoop(self._owner, assembly, self._recorder)
            self._reloader.adopted = self._readings.reloaded
            self._intake = SocketReader("readings", settings.readings, assembly.file, self._readings)
            self._readings.connected = lambda: self._intake.peers
            self._intake.silent_after_s = self._readings.silent_after_s
        else:
            consumer = EstimateIntake(assembly, tracker)
            self._intake = SocketReader("estimates", settings.estimates, assembly.file, consumer)
        cleanup.callback(self._intake.close)
        self._problems = Problems(tracker, self._readings, self._quick_status)
        self._supervisor = Supervisor(
            tracker, self._intake, self._readings, self._events, self._notifier, self.status, settings.service.summary_s
        )
        self._supervisor.problems = self._problems.present
        if settings.service.metrics:
            from risctl.service.metrics import serve_metrics

            server = serve_metrics(settings.service.metrics, self.status)
            self._endpoints["metrics"] = f"{settings.service.metrics.rpartition(':')[0]}:{server.server_port}"

    def serve(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signals.HANG_UP):
            signals.handle(number, self._on_signal)
        self._owner.restore()
        # The collector need not walk what start-up made, and no side thread may keep the GIL for the default 5 ms.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(0.0005)
        if self._recorder:
            self._recorder.start()
        self._owner.boards.start()
        self._tracker.start()
        if self._readings:
            self._readings.start()
        self._intake.start()
        # Healthy boards answer in milliseconds, and the first status should show them up.
        _wait_for(lambda: all(worker.link != "connecting" for worker in self._owner.boards.workers), 0.2)
        kernel = self._owner.surface.solver.kernel
        sockets = {self._intake.name: self._intake.endpoint} | self._endpoints
        log.info("ready", **{name: endpoint for name, endpoint in sockets.items() if endpoint}, kernel=kernel)
        self._notifier.send("READY=1")
        try:
            self._loop()
        finally:
            self._stop()

    def status(self) -> dict[str, Any]:
        return self._tracker_status.read() | self._quick_status() | {"problems": self._problems.present()}

    def _quick_status(self) -> dict[str, Any]:
        incoming, lease = self._intake.status(), self._owner.lease
        return {
            "version": __version__,
            "uptime_s": time.monotonic() - self._started,
            "lease": lease and {"left_s": self._owner.lease_left_s(), "name": lease.name, "since": lease.since},
            "restorable": self._owner.restorable(),
            "estimates": incoming,
            "readings": self._readings and readings_status(incoming, self._readings.status()),
            "endpoints": self._endpoints,
            "secure_events": self._reloader.assembly.settings.control.secure_events,
            "recording": self._recorder.status() if self._recorder else {"state": "off"},
            "reloads": self._reloader.count,
            "reload_error": self._reloader.error,
        }

    def _listen(
        self, assembly: Assembly, cleanup: ExitStack, name: str, kind: int, endpoint: str, secure: bool
    ) -> endpoints.Socket:
        control = assembly.settings.control
        socket = endpoints.new_socket(self._context, kind, endpoint)
        cleanup.callback(socket.close, linger=100)  # The last replies should still leave.
        socket.maxmsgsize = endpoints.SOCKET_LIMIT_BYTES if name == "control" else 4096
        if secure and control.secret_key:
            self._gatekeeper.guard(
                socket, name, assembly.file(control.secret_key), [*map(assembly.file, control.allowed_clients)]
            )
        self._endpoints[name] = endpoints.bind(socket, endpoint, cleanup)
        return socket

    def _loop(self) -> None:
        poller = zmq.Poller()
        for source in filter(None, (self._control.socket, self._events.socket, self._bell.fileno())):
            poller.register(source, zmq.POLLIN)
        while not self._stopping:
            if self._bell.fileno() in dict(poller.poll(TICK_MS)):
                self._bell.wait(0)
            if self._hung_up:
                self._hung_up = False
                self._reloader.request()
            self._reloader.poll()
            self._events.flush()
            self._control.serve()
            self._owner.expire()
            self._supervisor.tick()
            if not self._intake.is_alive():
                raise RisctlError("the intake thread has died; see the log above")
            if self._readings and not self._readings.is_alive():
                raise RisctlError("the strategy's thread has died; see the log above")

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        self._intake.stopping = True
        self._control.abandon()
        owner, park = self._owner, self._reloader.assembly.park
        self._tracker.stop()
        owner.hold()
        if self._readings:
            self._readings.stop()
        last = owner.boards.target if park is None else owner.push(park, "park")
        workers = owner.boards.workers
        unsaved = [part.unsaved for part in (owner.file, self._readings) if part]
        _wait_for(
            lambda: all(w.shown is last or w.link == "down" for w in workers) and not any(f() for f in unsaved),
            PARK_S,
        )
        if park is not None and (missed := [worker.name for worker in workers if worker.shown is not last]):
            log.error("not parked", boards=missed)
        owner.boards.stop(0.15)
        self._events.flush()
        if self._recorder:
            self._recorder.close()
        log.info("stopped", **(self._readings.status()["counters"] if self._readings else owner.statistics.counters))

    def _end_context(self) -> None:
        self._gatekeeper.stop()
        self._context.term()

    def _on_signal(self, number: int, frame: object) -> None:
        self._hung_up |= number == signals.HANG_UP
        self._stopping |= number != signals.HANG_UP
        self._bell.ring()

    def _report(self, ticket: Ticket, restored: bool) -> None:
        shown = restored or ticket.outcome == "applied"
        if shown:
            self._events.add("applied", ticket, restored=restored)
        if self._recorder and restored and ticket.source != "probe":
            self._recorder.note(event="restored", entry=ticket.number)
        elif self._recorder and ticket.source != "probe" and ticket.outcome != "rejected":  # The readings carry probes.
            self._recorder.add(ticket)
        if ticket.awaited or (shown and self._events.socket):
            self._bell.ring()

    def _link_changed(self, worker: BoardWorker) -> None:
        fields = {"board": worker.name, **link_status(worker)}
        self._events.add("link", None, **fields)
        if self._recorder:
            self._recorder.note(event="link", **fields)
        if worker.error:
            self._link_logs[worker.name].log(
                "warning", "link down", board=worker.name, code=worker.error.code, reason=str(worker.error)
            )
        else:
            self._link_logs[worker.name].log("info", "link up", board=worker.name)
        self._bell.ring()


def _wait_for(condition: Callable[[], bool], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)
