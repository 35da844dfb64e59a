"""Resident memory, time to ready, and how long `risctl status` takes."""

import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, resident_mb, write_config
from report import heading, row
from risctl import Publisher
from risctl.cli.child_daemon import ChildDaemon
from risctl.simulation.fading import channels


def seconds(*command: object) -> float:
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main(folder: Path) -> None:
    heading("Footprint (N = 256)")
    config = write_config(folder / "footprint.toml", [OPEN_SOURCE_RIS | {"driver": "sim"}])
    compiled = {"RISCTL_KERNEL": "numba", "NUMBA_CACHE_DIR": str(folder / "cache")}
    cases = (
        ("numpy", {"RISCTL_KERNEL": "numpy"}, 80),
        ("numba, first start", compiled, None),
        ("numba", compiled, 220),
    )
    for name, environment, limit in cases:
        start = time.perf_counter()
        with ChildDaemon(config, environment) as daemon, Publisher(daemon.ready["estimates"], bind=False) as publisher:
            row(f"Time to ready, {name}", f"{time.perf_counter() - start:.1f} s")
            for values in islice(channels(256), 2000):
                publisher.send(values[0], values[1:])
                time.sleep(0.0005)
            size = resident_mb(daemon)
            row(
                f"Resident memory, {name}",
                f"{size:.0f} MB",
                f"under {limit} MB" if limit else "",
                limit and size < limit,
            )
    with ChildDaemon(config) as daemon:
        status = (Path(sys.executable).with_name("risctl"), "status", "--endpoint", daemon.ready["control"])
        pairs = [(seconds(*status), seconds(sys.executable, "-c", "import numpy, zmq")) for _ in range(15)]
    ours, bare = 1000 * np.median(pairs, axis=0)
    measured = f"{ours / bare:.2f}x ({ours:.0f} ms against {bare:.0f} ms)"
    row("`risctl status` against `import numpy, zmq`", measured, "at most 2x", ours <= 2 * bare)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
