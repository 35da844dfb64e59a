"""The board's end of an emulated link: a pty or a loopback TCP server that can be unplugged."""

import os
import socket
from contextlib import suppress
from pathlib import Path

from risctl.errors import InputError, RisctlError
from risctl.system.serial_ports import PTY_NAMES, open_pty


class PtyTransport:
    """`port` is a symlink, so that it keeps its name across an unplug as /dev/serial/by-id does."""

    def __init__(self, link: Path) -> None:
        if link.exists() and not (link.is_symlink() and os.readlink(link).startswith(PTY_NAMES)):
            raise InputError(f"{link} exists and is not a link to a pty; choose another path")
        self.port = str(link)
        self._ends: tuple[int, ...] = ()

    def plug(self) -> None:
        # The slave stays open here, or reading the master would fail whenever no driver has the port.
        self._ends, name = open_pty()
        try:
            Path(self.port).unlink(missing_ok=True)
            os.symlink(name, self.port)
        except OSError as error:
            raise InputError(f"cannot create {self.port}: {error.strerror}") from None

    def unplug(self) -> None:
        if self._ends:
            Path(self.port).unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def descriptors(self) -> list[int]:
        return list(self._ends[:1])

    def read(self) -> bytes:
        try:
            return os.read(self._ends[0], 256)
        except BlockingIOError:
            return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # A UART sends whether or not anyone listens.
            os.write(self._ends[0], data)


class TcpTransport:
    """One client at a time; the next waits in the backlog."""

    def __init__(self, number: int) -> None:
        self.port = ""
        self._number = number
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None

    def plug(self) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", self._number))
        except OSError as error:
            raise RisctlError(f"cannot listen on port {self._number}: {error.strerror}") from None
        self._number = self._listener.getsockname()[1]
        self.port = f"socket://127.0.0.1:{self._number}"

    def unplug(self) -> None:
        self.hang_up()
        if self._listener:
            self._listener.close()
        self._listener = None

    def hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def descriptors(self) -> list[int]:
        active = self._client or self._listener
        return [active.fileno()] if active else []

    def read(self) -> bytes:
        data = b""
        if self._client:
            with suppress(OSError):
                data = self._client.recv(65536)
            if not data:
                self.hang_up()
        elif self._listener:
            self._client = self._listener.accept()[0]
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return data

    def write(self, data: bytes) -> None:
        if self._client:
            with suppress(OSError):
                self._client.sendall(data)
