"""A command that stays running, and several meters as one."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from rig import ROOT
from risctl import CommandMeter, InputError, MeterGroup, RisctlError

START = "import os, sys, time\nprint(os.getpid(), file=open('pids', 'a'), flush=True)\n"


def running(body, **options):
    return CommandMeter([sys.executable, "-S", "-c", START + body], keep_running=True, **options)


def pids():
    return [int(pid) for pid in Path("pids").read_text().split()]


def alive(pid):
    for _ in range(200):
        with suppress(OSError):
            if Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z":
                time.sleep(0.01)
                continue
        return False
    return True


def test_banners_echoes_and_extra_lines_are_never_readings():
    body = """
print("-99\\n1 -99")
last = ""
for n, request in enumerate(map(str.strip, sys.stdin)):
    print(last, -98)
    print(request)
    print("chatter " * 20000, file=sys.stderr)
    print("OO" + request, -n)
    print(request, -97)
    print(-96)
    last = request
"""
    with running(body) as meter:
        assert [meter() for _ in range(20)] == [-n for n in range(20)]
    assert len(pids()) == 1 and not alive(pids()[0])


def test_after_a_timeout_it_is_started_afresh():
    body = """
for request in sys.stdin:
    if os.path.exists("hang"):
        os.remove("hang")
        time.sleep(60)
    print(request.strip(), len(open("pids").readlines()))
"""
    with running(body, timeout_s=0.7) as meter:
        starts = meter()
        Path("hang").touch()
        assert meter() > starts
        assert not any(map(alive, pids()[:-1]))


def test_a_child_that_ignores_signals_is_ended_with_what_it_started(monkeypatch):
    monkeypatch.setattr("risctl.instruments.resident.GRACE_S", 0.05)
    body = """
import signal
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if child := os.fork():
    print(input(), child)
time.sleep(60)
"""
    with running(body) as meter:
        grandchild = int(meter())
        os.kill(grandchild, 0)
    assert not alive(pids()[0]) and not alive(grandchild)


def test_failures_say_what_to_do():
    for body, timeout_s, words in (
        ("sys.exit('no radio found')", 30, "exited with 1: no radio found"),
        ("print(-41)", 30, "must keep running"),
        ("for _ in sys.stdin: print(-41)", 0.2, "that line, a space and the reading"),
        ("print(input(), 'overflow')", 30, "printed 'overflow'"),
    ):
        with running(body, timeout_s=timeout_s) as meter, pytest.raises(RisctlError, match=words):
            meter()
    with pytest.raises(InputError, match="cannot run"):
        CommandMeter(["./missing"], keep_running=True)()
    with pytest.raises(InputError, match="as a list"):
        CommandMeter("python meter.py")


def test_the_example(cli):
    found = cli("meter --json --keep-running --", sys.executable, ROOT / "examples/running_meter.py").json
    assert found["receivers"][0]["level_db"] == pytest.approx(-39.9, abs=0.2) and not found["warnings"]


def test_a_group_keeps_its_receivers_in_order_and_refuses_unlike_meters():
    def meter(line, **options):
        return CommandMeter(["echo", line], **options)

    band = {"frequencies_hz": [5e9, 6e9]}
    group = MeterGroup([meter("1 2", **band), meter("3 4 5 6", receivers=2, **band)])
    assert group().tolist() == [[1, 2], [3, 4], [5, 6]] and group.frequencies_hz.tolist() == [5e9, 6e9]
    with pytest.raises(InputError, match="one run takes one kind"):
        MeterGroup([lambda: 1j, lambda: -40.0])()
    with pytest.raises(InputError, match="meter 1 gives complex"):
        MeterGroup([meter("1"), meter("1j", kind="complex")])
    with pytest.raises(InputError, match=r"meter 1 2 points from 5 to 6\.1 GHz"):
        MeterGroup([meter("1 2", **band), meter("1 2", frequencies_hz=[5e9, 6.1e9])])
