"""The columns of a table that hold its patterns, for pattern files and readings alike."""

import re
from collections.abc import Sequence

import numpy as np

from risctl.arrays import Ints
from risctl.errors import InputError
from risctl.files.fields import Fields, numbered
from risctl.files.headings import Column
from risctl.files.table import Row
from risctl.schema import located
from risctl.surfaces.patterns import from_hex, hex_digits
from risctl.surfaces.state_values import TRUTHS, as_states, parse_state
from risctl.surfaces.surface import Surface

HEX_NEEDS_NO_VALUES = "hex holds the states themselves, so leave out --state-values"


def numbered_columns(columns: Sequence[Column], counts: Sequence[int]) -> list[Column]:
    """Those named alike, such as s0, s1, ..., in the order of their numbers, if their count is among `counts`."""
    columns = [column for column in columns if column.role != "skip"]
    for among in ([column for column in columns if column.role == "state"], columns):
        alike = [among[at] for at in numbered([column.name for column in among])]
        if len(alike) in counts and re.search(r"\d", alike[0].name):
            return alike
    return []


def holds_states(fields: Fields, column: Column, surface: Surface) -> bool:
    """Whether it has nothing but small whole numbers, however the states are counted."""
    cells = {row.cells[column.at] for row in fields.rows}
    small = range(-1, int(surface.levels.max()) + 1)
    return all(parse_state(cell) in small and not re.match(r"0\d", cell) for cell in cells)


def whole_pattern_columns(fields: Fields, columns: Sequence[Column], surface: Surface) -> list[Column]:
    """The column with a pattern in each cell, or one for each board. Names decide only where cells cannot."""
    lengths = {sum(hex_digits(surface)), *hex_digits(surface), surface.size}

    def holds_patterns(column: Column) -> bool:
        cells = [row.cells[column.at] for row in fields.rows[:20]]
        if any(re.match(r"(?i)!?0x", cell) for cell in cells):
            return True
        may_be_bare = column.role == "pattern" or not column.name
        return may_be_bare and all(cell.isalnum() and len(cell) in lengths for cell in cells)

    named = [column for column in columns if column.role == "pattern"]
    found = [*filter(holds_patterns, named)] or [*filter(holds_patterns, columns)] or named
    if len(found) == len(surface.boards):
        by_board = {column.stem: column for column in found}
        names = [Column(0, "", label=board.name).stem for board in surface.boards]
        return [by_board[name] for name in names] if sorted(by_board) == sorted(names) else found
    if len(found) > 1:
        spare = ",".join(f"{column.at + 1}=skip" for column in found[1:4])
        raise InputError(
            f"{fields.table.path}: {len(found)} columns could hold the patterns; to use column {found[0].at + 1}, pass "
            f"--fields {spare}"
        )
    return found


def state_cells(fields: Fields, row: Row, columns: Sequence[Column]) -> list[float]:
    cells = ((column.at, TRUTHS.get(row.cells[column.at].lower())) for column in columns)
    return [fields.table.real(row, at) if truth is None else truth for at, truth in cells]


def whole_patterns(
    fields: Fields, rows: Sequence[Row], columns: Sequence[Column], surface: Surface, state_values: str | None
) -> Ints:
    """Cells in hex, or with a value for each element, as 0110 or [0, 1, 1, 0]."""
    texts = [" ".join(row.cells[column.at] for column in columns) for row in rows]

    def place(number: int) -> str:
        return fields.table.place(rows[number], columns[0].at)

    lists = [re.findall(r"-?\d+(?:\.\d*)?" if "[" in text else r"\d", text) for text in texts]
    is_spelt_out = surface.size > sum(hex_digits(surface)) and not any(re.search("[a-zA-Z]", text) for text in texts)
    if is_spelt_out and all(len(values) == surface.size for values in lists):
        return as_states(np.array(lists, dtype=np.float64), surface, state_values, place)
    if state_values:
        raise InputError(f"{fields.table.path}: {HEX_NEEDS_NO_VALUES}")
    patterns = []
    for number, text in enumerate(texts):
        with located(f"{place(number)}: "):
            patterns.append(from_hex(text, surface))
    return np.array(patterns)
