"""Readings as they arrive over ZeroMQ. docs/reference/messages.md gives the formats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.text import parse_json
from risctl.learning.reading import Kind, ReadingSpec
from risctl.messages import gnuradio
from risctl.messages.endpoints import MAX_MESSAGE_BYTES

MAX_JSON_BYTES = 65_536
MAX_DB = 300
"""Narrower than a ReadingSpec: any bytes are floats, so a wrong format shows as zeros and absurd levels."""


@dataclass(slots=True)
class Batch:
    values: Array
    """Linear powers or responses, oldest first. One that was refused is NaN, so the others keep their places."""
    time: float | None = None
    refused: int = 0
    reason: str = ""


class ReadingDecoder:
    def __init__(self, format: str, kind: Kind, scale: str) -> None:
        self._format = format
        self._spec = ReadingSpec(kind)
        self._complex = self._spec.is_complex
        self._in_db = not self._complex and (format == "risctl" or scale == "db")

    def decode(self, frames: Sequence[bytes]) -> Batch:
        frame = frames[-1]
        if len(frames) > 2:
            raise InputError(
                f"expected one frame, with at most a topic before it; got {len(frames)}. Is it an estimate?"
            )
        if len(frame) > (limit := MAX_JSON_BYTES if self._format == "risctl" else MAX_MESSAGE_BYTES):
            raise InputError(f"the message is over the limit of {limit >> 10} KiB for format {self._format}")
        is_json = frame[:2] in (b'{"', b"{ ") and frame.isascii() and frame.rstrip().endswith(b"}")
        if self._format == "risctl":
            return self._json(frame)
        if is_json:  # Any four bytes are a float, so this must be ruled out by its marks.
            raise InputError(f'readings.format is "{self._format}" but the message looks like "risctl"')
        if self._format == "gnuradio-stream":
            return self._checked(self._stream(frame))
        values = gnuradio.read_numbers(frame)
        if np.iscomplexobj(values) != self._complex:
            raise InputError(
                f"the message holds {'real' if self._complex else 'complex'} numbers; {self._other_kind()}"
            )
        return self._checked(values)

    def _other_kind(self) -> str:
        return f'change the sender, or set readings.kind = "{"power" if self._complex else "complex"}"'

    def _json(self, frame: bytes) -> Batch:
        key, other = ("response", "power_db") if self._complex else ("power_db", "response")
        example = '{"response": [0.1, -0.2]}' if self._complex else '{"power_db": -41.2}'
        try:
            document = parse_json(frame)
        except InputError as error:
            raise InputError(f"{error}; send {example}, or set readings.format for GNU Radio") from None
        if not isinstance(document, dict) or key not in document:
            if isinstance(document, dict) and other in document:
                raise InputError(f"the message has {other}; {self._other_kind()}")
            raise InputError(f"expected a JSON object such as {example}")
        parts = document[key] if self._complex else [document[key]]
        if not isinstance(parts, list) or len(parts) != 1 + self._complex or not all(map(_is_number, parts)):
            raise InputError(f"{key} must be {'two finite numbers' if self._complex else 'a finite number'}: {example}")
        time = document.get("time")
        if time is not None and not (_is_number(time) and abs(time) < 1e11):
            raise InputError("time must be a number of Unix seconds")
        batch = self._checked(np.array([complex(*parts) if self._complex else float(parts[0])]))
        batch.time = time
        return batch

    def _stream(self, frame: bytes) -> Array:
        start = 0
        # A float can begin with the tag header's three bytes, but the header's count of tags is small too.
        if frame.startswith(gnuradio.TAG_MAGIC) and frame[15:19] == bytes(4):
            start = gnuradio.split_tags(frame)[0]
        dtype = np.dtype("<c8" if self._complex else "<f4")
        if (size := len(frame) - start) % dtype.itemsize or not size:
            raise InputError(f"{size} bytes are not a row of {dtype.name} values; check readings.format and kind")
        return np.frombuffer(frame, dtype, offset=start)

    def _checked(self, raw: Array) -> Batch:
        with np.errstate(all="ignore"):
            values = raw.astype(complex if self._complex else float)
            readings = values if self._complex or self._in_db else 10 * np.log10(values)
            power = self._spec.powers(readings) if self._complex or self._in_db else values
            values = values if self._complex else power
            good = self._spec.usable(readings) & (power < 10 ** (MAX_DB / 10)) & (power > 10 ** (-MAX_DB / 10))
        if good.all():
            return Batch(values)
        example = raw[~good][0].item()
        negative = not (self._complex or self._in_db) and example < 0
        fix = 'if these are dB, set readings.scale = "db"' if negative else "check the receiver, its range and units"
        return Batch(np.where(good, values, np.nan), None, int((~good).sum()), f"{example:g} is no reading; {fix}")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
