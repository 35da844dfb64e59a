"""Readings as they arrive over ZeroMQ. docs/reference/messages.md gives the formats."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.text import parse_json
from risctl.learning.reading import Kind, ReadingSpec
from risctl.messages import gnuradio
from risctl.messages.endpoints import MAX_MESSAGE_BYTES

MAX_JSON_BYTES = 128 << 10
MAX_SUBCARRIERS = 2048
"""Wi-Fi 6 at 160 MHz has so many."""
MAX_NAME_CHARACTERS = 64
MAX_DB = 300
"""Narrower than a ReadingSpec: any bytes are floats, so a wrong format shows as zeros and absurd levels."""
_KEYS = {"csi": "csi", "complex": "response", "power": "power_db"}
"""For each kind. CSI comes first, as it may have a power_db beside it."""
_EXAMPLES = {
    "csi": '{"csi": [[3, -1], [2, 0]]}',
    "complex": '{"response": [0.1, -0.2]}',
    "power": '{"power_db": -41.2}',
}


@dataclass(slots=True)
class Batch:
    values: Array
    """Linear powers, responses or rows of CSI, oldest first. One refused is NaN, so the others keep their places."""
    time: float | None = None
    refused: int = 0
    reason: str = ""
    receiver: str | None = None


class ReadingDecoder:
    def __init__(self, format: str, kind: Kind, scale: str) -> None:
        self._format = format
        self._kind = kind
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
        if self._kind == "csi":
            return _packets(gnuradio.read_csi(frame, self._format == "gnuradio-stream"))
        if self._format == "gnuradio-stream":
            return self._checked(self._stream(frame))
        values = gnuradio.read_numbers(frame)
        if np.iscomplexobj(values) != self._complex:
            held, kind = ("real", "power") if self._complex else ("complex", "complex")
            raise InputError(f'the message holds {held} numbers; change the sender, or set readings.kind = "{kind}"')
        return self._checked(values)

    def _json(self, frame: bytes) -> Batch:
        key, example = _KEYS[self._kind], _EXAMPLES[self._kind]
        try:
            document = parse_json(frame)
        except InputError as error:
            raise InputError(f"{error}; send {example}, or set readings.format for GNU Radio") from None
        if not isinstance(document, dict) or key not in document:
            for kind, other in _KEYS.items() if isinstance(document, dict) else ():
                if other in document:
                    raise InputError(f'the message has {other}; change the sender, or set readings.kind = "{kind}"')
            raise InputError(f"expected a JSON object such as {example}")
        time, receiver = document.get("time"), document.get("receiver")
        if time is not None and not (_is_number(time) and abs(time) < 1e11):
            raise InputError("time must be a number of Unix seconds")
        if key == "csi":
            batch = _packets([_subcarriers(document[key])], document.get("power_db"))
        else:
            parts = document[key] if self._complex else [document[key]]
            if not isinstance(parts, list) or len(parts) != 1 + self._complex or not all(map(_is_number, parts)):
                wanted = "two finite numbers" if self._complex else "a finite number"
                raise InputError(f"{key} must be {wanted}: {example}")
            batch = self._checked(np.array([complex(*parts) if self._complex else float(parts[0])]))
        batch.time, batch.receiver = time, None if receiver is None else checked_name(receiver)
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


def checked_name(name: Any) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME_CHARACTERS and name.isprintable()):
        raise InputError(f"a receiver's name is text of 1 to {MAX_NAME_CHARACTERS} characters; got {name!r:.80}")
    return name


def packet_power(packet: Array) -> float:
    """The mean over the live subcarriers. Dead ones are zeros."""
    return float(np.vdot(packet, packet).real) / max(1, int(np.count_nonzero(packet)))


def _subcarriers(pairs: Any) -> Array:
    if isinstance(pairs, list) and set(map(type, pairs)) == {list} and set(map(len, pairs)) == {2}:
        parts = list(chain.from_iterable(pairs))
        with suppress(OverflowError):
            if set(map(type, parts)) <= {int, float}:
                return np.array(parts, float).view(complex)
    raise InputError(f"csi must be a pair of numbers, real and imaginary, for each subcarrier: {_EXAMPLES['csi']}")


def _packets(packets: list[Array], power_db: Any = None) -> Batch:
    """`power_db` takes the place of a packet's own level, which gain control may have hidden."""
    if power_db is not None and not (_is_number(power_db) and abs(power_db) < MAX_DB):
        raise InputError(f"power_db must be a number within {MAX_DB} dB of 0")
    if len(widths := {packet.size for packet in packets}) > 1 or not all(2 <= n <= MAX_SUBCARRIERS for n in widths):
        raise InputError(f"CSI has 2 to {MAX_SUBCARRIERS} subcarriers, the same in each packet; got {sorted(widths)}")
    with np.errstate(all="ignore"):
        rows = np.array(packets, complex)
        for row in rows:
            if not 10 ** (-MAX_DB / 10) < (power := packet_power(row)) < 10 ** (MAX_DB / 10):
                row[:] = np.nan
            elif power_db is not None:
                row *= (10 ** (power_db / 10) / power) ** 0.5
    refused = sum(bool(np.isnan(row[0])) for row in rows)
    return Batch(rows.astype(np.complex64), None, refused, "the CSI is all zeros, or not finite; check the receiver")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
