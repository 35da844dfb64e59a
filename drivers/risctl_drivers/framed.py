"""Boards that speak risctl's own `framed` protocol."""

import random
import time

from risctl.driver import BoardError, BoardSpec, Codes, pack, unpack
from risctl_drivers import framed_protocol as protocol
from risctl_drivers.framed_protocol import END, Frame
from risctl_drivers.serial_options import SerialOptions

READ_BACK_EVERY_S = 0.5
READ_BACK_AFTER_INPUT_S = 0.05  # Not at once: a board that chatters after each reply would be asked without end.


class Options(SerialOptions):
    identity: str | None = None


class FramedDriver:
    confirms = True

    def __init__(self, spec: BoardSpec) -> None:
        options = Options.parse(spec.options, "options.")
        self._spec = spec
        self._identity = options.identity
        self._link = options.link(spec.port)
        self.update_s = self._link.wire_s((spec.rows * spec.columns * spec.bits + 7) // 8 + 2 * protocol.OVERHEAD_BYTES)
        # It latches only a whole frame.
        self.lead_s = 0.9 * self._link.wire_s(spec.rows * spec.columns * spec.bits // 8)
        self._timeout_s = options.timeout_ms / 1000 + 2 * self.update_s  # Escaping can double a frame.
        self._seq = random.randrange(1 << 16)  # Not 0: a reply to an earlier process may still be on its way.
        self.found: Codes | None = None
        self._shown: bytes | None = None
        self._unsent: bytes | None = None
        """The rest of a SET that `begin_apply` started."""
        self._heard = 0.0

    def connect(self) -> None:
        self.found = self._shown = self._unsent = None
        self._link.open()
        self._link.discard_input()
        info = self._ask(protocol.HELLO)
        if len(info) < protocol.INFO.size or info[0] != protocol.VERSION:
            raise BoardError("mismatch", f"the board does not speak version {protocol.VERSION} of the framed protocol")
        _, rows, columns, bits = protocol.INFO.unpack_from(info)
        spec, name = self._spec, info[protocol.INFO.size :].decode("ascii", "replace")
        if (rows, columns, bits) != (spec.rows, spec.columns, spec.bits):
            raise BoardError(
                "mismatch",
                f"board {name!r} has {rows} x {columns} elements of {bits} bits, but its profile has "
                f"{spec.rows} x {spec.columns} of {spec.bits}; correct the profile or the firmware",
            )
        if self._identity not in (None, name):
            raise BoardError(
                "mismatch", f"the board on {spec.port} is {name!r}, not {self._identity!r}; check the cables"
            )

    def begin_apply(self, codes: Codes) -> bool:
        frame = self._request(protocol.SET, pack(codes, self._spec.bits))
        self._unsent = frame[self._link.write_if_quiet(frame) :]
        return not self._unsent

    def descriptor(self) -> int | None:
        return self._link.descriptor

    def apply(self, codes: Codes) -> None:
        bitmap = pack(codes, self._spec.bits)
        unsent, self._unsent = self._unsent, None
        self._link.write(self._request(protocol.SET, bitmap) if unsent is None else unsent)
        self._reply(protocol.SET)
        self._shown = bitmap

    def check(self) -> None:
        self._link.receive()
        if time.monotonic() - self._heard > (READ_BACK_AFTER_INPUT_S if self._link.buffer else READ_BACK_EVERY_S):
            answer = self._ask(protocol.GET)
            if self._shown is None:
                count, bits = self._spec.rows * self._spec.columns, self._spec.bits
                whole = answer[:1] == b"\x01" and len(answer) == 1 + (count * bits + 7) // 8
                self.found = unpack(answer[1:], bits, count) if whole else None
            elif answer != b"\x01" + self._shown:
                raise BoardError("mismatch", "the board has lost its pattern")

    def close(self) -> None:
        self._link.close()

    def _request(self, kind: int, payload: bytes) -> bytes:
        self._seq = (self._seq + 1) & 0xFFFF
        return Frame(kind, self._seq, payload).encode()

    def _ask(self, kind: int, payload: bytes = b"") -> bytes:
        self._link.write(self._request(kind, payload))
        return self._reply(kind)

    def _reply(self, kind: int) -> bytes:
        deadline = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline + self._timeout_s:
            frame = protocol.decode(self._link.read_until(END, deadline))
            if frame and frame.kind == protocol.BOOT:
                raise BoardError("rebooted", "the board rebooted and lost its pattern")
            if frame and frame.seq == self._seq:
                if frame.kind != kind | protocol.REPLY:
                    raise BoardError("refused", f"the board refused request {kind} (reason {frame.payload.hex()})")
                self._heard = time.monotonic()
                return frame.payload
        raise BoardError(
            "protocol", f"{self._link.port} keeps talking, but not in the framed protocol; check the baud rate"
        )
