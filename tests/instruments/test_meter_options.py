"""Instruments on the command line, against mocks."""

import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import risctl
from daemons import OPEN_SOURCE_RIS
from rig import SIM
from risctl.arrays import gaussian
from risctl.emulation.instrument import Instrument
from risctl.emulation.scene import Scene, Turntable
from risctl.estimation.geometry import Place

AXIS = np.linspace(5.4e9, 5.6e9, 5)
SMALL = {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 2, "columns": 4}


def mock(stack, name="rs-znb", level=0.01, noise=0.001, axis=AXIS):
    rng = np.random.default_rng(0)
    return stack.enter_context(Instrument(name, lambda f: level + noise * gaussian(rng, len(f)), axis, 0.001))


def test_meter_shows_the_level_and_noise_of_each_instrument(cli, stack):
    one, two = mock(stack), mock(stack, "keysight-ena", 0.1, 0.0001)
    line = f"meter --meter rs-znb --resource {one.address} --meter keysight-ena --resource {two.address}"
    found = cli(f"{line} --readings 30 --band 5.45:5.6GHz --json").json
    assert [receiver["level_db"] for receiver in found["receivers"]] == pytest.approx([-40, -20], abs=0.3)
    assert [receiver["noise_db"] for receiver in found["receivers"]] == pytest.approx([-60, -80], abs=1.5)
    assert (found["frequencies_hz"], found["kind"], found["warnings"]) == (AXIS[1:].tolist(), "complex", [])
    assert re.search("rs-znb.*keysight-ena", found["identity"])
    assert one.settings["INIT:CONT"] == "1" and two.settings["TRIG:SOUR"] == "INT"


def test_meter_warns_of_old_data_and_lists_presets(cli):
    assert "9 of the readings were identical" in cli("meter -- echo -40").err
    assert re.search(r"rs-fsv +power", cli("meter").out)


def test_options_that_do_not_fit_are_refused_and_the_instruments_given_back(cli, stack):
    vna, other, analyser = mock(stack), mock(stack, axis=AXIS + 1e6), mock(stack, "rs-fsv")
    one = f"--meter rs-znb --resource {vna.address}"
    for options, words in (
        ("--meter rs-znb", "both --meter PRESET and --resource"),
        (f"{one} -- echo 1", "not both"),
        (f"{one} --kind power", "leave out --kind"),
        (f"{one} --keep-running", "goes with a command"),
        (f"{one} --band 5.5", "give the unit"),
        (f"{one} --resource {vna.address}", "repeat --parameter"),
        (f"{one} --resource {other.address}", "same frequencies"),
        (f"{one} --meter rs-fsv --resource {analyser.address}", "one kind"),
        (f"--meter rs-fsv --resource {analyser.address} --parameter S21", "leave out --parameter"),
    ):
        assert words in cli(f"meter {options}", code=2).err
        assert {instrument.settings["INIT:CONT"] for instrument in (vna, other, analyser)} == {"1"}


def test_from_an_emulated_vna_to_a_focus_by_the_advice_given(cli, spawn, start):
    line = "emulate opensourceris --instrument keysight-pna --band 5:6GHz --points 5 --sweep-ms 1 --snr-db 40"
    emulator = spawn("-m", "risctl", *line.split(), "--no-pacing", stdout=subprocess.PIPE, stdin=subprocess.DEVNULL)
    port, address = (emulator.stdout.readline().strip() for _ in range(2))
    board = {"name": "wall", "driver": "opensourceris", "port": port, "group": [8, 4]}
    daemon = start(board | {"profile": "opensourceris", "frequency_hz": 5.53e9})
    line = f"sound {daemon.option} --meter keysight-pna --resource {address} --readings 24 --json"
    advice = re.search(r"--band \S+", cli(line, code=2).err)[0]
    found = cli(f"{line} {advice}").json
    assert found["nmse_db"] < -25 and found["measured_gain_db"] == pytest.approx(found["predicted_gain_db"], abs=0.3)


def test_signals_give_the_trigger_mode_back(spawn, start, stack):
    daemon = start(SIM | SMALL)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        vna = mock(stack)
        before = dict(vna.settings)
        line = f"track {daemon.option} --strategy toggle --meter rs-znb --resource {vna.address}"
        process = spawn("-m", "risctl", *line.split())
        while process.poll() is None and not (vna.sweeps > 2 and vna.settings["INIT:CONT"] == "0"):
            time.sleep(0.005)
        assert process.poll() is None
        process.send_signal(number)
        process.wait(30)
        assert vna.settings == before


def test_the_turntable_shows_a_beam_where_it_was_steered():
    surface, path, said = risctl.Surface.from_profile("opensourceris", 5.53e9), Path("angle"), []
    axis = np.array([5.53e9])
    table = Turntable(surface, axis, Place.of("feed", None, (0, 0, 0.3)), path, said.append)
    scene = Scene(surface, axis, table, 40, 0)
    scene.latch(surface.boards[0].encode(risctl.steer(surface, tx_m=(0, 0, 0.3), rx_deg=30).states))

    def level(text):
        path.write_text(f"{text}\n")
        return abs(scene.field(axis)[0])

    assert max(range(-180, 180, 5), key=level) == 30
    assert level(30) == pytest.approx(level(""), rel=0.01)
    assert np.isnan(level("thirty")) and "degrees" in said[0]


def test_kind_power_takes_the_size_of_a_commands_response(cli):
    assert "level 20.0 dB" in cli("meter --kind power -- echo 6-8j").out
    assert "one power in dB" in cli("meter -- echo 6-8j", code=1).err


def test_simulate_on_a_real_driver_names_the_option(cli, start, emulate):
    daemon = start(OPEN_SOURCE_RIS | {"port": emulate().port})
    assert "with --simulate, every board" in cli(f"track --simulate {daemon.option}", code=1).err
