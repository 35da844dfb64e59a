"""Sounding, fitting and tracking with a value for each receiver and frequency."""

from pathlib import Path

import numpy as np
import pytest

from rig import SIM
from risctl import InputError, RisctlError, Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.designs import design
from risctl.instruments.command import parse_readings
from risctl.instruments.simulated import simulated_meter
from risctl.measuring.nulling import finish_nulls
from risctl.simulation.fading import multipath

BOARD = SIM | {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 4, "columns": 8}
OPTIONS = "--profile opensourceris --frequency 5.53e9 --rows 4 --columns 8"
SURFACE = Surface.from_profile("opensourceris", 5.53e9, rows=4, columns=8)
BAND = np.linspace(5.4e9, 5.85e9, 6)
TRUTH = multipath(np.random.default_rng(0), 2, 6, 33, 3)


def responses(patterns):
    tables = np.array([Surface.from_profile("opensourceris", hz).coefficients[0] for hz in BAND])
    return np.array([TRUTH[..., 0] + (TRUTH[..., 1:] * tables[:, states]).sum(axis=2) for states in patterns])


def test_each_frequency_is_fitted_with_its_own_coefficients():
    states = design(SURFACE, "complex", 64, 0)
    found = fit(SURFACE, states, response=responses(states), frequencies_hz=BAND)
    assert np.dstack([found.h0, found.h]) == pytest.approx(TRUTH, abs=1e-4)


def test_powers_across_a_band_give_nearly_the_best_pattern():
    states = design(SURFACE, "power", 160, 0)
    found = fit(SURFACE, states, power_db=decibels(abs(responses(states)) ** 2), frequencies_hz=BAND)
    best = SURFACE.optimise(TRUTH[..., 0], TRUTH[..., 1:], frequencies_hz=BAND)
    assert (abs(responses([found.optimise(SURFACE).states])) ** 2).mean(axis=2).sum() > 0.97 * best.value


def test_an_element_that_never_moved_stays_as_measured():
    states = design(SURFACE, "complex", 64, 0)
    states[:, :4] = [1, 0, 1, 1]
    found = fit(SURFACE, states, response=responses(states), frequencies_hz=BAND).optimise(SURFACE)
    assert found.states[:4].tolist() == [1, 0, 1, 1]
    assert found.powers == pytest.approx((abs(responses([found.states])[0]) ** 2).mean(axis=1), rel=1e-3)


def test_arrays_and_a_table_with_a_frequency_column_agree(cli):
    states = design(SURFACE, "complex", 64, 0)
    values = responses(states)[:, 0]
    np.savez("named.npz", states=states, response=values, frequencies_hz=BAND)
    np.savez("bare.npz", states=states, response=values)
    rows = [[BAND[f], values[m, f].real, values[m, f].imag, *states[m]] for m, f in np.ndindex(values.shape)]
    header = ",".join(["frequency_hz,response_re,response_im", *(f"state{n}" for n in range(32))])
    np.savetxt("long.csv", rows, delimiter=",", header=header, comments="", fmt="%.12g")
    best = SURFACE.optimise(TRUTH[:1, :, 0], TRUTH[:1, :, 1:], frequencies_hz=BAND)
    for source in ("named.npz", "bare.npz --band 5.4:5.85GHz", "long.csv --all-frequencies"):
        assert cli(f"fit {source} {OPTIONS} --json").json["value"] == pytest.approx(best.value, rel=1e-3)
    unnamed = cli(f"fit bare.npz {OPTIONS}").err
    assert f"1 receiver(s) at {len(BAND)} frequencies" in unnamed and "--band names them" in unnamed


def test_rows_of_several_subcarriers_are_never_mixed(cli):
    states = design(SURFACE, "complex", 64, 0)
    values = responses(states)[:, 0]
    rows = [[f, values[m, f].real, values[m, f].imag, *states[m]] for m, f in np.ndindex(values.shape)]
    header = ",".join(["subcarrier,response_re,response_im", *(f"state{n}" for n in range(32))])
    np.savetxt("long.csv", rows, delimiter=",", header=header, comments="", fmt="%.12g")
    assert "--fields 1=receiver" in cli(f"fit long.csv {OPTIONS}", code=2).err
    best = SURFACE.optimise(TRUTH[:1, :, 0], TRUTH[:1, :, 1:], frequencies_hz=BAND)
    found = cli(f"fit long.csv {OPTIONS} --fields 1=receiver --json").json
    assert found["value"] == pytest.approx(len(BAND) * best.value, rel=0.02)


def test_a_sounding_of_sweeps_resumes_and_its_files_give_the_same_pattern(running, cli):
    client = running(BOARD).client
    meter = simulated_meter(client, TRUTH, "complex", 40, 0, BAND)
    client.sound(meter, kind="complex", readings=20, save="s.csv")
    Path("s.csv").write_text(Path("s.csv").read_text().replace("# finished\n", "17.5,,,0,0.3"))
    with pytest.raises(InputError, match="not the start"):
        client.sound(simulated_meter(client, TRUTH, "complex", 40, 0, BAND + 1e6), kind="complex", save="s.csv")
    result = client.sound(meter, kind="complex", save="s.csv")
    assert result.resumed == 20
    assert result.measured_gains_db == pytest.approx(result.predicted_gains_db, abs=0.2)
    assert cli(f"fit s.csv {OPTIONS} -o h.npz --json").json["states"] == result.states.tolist()
    assert cli(f"replay h.npz {OPTIONS} --json").json["states"] == result.states.tolist()


@pytest.mark.parametrize("kind", ["complex", "power"])
def test_a_null_is_truly_deep(running, kind):
    client = running(BOARD | {"rows": 8}).client
    truth = multipath(np.random.default_rng(1), 2, 1, 65, 1)
    result = client.sound(simulated_meter(client, truth, kind, 40, 0), kind=kind, nulls=[1])
    gains = decibels(abs(client.simulate(truth[..., 0], truth[..., 1:])[:, 0]) ** 2) - result.fit.baselines_db
    assert gains[0] > 8
    assert gains[1] < -35


def test_the_commands_show_each_receiver_and_a_miss(running, cli):
    line = f"--simulate --kind complex --receivers 2 --nulls 1 {running(BOARD).option}"
    assert "the null at receiver 1 was measured at" in cli(f"sound {line} --null-db -90").err
    tracked = cli(f"track {line} --json")
    served, dark = tracked.json["gains_db"]
    assert served > 3 > -3 > dark
    assert f"null 1 read {dark:.1f} dB while probing, not -40 dB" in tracked.err


def test_a_command_may_print_several_values():
    assert parse_readings("-41.5, -42", "power").tolist() == [-41.5, -42]
    assert parse_readings("[[1, 2], [3, 4]]", "power").shape == (2, 2)
    for line in ("1,2,3,4", "1+2j 3+4j", "[[1, 2], [3, 4]]"):
        assert parse_readings(line, "complex").tolist() == [1 + 2j, 3 + 4j]
    for line, kind in (("-41,5", "power"), ("-41,5;-42,5", "power"), ("1 2 3", "complex"), ("[1, null]", "power")):
        with pytest.raises(RisctlError, match="last line"):
            parse_readings(line, kind)


def test_a_table_may_have_a_receiver_column_or_a_column_each(cli):
    states = design(SURFACE, "power", 160, 0)
    levels = decibels(abs(responses(states)[..., 2]) ** 2)
    names = ",".join(f"state{n}" for n in range(32))
    rows = [[r, levels[m, r], *states[m]] for m, r in np.ndindex(levels.shape)]
    style = {"delimiter": ",", "comments": "", "fmt": "%.9g"}
    np.savetxt("long.csv", rows, header=f"receiver,power_db,{names}", **style)
    np.savetxt("wide.csv", np.hstack([levels, states]), header=f"bob_db,eve_db,{names}", **style)
    expected = fit(SURFACE, states, power_db=levels).optimise(SURFACE, weights=[0, 1]).value
    for source in ("long.csv", "wide.csv --power-db bob_db,eve_db"):
        assert cli(f"fit {source} {OPTIONS} --weights 0,1 --json").json["value"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("kind", ["complex", "power"])
def test_measuring_restores_a_null_that_the_fit_alone_would_miss(running, kind):
    client = running(BOARD | {"rows": 8}).client
    truth = multipath(np.random.default_rng(1), 2, 1, 65, 1)

    def drift(done, total):
        if done == total:
            truth[1, 0, 0] += 0.5 + 0.5j

    result = client.sound(simulated_meter(client, truth, kind, 40, 0), kind=kind, nulls=[1], progress=drift)
    depth = decibels(abs(client.simulate(truth[1, 0, 0], truth[1, 0, 1:])) ** 2) - result.fit.baselines_db[1]
    assert depth < -35


def test_fit_gives_a_null_s_depth_against_random_patterns_whatever_was_measured(cli):
    # Patterns near a focus on the null are far stronger there than random ones.
    h0, h, table = TRUTH[:, 0, 0], TRUTH[:, 0, 1:], SURFACE.coefficients[0]
    states = SURFACE.solve(h0[1], h[1]).states ^ (np.random.default_rng(0).random((200, 32)) < 0.1)
    np.savez("near.npz", states=states, response=h0 + table[states] @ h.T)
    result = cli(f"fit near.npz {OPTIONS} --nulls 1 --null-db -200 --json")
    random = abs(h0[1] + h[1].sum() * table.mean()) ** 2 + (abs(h[1]) ** 2).sum() * table.var()
    depth = decibels(abs(h0[1] + h[1] @ table[result.json["states"]]) ** 2 / random)
    assert result.json["predicted_gains_db"][1] == pytest.approx(depth, abs=0.5)
    assert "null 1 reached" in result.err


@pytest.mark.parametrize("command", ["sound --simulate", f"steer {OPTIONS} --tx-deg 0 --rx-deg 20"])
def test_options_that_would_do_nothing_are_refused(cli, command):
    line = f"{command} --endpoint ipc://none --timeout 0.1"
    assert "--null-db goes with" in cli(f"{line} --null-db -20", code=2).err
    assert "--noise goes with --objective rate" in cli(f"{line} --noise 1", code=2).err


def test_finishing_a_null_on_a_small_surface_spares_the_served_receiver():
    rng, table = np.random.default_rng(21), SURFACE.coefficients[0]
    truth = gaussian(rng, 2, 33)

    def field(states):
        return truth[:, 0] + truth[:, 1:] @ table[states]

    def read(patterns):
        return np.array([(field(states) + 0.04 * gaussian(rng, 2))[:, None] for states in patterns])

    patterns = design(SURFACE, "complex", 64, 0)
    found = fit(SURFACE, patterns, response=read(patterns))
    first = found.optimise(SURFACE, nulls=[1])
    served, dark = decibels(abs(field(finish_nulls(found, SURFACE, first, read, {"nulls": [1]}).states)) ** 2)
    assert served > decibels(first.powers[0]) - 1 and dark < found.baselines_db[1] - 35


def test_a_sweep_without_its_frequencies_is_warned_of_where_they_matter(running):
    Path("p.toml").write_text(
        'format=1\nname="p"\nrows=2\ncolumns=2\n'
        "[[measured]]\nfrequency_hz=5.2e9\namplitude_db=[0,-3,-1]\nphase_deg=[0,100,200]\n"
        "[[measured]]\nfrequency_hz=5.9e9\namplitude_db=[-2,0,-6]\nphase_deg=[150,170,60]\n"
    )
    client = running(
        SIM | {"profile": str(Path("p.toml").resolve()), "frequency_hz": 5.5e9, "rows": 2, "columns": 2}
    ).client

    def meter():
        return client.simulate(TRUTH[..., 0], TRUTH[..., 1:5], frequencies_hz=BAND)

    assert "--band" in " ".join(client.sound(meter, kind="complex", readings=16).warnings)
    meter.frequencies_hz = BAND
    assert "--band" not in " ".join(client.sound(meter, kind="complex", readings=16).warnings)
