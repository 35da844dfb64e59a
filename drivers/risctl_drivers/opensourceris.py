"""The Open Source RIS (TH Köln and Ruhr-Universität Bochum), firmware 1.1."""

import re
import time

from pydantic import Field

from risctl.driver import BoardError, BoardSpec, Codes, InputError, Schema, SerialLink, pack, unpack

FRAME_BYTES = 68
READ_BACK_EVERY_S = 0.5
DISTRUST_S = 5.0
_PATTERN = re.compile(rb"#0X([0-9A-F]{64})$")


class Options(Schema):
    baud: int = Field(115200, gt=0)
    timeout_ms: float = Field(400, gt=0, le=10_000)
    verify: bool = False


def check_geometry(spec: BoardSpec) -> None:
    if (spec.rows, spec.columns, spec.bits) != (16, 16, 1):
        raise InputError(
            f"profile: the Open Source RIS takes 16 x 16 elements of 1 bit, not {spec.rows} x {spec.columns} "
            f'of {spec.bits}; use profile = "opensourceris" at its own size, and leave out send = "groups"'
        )


def _frame(codes: Codes) -> bytes:
    return b"!0x%b\n" % pack(codes, 1).hex().upper().encode()


class OpenSourceRisDriver:
    confirms = True

    def __init__(self, spec: BoardSpec) -> None:
        options = Options.parse(spec.options, "options.")
        check_geometry(spec)
        self._link = SerialLink(spec.port, options.baud)
        self._verify = options.verify
        self._timeout_s = options.timeout_ms / 1000 + self._link.wire_s(FRAME_BYTES)
        self.update_s = self._link.wire_s(FRAME_BYTES + 4 + (9 + FRAME_BYTES) * options.verify) + 70e-6
        self.lead_s = 0.9 * self._link.wire_s(FRAME_BYTES)  # It latches at the newline. Baud rates are a little off.
        self.found: Codes | None = None
        self._shown: bytes | None = None
        self._written = 0
        self._heard = 0.0
        self._unanswered = False
        self._distrust_until = 0.0

    def connect(self) -> None:
        self._shown = None
        self._link.open()
        self._link.discard_input()
        # The space discards a half-sent frame, where a newline could execute it. Replies keep their order,
        # so once the pattern is back, no #OK for an earlier frame is still on its way.
        self._read_back(b" ", connecting=True)
        if self._unanswered:
            self._distrust_until = time.monotonic() + DISTRUST_S
        self._unanswered = False

    def begin_apply(self, codes: Codes) -> bool:
        self._written = self._link.write_if_quiet(_frame(codes))
        return self._written == FRAME_BYTES

    def descriptor(self) -> int | None:
        return self._link.descriptor

    def apply(self, codes: Codes) -> None:
        frame, written, self._written = _frame(codes), self._written, 0
        digits = frame[3:-1]
        if not written:
            self._expect_silence()
        self._unanswered = True
        # One command in flight: the firmware drops a frame that arrives before its reply has left.
        self._link.write(frame[written:])
        reply = self._reply(time.monotonic() + self._timeout_s)
        if reply != b"#OK":
            raise self._unexpected(reply)
        # #OK does not say which frame it answers. Soon after one went missing, ask the board what it shows.
        if self._verify or self._shown is None or self._heard < self._distrust_until:
            self._expect_pattern(digits)
        self._shown = digits
        self._unanswered = False

    def check(self) -> None:
        self._expect_silence()
        if time.monotonic() - self._heard > READ_BACK_EVERY_S:
            self._expect_pattern(self._shown)

    def close(self) -> None:
        self._link.close()

    def _reply(self, deadline: float) -> bytes:
        while time.monotonic() < deadline + self._timeout_s:
            line = self._link.read_until(b"\n", deadline)
            if b"#" in line:  # Other lines are the banner.
                self._heard = time.monotonic()
                return line[line.index(b"#") :]
        raise BoardError("protocol", f"{self._link.port} keeps talking, but not as an Open Source RIS; check the port")

    def _read_back(self, prefix: bytes = b"", connecting: bool = False) -> bytes:
        self._link.write(prefix + b"?Pattern\n")
        deadline = time.monotonic() + self._timeout_s
        while not (match := _PATTERN.search(reply := self._reply(deadline))):
            if not connecting or reply == b"#READY!":
                raise self._unexpected(reply)
        if self._shown is None:
            self.found = unpack(bytes.fromhex(match[1].decode()), 1, 16 * 16)
        return match[1]

    def _expect_pattern(self, digits: bytes | None) -> None:
        if digits not in (self._read_back(), None):
            raise BoardError("mismatch", "the board shows another pattern: it was reset, or something else drives it")

    def _expect_silence(self) -> None:
        self._link.receive()
        while b"\n" in self._link.buffer:
            line = self._link.read_until(b"\n", 0)
            if b"#" in line:
                raise self._unexpected(line)

    def _unexpected(self, reply: bytes) -> BoardError:
        if b"#READY" in reply:
            return BoardError("rebooted", "the board rebooted and lost its pattern")
        return BoardError("protocol", f"unexpected reply {reply[:80]!r} from {self._link.port}")
