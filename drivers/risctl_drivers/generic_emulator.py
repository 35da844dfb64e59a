"""A home-built board that accepts the frames its options describe."""

from collections.abc import Mapping
from typing import Any, ClassVar

from risctl.driver import BoardSpec, Firmware
from risctl_drivers.generic_format import FrameFormat


class GenericFirmware(Firmware):
    defaults: ClassVar[Mapping[str, Any]] = {
        "options": {"payload": "hex", "prefix": "P", "suffix": "\n", "reply": "OK\n"}
    }
    boot_s = 0.1

    def __init__(self, spec: BoardSpec) -> None:
        super().__init__(spec)
        self._format = FrameFormat(spec)
        self.baud = self._format.options.baud
        self._window = b""

    def boot(self) -> bytes:
        self._window = b""
        return b""

    def receive(self, data: bytes, busy: bool) -> bytes:
        frame = self._window = (self._window + data)[-self._format.longest :]
        if not frame.endswith(self._format.suffix):
            return b""
        if self._format.options.payload == "decimal":
            frame = frame[max(0, frame.rfind(self._format.prefix, 0, -1)) :] if self._format.prefix else frame
            self._window = b""
        elif len(frame) < self._format.longest:
            return b""
        codes = self._format.decode(frame)
        if codes is None:
            return b""
        self.codes = codes
        self._window = b""
        length = self._format.options.reply_length
        return self._format.reply or self._format.echo(codes) or frame[:length].ljust(length, b"\0")
