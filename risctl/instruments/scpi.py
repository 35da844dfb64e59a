"""A line to an instrument, through PyVISA, that is never used again once an exchange has failed."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from risctl.errors import InputError, RisctlError, import_extra

MAX_ERRORS = 20
CONNECT_S = 5
_ERROR_BITS = 0b111100
"""Of the event status register: query, device, execution and command errors."""
_IDENTITY = re.compile(rb'[\s"]*[A-Za-z][^,]*,[^,]*,')  # Maker, model, serial number, ...
_BUS_NEEDS = {
    "USB": "USB needs a vendor's VISA, or `pip install pyusb`, libusb and the right to open the device",
    "GPIB": "GPIB needs a vendor's VISA, or the adapter's driver and `pip install gpib-ctypes`",
    "ASRL": "check the port, as in ASRL/dev/ttyUSB0::INSTR, its permissions, and the preset's baud (9600 unless given)",
}


class LostError(RisctlError):
    """The instrument did not answer, or is not as it was set up. The connection is closed, against late answers."""


class _WatchedSocket(socket.socket):
    """pyvisa-py takes a closed connection for silence, and spins on it at full speed until the timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionError("the instrument closed the connection")


def resource_name(address: str, port: int) -> str:
    """A VISA resource, or HOST or HOST:PORT for a raw socket."""
    if "::" in address:
        return address
    if not (match := re.fullmatch(r"([\w.-]+)(?::(\d{1,5}))?", address)):
        raise InputError(f"{address!r:.80} is no address; give HOST, HOST:PORT, or a resource as TCPIP::HOST::INSTR")
    if not 0 < int(match[2] or port) <= 65535:
        raise InputError(f"{address}: a port is 1 to 65535")
    return f"TCPIP::{match[1]}::{match[2] or port}::SOCKET"


@cache
def _library(visa: Any) -> Any:
    """A vendor's VISA library if there is one, as USB and GPIB may need; otherwise pyvisa-py. The search is slow."""
    return visa.ResourceManager().visalib


def _mend_socket(backend: Any) -> None:
    """`backend` is pyvisa-py's session."""
    plain = backend.interface
    # Else a query after a command waits 40 ms. pyvisa-py 0.8 refuses the VISA attribute for this.
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    timeout_s = plain.gettimeout()
    backend.interface = _WatchedSocket(plain.family, plain.type, plain.proto, plain.detach())
    backend.interface.settimeout(timeout_s)


class Scpi:
    """`errors` is the query for the error queue, or *ESR?."""

    def __init__(self, resource: str, errors: str, timeout_s: float, baud: int | None = None) -> None:
        self.resource = resource
        self._baud = baud
        self.timeout_s = timeout_s
        # A query that needs no sweep is answered at once, or never: the preset is wrong, or the instrument has gone.
        self._brief_s = max(min(timeout_s, CONNECT_S), timeout_s / 6)
        self._errors = errors
        self._raw_socket = resource.upper().endswith("SOCKET")
        self._visa = import_extra("pyvisa", "An instrument", "visa")
        self._session: Any = None
        try:
            self._visa.rname.parse_resource_name(resource)
        except ValueError as error:
            raise InputError(f"{resource!r:.80} is no VISA resource ({error})") from None

    @property
    def connected(self) -> bool:
        return self._session is not None

    def connect(self) -> None:
        with self._guarded("connecting"):
            manager = self._visa.ResourceManager(_library(self._visa))
            self._session = manager.open_resource(self.resource, open_timeout=1000 * CONNECT_S)
            self._session.read_termination = self._session.write_termination = "\n"
            self._session.encoding = "latin-1"
            if self._raw_socket:
                with suppress(AttributeError, KeyError):  # A vendor's library shows no socket.
                    _mend_socket(self._session.visalib.sessions[self._session.session])
            else:
                if self._baud and self.resource.upper().startswith("ASRL"):
                    self._session.baud_rate = self._baud
                self._drop_late_answers()

    def _drop_late_answers(self) -> None:
        """Off a socket, they wait in the instrument. A serial line has no device clear, nor has pyvisa-py's USB."""
        if not self.resource.upper().startswith("ASRL"):
            try:
                self._session.clear()
                return
            except self._visa.VisaIOError as error:
                if error.error_code != self._visa.constants.StatusCode.error_nonsupported_operation:
                    raise
        # Answers come in order: read up to an identity, and then past any others, as a late answer may be one too.
        self._session.timeout = 1000 * self.timeout_s
        for query, wanted in (("*IDN?", True), ("*OPC?", False)):
            self._session.write(query)
            if not any(bool(_IDENTITY.match(self._session.read_raw())) == wanted for _ in range(MAX_ERRORS)):
                raise ConnectionError(f"it keeps sending, but does not answer {query}")

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):
                session.close()

    def send(self, command: str, timeout_s: float | None = None) -> str:
        """The answer, if the command is a query."""
        with self._guarded(command):
            self._session.timeout = 1000 * (timeout_s or self._brief_s)
            self._session.write(command)
            answer: bytes = self._session.read_raw() if "?" in command else b"\n"
            # Other buses mark an answer's end themselves. On a socket, a VISA library may take a pause for the end.
            if self._raw_socket and not answer.endswith(b"\n"):
                raise ConnectionError("the answer was cut short")
            return answer.decode("latin-1").strip()

    def complaints(self) -> list[str]:
        """Empties the error queue."""
        found: list[str] = []
        while len(found) < MAX_ERRORS:
            answer = self.send(self._errors)
            if not (match := re.match(r"[+-]?\d+(?=,|$)", answer)):
                self.close()
                raise LostError(f"{self.resource} answered {self._errors} with {answer!r:.60}; is this its preset?")
            if self._errors.upper() == "*ESR?":
                return [f"event status {match[0]}"] if int(match[0]) & _ERROR_BITS else []
            if not int(match[0]):
                break
            found.append(answer[:200])
        return found

    def check(self, doing: str) -> None:
        if found := self.complaints():
            raise RisctlError(f"{self.resource} reports {'; '.join(found[:3])} after {doing}")

    @contextmanager
    def _guarded(self, doing: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close()  # Also at Ctrl-C: the next query would get this one's answer.
            if not isinstance(error, Exception):
                raise
            # pyvisa-py raises plain Exception for some failures to connect.
            late = getattr(error, "error_code", None) == self._visa.constants.StatusCode.error_timeout
            reason = "no answer in time" if late else getattr(error, "strerror", None) or " ".join(str(error).split())
            fix = (
                "check the preset and the trigger, or raise --meter-timeout" if late else "check the address and cable"
            )
            bus = re.match("USB|GPIB|ASRL|", self.resource.upper())
            if bus and bus[0] and doing == "connecting":
                fix = _BUS_NEEDS[bus[0]]
            raise LostError(f"{self.resource}: {doing}: {reason:.200}; {fix}") from None
