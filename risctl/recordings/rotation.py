"""A recording's files on disk: who may write under the name, and what becomes of the older ones."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from risctl.journal import log
from risctl.system import is_open_elsewhere, lock


class TakenError(OSError):
    pass


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """A second daemon would rename the first one's live file, and then share the name of its log."""
    path.parent.mkdir(parents=True, exist_ok=True)
    marker = path.with_name(f".{path.name}.lock")
    try:
        file = open(marker, "ab")  # noqa: SIM115
    except OSError:  # Another user left it. Recording matters more.
        yield
        return
    with file:
        if not lock(file):
            raise TakenError("another daemon records to this file")
        try:
            yield
        finally:
            with suppress(OSError):
                marker.unlink()


def rotate(path: Path, keep: int | None) -> None:
    """Give the file the next number, and delete all but the newest `keep` of the numbered ones."""
    older = _older(path)
    number = older[-1][0] + 1 if older else 1
    newest = path.with_name(f"{path.stem}.{number:04}{path.suffix}")
    older.append((number, newest))
    _fold(path)
    for side in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{path}{side}").rename(f"{newest}{side}")
        for _, file in older[: -(keep or len(older))]:
            try:
                Path(f"{file}{side}").unlink(missing_ok=True)
            except OSError as error:
                if not is_open_elsewhere(error):  # If it is, the next rotation deletes it.
                    raise
    fold_older(path)
    if os.path.exists(f"{newest}-wal"):
        log.warning(
            f"another program has the file open, so it may be whole only with {newest.name}-wal: keep or copy both",
            path=str(newest),
        )


def fold_older(path: Path) -> None:
    """A reader that had a file open as it was renamed leaves its log behind, perhaps with most of the rows."""
    with suppress(OSError):
        for _, file in _older(path):
            if os.path.exists(f"{file}-wal"):
                _fold(file, timeout_s=0)


def _older(path: Path) -> list[tuple[int, Path]]:
    pattern = re.compile(rf"{re.escape(path.stem)}\.(\d{{4,}}){re.escape(path.suffix)}")
    return sorted((int(match[1]), file) for file in path.parent.iterdir() if (match := pattern.fullmatch(file.name)))


def _fold(path: Path, timeout_s: float = 0.2) -> None:
    """Take in what a crash or a reader left in the log, unless the file is still open."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=timeout_s)) as db:
        db.execute("PRAGMA journal_mode = DELETE")
