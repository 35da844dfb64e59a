"""Patterns by name or in hex, and the sequence that shows whether a board is wired as its config says."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from risctl.arrays import Array, Ints
from risctl.errors import InputError
from risctl.surfaces.board import Board
from risctl.surfaces.packing import pack, unpack
from risctl.surfaces.surface import Surface


class Pattern(NamedTuple):
    name: str
    states: Ints
    mark: str | None = None
    """What the file itself calls it."""


# Each takes a board's row and column numbers, counted in groups, and says which are on.
NAMED: dict[str, Callable[[Array, Array], Array]] = {
    "all-off": lambda row, column: row < 0,
    "all-on": lambda row, column: row >= 0,
    "chessboard": lambda row, column: (row + column) % 2 == 0,
    "left-half": lambda row, column: 2 * column < column.max() + 1,
    "top-half": lambda row, column: 2 * row < row.max() + 1,
}
_VARIES_ALONG = {"chessboard": (0, 1), "left-half": (1,), "top-half": (0,)}


def _grid(board: Board) -> tuple[Array, Array]:
    return np.divmod(board.groups, board.groups[board.shape[1] - 1] + 1)


def named(name: str, surface: Surface) -> Ints | None:
    """Off is state 0 and on is a board's last state. `all-3` puts every element in state 3."""
    if match := re.fullmatch(r"all-(\d{1,3})", name):
        return surface.checked(np.full(surface.size, int(match[1])))
    if name not in NAMED:
        return None
    for board in surface.boards:
        for axis in _VARIES_ALONG.get(name, ()):
            if board.shape[axis] > 1 and not _grid(board)[axis].any():
                raise InputError(f"{board.name} switches whole {('columns', 'rows')[axis]}, so it cannot show {name}")
    return np.concatenate([NAMED[name](*_grid(board)) * (board.levels - 1) for board in surface.boards])


def _bits(board: Board) -> int:
    return max(1, (board.levels - 1).bit_length())


def hex_digits(surface: Surface) -> list[int]:
    return [-(-board.size * _bits(board) // 4) for board in surface.boards]


def fills_its_digits(surface: Surface) -> bool:
    """Whether the surface is one board, whose hex is the same number as its bits, with none spare at the end."""
    return len(surface.boards) == 1 and not surface.size * _bits(surface.boards[0]) % 4


def to_hex(states: Ints, surface: Surface) -> str:
    """States in the front view, the first in the highest bits. Each board starts on a new digit."""
    parts = zip(surface.boards, surface.slices, hex_digits(surface), strict=True)
    return "0x" + "".join(pack(states[at].astype(np.uint8), _bits(b)).hex().upper()[:count] for b, at, count in parts)


def from_hex(text: str, surface: Surface) -> Ints:
    """All the boards' digits in one word, or a word for each board."""
    words = [re.sub(r"(?i)^[!#]?(0x)?", "", word) for word in re.split(r"[\s,]+", text.strip())]
    digits = "".join(words)
    counts = hex_digits(surface)
    if wrong := re.search(r"[^0-9a-fA-F]", digits):
        raise InputError(f"{wrong[0]!r} is not a hex digit")
    if len(words) > 1 and (lengths := [len(word) for word in words]) != counts:
        raise InputError(f"the parts have {lengths[:8]} hex digits; the boards take {counts[:8]}")
    if len(digits) != sum(counts):
        advice = ". If zeros in front were dropped, as by Python's hex(), put them back" * (len(digits) < sum(counts))
        raise InputError(f"the pattern has {len(digits)} hex digits; this surface takes {sum(counts)}{advice}")
    states = []
    for board, count in zip(surface.boards, counts, strict=True):
        states.append(unpack(bytes.fromhex(digits[:count] + "0" * (count % 2)), _bits(board), board.size))
        digits = digits[count:]
    return surface.checked(np.concatenate(states))


def wiring_check(board: Board, walk: bool) -> Iterator[Pattern]:
    """Corners, then each row, then the first column; with `walk`, each element or group in turn."""
    row, column = _grid(board)
    on = board.levels - 1
    for vertical, at_row in (("top", 0), ("bottom", row.max())):
        for horizontal, at_column in (("left", 0), ("right", column.max())):
            yield Pattern(f"{vertical} {horizontal} corner", on * ((row == at_row) & (column == at_column)))
    for number in range(row.max() + 1):
        yield Pattern(f"row {number} from the top", on * (row == number))
    yield Pattern("left column", on * (column == 0))
    for number in range(board.groups.max() + 1 if walk else column.max() + 1):
        place = "row {}, column {}".format(*divmod(number, column.max() + 1))
        yield Pattern(f"walking: {place}", on * (board.groups == number))
