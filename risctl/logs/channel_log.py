"""Opening a channel log of any format, and refusing values that cannot be a channel. JSON is read here."""

import codecs
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.estimation.reading_limits import is_mark
from risctl.files.array_files import array_format
from risctl.files.cells import NO_READING
from risctl.files.headings import advice_keeping
from risctl.files.notes import Note, Understood, about
from risctl.files.storage import inner_name, open_binary
from risctl.files.text import filled_lines, json_lines, parse_json, read_text, uncommented
from risctl.logs.channel_arrays import read_arrays
from risctl.logs.channel_options import Log, LogOptions, even_band, layout
from risctl.logs.channel_samples import SIGMF_SUFFIXES, TYPED_SUFFIXES, UNTYPED_SUFFIXES, read_samples
from risctl.logs.channel_tables import read_table
from risctl.messages.estimate import Arrangement, Estimate
from risctl.messages.wire import estimate_from_json
from risctl.schema import located

MAX_JSON_BYTES = 256 << 20
_UNIX_SECONDS = (1e9, 4e9)  # The years 2001 to 2096.


def open_log(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    """`shapes` has the rows and columns of each board."""
    with about(path), advice_keeping(options.fields):
        log = _open(path, shapes, options, note)
    return replace(log, estimates=_checked(path, log, None if array_format(path) else options.band, note))


def _checked(path: Path, log: Log, band: str | None, note: Note) -> Iterator[Estimate]:
    count = empty = 0
    has_phase = False
    with about(path):
        for count, estimate in enumerate(log.estimates, 1):
            with located(f"{path}, row {count - 1}: "):
                _refuse_what_is_no_channel(estimate, log)
            empty += not estimate.values.any()
            has_phase = has_phase or bool(estimate.values[..., 1:].imag.any())
            yield _with_band(estimate, band) if band else estimate
    if count == empty > 0:
        raise InputError(f"{path}: every value is zero, so nothing was measured or saved; save the log again")
    if empty:
        note(f"{path}: {empty} estimates are all zeros, and count as such; leave out rows that were never written")
    if count > empty and not has_phase:
        note(f"{path}: every value is real, so the channel has no phase; save complex numbers, or h_re beside h_im")


def _with_band(estimate: Estimate, band: str) -> Estimate:
    if estimate.values.ndim == 1 or estimate.frequencies_hz is not None:
        held = "one frequency" if estimate.values.ndim == 1 else "its own frequencies"
        raise InputError(f"each estimate has {held}, so leave out --band")
    return replace(estimate, frequencies_hz=even_band(band, estimate.values.shape[1]))


def _refuse_what_is_no_channel(estimate: Estimate, log: Log) -> None:
    sizes = np.abs(estimate.values)
    if sizes.ndim > 1:
        sizes = sizes[np.unravel_index(sizes.argmax(), sizes.shape)[:-1]]
    if is_mark(largest := sizes.max()):
        raise InputError(f"{largest:.3g} {NO_READING}")
    if largest < _UNIX_SECONDS[0] or np.count_nonzero(sizes > 1e-4 * largest) > 1:
        return
    if any(_UNIX_SECONDS[0] < largest / per_second < _UNIX_SECONDS[1] for per_second in (1, 1e3, 1e6, 1e9)):
        at = int(sizes.argmax())
        advice = "leave it out with --fields NUMBER=skip in a table, or by a slice" if at else log.without_h0
        place = f"element {at - 1}" if at else "h0"
        raise InputError(f"{place} is {largest:.12g}, which looks like a Unix time; {advice}")


def _open(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    kind = _kind(path, options)
    if kind != "arrays" and (options.h or options.h0 or options.h2 or options.time_axis == "last"):
        raise InputError("--h, --h0, --h2 and --time-axis are for .npy, .npz, .mat and HDF5 files")
    if kind != "arrays" and (options.axes or options.h0_axes or options.h2_axes or options.frequencies):
        raise InputError("--axes, --h0-axes, --h2-axes and --frequencies are for .npy, .npz, .mat and HDF5")
    if kind != "table" and options.fields:
        raise InputError(f"--fields is for tables, and this file holds {kind}; leave it out")
    if kind != "raw samples" and options.samples:
        raise InputError(f"--samples is for raw samples, and this file holds {kind}; leave it out")
    if kind == "arrays":
        return read_arrays(path, shapes, options, note)
    arrangement = Arrangement(shapes, options.has_h0 is not False, options.column_major)
    if kind == "raw samples":
        return read_samples(path, arrangement, options, note)
    if kind == "table":
        advice = "if column 1 holds it, pass --fields 1=skip --no-h0"
        return Log(read_table(path, arrangement, options.fields, note), None, advice)
    note(Understood(f"{path}: {kind}, each estimate with {layout(arrangement)}"))
    return Log(_read_json(path, kind != "JSON Lines", arrangement, note))


def _kind(path: Path, options: LogOptions) -> str:
    suffix = inner_name(path).suffix.lower()
    if array_format(path):
        return "arrays"
    if suffix in (*SIGMF_SUFFIXES, *TYPED_SUFFIXES):
        return "raw samples"
    may_be_raw = suffix in UNTYPED_SUFFIXES or bool(options.samples)
    if _is_text(path, may_be_raw):
        first = next((text for _, text in filled_lines(path)), "")
        return "a JSON array" if first.startswith("[") else "JSON Lines" if first.startswith("{") else "table"
    if not may_be_raw:
        raise InputError("not a known kind of log; if it holds raw samples, pass --samples with their type")
    return "raw samples"


def _is_text(path: Path, may_be_raw: bool) -> bool:
    with open_binary(path) as file:
        head = file.read(4096)
    texts = (codecs.decode(head, encoding, "replace") for encoding in ("utf-8", "utf-16-le", "utf-16-be"))
    return not (may_be_raw or b"\0" in head) or any(
        sum(" " <= character <= "~" or character in "\t\r\n" for character in text) >= 0.9 * len(text) for text in texts
    )


def _read_json(path: Path, is_array: bool, arrangement: Arrangement, note: Note) -> Iterator[Estimate]:
    documents = json_lines(path, note)
    if is_array:
        text = uncommented(read_text(path, MAX_JSON_BYTES))
        try:
            documents = enumerate(parse_json(text.encode()))
        except InputError as error:
            raise InputError(f"{error}; write one array of objects, or one object on each line") from None
    for count, (number, document) in enumerate(documents):
        with located(f"{path}, {'row' if is_array else 'line'} {number}: "):
            yield estimate_from_json(document, arrangement, count)
