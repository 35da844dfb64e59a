"""The real daemon, given nothing but a receiver's readings."""

import json
import subprocess
import time
import urllib.request

import numpy as np

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from rig import SIM
from risctl import Publisher, Surface
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver


def readings_when(daemon, condition, timeout_s=40):
    return eventually(
        lambda: time.sleep(0.1) or (condition(now := daemon.client.status()["readings"]) and now), timeout_s
    )


def test_late_untimed_powers_from_another_process_focus_the_board(start, spawn, tmp_path):
    endpoint, port = f"ipc://{tmp_path}/r", tmp_path / "board"
    words = f"-m risctl emulate opensourceris --link {port} --receiver {endpoint} --delay-ms 50".split()
    bench = spawn(*words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    daemon = start(OPEN_SOURCE_RIS | {"port": str(port)}, readings={"connect": endpoint})

    def loss_db():
        print("truth", file=bench.stdin, flush=True)
        return next(json.loads(line)["loss_db"] for line in bench.stdout if "loss_db" in line)

    readings = readings_when(daemon, lambda now: now["state"] == "tracking", 90)
    assert 47 < readings["delay_ms"] < 56
    eventually(lambda: np.median([time.sleep(0.03) or loss_db() for _ in range(15)]) < 1.5, 90)
    assert daemon.client.status()["readings"]["gain_db"] > 12
    print("mute", file=bench.stdin, flush=True)
    readings = readings_when(daemon, lambda now: now["state"] == "no readings" and not now["pending"])
    assert sum(readings["counters"].values()) == 2 * readings["counters"]["received"]
    eventually(lambda: loss_db() < 1.5)


def test_holds_reloads_and_faults_keep_what_was_learned(start, stack, cli):
    mounting = {"group": [4, 4]}
    publisher = stack.enter_context(Publisher(ANY_PORT))
    surface = Surface.from_profile("opensourceris", 5.53e9, **mounting)
    receiver = Receiver(surface, Radio(rate_hz=300), lambda db, _: publisher.send_reading(db, wait=False))
    board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
    entry = OPEN_SOURCE_RIS | mounting | {"port": board.port}
    daemon = start(entry, readings={"connect": publisher.endpoint}, service={"metrics": "127.0.0.1:0"})
    client = daemon.client
    stack.enter_context(receiver)
    readings_when(daemon, lambda now: now["state"] == "tracking" and now["counters"]["used"] > 200)

    client.hold()
    assert receiver.power() > 0.7 * receiver.best_power()
    client.push([0] * 256)
    writes = daemon.board()["counters"]["writes"]
    level_db = 10 * np.log10(receiver.power())
    held = readings_when(daemon, lambda now: now["counters"]["held"] > 100 and abs(now["level_db"] - level_db) < 1.5)
    assert daemon.board()["counters"]["writes"] == writes
    daemon.config.write_text(daemon.config.read_text().replace("[readings]", "[readings]\nmax_probe_db = 1"))
    client.reload()
    client.resume()
    assert client.status()["readings"]["state"] != "learning"
    readings_when(daemon, lambda now: now["counters"]["used"] > held["counters"]["used"] + 50)

    board.fault("reboot")
    failed = readings_when(daemon, lambda now: now["counters"]["failed"] > 50)
    readings_when(daemon, lambda now: now["counters"]["used"] > failed["counters"]["used"] + 100)
    assert "over random patterns" in cli(f"status {daemon.option}").out
    assert "ms" in cli(f"watch --count 1 {daemon.option}").out
    page = urllib.request.urlopen(f"http://{daemon.ready['metrics']}/metrics").read().decode()
    assert 'risctl_readings_total{outcome="used"}' in page


def test_malformed_and_absurd_readings_are_counted_and_change_nothing(start, stack):
    daemon = start(SIM, readings={"bind": ANY_PORT})
    publisher = stack.enter_context(Publisher(daemon.ready["readings"], bind=False))
    for _ in range(3):
        publisher.send_reading(response=1j)
    readings = readings_when(daemon, lambda now: now["counters"]["rejected"] == 3 and now["problem"])
    assert 'readings.kind = "complex"' in readings["problem"]
    assert (readings["state"], readings["pending"], daemon.board()["states"]) == ("no readings", 0, None)
