"""One board as it is mounted: how the front view maps to the order and codes on the wire."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, field_validator, model_serializer

from risctl.arrays import Codes, Complexes, Floats, Ints
from risctl.calibration.device import Device
from risctl.calibration.profile import Hertz, Positive, Profile, load_profile
from risctl.errors import InputError
from risctl.schema import Schema


class Mounting(Schema):
    """The keys of a [[boards]] table that say what the board is, as opposed to how to reach it."""

    name: str = Field(min_length=1)
    profile: str
    frequency_hz: Hertz | None = None
    rows: int | None = Field(None, ge=1)
    columns: int | None = Field(None, ge=1)
    pitch_mm: tuple[Positive, Positive] | None = None
    position_mm: tuple[float, float, float] | None = None
    alternate_rows: bool = False
    transpose: bool = False
    flip: Literal["none", "horizontal", "vertical"] = "none"
    rotate: Literal[0, 90, 180, 270] = 0
    invert: bool = False
    group: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] = (1, 1)
    send: Literal["elements", "groups"] = "elements"

    @field_validator("group", mode="before")
    @classmethod
    def _named_group(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return value
        if value not in ("columns", "rows"):
            raise ValueError('use "columns", "rows", or the size of a block as [rows, columns]')
        return (0, 1) if value == "columns" else (1, 0)

    @model_serializer(mode="wrap")
    def _as_earlier_releases(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Saved files carry fingerprints of a mounting, which a newer key must not change unless it is used."""
        return {key: value for key, value in dump(self).items() if key != "alternate_rows" or value}


class Board:
    """`shape`, states and tables are in the front view. `wire_shape` and codes are in the board's own order."""

    def __init__(self, mounting: Mounting, profile: Profile) -> None:
        self.mounting = mounting
        self.name = mounting.name
        self.device = Device(_resized(profile, mounting), mounting.frequency_hz)
        profile = self.device.profile
        self.size = self.device.size
        self.levels = profile.levels

        grid = np.arange(self.size).reshape(profile.rows, profile.columns)
        if mounting.alternate_rows:
            grid[1::2] = grid[1::2, ::-1]
        grid = grid.T if mounting.transpose else grid
        grid = {"none": grid, "horizontal": grid[:, ::-1], "vertical": grid[::-1]}[mounting.flip]
        grid = np.rot90(grid, -mounting.rotate // 90)
        rows, columns = self.shape = (grid.shape[0], grid.shape[1])
        self.own_index = grid.ravel()
        front_index = np.argsort(self.own_index)
        turn = -1 if mounting.transpose != (mounting.rotate in (90, 270)) else 1
        pitch = mounting.pitch_mm or profile.pitch_mm
        self.pitch_mm = pitch[::turn] if pitch else None

        tall, wide = mounting.group[0] or rows, mounting.group[1] or columns
        if rows % tall or columns % wide:
            raise InputError(f"group: blocks of {tall} x {wide} do not tile {rows} rows of {columns}")
        self.groups: Ints = (np.arange(rows)[:, None] // tall * (columns // wide) + np.arange(columns) // wide).ravel()
        self._wire_step = (tall, wide)[::turn] if mounting.send == "groups" else (1, 1)
        if mounting.alternate_rows and self._wire_step[0] > 1:
            raise InputError('alternate_rows: with send = "groups", a group must lie within one row as wired')
        sent = front_index.reshape(profile.rows, profile.columns)[:: self._wire_step[0], :: self._wire_step[1]]
        self.wire_shape = sent.shape
        self._wire_order = None if np.array_equal(sent.ravel(), np.arange(self.size)) else sent.ravel()
        self._codes = self.device.codes ^ np.uint8((1 << self.device.bits) - 1 if mounting.invert else 0)
        self.stuck = {int(front_index[one.element]): one.state for one in profile.stuck if one.state is not None}
        self.dead = [int(front_index[one.element]) for one in profile.stuck if one.state is None]

    @classmethod
    def load(cls, mounting: Mounting, directory: Path = Path()) -> "Board":
        return cls(mounting, load_profile(mounting.profile, directory))

    def table(self) -> Complexes:
        table = self.device.table()
        return table[self.own_index] if table.strides[0] else table

    def tables_at(self, frequencies_hz: Floats) -> Complexes:
        """(frequencies, N, K)"""
        return self.device.tables_at(frequencies_hz)[:, self.own_index]

    def encode(self, states: Ints) -> Codes:
        codes: Codes = self._codes[states if self._wire_order is None else states[self._wire_order]]
        return codes

    def decode(self, codes: Codes) -> Ints:
        """The states that a board wired like this one shows for these codes; -1 for a code it does not have."""
        states = np.full(256, -1, dtype=np.intp)
        states[self._codes] = np.arange(self.levels)
        own = states[codes].reshape(self.wire_shape).repeat(self._wire_step[0], 0).repeat(self._wire_step[1], 1)
        return own.ravel()[self.own_index]


def _resized(profile: Profile, mounting: Mounting) -> Profile:
    size = {"rows": mounting.rows or profile.rows, "columns": mounting.columns or profile.columns}
    if size == {"rows": profile.rows, "columns": profile.columns}:
        return profile
    if profile.stuck or profile.corrections:
        raise InputError(f"profile {profile.name} lists single elements, so change rows and columns in the profile")
    return Profile.parse({**profile.model_dump(), **size})
