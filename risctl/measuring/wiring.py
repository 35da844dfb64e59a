"""Finding a board's wiring: the mounting under which a fitted channel matches the antennas' places."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.estimation.geometry import Aperture, Place
from risctl.surfaces.board import Board
from risctl.surfaces.surface import Surface

TURNS: tuple[dict[str, Any], ...] = (
    *({"rotate": degrees} for degrees in (0, 90, 180, 270)),
    {"flip": "horizontal"},
    {"flip": "vertical"},
    {"transpose": True},
    {"transpose": True, "rotate": 180},
)
PLAIN = {"alternate_rows": False, "transpose": False, "flip": "none", "rotate": 0}
TILTS = np.linspace(-0.06, 0.06, 9)
"""In the sine of an angle. Places taken with a tape measure are some 3 degrees off."""
IN_SIGHT = 0.5
"""The least share of the channel's power that the line of sight must explain."""
RIVAL_RATIO, RIVAL_MARGIN = 1.5, 0.02
"""A mounting is ruled out if it leaves so many times as much unexplained as the best, and this share more."""


class Wiring(NamedTuple):
    board: Board
    conjugate: bool
    """Whether it is the conjugate of the fit that matches."""
    match: float


def likely_wirings(board: Board, h: Complexes, tx: Place, rx: Place, hz: float | None, powers: bool) -> list[Wiring]:
    """Those that `h`, one value a group, leaves possible, with the best first. None, if there is no line of sight."""
    found = []
    for other in _mountings(board):
        aperture = Aperture(Surface([other]), hz)
        tilts = np.array(list(product(TILTS, TILTS))) @ (aperture.wavenumber * aperture.positions[:, :2].T)
        paths = aperture.path(tx) * aperture.path(rx) * np.exp(1j * tilts)
        lines = paths @ (groups_on(other, board)[:, None] == np.arange(len(h)))
        lines /= np.linalg.norm(lines, axis=1, keepdims=True) * np.linalg.norm(h)
        for conjugate in (False, True)[: 1 + powers]:
            found.append(Wiring(other, conjugate, float(np.abs(lines @ (h if conjugate else h.conj())).max() ** 2)))
    found.sort(key=lambda wiring: -wiring.match)
    most_left = RIVAL_RATIO * (1 - found[0].match) + RIVAL_MARGIN
    return [wiring for wiring in found if 1 - wiring.match < most_left and found[0].match > IN_SIGHT]


def groups_on(other: Board, board: Board) -> Ints:
    """For each place on the front of `other`, the group of `board` that drives it."""
    return board.groups[np.argsort(board.own_index)][other.own_index]


def _mountings(board: Board) -> list[Board]:
    """The board itself, and each other mounting that puts its groups in other places, and keeps them whole."""
    boards = {(board.shape, board.groups.tobytes()): board}
    is_grouped = board.groups.max() + 1 < board.size
    for alternate_rows, turn in product([board.mounting.alternate_rows] if is_grouped else [False, True], TURNS):
        keys = PLAIN | turn | {"alternate_rows": alternate_rows}
        if not is_grouped or _is_sideways(keys) == _is_sideways(dict(board.mounting)):
            other = Board(board.mounting.model_copy(update=keys), board.device.profile)
            boards.setdefault((other.shape, groups_on(other, board).tobytes()), other)
    return list(boards.values())


def _is_sideways(keys: dict[str, Any]) -> bool:
    return bool(keys["transpose"] != (keys["rotate"] in (90, 270)))


def changed_keys(board: Board, other: Board) -> dict[str, Any]:
    return {key: value for key, value in other.mounting if value != getattr(board.mounting, key)}
