"""A VNA or an analyser on a socket, with the traps of real ones. It shares nothing with the presets.

A sweep takes time, and the old trace is served until it ends. Averaging and max-hold mix sweeps. A bad command gets
no answer, and goes to the error queue. After a semicolon the path is relative. There is one parser,
so the commands that an older connection has delivered come before those of a newer one.
"""

import re
import select
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Self

import numpy as np

from risctl.arrays import Complexes, Floats, decibels
from risctl.emulation.dialects import DIALECTS
from risctl.errors import InputError, RisctlError

_FLAGS = {"ON": "1", "OFF": "0"}
_STALLED_S = 1
"""A connection whose commands have waited this long is passed over: its client reads no answers."""


class Instrument:
    """`field(frequencies_hz)` is what the antenna gets now. Inside a `with` block it listens on `address`.

    Change `settings` as a hand at the front panel would. The next answer comes `late_s` seconds late.
    """

    def __init__(
        self,
        dialect: str,
        field: Callable[[Floats], Complexes],
        frequencies_hz: Floats,
        sweep_s: float = 0.005,
        port: int = 0,
    ) -> None:
        if dialect not in DIALECTS:
            raise InputError(f"no instrument {dialect!r:.60} is emulated; choose from {', '.join(DIALECTS)}")
        self.frequencies_hz = frequencies_hz
        self.sweep_s = sweep_s
        self.late_s = 0.0
        self.sweeps = 0
        self._name = dialect
        self._dialect = DIALECTS[dialect]
        self._field = field
        self._lock = threading.Condition()
        self._connections: list[socket.socket] = []
        self.restart()
        try:
            self._server = _Server(("127.0.0.1", port), self._serve)
        except OSError as error:
            raise RisctlError(f"cannot listen on port {port}: {error.strerror}") from None
        self.address = f"127.0.0.1:{self._server.server_address[1]}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.02,), name="instrument", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._hang_up()

    def restart(self) -> None:
        """As after a power cut: no connections, and sweeping freely."""
        self._hang_up()
        self.settings = dict(self._dialect.settings)
        self.traces = {"Trc1": "S11"}
        self._errors: list[str] = []
        self._memory: list[Complexes] = [np.zeros(len(self.frequencies_hz), dtype=np.complex128)]
        self._running: tuple[float, Complexes] | None = None
        self.stopped = False
        self._stops_at = np.inf

    def _hang_up(self) -> None:
        while self._connections:
            with suppress(OSError):
                self._connections.pop().shutdown(socket.SHUT_RDWR)

    def _serve(self, connection: socket.socket) -> None:
        self._connections.append(connection)
        older = list(takewhile(lambda other: other is not connection, self._connections))
        unfinished = b""
        with suppress(OSError):
            while connection.recv(1, socket.MSG_PEEK):
                with self._lock:
                    self._lock.wait_for(lambda: not any(map(_has_input, older)), _STALLED_S)
                    *lines, unfinished = (unfinished + connection.recv(1 << 16)).split(b"\n")
                    replies = [self._line(line.decode("latin-1").strip()) for line in lines]
                    self._lock.notify_all()
                for answers in filter(None, replies):
                    late_s, self.late_s = self.late_s, 0
                    time.sleep(late_s)
                    connection.sendall(";".join(answers).encode() + b"\n")

    def _line(self, line: str) -> list[str]:
        answers, path = [], ""
        for command in filter(None, line.split(";")):
            header, _, argument = command.strip().partition(" ")
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            try:
                answer = self._obey(re.sub(r"(?<=[A-Z])1\b", "", header.upper()), argument.strip())
            except _Complaint as complaint:
                self._errors.append(str(complaint))
                break
            answers += [] if answer is None else [answer]
        return answers

    def _obey(self, header: str, argument: str) -> str | None:
        self._advance()
        name, words = header.removesuffix("?"), [word.strip("'\" ") for word in argument.split(",")]
        match self._dialect.actions.get(f"{header} {argument.upper()}") or self._dialect.actions.get(header):
            case "identify":
                return f"risctl,emulated {self._name},0,1"
            case "forget":
                self._errors.clear()
            case "error":
                return self._errors.pop(0) if self._errors else '+0,"No error"'
            case "status":
                status = 32 * bool(self._errors)
                self._errors.clear()
                return str(status)
            case "wait":
                if self._running and not self._free():
                    time.sleep(max(0, self._running[0] - time.perf_counter()))
                    self._advance()
                return "1"
            case "abort":
                self._running = None
            case "trigger":
                if self._free() and header == "INIT:IMM":
                    return None  # The worst that an instrument may do: no error, and nothing for *OPC? to wait for.
                if self._free() or self._running:
                    raise _Complaint('-211,"Trigger ignored"')
                if self.settings.get("TRIG:SCOP") != "ACT" or self.settings["SERV:CHAN:ACT"] == "1":
                    self._start()
            case "activate":
                self.settings["SERV:CHAN:ACT"] = "1"
            case "run":
                self._run()
            case "run once":  # As VNA::SetSingleSweep in LibreVNA's vna.cpp.
                if self.stopped or self._free():
                    self._run()
                self.settings[name] = self._dialect.stopped
            case "single":
                self.settings[name] = self._dialect.stopped
                self._start()
            case "clear":
                self._memory = []
            case "define":
                if words[0] in self.traces:
                    raise _Complaint('+105,"Duplicate measurement name"')
                self.traces[words[0]] = words[-1]
            case "delete":
                if not self.traces.pop(words[0], None):
                    raise _Complaint('+107,"Requested measurement not found"')
            case "nothing":
                pass
            case "seconds":
                return repr(self.sweep_s)
            case "axis":
                return ",".join(map(repr, self.frequencies_hz.tolist()))
            case "marker":
                return repr(float(self.frequencies_hz[len(self.frequencies_hz) // 2]))
            case "trace" | "triples" | "level" | "channel" as form:
                return self._data(form, words[0])
            case _ if name in self.settings and header.endswith("?"):
                return self.settings[name]
            case _ if name in self.settings and argument:
                was_free = self._free()
                self.settings[name] = _FLAGS.get(argument.upper(), argument)
                self._running = None if was_free else self._running
            case _:
                raise _Complaint('-113,"Undefined header"')
        return None

    def _free(self) -> bool:
        return self.settings[self._dialect.free[0]] == self._dialect.free[1] and not self.stopped

    def _start(self) -> None:
        trace = self._field(self.frequencies_hz)
        one_point = self.settings.get("TRIG:POIN") == "1" or self.settings.get("SENS:SWE:TRIG:MODE") == "POIN"
        if one_point and self._memory:
            trace = np.concatenate([trace[:1], self._memory[-1][1:]])
        self._running = (time.perf_counter() + self.sweep_s, trace)

    def _run(self) -> None:
        """In single mode, a LibreVNA stops only when the point after its sweep arrives."""
        self._start()
        self.stopped = False
        self._stops_at = time.perf_counter() + self.sweep_s * (1 + 1 / len(self.frequencies_hz))

    def _advance(self) -> None:
        if self._running and self._running[0] <= time.perf_counter():
            sweeps = int(self.settings["SENS:AVER:COUN"]) if self.settings.get("TRIG:AVER") == "1" else 1
            self._memory = [*self._memory[-99:], *[self._running[1]] * sweeps]
            self._running = None
            self.sweeps += sweeps
        self.stopped |= not self._free() and self._stops_at <= time.perf_counter()
        if self._free() and not self._running:
            self._start()

    def _data(self, form: str, named: str) -> str:
        settings, memory = self.settings, self._memory or [np.zeros(len(self.frequencies_hz), dtype=np.complex128)]
        if form in ("level", "channel"):
            width_hz = float(settings["SENS:POW:ACH:BWID:CHAN"]) if form == "channel" else 0
            inside = np.abs(self.frequencies_hz - self.frequencies_hz[len(self.frequencies_hz) // 2]) <= width_hz / 2
            powers = (np.abs(np.array(memory)[:, inside]) ** 2).sum(axis=1)
            mode = settings.get("DISP:TRAC:MODE") or settings["TRAC:TYPE"]
            mode = mode if settings["CALC:MARK:TRAC"] == "1" else "MAXH"  # As the other traces are left.
            power = powers.max() if mode == "MAXH" else powers.mean() if mode == "AVER" else powers[-1]
            marker = settings.get("CALC:MARK:STAT") or settings["CALC:MARK:MODE"]
            return "9.91e37" if marker == "0" and form == "level" else repr(float(decibels(power)))
        averages = (settings.get("SENS:AVER") or settings.get("SENS:AVER:STAT")) == "1"
        trace = np.mean(memory[-int(settings["SENS:AVER:COUN"]) :], axis=0) if averages else memory[-1]
        selected = self.traces.get(settings.get("CALC:PAR:SEL", "").strip("'\""))
        if (named if form == "triples" else settings.get("CALC:PAR:DEF") or selected) != "S21":
            trace = np.full_like(trace, 0.1)
        if form == "triples":
            return ",".join(
                f"[{f:.10g},{z.real:.6g},{z.imag:.6g}]" for f, z in zip(self.frequencies_hz, trace, strict=True)
            )
        if not (settings.get("FORM") or settings["FORM:DATA"]).startswith("ASC"):
            return "#18\x01\x02\n\x03\x04\x05\x06\x07"
        return ",".join(map(repr, trace.view(np.float64).tolist()))


def _has_input(connection: socket.socket) -> bool:
    with suppress(OSError, ValueError):  # It has been closed.
        return bool(select.select([connection], [], [], 0)[0] and connection.recv(1, socket.MSG_PEEK))
    return False


class _Complaint(Exception):
    """An entry of the error queue."""


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: tuple[str, int], serve: Callable[[socket.socket], None]) -> None:
        super().__init__(address, socketserver.BaseRequestHandler)
        self._serve = serve

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        self._serve(request)
