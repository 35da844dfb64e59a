"""The file in which `track` keeps its readings: a sweep's format, with patterns that are chosen as it goes."""

import json
from pathlib import Path
from typing import Any

from risctl.arrays import Array, Ints
from risctl.errors import InputError
from risctl.logs import sounding_format as spelling
from risctl.logs.sounding_file import SoundingFile, digest

FIRST, LAST = 256, 512
"""The rows that are read back. The first are varied, and the last say how the channel is now."""
TRACKED = {"command": "track"}
"""In the set-up of a file that `track` wrote."""


class TrackFile(SoundingFile):
    def record(self, states: Ints, unix_time: float, reading: Array) -> None:
        if not self._times:
            self._lay_out(reading.shape)
            (self._go_to_the_end if is_tracked(self.path) else self._begin)()
        self.patterns, self._times = [states], [unix_time]
        self._append(self._row(0, reading, unix_time))


def is_tracked(path: Path) -> bool:
    """Whether `track` wrote this file's head, and no spreadsheet has respelt it."""
    with path.open("rb") as file:
        title, axes, header = (file.readline() for _ in range(3))
    return title.startswith(spelling.TITLE.encode()) and b'""command"": ""track""' in axes and header[-2:-1].isdigit()


def earlier(path: Path, expected: dict[str, Any], sounding_setup: object) -> spelling.Saved | None:
    """Readings from a file of `track`, `sweep` or `sound`. What its head says must agree with `expected`."""
    if spelling.check_format(path) is None:
        raise InputError(f"{path} holds no readings of track, sweep or sound; save to another file")
    if is_tracked(path):  # It may be days long, so its middle is skipped.
        with path.open("rb") as file:
            first = [file.readline() for _ in range(3 + FIRST)]
            if (start := path.stat().st_size - LAST * len(first[-1])) > file.tell():
                file.seek(start)
                file.readline()
            lines = b"".join([*first, file.read()]).decode(errors="replace").split("\n")[:-1]
    else:
        lines = spelling.whole_lines(path)
    if saved := spelling.parse(path, lines[: 3 + FIRST] + lines[3 + FIRST :][-LAST:]):
        named = isinstance(saved.head.get("setup"), dict)  # A sounding has only a checksum of its set-up.
        theirs = saved.head | (saved.head["setup"] if named else {}) | {"elements": saved.states.shape[1]}
        differ = [key for key, value in json.loads(json.dumps(expected)).items() if theirs.get(key, value) != value]
        if differ or not (named or lines[0].endswith(digest(sounding_setup))):
            what = ", ".join(differ) or "the boards, their frequency or the meter"
            raise InputError(f"{path} is from another set-up: it differs in {what}. Save to another file")
    return saved
