"""The CSV file in which a sounding or a sweep keeps its readings as they come, and from which it resumes."""

import json
import mmap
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
from risctl.files.locks import open_alone, remove_open
from risctl.logs import sounding_format as spelling
from risctl.logs.sounding_format import FINISHED, FORMAT, LEAD, TITLE, Tag

_STATE_CELLS = [f",{state}" for state in range(MAX_STATES)]
"""Spelling each state anew takes longer than writing the row."""


class SoundingFile:
    """Locked until its `with` block ends. Nothing in it changes before `start`.

    `setup` is whatever else must be the same for two runs' readings to belong together. A sweep has `tags`, one for
    each pattern. The first reading decides the format: 1 for one value with no frequency or tags, and otherwise 2.

    The lock does not stop a spreadsheet or an editor. What one has saved is renamed, and the file is written again.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        patterns: Ints | Sequence[Ints],
        setup: object,
        frequencies_hz: Floats | None = None,
        tags: Sequence[Tag] | None = None,
        earlier_patterns: Ints | None = None,
    ) -> None:
        self.path = path
        self.readings: list[Array] = []
        self.warnings: list[str] = []
        self._times: list[float] = []
        self._resaved = False
        self._growing = False
        self.patterns = patterns
        """After `start` they are `earlier_patterns`, an earlier release's design, if the file began with those."""
        self._earlier_patterns = earlier_patterns
        self._kind = kind
        self._setup = setup
        self._frequencies = None if frequencies_hz is None else frequencies_hz.tolist()
        self._tags = tags
        self._lay_out((1, 1))
        self._file = open_alone(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if self._growing:
                self._mend()
        finally:
            with suppress(OSError, ValueError):
                if not os.fstat(self._file.fileno()).st_size and self.path.is_file():
                    remove_open(self._file, self.path)
                os.fsync(self._file.fileno())
            self._file.close()

    def start(self) -> None:
        """Fill `readings` with an earlier run's. A finished sounding is renamed, unless more are wanted of it."""
        lines = spelling.whole_lines(self.path)
        if not (lines[0].startswith(TITLE) if lines else TITLE.encode().startswith(self._bytes_at(0, len(TITLE)))):
            raise self._refusal("it is another kind of file")
        finished = self._tags is None and lines[-1:] == [FINISHED]
        try:
            if not (saved := spelling.parse(self.path, lines)):
                self._begin()
                return
            self._lay_out(saved.values.shape[1:])
            earlier, rows = self._earlier_patterns, len(saved.values)
            same_head = self._same_head(lines, saved)
            goes_on = same_head and not (finished and rows == len(self.patterns))
            if goes_on and earlier is not None and np.array_equal(saved.states, earlier[:rows]):
                self.patterns = earlier
            if not (same_head and self._follows_design(saved)):
                raise self._refusal(self._differences(saved))
        except InputError:
            if not finished:
                raise
            saved = None
        if not saved or (finished and len(saved.values) == len(self.patterns)):
            self.warnings.append(f"{self.path} held a finished sounding, which is now {self._move_aside()}")
            self._begin()
            return
        self.readings = list(saved.values)
        self._times = saved.times.tolist()
        head = _encoded(*lines[: len(self._head)])
        self._resaved = self._bytes_at(0, len(head)) != head
        self._go_to_the_end()

    def _go_to_the_end(self) -> None:
        if not self._resaved:
            with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as data:  # Only its end is read.
                whole, size = data.rfind(b"\n") + 1, len(data)
            if whole < size:  # The last row was cut.
                self._file.truncate(whole)
        self._file.seek(0, os.SEEK_END)

    def _bytes_at(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)

    def add(self, reading: Array, unix_time: float) -> None:
        """`reading` is (receivers, frequencies)."""
        self._mend()
        if not self.readings:
            self._lay_out(reading.shape)
            self._begin()
        self._append(self._row(len(self.readings), reading, unix_time))
        self._times.append(unix_time)
        self.readings.append(reading)
        self._growing = True

    def finish(self) -> None:
        """For a sounding, whose length the head does not give."""
        self._mend()
        self._append(FINISHED)
        self._growing = False

    def _mend(self) -> None:
        """Rows that are added to a file that has been replaced, or saved from an older copy, would be lost."""
        with suppress(OSError):
            named = self.path.stat()
            ours = os.path.samestat(named, os.fstat(self._file.fileno())) and named.st_size == self._file.tell()
            if ours and not self._resaved:
                return
        self._growing = False  # A failure here is not worth a second try on the way out.
        self._file.close()
        self._file = open_alone(self.path)
        kept = f"; that version is now {self._move_aside()}" if os.fstat(self._file.fileno()).st_size else ""
        self.warnings.append(f"another program changed {self.path}, so it was written again with every reading{kept}")
        self._begin()
        for number, reading in enumerate(self.readings):
            self._append(self._row(number, reading, self._times[number]))

    def _row(self, number: int, reading: Array, unix_time: float) -> str:
        lead = [] if self._plain else [f"{unix_time:.3f}", *self._tag(number).cells()]
        states = self.patterns[number].astype(np.uint8).tobytes().decode("latin-1").translate(_STATE_CELLS)
        return ",".join([*lead, *map(str, reading.ravel().view(np.float64).tolist())]) + states

    def _tag(self, row: int) -> Tag:
        return self._tags[row] if self._tags else Tag()

    def _lay_out(self, shape: Sequence[int]) -> None:
        self._plain = tuple(shape) == (1, 1) and self._frequencies is None and self._tags is None
        names = ["power_db"] if self._kind == "power" else ["response_re", "response_im"]
        self._head = [f"{TITLE}{1 if self._plain else FORMAT} for set-up {digest(self._setup)}"]
        if tuple(shape) != (1, 1):
            names = [f"{name}_r{r}_f{f}" for r, f in np.ndindex(*shape) for name in names]
        if not self._plain:
            axes = {"kind": self._kind, "shape": shape, "frequencies_hz": self._frequencies, "setup": self._setup}
            self._head.append(spelling.head_line(axes))
            names = [*LEAD, *names]
        self._head.append(",".join([*names, *(f"state{n}" for n in range(len(self.patterns[0])))]))

    def _same_head(self, lines: list[str], saved: spelling.Saved) -> bool:
        title, *_, header = self._head
        if lines[0] != title or lines[len(self._head) - 1] != header:
            return False
        return self._plain or saved.head == spelling.head_of(self._head[1])

    def _follows_design(self, saved: spelling.Saved) -> bool:
        return len(saved.tags) <= len(self.patterns) and all(
            np.array_equal(states, self.patterns[number]) and _step(tag) == _step(self._tag(number))
            for number, (states, tag) in enumerate(zip(saved.states, saved.tags, strict=True))
        )

    def _differences(self, saved: spelling.Saved) -> str:
        if not isinstance(self._setup, dict):
            return "the boards, their frequency, the meter, the kind of reading, the count or the seed differ"
        if not isinstance(saved.head.get("setup"), dict):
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

    def _move_aside(self) -> Path:
        names = (self.path.with_stem(f"{self.path.stem}.{n}") for n in range(1, 10**6))
        self._file.close()  # Windows renames no open file.
        try:
            moved_to = self.path.rename(next(name for name in names if not name.exists()))
        except OSError as error:
            raise RisctlError(f"cannot rename {self.path}: {error.strerror}") from None
        self._file = open_alone(self.path)
        return moved_to

    def _begin(self) -> None:
        self._resaved = False
        self._file.truncate(0)
        self._append(*self._head)

    def _append(self, *lines: str) -> None:
        data = _encoded(*lines)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise RisctlError(f"cannot write {self.path}: {error.strerror}") from None


def digest(setup: object) -> str:
    return f"{zlib.crc32(json.dumps(setup, sort_keys=True).encode()):08x}"


def _encoded(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _step(tag: Tag) -> tuple[object, ...]:
    """What tells apart the readings of one pattern. A spreadsheet may turn 0.50 into 0.5, and a label into a date."""
    number = spelling.as_number(tag.position)
    return tag.position if number is None else number, tag.repeat, tag.reference
