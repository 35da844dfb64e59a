"""What the tests share: a daemon process with its client, channels, and the oracle."""

import json
import os
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import zmq

from daemons import eventually
from risctl import Client, Publisher
from risctl.cli.child_daemon import ChildDaemon

ROOT = Path(__file__).parent.parent
RISCTL = [sys.executable, "-m", "risctl"]
SIM = {"name": "wall", "driver": "sim", "profile": "paper-limited-range", "rows": 2, "columns": 3}


def compile_c(*arguments, source=None):
    """Skips the test where there is no compiler, except in CI."""
    if not shutil.which("cc") and not os.environ.get("CI"):
        pytest.skip("needs a C compiler, cc")
    subprocess.run(["cc", *arguments], input=source, text=True, check=True)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def channel(size, seed=0):
    return gaussian(np.random.default_rng(seed), size + 1)


def exhaustive(h0, h, table):
    """The best power, by trying every pattern."""
    totals = np.array([h0])
    for terms in h[:, None] * table:
        totals = (totals[:, None] + terms).ravel()
    return np.abs(totals).max() ** 2


class Daemon(ChildDaemon):
    def __init__(self, config, environment=None):
        super().__init__(config, {"RISCTL_KERNEL": "numpy"} | (environment or {}))  # It starts a second sooner.

    def __exit__(self, *exception):
        if "publisher" in vars(self):
            self.publisher.close()
        super().__exit__(*exception)
        assert "Traceback" not in self.log_path.read_text()

    @cached_property
    def client(self):
        return Client(self.ready["control"], timeout_s=10)

    @cached_property
    def publisher(self):
        return Publisher(self.ready["estimates"], bind=False)

    @property
    def option(self):
        return f"--endpoint {self.ready['control']}"

    def send(self, values, **stamps):
        self.publisher.send(values[0], values[1:], **stamps)

    def best(self, values, algorithm="optimal"):
        return self.client.surface().solve(values[0], values[1:], algorithm).states.tolist()

    def board(self, index=0):
        return self.client.status()["boards"][index]

    def settled(self, received):
        """The counters that are not zero, once this many estimates have met their fate."""
        status = eventually(
            lambda: (s := self.client.status())["counters"]["received"] >= received and not s["pending"] and s
        )
        return {name: count for name, count in status["counters"].items() if count}

    def raw(self, *frames):
        with zmq.Context.instance().socket(zmq.REQ) as socket:
            socket.linger, socket.rcvtimeo = 0, 10_000
            socket.connect(self.ready["control"])
            socket.send_multipart([f if isinstance(f, bytes) else json.dumps(f).encode() for f in frames])
            return socket.recv_json()
