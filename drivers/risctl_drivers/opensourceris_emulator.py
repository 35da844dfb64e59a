"""The parser of Open Source RIS firmware 1.1, written from its documented behaviour."""

import re

from risctl.driver import BoardSpec, Firmware, Reset, pack, unpack
from risctl_drivers.opensourceris import Options, check_geometry

BUFFER_BYTES = 128
BANNER = b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:   0\nRow count: 16\nColumn count: 16\n\n#READY!\n"


class OpenSourceRisFirmware(Firmware):
    boot_s = 0.53
    latch_s = 70e-6

    def __init__(self, spec: BoardSpec) -> None:
        super().__init__(spec)
        check_geometry(spec)
        self.baud = Options.parse(spec.options, "options.").baud
        self._frame = b""

    def boot(self) -> bytes:
        self._frame = b""
        return BANNER

    def receive(self, data: bytes, busy: bool) -> bytes:
        frame, self._frame = self._frame, b""
        if busy:
            return b""
        if not frame:
            self._frame = data if data in b"!?" else b""
        elif data == b"\n":
            return self._execute(frame.upper())
        elif len(frame) < BUFFER_BYTES and (data.isalpha() or (frame[:1] == b"!" and data in b"0123456789-=")):
            self._frame = frame + data
        return b""

    def _execute(self, frame: bytes) -> bytes:
        if re.fullmatch(rb"!0X[0-9A-F]{64}", frame):
            self.codes = unpack(bytes.fromhex(frame[3:].decode()), 1, 256)
            return b"#OK\n"
        if frame == b"?PATTERN":
            return b"#0X" + pack(self.codes, 1).hex().upper().encode() + b"\n"
        if frame == b"!RESET":
            raise Reset
        if re.fullmatch(rb"!BT-KEY=[0-9]{6}", frame):
            return b"#OK\n"
        return {b"?VEXT": b"#00.00 V\n", b"?SERIALNO": b"#SerNo:   0\n"}.get(frame, b"")
