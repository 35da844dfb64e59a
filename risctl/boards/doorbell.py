"""Waking a thread that may also be waiting for a port."""

import os
import select
import weakref
from contextlib import suppress


class Doorbell:
    """For one waiting thread. A ring with nobody waiting ends the next wait."""

    def __init__(self) -> None:
        self._output, self._input = os.pipe()
        for end in (self._output, self._input):
            os.set_blocking(end, False)
            weakref.finalize(self, os.close, end).atexit = False  # A daemon thread may still be waiting at exit.

    def fileno(self) -> int:
        return self._output

    def ring(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._input, b".")

    def wait(self, timeout_s: float, port: int | None = None) -> bool:
        """Wait for a ring or for input on `port`, for ever if the timeout is negative. True if it rang."""
        poller = select.poll()
        for descriptor in (self._output,) if port is None else (self._output, port):
            poller.register(descriptor, select.POLLIN)
        rung = self._output in dict(poller.poll(1000 * timeout_s))
        return rung and bool(os.read(self._output, 1 << 16))
