"""docs/tutorial.md, followed command by command."""

import json
import re
import subprocess
import urllib.request
from pathlib import Path

from daemons import eventually
from rig import ROOT

FOCUSED_DB = 3
"""Below the optimum. A random pattern is 11 to 17 dB below."""
EXTRA_OPTIONS = {"emulate": "--no-pacing", "watch": "--count 1", "identify": "--dwell 0", "web": "--bind 127.0.0.1:0"}
"""For a run that is quick, has nobody at the keyboard, and takes no default port."""


def steps():
    """Each prompt, what is typed at it, and the output shown."""
    blocks = re.findall(r"(?s)```console\n(.*?)```", (ROOT / "docs/tutorial.md").read_text())
    return re.findall(r"(?m)^([$>]) (.*)\n((?:[^$>].*\n)*)", "".join(blocks))


def private(text):
    """With sockets in the test's folder for the default ports."""
    return text.replace("tcp://127.0.0.1:", "ipc://")


def words(text):
    return set(re.findall(r"[a-z_]{2,}", private(text).replace("numba", "numpy")))


def test_the_tutorial_ends_with_a_focused_board(cli, spawn, monkeypatch, tmp_path):
    monkeypatch.setenv("RISCTL_ENDPOINT", private("tcp://127.0.0.1:5556"))
    monkeypatch.setenv("RISCTL_KERNEL", "numpy")
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    running, losses_db = {}, []

    def type_in(line):
        print(line, file=running["emulate"].stdin, flush=True)

    def loss_db():
        type_in("truth")
        return json.loads(running["emulate"].stdout.readline())["loss_db"]

    for prompt, typed, shown in steps():
        if typed == "truth":
            losses_db.append(loss_db())
            continue
        if prompt == ">":
            type_in(typed)
            eventually(lambda: loss_db() > 2 * FOCUSED_DB)
            continue
        line = private(typed).removeprefix("risctl ").removesuffix(" | cat")
        command = line.split()[0]
        line += f" {EXTRA_OPTIONS.get(command, '')}"
        if command in ("emulate", "run", "web"):
            with open(f"{command}.log", "w") as log:
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
                running[command] = spawn("-m", "risctl", *line.split(), **pipes)
        if command == "emulate":
            assert [running[command].stdout.readline() for _ in range(2)] == private(shown).splitlines(True)[:2]
        elif command == "run":
            eventually(lambda: "ready" in Path("run.log").read_text(), 60)
        elif command == "web":
            with urllib.request.urlopen(running[command].stdout.readline().strip(), timeout=10) as page:
                assert b"Take control" in page.read()
        elif command == "watch":  # In this order, as the state is still "tracking" for a moment after a jump.
            eventually(lambda line=line: loss_db() < FOCUSED_DB and cli(line).out.startswith("tracking;"), 60)
        else:
            output = cli(line)
            assert words(shown) <= words(output.out + output.err), typed
            assert "no confirmed focus" not in output.err
        if command == "init":
            assert "min_gain_db" not in Path("risctl.toml").read_text()  # It does nothing for readings.
            Path("risctl.toml").write_text(private(Path("risctl.toml").read_text()))

    _, all_off_db, kept_db = losses_db
    assert kept_db < FOCUSED_DB and all_off_db > 10
    eventually(lambda: loss_db() < FOCUSED_DB)
    assert [name for name in running if "Traceback" in Path(f"{name}.log").read_text()] == []
