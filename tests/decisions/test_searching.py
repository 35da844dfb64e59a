"""The controller with several links: the budget, and when a pattern is kept."""

import itertools
import threading

import numpy as np
import pytest

from risctl import Surface
from risctl.beamforming.objectives import Objective
from risctl.config.settings import ObjectiveSettings, SolverSettings
from risctl.decisions import controller as controller_module
from risctl.decisions.controller import Controller
from risctl.decisions.searching import Findings, worth_changing
from risctl.simulation.fading import multipath

BOARDS = Surface.from_profile("ideal-1bit", rows=8, columns=8).boards
VALUES = multipath(np.random.default_rng(1), 2, 1, 65, 1)


def controller(**solver):
    """Each look at its clock takes a millisecond."""
    clock = itertools.count(1, 0.001).__next__
    return Controller(Surface(BOARDS, "numpy"), SolverSettings(**solver), clock, ObjectiveSettings(nulls=[1]))


def test_the_budget_stops_a_search_and_its_steps_repeat_it():
    cut, whole = controller().decide(VALUES, 1), controller(algorithm="optimal").decide(VALUES, 1)
    assert (cut.findings.finished, cut.findings.missed) == (False, (1,))
    assert (whole.findings.finished, whole.findings.missed) == (True, ())
    again = controller().decide(VALUES, steps=cut.findings.steps)
    assert again.states.tolist() == cut.states.tolist() != whole.states.tolist()


def test_a_stopped_search_leaves_a_pattern_that_meets_the_null():
    good = controller().decide(VALUES).states
    kept = controller().decide(VALUES, 1, good)
    assert (kept.states.tolist(), kept.findings.missed, kept.findings.finished) == (good.tolist(), (), False)


def test_no_minimum_gain_keeps_a_pattern_that_fails_the_null():
    loudest = Surface(BOARDS, "numpy").solve(VALUES[0, 0, 0], VALUES[0, 0, 1:]).states
    assert controller(min_gain_db=30).decide(VALUES, current=loudest).findings.missed == ()


@pytest.mark.parametrize(
    ("goal", "old", "new", "changes"),
    [
        ({"objective": "worst"}, [1, 9], [1.9, 90], False),
        ({"objective": "worst"}, [1, 9], [2.1, 3], True),
        ({"nulls": [0, 1]}, [1, 1], [0.6, 0.6], False),
        ({"nulls": [0, 1]}, [1, 1], [0.4, 0.4], True),
        ({"nulls": [1]}, [1, 1e-5], [9, 1e-3], False),
        ({"nulls": [1]}, [9, 1e-2], [1, 1e-3], True),
        ({"nulls": [1]}, [1, 1e-3], [9, 1e-2], False),
        ({"nulls": [1]}, [1, 1e-3], [9, 1e-3], True),
    ],
)
def test_a_minimum_gain_of_3_db_is_in_the_objectives_terms(goal, old, new, changes):
    objective = Objective(2, **goal)
    found = (Findings(objective, p, np.ones(2), objective.value(p[:, None])) for p in np.array([old, new]))
    assert worth_changing(*found, 2) == changes


def test_a_search_does_not_wait_past_its_budget_for_the_compiler(monkeypatch, stack):
    done = threading.Event()
    stack.callback(done.set)
    compiler = threading.Thread(target=done.wait, args=(20,))
    compiler.start()
    monkeypatch.setattr(controller_module, "compiling", lambda: compiler)
    slow = controller(budget_ms=20)
    monkeypatch.setattr(type(slow.surface.solver), "kernel", "numba")
    pytest.importorskip("numba")
    assert slow.decide(VALUES, 1).findings.steps == 1
    assert compiler.is_alive()
