"""Two receivers in one stream, at different rates and delays, in simulated time. And a stream of CSI, in real time."""

import tempfile
import time
from pathlib import Path

import numpy as np

from daemons import ANY_PORT, resident_mb, write_config
from report import heading, row
from risctl import Client, Publisher
from risctl.arrays import decibels, gaussian
from risctl.cli.child_daemon import ChildDaemon
from rooms import surface, traced
from stream_bench import Bench

LEARN_S, MEASURE_S = 20, 10
PACKETS_HZ, SUBCARRIERS, SECONDS = 1000, 256, 60


def worse_loss_db(cases: list[dict], seed: int) -> tuple[float, int]:
    """How far the worse receiver's mean power over all that is shown lies below `optimise`. Also misplaced readings."""
    board, goal = surface(16), {"receivers": 2, "objective": "worst"}
    bench = Bench(0.002, delay=0.03, seed=seed, surface=board, receivers=["desk", "door"], goal=goal)
    bench.join(period=0.0125, delay=0.12)
    rows = np.array([case["h"] / np.sqrt(np.mean(np.abs(case["h"][1:]) ** 2)) for case in cases], complex)
    for receiver, channel in zip(bench.receivers, rows, strict=True):
        receiver.channel = channel
        receiver.noise = 0.1 * np.sqrt(board.size * board.coefficients[0].var() / 2)  # 20 dB below random patterns.
    first = len(bench.run(LEARN_S).latches)
    stood_s = np.diff([*bench.run(MEASURE_S).latches[first:], bench.now])
    shown = min(np.average(np.abs(one.fields[first:]) ** 2, weights=stood_s) for one in bench.receivers)
    best = board.optimise(rows[:, 0], rows[:, 1:], objective="worst").powers.min()
    return float(decibels(best / shown)), sum(one.wrong for one in bench.receivers)


def two_receivers() -> None:
    cases = traced(16)
    losses, wrong = zip(*(worse_loss_db(cases[n : n + 2], n) for n in range(0, len(cases) - 1, 2)), strict=True)
    middle = np.median(losses)
    row(f"Worse receiver's loss, median of {len(losses)} pairs", f"{middle:.2f} dB", "at most 1.5", middle <= 1.5)
    row("Each pair's", ", ".join(f"{loss:.1f}" for loss in losses))
    row("Used readings of another pattern", str(sum(wrong)), "0", not any(wrong))


def csi(folder: Path) -> None:
    board = {"name": "wall", "driver": "sim", "profile": "ideal-1bit", "rows": 8, "columns": 8}
    sections = {"readings": {"bind": ANY_PORT, "kind": "csi"}, "recording": {"path": "csi.sqlite"}}
    rng = np.random.default_rng(0)
    h, sizes = gaussian(rng, 64) * np.exp(2j * np.pi * np.outer(np.arange(SUBCARRIERS), rng.random(64)) / 500), []
    config = write_config(folder / "csi.toml", [board], **sections)
    with ChildDaemon(config) as daemon, Publisher(daemon.ready["readings"], bind=False) as publisher:
        client, began = Client(daemon.ready["control"]), time.monotonic()
        for count in range(PACKETS_HZ * SECONDS):
            time.sleep(max(0, began + count / PACKETS_HZ - time.monotonic()))
            if count % 10 == 0:
                packet = 4 + h @ (1 - 2 * np.array(client.status()["boards"][0]["states"] or [0] * 64))
            publisher.send_reading(packet * np.exp(1j * rng.normal(0, 0.1) * np.arange(SUBCARRIERS)))
            if count % (PACKETS_HZ * SECONDS // 4) == 0:
                sizes.append(resident_mb(daemon))
        rate_hz = PACKETS_HZ * SECONDS / (time.monotonic() - began)
        sizes.append(resident_mb(daemon))
        counters = client.status()["readings"]["counters"]
    skipped, used = counters["skipped"], counters["used"]
    row(
        f"CSI of {SUBCARRIERS} subcarriers",
        f"{rate_hz:.0f}/s, {used} used, {skipped} skipped",
        "0 skipped",
        not skipped,
    )
    row("Memory after each quarter", ", ".join(f"{size:.0f}" for size in sizes[1:]) + " MB")
    row("Recording", f"{(folder / 'csi.sqlite').stat().st_size / SECONDS / 1e3:.0f} kB/s")


if __name__ == "__main__":
    heading("Streams of several receivers, and of CSI")
    two_receivers()
    with tempfile.TemporaryDirectory() as name:
        csi(Path(name))
