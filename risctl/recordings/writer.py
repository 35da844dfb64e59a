"""Writes the recording on a thread of its own. Whatever happens to the disk, control goes on."""

import itertools
import json
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risctl import __version__
from risctl.arrays import Array, Complexes, Ints
from risctl.config.settings import RecordingSettings
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket, unix_time
from risctl.journal import Throttle, log
from risctl.recordings.rotation import TakenError, claimed, fold_older, rotate
from risctl.recordings.schema import SCHEMA
from risctl.system import is_open_elsewhere
from risctl.system.clock import unix_now

FLUSH_S = 0.2
MAX_BACKLOG_BYTES = 128 << 20
_BATCH = 50  # Rows are built holding the GIL, so few at a time.
_RETRY_RENAMING_S = 2
_NOT_RENAMED = "another program has the recording open, so it cannot be renamed; close it there"
_LOCKED = "another program holds a write lock on the file; rows wait in memory until it lets go"
_REMEMBERED_PATTERNS = 256


class _Reading(NamedTuple):
    controller: Controller
    columns: tuple[Any, ...]
    """From `outcome` to `response_im`."""
    states: bytes | None
    receiver: str | None
    csi: bytes | None


class Recorder(threading.Thread):
    def __init__(
        self, path: Path, settings: RecordingSettings, size: int, receivers: Sequence[str] = (), tx_m: Any = None
    ) -> None:
        super().__init__(name="recorder", daemon=True)
        self._path = path
        self._setup = {"receivers": list(receivers), "tx_m": tx_m}
        self._settings = settings
        self._backlog = max(8, MAX_BACKLOG_BYTES // (32 * size + 1000))
        # Estimates of several links differ in size, so their bytes are counted too. Each total has one writer.
        self._bytes_in = self._bytes_out = 0
        self._tickets: deque[Ticket | _Reading] = deque()
        self._events: deque[tuple[float, dict[str, Any]]] = deque(maxlen=10_000)
        self._stopping = threading.Event()
        self._rows = self._dropped = self._uncommitted = 0
        self._error: str | None = None
        self._locked_out = False
        self._problems = Throttle(burst=1)
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._rotate_after = 0.0
        # Tickets from before a reload can still arrive; older controllers than that must not be kept alive.
        self._settings_id = lru_cache(maxsize=2)(self._store_settings)
        # A pattern is stored once for as long as it keeps coming back.
        self._pattern_id = lru_cache(maxsize=_REMEMBERED_PATTERNS)(self._store_pattern)
        self._new_patterns: list[tuple[int, bytes]] = []
        self._pattern_numbers = itertools.count(1)

    def add_reading(
        self,
        controller: Controller,
        *,
        arrival_time: float,
        time: float | None,
        reading: complex | None,
        outcome: str,
        states: Ints | None,
        receiver: str | None = None,
        csi: Complexes | None = None,
    ) -> None:
        """`reading` is a float in dB, or a complex. `states` is the pattern that it measured, if it was used."""
        if isinstance(reading, complex | np.complexfloating):
            value: tuple[float | None, ...] = (None, float(reading.real), float(reading.imag))
        else:
            value = (None if reading is None else float(reading), None, None)
        columns = (outcome, arrival_time, time, *value)
        self.add(_Reading(controller, columns, _blob(states, "u1"), receiver, _blob(csi, "<c8")))

    def add(self, ticket: Ticket | _Reading) -> None:
        room = len(self._tickets) < self._backlog and self._bytes_in - self._bytes_out < MAX_BACKLOG_BYTES
        if self._error is None and room:
            self._bytes_in += _channel_bytes(ticket)
            self._tickets.append(ticket)
        else:
            self._dropped += 1

    def note(self, **event: Any) -> None:
        self._events.append((unix_now(), event))

    def status(self) -> dict[str, Any]:
        error = self._error or (_LOCKED if self._locked_out else None)
        state = "failed" if self._error else "recording"
        return {"state": state, "path": str(self._path), "rows": self._rows, "dropped": self._dropped, "error": error}

    def close(self) -> None:
        self._stopping.set()
        self.join(0.5)

    def run(self) -> None:
        with ExitStack() as cleanup:
            self._record(cleanup)

    def _record(self, cleanup: ExitStack) -> None:
        reported = 0
        try:
            cleanup.enter_context(claimed(self._path))
            cleanup.callback(fold_older, self._path)
            while not self._start_file():  # Meanwhile the rows wait in the backlog.
                if self._stopping.wait(FLUSH_S):
                    break
            while not self._stopping.wait(FLUSH_S):
                self._follow_path()
                self._flush()
                if self._dropped > reported:
                    reported = self._dropped
                    why = "the file is locked" if self._locked_out else "the disk is too slow"
                    self._problems.log("error", f"{why}; the recording has gaps", dropped=reported)
                    self.note(event="gap", dropped=reported)
            self._flush()
            if self._tickets and self._locked_out:
                log.error("the recording is locked, so its last rows are lost", dropped=len(self._tickets))
        except (sqlite3.Error, OSError) as error:
            with suppress(sqlite3.Error):
                self._finish_file()
            advice = "free space or correct recording.path, then restart"
            if isinstance(error, TakenError):
                advice = "give each its own recording.path, then restart"
            elif os.path.exists(f"{self._path}-wal"):
                advice += f". Until then the file is whole only with {self._path.name}-wal: keep or copy both"
            self._error = f"{error}; {advice}"
            self._dropped += self._uncommitted + len(self._tickets)
            self._tickets.clear()
            log.error("RECORDING STOPPED; control goes on", path=str(self._path), error=self._error)
        with suppress(sqlite3.Error):
            self._finish_file()

    def _follow_path(self) -> None:
        """SQLite would go on writing to a file that has been deleted."""
        with suppress(FileNotFoundError):
            if self._path.stat().st_ino == self._inode:
                return
        log.warning("the recording was moved or deleted; starting a new file", path=str(self._path))
        self._finish_file()
        for side in ("-wal", "-shm"):  # A reader of the old file may have kept them.
            Path(f"{self._path}{side}").unlink(missing_ok=True)
        self._start_file()

    def _flush(self) -> None:
        remaining = len(self._tickets)
        while (remaining or self._events) and (db := self._db) and self._begin(db):
            full = False
            with db:
                db.executemany("INSERT INTO events VALUES (?, ?)", [self._event() for _ in range(len(self._events))])
                while remaining and not full:
                    batch = [self._tickets.popleft() for _ in range(min(remaining, _BATCH))]
                    self._uncommitted += len(batch)
                    self._bytes_out += sum(map(_channel_bytes, batch))
                    _insert(db, "entries", [self._row(db, item) for item in batch if isinstance(item, Ticket)])
                    _insert(db, "readings", [self._reading(db, item) for item in batch if isinstance(item, _Reading)])
                    _insert(db, "patterns", self._new_patterns)
                    self._new_patterns.clear()
                    remaining -= len(batch)
                    [(size,)] = db.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
                    full = size >= self._settings.max_mb * 1e6 and time.monotonic() >= self._rotate_after
            self._rows += self._uncommitted
            self._uncommitted = 0
            # Fold the log into the main file, so that a copy of that file alone is whole after a crash.
            db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            if full:
                self._finish_file()
                if not self._start_file():  # The file grows past its size, so that no row is lost.
                    self._rotate_after = time.monotonic() + _RETRY_RENAMING_S
                    self._connect()

    def _begin(self, db: sqlite3.Connection) -> bool:
        """Take the write lock before any row leaves the queue, so that a refusal loses none."""
        try:
            db.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise
            if not self._locked_out:
                self._problems.log("warning", _LOCKED, path=str(self._path))
            self._locked_out = True
        else:
            self._locked_out = False
        return not self._locked_out

    def _event(self) -> tuple[float, str]:
        at, event = self._events.popleft()
        return at, json.dumps(event)

    def _row(self, db: sqlite3.Connection, ticket: Ticket) -> tuple[Any, ...]:
        estimate, stages = ticket.estimate, ticket.stages_ms()
        channel: tuple[Any, ...] = (None, None, None, None)
        axes: tuple[Any, ...] = (None, None, None)
        if estimate is not None:
            with np.errstate(over="ignore"):
                single = estimate.values.astype("<c8")
            values = single if (single == estimate.values).all() else estimate.values
            channel = (estimate.seq, estimate.time, values.dtype.name, values.tobytes())
            if values.ndim > 1:
                axes = (*values.shape[:2], _blob(estimate.frequencies_hz, "<f8"))
        patterns = _blob(ticket.states, "u1"), _blob(ticket.previous, "u1")
        return (
            *(ticket.number, self._settings_id(db, ticket.controller), ticket.source, ticket.outcome),
            unix_time(ticket.arrived),
            *(*channel, ticket.algorithm, *patterns, ticket.power, *map(stages.get, ("ready", "wire", "total"))),
            *(*axes, ticket.findings and ticket.findings.steps),
        )

    def _reading(self, db: sqlite3.Connection, one: _Reading) -> tuple[Any, ...]:
        pattern = one.states and self._pattern_id(one.states)
        return (None, self._settings_id(db, one.controller), *one.columns, pattern, one.receiver, one.csi)

    def _store_pattern(self, states: bytes) -> int:
        self._new_patterns.append((number := next(self._pattern_numbers), states))
        return number

    def _store_settings(self, db: sqlite3.Connection, controller: Controller) -> int | None:
        document = {
            "risctl": __version__,
            "boards": controller.surface.description(),
            "solver": controller.settings.model_dump() | {"kernel": controller.surface.solver.kernel},
            "objective": controller.objective and controller.objective.model_dump(),
        }
        return db.execute("INSERT INTO settings (json) VALUES (?)", (json.dumps(document | self._setup),)).lastrowid

    def _start_file(self) -> bool:
        """False if the old file cannot be renamed yet."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_file() and self._path.stat().st_size:
            try:
                rotate(self._path, self._settings.keep)
            except OSError as error:
                if not is_open_elsewhere(error):
                    raise
                self._locked_out = True
                self._problems.log("warning", _NOT_RENAMED, path=str(self._path))
                return False
        self._connect(SCHEMA)
        self._inode = self._path.stat().st_ino
        self._pattern_id.cache_clear()  # Each file opens by itself. Settings are remembered by connection.
        return True

    def _connect(self, schema: str = "") -> None:
        self._db = sqlite3.connect(self._path, timeout=0.2)
        self._db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {schema}")

    def _finish_file(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            with closing(db), suppress(sqlite3.OperationalError):  # A reader may have it open.
                db.execute("PRAGMA journal_mode = DELETE")


def _blob(values: Array | None, dtype: str) -> bytes | None:
    return None if values is None else values.astype(dtype).tobytes()


def _channel_bytes(item: Ticket | _Reading) -> int:
    if isinstance(item, _Reading):
        return len(item.csi or b"")
    return item.estimate.values.nbytes if item.estimate else 0


def _insert(db: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """In one statement, because each one hands the GIL back and forth."""
    if rows:
        marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * len(rows))
        db.execute(f"INSERT INTO {table} VALUES {marks}", [value for row in rows for value in row])
