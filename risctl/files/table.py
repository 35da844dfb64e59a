"""CSV and its relatives as people save them: any separator, titles, headers, empty rows, decimal commas."""

import cmath
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.notes import Note
from risctl.files.text import read_lines
from risctl.files.units import Unit, parse_measure

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 18
_UNITS = re.compile(r"[\[(]?(m?v|volts?|db|dbm|deg(rees?)?|°|rad(ians?)?|[kmg]?hz|lin(ear)?|m?s|-|)[\])]?", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]
    ended: bool = True


class Table:
    """Iterating gives the data rows, each `width` cells wide, without holding the file in memory.

    With `on_cut`, a last row that was cut short is reported to it and left out. Without, it is an error.
    """

    def __init__(self, path: Path, on_cut: Note | None = None) -> None:
        self.path = path
        self._on_cut = on_cut
        self._marks: dict[str, str] = {}
        lines = _sample(path)
        self._separator = _separator(lines)
        rows = [row for number, text in lines if (row := self._split(number, text.lstrip("#% "))).cells]
        comments = {number for number, text in lines if _is_comment(text)}
        numeric = [row for row in rows if row.line not in comments and _share(row.cells) >= 0.5]
        numeric = numeric or [row for row in rows if row.line not in comments and _share(row.cells)]
        if not numeric:
            raise InputError(f"{path}: no rows of numbers found; the file is empty or is not a table")
        widths = Counter(len(row.cells) for row in numeric)
        self.width = max(widths, key=lambda width: (widths[width] * width, width))

        above: list[list[str]] = []
        for index, row in enumerate(rows):
            share, wide = _share(row.cells), len(row.cells) >= self.width
            following = rows[index + 1].cells if index + 1 < len(rows) else []
            if row.line in comments:
                above += [row.cells] if len(row.cells) == self.width and not above else []
            elif wide and (not share or (not above and _is_numbered_header(row.cells, following))):
                above.append(row.cells)
            elif above and _is_second_level(row.cells, above[-1]):
                above[-1] = [f"{name} {number}".strip() for name, number in zip(above[-1], row.cells, strict=True)]
            elif share > 0.5 or (share and wide):  # A row with one bad cell is data, never a title to skip.
                break
        else:
            raise InputError(f"{path}: there is a header but no rows of numbers below it")
        self._first_line = row.line
        self.header = _merge_units(above)
        self.width = max(self.width, len(self.header or ()))
        self.sample = [row for row in rows[index:] if row.line not in comments and len(row.cells) == self.width]

    def __iter__(self) -> Iterator[Row]:
        earlier: list[Row] = []
        waiting: Row | None = None
        for number, text in read_lines(self.path):
            if number < self._first_line or _is_comment(text) or not (row := self._split(number, text)).cells:
                continue
            if row.cells == self.header:  # Files that were joined or appended to repeat it.
                continue
            if waiting:
                yield self._whole(waiting)
                earlier = [*earlier[-2:], waiting]
            waiting = row
        if waiting and earlier and self._on_cut and self._is_cut(waiting, earlier):
            self._on_cut(f"{self.path}, line {waiting.line}: the last row is cut short; the rows before it are used")
        elif waiting:
            yield self._whole(waiting)

    def place(self, row: Row, column: int) -> str:
        name = f" ({self.header[column]:.40})" if self.header and self.header[column] else ""
        return f"{self.path}, line {row.line}, column {column + 1}{name}"

    def number(self, row: Row, column: int, unit: str = "") -> complex:
        """A finite number. `unit` is a regular expression for a unit that may follow it."""
        cell = row.cells[column]
        return self._checked(row, column, parse_number(re.sub(rf"(?i)\s*({unit})$", "", cell) if unit else cell))

    def measure(self, row: Row, column: int) -> tuple[float, Unit | None]:
        """A finite real number, and the unit that follows it in the cell, if any."""
        value, unit = parse_measure(row.cells[column]) or (None, None)
        return self._real(row, column, self._checked(row, column, value)), unit

    def _checked(self, row: Row, column: int, value: complex | None) -> complex:
        cell = row.cells[column]
        if value is None or not cmath.isfinite(value):
            problem = f"{cell!r:.60} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{self.place(row, column)}: {problem}; correct it or remove the row")
        for mark in ".,":
            if mark in cell and mark not in self._marks:
                self._marks[mark] = cell
                if len(self._marks) > 1:
                    raise InputError(
                        f"{self.place(row, column)}: {self._marks['.']} and {self._marks[',']} use different decimal "
                        "marks; use one, and no thousands separators"
                    )
        return value

    def real(self, row: Row, column: int, unit: str = "") -> float:
        return self._real(row, column, self.number(row, column, unit))

    def _real(self, row: Row, column: int, value: complex) -> float:
        if value.imag:
            raise InputError(f"{self.place(row, column)}: {row.cells[column]} is complex; a real number belongs here")
        return value.real

    def _split(self, number: int, text: str) -> Row:
        try:
            return Row(number, _cells(text, self._separator), text.endswith("\n"))
        except csv.Error as error:
            raise InputError(f"{self.path}, line {number}: not a row of a table ({error})") from None

    def _whole(self, row: Row) -> Row:
        if len(row.cells) > self.width or (len(row.cells) < self.width and not self.header):
            raise InputError(
                f"{self.path}, line {row.line}: {len(row.cells)} cells where other rows have {self.width}; "
                "correct or remove the row"
            )
        return row._replace(cells=row.cells + [""] * (self.width - len(row.cells)))

    def _is_cut(self, row: Row, earlier: list[Row]) -> bool:
        if len(row.cells) < min(len(other.cells) for other in earlier):
            return True
        last, before = row.cells[-1], [other.cells[-1] for other in earlier]
        if row.ended or parse_number(before[-1]) is None:
            return False
        # A cut number is often still a number: "1.5+2.25i" without its end, or fixed decimals that stop early.
        decimals = {len(cell.partition(".")[2]) for cell in before}
        return (
            parse_number(last) is None
            or (all(cell[-1] in "ij)" for cell in before) and last[-1] not in "ij)")
            or (len(before) > 1 and len(decimals) == 1 and min(decimals) > max(5, len(last.partition(".")[2])))
        )


def _is_comment(text: str) -> bool:
    return bool(re.match(r"\s*(#(?![A-Z/0]{3,}[!?,;\t])|%|```|\"?sep=.\"?\s*$)", text))


def _sample(path: Path) -> list[tuple[int, str]]:
    lines, size = [], 0
    for number, text in islice(((n, t) for n, t in read_lines(path) if t.strip()), _SAMPLE_LINES):
        lines.append((number, text))
        size += len(text)
        if size > _SAMPLE_CHARACTERS and len(lines) >= 12:
            break
    return lines


def _cells(text: str, separator: str) -> list[str]:
    text = text.strip("\n")
    if separator == " ":  # MATLAB prints "1 + 2i", and people write "phase [deg]".
        text = re.sub(r" ([+-]) (?=\S)| (?=\[)", lambda match: match[1] or "", " ".join(text.split()))
    cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _share(cells: Sequence[str]) -> float:
    """How many of a row's cells are numbers, judged on its first and last."""
    filled = [cell for cell in (cells if len(cells) <= 64 else [*cells[:32], *cells[-32:]]) if cell]
    return sum(parse_measure(cell) is not None and cell not in "ijIJ" for cell in filled) / max(1, len(filled))


def _separator(lines: list[tuple[int, str]]) -> str:
    data = [text for _, text in lines if not _is_comment(text)][-10:]

    def score(separator: str) -> float:
        try:
            return sum(_share(cells) for text in data if len(cells := _cells(text, separator)) > 1)
        except csv.Error:
            return 0

    scores = {separator: score(separator) for separator in "\t;,| "}
    # Split at its commas, "ON;1,5;2,5" also yields a number or two, so the rarer separators come first.
    return next(separator for separator, value in scores.items() if value >= 0.6 * max(scores.values()))


def _is_numbered_header(cells: list[str], following: list[str]) -> bool:
    """pandas names columns 0, 1, 2, ..."""
    numbers = [cell for cell in cells if parse_number(cell) is not None]
    if numbers != [str(n) for n in range(len(numbers))]:
        return False
    if len(numbers) < len(cells):
        return not cells[0] or len(numbers) > 2
    return not all(cell.isdecimal() for cell in following)


def _is_second_level(cells: list[str], header: list[str]) -> bool:
    """pandas writes each level of column names on a row, with nothing above its index."""
    return len(cells) == len(header) and not (cells[0] or header[0]) and all(cell.isdecimal() for cell in cells[1:])


def _merge_units(above: list[list[str]]) -> list[str] | None:
    if len(above) > 1 and len(above[-1]) == len(above[-2]) and all(map(_UNITS.fullmatch, above[-1])):
        return [f"{name} {unit}".strip() for name, unit in zip(*above[-2:], strict=True)]
    return above[-1] if above else None
