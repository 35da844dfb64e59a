"""The real daemon, given nothing but a receiver's readings."""

import json
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import zmq

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, raw_publisher
from rig import SIM
from risctl import CommandError, Publisher, Surface
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver


def readings_when(daemon, condition, timeout_s=40):
    return eventually(
        lambda: time.sleep(0.1) or (condition(now := daemon.client.status()["readings"]) and now), timeout_s
    )


def more(daemon, outcome, count):
    before = daemon.client.status()["readings"]["counters"][outcome]
    readings_when(daemon, lambda now: now["counters"][outcome] > before + count)


def rests(daemon, outcome, count):
    """Whether nothing is written to the board during so many more readings."""
    writes = daemon.board()["counters"]["writes"]
    more(daemon, outcome, count)
    return daemon.board()["counters"]["writes"] == writes


def test_late_untimed_powers_from_another_process_focus_the_board(start, spawn, tmp_path):
    endpoint, port = f"ipc://{tmp_path}/r", tmp_path / "board"
    words = f"-m risctl emulate opensourceris --link {port} --receiver {endpoint} --delay-ms 50".split()
    bench = spawn(*words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    daemon = start(OPEN_SOURCE_RIS | {"port": str(port)}, readings={"connect": endpoint})

    def loss_db():
        print("truth", file=bench.stdin, flush=True)
        return next(json.loads(line)["loss_db"] for line in bench.stdout if "loss_db" in line)

    readings = readings_when(daemon, lambda now: now["state"] == "tracking", 90)
    assert 40 < readings["delay_ms"] < 65
    eventually(lambda: np.median([time.sleep(0.03) or loss_db() for _ in range(15)]) < 1.5, 90)
    readings_when(daemon, lambda now: (now["gain_db"] or 0) > 12)
    print("mute", file=bench.stdin, flush=True)
    readings = readings_when(daemon, lambda now: now["state"] == "no readings" and not now["pending"])
    assert sum(readings["counters"].values()) == 2 * readings["counters"]["received"]
    eventually(lambda: loss_db() < 1.5)


def test_a_gnu_radio_stream_with_holds_leases_reloads_faults_and_a_recording(start, stack, cli):
    mounting = {"group": [4, 4]}
    socket, endpoint = raw_publisher()
    stack.enter_context(socket)
    surface = Surface.from_profile("opensourceris", 5.53e9, **mounting)
    receiver = Receiver(surface, Radio(rate_hz=300), lambda db, _: socket.send(np.float32(10 ** (db / 10)).tobytes()))
    board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
    daemon = start(
        OPEN_SOURCE_RIS | mounting | {"port": board.port},
        readings={"connect": endpoint, "format": "gnuradio-stream"},
        solver={"budget_ms": 0.001},
        control={"events": ANY_PORT},
        recording={"path": "run.sqlite"},
        service={"metrics": "127.0.0.1:0"},
    )
    client = daemon.client
    assert "delay found by itself" in cli("check", daemon.config).out
    stack.enter_context(receiver)

    def focused():
        return np.median([time.sleep(0.01) or receiver.power() for _ in range(15)]) > 0.75 * receiver.best_power()

    readings_when(daemon, lambda now: now["state"] == "tracking" and now["counters"]["used"] > 200)
    eventually(focused, 40)
    assert client.status()["solver"]["budget_misses"] > 0
    eventually(lambda: "over random patterns" in cli(f"status {daemon.option}").out)
    assert "delay" in cli(f"watch --count 1 {daemon.option}").out
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://{daemon.ready['metrics']}/metrics").read().decode()
    assert 'risctl_readings_total{outcome="used"}' in page
    assert "risctl_level_db " in page
    with zmq.Context.instance().socket(zmq.SUB) as events:
        events.rcvtimeo = 20_000
        events.subscribe("")
        events.connect(daemon.ready["events"])
        assert next(e for e in iter(events.recv_json, None) if e["event"] == "readings")["level_db"] is not None

    client.hold()
    assert focused()
    client.push([0] * 256)
    writes = daemon.board()["counters"]["writes"]
    level_db = 10 * np.log10(receiver.power())
    readings_when(daemon, lambda now: now["counters"]["held"] > 100 and abs(now["level_db"] - level_db) < 1.5)
    assert daemon.board()["counters"]["writes"] == writes
    client.resume()
    assert client.status()["readings"]["state"] != "learning"
    more(daemon, "used", 20)

    lease = daemon.raw({"command": "acquire"})["lease"]
    assert rests(daemon, "held", 20)
    assert daemon.raw({"command": "release", "lease": lease})["ok"]

    board.fault("reboot")
    readings_when(daemon, lambda now: now["counters"]["failed"] > 20)
    daemon.config.write_text(daemon.config.read_text().replace("[readings]", "[readings]\nrest_drop_db = 3"))
    client.reload()
    eventually(lambda: rests(daemon, "used", 100), 40)
    assert focused()

    eventually(lambda: cli("export run.sqlite -o run.npz") and len(np.load("run.npz")["states"]) > 300)
    h0, h = receiver.channel[0], receiver.channel[1:]
    rows = np.load("run.npz")
    errors_db = rows["power_db"] - [10 * np.log10(surface.power(h0, h, states)) for states in rows["states"]]
    assert np.quantile(np.abs(errors_db), 0.9) < 1
    fitted = cli("fit run.sqlite --json").json["states"]
    assert surface.power(h0, h, np.ravel(fitted)) > 0.7 * receiver.best_power()


MINE = """import os
import numpy as np

class Mine:
    time_limit_s = 0.5

    def __init__(self, surface, kind, seed):
        self.surface, self.count, self.top = surface, 0, (-np.inf, 0 * surface.levels)

    def ask(self):
        while os.path.exists(os.path.join(os.path.dirname(__file__), "hang")):
            pass
        self.count += 1
        return self.count >> self.surface.groups & 1

    def tell(self, states, reading):
        if reading > self.top[0]:
            self.top = (reading, states)

    def best(self):
        return self.top[1]
"""


def test_a_users_class_focuses_a_board_and_its_hang_harms_nothing(start, stack, cli):
    Path("mine.py").write_text(MINE)
    mounting = {"group": [8, 8]}
    socket, endpoint = raw_publisher()
    stack.enter_context(socket)
    surface = Surface.from_profile("opensourceris", 5.53e9, **mounting)
    receiver = Receiver(surface, Radio(rate_hz=300), lambda db, at: socket.send_json({"power_db": db, "time": at}))
    board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
    settings = {"connect": endpoint, "strategy": "mine.py:Mine", "delay_ms": 0, "window_ms": 4}
    daemon = start(OPEN_SOURCE_RIS | mounting | {"port": board.port}, readings=settings)
    stack.enter_context(receiver)
    unfocused = surface.power(receiver.channel[0], receiver.channel[1:], [0] * 256)
    assert "strategy mine.py:Mine" in cli("check", daemon.config).out
    readings = readings_when(daemon, lambda now: now["counters"]["used"] > 80)
    assert (readings["strategy"], readings["state"]) == ("mine.py:Mine", "running")
    eventually(lambda: ("strategy", "mine.py:Mine") in [(line["event"], line.get("name")) for line in daemon.log()])
    daemon.client.hold()
    eventually(lambda: receiver.power() > 0.9 * receiver.best_power() > unfocused)
    daemon.client.resume()

    Path("hang").touch()
    readings = readings_when(daemon, lambda now: now["state"] == "failed" and now["counters"]["failed"] > 30)
    assert "mine.py:Mine: ask() did not return in 0.5 s" in readings["problem"]
    eventually(lambda: rests(daemon, "failed", 30))  # Its last good pattern may still have been on its way.
    readings_when(daemon, lambda now: not now["pending"])
    assert daemon.board()["states"]

    Path("mine.py").write_text("import sys; sys.exit()")
    assert "readings.strategy" in cli("check", daemon.config, code=2).err
    with pytest.raises(CommandError, match="SystemExit"):
        daemon.client.reload()
    Path("mine.py").write_text(MINE)
    Path("hang").unlink()
    daemon.client.reload()
    readings_when(
        daemon, lambda now: now["state"] == "running" and now["counters"]["used"] > readings["counters"]["used"]
    )


def test_malformed_and_absurd_readings_are_counted_and_change_nothing(start, stack):
    daemon = start(SIM, readings={"bind": ANY_PORT, "silent_after_s": 60})  # The problem is shown for that long.
    publisher = stack.enter_context(Publisher(daemon.ready["readings"], bind=False))
    for _ in range(3):
        publisher.send_reading(response=1j)
    readings = readings_when(daemon, lambda now: now["counters"]["rejected"] == 3 and now["problem"])
    assert 'readings.kind = "complex"' in readings["problem"]
    assert (readings["state"], readings["pending"], daemon.board()["states"]) == ("no readings", 0, None)
