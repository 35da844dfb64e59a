"""sd_notify: telling systemd that the service is ready, reloading, alive or stopping."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.watchdog_s = int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0

    def send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                message = "\n".join(line.replace("\n", " ") for line in lines)
                sender.sendto(message.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        self.send("STATUS=warming up", "EXTEND_TIMEOUT_USEC=120000000")
        yield

    def reloading(self) -> None:
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
