"""The thread that reads one socket of incoming messages, and keeps that socket alive."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import zmq
from zmq.utils.monitor import recv_monitor_message

from risctl.config.settings import SocketSettings
from risctl.journal import Throttle
from risctl.messages import endpoints
from risctl.messages.names import Lookup

POLL_S = 0.1
"""The longest wait for a message, and so how soon a stop or a lost peer is noticed."""
RETRY_GRACE_S = 0.3
"""ZeroMQ redials after 0.1 to 0.2 s by default. If it has not by this time, it never will."""
HANDSHAKE_S = 2.0
"""Enough for a slow network. ZeroMQ's own 30 s would leave a frozen peer unnoticed for that long."""
LOOKUP_EVERY_S = 5.0
"""While nobody answers. It is a resolver's usual timeout, so asking more often would gain little."""
MAX_DRAIN = 2000
"""Messages read in one go, so that a flood still lets the consumer work and the watchdog be fed."""
MAX_BEHIND_S = 0.25
"""A burst is read sooner than this. A queue that lasts longer means that the sender is faster than we are."""
MAX_SKIPPING_S = 1.0
"""If skipping has not emptied the queue by then, only a new socket will stop it from filling the memory."""
KEPT = 4
"""Of a skipped backlog. More than one, as the newest may be malformed."""
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | _FAILED
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class Consumer(Protocol):
    """What gives the messages a meaning. It is called on the reader's thread."""

    def take(self, frames: list[bytes], arrived: float) -> None:
        """One message, and the `time.perf_counter()` at which it was read."""

    def skipped(self, count: int) -> None:
        """This many messages, older than the next one taken, were thrown away unread."""

    def work(self) -> None:
        """Follows each run of messages."""


class SocketReader(threading.Thread):
    """`section` names the config's table in messages, and `file` finds the key files that it lists."""

    def __init__(self, section: str, settings: SocketSettings, file: Callable[[str], Path], consumer: Consumer) -> None:
        super().__init__(name=section, daemon=True)
        self._settings = settings
        self._file = file
        self._consumer = consumer
        self.endpoint = settings.endpoint
        self.silent_after_s: Callable[[], float] = lambda: settings.silent_after_s
        self.stopping = False
        self.beat = time.monotonic()
        self._cleanup = ExitStack()
        self._last_message: float | None = None
        self._behind_since: float | None = None
        self._rebuilds = 0
        self._problem: str | None = None
        self._notes = Throttle(burst=3, interval_s=60)
        self._skips = Throttle(burst=1, interval_s=60)
        self._ipv6 = False
        self._lookup: Lookup | None = None
        try:
            self._open()
        except BaseException:
            self._cleanup.close()
            raise

    def status(self) -> dict[str, Any]:
        age = None if self._last_message is None else time.perf_counter() - self._last_message
        talking = age is not None and age < self.silent_after_s()
        return {
            "endpoint": self.endpoint,
            "state": "disconnected" if not self.peers else "receiving" if talking else "silent",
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
                    self._watch_name()

    def close(self) -> None:
        self.stopping = True
        if self.ident is None:
            self._cleanup.close()
        else:
            self.join(0.4)

    def _open(self) -> None:
        settings, file = self._settings, self._file
        self.peers: int = 0
        self._refusals = 0
        self._dropped_at: float | None = None
        # Names are resolved on a context's I/O thread, so a slow look-up must not share one with any other socket.
        context: zmq.Context[endpoints.Socket] = zmq.Context()
        gatekeeper = endpoints.Gatekeeper(context)
        self._cleanup.callback(self._end_context, context)
        self._cleanup.callback(gatekeeper.stop)
        kind = zmq.SUB if settings.socket == "sub" else zmq.PULL
        self._socket = socket = self._cleanup.enter_context(endpoints.new_socket(context, kind, self.endpoint))
        socket.ipv6 = socket.ipv6 or self._ipv6
        socket.rcvtimeo = int(1000 * POLL_S)
        socket.maxmsgsize = endpoints.SOCKET_LIMIT_BYTES
        # Behind a full queue libzmq reads no heartbeats, drops the healthy peer, and aborts once it has redialled.
        # So the queue has no limit, and `_skip_backlog` keeps it short.
        socket.rcvhwm = 0
        socket.heartbeat_ivl = int(1000 * settings.heartbeat_s)
        socket.heartbeat_timeout = int(2000 * settings.heartbeat_s)
        socket.handshake_ivl = socket.connect_timeout = int(1000 * max(HANDSHAKE_S, 2 * settings.heartbeat_s))
        if kind == zmq.SUB:
            socket.subscribe(settings.topic)
        self._monitor = self._cleanup.enter_context(socket.get_monitor_socket(_WATCHED))
        self._cleanup.callback(socket.disable_monitor)
        if settings.bind:
            if settings.secret_key:
                clients = [*map(file, settings.allowed_clients)]
                gatekeeper.guard(socket, self.name, file(settings.secret_key), clients)
            self.endpoint = endpoints.bind(socket, self.endpoint, self._cleanup)
        else:
            if settings.secret_key and settings.server_key:
                endpoints.secure_client(socket, file(settings.secret_key), file(settings.server_key))
            endpoints.connect(socket, self.endpoint)

    def _end_context(self, context: "zmq.Context[endpoints.Socket]") -> None:
        """Ending waits for a look-up under way. A bound socket has none, and its port is free only afterwards."""
        ending = threading.Thread(target=context.term, name=f"{self.name} ending", daemon=True)
        ending.start()
        ending.join(None if self._settings.bind else POLL_S)

    def _rebuild(self, reason: str, level: str = "warning") -> None:
        self._notes.log(level, f"{self.name} socket rebuilt", reason=reason)
        self._rebuilds += 1
        self._cleanup.close()
        self._open()

    def _drain(self) -> bool:
        """Read all that is waiting before the consumer works, so that it works on the newest."""
        socket, consumer = self._socket, self._consumer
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
            consumer.take(frames, arrived)
            if not socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                consumer.work()
                self._behind_since = None
                return True
            self._behind_since = self._behind_since or arrived
            if arrived - self._behind_since > MAX_BEHIND_S:
                self._skip_backlog()
                break
        consumer.work()
        return True

    def _skip_backlog(self) -> None:
        """Messages come faster than they are decoded: go straight to the newest."""
        socket = self._socket
        count = 0
        deadline = time.monotonic() + MAX_SKIPPING_S
        newest: deque[list[zmq.Frame]] = deque(maxlen=KEPT)
        while (waiting := socket.get(_EVENTS) & _POLLIN) and time.monotonic() < deadline:  # type: ignore[operator]
            newest.append(socket.recv_multipart(copy=False))
            count += 1
        self._last_message = arrived = time.perf_counter()
        if count > KEPT:
            self._consumer.skipped(count - KEPT)
            self._skips.log("warning", f"{self.name} skipped to catch up", skipped=count - KEPT)
        for message in newest:
            self._consumer.take([frame.bytes for frame in message], arrived)
        if waiting:
            self._rebuild("messages come faster than they can be thrown away; slow the sender down")
        if not self._socket.poll(0):
            self._behind_since = None

    def _watch_connection(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.peers += 1
                self._problem = None
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at = None
            elif event & _FAILED:
                self._refusals += 1
            else:
                self._dropped_at = time.monotonic()
                if self.peers and not self._refusals:
                    self.peers -= 1
                else:
                    self._refusals = max(0, self._refusals - 1)
                    self._problem = (
                        f"a peer failed the handshake; check {self.name}.socket (sub for PUB, pull for PUSH), "
                        "keys, and that the sender is running"
                    )
        # After an oversized message or a protocol error, ZeroMQ never reconnects of its own accord.
        if not self._settings.bind and self._dropped_at and time.monotonic() - self._dropped_at > RETRY_GRACE_S:
            self._rebuild(
                self._problem or f"a message was over {endpoints.SOCKET_LIMIT_BYTES >> 20} MiB, or not ZeroMQ"
            )

    def _watch_name(self) -> None:
        """While nobody answers, follow the host's name between IPv4 and IPv6."""
        lookup = self._lookup
        if self.peers or self._settings.bind or (lookup and lookup.is_alive()):
            return
        if lookup and lookup.needs_ipv6 not in (None, self._ipv6):
            self._ipv6 = not self._ipv6
            self._rebuild(f"the host is reached over IPv{6 if self._ipv6 else 4}", "info")
        elif lookup is None or time.monotonic() - lookup.began > LOOKUP_EVERY_S:
            self._lookup = Lookup(self.endpoint)
