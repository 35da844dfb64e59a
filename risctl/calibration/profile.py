"""The profile file: its schema, and finding it by name or path."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from risctl.beamforming.solver import MAX_STATES
from risctl.errors import InputError
from risctl.files.frequency import parse_frequency, radio_frequency
from risctl.files.storage import exists
from risctl.files.text import read_toml
from risctl.schema import MAX_ELEMENTS, Schema, located

FORMAT = 1
DEAD_FORMAT = 2
"""Adds stuck elements with no state. A profile without them stays at 1, which earlier releases read."""
MAX_GAIN_DB = 20
Positive = Annotated[float, Field(gt=0)]
Hertz = Annotated[Positive, BeforeValidator(lambda value: parse_frequency(value) if isinstance(value, str) else value)]
Index = Annotated[int, Field(ge=0)]


class Model(Schema):
    levels: int = Field(ge=1, le=MAX_STATES)
    phase_range_deg: float = Field(gt=0, le=360)
    beta_min: float = Field(ge=0, le=1)
    alpha: float = Field(1.6, ge=0)
    phi_deg: float = 90
    rotation_deg: float = 0


class Measurement(Schema):
    frequency_hz: Hertz | None = None
    amplitude_db: list[Annotated[float, Field(allow_inf_nan=True)]] = Field(min_length=1, max_length=MAX_STATES)
    phase_deg: list[float]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.amplitude_db) != len(self.phase_deg):
            raise ValueError(
                f"amplitude_db has {len(self.amplitude_db)} values but phase_deg has {len(self.phase_deg)}"
            )
        if any(math.isnan(value) or value > MAX_GAIN_DB for value in self.amplitude_db):
            raise ValueError(f"amplitude_db must be numbers up to {MAX_GAIN_DB} (a loss is negative; -inf is off)")
        return self


class Correction(Schema):
    element: Index
    amplitude_db: list[Annotated[float, Field(le=MAX_GAIN_DB)]] = Field([0.0])
    phase_deg: list[float] = Field([0.0])

    @field_validator("amplitude_db", "phase_deg", mode="before")
    @classmethod
    def _one_for_all(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]


class Stuck(Schema):
    element: Index
    state: Index | None = None


class Profile(Schema):
    format: int
    name: str
    description: str = ""
    credit: str = ""
    rows: int = Field(ge=1)
    columns: int = Field(ge=1)
    pitch_mm: tuple[Positive, Positive] | None = None
    labels: list[str] | None = None
    codes: list[Annotated[int, Field(ge=0, le=255)]] | None = None
    bits: int | None = Field(None, ge=1, le=8)
    model: Model | None = None
    measured: list[Measurement] = Field([])
    corrections: list[Correction] = Field([])
    stuck: list[Stuck] = Field([])

    @property
    def levels(self) -> int:
        return self.model.levels if self.model else len(self.measured[0].phase_deg)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rows * self.columns > MAX_ELEMENTS:
            raise ValueError(f"rows x columns is {self.rows * self.columns}; the limit is {MAX_ELEMENTS} elements")
        if bool(self.model) == bool(self.measured):
            raise ValueError("give either [model] or [[measured]] tables, and not both")
        self._check_tables()
        self._check_states()
        self._check_elements()
        return self

    def _check_tables(self) -> None:
        frequencies = [table.frequency_hz for table in self.measured]
        if len(frequencies) > 1 and (None in frequencies or len(set(frequencies)) < len(frequencies)):
            raise ValueError("each [[measured]] table needs a frequency_hz of its own")
        for index, table in enumerate(self.measured):
            if len(table.phase_deg) != self.levels:
                raise ValueError(f"measured[{index}] has {len(table.phase_deg)} states, measured[0] {self.levels}")

    def _check_states(self) -> None:
        for key, values in (("labels", self.labels), ("codes", self.codes)):
            if values is not None and len(values) != self.levels:
                raise ValueError(f"{key} has {len(values)} entries; give one for each of the {self.levels} states")
        if self.codes and len(set(self.codes)) < self.levels:
            raise ValueError("codes must differ from each other")
        if self.bits and max(self.codes or [self.levels - 1]) >> self.bits:
            raise ValueError(f"bits = {self.bits} is too few for the largest code")

    def _check_elements(self) -> None:
        for key in ("corrections", "stuck"):
            seen = set()
            for index, entry in enumerate(getattr(self, key)):
                if entry.element >= self.rows * self.columns:
                    raise ValueError(f"{key}[{index}].element must be 0 to {self.rows * self.columns - 1}")
                if entry.element in seen:
                    raise ValueError(f"{key}[{index}]: element {entry.element} is listed twice")
                seen.add(entry.element)
        for index, stuck in enumerate(self.stuck):
            if (stuck.state or 0) >= self.levels:
                raise ValueError(f"stuck[{index}].state must be 0 to {self.levels - 1}")
        for index, correction in enumerate(self.corrections):
            if not {len(correction.amplitude_db), len(correction.phase_deg)} <= {1, self.levels}:
                raise ValueError(f"corrections[{index}]: give one value, or one for each of the {self.levels} states")


def shipped_profiles() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    # A wheel carries the profiles inside the package; an editable install finds them in the checkout.
    folder = package / "profiles" if (package / "profiles").is_dir() else package.parent / "profiles"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(name: str | Path, directory: Path = Path()) -> Profile:
    """A shipped profile by name, or a file by its path from `directory`."""
    shipped = shipped_profiles()
    path = shipped.get(str(name)) or directory / os.path.expanduser(name)
    if not exists(path):
        raise InputError(
            f"no profile {str(name)!r}: {path} does not exist, and the shipped ones are {', '.join(shipped)}"
        )
    document = read_toml(path)
    if "format" not in document:
        raise InputError(f"{path}: format: missing; a profile starts with format = {FORMAT}")
    if document["format"] not in (FORMAT, str(FORMAT), DEAD_FORMAT, str(DEAD_FORMAT)):
        raise InputError(
            f"{path}: format {document['format']!r} is unknown; this risctl reads up to {DEAD_FORMAT}, so upgrade it"
        )
    profile = Profile.parse(document, f"{path}: ")
    if profile.format < DEAD_FORMAT and any(stuck.state is None for stuck in profile.stuck):
        raise InputError(f"{path}: stuck: give each element its state, or write format = {DEAD_FORMAT}")
    # Not in the schema, so that recordings still open. The highest, because a VNA's sweep may start at 9 kHz.
    if highest := max((table.frequency_hz or 0 for table in profile.measured), default=0):
        with located(f"{path}: frequency_hz: "):
            radio_frequency(highest, 'give it in Hz, such as 5.53e9, or as "5.53 GHz"')
    return profile
