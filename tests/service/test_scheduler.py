"""The scheduler against a simulated board and receiver, in simulated time, with the truth at hand."""

import bisect
import heapq
from collections import Counter

import numpy as np
import pytest

from rig import channel
from risctl import Learner, Surface
from risctl.config.settings import ReadingsSettings
from risctl.service.readings.scheduler import Scheduler
from risctl.service.readings.timeline import Timeline

UPDATE_S, LEAD_S, LATCH_S = 0.0063, 0.0053, 0.0059


class Bench:
    """A message has `batch` readings. `stall_s` holds them up twice a second."""

    def __init__(
        self, period=0.001, window=None, delay=0.05, batch=1, stall_s=0, skew=None, side=4, seed=0, **settings
    ):
        self.surface = Surface.from_profile("ideal-1bit", rows=side, columns=side)
        self.channel = channel(side * side, seed)
        self.scheduler = Scheduler(self.surface, ReadingsSettings(**settings), Learner, UPDATE_S, self.settle)
        self.period, self.window, self.delay = period, window or period, delay
        self.batch, self.stall_s, self.skew = batch, stall_s, skew
        self.rng = np.random.default_rng(seed)
        self.distort = lambda value: value
        self.held_up_s = lambda read: 0
        self.now = self.due = self.read = self.arrived = 0.0
        self.latches, self.patterns, self.fields = [-1e9], [np.zeros(side * side, int)], [1.0]
        self.outcomes, self.wrong, self.sent, self.dwells = Counter(), 0, 0, 0
        self.ends, self.flying, self.unsent = {}, [], []

    def settle(self, reading, outcome, states):
        self.outcomes[outcome] += reading.count
        if outcome == "used":
            self.wrong += (
                sum(s for s, i in self.shares(self.ends[reading.value]) if (self.patterns[i] != states).any()) > 0.1
            )

    def shares(self, end):
        first, last = (bisect.bisect(self.latches, t) - 1 for t in (end - self.window, end))
        return zip(
            np.diff([end - self.window, *self.latches[first + 1 : last + 1], end]) / self.window,
            range(first, last + 1),
            strict=True,
        )

    def measure(self):
        self.read += self.period
        parts = [(share, self.fields[i]) for share, i in self.shares(self.read)]
        noise = 0.05 * self.surface.size**0.5 * complex(*self.rng.normal(size=2))
        if self.scheduler.settings.kind == "complex":
            value = sum(share * field for share, field in parts) + noise
        else:
            value = abs(sum(share * abs(field) ** 2 for share, field in parts) ** 0.5 + noise) ** 2
        self.unsent.append(value := self.distort(value))
        self.ends[value] = self.read
        if len(self.unsent) == self.batch:
            at = self.read + self.delay + self.held_up_s(self.read) + self.rng.exponential(0.0001)
            self.arrived = max(self.arrived + 1e-5, at, at // 0.5 * 0.5 + self.stall_s)
            heapq.heappush(self.flying, (self.arrived, self.read, self.unsent))
            self.unsent = []

    def run(self, seconds, until=lambda: False):
        scheduler, stop = self.scheduler, self.now + seconds
        while self.now < stop and not until():
            while self.read + self.period <= self.now:
                self.measure()
            while self.flying and self.flying[0][0] <= self.now:
                arrived, read, values = heapq.heappop(self.flying)
                self.sent += len(values)
                scheduler.take(np.array(values), arrived, None if self.skew is None else read + self.skew)
            scheduler.advance(self.now)
            while scheduler.learn():
                pass
            if self.now < self.due or (dwell := scheduler.next()) is None:
                self.now = max(self.due, self.now + 0.001) if self.due > self.now else self.now + self.period
                continue
            self.dwells += 1
            scheduler.timeline.leaves(self.now + LEAD_S)
            self.latches.append(self.now + LATCH_S)
            self.patterns.append(dwell.states)
            self.fields.append(self.channel[0] + self.channel[1:] @ (1 - 2 * dwell.states))
            self.now += UPDATE_S
            scheduler.stands(dwell, self.now)
            self.due = self.now + dwell.dwell_s - LEAD_S
        return self

    def loss_db(self):
        h0, h = self.channel[0], self.channel[1:]
        return 10 * np.log10(
            self.surface.solve(h0, h).power / self.surface.power(h0, h, self.scheduler.strategy.best())
        )


RECEIVERS = {
    "fast": ({}, 2),
    "prompt samples": ({"delay": 0, "window": 1e-5}, 2),
    "very late": ({"delay": 0.7, "period": 0.005}, 5),
    "in batches": ({"batch": 20}, 3),
    "stalling": ({"stall_s": 0.06}, 3),
    "timed by a wrong clock": ({"skew": -1234.5, "stall_s": 0.06}, 2),
    "complex": ({"kind": "complex"}, 2),
    "smoothed": ({"period": 0.005, "window": 0.08}, 25),
    "ten a second": ({"period": 0.1, "delay": 0.25}, 8),
    "base station": ({"period": 1, "delay": 0.3}, 60),
    "base station's samples": ({"period": 1, "delay": 0.3, "window": 1e-5}, 60),
    "given delay": ({"period": 0.02, "delay_ms": 50}, 1),
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_delay_is_found_and_no_reading_is_misplaced(name):
    options, within_s = RECEIVERS[name]
    bench = Bench(**options)
    scheduler = bench.run(within_s, lambda: bench.scheduler.timing).scheduler
    assert scheduler.timing
    assert scheduler.delay_s == pytest.approx(bench.delay, abs=0.003 + bench.period / 4) or bench.skew
    dwells = bench.dwells
    bench.run(2000, lambda: bench.dwells > dwells + 250)
    assert (bench.wrong, scheduler.state, scheduler.problem) == (0, "tracking", None)
    assert scheduler.searches <= 1
    assert scheduler.told > 125
    assert bench.loss_db() < 1
    scheduler.finish()
    assert bench.outcomes.total() == bench.sent


@pytest.mark.parametrize("settings", [{}, {"delay_ms": 50}])
def test_a_backlog_that_lasts_a_while_is_not_taken_for_a_pause(settings):
    bench = Bench(period=0.002, **settings).run(2)
    told = bench.scheduler.told
    bench.held_up_s = lambda read: 0.008 * (read % 0.37 < 0.05)
    bench.run(4)
    assert (bench.wrong, bench.scheduler.searches <= 1, bench.scheduler.told - told > 300) == (0, True, True)


def test_a_late_receiver_keeps_most_of_the_wire():
    bench = Bench().run(2)
    told = bench.scheduler.told
    assert bench.run(2).scheduler.told - told > 0.8 * 2 / UPDATE_S


def test_the_level_of_random_patterns_is_known_once_focused():
    bench = Bench().run(3)
    assert bench.scheduler.random_level_db() == pytest.approx(10 * np.log10((abs(bench.channel) ** 2).sum()), abs=2)


@pytest.mark.parametrize(("side", "delay"), [(4, 0.12), (4, 0.02), (4, 0.055), (16, 0.12)])
def test_a_changed_delay_is_found_again_and_what_was_learned_is_kept(side, delay):
    bench = Bench(side=side).run(3)
    strategy = bench.scheduler.strategy
    bench.delay = delay
    scheduler = bench.run(4, lambda: bench.scheduler.searches == 2).scheduler
    assert scheduler.delay_s == pytest.approx(delay, abs=0.002)
    assert (bench.wrong, scheduler.strategy) == (0, strategy)
    assert bench.outcomes["doubtful"]


@pytest.mark.parametrize(("period", "delay"), [(1, 1.5), (0.1, 0.5)])
def test_a_slow_receiver_that_falls_further_behind_has_no_reading_misplaced(period, delay):
    bench = Bench(period=period, delay=0.3, side=6)
    scheduler = bench.run(1000, lambda: bench.scheduler.told > 100).scheduler
    bench.delay = delay
    bench.run(400 * period, lambda: scheduler.searches == 2)
    assert scheduler.delay_s == pytest.approx(delay, abs=period / 4)
    assert bench.wrong == 0


@pytest.mark.parametrize("period", [1, 0.1])
def test_a_slow_receiver_whose_delay_changes_without_a_gap_has_no_reading_misplaced(period):
    bench = Bench(period=period, delay=0.3 * period, side=6)
    scheduler = bench.run(1000, lambda: bench.scheduler.told > 100).scheduler
    used = bench.outcomes["used"]
    measure = bench.shares
    bench.shares = lambda end: measure(end - 2 * period * (end > changed))  # Its buffer grows, and it keeps its pace.
    changed = bench.read
    bench.run(600 * period, lambda: scheduler.searches == 2)
    assert scheduler.delay_s == pytest.approx(2.3 * period, abs=period / 4)
    assert (bench.wrong, used > 60) == (0, True)
    scheduler.finish()
    assert bench.outcomes.total() == bench.sent


def test_a_slow_receivers_last_readings_are_kept_at_a_stop():
    bench = Bench(period=0.1, side=6)
    scheduler = bench.run(100, lambda: bench.scheduler.told > 20).scheduler
    scheduler.finish()
    assert bench.outcomes["used"] >= scheduler.told > 20
    assert bench.outcomes.total() == bench.sent


@pytest.mark.parametrize("ending", ["hold", "silence"])
def test_readings_after_a_missed_marker_are_not_used_when_no_other_marker_comes(ending):
    bench = Bench().run(3)
    bench.delay = 0.12
    scheduler = bench.run(2, lambda: bench.outcomes["doubtful"]).run(0.03).scheduler
    before = bench.outcomes.copy()
    scheduler.held = ending == "hold"
    scheduler.advance(bench.now + (0 if scheduler.held else 5))
    while scheduler.learn():
        pass
    assert (bench.outcomes["used"], bench.wrong) == (before["used"], 0)
    assert bench.outcomes["doubtful"] > before["doubtful"]


def test_a_jump_of_the_channel_is_not_taken_for_a_change_of_delay():
    bench = Bench(side=6).run(3)
    bench.channel = channel(36, 7)
    assert bench.run(3).loss_db() < 1
    assert bench.scheduler.searches == 1


@pytest.mark.parametrize(("noise", "words"), [(0, "is the same"), (0.1, "do not respond")])
def test_a_dead_receiver_is_a_problem_until_it_comes_alive(noise, words):
    bench = Bench(period=0.004)
    bench.distort = lambda value: 1 + noise * bench.rng.random()
    scheduler = bench.run(5.5).scheduler
    assert (scheduler.state, scheduler.told) == ("finding the delay", 0)
    assert words in scheduler.problem
    bench.distort = lambda value: value
    bench.run(25, lambda: scheduler.state == "tracking")
    assert (scheduler.state, scheduler.problem, bench.wrong) == ("tracking", None, 0)


@pytest.mark.parametrize("settings", [{}, {"delay_ms": 50}])
def test_a_receiver_that_freezes_is_reported(settings):
    bench = Bench(period=0.004, **settings).run(4)
    assert bench.scheduler.state == "tracking"
    bench.distort = lambda value: 3.0
    assert "same" in bench.run(15, lambda: "same" in (bench.scheduler.problem or "")).scheduler.problem


def test_a_stray_time_changes_nothing_and_a_stepped_clock_is_noticed():
    bench = Bench(skew=0).run(2)
    scheduler = bench.scheduler
    for stamp in (-1e9, bench.now + 3):
        scheduler.take(np.array([1e9]), bench.now, stamp)
        bench.run(0.3)
    assert (scheduler.searches, scheduler.state, bench.wrong, bench.outcomes["doubtful"]) == (1, "tracking", 0, 0)
    bench.skew = 2
    bench.run(3, lambda: scheduler.searches == 2)
    assert (scheduler.searches, bench.wrong) == (2, 0)


def test_timed_readings_out_of_order_each_end_once():
    outcomes = Counter()
    surface = Surface.from_profile("ideal-1bit", rows=2, columns=2)
    settings = ReadingsSettings(delay_ms=0, window_ms=1)
    scheduler = Scheduler(surface, settings, Learner, UPDATE_S, lambda _, outcome, __: outcomes.update([outcome]))
    for moment in (0, 0.2, 0.4):
        scheduler.take(np.array([1.0]), moment, moment)
        scheduler.advance(moment)
    for moment in (1, 2, 3):
        scheduler.stands(scheduler.next(), moment)
    for number, stamp in enumerate((1.3, 2.3, 1.6, 2.6, 3.2)):
        scheduler.take(np.array([1.0 + number]), 3.3, stamp)
    scheduler.advance(4.5)
    scheduler.finish()
    assert (outcomes["used"], outcomes.total()) == (4, 8)


def test_a_window_must_lie_within_one_showing_and_a_fault_reaches_back():
    timeline = Timeline()
    timeline.stands("a", 1)
    timeline.leaves(2)
    timeline.stands("b", 2.1)
    timeline.goes_on("b again", 2.5)
    spans = [(1, 2), (0.9, 1.5), (1.9, 2.05), (2.05, 2.2), (2.2, 2.4), (2.4, 2.6)]
    found = [(showing := timeline.during(*span)) and showing.what for span in spans]
    assert found == ["a", None, None, None, "b", "b again"]
    timeline.breaks(3.3)
    assert [bool(timeline.during(*span)) for span in [(1, 2), (2.1, 2.2), (2.2, 2.4), (2.6, 2.7)]] == [
        True,
        True,
        False,
        False,
    ]
    assert [timeline.broken_at(moment) for moment in (2.05, 3)] == [False, True]
