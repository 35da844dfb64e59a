"""OpenRIS tiles (Glasgow and USC) behind their Raspberry Pi server, through pyserial's socket://."""

import time
from contextlib import closing
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from risctl.driver import BoardError, BoardSpec, Codes, InputError, Schema, SerialLink

SIDE = 16
REFRESH_EVERY_S = 0.5
_BLANK = b";".join([b" ".join([b"0"] * 2 * SIDE)] * SIDE)
# Of a frame's length but one value short, which the server refuses with "b" before it hangs up.
_PROBE = _BLANK[:-2] + b"00"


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
        pairs = [code * pair_for_one(self._options, spec.bits) & 3 for code in range(256)]
        self._first_digit = bytes(b"01"[pair >> 1] for pair in pairs)
        self._second_digit = bytes(b"01"[pair & 1] for pair in pairs)
        tiles = np.hsplit(np.arange(spec.rows * spec.columns).reshape(SIDE, -1), len(self._options.tiles))
        self._orders = [cells[::-1].T.ravel() for cells in tiles]
        self._blanks = [b"%02d" % number + _BLANK for number in self._options.tiles]
        self._shown: Codes | None = None
        self._has_pattern = False
        self._written = 0
        self._sent = 0.0

    def connect(self) -> None:
        # A late "a" must die with the old connection, or it would confirm the next frame.
        self._link.close()
        self._shown = None
        self._written = 0
        if self._has_pattern:  # It is about to be restored, which shows whether the server is ours.
            self._link.open()
        else:
            self._open_when_served()

    def _open_when_served(self) -> None:
        """The kernel accepts a connection while the server attends to another client, so only a reply is proof."""
        with closing(SerialLink(self._link.port, self._link.baud)) as probe:
            probe.open()
            self._link.open()  # Now, so as to be next in the server's queue when it hangs up on the probe.
            probe.write(self._blanks[0][:2] + _PROBE)
            self._expect(probe, b"b", "the server")

    def begin_apply(self, codes: Codes) -> bool:
        frame = self._frame(codes, 0)
        self._written = self._link.write_if_quiet(frame)
        return self._written == len(frame)

    def descriptor(self) -> int | None:
        return self._link.descriptor

    def apply(self, codes: Codes) -> None:
        self._has_pattern = True
        for index, number in enumerate(self._options.tiles):
            written, self._written = self._written, 0
            if not written:
                self._link.discard_input()
            # One write: the server reads once for each frame and ignores any other length.
            self._link.write(self._frame(codes, index)[written:])
            self._expect(self._link, b"a", f"tile {number}")
        self._shown = codes
        self._sent = time.monotonic()

    def _frame(self, codes: Codes, index: int) -> bytes:
        cells, frame = codes[self._orders[index]].tobytes(), bytearray(self._blanks[index])
        frame[2::4] = cells.translate(self._first_digit)
        frame[4::4] = cells.translate(self._second_digit)
        return bytes(frame)

    def _expect(self, link: SerialLink, reply: bytes, sender: str) -> None:
        if not link.receive(time.monotonic() + self._options.timeout_ms / 1000):
            raise BoardError("timeout", f"no reply from {link.port}; the server takes one client at a time")
        heard = bytes(link.buffer[:20])
        link.buffer.clear()
        if heard != reply:
            raise BoardError("refused", f"{sender} answered {heard!r}, not {reply!r}")

    def check(self) -> None:
        self._link.discard_input()
        # There is no read-back, so a tile that lost power cannot be seen. Sending again repairs it regardless.
        if self._shown is not None and time.monotonic() - self._sent > REFRESH_EVERY_S:
            self.apply(self._shown)

    def close(self) -> None:
        self._link.close()
