"""The closed loop on the emulated board: its pace with a late receiver, misplaced readings, and memory."""

import bisect
import tempfile
import time
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

import numpy as np

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, resident_mb, write_config
from report import heading, row
from risctl import Client, Publisher, Surface
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver
from risctl.recordings.reader import Recording

RATE_HZ, DELAY_MS, SECONDS = 1000, 50, 8
WIRE_HZ = 115200 / 10 / 72


def on_the_wire(folder: Path) -> None:
    latches: list[tuple[float, bytes]] = []
    ends: dict[float, float] = {}
    surface = Surface.from_profile("opensourceris", OPEN_SOURCE_RIS["frequency_hz"])
    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher(ANY_PORT))

        def send(power_db: float, end: float) -> None:
            publisher.send_reading(power_db, wait=False)

        class Witnessed(Receiver):
            def reading(self, end: float) -> complex:
                value = super().reading(end)
                ends[round(value, 9)] = end
                return value

        def latch(codes: np.ndarray) -> None:
            receiver.latch(codes)
            latches.append((time.monotonic(), receiver.states.astype(np.uint8).tobytes()))

        receiver = Witnessed(surface, Radio(rate_hz=RATE_HZ, delay_ms=DELAY_MS), send)
        board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=latch))
        sections = {"readings": {"connect": publisher.endpoint}, "recording": {"path": "run.sqlite"}}
        config = write_config(folder / "wire.toml", [OPEN_SOURCE_RIS | {"port": board.port}], **sections)
        client = Client(stack.enter_context(ChildDaemon(config)).ready["control"])
        began = time.monotonic()
        stack.enter_context(receiver)
        eventually(lambda: client.status()["readings"]["delay_ms"], 60)
        found_s, first = time.monotonic() - began, len(latches)
        time.sleep(SECONDS)
        share = (len(latches) - first) / SECONDS / WIRE_HZ
        readings = client.status()["readings"]
    used = [(r.value, r.states.astype(np.uint8).tobytes()) for r in Recording(folder / "run.sqlite").used()]
    times = [at for at, _ in latches]
    wrong = 0
    for power_db, states in used:
        end = ends[round(power_db, 9)]
        shown = latches[bisect.bisect(times, end - 1 / RATE_HZ) - 1 : bisect.bisect(times, end)]
        wrong += any(pattern != states for _, pattern in shown)
    row("Time to find the delay", f"{found_s:.1f} s")
    row("Delay found, and window", f"{readings['delay_ms']:.1f} ms, {readings['window_ms']:.1f} ms")
    row("Share of the wire's update rate", f"{share:.0%}", "at least 70%", share >= 0.7)
    measured = sum(1 for _ in groupby(states for _, states in used))
    row("Patterns with a used reading", f"{measured / (len(latches) - first):.0%}")
    row("Used readings whose window touched another pattern", f"{wrong} of {len(used)}", "0", not wrong)


def memory(folder: Path) -> None:
    board = {"name": "wall", "driver": "sim", "profile": "ideal-1bit", "rows": 64, "columns": 64}
    config = write_config(folder / "large.toml", [board], readings={"bind": ANY_PORT, "delay_ms": 0})
    rng = np.random.default_rng(0)
    h = rng.normal(size=4096) + 1j * rng.normal(size=4096)
    with ChildDaemon(config) as daemon, Publisher(daemon.ready["readings"], bind=False) as publisher:
        client = Client(daemon.ready["control"])
        deadline = time.monotonic() + SECONDS
        while time.monotonic() < deadline:
            states = np.array(client.status()["boards"][0]["states"] or [0] * h.size)
            publisher.send_reading(20 * np.log10(abs(30 + h @ (1 - 2 * states))))
        megabytes = resident_mb(daemon)
    row("Memory at N = 4,096", f"{megabytes:.0f} MB", "under 300 MB", megabytes < 300)


if __name__ == "__main__":
    heading(f"Untimed readings at {RATE_HZ} Hz, {DELAY_MS} ms late")
    with tempfile.TemporaryDirectory() as name:
        on_the_wire(Path(name))
        memory(Path(name))
