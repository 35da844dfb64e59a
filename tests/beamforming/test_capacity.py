"""MIMO capacity, against the textbook's formula. test_optimise.py compares its search with exhaustive search."""

import numpy as np
import pytest

from objectives import capacity, link
from risctl import InputError, Solver
from risctl.beamforming import change_kernel, changes
from risctl.beamforming.formulas import FORMULAS
from risctl.beamforming.links import Links
from risctl.beamforming.objectives import Objective

TABLE = np.array([0.9, 0.5j, -0.7 + 0.1j])


@pytest.mark.parametrize(("links", "transmitters"), [(4, 2), (6, 2), (6, 3), (3, 1), (3, 3)])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_value_is_the_log_determinant_in_any_unit(links, transmitters, unit):
    h0, h = link(20, links, 3, 2, 0)
    found = Solver(TABLE).optimise(unit * h0, unit * h, "capacity", noise=2 * unit**2, transmitters=transmitters)
    assert found.value == pytest.approx(capacity(h0 + h @ TABLE[found.states], 2, transmitters))
    assert found.value < found.upper_bound


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula.name)
@pytest.mark.parametrize("noise", [1e-6, 1e20])
def test_the_compiled_walk_scores_as_the_formula_does(formula, noise):
    links = Links(*link(12, 6, 8, 4, 1), TABLE[None, None])
    objective = Objective(6, formula.name, [1, 2, 0, 1, 3, 1], noise=noise, transmitters=2)
    score, states = formula.in_units(objective.score, links.units**2), np.zeros(12, np.intp)
    value, _ = change_kernel.walk(links.terms, links.field(states), states, np.zeros((2, 12)), *score)
    assert states.any() and value == pytest.approx(changes.scores(links.field(states), score)[0], rel=1e-4, abs=0)


@pytest.mark.parametrize("transmitters", [1, 3])
def test_the_bound_is_reached_with_one_antenna_at_either_end(transmitters):
    objective, sizes = Objective(3, "capacity", noise=2, transmitters=transmitters), np.array([[1.0], [2], [3]])
    assert objective.formula.bound(sizes, objective.score) == pytest.approx(capacity(sizes, 2, transmitters))


def test_starts_follow_the_gradient():
    objective, fields = (
        Objective(4, "capacity", [1, 2, 3, 1], noise=0.5, transmitters=2),
        link(1, 4, 1, 1, 0)[1][..., 0],
    )
    steps = 1e-7 * np.eye(4)[..., None]
    re, im = (objective.value(fields + turn * steps) - objective.value(fields) for turn in (1, 1j))
    slopes = objective.formula.steepest(fields, objective.score, None).ravel()
    assert slopes / np.linalg.norm(slopes) == pytest.approx((re + 1j * im) / np.linalg.norm(re + 1j * im), abs=1e-4)


def test_effective_rank_counts_equal_streams():
    def rank(*matrix, **goal):
        return Solver([1, -1]).optimise(matrix, np.zeros((4, 1)), noise=1, **goal).effective_rank

    assert rank(1, 1j, 1, -1j, objective="capacity", transmitters=2) == pytest.approx(2)
    assert rank(1, 2, 1j, 2j, transmitters=2) == pytest.approx(1)
    assert rank(3, 0, 0, 1, transmitters=2) == pytest.approx(0.75**-0.75 * 0.25**-0.25)
    assert rank(1, 0, 0, 1, transmitters=2, nulls=[2, 3]) == pytest.approx(1)
    assert rank(1, 0, 0, 1) is None
    assert Objective(4, transmitters=2).effective_rank(np.array([[1j, 0]] * 4)) == pytest.approx(1)


def test_a_nulled_antenna_is_dark_and_adds_no_capacity():
    h0, h = link(128, 6, 1, 1, 0)
    found = Solver(TABLE).optimise(h0, h, "capacity", nulls=[4, 5], null_db=-20, noise=2, transmitters=2)
    assert not found.missed and found.value == pytest.approx(capacity((h0 + h @ TABLE[found.states])[:4], 2))


@pytest.mark.parametrize("transmitters", [0, 3, 2.0, "2"])
def test_transmitters_must_divide_the_links(transmitters):
    with pytest.raises(InputError, match="divides the 4 links"):
        Objective(4, "capacity", noise=1, transmitters=transmitters)


def test_powers_alone_are_refused():
    with pytest.raises(InputError, match="needs the phases"):
        Objective(4, "capacity", noise=1, transmitters=2).value(np.ones((4, 1)))
