"""Estimates as they arrive over ZeroMQ. docs/reference/messages.md gives the formats."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from risctl.arrays import Array, Floats
from risctl.errors import InputError
from risctl.files.text import parse_json
from risctl.messages import gnuradio
from risctl.messages.endpoints import MAX_MESSAGE_BYTES
from risctl.messages.estimate import Arrangement, Estimate, looks_double
from risctl.messages.several import Axes, nested_numbers, read_axes

MAX_HEADER_BYTES = 128 << 10  # Room for the longest frequencies_hz.
_DTYPES: dict[str, np.dtype[Any]] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}


class Decoder:
    def __init__(self, format: str, arrangement: Arrangement, axes: Axes | None = None) -> None:
        """`axes` is for the GNU Radio formats, whose messages cannot give their own."""
        self._format = format
        self._axes = axes
        self._width = arrangement.width * (axes.links if axes else 1)
        self._arrangement = arrangement
        decoders = {"risctl": self._risctl, "gnuradio-stream": self._stream, "gnuradio-message": self._message}
        self._decode = decoders[format]
        self._count = 0  # Stands in for seq where the format has none.

    def decode(self, frames: Sequence[bytes]) -> tuple[Estimate, int]:
        """The newest estimate in a message, and how many older ones came with it."""
        if sum(map(len, frames)) > MAX_MESSAGE_BYTES:
            raise InputError(f"the message is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB")
        try:
            return self._decode(frames)
        except InputError as error:
            if len(frames) == 2 and _is_header(frames[0]) and _marked_format(frames[1]) != "risctl":
                other = "" if self._format == "risctl" else ', and set estimates.format to "risctl"'
                raise InputError(
                    f"got a header and an array with no topic; send a topic frame first, even an empty one{other}"
                ) from None
            likely = self._recognise(frames)
            if likely in (None, self._format):
                raise
            raise InputError(
                f'estimates.format is "{self._format}" but the message looks like "{likely}"; '
                f"change the format or the sender ({error})"
            ) from None

    def _recognise(self, frames: Sequence[bytes]) -> str | None:
        if len(frames) == 3:
            return "risctl" if _is_header(frames[1]) else None
        whole = frames[-1] and len(frames[-1]) % (8 * self._arrangement.width) == 0
        return _marked_format(frames[-1]) or ("gnuradio-stream" if whole else None)

    def _risctl(self, frames: Sequence[bytes]) -> tuple[Estimate, int]:
        if len(frames) in (1, 2):
            return estimate_from_json(parse_json(frames[-1]), self._arrangement), 0
        if len(frames) != 3:
            raise InputError(f"expected 3 frames (topic, header, payload) or one JSON frame; got {len(frames)}")
        if len(frames[1]) > MAX_HEADER_BYTES:
            raise InputError(f"the header is over the limit of {MAX_HEADER_BYTES} bytes")
        header = parse_json(frames[1])
        seq, time = _stamps(header)
        name = header.get("dtype", "complex64")
        if not isinstance(name, str) or name not in _DTYPES:
            raise InputError('dtype must be "complex64" or "complex128"')
        width = self._arrangement.size + 1 if header.get("has_h0") is True else self._arrangement.width
        several = "receivers" in header or "frequencies" in header or "frequencies_hz" in header
        axes = read_axes(header) if several else None
        if len(frames[2]) != width * _DTYPES[name].itemsize * (axes.links if axes else 1):
            raise self._wrong_size(f"{len(frames[2]) / _DTYPES[name].itemsize:.10g} {name} values", axes)
        raw = np.frombuffer(frames[2], _DTYPES[name])
        return _estimate(raw, self._arrangement, axes, seq, time, header.get("shape")), 0

    def _stream(self, frames: Sequence[bytes]) -> tuple[Estimate, int]:
        frame = frames[-1]
        start = 0
        first = self._count
        size = 8 * self._width
        marked = _marked_format(frame)
        # Any bytes of the right length are valid samples, so another format must be ruled out by its marks.
        if len(frames) > 2 or marked not in (None, "gnuradio-stream"):
            raise InputError("expected raw samples, with at most a key frame before them")
        if marked:
            start, first = gnuradio.split_tags(frame)
        vectors, rest = divmod(len(frame) - start, size)
        if rest or not vectors:
            raise self._wrong_size(
                f"{(len(frame) - start) / 8:.10g} values", self._axes, "; set the sink's Vec Length to match"
            )
        if vectors % 2 == 0 and looks_double(frame[start:]):
            raise InputError("the samples look like complex128; this format carries complex64")
        self._count += vectors
        newest = np.frombuffer(frame, "<c8", offset=len(frame) - size)
        return _estimate(newest, self._arrangement, self._axes, min(first + vectors - 1, 2**63 - 1)), vectors - 1

    def _message(self, frames: Sequence[bytes]) -> tuple[Estimate, int]:
        if len(frames) != 1:
            raise InputError(f"expected one frame; got {len(frames)}")
        values, seq = gnuradio.read_message(frames[0])
        if values.size != self._width:
            raise self._wrong_size(f"{values.size} values", self._axes)
        self._count += 1
        return _estimate(values, self._arrangement, self._axes, self._count - 1 if seq is None else seq), 0

    def _wrong_size(self, got: str, axes: Axes | None, fix: str = "") -> InputError:
        layout = self._arrangement
        h0 = "h0 first; set estimates.has_h0 = false if there is none" if layout.has_h0 else "estimates.has_h0 is false"
        each = f" for each of {axes.receivers} receivers x {axes.frequencies} frequencies" if axes else ""
        return InputError(f"got {got}; {layout.size} elements need {layout.width}{each} ({h0}){fix}")


def _is_header(frame: bytes) -> bool:
    return frame.lstrip().startswith(b"{")


def _marked_format(frame: bytes) -> str | None:
    if frame.startswith(gnuradio.TAG_MAGIC):
        return "gnuradio-stream"
    if frame[:1] == b"{" and frame.isascii() and frame.rstrip().endswith(b"}"):
        return "risctl"
    if frame[:1] in (b"\x07", b"\x0a"):
        with suppress(InputError):
            gnuradio.read_message(frame)
            return "gnuradio-message"
    return None


def estimate_from_json(document: Any, arrangement: Arrangement, default_seq: int | None = None) -> Estimate:
    seq, time = _stamps(document, default_seq)
    axes = read_axes(document)
    numbers, links = (nested_numbers, (axes.receivers, axes.frequencies)) if axes else (_flat_numbers, ())
    values = np.zeros((*links, arrangement.size + 1), dtype=np.complex128)
    values.real[..., 1:] = numbers(document, "re", (*links, arrangement.size))
    values.imag[..., 1:] = numbers(document, "im", (*links, arrangement.size))
    if "h0" in document:
        values[..., :1] = numbers(document, "h0", (*links, 2)).view(np.complex128)
    elif arrangement.has_h0:
        raise InputError("h0 is missing; give [re, im] or [0, 0]. A stream may set has_h0 = false, and a log --no-h0")
    return _estimate(values, arrangement, axes, seq, time, document.get("shape"))


def _estimate(
    raw: Array, arrangement: Arrangement, axes: Axes | None, seq: int, time: float | None = None, shape: object = None
) -> Estimate:
    if axes:
        return Estimate(axes.arrange(raw, arrangement, shape), seq, time, axes.frequencies_hz)
    return Estimate(arrangement.arrange(raw, shape), seq, time)


def _flat_numbers(document: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    values, count = document.get(key), shape[0]
    values = values if isinstance(values, list) else [values]  # MATLAB writes an array of one as a scalar.
    if not set(map(type, values)) <= {int, float}:
        raise InputError(f"{key} must be a flat list of {count} numbers (MATLAB writes NaN as null)")
    if len(values) != count:
        raise InputError(f"{key} has {len(values)} numbers; it needs {count}")
    try:
        return np.array(values, dtype=np.float64)
    except OverflowError:
        raise InputError(f"{key} has a number too large for a float") from None


def _stamps(header: Any, default_seq: int | None = None) -> tuple[int, float | None]:
    if not isinstance(header, dict):
        raise InputError('expected a JSON object such as {"seq": 1}')
    seq: Any = header.get("seq", default_seq)
    time = header.get("time")
    if type(seq) not in (int, float) or not abs(seq) < 2**63 or seq != math.floor(seq):
        raise InputError("seq must be a whole number of at most 63 bits")
    if time is not None and (type(time) not in (int, float) or not abs(time) < 1e11):
        raise InputError("time must be a number of Unix seconds")
    return int(seq), time
