"""A daemon with one board of each kind, under a stream of estimates, faults and malformed messages.

Usage: python soak.py [ESTIMATES FAULTS MALFORMED]
"""

import math
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, eventually, raw_publisher, resident_mb, write_config
from report import heading, row
from risctl import Client, NoAnswer
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.service.counters import OUTCOMES

BURST, PAUSE_S = 40, 0.025
NOTICE_S = 2.0
"""How long status may go on showing a pattern that a board has lost in silence."""
FAULTS = {"drop": 2, "corrupt": 2, "delay": 0.7, "deaf": 0.3, "stall": 0.6, "reboot": 1, "unplug": 0.3}
SMALL = {"profile": "ideal-2bit", "rows": 4, "columns": 8}
BOARDS = [
    OPEN_SOURCE_RIS,
    {"name": "framed", "driver": "framed", **SMALL},
    {"name": "generic", "driver": "generic", **SMALL},
    {"name": "tile", "driver": "openris", "profile": "ideal-1bit"},
]


class Witness:
    """An emulated board that remembers until when it showed each pattern."""

    def __init__(self, board: dict) -> None:
        size = {"rows": 4, "columns": 8, "bits": 2} if "rows" in board else {}
        self.emulator = Emulator(create_firmware(board["driver"], **size), on_latch=self._latched)
        self._until: dict[bytes, float] = {}
        self._last = b""

    def _latched(self, codes: np.ndarray) -> None:
        self._until[self._last] = time.time()
        self._last = codes.tobytes()
        self._until[self._last] = math.inf

    def showed(self, states: list[int], since: float) -> bool:
        return self._until.get(bytes(states), 0) >= since


@dataclass
class Result:
    sent: int = 0
    malformed: int = 0
    faults: int = 0
    claims: int = 0
    false_claims: int = 0
    healthy_frames: int = 0
    """Frames of the slowest board, between two looks at the status that both found every link up."""
    healthy_applied: int = 0
    growth_mb: float = 0
    restored: bool = False
    exit_code: int | None = None
    counters: dict | None = None

    def adds_up(self) -> bool:
        totals = (self.counters["received"], sum(self.counters[outcome] for outcome in OUTCOMES))
        return totals == (self.sent + self.malformed,) * 2 and self.counters["rejected"] == self.malformed


def spoiled(rng: np.random.Generator, good: list[bytes]) -> list[bytes]:
    return [
        [rng.bytes(int(rng.integers(0, 300)))],
        [b"", b'{"seq": "one"}', good[2]],
        [b"", b"[" * 3000, good[2]],
        [b"", good[1], good[2][: int(rng.integers(0, len(good[2])))]],
        [b"", good[1], b"\xff" * len(good[2])],
        [b'{"seq": 1, "h0": [1, 0], "re": [null], "im": [1]}'],
        [*good, b"extra"],
    ][rng.integers(7)]


def soak(folder: Path, estimates: int, faults: int, malformed: int, seed: int = 0, environment=None) -> Result:
    rng, result = np.random.default_rng(seed), Result()
    with ExitStack() as stack:
        witnesses = [Witness(board) for board in BOARDS]
        boards = [
            board | {"port": stack.enter_context(w.emulator).port, "options": w.emulator.firmware.spec.options}
            for board, w in zip(BOARDS, witnesses, strict=True)
        ]
        socket, endpoint = raw_publisher()
        stack.enter_context(socket)
        sections = {"estimates": {"connect": endpoint}, "control": {"events": "tcp://127.0.0.1:*"}}
        sections |= {"recording": {"path": "soak.sqlite", "max_mb": 100, "keep": 1}}
        daemon = stack.enter_context(ChildDaemon(write_config(folder / "soak.toml", boards, **sections), environment))
        client = Client(daemon.ready["control"], timeout_s=20)
        surface, events, warm_mb = client.surface(), client.events(timeout_s=0), None
        socket.recv()

        def audit() -> dict:
            asked, status = time.time(), client.status()
            claims = [(w, b["states"], asked - NOTICE_S) for w, b in zip(witnesses, status["boards"], strict=True)]
            with suppress(NoAnswer):
                for event in (event for event in events if event["event"] == "applied"):
                    since = event["time"] - NOTICE_S if event["restored"] else event["arrival_time"]
                    claims += [(w, event["states"][at], since) for w, at in zip(witnesses, surface.slices, strict=True)]
            verdicts = [witness.showed(states, since) for witness, states, since in claims if states]
            result.claims += len(verdicts)
            result.false_claims += verdicts.count(False)
            return status

        status = audit()
        while result.sent < estimates:
            for values in rng.standard_normal((min(BURST, estimates - result.sent), 2 * surface.size + 2), np.float32):
                good = [b"", b'{"seq": %d}' % result.sent, values.tobytes()]
                result.sent += 1
                while result.malformed < malformed * result.sent // estimates:
                    socket.send_multipart(spoiled(rng, good))
                    result.malformed += 1
                socket.send_multipart(good)
            while result.faults < faults * result.sent // estimates:
                name = str(rng.choice(list(FAULTS)))
                witnesses[rng.integers(len(BOARDS))].emulator.fault(name, FAULTS[name] * rng.uniform(0.5, 1))
                result.faults += 1
            time.sleep(PAUSE_S)
            before, status = status, audit()
            if all(board["link"] == "up" for look in (before, status) for board in look["boards"]):
                writes = [[board["counters"]["writes"] for board in look["boards"]] for look in (before, status)]
                result.healthy_frames += int(np.diff(writes, axis=0)[0, 0])
                result.healthy_applied += status["counters"]["applied"] - before["counters"]["applied"]
            if warm_mb is None and result.sent >= estimates / 10:
                warm_mb = resident_mb(daemon)

        newest = values.view(np.complex64)
        wanted = [surface.solve(newest[0], newest[1:], name).states.tolist() for name in ("optimal", "eapq")]
        with suppress(AssertionError):
            result.restored = eventually(
                lambda: (
                    [state for board in audit()["boards"] for state in board["states"] or []] in wanted
                    and np.concatenate([witness.emulator.codes for witness in witnesses]).tolist() in wanted
                )
            )
        result.counters, result.growth_mb = audit()["counters"], resident_mb(daemon) - warm_mb
    result.exit_code = daemon.process.returncode
    return result


def main(estimates: int = 1_000_000, faults: int = 1000, malformed: int = 10_000) -> None:
    with tempfile.TemporaryDirectory() as name:
        result = soak(Path(name), estimates, faults, malformed)
    heading(f"Soak ({result.sent} estimates, {result.faults} faults, {result.malformed} malformed messages)")
    counters = ", ".join(f"{count} {name}" for name, count in result.counters.items() if count)
    frames = result.healthy_frames
    share = result.healthy_applied / max(frames, 1)
    rows = [
        ("Exit code at SIGTERM", str(result.exit_code), "0", result.exit_code == 0),
        ("False confirmations", f"{result.false_claims} of {result.claims} checked", "0", not result.false_claims),
        ("Frames that ended as applied, with every link up", f"{share:.0%} of {frames}", "most", share > 0.5),
        ("Counters", counters, "add up", result.adds_up()),
        ("Newest pattern on every board at the end", "yes" if result.restored else "no", "yes", result.restored),
        ("Memory growth after the first tenth", f"{result.growth_mb:.1f} MB", "under 5 MB", result.growth_mb < 5),
    ]
    for entry in rows:
        row(*entry)
    sys.exit(not all(entry[-1] for entry in rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
