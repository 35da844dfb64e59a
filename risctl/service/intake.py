"""The thread that reads the estimates socket, and keeps that socket alive."""

import threading
import time
from contextlib import ExitStack
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from risctl.config.assembly import Assembly
from risctl.errors import InputError
from risctl.journal import Throttle
from risctl.messages import endpoints
from risctl.messages.estimate import Arrangement
from risctl.messages.wire import Decoder
from risctl.service.tracker import Tracker

POLL_S = 0.1
RETRY_GRACE_S = 0.3
MAX_DRAIN = 2000
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | _FAILED
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class Intake(threading.Thread):
    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        super().__init__(name="intake", daemon=True)
        self._assembly, self._tracker = assembly, tracker
        # Names are resolved on a context's I/O thread, so a slow look-up must not share one with the control socket.
        self._context: zmq.Context[endpoints.Socket] = zmq.Context()
        self._gatekeeper = endpoints.Gatekeeper(self._context)
        self._settings = settings = assembly.settings.estimates
        shapes = [board.shape for board in assembly.surface.boards]
        self._decoder = Decoder(settings.format, Arrangement(shapes, settings.has_h0, settings.order == "column-major"))
        self.endpoint = settings.endpoint
        self.stopping = False
        self.beat = time.monotonic()
        self._cleanup = ExitStack()
        self._last_message: float | None = None
        self._rebuilds = 0
        self._problem: str | None = None
        self._notes = Throttle(burst=3, interval_s=60)
        try:
            self._open()
        except BaseException:
            self._cleanup.close()
            raise

    def status(self) -> dict[str, Any]:
        age = None if self._last_message is None else time.perf_counter() - self._last_message
        talking = age is not None and age < self._settings.silent_after_s
        return {
            "endpoint": self.endpoint,
            "state": "disconnected" if not self._peers else "receiving" if talking else "silent",
            "last_age_s": age,
            "rebuilds": self._rebuilds,
            "problem": self._problem,
        }

    def run(self) -> None:
        with self._cleanup:
            while not self.stopping:
                busy = self._drain()
                if not busy or time.monotonic() - self.beat > POLL_S:
                    self.beat = time.monotonic()
                    self._watch_connection()

    def close(self) -> None:
        self.stopping = True
        if self.ident is None:
            self._cleanup.close()
        else:
            self.join(0.4)

    def _open(self) -> None:
        settings, file = self._settings, self._assembly.file
        self._peers: int = 0
        self._refusals = 0
        self._dropped_at: float | None = None
        kind = zmq.SUB if settings.socket == "sub" else zmq.PULL
        self._socket = socket = self._cleanup.enter_context(endpoints.new_socket(self._context, kind, self.endpoint))
        socket.rcvtimeo = int(1000 * POLL_S)
        socket.maxmsgsize = endpoints.SOCKET_LIMIT_BYTES
        socket.heartbeat_ivl, socket.heartbeat_timeout = (
            int(1000 * settings.heartbeat_s),
            int(2000 * settings.heartbeat_s),
        )
        if kind == zmq.SUB:
            socket.subscribe(settings.topic)
        self._monitor = self._cleanup.enter_context(
            socket.get_monitor_socket(_WATCHED, f"inproc://intake-{self._rebuilds}")
        )
        self._cleanup.callback(socket.disable_monitor)
        if settings.bind:
            if settings.secret_key:
                self._gatekeeper.guard(
                    socket, "estimates", file(settings.secret_key), [*map(file, settings.allowed_clients)]
                )
            self.endpoint = endpoints.bind(socket, self.endpoint, self._cleanup)
        else:
            if settings.secret_key and settings.server_key:
                endpoints.secure_client(socket, file(settings.secret_key), file(settings.server_key))
            endpoints.connect(socket, self.endpoint)

    def _drain(self) -> bool:
        """Read all that is waiting before solving, because a full queue keeps the oldest messages."""
        socket, tracker = self._socket, self._tracker
        for _ in range(MAX_DRAIN):
            try:
                frame = socket.recv(copy=False)
            except zmq.Again:
                return False
            self._last_message = arrived = time.perf_counter()
            frames = [frame.bytes]
            while frame.more:
                frame = socket.recv(copy=False)
                frames.append(frame.bytes)
            try:
                estimate, older = self._decoder.decode(frames)
            except InputError as error:
                tracker.reject(str(error))
            else:
                tracker.offer(estimate, arrived, older)
            if not socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                break
        tracker.work()
        return True

    def _watch_connection(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._peers, self._problem = self._peers + 1, None
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at = None
            elif event & _FAILED:
                self._refusals += 1
            else:
                self._dropped_at = time.monotonic()
                if self._peers and not self._refusals:
                    self._peers -= 1
                else:
                    self._refusals = max(0, self._refusals - 1)
                    self._problem = (
                        "a peer failed the handshake; check estimates.socket (sub for PUB, pull for PUSH) and keys"
                    )
        # After an oversized message or a protocol error, ZeroMQ never reconnects of its own accord.
        if not self._settings.bind and self._dropped_at and time.monotonic() - self._dropped_at > RETRY_GRACE_S:
            reason = self._problem or f"a message was over {endpoints.SOCKET_LIMIT_BYTES >> 20} MiB, or not ZeroMQ"
            self._notes.log("warning", "estimates socket rebuilt", reason=reason)
            self._rebuilds += 1
            self._cleanup.close()
            self._open()
