"""A board that speaks the `framed` protocol, of any size."""

from risctl.driver import BoardSpec, Firmware, pack, unpack
from risctl_drivers import framed_protocol as protocol
from risctl_drivers.framed import Options
from risctl_drivers.framed_protocol import END, Frame


class FramedFirmware(Firmware):
    boot_s = 0.1

    def __init__(self, spec: BoardSpec) -> None:
        super().__init__(spec)
        options = Options.parse(spec.options, "options.")
        self.baud = options.baud
        self._info = protocol.INFO.pack(protocol.VERSION, spec.rows, spec.columns, spec.bits)
        self._info += (options.identity or "emulated").encode()
        self._length = len(pack(self.codes, spec.bits))
        self._received = bytearray()
        self._is_set = False

    def boot(self) -> bytes:
        self._received.clear()
        self._is_set = False
        return Frame(protocol.BOOT, 0).encode()

    def receive(self, data: bytes, busy: bool) -> bytes:
        if data != END:
            self._received += data
            return b""
        request = protocol.decode(bytes(self._received))
        self._received.clear()
        return self._answer(request).encode() if request else b""

    def _answer(self, request: Frame) -> Frame:
        if request.kind == protocol.HELLO:
            payload = self._info
        elif request.kind == protocol.GET:
            payload = bytes([self._is_set]) + pack(self.codes, self.spec.bits)
        elif request.kind != protocol.SET:
            return Frame(protocol.NAK, request.seq, bytes([protocol.NAK_TYPE]))
        elif len(request.payload) != self._length:
            return Frame(protocol.NAK, request.seq, bytes([protocol.NAK_LENGTH]))
        else:
            self.codes = unpack(request.payload, self.spec.bits, self.codes.size)
            self._is_set = True
            payload = b""
        return Frame(request.kind | protocol.REPLY, request.seq, payload)
