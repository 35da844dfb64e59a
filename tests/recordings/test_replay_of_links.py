"""Replay of several receivers and frequencies."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import risctl
from daemons import eventually, write_config
from rig import SIM, gaussian
from risctl.analysis.replays import Comparison, Summary
from risctl.cli.replay_report import _from_zero
from risctl.config.settings import SolverSettings
from risctl.messages.estimate import Estimate
from risctl.recordings.replay import Bench, Changes

SMALL = "--profile opensourceris --frequency 5.53GHz --rows 2 --columns 3"
BAND = [5.3e9, 5.55e9, 5.8e9]


def powers(row, states, profile="opensourceris"):
    """(receivers,), from a surface built at each frequency."""
    tables = [risctl.Surface.from_profile(profile, f, rows=2, columns=3).coefficients[0] for f in BAND]
    return np.mean([abs(row[:, n, 0] + row[:, n, 1:] @ table[states]) ** 2 for n, table in enumerate(tables)], axis=0)


@pytest.fixture
def log(cli):
    values = gaussian(np.random.default_rng(1), 2, 2, 3, 7)
    np.savez("log.npz", h=values, frequencies_hz=BAND)
    cli(f"export log.npz --axes time,receiver,frequency,element {SMALL} -o links.npz")
    return values


def test_each_frequency_has_its_own_coefficients_and_the_goal_is_met(cli, log):
    lines = cli(f"replay links.npz {SMALL} --objective worst --true-profile ideal-1bit --json").lines
    for row, line in zip(log, lines, strict=True):
        assert [r["power"] for r in line["receivers"]] == pytest.approx(powers(row, line["states"]))
        seen = powers(row, line["states"], "ideal-1bit")
        assert [r["simulated_power"] for r in line["receivers"]] == pytest.approx(seen)
        assert line["simulated_power"] == pytest.approx(seen.mean())
    tables = np.array([risctl.Surface.from_profile("opensourceris", f).coefficients[0] for f in BAND])
    fields = log[0, ..., :1] + np.einsum(
        "rfn,fpn->rfp", log[0, ..., 1:], tables[:, [*itertools.product((0, 1), repeat=6)]]
    )
    best = pytest.approx((abs(fields) ** 2).mean(axis=1).min(axis=0).max())
    assert (lines[0]["value"], lines[0]["upper_bound"], lines[0]["exact"]) == (best, best, True)


def test_options_go_over_a_config_s_objective_and_missed_nulls_are_told(cli, log):
    board = SIM | {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 2, "columns": 3}
    config = write_config(Path("c.toml"), [board], objective={"nulls": [1]})
    lines = cli("replay links.npz --json --config", config).lines
    assert [[r["missed"] for r in line["receivers"]] for line in lines] == [[False, True]] * 2
    assert [r["simulated_power"] for r in lines[0]["receivers"]] == pytest.approx(powers(log[0], lines[0]["states"]))
    worst = max(line["receivers"][1]["gain_db"] for line in lines)
    assert f"missed in 2 of 2, at worst {worst:+.2f} dB" in cli("replay links.npz --config", config).out
    eased = cli("replay links.npz --null-db 0 --config", config).out
    assert "null 1" in eased and "missed" not in eased
    assert "2 receivers" in cli(f"replay links.npz {SMALL} --nulls 2", code=2).err


def test_the_report_has_the_band_and_says_what_is_unproven(cli):
    cli("generate -o g.mat --count 3 --receivers 2 --frequencies 8 --band 5.4:5.7GHz")
    cli("replay g.mat --profile opensourceris --frequency 5.53GHz --report r.html")
    page = Path("r.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[1:3] == ["Across the band", "Each receiver"]
    assert "not proven best; no pattern is more than" in page and "receiver 1" in page


def test_a_published_log_is_recorded_and_searches_that_were_cut_short_repeat(start, cli):
    board = SIM | {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 8, "columns": 8}
    solver = {"budget_ms": 1, "kernel": "numpy"}
    objective = {"nulls": [1], "frequencies_hz": [5.3e9, 5.8e9]}
    daemon = start(board, solver=solver, objective=objective, recording={"path": "rec.sqlite"})
    size = "--rows 8 --columns 8"
    cli(f"generate -o g.npz {size} --count 6 --receivers 2 --frequencies 2 --band 5.4:5.7GHz --model correlated")
    cli(f"replay g.npz {size} --publish {daemon.ready['estimates']} --connect --rate 20")
    cli(f"generate -o bare.npz {size} --count 1 --receivers 2 --frequencies 2")
    daemon.settled(6)
    cli(f"replay bare.npz {size} --publish {daemon.ready['estimates']} --connect --rate 20")
    eventually(lambda: daemon.client.status()["recording"]["rows"] >= 7)
    daemon.stop()

    decided = [line for line in cli("replay rec.sqlite --json").lines if line["matches"] is not None]
    assert decided and all(line["matches"] and not line["finished"] for line in decided)
    assert False in [line["matches"] for line in cli("replay rec.sqlite --json --nulls 0").lines]
    cli("export rec.sqlite -o e.csv")
    cli(f"export e.csv {size} -o e.npz")
    assert all(
        np.array_equal(np.load("e.npz")[key][:6], np.load("g.npz")[key]) for key in ("h0", "h", "frequencies_hz")
    )
    assert np.load("e.npz")["frequencies_hz"][6].tolist() == objective["frequencies_hz"]


def test_a_null_is_judged_on_the_simulated_board(cli):
    size = "--profile opensourceris --frequency 5.53GHz --rows 8 --columns 8"
    cli(f"generate -o g.npz {size} --count 1 --receivers 2")
    line = f"replay g.npz {size} --nulls 1 --null-db -30"
    assert "missed" not in cli(line).out
    filled = cli(f"{line} --true-profile ideal-1bit").out
    assert re.search(r"null 1, .* (\S+) dB against random patterns; missed in 1 of 1, at worst \1 dB", filled)


def test_a_receiver_that_changes_its_role_keeps_its_place_in_time():
    surface = risctl.Surface.from_profile("ideal-1bit", rows=2, columns=3)
    estimate = Estimate(gaussian(np.random.default_rng(0), 2, 1, 7), 0, None)
    summary, comparison = Summary(), Comparison()
    for nulls in ([1], [1], [], [1]):
        step = Bench(surface, SolverSettings(), Changes(objective={"nulls": nulls})).step(estimate, None)
        summary.add(step)
        comparison.add(step, summary)
    places = {name: stream.trace()[0].tolist() for name, stream in comparison.receivers.items()}
    assert places == {"receiver 0": [0, 1, 2, 3], "null 1": [0, 1, 3], "receiver 1": [2]}
    assert _from_zero(comparison.receivers["receiver 1"])[1].tolist() == [0, 1]
