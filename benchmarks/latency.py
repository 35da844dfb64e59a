"""What the daemon adds to the wire: against a bare forwarder, and under a flood."""

import multiprocessing
import select
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from daemons import OPEN_SOURCE_RIS, raw_publisher, write_config
from report import heading, row
from risctl import Client, Surface
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.firmware import HangUp
from risctl.emulation.transports import PtyTransport, TcpTransport
from risctl.simulation.fading import channels

POOL = np.array(list(islice(channels(256), 2000)), dtype="<c8")
RUNS, ROUNDS, GAP_S = 5, 1000, 0.004
DRIVERS = ("opensourceris", "framed", "generic", "openris")
TARGET = 1.6
FLOOD_HZ, FLOOD_S = 2000, 10
FRAME_S, WIRE_LIMIT = 68 * 10 / 115200, 158
FORWARDER = """
import sys, serial, zmq
port, socket = serial.serial_for_url(sys.argv[2], 115200), zmq.Context().socket(zmq.SUB)
socket.subscribe("")
socket.connect(sys.argv[1])
while True:
    payload = socket.recv_multipart()[-1]
    port.write({frame})
    port.read({reply_bytes})
"""
# Every driver on a pty is held against the same forwarder. OpenRIS is on TCP, and so is its forwarder.
FORWARDERS = {
    "opensourceris": FORWARDER.format(frame=r'b"!0x" + payload[:32].hex().encode() + b"\n"', reply_bytes=4),
    "openris": FORWARDER.format(frame=repr(b"01" + b" ".join([b"0"] * 512)), reply_bytes=1),
}


def message(seq: int) -> list[bytes]:
    return [b"", b'{"seq": %d}' % seq, POOL[seq % len(POOL)].tobytes()]


class Lane:
    """A publisher, and a pty or socket with an unpaced board at its far end."""

    def __init__(self, driver: str, link: Path) -> None:
        self.socket, self.endpoint = raw_publisher()
        self.firmware = create_firmware(driver)
        self.transport = TcpTransport(0) if self.firmware.tcp else PtyTransport(link)
        self.transport.plug()

    def close(self) -> None:
        self.transport.unplug()
        self.socket.close()

    def answer(self, seconds: float) -> None:
        deadline = time.perf_counter() + seconds
        while select.select(self.transport.descriptors(), [], [], max(0, deadline - time.perf_counter()))[0]:
            data = self.transport.read()
            pieces = [data] if self.firmware.tcp else [bytes([byte]) for byte in data]
            try:
                self.transport.write(b"".join(self.firmware.receive(piece, False) for piece in pieces))
            except HangUp as last_words:
                self.transport.write(*last_words.args)
                self.transport.hang_up()

    def time_first_byte(self, seq: int) -> float:
        frames, before, watched = message(seq), self.firmware.codes, self.transport.descriptors()
        start = time.perf_counter()
        self.socket.send_multipart(frames)
        select.select(watched, [], [], 5)
        elapsed = time.perf_counter() - start
        self.answer(GAP_S)
        while self.firmware.codes is before:
            if time.perf_counter() - start > 10:
                raise TimeoutError(f"estimate {seq} never reached the board")
            self.answer(GAP_S)
        return elapsed


def first_byte_run(folder: Path, driver: str) -> list[float]:
    """The ratio of the medians, then our median and the forwarder's, then the same at p99, in microseconds."""
    plain = driver if driver in FORWARDERS else "opensourceris"
    with closing(Lane(driver, folder / "ours")) as ours, closing(Lane(plain, folder / "bare")) as bare:
        board = {"driver": driver, "port": ours.transport.port, "options": dict(ours.firmware.spec.options)}
        config = write_config(
            folder / "latency.toml",
            [OPEN_SOURCE_RIS | board],
            estimates={"connect": ours.endpoint},
            recording={"path": "latency.sqlite"},
        )
        command = [sys.executable, "-c", FORWARDERS[plain], bare.endpoint, bare.transport.port]
        with ChildDaemon(config), subprocess.Popen(command) as forwarder:
            try:
                ours.socket.recv(), bare.socket.recv(), bare.answer(0.1), ours.answer(1.5)
                times = [[lane.time_first_byte(seq) for lane in (ours, bare)] for seq in range(100 + ROUNDS)][100:]
            finally:
                forwarder.kill()
    medians, p99s = 1e6 * np.percentile(times, [50, 99], axis=0)
    return [medians[0] / medians[1], *medians, *p99s]


def repeated(run, *arguments) -> np.ndarray:
    """Each of a run's figures, as its median over RUNS runs with a new daemon and folder for each."""
    figures = []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as name:
            figures.append(run(Path(name), *arguments))
    return np.median(figures, axis=0)


def first_byte() -> None:
    for driver in DRIVERS:
        ratio, median, bare_median, p99, bare_p99 = repeated(first_byte_run, driver)
        measure = f"Publish to first byte against a bare forwarder, recording on: `{driver}`"
        measured = f"{ratio:.2f}x ({median:.0f} us against {bare_median:.0f} us)"
        row(measure, measured, f"at most {TARGET}x", ratio <= TARGET)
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


def flood_run(folder: Path) -> list[float]:
    """Confirmed updates a second, then the estimates' age in seconds at the median and at p99."""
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
    return [applied / (sent[-1] - sent[0]), *np.percentile(ages, [50, 99])]


def flood() -> None:
    rate, age, late = repeated(flood_run)
    share = rate / WIRE_LIMIT
    row("Confirmed updates under a 2 kHz flood", f"{share:.0%} of the limit ({rate:.0f} a second)", "90%", share >= 0.9)
    measured = f"{age / FRAME_S:.2f} frames ({1e3 * age:.2f} ms; p99 {1e3 * late:.2f} ms)"
    row("Age of the estimate at its frame's first byte", measured, "at most 0.5", age <= FRAME_S / 2)


def processor_ticks() -> np.ndarray:
    return np.array(Path("/proc/stat").read_text().split()[1:9], dtype=float)


if __name__ == "__main__":
    heading(f"Daemon (N = 256; each figure is the median of {RUNS} runs)")
    for measure in (first_byte, flood):
        before = processor_ticks()
        measure()
        spent = processor_ticks() - before
        row("Processor time that a hypervisor took meanwhile", f"{spent[7] / spent.sum():.0%}")
