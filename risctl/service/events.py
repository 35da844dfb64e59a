"""The events socket. Any thread may queue an event; the control thread sends them."""

import itertools
import json
from collections import deque
from typing import Any

import zmq

from risctl.decisions.ticket import Ticket, unix_time
from risctl.messages import endpoints
from risctl.system.clock import unix_now

BACKLOG = 1000


class Events:
    def __init__(self, socket: endpoints.Socket | None, confirms: bool) -> None:
        self.socket = socket
        self._confirms = confirms
        self._queue: deque[tuple[dict[str, Any], Ticket | None]] = deque(maxlen=BACKLOG)
        self._numbers = itertools.count(1)
        self._topics: set[bytes] = set()

    def add(self, kind: str, ticket: Ticket | None = None, **fields: Any) -> None:
        if self.socket is not None:
            self._queue.append(({"event": kind, "number": next(self._numbers), "time": unix_now(), **fields}, ticket))

    def has_subscriber(self, topic: str) -> bool:
        return topic.encode(errors="replace") in self._topics

    def flush(self) -> None:
        if self.socket is None:
            return
        for _ in range(BACKLOG):
            if not self.socket.poll(0):
                break
            endpoints.take_subscription(self.socket, self._topics)
        for _ in range(len(self._queue)):
            event, ticket = self._queue.popleft()
            if self._topics:
                self.socket.send(json.dumps(event | self._pattern(ticket) if ticket else event).encode(), zmq.NOBLOCK)

    def _pattern(self, ticket: Ticket) -> dict[str, Any]:
        return {
            "source": ticket.source,
            "seq": ticket.estimate.seq if ticket.estimate else None,
            "algorithm": ticket.algorithm,
            "power": ticket.power,
            "search": ticket.findings and ticket.findings.summary(),
            "confirmed": self._confirms,
            "estimate_time": ticket.estimate.time if ticket.estimate else None,
            "arrival_time": unix_time(ticket.arrived),
            "latency_ms": ticket.stages_ms(),
            "states": None if ticket.states is None else ticket.states.tolist(),
        }
