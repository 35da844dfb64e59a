"""A preset: the commands that get one fresh reading from a kind of instrument.

docs/reference/instruments.md gives the format.
"""

import os
import re
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from risctl.errors import InputError
from risctl.files.storage import exists
from risctl.files.text import read_toml
from risctl.schema import Schema

FORMAT = 1
Command = Annotated[str, Field(pattern=r"^[ -~]{1,1000}$")]
Query = Annotated[str, Field(pattern=r"^[ -~]*\?[ -~]*$", max_length=1000)]


class Averaging(Schema):
    on: Query
    count: Query
    clear: Command


class Refusal(Schema):
    query: Query
    answer: str = Field(min_length=1)
    """Beginnings of answers, with | between them."""
    fix: str
    if_repeated: bool = False
    """Ask only when a reading is the very same as the one before."""

    def fits(self, answer: str) -> bool:
        return answer.strip("\"'+ ").upper().startswith(tuple(self.answer.upper().split("|")))


class Preset(Schema):
    format: Literal[1]
    description: str = ""
    checked: str = ""
    port: int = Field(5025, ge=1, le=65535)
    baud: int | None = Field(None, ge=50, le=20_000_000)
    errors: Query = "SYST:ERR?"
    values: Literal["re,im", "hz,re,im", "db"]
    borrow: dict[Command, Command | Literal[""]] = Field(default_factory=dict)
    optional: list[Command] = Field(default_factory=list)
    resume: list[Command] = Field(default_factory=list)
    tidy: list[Command] = Field(default_factory=list)
    setup: list[Command] = Field(default_factory=list)
    select: list[Command] = Field(default_factory=list)
    frequencies: Query | None = None
    seconds: Query | None = None
    trigger: list[Command] = Field(default_factory=list)
    read: Query
    averaging: Averaging | None = None
    refuse: list[Refusal] = Field(default_factory=list)

    @property
    def kind(self) -> Literal["power", "complex"]:
        return "power" if self.values == "db" else "complex"

    @property
    def switches_parameter(self) -> bool:
        return any("{parameter}" in command for command in (*self.select, *self.trigger, self.read))

    @field_validator("trigger")
    @classmethod
    def _waits(cls, commands: list[str]) -> list[str]:
        if commands and not re.search(r"(?i)\?|\*WAI", commands[-1]):
            raise ValueError("it must wait for the sweep's end, or the last pattern is read; end it with ;*OPC?")
        return commands

    @model_validator(mode="after")
    def _starts_a_measurement(self) -> Self:
        if "trigger" not in self.model_fields_set and not re.search(r"(?i)\b(READ|MEAS)", self.read):
            raise ValueError(
                'nothing starts a measurement, so the last pattern would be read; add trigger = ["INIT;*OPC?"], '
                "or trigger = [] if read starts one itself"
            )
        return self


def shipped_presets(folder: str = "presets") -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).with_name(folder).glob("*.toml"))}


def read_preset(name: str | Path, shipped: dict[str, Path], purpose: str) -> tuple[Path, dict[str, Any]]:
    """A shipped preset by name, or a file."""
    if not exists(path := shipped.get(str(name)) or Path(os.path.expanduser(name))):
        raise InputError(f"no {purpose} preset {str(name)!r:.80}: it is no file, and none of {', '.join(shipped)}")
    document = read_toml(path)
    if (version := document.get("format", FORMAT)) != FORMAT:
        raise InputError(f"{path}: format {version!r:.20} is unknown; this risctl reads {FORMAT}, so upgrade it")
    return path, document


def load_preset(name: str | Path) -> Preset:
    path, document = read_preset(name, shipped_presets(), "meter")
    return _with_librevna_mended(Preset.parse(document, f"{path}: "), path)


def _with_librevna_mended(preset: Preset, path: Path) -> Preset:
    """Users' copies of an earlier `librevna` take SINGLE TRUE for a trigger, and it is none."""
    trigger = [re.sub(r"(?i)VNA:ACQ\w*:SINGLE +(TRUE|ON|1)", "VNA:ACQ:RUN", command) for command in preset.trigger]
    if trigger == preset.trigger or "VNA:ACQ:RUN" in preset.trigger:
        return preset
    fix = 'write trigger = ["VNA:ACQ:RUN", "*OPC?"] and resume = ["VNA:ACQ:RUN"]'
    warnings.warn(f"{path}: RUN replaces its trigger, which can give the previous pattern's sweep; {fix}", stacklevel=3)
    safe = load_preset("librevna")
    # The check for a paused trace needs the trace's name.
    refuse = preset.refuse + [new for new in safe.refuse if new not in preset.refuse and preset.read == safe.read]
    borrow, resume = preset.borrow | safe.borrow, preset.resume or safe.resume
    return preset.model_copy(update={"trigger": trigger, "borrow": borrow, "resume": resume, "refuse": refuse})
