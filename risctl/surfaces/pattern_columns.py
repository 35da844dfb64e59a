"""The columns of a table that hold its patterns, for pattern files and readings alike."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product, takewhile

import numpy as np

from risctl.arrays import Floats, Ints
from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.fields import Fields, numbered
from risctl.files.headings import Column, renaming
from risctl.schema import located
from risctl.surfaces.patterns import fills_its_digits, from_hex, hex_digits
from risctl.surfaces.state_values import StateCells, as_states
from risctl.surfaces.surface import Surface

HEX_NEEDS_NO_VALUES = "hex holds the states themselves, so leave out --state-values"
_LIST = re.compile(r"(array)?[\[(]|0b|[01]{8,}$|\d( \d)+$")


def numbered_columns(columns: Sequence[Column], counts: Sequence[int]) -> list[Column]:
    """Those named alike, such as s0, s1, ..., in the order of their numbers, if their count is among `counts`."""
    columns = [column for column in columns if column.role != "skip"]
    for among in ([column for column in columns if column.role == "state"], columns):
        alike = [among[at] for at in numbered([column.name for column in among])]
        if len(alike) in counts and re.search(r"\d", alike[0].name):
            return alike
    return []


def holds_states(fields: Fields, column: Column, states: StateCells) -> bool:
    cells = set(fields.cells(column)[:200])  # A slip further down gets an error that names its line.
    return all(
        cell.lower() in states.words or (states.parse(cell) in states.usual and not re.match(r"0\d", cell))
        for cell in cells
    )


def whole_pattern_columns(fields: Fields, columns: Sequence[Column], surface: Surface) -> list[Column]:
    """The column with a pattern in each cell, or one for each board. Names decide only where cells cannot."""
    lengths = {sum(hex_digits(surface)), *hex_digits(surface), surface.size}
    states = StateCells(surface, None)

    def holds_patterns(column: Column) -> bool:
        cells = fields.cells(column)[:20]
        if any(re.match(r"(?i)!?0x", cell) for cell in cells):
            return True
        if all(_LIST.match(cell) and _values(cell, states.parse, surface.size) for cell in cells):
            return len(set(_values(cells[0], states.parse, surface.size))) <= int(surface.levels.max())  # No trace.
        may_be_bare = column.role == "pattern" or not column.name
        return may_be_bare and all(cell.isalnum() and len(cell) in lengths for cell in cells)

    named = [column for column in columns if column.role == "pattern"]
    found = [*filter(holds_patterns, named)] or [*filter(holds_patterns, columns)] or named
    if len(found) == len(surface.boards):
        by_board = {column.stem: column for column in found}
        names = [Column(0, "", label=board.name).stem for board in surface.boards]
        return [by_board[name] for name in names] if sorted(by_board) == sorted(names) else found
    if len(found) > 1:
        raise fields.error(
            f"{len(found)} columns could hold the patterns; to use column {found[0].at + 1}, pass "
            + renaming(found[1:], "skip")
        )
    return found


def state_grid(fields: Fields, columns: Sequence[Column], states: StateCells) -> Floats:
    """(rows, columns), for `as_states`."""
    known: dict[str, float] = {}
    for row, column in product(fields.rows, columns):
        if (cell := row.cells[column.at]) in known:
            continue
        if parse_number(cell) is None and (value := states.parse(cell)) is not None:
            known[cell] = value
        elif cell.lower() in states.words or (parse_number(cell) is None and re.fullmatch(r"[-+\w. °]+", cell)):
            example = "off,on" if cell.lower() in ("on", "off") else "0,180 or low,high"
            raise InputError(
                f"{fields.table.place(row, column.at)}: {cell!r:.40} is no state's number or label; correct it, or "
                f"list what the file has for states 0, 1, ..., as with --state-values {example}"
            )
        else:
            known[cell] = fields.table.real(row, column.at)
    return np.array([[known[row.cells[column.at]] for column in columns] for row in fields.rows])


def whole_patterns(
    fields: Fields, columns: Sequence[Column], surface: Surface, state_values: str | None, pad: bool = False
) -> Ints:
    """Cells in hex, or with a value for each element, as 0110 or [0, 1, 1, 0].

    `pad` restores leading zeros. It is not for patterns that go to a board, as a short one may have lost its end.
    """
    texts = [" ".join(row.cells[column.at] for column in columns) for row in fields.rows]

    def place(number: int) -> str:
        return fields.table.place(fields.rows[number], columns[0].at)

    texts = _padded(fields, texts, surface) if pad else texts
    if surface.size > sum(hex_digits(surface)):
        parse = cache(StateCells(surface, state_values).parse)
        lists = list(takewhile(bool, (_values(text, parse, surface.size) for text in texts)))
        if len(lists) == len(texts):
            return as_states(np.array(lists), surface, state_values, place)
        if texts[len(lists)].startswith("["):
            raise InputError(
                f"{place(len(lists))}: this is no list of {surface.size} states; correct or remove the row"
            )
    if state_values:
        raise fields.error(HEX_NEEDS_NO_VALUES)
    longest = max(map(len, texts))
    if sum(hex_digits(surface)) < longest <= surface.size and all(re.fullmatch("0|1[01]*", text) for text in texts):
        raise fields.error(
            f"column {columns[0].at + 1} seems to hold bits whose leading zeros a spreadsheet dropped; use the file "
            f"from before that, or give each pattern its {surface.size} digits again and save the column as text"
        )
    patterns = []
    for number, text in enumerate(texts):
        with located(f"{place(number)}: "):
            patterns.append(from_hex(text, surface))
    return np.array(patterns)


def _padded(fields: Fields, texts: list[str], surface: Surface) -> list[str]:
    """As hex() and bin() write them, no number starts with 0. One must be whole, or they may be for another surface."""
    is_binary = all(re.fullmatch("0b(0|1[01]*)", text) for text in texts)
    is_hex = fills_its_digits(surface) and all(re.fullmatch("(?i)0x(0|[1-9a-f][0-9a-f]*)", text) for text in texts)
    digits = surface.size if is_binary else sum(hex_digits(surface))
    lengths = [len(text) - 2 for text in texts]
    may_be_cut = lengths[-1] < digits and not fields.rows[-1].ended
    if may_be_cut or not (is_binary or is_hex) or not min(lengths) < max(lengths) == digits:
        return texts
    fields.table.remarks.append("short patterns get zeros in front")
    return [text[:2] + text[2:].zfill(digits) for text in texts]


def _values(text: str, parse: Callable[[str], float | None], size: int) -> list[float | None]:
    """Of a list, or of a row of digits. Nothing unless there are `size` of them."""
    cells = re.findall(r"[^\s,;()\[\]]+", re.sub(r"array|np\.\w+|dtype=\w+", "", text))
    if len(cells) != size and not re.search(r"[-+\[a-zA-Z]", text := text.removeprefix("0b")):
        cells = re.findall(r"\d", text)
    values = [parse(cell) for cell in cells]
    return values if len(values) == size and None not in values else []


def id_columns(columns: Sequence[Column]) -> list[Column]:
    """Those named as IDs, then counters. A single letter, such as k or n, may as well head a column of states."""
    named = [c for c in columns if c.role != "skip" and re.search(r"(?i:(?<![a-z])id)\b|[a-z]I[Dd]\b", c.name)]
    return named + [c for c in columns if c.role == "counter" and len(c.name) != 1 and c not in named]
