"""What `sweep` adds to the board's own update time, with a meter that takes none."""

import tempfile
import time
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, write_config
from report import heading, row
from risctl import Client
from risctl.cli.child_daemon import ChildDaemon
from risctl.driver import BoardSpec
from risctl.emulation.emulator import Emulator, create_firmware
from risctl_drivers.opensourceris import OpenSourceRisDriver

ROUNDS = 5
PATTERNS = np.random.default_rng(0).integers(0, 2, (200, 256))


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
        driver.close()
    heading("Sweep")
    row("An update on the wire", f"{1e3 * driver.update_s:.2f} ms")
    for name, average in (("median", np.median), ("mean", np.mean)):
        update, reading = average(updates), average(readings)
        row(f"The driver alone, and a saved reading ({name})", f"{1e3 * update:.2f} and {1e3 * reading:.2f} ms")
        share = (reading - update) / driver.update_s
        row(f"Own cost ({name})", f"{1e3 * (reading - update):.2f} ms, {share:.0%} of an update", "20%", share <= 0.2)


if __name__ == "__main__":
    main()
