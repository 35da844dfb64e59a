"""Telling a SQLite file from others."""

from pathlib import Path

from risctl.files.text import open_binary


def is_sqlite(path: Path) -> bool:
    with open_binary(path) as file:
        return file.read(16) == b"SQLite format 3\0"
