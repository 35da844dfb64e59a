"""Opening a channel log of any format. Raw samples and JSON Lines are read here."""

import codecs
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.array_files import array_format
from risctl.files.notes import Note
from risctl.files.storage import inner_name, open_binary, plain_file
from risctl.files.text import parse_json, read_lines
from risctl.logs.channel_arrays import read_arrays
from risctl.logs.channel_options import Log, LogOptions
from risctl.logs.channel_tables import read_table
from risctl.messages.estimate import Arrangement, Estimate, looks_double
from risctl.messages.wire import estimate_from_json
from risctl.schema import located

RAW_SUFFIXES = (".bin", ".raw", ".dat", ".c64", ".cf32", ".fc32", ".cfile", ".iq", ".complex64", "")


def open_log(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    """`shapes` has the rows and columns of each board."""
    log = _open(path, shapes, options, note)

    def estimates() -> Iterator[Estimate]:
        empty = 0
        for estimate in log.estimates:
            empty += not estimate.values.any()
            yield estimate
        if empty:
            note(f"{path}: {empty} estimates are all zeros, and count as such; leave out rows that were never written")

    return Log(estimates(), log.length)


def _open(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    if array_format(path):
        return read_arrays(path, shapes, options, note)
    if options.h or options.h0 or options.h2 or options.time_axis == "last":
        raise InputError(f"{path}: --h, --h0, --h2 and --time-axis are for .npy, .npz, .mat and HDF5 files")
    arrangement = Arrangement(shapes, options.has_h0 is not False, options.column_major)
    if not _is_text(path):
        return _read_raw(path, arrangement, options, note)
    first = next((text.strip() for _, text in read_lines(path) if not _is_blank(text)), "")
    return Log(
        _read_json_lines(path, arrangement, note)
        if first[:1] in "{[" and first
        else read_table(path, arrangement, options.fields, note)
    )


def _is_text(path: Path) -> bool:
    with open_binary(path) as file:
        head = file.read(4096)
    if inner_name(path).suffix.lower() not in RAW_SUFFIXES and b"\0" not in head:
        return True
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        text = codecs.decode(head, encoding, "replace")
        if sum(" " <= character <= "~" or character in "\t\r\n" for character in text) >= 0.9 * len(text):
            return True
    if inner_name(path).suffix.lower() not in RAW_SUFFIXES:
        raise InputError(f"{path}: not a known kind of log; if it holds raw complex64 samples, name it .c64 or .bin")
    return False


def _read_raw(path: Path, arrangement: Arrangement, options: LogOptions, note: Note) -> Log:
    size, width = plain_file(path).stat().st_size, 8 * arrangement.width
    length, rest = divmod(size, width)
    if rest and options.has_h0 is None and size % (8 * arrangement.size) == 0:
        raise InputError(
            f"{path}: {size} bytes are whole rows without h0, or rows with h0 cut short; pass --no-h0 or --has-h0"
        )
    if not length:
        raise InputError(f"{path}: {size} bytes are less than one row of {arrangement.width} complex64 values")
    with open_binary(path) as file:
        head = file.read(4096)
    if looks_double(head):
        raise InputError(f"{path}: it looks like complex128; save it as complex64, or with numpy.save")
    if rest:
        note(f"{path}: the last row is cut short ({rest} of {width} bytes); the rows before it are used")

    def estimates() -> Iterator[Estimate]:
        with open_binary(path) as file:
            for seq in range(length):
                with located(f"{path}, row {seq}: "):
                    values = arrangement.arrange(np.frombuffer(file.read(width), "<c8"))
                yield Estimate(values, seq)

    return Log(estimates(), length)


def _is_blank(text: str) -> bool:
    return not text.strip() or text.lstrip().startswith(("#", "//", "```"))


def _read_json_lines(path: Path, arrangement: Arrangement, note: Note) -> Iterator[Estimate]:
    lines = ((number, text) for number, text in read_lines(path) if not _is_blank(text))
    for count, (number, text) in enumerate(lines):
        try:
            document = parse_json(text.rstrip().removesuffix(",").encode())
        except InputError as error:
            if count and next(lines, None) is None:
                note(f"{path}, line {number}: the last row is cut short; the rows before it are used")
                return
            raise InputError(f"{path}, line {number}: {error}; write each estimate as one object on one line") from None
        with located(f"{path}, line {number}: "):
            estimate = estimate_from_json(document, arrangement, count)
        yield estimate
