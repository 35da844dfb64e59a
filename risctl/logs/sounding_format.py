"""How the lines of a sounding or a sweep are spelt, and reading them back.

docs/reference/reading-files.md describes the format.
"""

import csv
import json
import re
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.errors import InputError
from risctl.files.text import read_lines

FORMAT = 2
"""Format 1 has one value a row. Format 2 has a line of JSON on its axes and set-up, and rows led by `LEAD`."""
TITLE = "# risctl readings, format "
FINISHED = "# finished"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ANY_TITLE = re.compile(r'"?# risctl readings"?[,;\t]"? ?format (\d+)')
_SEPARATOR = re.compile(r'([,;\t])"?state0\b')


class Tag(NamedTuple):
    """What a row says of its reading. The texts hold no line break."""

    label: str = ""
    position: str = ""
    repeat: int = 0
    reference: bool = False

    def cells(self) -> list[str]:
        return [_inert(self.label), _inert(self.position), str(self.repeat), str(int(self.reference))]


LEAD = ["time", *Tag._fields]


@dataclass(frozen=True)
class Saved:
    """`values` is (readings, receivers, frequencies). `head` is the line of JSON; format 1 has no set-up or times.

    From `parse`, `states` takes one byte for each element, since they are most of a long sweep.
    """

    head: dict[str, Any]
    times: Floats
    tags: list[Tag]
    states: Ints
    values: Array
    frequencies_hz: Floats | None


def as_number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


def _inert(text: str) -> str:
    """A cell that no spreadsheet takes for a formula. Dropping one leading apostrophe gives the text back."""
    if text.lstrip().startswith(("=", "+", "-", "@", "'")) and as_number(text) is None:
        text = f"'{text}"
    return _quoted(text)


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[,;"#]', text) else text


def head_line(head: dict[str, Any]) -> str:
    """One quoted cell, which a spreadsheet gives back as it was. Some split at semicolons, whatever the quotes say."""
    return "#," + _quoted(json.dumps(head, sort_keys=True).replace(";", r"\u003b"))


def head_of(line: str) -> Any:
    """Earlier files have their JSON bare."""
    return json.loads(next(csv.reader([line]))[1] if line.startswith("#,") else line.removeprefix("#"))


def is_title(line: str) -> bool:
    return bool(_ANY_TITLE.match(line))


def check_format(path: Path) -> int | None:
    """Refuse a file that a newer risctl wrote. None means that it is no sounding file."""
    return format_of(path, next((text for _, text in read_lines(path)), ""))


def format_of(path: Path, first_line: str) -> int | None:
    if (match := _ANY_TITLE.match(first_line)) and match[1] not in ("1", str(FORMAT)):
        raise InputError(f"{path}: readings format {match[1]} is unknown; this risctl reads {FORMAT}, so upgrade it")
    return int(match[1]) if match else None


def whole_lines(path: Path) -> list[str]:
    """As risctl spells them, even if a spreadsheet saved them last. A line that a crash cut short is left out."""
    rest = (text for _, text in read_lines(path) if text.strip())
    top = list(islice(rest, 3))
    texts = chain(top, rest)
    if not (top and (version := format_of(path, top[0]))):
        return [text.strip() for text in texts if text.endswith("\n")]
    found = _SEPARATOR.search("".join(top[1:]).rpartition("}")[2])
    separator = found[1] if found else ","
    try:
        head = [text for text in top[:2] if text.endswith("\n")]
        if all(text.strip() == _respelt(text, separator, version) for text in head):
            return [text.strip() for text in texts if text.endswith("\n")]
        # Some spreadsheets end no last line, and risctl never adds to a file of theirs.
        return [line for text in texts if (line := _respelt(text, separator, version))]
    except csv.Error as error:
        raise InputError(f"{path} is a damaged sounding file: {error}") from None


def _respelt(text: str, separator: str, version: int) -> str:
    """Less a spreadsheet's padding, quotes, separator and decimal commas."""
    cells = next(csv.reader([text.strip("\n")], delimiter=separator))
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) < 2:  # One that expects semicolons keeps a whole line in a cell.
        return "".join(cells)
    if cells[0] == "#":
        return f"#,{_quoted(cells[1])}"
    if cells[0].startswith("#"):
        return ", ".join(cell.strip() for cell in cells)
    for place, cell in enumerate(cells):
        if "," in cell and as_number(cell.replace(",", ".")) is not None and separator != ",":
            cells[place] = cell.replace(",", ".")
        elif version == FORMAT and place in (1, 2):
            cells[place] = _quoted(cell)
    return ",".join(cells)


def read_saved(path: Path) -> Saved:
    saved = parse(path, whole_lines(path))
    if not saved:
        raise InputError(f"{path} holds no readings yet")
    return replace(saved, states=saved.states.astype(np.intp))


def parse(path: Path, lines: list[str]) -> Saved | None:
    """None if there are no readings."""
    plain = not lines or format_of(path, lines[0]) == 1
    if not (rows := [line for line in lines[2 if plain else 3 :] if line != FINISHED]):
        return None
    place, fix = "its head", "go back to a copy that risctl wrote"
    try:
        header = lines[1 if plain else 2]
        kind = "complex" if header.startswith("response") else "power"
        head: Any = {"kind": kind, "shape": (1, 1), "frequencies_hz": None} if plain else head_of(lines[1])
        is_complex = head["kind"] in ("complex", "csi")
        lead = 0 if plain else len(LEAD)
        first_state = lead + int(head["shape"][0]) * int(head["shape"][1]) * (2 if is_complex else 1)
        frequencies = None if head["frequencies_hz"] is None else np.array(head["frequencies_hz"], dtype=np.float64)
        columns = header.count(",") + 1
        if header.split(",")[first_state:] != [f"state{n}" for n in range(max(1, columns - first_state))]:
            raise ValueError("its columns have been changed")
        times = []
        tags = []
        states = bytearray()
        values = bytearray()
        for number, line in enumerate(rows):
            place, fix = f"reading {number}", "correct that row, or delete it and those below it"
            if len(row := next(csv.reader([line]))) != columns:
                raise ValueError(f"it has {len(row)} cells, not {columns}")
            times.append(np.nan if plain else float(row[0]))
            tags.append(Tag() if plain else _tag(*row[1:lead]))
            values += _finite(row[lead:first_state]).tobytes()
            states.extend(map(int, row[first_state:]))
        patterns: Array = np.frombuffer(states, np.uint8).reshape(len(rows), -1)
        readings = np.frombuffer(values, np.complex128 if is_complex else np.float64)
        return Saved(head, np.array(times), tags, patterns, readings.reshape(len(rows), *head["shape"]), frequencies)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError, csv.Error) as error:
        raise InputError(f"{path} is a damaged sounding file, at {place}: {error}; {fix}") from None


def _tag(label: str, position: str, repeat: str, reference: str) -> Tag:
    return Tag(label.removeprefix("'"), position.removeprefix("'"), int(repeat), bool(int(reference)))


def _finite(cells: list[str]) -> Floats:
    values = np.array([float(cell) for cell in cells])
    if not np.isfinite(values).all():
        raise ValueError("a value is not finite")
    return values
