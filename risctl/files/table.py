"""CSV and its relatives as people save them: any separator, titles, headers, empty rows, decimal commas."""

import cmath
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice, pairwise
from pathlib import Path

from risctl.errors import InputError
from risctl.estimation.reading_limits import is_mark
from risctl.files.cells import NO_READING, has_thousands, parse_number
from risctl.files.header_rows import find_top
from risctl.files.headings import classify
from risctl.files.lines import NUMBERED_LABEL, find_separator, is_comment, read_rows, share, split
from risctl.files.lines import Row as Row
from risctl.files.notes import Note, line_numbers
from risctl.files.text import code_page
from risctl.files.units import Unit, parse_measure

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 18
_RULE = re.compile(r"[-=|:\s]*")
_CODE_PAGES = {
    "cp1252": "the text is read as cp1252 (Western Windows)",
    "unknown": "some text is in an unknown code page, so save the file as UTF-8",
}


class Table:
    """Iterating gives the data rows, each `width` cells wide, without holding the file in memory.

    With `on_cut`, a last row that was cut short is reported to it and left out. Without, it is an error.
    `words` are values although they are no numbers, such as on and off, in lower case.
    `remarks` say what else was left out or assumed, for `Fields.understood`; they are whole once the rows are read.
    """

    def __init__(self, path: Path, on_cut: Note | None = None, words: Collection[str] = ()) -> None:
        self.path = path
        self.remarks = [_CODE_PAGES[page]] if (page := code_page(path)) else []
        self._on_cut = on_cut
        self._marks: dict[str, str] = {}
        lines = _sample(path)
        # Words that only the top of the file has are the names of columns.
        last = next(
            (text.lower() for _, text in reversed(lines) if re.search(r"\w", text) and not is_comment(text)), ""
        )
        self._words = words if any(re.search(rf"(?<!\w){re.escape(word)}(?!\w)", last) for word in words) else ()
        self._separator = find_separator([text for _, text in lines], self._words)
        self.width = 0
        # Where every row starts with #, that is part of a label: #1, #2, ...
        self._has_labels = not any(self._share(self._split(*line).cells) for line in lines if not is_comment(line[1]))
        comments = {number for number, text in lines if self._is_comment(text)}
        lines = [(number, text.lstrip("#% ") if number in comments else text) for number, text in lines]
        rows = [self._split(*line) for line in lines if line[0] not in comments]
        numeric = [row for row in rows if self._share(row.cells) >= 0.5] or [r for r in rows if self._share(r.cells)]
        if not numeric:
            advice = ". If its states are words, list them with --state-values" * bool(words and rows[1:])
            raise InputError(f"{path}: no rows of numbers found; the file is empty or is not a table{advice}")
        widths = Counter(len(row.cells) for row in numeric)
        self.width = max(widths, key=lambda width: (widths[width] * width, width))
        rows = [row for line in lines if not _RULE.fullmatch(line[1]) and (row := self._split(*line)).cells]
        if not (top := find_top(rows, comments, self.width, self._words)):
            raise InputError(f"{path}: there is a header but no rows of numbers below it")
        self.header, titles, start = top
        self.remarks += [f"skipped as a title: {line_numbers(titles)}"] * bool(titles)
        self._first_line = rows[start].line
        self._data_widths = {self.width, len(self.header or ())} - {0}
        self.width = max(self._data_widths)
        self.sample = [
            self._whole(row)
            for row in rows[start:]
            if row.line not in comments and len(row.cells) in self._data_widths and row.cells != self.header
        ]
        if self._separator == "," and not self.header:
            self._refuse_split_decimals(rows[start - 1].cells if start else [])

    def _refuse_split_decimals(self, above: list[str]) -> None:
        """Decimal commas among separating commas show as too few names above the rows, or as cells such as -36,04."""
        columns = list(zip(*(row.cells for row in self.sample), strict=True))
        has_points = any("." in cell and parse_number(cell) is not None for column in columns for cell in column)
        lacks_names = 1 < len(above) < self.width and any(classify(0, name).role for name in above)
        for wholes, decimals in reversed(list(pairwise(columns))):
            numbers = [f"{whole},{part}" for whole, part in zip(wholes, decimals, strict=True)]
            may_be_states = not re.search("[4-9]", "".join(decimals))
            if may_be_states or not all(re.match(r"[-+]?\d+,\d", text) and parse_measure(text) for text in numbers):
                continue
            is_level = all(text.startswith("-") for text in numbers)  # A time may have a point beside it.
            starts_with_0 = any(re.match(r"-\d+,0\d", text) for text in numbers)
            if (lacks_names and is_level) if has_points else (lacks_names or starts_with_0):
                raise InputError(
                    f"{self.path}, line {self._first_line}: {numbers[0]:.40} seems to have a decimal comma, but commas "
                    "also separate the cells; save the file with decimal points, or with semicolons between cells. "
                    "If these are two numbers, give every column a name in the header"
                )

    def _share(self, cells: list[str]) -> float:
        return share(cells, self._words)

    def __iter__(self) -> Iterator[Row]:
        earlier: list[Row] = []
        waiting: Row | None = None
        hidden: list[int] = []
        for number, text in read_rows(self.path):
            if self._is_comment(text):
                hidden += [number] * self._hides_data(number, text)
                continue
            if number < self._first_line or not (row := self._split(number, text)).cells:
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
        if hidden:
            remark = f"left out as a comment, though it looks like data: {line_numbers(hidden)}"
            remark += " (to use it, remove the # or %)"
            if self._on_cut:
                self._on_cut(f"{self.path}: {remark}")
            elif remark not in self.remarks:
                self.remarks.append(remark)

    def place(self, row: Row, column: int) -> str:
        name = f" ({self.header[column]:.40})" if self.header and self.header[column] else ""
        return f"{self.path}, line {row.line}, column {column + 1}{name}"

    def number(self, row: Row, column: int) -> complex:
        """A finite number."""
        return self._checked(row, column, parse_number(row.cells[column]))

    def measure(self, row: Row, column: int) -> tuple[float, Unit | None]:
        """A finite real number, and the unit that follows it in the cell, if any."""
        value, unit = parse_measure(row.cells[column]) or (None, None)
        return self._real(row, column, self._checked(row, column, value)), unit

    def _checked(self, row: Row, column: int, value: complex | None) -> complex:
        cell = row.cells[column]
        if value is None and has_thousands(cell):
            raise InputError(f"{self.place(row, column)}: {cell!r:.60} has thousands separators; save it without them")
        if value is None and re.fullmatch(r"[-+]?[\d.,]+ ?[pnuµmkMGT]", cell):
            raise InputError(f"{self.place(row, column)}: {cell!r:.60} has an SI prefix; save plain numbers, as 5.2e9")
        if value is None or not cmath.isfinite(value):
            problem = f"{cell!r:.60} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{self.place(row, column)}: {problem}; correct it or remove the row")
        if is_mark(abs(value)):
            raise InputError(f"{self.place(row, column)}: {cell:.60} {NO_READING}")
        for mark in ".,":
            if mark in cell and mark not in self._marks:
                self._marks[mark] = cell
                self.remarks += [f"the comma in {cell} is a decimal mark"] * (mark == ",")
                if len(self._marks) > 1:
                    raise InputError(
                        f"{self.place(row, column)}: {self._marks['.']} and {self._marks[',']} use different decimal "
                        "marks; use one, and no thousands separators"
                    )
        return value

    def real(self, row: Row, column: int) -> float:
        return self._real(row, column, self.number(row, column))

    def _real(self, row: Row, column: int, value: complex) -> float:
        if value.imag:
            raise InputError(f"{self.place(row, column)}: {row.cells[column]} is complex; a real number belongs here")
        return value.real

    def _hides_data(self, number: int, comment: str) -> bool:
        cells = self._split(number, comment.lstrip("#% ")).cells
        is_setting = bool(cells) and cells[0].endswith((":", "="))
        return len(cells) in self._data_widths and self._share(cells) >= 0.5 and cells != self.header and not is_setting

    def _is_comment(self, text: str) -> bool:
        return is_comment(text) and not (self._has_labels and NUMBERED_LABEL.match(text))

    def _split(self, number: int, text: str) -> Row:
        try:
            cells = split(text, self._separator)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {number}: not a row of a table ({error})") from None
        # Where spaces line the columns up, a single one may be part of a name.
        if self._separator == " " and 1 < self.width < len(cells) and not share(cells):
            cells = names if len(names := re.split(r"\s{2,}", text.strip())) == self.width else cells
        return Row(number, cells, text.endswith("\n"))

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


def _sample(path: Path) -> list[tuple[int, str]]:
    lines, size = [], 0
    for number, text in islice(((n, t) for n, t in read_rows(path) if t.strip()), _SAMPLE_LINES):
        lines.append((number, text))
        size += len(text)
        if size > _SAMPLE_CHARACTERS and len(lines) >= 12:
            break
    return lines
