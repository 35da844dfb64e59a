"""A tab's hold on the surface."""

import threading
from contextlib import ExitStack, suppress
from typing import Any

from risctl.client import Client
from risctl.errors import CommandError, InputError, RisctlError

LEASE_S = 5


class Lease:
    """Its calls block, and run one at a time: a push that overtook the release would hold the surface for good."""

    def __init__(self, client: Client) -> None:
        self.ours = False
        self._client = client
        self._held = ExitStack()
        self._lock = threading.RLock()

    def take(self, name: str) -> None:
        with self._lock:
            if not self.ours:
                self._held.enter_context(self._client.held(LEASE_S, name=name))
                self.ours = True

    def give(self) -> None:
        with self._lock:
            self._require()
            self.ours = False
            self._held.close()

    def drop(self) -> None:
        with suppress(RisctlError):  # It was lost already, or runs out by itself.
            self.give()

    def push(self, states: Any, board: str | None) -> bool:
        """Whether the boards confirmed it."""
        with self._lock:
            self._require()
            return bool(self._client.push(states, board)["confirmed"])

    def check(self) -> None:
        """Status cannot tell this lease from one that a script took straight after `resume`, but a renewal can."""
        with self._lock, suppress(RisctlError):  # A silent daemon may come back with the lease intact.
            try:
                if self.ours:
                    self._client._request("renew", lease=self._client._lease)
            except CommandError as error:
                if error.code == "lease_lost":
                    self.drop()

    def _require(self) -> None:
        if not self.ours:
            raise InputError("take control first")
