"""No reading beside the wrong pattern, whatever the sender's clock does, or the config says of the delay."""

import os

import numpy as np
import pytest

from rig import channel
from stream_bench import Bench

SEEDS = int(os.environ.get("RISCTL_SEEDS", "12"))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_steps_and_drift_misplace_nothing_and_the_focus_returns(seed):
    rng = np.random.default_rng(seed)
    period = rng.choice([0.004, 0.01, 0.1, 0.5])
    delay = rng.uniform(0, 0.3)
    given = {"delay_ms": 1000 * delay} if seed % 3 == 0 else {}
    stall_s = rng.choice([0, 0.06])
    bench = Bench(period, delay=delay, stall_s=stall_s, skew=rng.choice([0, -1.0, 777]), seed=seed, **given)
    jitter_s = rng.choice([0, 0.1, 0.3]) * min(period, 0.1)
    bench.held_up_s = lambda read: rng.exponential(jitter_s)
    drift = rng.choice([-500e-6, -100e-6, 500e-6])
    step_s = (-1) ** seed * rng.choice([0.3 * period, period, 3 * period, 0.5, 1, 4, 3600])
    stepped = np.inf
    bench.clock = lambda read: bench.skew + read * (1 + drift) + step_s * (read > stepped)
    scheduler = bench.scheduler

    bench.run(3000 * period, lambda: scheduler.told > 60)
    stepped = bench.read + rng.uniform(0, 20 * period)
    bench.run(150 * period)
    bench.channel, told = channel(16, seed + 1000), scheduler.told
    bench.run(5000 * period, lambda: scheduler.told > told + 200 and bench.loss_db() < 1)
    assert (bench.wrong, scheduler.told > told + 200, bench.loss_db() < 1) == (0, True, True)
    assert "delay_ms" not in (scheduler.problem or "")
    scheduler.finish()
    assert bench.outcomes.total() == bench.sent


@pytest.mark.parametrize("drift", [-500e-6, 500e-6])
def test_drift_is_followed_without_a_new_search(drift):
    bench = Bench(0.02, skew=0)
    bench.clock = lambda read: read * (1 + drift)
    assert (bench.run(40).wrong, bench.scheduler.matcher.searches) == (0, 1)


@pytest.mark.parametrize(("skew", "given_ms"), [(None, 0), (None, 58), (None, 400), (None, 3500), (0, 120)])
def test_a_wrong_given_delay_is_named_and_not_used(skew, given_ms):
    bench = Bench(0.01, skew=skew, delay_ms=given_ms)
    scheduler = bench.run(40, lambda: bench.scheduler.told > 100).scheduler
    assert f"delay_ms = {given_ms} is wrong" in scheduler.problem
    assert (bench.wrong, scheduler.matcher.delay_s) == (0, pytest.approx(0.05, abs=0.003))


class Alike:
    """Two patterns in turn, which read nearly the same."""

    def __init__(self, surface, kind, seed):
        self.states = np.zeros(surface.size, int)

    def ask(self):
        self.states[0] ^= 1
        return self.states.copy()

    def tell(self, states, reading):
        pass

    def best(self):
        return self.states


def test_a_change_of_delay_is_noticed_though_the_strategy_shows_no_contrast():
    bench = Bench(0.01, strategy=Alike)
    bench.channel[1] = 0
    bench.run(4).delay = 0.12
    bench.run(10, lambda: bench.scheduler.matcher.searches == 2)
    assert (bench.wrong, bench.scheduler.matcher.searches) == (0, 2)
