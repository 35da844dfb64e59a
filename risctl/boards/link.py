"""A serial port on which every call has a deadline and every failure is a BoardError."""

import os
import select
import socket
import termios
import time
from contextlib import suppress
from typing import Any

import serial

from risctl.boards import ports
from risctl.boards.driver import BoardError
from risctl.errors import InputError

# termios.error is not an OSError, and pyserial raises ValueError for bad URLs and high descriptors.
_FAILURES = (OSError, termios.error, ValueError)
_POLL_S = 0.02
_SILENCE_BEFORE_REOPENING_S = 10.0
_MAX_READ = 1 << 16
_MAX_BUFFERED = 1 << 20


class SerialLink:
    """8N1 on a path, a pyserial URL or `usb:SERIAL`. Received bytes stay in `buffer` until the driver takes them.

    Deadlines are readings of time.monotonic, and every failure is a BoardError.

    >>> link = SerialLink("loop://", 115200)
    >>> link.open()
    True
    >>> link.write(b"ping;")
    >>> link.read_until(b";", time.monotonic() + 1)
    b'ping'
    >>> link.close()
    """

    def __init__(self, port: str | None, baud: int) -> None:
        if not port:
            raise InputError("port: missing; give a path, a pyserial URL or usb:SERIAL (see `risctl ports`)")
        if "://" in port and not port.startswith("hwgrep://"):
            try:
                serial.serial_for_url(port, do_not_open=True)
            except _FAILURES as error:
                raise InputError(f"port: {error}") from None
        self.port = port
        self.baud = baud
        self.buffer = bytearray()
        self._serial: Any = None
        self.descriptor: int | None = None
        """Internal: set while the port is open, if it is a device."""
        self._heard = 0.0

    def wire_s(self, size: int) -> float:
        """How many seconds `size` bytes take on the wire."""
        return size * 10 / self.baud

    def open(self) -> bool:
        """Make sure the port is open. True if it was opened just now."""
        # Opening resets many boards, which then need seconds to boot, so an open port is kept through timeouts.
        if self._serial is not None and time.monotonic() - self._heard < _SILENCE_BEFORE_REOPENING_S:
            return False
        self.close()
        name = ports.resolve(self.port)
        write_timeout = None if name.startswith("rfc2217://") else 0.5  # It refuses any write timeout.
        try:
            self._serial = serial.serial_for_url(
                name, self.baud, timeout=_POLL_S, write_timeout=write_timeout, exclusive=True
            )
        except _FAILURES as error:
            raise ports.explain_open_failure(name, error) from error
        self._heard = time.monotonic()
        self.descriptor = None if "://" in name else self._serial.fileno()
        self._tune()
        return True

    def _tune(self) -> None:
        with suppress(*_FAILURES, AttributeError, NotImplementedError):  # FTDI holds short replies for 16 ms.
            self._serial.set_low_latency_mode(True)
        with suppress(*_FAILURES, AttributeError):  # Keep DTR up across close, so that reopening resets no Arduino.
            settings = termios.tcgetattr(self._serial.fd)
            settings[2] &= ~termios.HUPCL
            termios.tcsetattr(self._serial.fd, termios.TCSANOW, settings)
        with suppress(*_FAILURES, AttributeError):
            self._serial._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        """Queue bytes. There is no flush, because tcdrain never returns when a board stops reading."""
        try:
            for start in range(0, len(data), 2048):
                if start:  # The write timeout is for a stuck board, not for a long frame on a slow wire.
                    time.sleep(0.9 * self.wire_s(2048))
                self._serial.write(data[start : start + 2048])
        except serial.SerialTimeoutException:
            self.close()
            raise BoardError("timeout", f"the board on {self.port} has stopped reading") from None
        except _FAILURES as error:
            raise self._lost(error) from error

    def write_if_quiet(self, data: bytes) -> int:
        """Write what fits without waiting, unless input is unread or the port is no device. Returns the count."""
        if self.descriptor is None or self.buffer:
            return 0
        try:
            return 0 if select.select([self.descriptor], [], [], 0)[0] else os.write(self.descriptor, data)
        except _FAILURES:  # The write that follows meets the same failure, and reports it.
            return 0

    def receive(self, deadline: float = 0.0) -> bool:
        """Add what has arrived to `buffer`, waiting for it until `deadline` (time.monotonic). True if any did."""
        if len(self.buffer) > _MAX_BUFFERED:
            self.buffer.clear()
        try:
            data = self._read_url(deadline) if self.descriptor is None else _read_device(self.descriptor, deadline)
        except _FAILURES as error:
            raise self._lost(error) from error
        if data:
            self.buffer += data
            self._heard = time.monotonic()
        return bool(data)

    def _read_url(self, deadline: float) -> bytes:
        data = b""
        while not data and time.monotonic() < deadline:
            data = self._serial.read(1)
        # socket:// reports at most one byte waiting, hence the loop.
        while len(data) < _MAX_READ and (waiting := self._serial.in_waiting):
            data += self._serial.read(waiting)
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
        return BoardError("unplugged", f"lost {self.port} ({error}); check the cable, and that nothing else reads it")

    def close(self) -> None:
        """Drop unsent bytes and release the port. Safe to call at any time."""
        port, self._serial, self.descriptor = self._serial, None, None
        self.buffer.clear()
        if port is not None:
            with suppress(*_FAILURES):  # Unsent bytes would hold close() for 30 s.
                port.reset_output_buffer()
            with suppress(*_FAILURES):
                port.close()


def _read_device(descriptor: int, deadline: float) -> bytes:
    """Two system calls where pyserial makes six, each of which can lose the GIL to a busy intake thread."""
    if not select.select([descriptor], [], [], max(0, deadline - time.monotonic()))[0]:
        return b""
    if not (data := os.read(descriptor, _MAX_READ)):
        raise OSError("it is ready but gives no data")
    return data
