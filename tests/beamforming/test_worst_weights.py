"""The objective "worst" is the least of weight x power, in each place that works it out."""

import itertools

import numpy as np
import pytest

from rig import gaussian
from risctl import Solver
from risctl.beamforming import change_kernel, changes
from risctl.beamforming.formulas import WORST, Score
from risctl.beamforming.links import Links
from risctl.beamforming.starts import _steepest

TABLE = np.array([1, -1 + 0j])
WEIGHTS = np.array([1, 30, 0.0])
# The receivers differ in level, because the search scales each one and must scale its weight to match.
VALUES = gaussian(np.random.default_rng(0), 3, 1, 11) * np.array([2, 1, 0.1])[:, None, None]
H0, H = VALUES[..., 0], VALUES[..., 1:]
SCORE = Score(WORST, 1, WEIGHTS, np.ones(3), np.zeros(3), np.zeros(3))


def least(powers, weights=WEIGHTS):
    return (powers * weights)[..., :2].min(axis=-1)


@pytest.mark.parametrize(("kernel", "listed"), [("numpy", 1 << 16), ("numpy", 1), ("numba", 1)])
def test_the_answer_is_that_of_exhaustive_search(monkeypatch, kernel, listed):
    monkeypatch.setattr("risctl.beamforming.search.MAX_LISTED", listed)
    powers = np.abs(H0[:, 0] + np.array(list(itertools.product(TABLE, repeat=10))) @ H[:, 0].T) ** 2
    assert least(powers)[least(powers, 1).argmax()] < 0.8 * least(powers).max()  # So the weights matter here.
    found = Solver(TABLE, kernel=kernel).optimise(H0, H, "worst", WEIGHTS)
    assert found.value == pytest.approx(least(powers).max()) == least(found.powers)
    assert found.upper_bound == pytest.approx(found.value if found.exact else least(powers.max(axis=0)))


@pytest.mark.parametrize("walk", [changes.walk, change_kernel.walk], ids=["numpy", "numba"])
def test_a_walk_scores_the_weighted_powers(walk):
    links, states = Links(H0, H, TABLE[None, None]), np.zeros(10, dtype=np.intp)
    value, _ = walk(links.terms, links.field(states), states, np.zeros((12, 10)), *SCORE)
    assert value == pytest.approx(least(np.abs(links.field(states)[:, 0]) ** 2), rel=1e-4)


def test_of_equal_powers_the_next_start_leans_to_the_one_with_less_weight():
    mixture = np.abs(_steepest(np.ones((1, 3, 1)), SCORE, np.ones((1, 3)))).ravel()
    assert mixture[0] > mixture[1] > mixture[2] == 0
