"""The `auto` policy on an injected clock."""

import numpy as np
import pytest

from daemons import eventually
from rig import channel
from risctl import Surface
from risctl.boards.driver import BoardSpec
from risctl.boards.registry import create_driver
from risctl.config.settings import SolverSettings
from risctl.decisions.controller import Controller
from risctl.messages.estimate import Estimate
from risctl.service import tracker
from risctl.service.control.owner import Owner


class Machine:
    """A controller on whose clock Algorithm 1 takes `cost_ms` and nothing else takes any time."""

    def __init__(self):
        self.now, self.cost_ms = 100.0, 2
        surface = Surface.from_profile("ideal-2bit", rows=2, columns=2)
        solve = surface.solve

        def timed(h0, h, algorithm="optimal"):
            self.now += self.cost_ms / 1000 * (algorithm == "optimal")
            return solve(h0, h, algorithm)

        surface.solve = timed
        self.controller = Controller(surface, SolverSettings(budget_ms=5, kernel="numpy"), lambda: self.now)
        self.controller.warm_up()

    def decide(self, waited_ms=0):
        return self.controller.decide(channel(4), self.now - waited_ms / 1000).algorithm


def test_algorithm_1_runs_when_its_cost_fits_the_time_left():
    machine = Machine()
    assert machine.controller.budget.cost_s == pytest.approx(0.002)
    assert [machine.decide(waited) for waited in (0, 2.9, 3.1, 0)] == ["optimal", "optimal", "eapq", "optimal"]


def test_one_stall_does_not_demote_it():
    machine = Machine()
    machine.cost_ms = 500
    machine.decide()
    machine.cost_ms = 2
    assert machine.decide() == "optimal"


def test_lasting_load_demotes_it_until_the_load_falls(monkeypatch):
    machine = Machine()
    monkeypatch.setattr(tracker.time, "perf_counter", lambda: machine.now)
    board = create_driver("sim", BoardSpec.of(machine.controller.surface.boards[0], None, {}))
    live = tracker.Tracker(Owner(machine.controller, {"wall": board}, None, lambda *_: None, lambda _: None))
    live.owner.boards.start()
    live.start()

    def algorithm():
        ticket = live.offer(Estimate(channel(4), 0), machine.now)
        live.wake()
        return eventually(lambda: ticket.algorithm)

    machine.cost_ms = 20
    assert [algorithm() for _ in range(4)] == ["optimal", "optimal", "eapq", "eapq"]
    machine.cost_ms, machine.now = 2, machine.now + 1.1
    assert algorithm() == "eapq"
    eventually(lambda: algorithm() == "optimal")
    live.stop()
    live.owner.boards.stop(1)


@pytest.mark.parametrize(("gain_db", "switches"), [(2.9, False), (3.1, True)])
def test_a_pattern_is_kept_up_to_the_minimum_gain(gain_db, switches):
    controller = Controller(Surface.from_profile("ideal-1bit", rows=1, columns=1), SolverSettings(min_gain_db=3))
    ratio = 10 ** (gain_db / 20)
    values = np.array([1, (ratio - 1) / (ratio + 1)], dtype=complex)
    assert controller.decide(values, current=np.array([1]), algorithm="optimal").states.tolist() == [1 - switches]
