"""The CSV file in which a sounding keeps its readings as they come. `risctl fit` reads it too."""

import json
import re
import time
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.errors import InputError, RisctlError
from risctl.files.text import read_lines
from risctl.logs.reading_options import Readings

FORMAT = 2
"""Format 1 has one value a row. Format 2 has a line of JSON on its axes and set-up, and rows led by `_TAGS`."""
_TITLE = "# risctl readings, format "
_FINISHED = "# finished"
_TAGS = ["time", "label", "position", "repeat"]
Tag = tuple[str, str, int]
"""A row's label, position and repeat number. The texts hold no comma or line break."""


def check_format(path: Path) -> int | None:
    """Refuse a file that a newer risctl wrote. None means that it is no sounding file."""
    first = next((text for _, text in read_lines(path)), "")
    if (match := re.match(rf"{_TITLE}(\d+)", first)) and match[1] not in ("1", str(FORMAT)):
        raise InputError(f"{path}: readings format {match[1]} is unknown; this risctl reads {FORMAT}, so upgrade it")
    return int(match[1]) if match else None


def read_several(path: Path) -> Readings:
    """A file of format 2, less a last line that was cut short."""
    lines = [text.strip() for _, text in read_lines(path) if text.endswith("\n") and text.strip()]
    try:
        axes = json.loads(lines[1].removeprefix("#"))
        rows = [line.split(",")[len(_TAGS) :] for line in lines[3:] if line != _FINISHED]
        values = np.array([_reading(row, axes["kind"], axes["shape"]) for row in rows])
        width = _width(axes["kind"], axes["shape"])
        frequencies = None if axes["frequencies_hz"] is None else np.array(axes["frequencies_hz"], dtype=np.float64)
        return Readings(np.array([row[width:] for row in rows], dtype=np.intp), values, axis_hz=frequencies)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is a damaged sounding file: {error}") from None


def _width(kind: str, shape: Sequence[int]) -> int:
    return shape[0] * shape[1] * (2 if kind == "complex" else 1)


def _reading(cells: list[str], kind: str, shape: Sequence[int]) -> Array:
    values = np.array([float(cell) for cell in cells[: _width(kind, shape)]])
    return (values.view(np.complex128) if kind == "complex" else values).reshape(shape)


class SoundingFile:
    """`readings` starts with those of an unfinished run. A finished file is renamed, unless more are wanted of it.

    `setup` is whatever else must be the same for two runs' readings to belong together. `tags` has one for each
    pattern. The first reading decides the format: 1 for one value with no frequency or tags, and otherwise 2.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        patterns: Ints,
        setup: object,
        frequencies_hz: Floats | None = None,
        tags: Sequence[Tag] | None = None,
    ) -> None:
        self.path = path
        self.readings: list[Array] = []
        self.moved_to: Path | None = None
        self._patterns = patterns
        self._kind = kind
        self._setup = setup
        self._frequencies = None if frequencies_hz is None else frequencies_hz.tolist()
        self._tags = tags
        self._lay_out((1, 1))
        if not (path.exists() and path.stat().st_size and self._resume()):
            self._append(*self._head)

    def add(self, reading: Array) -> None:
        """`reading` is (receivers, frequencies)."""
        row = len(self.readings)
        if not row:
            self._lay_out(reading.shape)
            self._append(*self._head, mode="w")
        tags = [f"{time.time():.3f}", *(self._tags[row] if self._tags else ("", "", 0))][: self._lead]
        self._append(",".join(map(str, [*tags, *reading.ravel().view(np.float64).tolist(), *self._patterns[row]])))
        self.readings.append(reading)

    def _lay_out(self, shape: Sequence[int]) -> None:
        plain = tuple(shape) == (1, 1) and self._frequencies is None and self._tags is None
        names = ["response_re", "response_im"] if self._kind == "complex" else ["power_db"]
        digest = zlib.crc32(json.dumps(self._setup, sort_keys=True).encode())
        self._head = [f"{_TITLE}{1 if plain else FORMAT} for set-up {digest:08x}"]
        if not plain:
            axes = {"kind": self._kind, "shape": shape, "frequencies_hz": self._frequencies, "setup": self._setup}
            self._head.append(f"# {json.dumps(axes, sort_keys=True)}")
            names = [*_TAGS, *(f"{name}_r{r}_f{f}" for r, f in np.ndindex(*shape) for name in names)]
        self._head.append(",".join([*names, *(f"state{n}" for n in range(self._patterns.shape[1]))]))
        self._shape = shape
        self._lead = 0 if plain else len(_TAGS)
        self._first_state = len(names)

    def finish(self) -> None:
        self._append(_FINISHED)

    def _resume(self) -> bool:
        top = 3 if check_format(self.path) == FORMAT else 2
        lines = [text for _, text in read_lines(self.path)]
        cut = "" if lines[-1].endswith("\n") else lines.pop()
        lines = [line.strip() for line in lines if line.strip()]
        rows = [line.split(",") for line in lines[top:] if line != _FINISHED]
        ours = len(lines) > 1 and lines[0].startswith(_TITLE)
        if ours and not rows:
            self.path.write_bytes(b"")
            return False
        if top == 3 and rows:
            self._lay_out(read_several(self.path).values.shape[1:])
        if ours and lines[-1] == _FINISHED and not self._extends(lines[:top], rows):
            names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in range(1, 10**6))
            self.moved_to = self.path.rename(next(name for name in names if not name.exists()))
            return False
        if lines[:top] != self._head or not self._follows_design(rows):
            raise InputError(
                f"{self.path} is not the start of this sounding: the boards, their frequency, the meter, the kind of "
                "reading, the count or the seed differ. Run it as before, or save to another file"
            )
        try:
            self.readings = [_reading(row[self._lead :], self._kind, self._shape) for row in rows]
        except ValueError as error:
            raise InputError(f"{self.path}: {error}; correct it, or save to another file") from None
        if cut:
            with open(self.path, "r+b") as file:
                file.truncate(self.path.stat().st_size - len(cut.encode()))
        return True

    def _extends(self, head: list[str], rows: list[list[str]]) -> bool:
        return head == self._head and len(rows) < len(self._patterns) and self._follows_design(rows)

    def _follows_design(self, rows: list[list[str]]) -> bool:
        same: bool = [row[self._first_state :] for row in rows] == self._patterns[: len(rows)].astype(str).tolist()
        return same

    def _append(self, *lines: str, mode: str = "a") -> None:
        try:
            with open(self.path, mode, encoding="ascii", newline="\n") as file:
                file.writelines(f"{line}\n" for line in lines)
        except OSError as error:
            raise RisctlError(f"cannot write {self.path}: {error.strerror}") from None
