"""A sounding that found nothing fails and says why, and one that found little does not."""

from itertools import count
from pathlib import Path

import numpy as np
import pytest

from rig import SIM
from risctl import RisctlError, Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.designs import design
from risctl.measuring import sounding

BOARD = SIM | {"profile": "ideal-1bit", "rows": 4, "columns": 4}
ONE_BIT, TWO_BIT = (Surface.from_profile(name, rows=4, columns=8) for name in ("ideal-1bit", "ideal-2bit"))
H = gaussian(np.random.default_rng(3), 32)
SKEWED = np.exp(1j * np.radians([0, 30, 180, 210]))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def level(response):
    return decibels(abs(response) ** 2)


def test_a_meter_that_tells_nothing_fails_the_sounding(running, rng):
    client, ticks = running(BOARD).client, count()
    for meter, cause in (
        (lambda: -40.0, "Every reading was the same"),
        (lambda: rng.normal(-40, 1), "does not follow"),
        (lambda: 0.05 * next(ticks), "does not follow"),
    ):
        with pytest.raises(RisctlError, match=f"{cause}.*s.csv"):
            client.sound(meter, save="s.csv")
        assert client.status()["mode"] == "tracking"
        assert Path("s.csv").read_text().count("\n") == 64 + 3


def test_a_meter_that_goes_deaf_before_the_check_fails_it(running):
    client, ticks = running(BOARD).client, count()
    with pytest.raises(RisctlError, match=r"no better than random.*has changed"):
        client.sound(lambda: client.simulate(100, H[:16] * (next(ticks) < 32)), kind="complex")


def test_random_phase_is_named_and_the_advice_works(running, rng):
    client = running(BOARD).client

    def packet():
        return client.simulate(1, H[:16]) * np.exp(2j * np.pi * rng.random())

    with pytest.raises(RisctlError, match="--kind power"):
        client.sound(packet, kind="complex", save="s.csv")
    assert client.sound(lambda: level(packet()), kind="power", save="s.csv").measured_gain_db > 6
    with pytest.raises(RisctlError, match="--kind csi"):
        client.sound(lambda: [[packet()] * 8], kind="complex")


def test_honest_soundings_pass(running, rng):
    client = running(BOARD).client

    def read(direct=1):
        return client.simulate(direct, H[:16]) + 0.1 * gaussian(rng, 1)[0]

    assert client.sound(lambda: read(1000), kind="complex").measured_gain_db < 0.2
    assert client.sound(read, kind="complex", readings=12).measured_gain_db > 3
    assert client.sound(read, kind="complex", nulls=[0]).measured_gain_db < -20
    for objective in ("power", "worst"):
        result = client.sound(lambda: [read(), 30 + gaussian(rng, 1)[0]], kind="complex", objective=objective)
        assert "receiver(s) [1]" in result.warnings[-1] and not result.confirmed


def test_an_outlier_in_the_check_is_read_again(running):
    client, ticks = running(BOARD).client, count()
    result = client.sound(lambda: client.simulate(1, H[:16]) * (0.01 if next(ticks) == 32 else 1), kind="complex")
    assert result.confirmed and client.status()["mode"] == "held"


@pytest.mark.parametrize(("name", "links"), [("response", 1), ("response", 4), ("power_db", 1), ("power_db", 4)])
def test_outliers_are_left_out(rng, name, links):
    states = design(ONE_BIT, "power", 192, 0)
    response = (3 + ONE_BIT.coefficients[0][states] @ H)[:, None, None] + 0.3 * gaussian(rng, 192, 1, links)
    mean_db = decibels(np.mean(abs(response) ** 2))
    response[:6] *= 10 ** (np.array([20, 25, 30, 40, -30, -40]) / 20)[:, None, None]
    found = fit(ONE_BIT, states, **{name: response if name == "response" else level(response)})
    assert ONE_BIT.power(3, H, found.optimise(ONE_BIT).states) > 0.95 * ONE_BIT.solve(3, H).power
    assert found.baseline_db == pytest.approx(mean_db, abs=0.3) and "outliers" in found.warnings[0]


def test_a_true_focus_among_random_patterns_is_no_outlier():
    states = np.vstack([design(ONE_BIT, "power", 128, 0), ONE_BIT.solve(1, H).states])
    assert not fit(ONE_BIT, states, response=1 + ONE_BIT.coefficients[0][states] @ H).warnings


@pytest.mark.parametrize(("kind", "name", "readings"), [("complex", "response", 64), ("power", "power_db", 256)])
def test_a_wrong_profile_is_named_and_noise_is_not_taken_for_one(rng, kind, name, readings):
    states = design(TWO_BIT, kind, readings, 0)
    assert all(len(set(column)) == 4 for column in states.T)
    for table, noise in ((SKEWED, 0.3), (TWO_BIT.coefficients[0], 3)):
        response = 5 + table[states] @ H + noise * gaussian(rng, readings)
        found = fit(TWO_BIT, states, **{name: response if kind == "complex" else level(response)})
        assert ("profile does not fit" in " ".join(found.warnings)) == (table is SKEWED)


def test_states_that_were_never_read_are_warned_of_and_not_proven(cli):
    states = design(TWO_BIT, "complex", 64, 0, every_state=False)
    np.savez("r.npz", states=states, response=1 + TWO_BIT.coefficients[0][states] @ H)
    line = "fit r.npz --profile ideal-2bit --rows 4 --columns 8"
    assert "never read" in cli(line).err
    assert "proven best" not in cli(f"{line} --objective power").out


def test_a_file_of_the_two_state_design_resumes_and_the_next_run_has_every_state(running, monkeypatch):
    client = running(BOARD | {"profile": "ideal-2bit"}).client

    def run():
        return client.sound(lambda: client.simulate(1, H[:16]), kind="complex", save="s.csv")

    with monkeypatch.context() as patch:
        patch.setattr(sounding, "design", lambda *arguments, **_: design(*arguments, every_state=False))
        run()
    Path("s.csv").write_text("".join(Path("s.csv").read_text().splitlines(keepends=True)[:12]))
    resumed, fresh = run(), run()
    assert resumed.resumed == 10 and "never read" in resumed.warnings[0]
    assert (fresh.resumed, len(fresh.warnings)) == (0, 1) and "finished sounding" in fresh.warnings[0]


def test_a_model_is_not_confirmed_with_a_wrong_profile_or_another_gain(running):
    client, ticks = running(BOARD | {"profile": "ideal-2bit"}).client, count()
    table = np.exp(1j * np.radians([0, 70, 180, 250]))
    result = client.sound(lambda: 1 + table[client.status()["boards"][0]["states"]] @ H[:16], kind="complex")
    assert len(result.warnings) == 1 and "profile does not fit" in result.warnings[0] and not result.confirmed
    result = client.sound(lambda: client.simulate(1, H[:16]) * (1 if next(ticks) < 32 else 2), kind="complex")
    assert "+6.0 dB from the predicted" in result.warnings[0] and not result.confirmed


def test_a_null_that_is_shallower_than_predicted_is_held_and_reported(running):
    client, ticks = running(BOARD).client, count()

    def read():  # A leak appears after the sounding.
        return np.hypot(abs(response := client.simulate(1, H[:16])), next(ticks) >= 32) * np.exp(
            1j * np.angle(response)
        )

    result = client.sound(read, kind="complex", nulls=[0])
    assert result.missed == (0,) and -20 < result.measured_gain_db < -5


def test_too_many_outliers_are_the_models_fault(rng):
    states = design(ONE_BIT, "power", 400, 0)
    response = 30 + ONE_BIT.coefficients[0][states] @ H
    response[::5] *= 3
    assert "outliers" not in " ".join(fit(ONE_BIT, states, response=response).warnings)
