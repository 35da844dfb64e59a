"""The learner with a reading for each receiver and frequency."""

import numpy as np
import pytest

from learning_several import CASES, learned
from objectives import link
from risctl import InputError, Learner, Surface

SURFACE = Surface.from_profile("ideal-1bit", rows=4, columns=4)


@pytest.mark.parametrize(("case", "kind"), list(zip(CASES, ("complex", "power", "complex"), strict=True)))
def test_each_objective_is_learned(case, kind):
    shown, best = learned(case, kind, 0, side=6, readings_each=7)
    assert shown[0] < 1.5 and best[0] < 1
    assert best[1] < -18 or "nulls" not in CASES[case][2]


def test_a_long_sweep_is_thinned_and_an_unused_subcarrier_does_no_harm():
    (h0, h), learner = link(16, 1, 48, 2, 0), Learner(SURFACE, "complex", frequencies_hz=np.linspace(5e9, 6e9, 48))
    h0[0, 1], h[0, 1] = 0, 0
    for _ in range(80):
        learner.tell(states := learner.ask(), h0[0] + h[0] @ (1 - 2 * states))
    assert learner.problem is None and learner.channel()[1] == pytest.approx(h[:, 1::3], abs=0.15)
    assert np.mean(abs(h0 + h @ (1 - 2 * learner.best())) ** 2) > 0.9 * SURFACE.optimise(h0, h).value


def test_one_constant_receiver_among_several_is_named():
    (h0, h), learner = link(16, 1, 1, 1, 0), Learner(SURFACE, "complex")
    for _ in range(30):
        learner.tell(states := learner.ask(), [h0[0, 0] + h[0, 0] @ (1 - 2 * states), 5])
    assert learner.problem.startswith("receiver 1: the receiver gives the same")


@pytest.mark.parametrize(
    ("options", "reading", "words"),
    [
        ({}, np.zeros(201), "give it the shape"),
        ({"nulls": [2]}, [-40, -41], "from 0 to 1"),
        ({"frequencies_hz": [5e9, 6e9]}, [-40, -41, -42], "but 2 were named"),
        ({}, [-40, np.inf], "no reading"),
    ],
)
def test_a_reading_that_does_not_fit_is_refused(options, reading, words):
    with pytest.raises(InputError, match=words):
        Learner(SURFACE, **options).tell(np.zeros(16), reading)
