"""The control socket. Every request gets an answer, and none that waits holds up another."""

import json
from collections.abc import Callable, Generator
from typing import Any

import zmq

from risctl.errors import CommandError, InputError
from risctl.files.text import parse_json
from risctl.journal import Throttle
from risctl.messages import endpoints

Reply = dict[str, Any]
Waiting = Generator[None, None, Reply]
"""A command that yields until its reply is ready."""
MAX_WAITING, MAX_AT_ONCE = 256, 100
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)


class ControlServer:
    def __init__(self, socket: endpoints.Socket, handle: Callable[[Any], Waiting]) -> None:
        self.socket = socket
        self._handle = handle
        self._waiting: list[tuple[list[bytes], Waiting]] = []
        self._problems = Throttle()

    def serve(self) -> None:
        """Take new requests, and answer those that have finished waiting."""
        self._answer_finished()  # First, as a script's loop waits on this.
        taken = 0
        while taken < MAX_AT_ONCE and self.socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            parts = [self.socket.recv(copy=False)]
            while parts[-1].more:
                parts.append(self.socket.recv(copy=False))
            frames = [part.bytes for part in parts]
            taken += 1
            # REQ ends its envelope with an empty frame; a bare DEALER has only the identity.
            split = frames.index(b"") + 1 if b"" in frames else 1
            entry = (frames[:split], self._request(frames[split:]))
            if not self._advance(*entry):
                self._waiting.append(entry)
        if taken:
            self._answer_finished()

    def abandon(self) -> None:
        for envelope, _ in self._waiting:
            self._send(envelope, _failure("stopping", "the daemon is stopping"))
        self._waiting = []

    def _answer_finished(self) -> None:
        self._waiting = [entry for entry in self._waiting if not self._advance(*entry)]

    def _request(self, body: list[bytes]) -> Waiting:
        if len(body) != 1:
            raise InputError(f"send one JSON frame, not {len(body)}")
        if len(body[0]) > endpoints.MAX_MESSAGE_BYTES:
            raise InputError(f"the request is over the limit of {endpoints.MAX_MESSAGE_BYTES >> 20} MiB")
        if len(self._waiting) >= MAX_WAITING:
            raise CommandError("busy", f"{MAX_WAITING} requests are already waiting; try again")
        return (yield from self._handle(parse_json(body[0])))

    def _advance(self, envelope: list[bytes], waiting: Waiting) -> bool:
        try:
            next(waiting)
            return False
        except StopIteration as finished:
            reply = {"ok": True, **finished.value}
        except CommandError as error:
            reply = _failure(error.code, error.message)
        except InputError as error:
            reply = _failure("bad_request", str(error))
        except Exception as error:
            self._problems.log("error", "request failed", exc_info=error)
            reply = _failure("internal", f"a bug in risctl: {error!r}")
        self._send(envelope, reply)
        return True

    def _send(self, envelope: list[bytes], reply: Reply) -> None:
        # A ROUTER drops what it cannot deliver, so a client that left cannot block this.
        message = json.dumps(reply).encode()
        for frame in envelope:  # send_multipart's checks and enums cost as much again.
            self.socket.send(frame, _MORE)
        self.socket.send(message, _NOBLOCK)


def _failure(code: str, message: str) -> Reply:
    return {"ok": False, "error": {"code": code, "message": message[:2000]}}
