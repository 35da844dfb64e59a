"""Several boards under a steady stream: how many frames end as applied, and what a stalled board costs the others."""

import tempfile
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, write_config
from report import heading, row
from risctl import Client, Publisher
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.simulation.fading import channels

RATE_HZ, SECONDS, RUNS = 400, 2, 5
POOL = list(islice(channels(512), RATE_HZ * SECONDS))


def run(folder: Path, baud: int) -> tuple[float, float]:
    """The share of the second board's frames applied, and the first's longest pause, in the second's updates."""
    latched: list[float] = []
    with ExitStack() as stack:
        options = [{}, {"baud": baud}]
        first = Emulator(create_firmware("opensourceris"), on_latch=lambda codes: latched.append(time.monotonic()))
        second = Emulator(create_firmware("opensourceris", options=options[1]))
        boards = [
            OPEN_SOURCE_RIS | {"name": str(n), "port": stack.enter_context(emulator).port, "options": options[n]}
            for n, emulator in enumerate((first, second))
        ]
        daemon = stack.enter_context(ChildDaemon(write_config(folder / "step.toml", boards)))
        publisher = stack.enter_context(Publisher(daemon.ready["estimates"], bind=False))

        def stream(rows: list[np.ndarray]) -> None:
            start = time.monotonic()
            for seq, values in enumerate(rows):
                time.sleep(max(0, start + seq / RATE_HZ - time.monotonic()))
                publisher.send(values[0], values[1:])

        stream(POOL)
        status, update_s = Client(daemon.ready["control"]).status(), np.median(np.diff(latched))
        stream(POOL[:100])
        second.fault("stall", 60)
        del latched[:-1]
        stream(POOL[:400])
    return status["counters"]["applied"] / status["boards"][1]["counters"]["writes"], np.diff(latched).max() / update_s


if __name__ == "__main__":
    heading(f"Two boards in step ({RATE_HZ} estimates a second, median of {RUNS} runs)")
    with tempfile.TemporaryDirectory() as name:
        for label, baud in (("equal boards", 115200), ("one six times slower", 19200)):
            share, pause = np.median([run(Path(name), baud) for _ in range(RUNS)], axis=0)
            row(f"Frames of the slowest that end as applied, {label}", f"{share:.0%}", "90%", share >= 0.9)
            # Of the pause, one update is the pace that it kept anyway.
            row(f"Delay when the slowest stalls, {label}", f"{pause - 1:.1f} updates", "about 2", pause - 1 <= 2.5)
