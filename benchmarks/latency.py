"""What the daemon adds to the wire: against a bare forwarder, and under a flood."""

import multiprocessing
import os
import select
import subprocess
import sys
import tempfile
import time
import tty
from itertools import islice
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, raw_publisher, write_config
from report import heading, row
from risctl import Client, Surface
from risctl.cli.child import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.estimation.synthetic import channels

POOL = np.array(list(islice(channels(256), 2000)), dtype="<c8")
ROUNDS, GAP_S = 2000, 0.004
FLOOD_HZ, FLOOD_S = 2000, 10
FRAME_S, WIRE_LIMIT = 68 * 10 / 115200, 158
FORWARDER = """
import sys, serial, zmq
port, socket = serial.Serial(sys.argv[2], 115200), zmq.Context().socket(zmq.SUB)
socket.subscribe("")
socket.connect(sys.argv[1])
while True:
    payload = socket.recv_multipart()[-1]
    port.write(b"!0x" + payload[:32].hex().encode() + b"\\n")
    port.read(4)
"""


def message(seq: int) -> list[bytes]:
    return [b"", b'{"seq": %d}' % seq, POOL[seq % len(POOL)].tobytes()]


class Lane:
    """A publisher, and a pty with an unpaced board at its far end."""

    def __init__(self) -> None:
        self.socket, self.endpoint = raw_publisher()
        self.master, slave = os.openpty()
        tty.setraw(slave)
        self.port, self.firmware = os.ttyname(slave), create_firmware("opensourceris")

    def answer(self, seconds: float) -> None:
        deadline = time.perf_counter() + seconds
        while select.select([self.master], [], [], max(0, deadline - time.perf_counter()))[0]:
            os.write(self.master, b"".join(self.firmware.receive(bytes([b]), False) for b in os.read(self.master, 999)))

    def time_first_byte(self, seq: int) -> float:
        frames, before = message(seq), self.firmware.codes
        start = time.perf_counter()
        self.socket.send_multipart(frames)
        select.select([self.master], [], [], 5)
        elapsed = time.perf_counter() - start
        self.answer(GAP_S)
        while self.firmware.codes is before:
            self.answer(GAP_S)
        return elapsed


def first_byte(folder: Path) -> None:
    ours, bare = Lane(), Lane()
    config = write_config(
        folder / "latency.toml",
        [OPEN_SOURCE_RIS | {"port": ours.port}],
        estimates={"connect": ours.endpoint},
        recording={"path": "latency.sqlite"},
    )
    with (
        ChildDaemon(config),
        subprocess.Popen([sys.executable, "-c", FORWARDER, bare.endpoint, bare.port]) as forwarder,
    ):
        try:
            ours.socket.recv(), bare.socket.recv(), ours.answer(1.5)
            times = [[lane.time_first_byte(seq) for lane in (ours, bare)] for seq in range(100 + ROUNDS)][100:]
        finally:
            forwarder.kill()
    (median, bare_median), (p99, bare_p99) = 1e6 * np.percentile(times, [50, 99], axis=0)
    ratio = median / bare_median
    measured = f"{ratio:.2f}x ({median:.0f} us against {bare_median:.0f} us)"
    row("Publish to first byte against a bare forwarder, recording on", measured, "at most 1.75x", ratio <= 1.75)
    row("The same at p99", f"{p99:.0f} us against {bare_p99:.0f} us")


def publish_flood(pipe) -> None:
    socket, endpoint = raw_publisher()
    pipe.send(endpoint)
    socket.recv(), pipe.recv()
    start, times = time.monotonic(), []
    for seq in range(FLOOD_HZ * FLOOD_S):
        time.sleep(max(0, start + seq / FLOOD_HZ - time.monotonic()))
        times.append(time.monotonic())
        socket.send_multipart(message(seq))
    pipe.send(times)


def flood(folder: Path) -> None:
    surface = Surface.from_profile("opensourceris", 5.53e9)
    origin = {surface.solve(r[0], r[1:]).states.astype(np.uint8).tobytes(): n for n, r in enumerate(POOL)}
    processes, frames = multiprocessing.get_context("spawn"), []
    pipe, far_end = processes.Pipe()
    processes.Process(target=publish_flood, args=(far_end,), daemon=True).start()
    emulator = Emulator(create_firmware("opensourceris"), on_latch=lambda c: frames.append((emulator.last_input, c)))
    with emulator:
        board = OPEN_SOURCE_RIS | {"port": emulator.port}
        with ChildDaemon(write_config(folder / "flood.toml", [board], estimates={"connect": pipe.recv()})) as daemon:
            pipe.send("go")
            sent = np.array(pipe.recv())
            applied = Client(daemon.ready["control"]).status()["counters"]["applied"]
    ages = []
    for at, codes in frames:
        if codes.tobytes() in origin:  # Not so for a pattern that a stall left to EAPQ.
            candidates = sent[origin[codes.tobytes()] :: len(POOL)]
            ages.append(at - candidates[candidates < at].max())
    rate, (age, late) = applied / (sent[-1] - sent[0]), np.percentile(ages, [50, 99])
    share = rate / WIRE_LIMIT
    row("Confirmed updates under a 2 kHz flood", f"{share:.0%} of the limit ({rate:.0f} a second)", "90%", share >= 0.9)
    measured = f"{age / FRAME_S:.2f} frames ({1e3 * age:.2f} ms; p99 {1e3 * late:.2f} ms)"
    row("Age of the estimate at its frame's first byte", measured, "at most 0.5", age <= FRAME_S / 2)


def processor_ticks() -> np.ndarray:
    return np.array(Path("/proc/stat").read_text().split()[1:9], dtype=float)


if __name__ == "__main__":
    heading("Daemon (N = 256, Open Source RIS driver)")
    with tempfile.TemporaryDirectory() as name:
        for measure in (first_byte, flood):
            before = processor_ticks()
            measure(Path(name))
            spent = processor_ticks() - before
            row("Processor time that a hypervisor took meanwhile", f"{spent[7] / spent.sum():.0%}")
