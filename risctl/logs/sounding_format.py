"""How the lines of a sounding or a sweep are spelt, and reading them back.

docs/reference/reading-files.md describes the format.
"""

import csv
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.errors import InputError
from risctl.files.storage import open_binary
from risctl.files.text import read_lines

FORMAT = 2
"""Format 1 has one value a row. Format 2 has a line of JSON on its axes and set-up, and rows led by `LEAD`."""
TITLE = "# risctl readings, format "
FINISHED = "# finished"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_JSON_TEXT = re.compile(r'"(?:[^"\\]|\\.)*"')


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
    """A file of format 2. `values` is (readings, receivers, frequencies), and `head` is its line of JSON."""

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
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[,;"#]', text) else text


def head_line(head: dict[str, Any]) -> str:
    """A spreadsheet splits this line too, so no text within it may start a cell."""
    text = json.dumps(head, sort_keys=True)
    return "# " + _JSON_TEXT.sub(lambda found: found[0].replace(",", r"\u002c").replace(";", r"\u003b"), text)


def check_format(path: Path) -> int | None:
    """Refuse a file that a newer risctl wrote. None means that it is no sounding file."""
    return format_of(path, next((text for _, text in read_lines(path)), ""))


def format_of(path: Path, first_line: str) -> int | None:
    if (match := re.match(rf"{TITLE}(\d+)", first_line)) and match[1] not in ("1", str(FORMAT)):
        raise InputError(f"{path}: readings format {match[1]} is unknown; this risctl reads {FORMAT}, so upgrade it")
    return int(match[1]) if match else None


def whole_lines(data: bytes) -> list[str]:
    """Less a last one that was cut short."""
    lines = data.decode("utf-8-sig", "replace").split("\n")[:-1]
    return [line.strip() for line in lines if line.strip()]


def read_saved(path: Path) -> Saved:
    with open_binary(path) as file:
        lines = whole_lines(file.read())
    if not set(lines[3:]) - {FINISHED}:
        raise InputError(f"{path} holds no readings yet")
    return parse(path, lines)


def parse(path: Path, lines: list[str]) -> Saved:
    place = "its head"
    try:
        head = json.loads(lines[1].removeprefix("#"))
        first_state = len(LEAD) + width(head["kind"], head["shape"])
        frequencies = None if head["frequencies_hz"] is None else np.array(head["frequencies_hz"], dtype=np.float64)
        columns = lines[2].count(",") + 1
        times, tags, states, values = [], [], [], []
        for number, line in enumerate(line for line in lines[3:] if line != FINISHED):
            place = f"reading {number}"
            if len(row := next(csv.reader([line]))) != columns:
                raise ValueError(f"it has {len(row)} cells, not {columns}")
            times.append(float(row[0]))
            tags.append(Tag(row[1].removeprefix("'"), row[2].removeprefix("'"), int(row[3]), bool(int(row[4]))))
            values.append(reading_of(row[len(LEAD) :], head["kind"], head["shape"]))
            states.append(np.array(row[first_state:], dtype=np.intp))
        return Saved(head, np.array(times), tags, np.array(states), np.array(values), frequencies)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError, csv.Error) as error:
        raise InputError(f"{path} is a damaged sounding file, at {place}: {error}") from None


def width(kind: str, shape: Sequence[int]) -> int:
    return int(shape[0]) * int(shape[1]) * (2 if kind == "complex" else 1)


def reading_of(cells: list[str], kind: str, shape: Sequence[int]) -> Array:
    values = np.array([float(cell) for cell in cells[: width(kind, shape)]])
    if not np.isfinite(values).all():
        raise ValueError("a value is not finite")
    return (values.view(np.complex128) if kind == "complex" else values).reshape(shape)
