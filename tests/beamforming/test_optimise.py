"""Several receivers and frequencies, with exhaustive search as the oracle."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from objectives import GOALS, band, link, share_of_the_best, surface_of
from risctl import InputError, Solver, Surface
from risctl.beamforming.objectives import Objective

KERNELS = ["numba", "numpy"]
TABLE = np.array([0.9, 0.5j, -0.7 + 0.1j])


@pytest.fixture
def searching(monkeypatch):
    """Small problems would otherwise be answered by trying every pattern."""
    monkeypatch.setattr("risctl.beamforming.search.MAX_LISTED", 1)


@pytest.mark.parametrize("name", GOALS)
@pytest.mark.parametrize(("kernel", "draws"), [("numba", 12), ("numpy", 1)])
def test_each_objective_comes_within_one_percent_of_exhaustive_search(name, kernel, draws):
    assert np.mean([share_of_the_best(GOALS[name], seed, kernel) for seed in range(draws)]) >= 0.99


@pytest.mark.parametrize("kernel", KERNELS)
def test_one_link_is_algorithm_one(kernel):
    solver, (h0, h) = Solver(TABLE, kernel=kernel), link(256, 1, 1, 1, 0)
    exact = solver.solve(h0[0, 0], h[0, 0])
    for options in ({}, {"objective": "worst"}, {"objective": "rate", "noise": 1}):
        for shaped in ((h0, h), (h0[0], h[0]), (h0[0, 0], h[0, 0])):
            found = solver.optimise(*shaped, **options)
            assert found.exact and found.states.tolist() == exact.states.tolist()
            assert found.powers == pytest.approx([exact.power]) and found.upper_bound == found.value


@pytest.mark.parametrize("listed", [1, 1 << 16])
@pytest.mark.parametrize("goal", [{"weights": [1, 3]}, {"objective": "worst"}, {"nulls": [0, 1]}], ids=str)
def test_turned_and_grouped_boards_with_stuck_elements_use_each_frequencys_states(monkeypatch, listed, goal):
    monkeypatch.setattr("risctl.beamforming.search.MAX_LISTED", listed)
    Path("p.toml").write_text(
        'format=1\nname="p"\nrows=2\ncolumns=2\nstuck=[{element=1,state=2}]\n'
        "corrections=[{element=2,amplitude_db=-3,phase_deg=70}]\n"
        "[[measured]]\nfrequency_hz=5.2e9\namplitude_db=[0,-3,-1]\nphase_deg=[0,100,200]\n"
        "[[measured]]\nfrequency_hz=5.8e9\namplitude_db=[-2,0,-6]\nphase_deg=[150,170,60]\n"
    )

    def surface_at(frequency):
        parts = [
            Surface.from_profile("p.toml", frequency, rotate=90),
            Surface.from_profile("p.toml", frequency, group="rows"),
            Surface.from_profile("opensourceris", frequency, rows=2, columns=2, group="columns"),
        ]
        return Surface([part.boards[0] for part in parts])

    frequencies, (h0, h) = [5.2e9, 5.53e9, 5.8e9], link(12, 2, 3, 2, 1)
    surface, tables = surface_at(5.53e9), np.array([surface_at(f).coefficients for f in frequencies])
    patterns = np.array(list(itertools.product(*map(range, surface.levels[surface.leaders]))))[:, surface.groups]

    def powers(states):
        return np.mean(np.abs(h0[..., None] + np.einsum("rfn,fpn->rfp", h, tables[:, np.arange(12), states])) ** 2, 1)

    every, found = powers(patterns), surface.optimise(h0, h, frequencies_hz=frequencies, **goal)
    best = every.sum(0).min() if "nulls" in goal else (every.min(0) if "objective" in goal else [1, 3] @ every).max()
    assert found.value == pytest.approx(best) and found.exact == (listed > 1)
    assert found.powers == pytest.approx(powers(surface.checked(found.states)[None])[:, 0]) and found.states[3] == 2
    assert found.depths_db == pytest.approx(10 * np.log10(found.powers / every.mean(axis=1)), abs=1e-3)
    assert found.upper_bound is None if "nulls" in goal else found.upper_bound >= best * (1 - 1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_one_is_served_and_one_nulled_at_any_scale(kernel, scale):
    h0, h = link(256, 2, 1, 1, 3)
    sizes = np.array([[scale], [1]])
    found = Solver([1, -1], kernel=kernel).optimise(h0 * sizes, h * sizes[..., None], nulls=[1])
    assert abs(h0[1, 0] + h[1, 0] @ (1 - 2 * found.states)) ** 2 < 1e-4 * (abs(h0[1, 0]) ** 2 + np.sum(abs(h[1]) ** 2))
    assert found.missed == () and not found.exact and 0.93 < found.value / found.upper_bound < 1


@pytest.mark.parametrize("nulls", [[1, 2], [1, 2, 3], [0, 1, 2]])
def test_several_nulls_are_met_together(nulls):
    h0, h = (part[:, 0] for part in link(256, max(nulls) + 1, 1, 1, 1))
    found = Solver([1, -1]).optimise(h0, h, nulls=nulls)
    depths = np.abs(h0 + h @ (1 - 2 * found.states)) ** 2 / (np.abs(h0) ** 2 + (np.abs(h) ** 2).sum(axis=1))
    assert found.missed == () and (depths[nulls] < 1e-4).all()
    assert 0 in nulls or found.value > 0.75 * found.upper_bound


def test_a_null_is_met_in_the_first_few_steps():
    goal = Objective(2, nulls=[1])
    found = [surface_of(256).search(*link(256, 2, 1, 1, seed), goal, steps=10) for seed in range(10)]
    assert sum(not one.missed and one.value > 0.9 * one.upper_bound for one in found) >= 9


def test_a_rare_null_among_few_patterns_is_found_by_trying_them_all():
    table, (h0, h) = np.exp(2j * np.pi * np.arange(20) / 23), link(4, 2, 1, 1, 5)
    patterns = np.array(list(itertools.product(range(20), repeat=4)))
    served, dark = np.abs(h0 + h[:, 0] @ table[patterns].T) ** 2
    found = Solver(table).optimise(h0, h, nulls=[1], null_db=10 * np.log10(np.sort(dark)[2:4].mean() / dark.mean()))
    assert found.exact and found.value == pytest.approx(served[np.argsort(dark)[:3]].max())


def test_a_null_out_of_reach_is_reported_with_its_depth():
    h0, h = link(64, 2, 1, 1, 0)
    h0[1] = 200
    found = Solver([1, -1]).optimise(h0, h, nulls=[1])
    deepest = (200 - np.abs(h[1].real).sum()) ** 2 / (200**2 + np.sum(abs(h[1]) ** 2))
    assert found.missed == (1,) and found.depths_db[1] == pytest.approx(10 * np.log10(deepest), abs=0.05)


def test_with_nobody_to_serve_the_power_is_minimised():
    assert surface_of(256).optimise(*link(256, 1, 1, 1, 0), nulls=[0]).depths_db[0] < -55


def test_a_band_gains_on_its_centre_and_the_bound_holds():
    surface, (h0, h) = surface_of(256), link(256, 1, 64, 8, 0)
    found = surface.optimise(h0, h, frequencies_hz=band(64))
    states = surface.solve(h0[0, 32], h[0, 32]).states
    centre = np.mean(
        [
            Surface.from_profile("opensourceris", f).power(a, b, states)
            for f, a, b in zip(band(64), h0[0], h[0], strict=True)
        ]
    )
    assert 1.15 * centre < found.value < found.upper_bound


@pytest.mark.parametrize("goal", [{}, {"nulls": [1]}])
def test_it_repeats_itself_and_can_stop_after_any_step(goal):
    surface, (h0, h) = surface_of(256), link(256, 2, 4, 2, 0)
    whole, hurried = surface.optimise(h0, h, **goal), surface.optimise(h0, h, **goal, budget_ms=0)
    assert (whole.finished, hurried.finished, hurried.steps) == (True, False, 1)
    assert hurried.powers[0] > 0.5 * whole.powers[0]
    stages = [surface.search(h0, h, Objective(2, **goal), steps=n) for n in (1, 4, 9, whole.steps)]
    assert [stages[n].states.tolist() for n in (0, -1)] == [hurried.states.tolist(), whole.states.tolist()]
    progress = [(-stage.powers[1] if stage.missed else 0, stage.value) for stage in stages[1:]]
    assert progress == sorted(progress)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "goal", [{}, {"objective": "worst"}, {"objective": "rate", "noise": 1}, {"nulls": [1]}], ids=str
)
def test_channels_of_nothing_and_one_state_are_no_trouble(searching, kernel, goal):
    for table, h in (([1, -1], np.zeros((2, 40))), ([0.5], np.ones((2, 40))), ([0, 0], np.ones((2, 40)))):
        found = Solver(table, kernel=kernel).optimise([1, 2], h, **goal)
        assert found.powers == pytest.approx(np.abs([1, 2] + h.sum(axis=1) * table[0]) ** 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": "best"}, "choose from power"),
        ({"objective": "rate"}, "needs noise"),
        ({"weights": [1]}, "each of the 2 receivers"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [0, 1], "nulls": [1]}, "above 0"),
        ({"weights": [[1], [1, 2]]}, "each of the 2 receivers"),
        ({"nulls": [2]}, "from 0 to 1"),
        ({"nulls": [0, [1]]}, "from 0 to 1"),
        ({"budget_ms": "5"}, "budget_ms must be a number"),
        ({"null_db": 40}, "such as -40"),
        ({"h0": [1, 2]}, r"shape \(2, 3\)"),
        ({"h": np.full((2, 3, 256), np.nan)}, "NaN"),
        ({"h": np.ones((2, 3, 255))}, "frequencies, 256"),
        ({"h0": 0, "h": np.ones((65, 256))}, "64 receivers"),
        ({"frequencies_hz": [5.5e9]}, "3 frequencies"),
        ({"frequencies_hz": [5.5, 5.6, 5.7]}, "outside profile"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(InputError, match=words):
        surface_of(256).optimise(**{"h0": np.ones((2, 3)), "h": np.ones((2, 3, 256))} | change)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "scale", "weight"), [(2.0**70, 1, 1), (2.0**-140, 1, 1), (1, 2.0**-70, 2.0**-1000)])
def test_the_units_of_coefficients_and_weights_do_not_change_the_value(size, scale, weight):
    h = link(64, 2, 2, 2, 0)[1]
    usual = Solver(TABLE).optimise(0, h, weights=[1, 2])
    found = Solver(TABLE * size).optimise(0, h * scale, weights=[weight, 2 * weight])
    assert found.powers / (size * scale) ** 2 == pytest.approx(usual.powers, rel=0.02)
    assert not Solver([0, 0]).optimise(0, h).powers.any()
