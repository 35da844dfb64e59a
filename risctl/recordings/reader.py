"""Reading a recording back."""

import json
import math
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.errors import InputError
from risctl.logs.channel_options import Log
from risctl.messages.estimate import Estimate, finite_values
from risctl.recordings.schema import APPLICATION_ID, FORMAT, OLDEST_FORMAT

BATCH = 64  # Rows. An estimate of many links can take 16 MiB.


@dataclass(frozen=True)
class Entry:
    id: int
    settings: int
    source: str
    outcome: str
    arrival_time: float
    estimate: Estimate | None
    algorithm: str | None
    states: Ints | None
    previous: Ints | None
    power: float | None
    ready_ms: float | None
    wire_ms: float | None
    total_ms: float | None
    steps: int | None = None
    """After how many a search was stopped, if it was."""


@dataclass(frozen=True)
class Reading:
    settings: int
    arrival_time: float
    time: float | None
    value: complex
    """A float in dB, or a complex response."""
    states: Ints
    receiver: str | None = None
    csi: Complexes | None = None
    """Only the first packet of a showing has it."""


class Window(NamedTuple):
    """Which readings: those that arrived between two Unix times, from one receiver or from any."""

    start: float = -math.inf
    end: float = math.inf
    receiver: str | None = None


class Recording:
    """Reads in short batches, so that memory stays flat and a daemon can go on writing.

    It keeps one connection, because a daemon may rename the file and start another under its name.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._db: sqlite3.Connection | None = None
        with self._open() as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path}: this SQLite file is not a risctl recording")
            if db.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
                db.execute("BEGIN")  # Between transactions SQLite looks for a log by name, and may find a new file's.
            if not OLDEST_FORMAT <= (version := db.execute("PRAGMA user_version").fetchone()[0]) <= FORMAT:
                raise InputError(
                    f"{path}: recording format {version} is unknown; this risctl reads up to {FORMAT}, so upgrade it"
                )
            self.format: int = version
            self._last, self.rows, self.estimates = db.execute(
                "SELECT max(id), count(*), count(dtype) FROM entries"
            ).fetchone()
            query = "SELECT max(id), count(*), count(pattern) FROM readings" if version > 1 else "SELECT 0, 0, 0"
            self._last_reading, self.readings, self.used_readings = db.execute(query).fetchone()
            query = "SELECT receiver, max(csi NOT NULL) FROM readings WHERE pattern NOT NULL GROUP BY receiver"
            found = dict(db.execute(query).fetchall()) if version > 2 else {}
            self.has_csi = any(found.values())
            self.settings: dict[int, dict[str, Any]] = {
                number: json.loads(text) for number, text in db.execute("SELECT id, json FROM settings ORDER BY id")
            }
        listed = [name for settings in self.settings.values() for name in settings.get("receivers", ())]
        self.receivers: list[str] = [name for name in dict.fromkeys(listed) if name in found]
        """Those with used readings, in the config's order."""
        if not (self.rows or self.readings):
            raise InputError(f"{path}: the recording is empty")

    def __iter__(self) -> Iterator[Entry]:
        with self._open():
            yield from map(_entry, self._batched("SELECT * FROM entries WHERE true", self._last, {}))

    def used(self, window: Window = Window(), backwards: bool = False) -> Iterator[Reading]:  # noqa: B008
        """The readings that are known to have measured one pattern, each with it."""
        with self._open():
            columns = "*, (SELECT states FROM patterns WHERE patterns.id = pattern) AS states"
            yield from map(_reading, self.scan(columns, window, "pattern NOT NULL", backwards))

    def scan(self, columns: str, window: Window, only: str = "true", backwards: bool = False) -> Iterator[sqlite3.Row]:
        """Columns of the readings, in SQL. `name` is the receiver's, in every format."""
        query = (
            f"SELECT {columns}, {'receiver' if self.format > 2 else 'NULL'} AS name FROM readings WHERE {only} "
            "AND arrival_time BETWEEN :start AND :end AND (:receiver IS NULL OR name = :receiver)"
        )
        return self._batched(query, self._last_reading, window._asdict(), backwards) if self.readings else iter(())

    def reading_times(self, used: bool = True) -> tuple[float, float]:
        """When the first and the last reading arrived."""
        query = "SELECT min(arrival_time), max(arrival_time) FROM readings WHERE id <= ? AND (? OR pattern NOT NULL)"
        with self._open() as db:
            first, last = db.execute(query, (self._last_reading, not used)).fetchone()
            return float(first), float(last)

    def select(self, query: str, values: Any) -> list[sqlite3.Row]:
        with self._open() as db:
            return db.execute(query, values).fetchall()

    def _batched(self, query: str, last: int, values: dict[str, Any], backwards: bool = False) -> Iterator[sqlite3.Row]:
        """The rows that were there on opening, up to the id `last`."""
        query += f" AND id BETWEEN :low AND :high ORDER BY id {'DESC' if backwards else 'ASC'} LIMIT {BATCH}"
        ids = {"low": 0, "high": last}
        while rows := self.select(query, values | ids):
            yield from rows
            ids |= {"high": rows[-1]["id"] - 1} if backwards else {"low": rows[-1]["id"] + 1}

    def as_log(self) -> Log:
        """The estimates as they arrived, each with its time of arrival."""
        arrivals = (entry for entry in self if entry.source == "estimate")
        return Log((replace(e.estimate, time=e.arrival_time) for e in arrivals if e.estimate), self.estimates)

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._db is None:
                uri = f"{self.path.absolute().as_uri()}?mode=ro"
                self._db = sqlite3.connect(uri, uri=True, check_same_thread=False)
                self._db.row_factory = sqlite3.Row
                weakref.finalize(self, self._db.close)
            yield self._db
        except InputError:
            raise
        except (sqlite3.Error, ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"{self.path}: cannot read the recording ({error}); it is damaged, its folder is read-only, "
                f"or it was parted from {self.path.name}-wal, which it needs after a full disk or a crash"
            ) from None


def _reading(row: sqlite3.Row) -> Reading:
    value = complex(row["response_re"], row["response_im"]) if row["power_db"] is None else float(row["power_db"])
    states = np.frombuffer(row["states"], np.uint8).astype(np.intp)
    csi = None if (packet := dict(row).get("csi")) is None else np.frombuffer(packet, "<c8")
    return Reading(row["settings"], float(row["arrival_time"]), row["time"], value, states, row["name"], csi)


def _entry(row: sqlite3.Row) -> Entry:
    fields = dict(row)
    channel, dtype, seq, sent = (fields.pop(key) for key in ("channel", "dtype", "seq", "estimate_time"))
    receivers, frequencies, listed = (fields.pop(key, None) for key in ("receivers", "frequencies", "frequencies_hz"))
    fields["estimate"] = None
    if channel is not None:
        values = finite_values(np.frombuffer(channel, "<c8" if dtype == "complex64" else "<c16"))
        values = values if receivers is None else values.reshape(receivers, frequencies, -1)
        fields["estimate"] = Estimate(values, seq, sent, None if listed is None else np.frombuffer(listed, "<f8"))
    for key in ("states", "previous"):
        fields[key] = None if fields[key] is None else np.frombuffer(fields[key], np.uint8).astype(np.intp)
    return Entry(**fields)
