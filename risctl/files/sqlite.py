"""Telling a SQLite file from others."""

import sqlite3
from contextlib import closing
from pathlib import Path

from risctl.errors import InputError
from risctl.files.storage import open_binary, plain_file


def is_sqlite(path: Path) -> bool:
    """Not for a file that this process may have open in SQLite: closing it here would cancel SQLite's locks."""
    with open_binary(path) as file:
        found = file.read(16) == b"SQLite format 3\0"
    if found and plain_file(path) != path:
        raise InputError(f"{path}: a recording cannot be piped or gzipped; unpack it to a file")
    return found


def holds_other_data(path: Path) -> bool:
    """Whether something other than a database is there. It asks SQLite, which keeps this process's locks."""
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as db:
            db.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_CANTOPEN and path.exists():
            raise InputError(f"{path}: cannot read it; check its owner and mode") from None
        return error.sqlite_errorcode == sqlite3.SQLITE_NOTADB
    return False
