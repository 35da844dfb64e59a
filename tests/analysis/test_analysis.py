"""Closed forms against the paper's table, and Monte Carlo against the closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytest

from rig import ROOT, gaussian
from risctl import Surface
from risctl.analysis.experiments import EXPERIMENTS, normalised_power
from risctl.analysis.streams import Stream
from risctl.beamforming.theory import expected_apq, expected_optimal
from risctl.calibration.model import model_coefficients

# Pekcan, Liao and Ayanoglu, arXiv 2507.07342.
PAPER = {
    "0.2": [8.359, 7.252, 6.395, 5.906, 5.731],
    "0.5": [6.421, 4.712, 3.918, 3.416, 3.242],
    "0.8": [4.838, 2.749, 1.993, 1.485, 1.309],
}


def test_the_loss_table_and_closed_forms(cli):
    result = cli("analyze --json").json
    for beta, row in PAPER.items():
        assert list(result["loss_table_db"]["apq"][beta].values()) == pytest.approx(row, abs=0.003)
    powers = [value for form in result["closed_forms"].values() for value in form["power"].values()]
    assert powers == pytest.approx([0.09343, 0.09343, 0.22454, 0.22703, 0.11513, 0.13340, 0.70686, 0.71082], abs=1e-5)


@pytest.mark.parametrize("device", [(2, 120, 0.5), (3, 360, 0.2), (4, 200, 0.2), (8, 270, 0.8), "varactor-fara"])
def test_monte_carlo_meets_the_closed_forms(device):
    w = Surface.from_profile(device).coefficients[0] if isinstance(device, str) else model_coefficients(*device)
    found = normalised_power(w, gaussian(np.random.default_rng(0), 12, 60_000))
    expected = {"optimal": expected_optimal(w), "eapq": expected_optimal(w), "apq": expected_apq(w)}
    assert found == pytest.approx(expected, rel=0.025)


def test_every_experiment_runs_on_a_users_profile(cli):
    Path("p.toml").write_text((ROOT / "profiles/paper-limited-range.toml").read_text().replace('"paper-', '"=$x^$'))
    cli("analyze --profile p.toml -o out --draws 20")
    assert {path.name for path in Path("out").iterdir()} == {
        f"{n}.{end}" for n in EXPERIMENTS for end in ("csv", "png")
    }
    rows = list(csv.reader(Path("out/exhaustive.csv").read_text().splitlines()))
    boosts = {name: [float(row[2]) for row in rows if row[1] == name] for name in ("Algorithm 1", "exhaustive search")}
    assert len(boosts["Algorithm 1"]) == 5 and boosts["Algorithm 1"] == pytest.approx(boosts["exhaustive search"])
    assert rows[1][0].startswith("'=$x")


def test_the_papers_own_models_are_the_default(cli):
    cli("analyze range -o out --draws 2")
    assert all(f"K = {k}, beta_min = 0.5" in Path("out/range.csv").read_text() for k in (2, 3, 4, 8))


def test_a_stream_keeps_its_shape_in_bounded_memory():
    stream = Stream()
    for value in np.linspace(0, 10, 5000):
        stream.add(value)
    x, y = stream.trace()
    assert len(x) <= 1000 and y == pytest.approx(x / 500, abs=0.01)
    assert stream.quantile(0.9) == pytest.approx(9, abs=0.011)
