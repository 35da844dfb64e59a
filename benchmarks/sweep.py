"""What `sweep` adds to the board's own update time, with a meter that takes none, and the memory to resume one."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, write_config
from report import heading, row
from risctl import Client
from risctl.cli.child_daemon import ChildDaemon
from risctl.driver import BoardSpec
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.logs.sounding_format import Tag
from risctl_drivers.opensourceris import OpenSourceRisDriver

ROUNDS = 5
PATTERNS = np.random.default_rng(0).integers(0, 2, (200, 256))
LONG_REPEATS = 480
"""Of `PATTERNS`, which makes a file of 53 MB."""
RESUME = """
import sys, numpy, risctl
endpoint, codebook, path, repeats = sys.argv[1:]
result = risctl.Client(endpoint).sweep(numpy.load(codebook), lambda: -40.0, save=path, repeats=int(repeats))
assert result.readings - result.resumed == 10
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def bare_updates(driver: OpenSourceRisDriver) -> list[float]:
    """When each ended, with nothing but the driver in the loop."""
    times = []
    for codes in PATTERNS.astype(np.uint8):
        driver.apply(codes)
        times.append(time.perf_counter())
    return times


def sweep_readings(client: Client, path: Path) -> list[float]:
    times = []
    client.sweep(PATTERNS, lambda: -40.0, save=path, progress=lambda *_: times.append(time.perf_counter()))
    return times


def resume_mb(client: Client, folder: Path, patterns: np.ndarray, repeats: int) -> tuple[float, float]:
    """The size of a sweep that lacks its last ten readings, and the peak memory of a process that finishes it."""
    path, codebook = folder / f"long-{repeats}.csv", folder / "codebook.npy"
    np.save(codebook, patterns.astype(np.uint8))

    def stop(*_: int) -> None:
        raise InterruptedError

    with suppress(InterruptedError):
        client.sweep(patterns, lambda: -40.0, save=path, repeats=repeats, progress=stop)
    levels = np.random.default_rng(0).normal(-40, 3, len(patterns) * repeats)
    with path.open("a") as file:  # Measuring these would take ten minutes.
        for number in range(1, len(levels) - 10):
            repeat, place = divmod(number, len(patterns))
            cells = [
                f"{time.time():.3f}",
                *Tag(str(place), "", repeat).cells(),
                levels[number],
                *patterns[place].tolist(),
            ]
            print(",".join(map(str, cells)), file=file)
    peak_kib = subprocess.check_output([sys.executable, "-c", RESUME, client.endpoint, codebook, path, str(repeats)])
    return path.stat().st_size / 1e6, int(peak_kib) * 1024 / 1e6


def main() -> None:
    firmwares = [create_firmware("opensourceris") for _ in range(2)]
    with tempfile.TemporaryDirectory() as folder, Emulator(firmwares[0]) as bare, Emulator(firmwares[1]) as served:
        driver = OpenSourceRisDriver(BoardSpec(bare.port, 16, 16, 1))
        driver.connect()
        config = write_config(Path(folder, "daemon.toml"), [OPEN_SOURCE_RIS | {"port": served.port}])
        updates, readings = [], []
        with ChildDaemon(config) as daemon, Client(daemon.ready["control"]) as client:
            for number in range(ROUNDS):
                updates += np.diff(bare_updates(driver)).tolist()
                readings += np.diff(sweep_readings(client, Path(folder, f"{number}.csv"))).tolist()
            resumes = {
                f"{len(book):,} patterns": resume_mb(client, Path(folder), book, repeats)
                for book, repeats in ((PATTERNS, LONG_REPEATS), (np.tile(PATTERNS, (LONG_REPEATS, 1)), 1))
            }
        driver.close()
    heading("Sweep")
    row("An update on the wire", f"{1e3 * driver.update_s:.2f} ms")
    for name, average in (("median", np.median), ("mean", np.mean)):
        update, reading = average(updates), average(readings)
        row(f"The driver alone, and a saved reading ({name})", f"{1e3 * update:.2f} and {1e3 * reading:.2f} ms")
        share = (reading - update) / driver.update_s
        row(f"Own cost ({name})", f"{1e3 * (reading - update):.2f} ms, {share:.0%} of an update", "20%", share <= 0.2)
    for name, (size_mb, peak_mb) in resumes.items():
        row(f"Memory to resume a {size_mb:.0f} MB sweep of {name}", f"{peak_mb:.0f} MB", "300 MB", peak_mb < 300)


if __name__ == "__main__":
    main()
