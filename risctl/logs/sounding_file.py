"""The CSV file in which a sounding or a sweep keeps its readings as they come, and from which it resumes."""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming.solver import MAX_STATES
from risctl.errors import InputError, RisctlError
from risctl.files.locks import open_alone
from risctl.logs import sounding_format as spelling
from risctl.logs.sounding_format import FINISHED, FORMAT, LEAD, TITLE, Tag

_NUMERALS = [str(state) for state in range(MAX_STATES)]
"""Spelling each state anew takes longer than writing the row."""


class SoundingFile:
    """Locked until its `with` block ends. Nothing in it changes before `start`.

    `setup` is whatever else must be the same for two runs' readings to belong together. A sweep has `tags`, one for
    each pattern. The first reading decides the format: 1 for one value with no frequency or tags, and otherwise 2.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        patterns: Ints | Sequence[Ints],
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
        self._file = open_alone(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError, ValueError):
            if not os.fstat(self._file.fileno()).st_size and self.path.is_file():
                self.path.unlink()
            os.fsync(self._file.fileno())
        self._file.close()

    def start(self) -> None:
        """Fill `readings` with an earlier run's. A finished sounding is renamed, unless more are wanted of it."""
        self._file.seek(0)
        data = self._file.read()
        lines = spelling.whole_lines(data)
        top = 3 if lines and spelling.format_of(self.path, lines[0]) == FORMAT else 2
        rows = [line for line in lines[top:] if line != FINISHED]
        ours = (lines[0] if lines else TITLE).startswith(TITLE)
        if not rows and (ours if lines else TITLE.encode().startswith(data[: len(TITLE)])):
            self._begin()
            return
        if not (ours and rows):
            raise self._refusal("it is another kind of file")
        saved = spelling.parse(self.path, lines) if top == 3 else None
        if saved:
            self._lay_out(saved.values.shape[1:])
        same = lines[:top] == self._head and self._follows_design(rows)
        if self._tags is None and lines[-1] == FINISHED and not (same and len(rows) < len(self._patterns)):
            self._move_aside()
            return
        if not same:
            raise self._refusal(self._differences(saved))
        try:
            plain = (spelling.reading_of(row.split(","), self._kind, (1, 1)) for row in rows)
            self.readings = list(saved.values if saved else plain)
        except ValueError as error:
            raise InputError(f"{self.path}: {error}; correct it, or save to another file") from None
        if not data.endswith(b"\n"):
            self._file.truncate(data.rfind(b"\n") + 1)

    def add(self, reading: Array, unix_time: float) -> None:
        """`reading` is (receivers, frequencies)."""
        row = len(self.readings)
        if not row:
            self._lay_out(reading.shape)
            self._begin()
        lead = [] if self._plain else [f"{unix_time:.3f}", *self._tag(row).cells()]
        self._append(",".join([*lead, *map(str, reading.ravel().view(np.float64).tolist()), self._states(row)]))
        self.readings.append(reading)

    def finish(self) -> None:
        """For a sounding, whose length the head does not give."""
        self._append(FINISHED)

    def _tag(self, row: int) -> Tag:
        return self._tags[row] if self._tags else Tag()

    def _states(self, row: int) -> str:
        states = self._patterns[row].tolist()
        return ",".join([_NUMERALS[state] for state in states])

    def _lay_out(self, shape: Sequence[int]) -> None:
        self._plain = tuple(shape) == (1, 1) and self._frequencies is None and self._tags is None
        names = ["response_re", "response_im"] if self._kind == "complex" else ["power_db"]
        digest = zlib.crc32(json.dumps(self._setup, sort_keys=True).encode())
        self._head = [f"{TITLE}{1 if self._plain else FORMAT} for set-up {digest:08x}"]
        if tuple(shape) != (1, 1):
            names = [f"{name}_r{r}_f{f}" for r, f in np.ndindex(*shape) for name in names]
        if not self._plain:
            axes = {"kind": self._kind, "shape": shape, "frequencies_hz": self._frequencies, "setup": self._setup}
            self._head.append(spelling.head_line(axes))
            names = [*LEAD, *names]
        self._head.append(",".join([*names, *(f"state{n}" for n in range(len(self._patterns[0])))]))

    def _follows_design(self, rows: list[str]) -> bool:
        return len(rows) <= len(self._patterns) and all(
            row.endswith("," + self._states(n))
            and (
                row.count(",") == self._head[-1].count(",")
                if self._plain
                else row.partition(",")[2].startswith(",".join([*self._tag(n).cells(), ""]))
            )
            for n, row in enumerate(rows)
        )

    def _differences(self, saved: spelling.Saved | None) -> str:
        if not isinstance(self._setup, dict):
            return "the boards, their frequency, the meter, the kind of reading, the count or the seed differ"
        if saved is None or not isinstance(saved.head.get("setup"), dict):
            return "it holds a sounding"
        ours: dict[str, Any] = {"kind": self._kind, "frequencies_hz": self._frequencies, **self._setup}
        theirs = saved.head | saved.head["setup"]
        keys = [key for key, value in json.loads(json.dumps(ours)).items() if theirs.get(key) != value]
        return f"it differs in {', '.join(keys)} (see its second line)" if keys else "its rows have been edited"

    def _refusal(self, reason: str) -> InputError:
        job = "sounding" if self._tags is None else "sweep"
        return InputError(
            f"{self.path} is not the start of this {job}: {reason}. Run it as before, or save to another file"
        )

    def _move_aside(self) -> None:
        names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in range(1, 10**6))
        self._file.close()  # Windows renames no open file.
        self.moved_to = self.path.rename(next(name for name in names if not name.exists()))
        self._file = open_alone(self.path)
        self.start()

    def _begin(self) -> None:
        self._file.truncate(0)
        self._append(*self._head)

    def _append(self, *lines: str) -> None:
        data = "".join(f"{line}\n" for line in lines).encode()
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise RisctlError(f"cannot write {self.path}: {error.strerror}") from None
