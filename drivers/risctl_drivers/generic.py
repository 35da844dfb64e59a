"""A home-built board, described in config alone."""

import re
import time

from risctl.driver import BoardError, BoardSpec, Codes
from risctl_drivers.generic_format import FrameFormat


class GenericDriver:
    def __init__(self, spec: BoardSpec) -> None:
        self._format = FrameFormat(spec)
        self._options = options = self._format.options
        self._link = options.link(spec.port)
        reply_bytes = self._format.reply_bytes
        self.confirms = reply_bytes > 0
        self.update_s = self._link.wire_s(self._format.longest + reply_bytes) + options.gap_ms / 1000
        self._timeout_s = self.update_s + options.timeout_ms / 1000
        # The reply must start a line, so that "nack" is no "ack".
        text = rb"(?:^|[\r\n])" + re.escape(self._format.reply).replace(b"\\\n", b"\r?\n")
        self._reply = re.compile(text if options.reply else rb"(?s).{%d}" % options.reply_length)
        self._frame: bytes | None = None
        self._echoes: list[bytes] = []
        """The forms in which the echo of `_frame` may come."""
        self._begun: tuple[bytes, int] | None = None
        """The frame that `begin_apply` started, and how much of it has left."""
        self._sent = 0.0
        self._owed = 0
        self.warnings: list[str] = []
        if options.reply_length:
            self.warnings.append(
                f"options.reply_length: any {options.reply_length} bytes confirm a frame, even a wrong echo or "
                "telemetry; use echo or reply instead"
            )

    def connect(self) -> None:
        self._begun = None
        if self._link.open():
            time.sleep(self._options.boot_ms / 1000)
            self._link.discard_input()
        if self._owed and self._frame is not None:
            # A reply does not say which frame it answers. So repeat the unanswered frame, for which any reply is
            # true, and let the replies still owed arrive before a different frame is sent.
            self._exchange(self._frame)
            while self._owed and self._take_reply(2 * self._timeout_s):
                pass
        self._owed = 0
        self._frame = None

    def begin_apply(self, codes: Codes) -> bool:
        frame = self._format.encode(codes)
        self._link.buffer.clear()
        written = self._link.write_if_quiet(frame)
        self._begun = (frame, written)
        self._sent = time.perf_counter()
        return self.confirms and written == len(frame)  # With no reply to come, the caller must not wait for one.

    def descriptor(self) -> int | None:
        return self._link.descriptor

    def apply(self, codes: Codes) -> None:
        self._frame, written = self._begun or (self._format.encode(codes), 0)
        self._begun = None
        echo = self._format.echo(codes)
        self._echoes = [echo] if echo else []
        if self._options.echo == "frame" and self._format.suffix.endswith(b"\n"):
            self._echoes.append(echo[:-1] + b"\r\n")
        if not written:  # Otherwise the line was quiet when the frame left, and what has come since may be its reply.
            self._link.discard_input()
        self._exchange(self._frame, written)

    def check(self) -> None:
        self._link.discard_input()
        # There is no read-back, so a reboot cannot be seen. Sending the pattern again repairs it regardless.
        if self._frame is not None and 0 < self._options.refresh_ms / 1000 < time.perf_counter() - self._sent:
            self._exchange(self._frame)

    def close(self) -> None:
        self._link.close()

    def _exchange(self, frame: bytes, written: int = 0) -> None:
        if written < len(frame):
            self._sent = time.perf_counter()
        self._owed += self.confirms
        self._link.write(frame[written:])
        if not self.confirms:  # Writing only queues. Without this wait, stale frames would pile up in the kernel.
            time.sleep(max(0, self._sent + self._link.wire_s(len(frame)) - time.perf_counter()))
        elif not self._take_reply(self._sent + self._timeout_s - time.perf_counter()):
            heard = f"got {bytes(self._link.buffer[-60:])!r}" if self._link.buffer else "got nothing"
            self._link.buffer.clear()
            raise BoardError("timeout", f"no expected reply from {self._link.port} ({heard}); check baud and options")
        if self._options.gap_ms:
            time.sleep(self._options.gap_ms / 1000)

    def _take_reply(self, timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        late = False
        while not (end := self._end_of_reply(bytes(self._link.buffer))):
            if late:
                return False
            late = time.monotonic() >= deadline
            self._link.receive(deadline)
        del self._link.buffer[:end]
        self._owed -= 1
        return True

    def _end_of_reply(self, heard: bytes) -> int:
        """Where the first reply ends, or 0 if there is none yet."""
        if not self._echoes:
            match = self._reply.search(heard)
            return match.end() if match else 0
        # An echo must start a line too, or a longer, wrong one could end in it.
        places = [((b"\n" + heard).find(start + echo), echo) for echo in self._echoes for start in (b"\n", b"\r")]
        return min((at + len(echo) for at, echo in places if at >= 0), default=0)
