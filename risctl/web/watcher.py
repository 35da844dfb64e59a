"""One poll of the daemon for all tabs, and the level's history. More tabs are no more load on the daemon."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from typing import Any

from risctl.arrays import decibels
from risctl.client import Client
from risctl.errors import RisctlError
from risctl.surfaces.surface import Surface
from risctl.web.surface_view import surface_view

POLL_S = 0.2
HISTORY_S = 120
MAX_DESCRIPTIONS = 4
"""How often one poll fetches the boards again while reloads keep changing them."""
SAME_START_S = 1
"""Start times worked out from the uptime differ by the reply's delay. More than this means a restart."""


class Watcher:
    """`status` is None while the daemon does not answer, and `error` then says why."""

    def __init__(self, client: Client) -> None:
        self.status: dict[str, Any] | None = None
        self.error: str | None = None
        self.surface: Surface | None = None
        self.view: dict[str, Any] | None = None
        self.history: deque[dict[str, Any]] = deque(maxlen=round(HISTORY_S / POLL_S))
        self.asked = 0.0
        """When `status` was asked for, by time.monotonic."""
        self._client = client
        self._started = 0.0
        self._reloads: int | None = None
        self._link_errors: int | None = None
        self._polled = asyncio.Condition()
        self._hurry = asyncio.Event()

    async def run(self) -> None:
        while True:
            self._hurry.clear()
            asked = time.monotonic()
            try:
                self.status, described = await asyncio.to_thread(self._poll)
                if described:
                    self.surface = described[0]
                    if described[1] != self.view:  # A tab redraws for a new view, and loses its focus and drag.
                        self.view = described[1]
                self.error = None
            except (RisctlError, ValueError, LookupError, TypeError, AttributeError) as error:
                strange = f"{self._client.endpoint} does not answer as this version's daemon does ({error!r:.100})"
                self.status = None
                self.error = str(error) if isinstance(error, RisctlError) else strange
                self._reloads = self._link_errors = None
            self.asked = asked
            self._remember()
            async with self._polled:
                self._polled.notify_all()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._hurry.wait(), POLL_S)

    async def newer_than(self, moment: float, hurry: bool = False) -> None:
        """Returns once the daemon has been asked after that moment."""
        if hurry:
            self._hurry.set()
        async with self._polled:
            await self._polled.wait_for(lambda: self.asked > moment)

    def _poll(self) -> tuple[dict[str, Any], tuple[Surface, dict[str, Any]] | None]:
        """A status is only ever given with the boards that it speaks of, so it is read again after they are."""
        described = None
        for _ in range(MAX_DESCRIPTIONS):
            status = self._client.status()
            started = time.monotonic() - status["uptime_s"]
            if abs(started - self._started) < SAME_START_S and status.get("reloads", 0) == self._reloads:
                return status, described
            surface = Surface(self._client.surface().boards, "numpy")  # Loading numba would stall the first steer.
            described = surface, surface_view(surface)
            self._started = started
            self._reloads = status.get("reloads", 0)
        raise RisctlError("the daemon is changing its boards")

    def _remember(self) -> None:
        status, now = self.status, time.monotonic()  # A clock that is set back must not stop the plot.
        point: dict[str, Any] = {"time": now, "levels": [], "held": False, "fault": True}
        if status:
            # The count shows a fault that came and went between two polls.
            errors = sum(board["counters"]["errors"] for board in status["boards"])
            down = any(board["link"] != "up" for board in status["boards"])
            point |= {"levels": _levels_db(status), "held": status["mode"] == "held"}
            point["fault"] = down or self._link_errors not in (None, errors)
            self._link_errors = errors
        last = self.history[-1] if self.history else None
        if not last or now - last["time"] >= POLL_S or any(last[mark] != point[mark] for mark in ("held", "fault")):
            self.history.append(point)


def _levels_db(status: dict[str, Any]) -> list[float | None]:
    if readings := status.get("readings"):
        return [one["level_db"] for one in readings.get("receivers") or [readings]]
    channel = status["channel"] or {}
    powers = [receiver["power"] for receiver in channel.get("receivers") or []] or [channel.get("predicted_power")]
    return [round(float(decibels(power)), 2) if power else None for power in powers]
