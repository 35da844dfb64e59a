"""What the real daemon remembers of a receiver, from one run to the next."""

import time
from pathlib import Path

import numpy as np
import pytest

from daemons import OPEN_SOURCE_RIS, eventually, raw_publisher
from risctl import InputError, Learner, Surface, steer
from risctl.config.settings import ReadingsSettings
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio
from risctl.service.readings.delay import Timing
from risctl.service.readings.saved_learning import SavedLearning
from slow_receiver import ReceiverOn

TX_M = [0.3, 0, 1]


def test_a_restart_keeps_the_focus_and_the_delay(start, stack, cli):
    socket, endpoint = raw_publisher()
    stack.enter_context(socket)
    surface = Surface.from_profile("opensourceris", 5.53e9)
    h = steer(surface, tx_m=TX_M, rx_deg=(-25, 10)).h
    channel = np.append(20, h / abs(h).mean())
    receiver = ReceiverOn(channel, surface, Radio(rate_hz=200), lambda db, _: socket.send_json({"power_db": db}))
    board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
    stack.enter_context(receiver)

    def run():
        return start(OPEN_SOURCE_RIS | {"port": board.port}, readings={"connect": endpoint, "tx_m": TX_M})

    def readings():
        return time.sleep(0.02) or daemon.client.status()["readings"]

    daemon = run()
    eventually(lambda: readings()["direction"] == pytest.approx([-25, 10], abs=5), 60)
    eventually(lambda: "azimuth -2" in cli(f"status {daemon.option}").out)
    eventually(lambda: readings()["state"] == "tracking", 30)  # Nothing else is saved.
    daemon.client.hold()
    daemon.stop()

    daemon = run()
    daemon.client.resume()
    shares = []
    eventually(lambda: shares.append(receiver.power() / receiver.best_power()) or readings()["state"] == "tracking", 30)
    assert np.median(shares) > 0.6
    assert not [line for line in daemon.log() if "ignored" in line["event"]]


def test_saved_files_come_back_whole_or_are_named_and_ignored(monkeypatch):
    warned = []
    monkeypatch.setattr("risctl.journal.log.warning", lambda event, path, reason: warned.append(path))
    surface, other = (Surface.from_profile("ideal-1bit", rows=2, columns=columns) for columns in (2, 3))
    saved, settings = SavedLearning(Path("new/state.json"), []), ReadingsSettings()
    assert (saved.timing(surface, 0), saved.learner(surface, settings, {}), warned) == (None, None, [])
    saved.save_timing(Timing(0.04, 0.06, 0.05, 0.01, 0.5, [(2.0, np.array([0, 1, 1, 0]))]), surface, 0)
    saved.save_learner(Learner(surface))
    eventually(lambda: not saved.unsaved())
    timing = saved.timing(surface, 0)
    assert (timing.far_s, timing.extremes[0][1].tolist()) == (0.06, [0, 1, 1, 0])
    assert saved.learner(surface, settings, {})
    assert (saved.timing(other, 0), saved.learner(other, settings, {})) == (None, None)
    for path in Path("new").iterdir():
        path.write_bytes(path.read_bytes()[:-20])
    assert (saved.timing(surface, 0), saved.learner(surface, settings, {})) == (None, None)
    assert warned == [str(Path("new", name)) for name in ("state.delay.json", "state.learned.json")] * 2


@pytest.mark.parametrize("keys", [{"tx_m": [0, 0, -1]}, {"tx_m": [1, 2]}, {"tx_m": TX_M, "strategy": "toggle"}])
def test_a_transmitter_that_cannot_be_meant_is_refused(keys):
    with pytest.raises(InputError, match="tx_m"):
        ReadingsSettings.parse(keys)
