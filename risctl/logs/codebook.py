"""The patterns that a log's IDs stand for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from risctl.arrays import Ints
from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.notes import Note, Understood
from risctl.logs.reading_options import ReadingOptions
from risctl.surfaces.pattern_files import PatternOptions, read_pattern_file
from risctl.surfaces.surface import Surface


def look_up(ids: Sequence[str], path: Path, surface: Surface, options: ReadingOptions, note: Note) -> Ints:
    """By the codebook's own IDs or marks, or else by place. An ID that is off by one spoils every reading."""
    patterns = read_pattern_file(path, surface, PatternOptions(state_values=options.state_values), note)
    first_id = options.first_id
    wanted = [_plain(text) for text in ids]
    marks = [_plain(pattern.mark) for pattern in patterns if pattern.mark is not None]
    are_places = all(map(str.isdecimal, wanted)) and not any(map(str.isdecimal, marks))
    if first_id is None and len(marks) == len(patterns) and not are_places:
        keys, meaning = marks, "its own IDs or marks"
    elif first_id is not None or "0" in wanted:
        keys = [str(place + (first_id or 0)) for place in range(len(patterns))]
        meaning = f"its places, counted from {keys[0]}"
    else:
        raise InputError(
            f"{path} does not give each pattern an ID; pass --first-id 1 if the log calls its first pattern 1, or "
            "--first-id 0 if 0"
        )
    book: dict[str, Ints] = {}
    for key, pattern in zip(keys, patterns, strict=True):
        if (book.setdefault(key, pattern.states) != pattern.states).any():
            raise InputError(f"{path}: two patterns have the ID {key!r:.40}; give each its own")
    if (missing := next((key for key in wanted if key not in book), None)) is not None:
        raise InputError(
            f"{path} has no pattern {missing!r:.40}: {meaning} run from {keys[0]:.40} to {keys[-1]:.40}. If the log "
            "counts places, give its number for the first pattern with --first-id"
        )
    note(Understood(f"{path}: the log's IDs are {meaning} (--first-id changes this)"))
    return np.array([book[key] for key in wanted])


def _plain(text: str) -> str:
    """007, 7.0 and [7] are 7."""
    number = parse_number(text.strip("[]# "))
    return (
        str(int(number)) if isinstance(number, float) and number.is_integer() and abs(number) < 1e15 else text.strip()
    )
