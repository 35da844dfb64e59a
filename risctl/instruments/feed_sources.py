"""Where `risctl feed` gets its bytes: standard input, a serial port, UDP or a WebSocket."""

import os
import queue
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from urllib.parse import urlsplit

from risctl.errors import InputError, RisctlError, import_extra
from risctl.system import input_for_a_thread
from risctl.system.signals import SLICE_S

MAX_LINE_BYTES = 1 << 20
MAX_BACKLOG_BYTES = 16 << 20
READ_BYTES = 1 << 16
"""No UDP packet is longer."""
UDP_BACKLOG_BYTES = 256 << 10
"""About 0.2 s of nexmon's widest packets at 1,000 a second. A packet that waits longer is better lost."""
QUIET_S = 0.05
"""A serial port that is silent for this long is between two lines. USB adapters hold bytes for up to 16 ms."""
REPEAT_S = 1
"""Between two requests to a modem, and two tries to reach a WebSocket."""


class Source:
    """Gives chunks: whole lines, or one packet. A thread collects them, so that their writer never waits."""

    def __init__(self, address: str | None, baud: int, request: str, note: Callable[[str], None]) -> None:
        self.dropped = 0
        self.unfinished = ""
        self._note = note
        self._chunks: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()  # None is the end.
        self._added_bytes = self._taken_bytes = 0  # Each is written by one thread alone.
        self._failure: Exception | None = None
        self._output = self._collected()
        if address is None or address == "-":
            collect = partial(self._lines, self._stdin())
        elif address.startswith("udp:"):
            self._output = self._udp(address)  # Its sender never waits, so it needs no thread.
            return
        elif address.startswith(("ws:", "wss:")):
            collect = partial(self._websocket, address, request)
        else:
            collect = partial(self._lines, self._serial(address, baud, request))
        threading.Thread(target=self._collect, args=(collect,), daemon=True).start()

    def __iter__(self) -> Iterator[bytes]:
        return self._output

    def _collected(self) -> Iterator[bytes]:
        while True:
            with suppress(queue.Empty):
                if (chunk := self._chunks.get(timeout=SLICE_S)) is None:
                    break
                self._taken_bytes += len(chunk)
                yield chunk
        if self._failure:
            raise self._failure

    def _add(self, chunk: bytes) -> None:
        self._added_bytes += len(chunk)
        self._chunks.put(chunk)
        with suppress(queue.Empty):  # The reader has caught up meanwhile.
            while self._added_bytes - self._taken_bytes > MAX_BACKLOG_BYTES:
                oldest = self._chunks.get_nowait() or b""
                self._added_bytes -= len(oldest)
                self.dropped += len(oldest.splitlines())

    def _collect(self, collect: Callable[[], None]) -> None:
        try:
            collect()
        except Exception as error:
            self._failure = error
        self._chunks.put(None)

    def _lines(self, stream: Iterator[bytes]) -> None:
        rest, too_long = b"", False
        for data in stream:
            if too_long:  # Its tail could pass for a reading.
                parts = re.split(rb"[\r\n]", data, maxsplit=1)
                too_long, data = len(parts) == 1, b"".join(parts[1:])
            data = rest + data
            if end := max(data.rfind(b"\n"), data.rfind(b"\r")) + 1:
                self._add(data[:end])
            rest = data[end:]
            if len(rest) > MAX_LINE_BYTES:
                rest, too_long = b"", True
                self.dropped += 1
        if rest.rstrip().endswith(b"}"):
            self._add(rest)
        else:  # A writer that dies may leave "-4" of "-41.5".
            self.unfinished = rest.decode(errors="replace").strip()

    def _stdin(self) -> Iterator[bytes]:
        if not sys.stdin:
            raise InputError("standard input is closed; pipe a program in, as in `some-program | risctl feed`")
        if sys.stdin.isatty():
            self._note("reading from the keyboard; to feed a program's output, run `some-program | risctl feed`")
        with suppress(OSError):
            descriptor = input_for_a_thread()
            while data := os.read(descriptor, READ_BYTES):
                yield data

    def _serial(self, name: str, baud: int, request: str) -> Iterator[bytes]:
        import serial

        from risctl.boards import ports

        try:
            port = serial.serial_for_url(ports.resolve(name), baud, timeout=QUIET_S, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            raise RisctlError(str(ports.explain_open_failure(name, error))) from None
        try:
            while port.read(1) not in (b"", b"\n", b"\r"):
                pass  # The tail of a line that began earlier could pass for a reading.
            self._note(f"reading {name} at {baud} baud")
            due = 0.0
            while True:
                if request and time.monotonic() > due:
                    due = time.monotonic() + REPEAT_S
                    port.write(f"{request}\r".encode())
                yield port.read(port.in_waiting or 1)
        except OSError as error:
            raise RisctlError(f"{name} was lost ({error}); check its cable") from None

    def _udp(self, address: str) -> Iterator[bytes]:
        host, port = _host_and_port(address)
        try:
            listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, UDP_BACKLOG_BYTES)
            listener.settimeout(SLICE_S)  # On Windows, Ctrl-C cannot end a wait.
            listener.bind((host, port))
        except OSError as error:
            fix = "give an address of this machine, and a port that no other program has"
            raise RisctlError(f"cannot listen on {address}: {error.strerror}; {fix}") from None
        self._note(f"listening on udp://{host}:{listener.getsockname()[1]}")
        while True:
            with suppress(TimeoutError):
                yield listener.recv(READ_BYTES)

    def _websocket(self, address: str, request: str) -> None:
        import asyncio

        _host_and_port(address)
        aiohttp = import_extra("aiohttp", "A WebSocket", "web")
        warned = False

        async def listen() -> None:
            nonlocal warned
            async with (
                aiohttp.ClientSession() as session,
                session.ws_connect(address, max_msg_size=MAX_LINE_BYTES) as ws,
            ):
                if request:
                    await ws.send_str(request)
                self._note(f"connected to {address}")
                warned = False
                async for message in ws:
                    if isinstance(message.data, str | bytes):
                        self._add(message.data.encode() if isinstance(message.data, str) else message.data)
                    else:
                        self.dropped += 1

        while True:
            problem = "it closed the connection"
            try:
                asyncio.run(listen())
            except (aiohttp.ClientError, OSError) as error:
                problem = str(error)
            if not warned:
                self._note(f"warning: no connection to {address} ({problem:.200}); trying until there is one")
            warned = True
            time.sleep(REPEAT_S)


def _host_and_port(address: str) -> tuple[str, int]:
    with suppress(ValueError):
        if (parts := urlsplit(address)).port is not None:
            return parts.hostname or "127.0.0.1", parts.port
    raise InputError(f"{address:.80} needs a host and a port, as in udp://127.0.0.1:5500 or ws://127.0.0.1:8001")
