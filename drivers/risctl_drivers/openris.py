"""OpenRIS tiles (Glasgow and USC) behind their Raspberry Pi server, through pyserial's socket://."""

import time
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from risctl.driver import BoardError, BoardSpec, Codes, InputError, Schema, SerialLink

SIDE = 16
REFRESH_EVERY_S = 0.5
_SEPARATORS = np.frombuffer((b" " * 31 + b";") * SIDE, dtype=np.uint8)


class Options(Schema):
    # A tile number above 3 ends the server's process.
    tiles: list[Annotated[int, Field(ge=1, le=3)]] = Field([1], min_length=1)
    polarisation: Literal["both", "first", "second"] = "both"
    timeout_ms: float = Field(600, gt=0, le=10_000)


def parse_options(spec: BoardSpec) -> Options:
    options = Options.parse(spec.options, "options.")
    if len(set(options.tiles)) < len(options.tiles):
        raise InputError("options.tiles: a tile is listed twice")
    if (spec.rows, spec.columns) != (SIDE, SIDE * len(options.tiles)) or spec.bits > 2:
        raise InputError(
            f"profile: {len(options.tiles)} OpenRIS tile(s) side by side need rows = {SIDE}, "
            f"columns = {SIDE * len(options.tiles)} and 1 or 2 bits; got {spec.rows}, {spec.columns} and {spec.bits}"
        )
    return options


def pair_for_one(options: Options, bits: int) -> int:
    """What a code is multiplied by to give a cell's two bits."""
    return 1 if bits == 2 else {"both": 3, "first": 2, "second": 1}[options.polarisation]


class OpenRisDriver:
    confirms = True
    update_s = 0.0  # The server's rate is not published.

    def __init__(self, spec: BoardSpec) -> None:
        self._options = parse_options(spec)
        self._link = SerialLink(spec.port, 115200)
        if not self._link.port.startswith("socket://"):
            raise InputError("port: OpenRIS tiles are reached as socket://HOST:PORT; their server listens on 13591")
        self._factor = np.uint8(pair_for_one(self._options, spec.bits))
        self._shown: Codes | None = None
        self._sent = 0.0

    def connect(self) -> None:
        # A late "a" must die with the old connection, or it would confirm the next frame.
        self._link.close()
        self._shown = None
        self._link.open()

    def apply(self, codes: Codes) -> None:
        tiles = np.hsplit((codes * self._factor).reshape(SIDE, -1), len(self._options.tiles))
        for number, cells in zip(self._options.tiles, tiles, strict=True):
            pairs = cells[::-1].T.ravel()
            digits = np.column_stack([pairs >> 1, pairs & 1]).ravel() + ord("0")
            self._link.discard_input()
            # One write: the server reads once for each frame and ignores any other length.
            self._link.write(b"%02d" % number + np.column_stack([digits, _SEPARATORS]).tobytes()[:-1])
            if not self._link.receive(time.monotonic() + self._options.timeout_ms / 1000):
                raise BoardError("timeout", f"no reply from {self._link.port}; the server takes one client at a time")
            if self._link.buffer != b"a":
                raise BoardError("refused", f"tile {number} answered {bytes(self._link.buffer[:20])!r}, not b'a'")
        self._shown, self._sent = codes, time.monotonic()

    def check(self) -> None:
        self._link.discard_input()
        # There is no read-back, so a tile that lost power cannot be seen. Sending again repairs it regardless.
        if self._shown is not None and time.monotonic() - self._sent > REFRESH_EVERY_S:
            self.apply(self._shown)

    def close(self) -> None:
        self._link.close()
