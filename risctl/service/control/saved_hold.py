"""The held pattern on disk, so that it outlives the process."""

import hashlib
import json
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from risctl.boards.doorbell import Doorbell
from risctl.errors import CommandError, InputError
from risctl.files.text import parse_json, read_text
from risctl.journal import log
from risctl.schema import Schema
from risctl.surfaces.surface import Surface
from risctl.system import state_folder

A_SCRIPT = "a script"


class Lease(Schema):
    """A script's temporary hold, and what to go back to when it ends."""

    token: str
    seconds: float | None = Field(gt=0)
    was_held: bool
    previous: list[int] | None
    name: str = A_SCRIPT
    since: float | None = None
    """Unix time. Older releases saved neither this nor a name."""

    def busy(self, advice: str) -> CommandError:
        since = time.strftime(" (since %Y-%m-%d %H:%M:%S %z)", time.localtime(self.since)) if self.since else ""
        return CommandError("busy", f"{self.name} holds the surface{since}{advice}")


class SavedState(Schema):
    format: Literal[1] = 1
    boards: list[tuple[str, int, int]]
    held: bool
    states: list[int] | None
    lease: Lease | None = None
    fingerprint: str | None = None
    """Of the boards' wiring and profiles. Older releases saved none."""


def fingerprint(surface: Surface) -> str:
    return hashlib.sha256(json.dumps(surface.description(), sort_keys=True).encode()).hexdigest()


def geometry(surface: Surface) -> list[tuple[str, int, int]]:
    return [(board.name, *board.shape) for board in surface.boards]


def state_path(config: Path) -> Path:
    return state_folder() / f"{config.stem}-{hashlib.sha256(os.fsencode(config.resolve())).hexdigest()[:12]}.json"


class StateFile:
    """Saves on a thread of its own. `saved` catches up with the number that `save` returned; then `done` is called."""

    def __init__(self, path: Path, done: Callable[[], None]) -> None:
        self.path = path
        self.saved = 0
        self.error: str | None = None
        self._wanted: tuple[int, dict[str, Any]] = (0, {})
        self._done = done
        self._bell = Doorbell()
        threading.Thread(target=self._run, name="state", daemon=True).start()

    def load(self, surface: Surface) -> SavedState | None:
        if not os.path.exists(self.path):
            return None
        try:
            state = SavedState.parse(parse_json(read_text(self.path, 16 << 20).encode()))
            if state.held and state.boards != geometry(surface):
                raise InputError("the boards have changed since it was saved")
            for pattern in filter(None, (state.states, state.lease and state.lease.previous)):
                surface.checked(pattern)
        except InputError as error:
            aside = next(p for n in range(1, 10**6) if not (p := self.path.with_suffix(f".unused{n}")).exists())
            with suppress(OSError):
                self.path.rename(aside)
            log.error("saved state not restored; tracking instead", reason=str(error), kept_as=str(aside))
            return None
        return state

    def save(self, state: SavedState) -> int:
        self._wanted = (self._wanted[0] + 1, state.model_dump())
        self._bell.ring()
        return self._wanted[0]

    def unsaved(self) -> bool:
        return self.saved < self._wanted[0]

    def _run(self) -> None:
        while True:
            self._bell.wait(-1)
            number, state = self._wanted
            try:
                self._write(json.dumps(state))
                self.error = None
            except OSError as error:
                if self.error is None:
                    log.error("cannot save state", path=str(self.path), error=error.strerror)
                self.error = f"cannot write {self.path} ({error.strerror}), so this will not survive a restart"
            self.saved = number
            self._done()

    def _write(self, text: str) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".new")
        with open(draft, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
