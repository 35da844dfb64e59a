"""The delay, and what the learner has learned, on disk, so that they outlive the process."""

import hashlib
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from risctl.boards.doorbell import Doorbell
from risctl.config.settings import MAX_DELAY_MS, ObjectiveSettings, ReadingsSettings
from risctl.errors import InputError, RisctlError
from risctl.files.output import replacing
from risctl.files.text import parse_json, read_text
from risctl.journal import Throttle, log
from risctl.learning.learner import Learner
from risctl.schema import Schema, located
from risctl.service.control.saved_hold import fingerprint
from risctl.service.readings.delay import Timing
from risctl.surfaces.surface import Surface

T = TypeVar("T")
MAX_BYTES = 16 << 20
Seconds = Annotated[float, Field(gt=-1, lt=2 * MAX_DELAY_MS / 1000)]
Power = Annotated[float, Field(ge=0)]


class SavedDelay(Schema):
    """A `Timing`, and what it was found with."""

    format: Literal[1]
    fingerprint: str
    near_s: Seconds
    far_s: Seconds
    delay_s: Seconds
    period_s: float = Field(gt=0)
    noise: Power
    extremes: list[tuple[Power, list[int]]]


class SavedLearning:
    """Its files lie beside the held pattern's, at `state`. They are written on a thread of its own.

    Receivers' `names` go into the files' names, so that none starts from what another one learned.
    """

    def __init__(self, state: Path, names: list[str]) -> None:
        self._delay_paths = [state.with_suffix(f"{tag}.delay.json") for tag in [_tag([n]) for n in names] or [""]]
        self._learner_path = state.with_suffix(f"{_tag(names)}.learned.json")
        self._wanted: dict[Path, Callable[[Path], object]] = {}
        self._writing = False
        self._errors = Throttle()
        self._bell = Doorbell()
        threading.Thread(target=self._run, name="saver", daemon=True).start()

    def timing(self, surface: Surface, receiver: int) -> Timing | None:
        def read(path: Path) -> Timing:
            text = read_text(path, MAX_BYTES)
            with located(f"{path}: "):
                saved = SavedDelay.parse(parse_json(text.encode()))
                if saved.fingerprint != fingerprint(surface):
                    raise InputError("it was found with another surface")
                if not saved.near_s <= saved.delay_s < saved.far_s:
                    raise InputError("its delay is not within its window")
                extremes = [(power, surface.checked(states)) for power, states in saved.extremes]
            return Timing(saved.near_s, saved.far_s, saved.delay_s, saved.period_s, saved.noise, extremes)

        return _loaded(self._delay_paths[receiver], read)

    def learner(self, surface: Surface, settings: ReadingsSettings, goal: dict[str, Any]) -> Learner | None:
        goal = ObjectiveSettings().for_learner | goal  # Every key, so that none is left as it was saved.
        return _loaded(
            self._learner_path, lambda path: Learner.load(path, surface, kind=settings.kind, tx_m=settings.tx_m, **goal)
        )

    def save_timing(self, timing: Timing, surface: Surface, receiver: int) -> None:
        def write(path: Path) -> None:
            extremes = [(power, states.tolist()) for power, states in timing.extremes]
            fields = vars(timing) | {"extremes": extremes}
            path.write_text(json.dumps({"format": 1, "fingerprint": fingerprint(surface)} | fields))

        self._want(self._delay_paths[receiver], write)

    def save_learner(self, learner: Learner) -> None:
        self._want(self._learner_path, learner._writer())

    def unsaved(self) -> bool:
        return bool(self._wanted) or self._writing

    def _want(self, path: Path, write: Callable[[Path], object]) -> None:
        self._wanted[path] = write
        self._bell.ring()

    def _run(self) -> None:
        while True:
            self._bell.wait(-1)
            self._writing = True
            while self._wanted:
                self._write(*self._wanted.popitem())
            self._writing = False

    def _write(self, path: Path, write: Callable[[Path], object]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                write(draft)
                with open(draft, "r+b") as file:  # Windows syncs only a file that is open for writing.
                    os.fsync(file.fileno())
        except (OSError, RisctlError) as error:
            self._errors.log("error", "cannot save what was learned", path=str(path), error=str(error))


def _tag(names: list[str]) -> str:
    return "." + hashlib.sha256("\n".join(names).encode()).hexdigest()[:8] if names else ""


def _loaded(path: Path, read: Callable[[Path], T]) -> T | None:
    if not os.path.exists(path):
        return None
    try:
        return read(path)
    except InputError as error:
        log.warning("saved file ignored; learning afresh", path=str(path), reason=str(error))
        return None
