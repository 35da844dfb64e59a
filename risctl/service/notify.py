"""sd_notify: telling systemd that the service is ready, reloading, alive or stopping."""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

EXTEND_EVERY_S = 5.0
MAX_LINE_CHARACTERS = 1000  # systemd ignores a message of over 4,096 bytes.


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.watchdog_s = int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0

    def send(self, *lines: str) -> None:
        if sys.platform == "linux" and self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                message = "\n".join(map(_one_line, lines))
                sender.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        """Keeps putting off systemd's start timeout, because a compile on a small computer takes minutes."""
        done = threading.Event()

        def extend() -> None:
            self.send("STATUS=warming up", "EXTEND_TIMEOUT_USEC=120000000")

        def repeat() -> None:
            while not done.wait(EXTEND_EVERY_S):
                extend()

        extend()
        thread = threading.Thread(target=repeat, name="warming up", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def reloading(self) -> None:
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def _one_line(text: str) -> str:
    """Users' names must not start another assignment, or reach a terminal as escape codes."""
    return "".join(character if character.isprintable() else " " for character in text[:MAX_LINE_CHARACTERS])
