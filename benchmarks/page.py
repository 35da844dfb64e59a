"""The page in headless Chromium, beside a daemon with 4,096 elements under a 2 kHz flood.

Usage: python page.py [SECONDS]
"""

import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import count, islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from playwright.sync_api import sync_playwright

from daemons import OPEN_SOURCE_RIS, resident_mb, write_config
from report import heading, row
from risctl import Client, Publisher
from risctl.cli.child_daemon import ChildDaemon
from risctl.simulation.fading import channels

RATE_HZ = 2000
FRAME_GAPS = """seconds => new Promise(done => {
    const times = [];
    const next = now => (times.push(now), now - times[0] < 1e3 * seconds ? requestAnimationFrame(next) : done(times));
    requestAnimationFrame(next);
})"""


def flood(endpoint: str) -> None:
    rows, publisher = list(islice(channels(4096), 50)), Publisher(endpoint, bind=False)
    started = time.monotonic()
    for number in count():
        publisher.send(rows[number % 50][0], rows[number % 50][1:])
        time.sleep(max(0, started + number / RATE_HZ - time.monotonic()))


def main(seconds: int = 150) -> None:
    heading("The page (4,096 simulated elements, a 2 kHz flood)")
    with ExitStack() as stack:
        board = OPEN_SOURCE_RIS | {"driver": "sim", "rows": 64, "columns": 64}
        config = write_config(Path(stack.enter_context(tempfile.TemporaryDirectory()), "page.toml"), [board])
        daemon = stack.enter_context(ChildDaemon(config))
        client = Client(daemon.ready["control"])
        sender = multiprocessing.get_context("spawn").Process(target=flood, args=(daemon.ready["estimates"],))
        sender.start()
        stack.callback(sender.kill)

        def pace(wait) -> tuple[float, float, object]:
            before, start = client.status()["counters"]["received"], time.monotonic()
            result, status = wait(), client.status()
            rate = (status["counters"]["received"] - before) / (time.monotonic() - start)
            return rate, status["latency_ms"]["ready"]["p50"], result

        time.sleep(3)
        alone = pace(lambda: time.sleep(10))
        words = ["-m", "risctl", "web", "--endpoint", client.endpoint, "--bind", "127.0.0.1:0"]
        server = stack.enter_context(subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, text=True))
        stack.callback(server.terminate)
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1360, "height": 800})
        page.goto(server.stdout.readline().strip())
        tools = page.context.new_cdp_session(page)

        def memory_mb() -> np.ndarray:
            tools.send("HeapProfiler.collectGarbage")
            heap = tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
            return np.array([heap, resident_mb(SimpleNamespace(process=server))])

        time.sleep(10)
        watched = pace(lambda: np.diff(page.evaluate(FRAME_GAPS, 10)))
        early = memory_mb()
        time.sleep(seconds)
        late = memory_mb()
    row("Estimates taken a second, with the page and without", f"{watched[0]:.0f} and {alone[0]:.0f}")
    row("Arrival to bitmap, with the page and without", f"{watched[1]:.2f} ms and {alone[1]:.2f} ms")
    row("Time between the browser's frames", "{:.0f} ms, p99 {:.0f} ms".format(*np.percentile(watched[2], [50, 99])))
    for name, before, after in zip(("The page's heap", "The server's memory"), early, late, strict=True):
        row(f"{name}, {seconds} s apart", f"{before:.1f} MB and {after:.1f} MB", "flat", after - before < 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
