"""What GNU Radio's ZeroMQ sinks put in a frame: tag headers and serialised PMTs."""

import struct

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError

TAG_MAGIC = b"\xf0\x5f\x01"
MAX_DEPTH = 16
MAX_ITEMS = 20_000
_SYMBOL, _INT32, _NIL, _PAIR, _DICT, _UNIFORM, _UINT64, _INT64 = 0x02, 0x03, 0x06, 0x07, 0x09, 0x0A, 0x0B, 0x0D
_FIXED_BYTES = {0x00: 0, 0x01: 0, _INT32: 4, 0x04: 8, 0x05: 16, _NIL: 0, _UINT64: 8, _INT64: 8}
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_C32, _C64 = 0x0A, 0x0B
_SCALARS: dict[int, tuple[str, ...]] = {_INT32: (">i4",), 0x04: (">f8",), 0x05: (">c16",), _INT64: (">i8",)}
_VECTORS = {0x08: (">f4", ">f8"), 0x09: (">f8",), _C32: (">c8", ">c16"), _C64: (">c16",)}
_SEQ_ENTRY = b"\x07\x02\x00\x03seq"
CSI_KEYS = (b"ofdm_sync_chan_taps", b"csi")
"""Those of GNU Radio's OFDM Channel Estimation block, and of gr-ieee802-11."""
WIFI_SUBCARRIERS = 52


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = 0
        self.seq: int | None = None
        self.csi: list[Array] = []
        self._key = b""
        self._items = 0

    def skip(self, count: int) -> None:
        if count > len(self.data) - self.at:
            raise InputError("a PMT is cut short")
        self.at += count

    def number(self, size: int) -> int:
        self.skip(size)
        return int.from_bytes(self.data[self.at - size : self.at], "big")

    def uniform_header(self) -> tuple[int, int]:
        subtype, count = self.number(1), self.number(4)
        self.skip(self.number(1))
        if subtype >= len(_ELEMENT_BYTES):
            raise InputError(f"unknown PMT vector type {subtype:#04x}")
        return subtype, count

    def payload_kind(self) -> int:
        """The type of the PMT, or, if that is a pair such as a PDU, of its second half."""
        if (kind := self.number(1)) != _PAIR:
            return kind
        self.skip_pmt()
        return self.number(1)

    def rest(self, count: int, dtypes: tuple[str, ...]) -> Array:
        """GNU Radio 3.7 and 3.8 write floats as doubles, so only the length tells which of `dtypes` it is."""
        remaining = len(self.data) - self.at
        for dtype in map(np.dtype, dtypes):
            if remaining == count * dtype.itemsize:
                return np.frombuffer(self.data, dtype, offset=self.at)
        raise InputError(f"the PMT claims {count} values but has {remaining} bytes")

    def skip_pmt(self, depth: int = 0) -> None:
        """Walk past one PMT, noting a top-level dictionary's `seq`, and any vector of CSI."""
        if depth > MAX_DEPTH:
            raise InputError(f"a PMT is nested deeper than the limit of {MAX_DEPTH}")
        while True:  # A list or dictionary is a chain of pairs, and its length is not depth.
            self._items += 1
            if self._items > MAX_ITEMS:
                raise InputError(f"tags or metadata have more than the limit of {MAX_ITEMS} items")
            kind = self.number(1)
            if kind not in (_PAIR, _DICT):
                break
            if depth == 0 and self.data.startswith(_SEQ_ENTRY, self.at):
                value = self.data[self.at + len(_SEQ_ENTRY) : self.at + len(_SEQ_ENTRY) + 9]
                if value and value[0] in (_INT32, _INT64, _UINT64):
                    self.seq = int.from_bytes(value[1 : 1 + _FIXED_BYTES[value[0]]], "big", signed=True)
            self.skip_pmt(depth + 1)
        key, self._key = self._key, b""
        if kind in _FIXED_BYTES:
            self.skip(_FIXED_BYTES[kind])
        elif kind == _SYMBOL:
            self.skip(length := self.number(2))
            self._key = self.data[self.at - length : self.at]
        elif kind == _UNIFORM:
            subtype, count = self.uniform_header()
            self.skip(size := count * _ELEMENT_BYTES[subtype])
            if key in CSI_KEYS and subtype in (_C32, _C64):
                self.csi.append(np.frombuffer(self.data, _VECTORS[subtype][0], count, self.at - size))
        elif kind in (0x08, 0x0C):
            for _ in range(self.number(4)):
                self.skip_pmt(depth + 1)
        else:
            raise InputError(f"unknown PMT type {kind:#04x}")

    def skip_tags(self) -> int:
        """Returns the stream index of the first vector."""
        self.skip(19)
        first, tags = struct.unpack_from("<qQ", self.data, 3)
        for _ in range(tags):
            self.skip(8)
            for _ in ("key", "value", "source"):
                self.skip_pmt()
        return int(first)


def split_tags(frame: bytes) -> tuple[int, int]:
    """For a frame with a tag header: where its samples start, and the stream index of the first vector."""
    reader = _Reader(frame)
    first = reader.skip_tags()
    return reader.at, first


def read_csi(frame: bytes, is_stream: bool) -> list[Array]:
    """Each packet's CSI, from a stream's tags or a PDU's metadata. A stretch of a stream may have none."""
    reader = _Reader(frame)
    if not is_stream:
        reader.skip_pmt()
    elif frame.startswith(TAG_MAGIC):
        reader.skip_tags()
    else:
        raise InputError("the stream has no tags, which carry the CSI; set Pass Tags to Yes in the ZeroMQ sink")
    if not (reader.csi or is_stream):
        raise InputError("the PDU's metadata has no complex vector named csi or ofdm_sync_chan_taps")
    # gr-ieee802-11 leaves out the dead subcarrier in the middle, and a slope needs even steps.
    return [np.insert(row, row.size // 2, 0) if row.size == WIFI_SUBCARRIERS else row for row in reader.csi]


def read_message(frame: bytes) -> tuple[Array, int | None]:
    """The complex vector in a PMT or PDU, and the `seq` in its metadata if there is one."""
    reader = _Reader(frame)
    if reader.payload_kind() != _UNIFORM:
        raise InputError("the PMT is not a complex vector or a PDU that holds one")
    subtype, count = reader.uniform_header()
    if subtype not in (_C32, _C64):
        raise InputError("the PMT vector is not complex; send a c32vector")
    return reader.rest(count, _VECTORS[subtype]), reader.seq


def read_numbers(frame: bytes) -> Array:
    """The real or complex numbers in a PMT: one number or a vector, alone or as the second of a pair."""
    reader = _Reader(frame)
    kind = reader.payload_kind()
    count = 1
    dtypes = _SCALARS.get(kind, ())
    if kind == _UNIFORM:
        subtype, count = reader.uniform_header()
        dtypes = _VECTORS.get(subtype, ())
    if not dtypes or not count:
        raise InputError("the PMT is not a number, a vector of floats, or a pair or PDU that holds one")
    return reader.rest(count, dtypes)
