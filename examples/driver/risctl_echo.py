"""A driver and an emulator for a board that takes `=HEX` on a line, and echoes its pattern after that or after `?`."""

import time
from contextlib import suppress

from risctl.driver import BoardError, BoardSpec, Codes, Firmware, Schema, SerialLink, pack, unpack


class Options(Schema):
    baud: int = 115200


class EchoDriver:
    confirms = True

    def __init__(self, spec: BoardSpec) -> None:
        self._link = SerialLink(spec.port, Options.parse(spec.options, "options.").baud)
        self._bits = spec.bits
        self._shown: bytes | None = None
        self.update_s = self._link.wire_s(spec.rows * spec.columns * spec.bits // 2 + 3)

    def connect(self) -> None:
        self._shown = None
        self._link.open()
        self._ask(b"\n?")  # The newline ends any half-sent line.

    def apply(self, codes: Codes) -> None:
        self._shown = pack(codes, self._bits).hex().encode()
        self._ask(b"=" + self._shown)

    def check(self) -> None:
        self._ask(b"?")

    def close(self) -> None:
        self._link.close()

    def _ask(self, line: bytes) -> None:
        self._link.discard_input()
        self._link.write(line + b"\n")
        # The reply names its pattern, so a late one cannot confirm another.
        reply = self._link.read_until(b"\n", time.monotonic() + self.update_s + 0.4)
        if self._shown not in (None, reply):
            raise BoardError("mismatch", "the board shows another pattern")


class EchoFirmware(Firmware):
    baud = 115200

    def boot(self) -> bytes:
        self._line = b""
        return b""

    def receive(self, data: bytes, busy: bool) -> bytes:
        if data != b"\n":
            self._line += data
            return b""
        line, self._line, bits = self._line, b"", self.spec.bits
        if line[:1] == b"=" and len(line) == 1 + 2 * len(pack(self.codes, bits)):
            with suppress(ValueError):
                self.codes = unpack(bytes.fromhex(line[1:].decode()), bits, self.codes.size)
        return pack(self.codes, bits).hex().encode() + b"\n" if line else b""
