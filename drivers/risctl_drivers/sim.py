"""A simulated board. It decodes the packed bitmap that a real board would get."""

import time

import numpy as np
from pydantic import Field

from risctl.arrays import Codes, Complexes, Floats
from risctl.boards.driver import BoardError, BoardSpec
from risctl.calibration.profile import Profile, Stuck, load_profile
from risctl.errors import InputError
from risctl.schema import Schema, located
from risctl.surfaces.board import Board
from risctl.surfaces.packing import pack, unpack


class Options(Schema):
    true_profile: str | None = None
    stuck: list[Stuck] = Field([])
    delay_ms: float = Field(0, ge=0, le=10_000)


class SimDriver:
    confirms = True

    def __init__(self, spec: BoardSpec) -> None:
        options = Options.parse(spec.options, "options.")
        if spec.board is None:
            raise InputError("the sim driver needs a profile")
        self.update_s = options.delay_ms / 1000
        self.lead_s = self.update_s
        self._spec = spec
        self._truth = _true_board(spec.board, options, spec)
        self._table = self._truth.table()
        self._states = np.zeros(self._truth.size, dtype=np.intp)

    def connect(self) -> None:
        """There is no link to open."""

    def apply(self, codes: Codes) -> None:
        bitmap = pack(codes, self._spec.bits)
        if self.update_s:
            time.sleep(self.update_s)
        states = self._truth.decode(unpack(bitmap, self._spec.bits, self._spec.rows * self._spec.columns))
        if states.min() < 0:
            raise BoardError("refused", "the bitmap holds a code that the simulated board's true profile lacks")
        self._states = states

    def reflection(self) -> Complexes:
        """What each element really reflects now, in the front view."""
        return self._table[np.arange(self._truth.size), self._states]

    def reflection_at(self, frequencies_hz: Floats) -> Complexes:
        """The same at each of these frequencies: (frequencies, N)."""
        return self._truth.tables_at(frequencies_hz)[:, np.arange(self._truth.size), self._states]

    def check(self) -> None:
        """It never loses its pattern."""

    def close(self) -> None:
        """There is no link to close."""


def _true_board(believed: Board, options: Options, spec: BoardSpec) -> Board:
    profile = believed.device.profile
    if options.true_profile:
        with located("options.true_profile: "):
            truth = Board(believed.mounting, load_profile(options.true_profile, spec.directory))
            if (truth.shape, truth.levels) != (believed.shape, believed.levels):
                raise InputError(
                    f"it has {truth.shape} elements of {truth.levels} states, "
                    f"but the board's profile has {believed.shape} of {believed.levels}"
                )
            profile = truth.device.profile
    stuck = {entry.element: entry for entry in [*profile.stuck, *options.stuck]}
    return Board(believed.mounting, Profile.parse({**dict(profile), "stuck": list(stuck.values())}, "options."))
