"""Channel logs of raw samples, bare or with SigMF metadata."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError
from risctl.files.notes import Note, Understood
from risctl.files.storage import inner_name, plain_file
from risctl.files.text import parse_json, read_text
from risctl.logs.channel_options import Log, LogOptions, layout
from risctl.messages.estimate import Arrangement, Estimate, looks_double
from risctl.schema import located

MAX_METADATA_BYTES = 16 << 20
SIGMF_SUFFIXES = (".sigmf-data", ".sigmf-meta")
UNTYPED_SUFFIXES = (".bin", ".raw", ".dat", ".c64", ".cf32", ".fc32", ".cfile", ".iq", ".complex64", "")
TYPED_SUFFIXES = dict.fromkeys((".cs16", ".sc16", ".ci16"), "int16") | dict.fromkeys((".cf64", ".fc64"), "complex128")

_PARTS = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int8": "i1"}
"""The type of a sample's real and imaginary part."""
_META_SINK = re.compile(rb"\x09\x07\x02\0.{0,300}rx_(rate|time)", re.DOTALL)  # A serialized PMT dictionary.


def read_samples(path: Path, arrangement: Arrangement, options: LogOptions, note: Note) -> Log:
    suffix = inner_name(path).suffix.lower()
    stated = options.samples or TYPED_SUFFIXES.get(suffix)
    part = np.dtype(_PARTS[stated or "complex64"])
    if suffix in SIGMF_SUFFIXES:
        path, meta = (_beside(path, ending) for ending in SIGMF_SUFFIXES)
        part = part if stated else _sigmf_part(meta, arrangement)
    source = plain_file(path)
    with open(source, "rb") as file:
        head = file.read(4096)
    if _META_SINK.match(head):
        raise InputError(
            "this is from GNU Radio's File Meta Sink, with headers among the samples; record with a File "
            "Sink, or set Detached to On"
        )
    if not stated and part == "<f4":
        _refuse_other_types(head)
    kind = f"complex{16 * part.itemsize}" if part.kind == "f" else f"complex {part.name}"
    size, width = source.stat().st_size, 2 * part.itemsize * arrangement.width
    length, rest = divmod(size, width)
    if rest and options.has_h0 is None and size % (2 * part.itemsize * arrangement.size) == 0:
        raise InputError(f"{size} bytes are whole rows without h0, or rows with h0 cut short; pass --no-h0 or --has-h0")
    if not length:
        raise InputError(f"{size} bytes are less than one row of {arrangement.width} {kind} values")
    if rest:
        note(f"{path}: the last row is cut short ({rest} of {width} bytes); the rows before it are used")
    full_scale = 1 if part.kind == "f" else 1 << (8 * part.itemsize - 1)
    scaled = f", divided by {full_scale}" * (full_scale > 1)
    rows = f"{length} rows of {layout(arrangement)}"
    note(Understood(f"{path}: raw {kind} samples{scaled} (--samples changes this); {rows}"))

    def estimates() -> Iterator[Estimate]:
        with open(source, "rb") as file:
            for seq in range(length):
                with located(f"{path}, row {seq}: "), np.errstate(invalid="ignore"):
                    parts = np.frombuffer(file.read(width), part).astype(np.float64) / full_scale
                    values = arrangement.arrange(parts.view(np.complex128))
                yield Estimate(values, seq)

    return Log(estimates(), length)


def _refuse_other_types(head: bytes) -> None:
    if looks_double(head):
        raise InputError("it looks like complex128; if it is, pass --samples complex128")
    # Whole numbers read as floats are mostly beyond 1e20 or below 1e-25. A NaN that fills a gap has one bit pattern.
    words = np.frombuffer(head, "<u4", len(head) // 4)
    exponents = words >> 23 & 0xFF
    absurd = words[(words << 1 > 0) & ((exponents > 127 + 66) | (exponents < 127 - 83))]
    if len(np.unique(absurd)) > 2 and len(absurd) > len(words) / 10:
        raise InputError(
            "as complex64, its samples reach 1e38 or 1e-38, so it is likely to hold 16-bit samples; if it "
            "does, pass --samples int16. The file needs int8 there if they have 8 bits, and SigMF's metadata if they "
            "are wider or big-endian"
        )


def _beside(path: Path, suffix: str) -> Path:
    """SigMF's two files share a name, and either may be gzipped."""
    if inner_name(path).suffix.lower() == suffix:
        return path
    other = inner_name(path).with_suffix(suffix)
    return packed if not other.exists() and (packed := Path(f"{other}.gz")).exists() else other


def _sigmf_part(meta: Path, arrangement: Arrangement) -> np.dtype[Any]:
    if not meta.exists():
        raise InputError(f"{meta} is missing; put it beside the samples, or give their type with --samples")
    text = read_text(meta, MAX_METADATA_BYTES)
    with located(f"{meta}: "):
        document = parse_json(text.encode())
        keys = document.get("global") if isinstance(document, dict) else None
        if not isinstance(keys, dict):
            raise InputError('SigMF needs "global", with core:datatype in it')
        if not (match := re.fullmatch(r"c(f32|f64|i8|i16|i32)(_le|_be)?", kind := str(keys.get("core:datatype")))):
            raise InputError(f"core:datatype is {kind:.40}; a channel needs signed complex samples, such as cf32_le")
        if (channels := keys.get("core:num_channels", 1)) not in (1, arrangement.width):
            raise InputError(
                f"core:num_channels is {channels!r:.20}; a log has 1, or one for each of {layout(arrangement)}"
            )
        if re.search(r'"core:(header|trailing)_bytes"\s*:\s*[1-9]', text):
            raise InputError("the samples have headers or trailing bytes among them; save them without")
    return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")
