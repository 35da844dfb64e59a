"""`risctl demo --readings`, and the walk of `--web`."""

import os
import re
import signal
import subprocess

import pytest

from daemons import eventually
from risctl import Surface
from risctl.arrays import decibels
from risctl.cli import demo_readings
from risctl.emulation.receiver import Radio, Receiver

ROW = re.compile(r"(?m)^ *\d+\.\d s  [a-z ]+? +([+-]\d+\.\d) +([+-]\d+\.\d)  (#*) *\|$")


def test_the_level_climbs_with_the_real_daemon_and_ctrl_c_leaves_nothing_behind(spawn, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch), "RISCTL_KERNEL": "numpy"}
    demo = spawn("-m", "risctl", "demo", "--readings", "--seconds", 60, env=environment, stdout=subprocess.PIPE)
    rows = (match for line in demo.stdout if (match := ROW.match(line)))
    assert any(float(row[1]) > float(row[2]) - 6 for row in rows)
    demo.send_signal(signal.SIGINT)
    demo.wait(30)
    assert not list(scratch.iterdir())


class PerfectDaemon:
    """Puts the optimum on the board whenever it is asked for its status, which is after each row is measured."""

    def __init__(self, receiver):
        self.receiver = receiver

    def status(self):
        receiver = self.receiver
        best = receiver.surface.solve(receiver.channel[0], receiver.channel[1:])
        receiver.latch(best.states)
        return {"readings": {"state": "tracking"}}


def test_the_chart_shows_true_levels_through_the_jump(capsys, monkeypatch):
    monkeypatch.setattr(demo_readings, "ROW_S", 0.01)
    surface = Surface(Surface.from_profile("opensourceris", 5.53e9).boards, "numpy")
    receiver = Receiver(surface, Radio(), send=None)
    before, after = demo_readings._watch(PerfectDaemon(receiver), receiver, 0.04)
    start, focused, jumped, recovered = ROW.findall(capsys.readouterr().out)
    for level, optimum, bar in (start, jumped):
        assert float(level) < float(optimum) - 10 and len(bar) < 10
    for level, optimum, bar in (focused, recovered):
        assert level == optimum and len(bar) == pytest.approx(float(level), abs=0.55)
    assert f"{before.level_db:+.1f}" == focused[0]
    assert after.optimum_db == pytest.approx(decibels(receiver.best_power() / receiver.random_power()))


def test_the_receiver_walks_a_step_for_each_pattern_once_it_is_found(monkeypatch):
    monkeypatch.setenv("RISCTL_KERNEL", "numpy")
    with demo_readings.bench(demo_readings.WALKING, demo_readings.STEP_M) as (client, receiver):
        start = receiver.room.channel().ravel()
        eventually(receiver.states.any)
        assert (receiver.channel == start).all()
        eventually(lambda: (receiver.channel != start).any(), 60)
        assert client.status()["readings"]["counters"]["used"]
        client.hold()
        places = (receiver.room.channel(steps * demo_readings.STEP_M).ravel() for steps in range(1, 500))
        assert any(receiver.channel == pytest.approx(channel) for channel in places)
