"""A serial port on which every call has a deadline and every failure is a BoardError."""

import os
import select
import socket
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import serial

from risctl.boards import ports
from risctl.boards.driver import BoardError
from risctl.errors import InputError
from risctl.system import serial_ports
from risctl.system.serial_ports import FAILURES

_POLL_S = 0.02
_SILENCE_BEFORE_REOPENING_S = 10.0
_MAX_READ = 1 << 16
_MAX_BUFFERED = 1 << 20
_MAX_QUEUED = 1 << 14  # A UART's kernel queue holds 4 kB, and a pty's about this.
_STUCK_S = 0.5
_WIRE_MARGIN = 1.1
"""A write has failed after _STUCK_S plus this many times its time on the wire."""
_BITS_PER_BYTE = 10  # 8N1: a start bit, eight data bits and a stop bit.


class SerialLink:
    """8N1 on a path, a pyserial URL or `usb:SERIAL`. Received bytes stay in `buffer` until the driver takes them.

    Deadlines are readings of time.monotonic, and every failure is a BoardError. `dtr` and `rts` are the levels that
    the control lines take as the port opens.

    >>> link = SerialLink("loop://", 115200)
    >>> link.open()
    True
    >>> link.write(b"ping;")
    >>> link.read_until(b";", time.monotonic() + 1)
    b'ping'
    >>> link.close()
    """

    def __init__(self, port: str | None, baud: int, *, dtr: bool = True, rts: bool = True) -> None:
        if not port:
            raise InputError("port: missing; give a path, a pyserial URL or usb:SERIAL (see `risctl ports`)")
        if "://" in port and not port.startswith("hwgrep://"):
            try:
                serial.serial_for_url(port, do_not_open=True)
            except FAILURES as error:
                raise InputError(f"port: {error}") from None
        if port.lower().startswith(("socket://", "rfc2217://")):
            _check_address(port)
        self.port = port
        self.baud = baud
        self.buffer = bytearray()
        self._serial: Any = None
        self.descriptor: int | None = None
        """Internal: set while the port is open, if it is a device or a plain socket. Never on Windows."""
        self._dtr = dtr
        self._rts = rts
        self._queued = 0
        """What `write_if_quiet` left in the kernel, ahead of the next write."""
        self._heard = 0.0

    def wire_s(self, size: int) -> float:
        """How many seconds `size` bytes take on the wire."""
        return size * _BITS_PER_BYTE / self.baud

    def open(self) -> bool:
        """Make sure the port is open. True if it was opened just now."""
        # Opening resets many boards, which then need seconds to boot, so an open port is kept through timeouts.
        if self._serial is not None and time.monotonic() - self._heard < _SILENCE_BEFORE_REOPENING_S:
            return False
        self.close()
        name = ports.resolve(self.port)
        try:
            self._serial = self._open_port(name)
        except FAILURES as error:
            raise ports.explain_open_failure(name, error) from error
        self._heard = time.monotonic()
        if serial_ports.HAS_DESCRIPTORS and ("://" not in name or name.startswith("socket://")):
            self.descriptor = self._serial.fileno()
        self._tune()
        return True

    def _open_port(self, name: str) -> Any:
        write_timeout = None if name.startswith("rfc2217://") else self._patience_s(_MAX_QUEUED)  # It refuses any.
        port = serial.serial_for_url(
            name, self.baud, timeout=_POLL_S, write_timeout=write_timeout, exclusive=True, do_not_open=True
        )
        port.dtr = self._dtr
        port.rts = self._rts
        # Linux raises both lines, and pyserial would drop DTR first: RTS alone is what resets an ESP32.
        # With dsrdtr set, it leaves DTR to us.
        port.dsrdtr = dtr_last = serial_ports.RAISES_LINES_ON_OPENING and not (self._dtr or self._rts or "://" in name)
        port.open()
        if dtr_last:
            with suppress(*FAILURES):  # A pty has no lines.
                port.dtr = False
        return port

    def _tune(self) -> None:
        with suppress(*FAILURES, AttributeError, NotImplementedError):  # FTDI holds short replies for 16 ms.
            self._serial.set_low_latency_mode(True)
        serial_ports.keep_dtr_on_closing(self._serial)
        with suppress(*FAILURES, AttributeError):
            self._serial._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        """Queue bytes. There is no flush, because tcdrain never returns when a board stops reading."""
        try:
            if self.descriptor is None:
                for start in range(0, len(data), _MAX_QUEUED):
                    self._serial.write(data[start : start + _MAX_QUEUED])
            else:
                queued, self._queued = self._queued, 0
                _write_descriptor(self.descriptor, data, self._patience_s(queued + len(data)))
        except serial.SerialTimeoutException:
            self.close()
            raise BoardError("timeout", f"the board on {self.port} has stopped reading") from None
        except FAILURES as error:
            raise self._lost(error) from error

    def _patience_s(self, size: int) -> float:
        """A real tty is writable again only when nearly all of its queue has left, which takes wire time."""
        return _STUCK_S + _WIRE_MARGIN * self.wire_s(min(size, _MAX_QUEUED))

    def write_if_quiet(self, data: bytes) -> int:
        """Write what fits without waiting, unless input is unread or there is no descriptor. Returns the count."""
        if self.descriptor is None or self.buffer:
            return 0
        try:
            self._queued = 0 if select.select([self.descriptor], [], [], 0)[0] else os.write(self.descriptor, data)
        except FAILURES:  # The write that follows meets the same failure, and reports it.
            return 0
        return self._queued

    def receive(self, deadline: float = 0.0) -> bool:
        """Add what has arrived to `buffer`, waiting for it until `deadline` (time.monotonic). True if any did."""
        if len(self.buffer) > _MAX_BUFFERED:
            self.buffer.clear()
        try:
            if self.descriptor is None:
                data = self._read_portably(deadline)
            else:
                data = _read_descriptor(self.descriptor, deadline)
        except FAILURES as error:
            raise self._lost(error) from error
        if data:
            self.buffer += data
            self._heard = time.monotonic()
        return bool(data)

    def _read_portably(self, deadline: float) -> bytes:
        data = b""
        while not data and time.monotonic() < deadline:
            data = self._serial.read(1)
        try:
            while len(data) < _MAX_READ and (waiting := self._serial.in_waiting):
                data += self._serial.read(waiting)
        except FAILURES:
            if not data:  # A server may reply and hang up. The next read then meets the failure again.
                raise
        return data

    def read_until(self, end: bytes, deadline: float) -> bytes:
        """Remove and return the bytes before the next `end`."""
        late = False
        while (at := self.buffer.find(end)) < 0:
            if late:
                raise BoardError("timeout", f"no reply from {self.port}; check the board's power, baud rate and driver")
            late = time.monotonic() >= deadline
            self.receive(deadline)
        found = bytes(self.buffer[:at])
        del self.buffer[: at + len(end)]
        return found

    def discard_input(self) -> None:
        """Drop all that has arrived, `buffer` too."""
        self.receive()
        self.buffer.clear()

    def _lost(self, error: BaseException) -> BoardError:
        # While the old descriptor is open, a replugged board comes back under another name.
        self.close()
        hint = "" if "://" in self.port else serial_ports.MISSING_HINT
        return BoardError(
            "unplugged", f"lost {self.port} ({error}); check the cable, and that nothing else reads it{hint}"
        )

    def close(self) -> None:
        """Drop unsent bytes and release the port. Safe to call at any time."""
        port, self._serial, self.descriptor = self._serial, None, None
        self.buffer.clear()
        if port is not None:
            with suppress(*FAILURES):  # Unsent bytes would hold close() for 30 s.
                port.reset_output_buffer()
            with suppress(*FAILURES):
                port.close()


def _check_address(url: str) -> None:
    with suppress(ValueError):
        if (parts := urlsplit(url)).hostname and parts.port:
            return
    raise InputError(f"port: {url} needs a host and a port number, as in {url.partition(':')[0]}://HOST:PORT")


def _write_descriptor(descriptor: int, data: bytes, patience_s: float) -> None:
    rest = memoryview(data)
    while rest:
        with suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest) :]
        if not select.select([], [descriptor], [], patience_s)[1]:
            raise serial.SerialTimeoutException


def _read_descriptor(descriptor: int, deadline: float) -> bytes:
    """Two system calls where pyserial makes six, each of which can lose the GIL to a busy intake thread."""
    if not select.select([descriptor], [], [], max(0, deadline - time.monotonic()))[0]:
        return b""
    if not (data := os.read(descriptor, _MAX_READ)):
        raise OSError("the other end has gone")
    return data
