"""nexmon's packets through `risctl feed` and a daemon that learns from them: what arrives, and memory."""

import math
import os
import re
import socket
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from daemons import ANY_PORT, OPEN_SOURCE_RIS, resident_mb, write_config
from report import heading, row
from risctl import Client
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.service.readings.timeline import KEPT_S

RATE_HZ, SUBCARRIERS, SECONDS = 1000, 256, 180
TAPS = np.array([1, 0.5, 0.25])
STEP_S = 20
WARM_UP_STEPS = math.ceil(KEPT_S / STEP_S)
"""From the first focus. The daemon keeps each pattern that it shows for KEPT_S, and so grows for that long."""
FLAT_MB = 2
"""From then on. To keep as little as 25 bytes of each packet would take more."""


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    turns = np.fft.fftfreq(SUBCARRIERS)
    paths = rng.normal(size=(256, TAPS.size, 2)) @ [1, 1j] * TAPS
    channel = paths @ np.exp(-2j * np.pi * np.outer(4 * np.arange(TAPS.size), turns))
    air = [channel.sum(axis=0)]

    def latch(codes: np.ndarray) -> None:
        air[0] = (1 - 2.0 * codes.ravel()) @ channel

    def packet() -> bytes:
        csi = air[0] * np.exp(2j * np.pi * (rng.random() + rng.normal() * turns))
        csi += rng.normal(size=2 * SUBCARRIERS).view(complex)
        size = np.sqrt(np.mean(abs(csi) ** 2))
        header = struct.pack("<HbB6s4H", 0x1111, round(20 * np.log10(size)) - 90, 0, bytes(6), 0, 0, 0, 0x65)
        return header + (1000 * csi / size).view(float).astype("<i2").tobytes()

    with ExitStack() as stack:
        board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=latch))
        readings = {"bind": ANY_PORT, "kind": "csi"}
        config = write_config(folder / "csi.toml", [OPEN_SOURCE_RIS | {"port": board.port}], readings=readings)
        daemon = stack.enter_context(ChildDaemon(config))
        client = Client(daemon.ready["control"])
        options = ["--preset", "nexmon", "--from", "udp://:0", "--connect", "--endpoint", daemon.ready["readings"]]
        process = subprocess.Popen([sys.executable, "-m", "risctl", "feed", *options], stderr=subprocess.PIPE)
        stack.callback(process.wait)
        stack.callback(process.terminate)  # It then prints its own count.
        address = ("127.0.0.1", int(re.search(rb":(\d+)$", process.stderr.readline())[1]))
        sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        time.sleep(2)
        pids = [process.pid, daemon.process.pid]
        spent = np.array([*map(cpu_s, pids)])
        memory, states, began = [], [], time.monotonic()
        for sent in range(1, RATE_HZ * SECONDS + 1):
            time.sleep(max(0, began + sent / RATE_HZ - time.monotonic()))
            sender.sendto(packet(), address)
            if sent % (RATE_HZ * STEP_S) == 0:
                memory.append([resident_mb(SimpleNamespace(process=process)), resident_mb(daemon)])
                states.append(client.status()["readings"]["state"])
        seconds = time.monotonic() - began
        cores = ([*map(cpu_s, pids)] - spent) / seconds
        time.sleep(0.5)
        status = client.status()["readings"]
    received = status["counters"]["received"]
    heading(f"{RATE_HZ} packets a second of {SUBCARRIERS} subcarriers, for {SECONDS} s")
    row("packets a second at the daemon", f"{received / seconds:.0f}", "1000", received / seconds > 0.99 * RATE_HZ)
    gain_db = 10 * np.log10(np.mean(abs(air[0]) ** 2) / np.mean(np.sum(abs(channel) ** 2, axis=0)))
    row("state at the end", f"{status['state']}, {gain_db:+.1f} dB over a random pattern")
    row("share of a core: feed, daemon", f"{cores[0]:.0%}, {cores[1]:.0%}")
    row(f"state every {STEP_S} s", ", ".join(states))
    warm = [*states, "tracking"].index("tracking") + WARM_UP_STEPS
    for name, sizes in zip(("feed", "daemon"), np.transpose(memory), strict=True):
        row(f"{name}: MB every {STEP_S} s", " ".join(f"{size:.1f}" for size in sizes))
        if warm < len(sizes) - 1:
            growth, span = sizes[-1] - sizes[warm], f"from {(warm + 1) * STEP_S} s on"
            row(f"{name}: MB gained {span}", f"{growth:+.1f}", f"under {FLAT_MB}", growth < FLAT_MB)
            # A leak adds to every step. Arrays that are made once add to one.
            row(f"{name}: median MB gained in {STEP_S} s", f"{np.median(np.diff(sizes[warm:])):+.1f}")
        else:
            row(f"{name}: MB gained once warm", "it focused too late to tell", f"under {FLAT_MB}", False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
