"""Waking a thread that may also be waiting for a port."""

import select
import socket
import weakref
from contextlib import suppress


class Doorbell:
    """For one waiting thread. A ring with nobody waiting ends the next wait."""

    def __init__(self) -> None:
        self._output, self._input = socket.socketpair()  # Windows can wait for nothing but sockets.
        with suppress(OSError):  # There the pair is TCP, which would hold a second ring back.
            self._input.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for end in (self._output, self._input):
            end.setblocking(False)
            weakref.finalize(self, end.close).atexit = False  # A daemon thread may still be waiting at exit.

    def fileno(self) -> int:
        return self._output.fileno()

    def ring(self) -> None:
        with suppress(BlockingIOError):
            self._input.send(b".")

    def wait(self, timeout_s: float, port: int | None = None) -> bool:
        """Wait for a ring or for input on `port`, for ever if the timeout is negative. True if it rang."""
        watched = [self.fileno()] if port is None else [self.fileno(), port]
        ready = select.select(watched, [], [], None if timeout_s < 0 else timeout_s)[0]  # macOS cannot poll a tty.
        return watched[0] in ready and bool(self._output.recv(1 << 16))
