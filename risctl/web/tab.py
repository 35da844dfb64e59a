"""One open page: what it is sent, and what it may ask."""

import asyncio
import base64
import re
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from aiohttp import WSMsgType, web
from pydantic import Field

from risctl.arrays import Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.client import Client
from risctl.errors import CommandError, InputError, NoAnswer, RisctlError
from risctl.estimation.geometry import Place
from risctl.files.notes import Understood
from risctl.files.text import parse_json
from risctl.schema import Schema
from risctl.steering import steer_between
from risctl.surfaces.pattern_files import read_patterns
from risctl.surfaces.patterns import named, to_hex
from risctl.surfaces.surface import Surface
from risctl.web.beam import ANGLES, RANGE_DB, Angles, BeamMap
from risctl.web.lease import Lease
from risctl.web.watcher import Watcher

MAX_FILE_BYTES = 8 << 20


class Antenna(Schema):
    azimuth_deg: float = Field(0, ge=-90, le=90)
    elevation_deg: float = Field(0, ge=-90, le=90)
    distance_m: float | None = Field(None, ge=0.01, le=1e6)


class Request(Schema):
    id: int
    do: Literal["take", "give", "push", "named", "load", "save", "steer", "transmitter"]
    board: str | None = None
    states: list[int] = Field(default_factory=list)
    name: str = Field("", max_length=255)
    content: str = ""
    """A file, in base64."""
    number: int = Field(0, ge=0)
    tx: Antenna = Antenna()
    rx: Antenna = Antenna()


class Tab:
    """`client` is this tab's own, because a lease belongs to one client."""

    def __init__(self, socket: web.WebSocketResponse, watcher: Watcher, client: Client, address: str | None) -> None:
        self._address = address
        self._socket = socket
        self._watcher = watcher
        self._lease = Lease(client)
        self._tx = Place(0, 0)
        self._steered: tuple[bytes, Angles] | None = None
        """The last steer's pattern and target."""
        self._map: BeamMap | None = None
        self._drawn: tuple[object, ...] | None = None
        self._view: object = None
        self._last_point = 0.0
        self._sending = asyncio.Lock()

    async def serve(self) -> None:
        tasks = [asyncio.create_task(self._feed()), asyncio.create_task(self._check_lease())]
        try:
            with suppress(ConnectionError):
                async for message in self._socket:
                    if message.type == WSMsgType.TEXT:
                        await self._answer(message.data)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.to_thread(self._lease.drop)

    async def _check_lease(self) -> None:
        """Apart from the feed, which must go on while the daemon keeps this waiting."""
        while True:
            await self._watcher.newer_than(time.monotonic())
            if self._lease.ours and self._watcher.status:
                await asyncio.to_thread(self._lease.check)

    async def _feed(self) -> None:
        """A slow tab misses states. What the network queues for it is dated, so that the page can refuse it."""
        seen = 0.0
        with suppress(ConnectionError):
            while True:
                await self._watcher.newer_than(seen)
                seen = self._watcher.asked
                await self._send_state()

    async def _send_state(self, answer: dict[str, Any] | None = None) -> None:
        async with self._sending:
            watcher = self._watcher
            status, surface = watcher.status, watcher.surface
            points = [point for point in watcher.history if point["time"] > self._last_point]
            self._last_point = points[-1]["time"] if points else self._last_point
            message = {"status": status, "error": watcher.error, "points": points}
            if self._view is not watcher.view:
                message["view"] = self._view = watcher.view
            states = _confirmed(status)
            if surface is None or states is None or (watcher.view or {})["no_beam"]:
                message["beam"] = self._drawn = None
            elif (subject := (surface, self._tx, states.tobytes(), self._steered)) != self._drawn:
                self._drawn = subject
                message["beam"] = await asyncio.to_thread(self._beam, surface, self._tx, states)
            extras = {"time": time.monotonic(), "ours": self._lease.ours, "answer": answer}
            await self._socket.send_json(message | extras)

    async def _answer(self, text: str) -> None:
        """The answer goes with a status from after the change, so that the page shows only what the boards confirm."""
        answer: dict[str, Any] = {"id": None}
        try:
            document = parse_json(text.encode(errors="replace"))
            answer["id"] = document.get("id") if isinstance(document, dict) else None
            answer |= await asyncio.to_thread(self._carry_out, Request.parse(document))
        except RisctlError as error:
            answer |= {"error": str(error), "unsure": _may_have_happened(error)}
        except Exception as error:  # One odd file must not cost the tab its lease.
            traceback.print_exc()
            answer |= {"error": f"risctl web failed with {error!r:.200}; its output has more", "unsure": True}
        await self._watcher.newer_than(time.monotonic(), hurry=True)
        await self._send_state(answer)

    def _carry_out(self, request: Request) -> dict[str, Any]:
        surface, tx = self._watcher.surface, Place(**dict(request.tx))
        if request.do == "transmitter":  # For the picture alone, and perhaps before there is a daemon.
            self._tx = tx
            return {}
        if surface is None or self._watcher.status is None:
            raise RisctlError("the daemon does not answer")
        if request.do == "save":
            if (states := _confirmed(self._watcher.status)) is None:
                raise RisctlError("not every board has confirmed a pattern, so there is none to save")
            return {"text": "Saved.", "file": f"{to_hex(states, surface)}\n"}
        if request.do == "take":
            self._lease.take(f"{f'{request.name} in ' if request.name else ''}a browser at {self._address}")
            return {"text": "You have the surface."}
        if request.do == "give":
            lost = " Its earlier pattern could not be restored." * (not self._watcher.status.get("restorable", True))
            self._lease.give()
            return {"text": f"You gave the surface back.{lost}"}
        notes: list[str] = []
        wanted, what = self._pattern(request, surface, notes)
        confirmed = self._lease.push(wanted, request.board)
        outcome = "confirmed" if confirmed else "sent, but a board here never confirms"
        return {"text": f"{what}: {outcome}.", "notes": notes}

    def _pattern(self, request: Request, surface: Surface, notes: list[str]) -> tuple[Any, str]:
        if request.do == "push":
            return request.states, "Your change"
        if request.do == "steer":
            tx, rx = Place(**dict(request.tx)), Place(**dict(request.rx))
            beam = steer_between(surface, tx, [rx], Objective(1))
            self._steered = beam.states.astype(np.intp).tobytes(), (rx.azimuth_deg, rx.elevation_deg)
            return beam.states, f"A beam to {rx} from {tx}"
        if request.do == "load":
            return _from_file(request, surface, notes)
        if (states := named(request.name, surface)) is None:
            raise InputError(f"no pattern is named {request.name!r}")
        return states, request.name

    def _beam(self, surface: Surface, tx: Place, states: Ints) -> dict[str, Any]:
        if self._map is None or (self._map.surface, self._map.tx) != (surface, tx):
            self._map = BeamMap(surface, tx)
        powers = self._map.powers(states)
        target = self._steered[1] if self._steered and self._steered[0] == states.tobytes() else None
        levels_db, lobes = decibels(powers), self._map.lobes(states, powers, target)
        shades = np.clip(255 * (1 + (levels_db[::-1] - levels_db.max()) / RANGE_DB), 0, 255).astype(np.uint8)
        return {"side": len(ANGLES), "range_db": RANGE_DB, "shades": base64.b64encode(shades).decode()} | lobes


def _may_have_happened(error: RisctlError) -> bool:
    return isinstance(error, NoAnswer) or (isinstance(error, CommandError) and error.code == "not_confirmed")


def _confirmed(status: dict[str, Any] | None) -> Ints | None:
    parts = [board["states"] for board in status["boards"]] if status else []
    return np.concatenate(parts) if parts and all(parts) else None


def _from_file(request: Request, surface: Surface, notes: list[str]) -> tuple[Ints, str]:
    try:
        content = base64.b64decode(request.content, validate=True)
    except ValueError:
        raise InputError(f"{request.name} did not arrive whole") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{request.name} is over the page's limit of {MAX_FILE_BYTES >> 20} MiB; use risctl push")
    ending = re.search(r"(\.[A-Za-z0-9]{1,5}){0,2}\Z", request.name)
    with tempfile.TemporaryDirectory(prefix="risctl-web-") as folder:
        path = Path(folder, f"patterns{ending[0] if ending else ''}")
        path.write_bytes(content)

        def reworded(text: str) -> str:
            return text.replace(str(path), request.name) + (". That option is for risctl push" if " --" in text else "")

        def note(text: str) -> None:
            notes.append(f"{'Read' if isinstance(text, Understood) else 'Warning:'} {reworded(text)}.")

        try:
            patterns = read_patterns(str(path), surface, note=note)
        except InputError as error:
            raise InputError(reworded(str(error))) from None
    if request.number >= len(patterns):
        raise InputError(f"{request.name} has no pattern number {request.number}; its last is {len(patterns) - 1}")
    number = f", number {request.number} of its {len(patterns)} patterns" if len(patterns) > 1 else ""
    return patterns[request.number].states, request.name + number
