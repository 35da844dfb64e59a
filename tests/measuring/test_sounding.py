"""Fitting a channel to readings, and the sounding loop on a live daemon."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from rig import SIM, channel, gaussian
from risctl import InputError, RisctlError, Surface, fit
from risctl.arrays import decibels
from risctl.estimation.designs import design

BOARD = SIM | {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 4, "columns": 8}
OPTIONS = "--profile opensourceris --frequency 5.53e9 --rows 4 --columns 8"
SURFACE, TRUTH = Surface.from_profile("opensourceris", 5.53e9, rows=4, columns=8), channel(32)
W = SURFACE.coefficients[0]


def loss_db(states, truth=TRUTH, surface=SURFACE):
    return decibels(surface.solve(truth[0], truth[1:]).power / surface.power(truth[0], truth[1:], states))


def best_for(h0, h):
    return SURFACE.solve(h0, h).states


def test_complex_readings_give_the_channel_itself():
    states = design(SURFACE, "complex", 64, 0)
    found = fit(W, states, response=1e-6 * (TRUTH[0] + W[states] @ TRUTH[1:]))
    assert np.append(found.h0, found.h) == pytest.approx(1e-6 * TRUTH, rel=1e-4)
    assert found.nmse_db < -60 and not found.warnings


@pytest.mark.parametrize("direct", [0, 1, 10, 30])
def test_power_readings_focus_with_a_weak_or_strong_direct_path(direct):
    rng, losses = np.random.default_rng(direct), []
    for seed in range(3):
        truth, states = np.append(direct, gaussian(rng, 32)), design(SURFACE, "power", 192, seed)
        found = fit(W, states, power_db=decibels(abs(truth[0] + W[states] @ truth[1:] + 0.4 * gaussian(rng, 192)) ** 2))
        losses.append(loss_db(best_for(found.h0, found.h), truth))
    assert np.median(losses) < 0.3


@pytest.mark.parametrize("kind", ["response", "power_db"])
def test_noise_alone_and_too_few_readings_are_warned_of(kind):
    states, rng = design(SURFACE, "power", 128, 0), np.random.default_rng(0)
    assert "does not explain" in fit(W, states, **{kind: rng.normal(size=128)}).warnings[0]
    assert "too few readings" in fit(W, states[:20], **{kind: rng.normal(size=20)}).warnings[0]
    with pytest.raises(InputError, match=rf"{kind}\[0\]"):
        fit(W, states, **{kind: np.full(128, np.nan)})


def test_linear_powers_are_warned_of():
    states = design(SURFACE, "power", 128, 0)
    assert "linear powers" in fit(W, states, power_db=1e-6 * abs(W[states] @ TRUTH[1:]) ** 2).warnings[-1]


@pytest.mark.parametrize("name", ["r.npz", "r.mat", "r.csv"])
def test_the_fit_command_reads_grouped_readings_and_writes_a_log(cli, name):
    surface = Surface.from_profile("opensourceris", 5.53e9, rows=4, columns=8, group="columns")
    states = design(surface, "power", 80, 0)
    power_db = decibels(abs(TRUTH[0] + W[states] @ TRUTH[1:]) ** 2)
    np.savez("r.npz", states=states, power_db=power_db)
    savemat("r.mat", {"states": states[:, :8].T, "power_db": power_db})
    header = ",".join([*(f"s{n}" for n in range(32)), "Power (dBm)"])
    np.savetxt("r.csv", np.column_stack([states, power_db]), delimiter=",", header=header, comments="")
    result = cli(f"fit {name} {OPTIONS} --group columns -o h.npy --json").json
    assert result["nmse_db"] < -25 and loss_db(result["states"], surface=surface) < 0.01
    assert cli(f"replay h.npy {OPTIONS} --group columns --json").json["states"] == result["states"]


@pytest.mark.parametrize("kind", ["power", "complex"])
def test_an_interrupted_sounding_gives_the_surface_back_and_resumes(running, cli, kind):
    daemon, calls = running(BOARD), []

    def meter():
        calls.append(response := daemon.client.simulate(TRUTH[0], TRUTH[1:]))
        if len(calls) == 41:
            raise OSError("cable")
        return response if kind == "complex" else decibels(abs(response) ** 2)

    options = {"kind": kind, "readings": 160, "save": "s.csv"}
    with pytest.raises(OSError, match="cable"):
        daemon.client.sound(meter, **options)
    assert daemon.client.status()["mode"] == "tracking"
    Path("s.csv").write_bytes(Path("s.csv").read_bytes() + b"-3.1,0,1")
    with pytest.raises(InputError, match="not the start of this sounding"):
        daemon.client.sound(meter, seed=1, **options)
    result = daemon.client.sound(meter, **options)
    assert (result.resumed, len(calls), result.warnings) == (40, 162, ())
    assert result.measured_gain_db == pytest.approx(result.predicted_gain_db, abs=0.3)
    assert (daemon.client.status()["mode"], daemon.board()["states"]) == ("held", result.states.tolist())
    assert loss_db(result.states) < 0.1
    assert cli(f"fit s.csv {OPTIONS} --json").json["states"] == result.states.tolist()
    assert daemon.client.sound(meter, **options | {"readings": 20}).resumed == 0
    assert Path("s.1.csv").read_text().count("\n") == 163


def test_the_sound_command_with_the_simulated_meter_and_with_commands(running, cli):
    daemon = running(BOARD)
    assert cli(f"sound --simulate --json {daemon.option}").json["measured_gain_db"] > 8
    line = f"sound --readings 10 --save other.csv {daemon.option}"
    for meter, words in (
        (["echo", "$HOME; 1"], "'$HOME; 1'"),
        (["false"], "exited with 1"),
        (["echo", "9.9e37"], "range"),
    ):
        assert words in cli(f"{line} --", *meter, code=1).err
    constant = cli(f"sound --readings 140 --json {daemon.option} -- echo -40", code=1)
    assert "Every reading was the same" in constant.err and not constant.out
    assert Path("sounding.1.csv").exists(), "simulated readings must not be extended"
    assert ".csv" in cli(f"sound --simulate --save s.npz {daemon.option}", code=2).err
    assert "too few readings" in cli(f"{line} --simulate").err
    cli(f"{line} --kind complex -- echo 0.1,-0.2", code=1)
    assert "0.1,-0.2," in Path("other.csv").read_text()
    with pytest.raises(RisctlError, match='unless kind is "complex"'):
        daemon.client.sound(lambda: 1j)
