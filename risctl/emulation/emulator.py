"""Runs a board's firmware on a pty or socket, paced at its baud rate, with faults on request."""

import math
import select
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np

from risctl.arrays import Codes
from risctl.boards import registry
from risctl.boards.doorbell import Doorbell
from risctl.boards.driver import BoardSpec
from risctl.emulation.firmware import Firmware, HangUp, Reset
from risctl.emulation.transports import PtyTransport, TcpTransport
from risctl.errors import InputError
from risctl.system import HAS_PTYS

FAULTS = {
    "drop": "drop the next N replies",
    "corrupt": "corrupt the next N replies",
    "delay": "hold the next reply back for N seconds",
    "deaf": "lose all input for N seconds",
    "stall": "stop reading for N seconds",
    "reboot": "reboot, losing the pattern",
    "unplug": "unplug for N seconds, losing the pattern",
}
_SPIN_S = 0.0004  # Sleeping overshoots by about this much, and a UART does not.


def create_firmware(name: str, **given: Any) -> Firmware:
    """The named firmware, with `rows`, `columns`, `bits` and `options` from its defaults unless given."""
    kind = registry.find("emulator", name)
    keys = {"rows": 16, "columns": 16, "bits": 1, **kind.defaults, **{k: v for k, v in given.items() if v is not None}}
    firmware: Firmware = kind(BoardSpec(None, **keys))
    return firmware


class Emulator:
    """A context manager. `on_latch(codes)` is called whenever the outputs are set, a reset included."""

    def __init__(
        self,
        firmware: Firmware,
        link: Path | None = None,
        tcp_port: int = 0,
        paced: bool = True,
        on_latch: Callable[[Codes], None] | None = None,
    ) -> None:
        self.firmware = firmware
        self.last_input = 0.0
        """When the latest input began to arrive (time.perf_counter)."""
        self._folder = tempfile.TemporaryDirectory(prefix="risctl-")
        if link and not HAS_PTYS:
            raise InputError("this system has no ptys, so the emulator listens on TCP; give --tcp-port, not --link")
        self._on_tcp = firmware.tcp or not HAS_PTYS
        self._transport = (
            TcpTransport(tcp_port) if self._on_tcp else PtyTransport(link or Path(self._folder.name, "board"))
        )
        self._byte_s = 10 / firmware.baud if paced and firmware.baud else 0.0
        self._on_latch = on_latch
        self._latched = firmware.codes
        self._outbox: deque[tuple[float, bytes]] = deque()
        self._next_replies = {"drop": 0.0, "corrupt": 0.0, "delay": 0.0}
        self._until = {"deaf": 0.0, "stall": 0.0, "busy": 0.0, "input": 0.0}
        self._boot_at = self._plug_at = math.inf
        self._requests: deque[tuple[str, float, threading.Event]] = deque()
        self._bell = Doorbell()
        self._running = True
        self._thread = threading.Thread(target=self._run, name="emulator", daemon=True)

    @property
    def port(self) -> str:
        return self._transport.port

    @property
    def codes(self) -> Codes:
        return self.firmware.codes

    def __enter__(self) -> Self:
        self.firmware.boot()  # The board was powered long ago: its banner is gone.
        self._transport.plug()
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._running = False
        self._bell.ring()
        self._thread.join()
        self._transport.unplug()
        self._folder.cleanup()

    def fault(self, name: str, amount: float = 1) -> None:
        """Inject one of FAULTS. It is in force when this returns; an amount of 0 ends it."""
        if name not in FAULTS or not amount >= 0:
            raise InputError(f"a fault is one of {', '.join(FAULTS)}, then a number that is not negative")
        done = threading.Event()
        self._requests.append((name, amount, done))
        self._bell.ring()
        done.wait(5)

    def _run(self) -> None:
        while self._running:
            now = time.perf_counter()
            self._run_timers(now)
            stalled = now < self._until["stall"]
            due = [now + 1, self._boot_at, self._plug_at, self._until["stall"] if stalled else math.inf]
            if self._outbox:
                due.append(self._outbox[0][0] - _SPIN_S)
            watched = [self._bell.fileno(), *([] if stalled else self._transport.descriptors())]
            ready = select.select(watched, [], [], max(0, min(due) - now))[0]
            if self._bell.fileno() in ready:
                self._bell.wait(0)
                while self._requests:
                    name, amount, done = self._requests.popleft()
                    self._inject(name, amount)
                    done.set()
            elif ready:
                self._take_input()

    def _run_timers(self, now: float) -> None:
        if now >= self._plug_at:
            self._plug_at = math.inf
            self._boot_at = now + self.firmware.boot_s
            self._transport.plug()
        if now >= self._boot_at:
            self._boot_at = math.inf
            self._outbox.append((now, self.firmware.boot()))
        while self._outbox and self._outbox[0][0] <= now:
            self._transport.write(self._outbox.popleft()[1])

    def _inject(self, name: str, amount: float) -> None:
        if name in self._next_replies:
            self._next_replies[name] = amount
        elif name in self._until:
            self._until[name] = time.perf_counter() + amount
        elif name == "unplug" or self.firmware.tcp:
            self._power_off()
            self._transport.unplug()
            self._plug_at = time.perf_counter() + (amount if name == "unplug" else 0)
        elif self._plug_at == math.inf:
            self._power_off()
            self._boot_at = time.perf_counter() + self.firmware.boot_s

    def _power_off(self) -> None:
        self._outbox.clear()
        self._boot_at = math.inf
        self.firmware.codes = np.zeros_like(self.firmware.codes)
        self._report_latch()

    def _report_latch(self) -> None:
        if self.firmware.codes is not self._latched:
            self._latched = self.firmware.codes
            if self._on_latch:
                self._on_latch(self._latched)

    def _take_input(self) -> None:
        now = time.perf_counter()
        data = self._transport.read()
        if not data and self._on_tcp:  # Replies die with their connection.
            self._outbox.clear()
        if not data or now < self._until["deaf"] or self._boot_at < math.inf:
            return
        self.last_input = now
        at = max(now, self._until["input"])
        self._until["input"] = at + len(data) * self._byte_s
        if self._byte_s:
            time.sleep(max(0, self._until["input"] - _SPIN_S - time.perf_counter()))
        try:
            for piece in [data] if self.firmware.tcp else (data[i : i + 1] for i in range(len(data))):
                at += self._byte_s
                reply = self.firmware.receive(piece, at < self._until["busy"])
                self._report_latch()
                if reply:
                    self._queue_reply(reply, at)
        except Reset:
            self._inject("reboot", 0)
        except HangUp as last_words:
            self._transport.write(b"".join(last_words.args))
            if isinstance(self._transport, TcpTransport):
                self._transport.hang_up()

    def _queue_reply(self, reply: bytes, at: float) -> None:
        if self._byte_s:
            at = self._until["busy"] = at + self.firmware.latch_s + len(reply) * self._byte_s
        faults = self._next_replies
        if faults["drop"] >= 1:
            faults["drop"] -= 1
            return
        if faults["corrupt"] >= 1:
            faults["corrupt"] -= 1
            middle = (len(reply) - 1) // 2
            reply = reply[:middle] + bytes([reply[middle] ^ 0x14]) + reply[middle + 1 :]
        # The outbox is a queue, so later replies wait behind a delayed one, as they do on a wire.
        self._outbox.append((at + faults["delay"], reply))
        faults["delay"] = 0
