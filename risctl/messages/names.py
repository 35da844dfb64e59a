"""Whether a host's name needs IPv6.

A ZeroMQ socket dials one address. With IPv6 on, that is the IPv6 one, where few senders listen; with it off, a name
that has no other never connects.
"""

import socket
import threading
import time
from contextlib import suppress

from risctl.messages.endpoints import host_of


class Lookup(threading.Thread):
    """Starts at once, on a thread because a resolver can take minutes. `needs_ipv6` is None without an answer."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(name="lookup", daemon=True)
        self.needs_ipv6: bool | None = None
        self.began = time.monotonic()
        self._host = host_of(endpoint).rpartition(";")[2]  # ZeroMQ allows SOURCE;HOST.
        if endpoint.startswith("tcp://") and "[" not in endpoint and not self._host.replace(".", "").isdigit():
            self.start()

    def run(self) -> None:
        with suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            self.needs_ipv6 = all(family == socket.AF_INET6 for family, *_ in found)


def needs_ipv6(endpoint: str, timeout_s: float) -> bool:
    lookup = Lookup(endpoint)
    if lookup.is_alive():
        lookup.join(timeout_s)
    return "[" in endpoint or bool(lookup.needs_ipv6)
