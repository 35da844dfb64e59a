"""The CSV file in which a sounding keeps its readings as they come. `risctl fit` reads it too."""

import json
import re
import zlib
from pathlib import Path

from risctl.arrays import Ints
from risctl.errors import InputError, RisctlError
from risctl.files.text import read_lines

FORMAT = 1
_TITLE = "# risctl readings, format "
_FINISHED = "# finished"


def check_format(path: Path) -> None:
    """Refuse a file that a newer risctl wrote."""
    first = next((text for _, text in read_lines(path)), "")
    if (match := re.match(rf"{_TITLE}(\d+)", first)) and match[1] != str(FORMAT):
        raise InputError(f"{path}: readings format {match[1]} is unknown; this risctl reads {FORMAT}, so upgrade it")


class SoundingFile:
    """`readings` starts with those of an unfinished run. A finished file is renamed, unless more are wanted of it.

    `setup` is whatever else must be the same for two runs' readings to belong together.
    """

    def __init__(self, path: Path, kind: str, patterns: Ints, setup: object) -> None:
        self.path = path
        self.readings: list[complex] = []
        self.moved_to: Path | None = None
        self._patterns = patterns
        self._names = ["response_re", "response_im"] if kind == "complex" else ["power_db"]
        title = f"{_TITLE}{FORMAT} for set-up {zlib.crc32(json.dumps(setup, sort_keys=True).encode()):08x}"
        self._head = [title, ",".join([*self._names, *(f"state{n}" for n in range(patterns.shape[1]))])]
        if not (path.exists() and path.stat().st_size and self._resume()):
            self._append(*self._head)

    def add(self, reading: complex) -> None:
        parts = [repr(reading.real), repr(reading.imag)][: len(self._names)]
        self._append(",".join([*parts, *map(str, self._patterns[len(self.readings)])]))
        self.readings.append(reading)

    def finish(self) -> None:
        self._append(_FINISHED)

    def _resume(self) -> bool:
        check_format(self.path)
        lines = [text for _, text in read_lines(self.path)]
        cut = "" if lines[-1].endswith("\n") else lines.pop()
        lines = [line.strip() for line in lines if line.strip()]
        rows = [line.split(",") for line in lines[2:] if line != _FINISHED]
        ours = len(lines) > 1 and lines[0].startswith(_TITLE)
        if ours and not rows:
            self.path.write_bytes(b"")
            return False
        if ours and lines[-1] == _FINISHED and not self._extends(lines[:2], rows):
            names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in range(1, 10**6))
            self.moved_to = self.path.rename(next(name for name in names if not name.exists()))
            return False
        if lines[:2] != self._head or not self._follows_design(rows):
            raise InputError(
                f"{self.path} is not the start of this sounding: the boards, their frequency, the meter, the kind of "
                "reading, the count or the seed differ. Run it as before, or save to another file"
            )
        try:
            self.readings = [complex(*map(float, row[: len(self._names)])) for row in rows]
        except ValueError as error:
            raise InputError(f"{self.path}: {error}; correct it, or save to another file") from None
        if cut:
            with open(self.path, "r+b") as file:
                file.truncate(self.path.stat().st_size - len(cut.encode()))
        return True

    def _extends(self, head: list[str], rows: list[list[str]]) -> bool:
        return head == self._head and len(rows) < len(self._patterns) and self._follows_design(rows)

    def _follows_design(self, rows: list[list[str]]) -> bool:
        same: bool = [row[len(self._names) :] for row in rows] == self._patterns[: len(rows)].astype(str).tolist()
        return same

    def _append(self, *lines: str) -> None:
        try:
            with open(self.path, "a", encoding="ascii", newline="\n") as file:
                file.writelines(f"{line}\n" for line in lines)
        except OSError as error:
            raise RisctlError(f"cannot write {self.path}: {error.strerror}") from None
