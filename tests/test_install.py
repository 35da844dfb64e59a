"""The wheel, the demo, and a driver in a package of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

from daemons import eventually, write_config
from rig import ROOT, SIM, Daemon


def install(source):
    """Builds and installs into a folder of its own, with no network. Returns the environment that finds it."""
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return {"PYTHONPATH": str(Path("site").absolute()), "RISCTL_KERNEL": "numpy"}


def processes_in(folder):
    found = []
    for entry in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [entry] * (str(folder).encode() in entry.read_bytes())
        except OSError:
            continue
    return found


def test_the_demo_runs_from_a_wheel_and_leaves_nothing_behind(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | install(ROOT) | {"TMPDIR": str(scratch), "XDG_STATE_HOME": str(scratch)}
    assert Path("site/risctl/profiles/opensourceris.toml").exists() and Path("site/risctl/cli/config.template").exists()
    assert Path("site/risctl/instruments/presets/keysight-pna.toml").exists()
    printed = subprocess.check_output(["site/bin/risctl", "demo", "--seconds", "2"], env=environment, text=True)
    gains = {
        name: float(re.search(rf"(?m)^{name} +(\S+) dB", printed)[1])
        for name in ("on the board", "Algorithm 1", "EAPQ")
    }
    assert gains["Algorithm 1"] > gains["EAPQ"] > 10 and gains["Algorithm 1"] >= gains["on the board"] >= gains["EAPQ"]
    assert "\x1b" not in printed and not list(scratch.iterdir()) and not processes_in(scratch)


def test_the_demos_daemon_dies_with_it(spawn, tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path), "RISCTL_KERNEL": "numpy"}
    demo = spawn("-m", "risctl", "demo", env=environment, stdout=subprocess.PIPE)
    assert "applied" in demo.stdout.readline() and processes_in(tmp_path / "risctl-demo-")
    demo.kill()
    eventually(lambda: not processes_in(tmp_path / "risctl-demo-"))


def test_the_example_driver_installs_conforms_and_drives_a_board(spawn):
    environment = install(ROOT / "examples/driver")
    options = {"env": os.environ | environment, "stdout": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    suite = spawn("-m", "risctl", "conformance", "echo", **options)
    emulator = spawn("-m", "risctl", "emulate", "echo", "--rows", 2, "--columns", 3, "--bits", 2, "--show", **options)
    board = SIM | {"driver": "echo", "port": emulator.stdout.readline().strip()}
    with Daemon(write_config(Path("c.toml").absolute(), [board]), environment) as daemon:
        assert daemon.client.push([1, 2, 3, 0, 1, 2])["confirmed"]
    assert emulator.stdout.readline() == "0x6C60\n"
    assert suite.wait(60) == 0, suite.stdout.read()
