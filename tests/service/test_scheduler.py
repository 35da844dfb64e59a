"""The scheduler against a simulated board and receiver, in simulated time, with the truth at hand."""

import numpy as np
import pytest

from rig import channel
from risctl import Surface, steer
from risctl.service.readings.timeline import Timeline
from stream_bench import UPDATE_S, Bench

RECEIVERS = {
    "fast": ({}, 2),
    "prompt samples": ({"delay": 0, "window": 1e-5}, 2),
    "very late": ({"delay": 0.7, "period": 0.005}, 5),
    "in batches": ({"batch": 20}, 3),
    "stalling": ({"stall_s": 0.06}, 3),
    "timed by a wrong clock": ({"skew": -1234.5, "stall_s": 0.06}, 2),
    "complex": ({"kind": "complex"}, 2),
    "smoothed": ({"period": 0.005, "window": 0.08}, 25),
    "ten a second": ({"period": 0.1, "delay": 0.25}, 14),
    "base station": ({"period": 1, "delay": 0.3}, 110),
    "base station's samples": ({"period": 1, "delay": 0.3, "window": 1e-5}, 110),
    "given delay": ({"period": 0.02, "delay_ms": 50}, 3),
}


def focused(**options):
    """It is run no further than to a focus that several markers have passed."""
    bench = Bench(**options)
    bench.run(6, lambda: bench.scheduler.told > 100 and bench.scheduler.state == "tracking")
    assert bench.scheduler.state == "tracking"
    return bench


@pytest.mark.parametrize("name", RECEIVERS)
def test_the_delay_is_found_and_no_reading_is_misplaced(name):
    options, within_s = RECEIVERS[name]
    bench = Bench(**options)
    scheduler = bench.run(within_s, lambda: bench.scheduler.matcher.timing).scheduler
    assert scheduler.matcher.timing
    assert scheduler.matcher.delay_s == pytest.approx(bench.delay, abs=0.003 + bench.period / 4) or bench.skew
    dwells = bench.dwells
    bench.run(2000, lambda: bench.dwells > dwells + 250)
    assert (bench.wrong, scheduler.state, scheduler.problem) == (0, "tracking", None)
    assert scheduler.matcher.searches <= 1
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
    assert (bench.wrong, bench.scheduler.matcher.searches <= 1, bench.scheduler.told - told > 300) == (0, True, True)


@pytest.mark.parametrize("side", [4, 8])
def test_the_level_of_random_patterns_is_known_once_focused(side):
    bench = Bench(0.002, side=side).run(3 + side / 2)
    level_db, gain_db = bench.scheduler.strategy.levels_db(0)
    assert level_db - gain_db == pytest.approx(10 * np.log10((abs(bench.channel) ** 2).sum()), abs=2)


@pytest.mark.parametrize(("side", "delay"), [(4, 0.12), (4, 0.02), (4, 0.055), (16, 0.12)])
def test_a_changed_delay_is_found_again_and_what_was_learned_is_kept(side, delay):
    bench = Bench(side=side).run(3)
    strategy = bench.scheduler.strategy
    bench.delay = delay
    scheduler = bench.run(4, lambda: bench.scheduler.matcher.searches == 2).scheduler
    assert scheduler.matcher.delay_s == pytest.approx(delay, abs=0.002)
    assert (bench.wrong, scheduler.strategy) == (0, strategy)
    assert bench.outcomes["doubtful"]


@pytest.mark.parametrize(("period", "delay"), [(1, 1.5), (0.1, 0.5)])
def test_a_slow_receiver_that_falls_further_behind_has_no_reading_misplaced(period, delay):
    bench = Bench(period=period, delay=0.3, side=6)
    scheduler = bench.run(1000, lambda: bench.scheduler.told > 100).scheduler
    bench.delay = delay
    bench.run(400 * period, lambda: scheduler.matcher.searches == 2)
    assert scheduler.matcher.delay_s == pytest.approx(delay, abs=period / 4)
    assert bench.wrong == 0


@pytest.mark.parametrize("period", [1, 0.1])
def test_a_slow_receiver_whose_delay_changes_without_a_gap_has_no_reading_misplaced(period):
    bench = Bench(period=period, delay=0.3 * period, side=6)
    scheduler = bench.run(1000, lambda: bench.scheduler.told > 100).scheduler
    used = bench.outcomes["used"]
    measure = bench.shares
    bench.shares = lambda end: measure(end - 2 * period * (end > changed))  # Its buffer grows, and it keeps its pace.
    changed = bench.read
    bench.run(600 * period, lambda: scheduler.matcher.searches == 2)
    assert scheduler.matcher.delay_s == pytest.approx(2.3 * period, abs=period / 4)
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
    bench = focused()
    bench.delay = 0.12
    scheduler = bench.run(2, lambda: bench.outcomes["doubtful"]).run(0.03).scheduler
    before = bench.outcomes.copy()
    scheduler.matcher.held = ending == "hold"
    scheduler.advance(bench.now + (0 if scheduler.matcher.held else 5))
    while scheduler.learn():
        pass
    assert (bench.outcomes["used"], bench.wrong) == (before["used"], 0)
    assert bench.outcomes["doubtful"] > before["doubtful"]


@pytest.mark.parametrize(("seed", "at"), [(1, 1.955), (2, 2.04)], ids=["alone", "after a marker from before the gap"])
def test_one_dip_that_lies_right_by_chance_does_not_clear_a_gap_in_the_readings(seed, at):
    bench = Bench(0.002, seed=seed)
    bench.run(at).delay = 0.12
    assert (bench.run(0.7).wrong, bench.outcomes["doubtful"] > 0) == (0, True)


def test_a_pattern_that_comes_to_rest_does_not_clear_a_gap_among_earlier_ones():
    bench = Bench(0.002, seed=6)
    bench.run(1.9975).delay = 0.2
    assert (bench.run(0.9).wrong, bench.outcomes["doubtful"] > 0) == (0, True)


def test_a_late_receiver_keeps_most_of_the_wire_and_a_jump_is_not_taken_for_a_change_of_delay():
    bench = Bench(side=6).run(1.5)
    told = bench.scheduler.told
    assert bench.run(1.5).scheduler.told - told > 0.8 * 1.5 / UPDATE_S
    bench.channel = channel(36, 7)
    assert bench.run(3).loss_db() < 1
    assert bench.scheduler.matcher.searches == 1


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
    bench = focused(period=0.004, **settings)
    bench.distort = lambda value: 3.0
    assert "same" in bench.run(15, lambda: "same" in (bench.scheduler.problem or "")).scheduler.problem


def test_a_stray_time_changes_nothing_and_a_stepped_clock_is_noticed():
    bench = Bench(skew=0).run(2)
    scheduler = bench.scheduler
    for stamp in (-1e9, bench.now + 3):
        scheduler.take(np.array([1e9]), bench.now, stamp)
        bench.run(0.3)
    assert (scheduler.matcher.searches, scheduler.state, bench.wrong, bench.outcomes["doubtful"]) == (
        1,
        "tracking",
        0,
        0,
    )
    bench.skew = 2
    bench.run(3, lambda: scheduler.matcher.searches == 2)
    assert (scheduler.matcher.searches, bench.wrong) == (2, 0)


def test_timed_readings_out_of_order_each_end_once():
    bench = Bench(period=0.01, skew=0).run(3)
    for _ in range(20):
        bench.run(0.1)
        value = next(value for value, end in bench.ends.items() if np.isscalar(value) and end > bench.now - 0.15)
        bench.scheduler.take(np.array([value]), bench.now, bench.ends[value])
    bench.scheduler.finish()
    assert (bench.wrong, bench.outcomes.total()) == (0, bench.sent + 20)
    assert bench.outcomes["used"] > 100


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


def test_a_host_that_is_busy_now_and_then_does_not_lose_the_delay():
    bench = Bench(0.002, side=3)
    bench.held_up_s = lambda read: -read % 0.005 if read // 2 % 2 else 0
    assert (bench.run(8).scheduler.matcher.searches, bench.wrong) == (1, 0)


@pytest.mark.parametrize(("period", "skew"), [(0.002, None), (0.0097, None), (0.045, None), (0.0097, 0)])
def test_readings_that_come_in_bursts_are_matched_and_not_blamed(period, skew):
    bench = Bench(period, skew=skew, side=3)
    bench.held_up_s = lambda read: -read % 0.2
    problems = set()
    scheduler = bench.run(200, lambda: problems.add(bench.scheduler.problem) or bench.scheduler.told > 150).scheduler
    assert (problems, scheduler.state, bench.wrong, scheduler.matcher.searches) == ({None}, "tracking", 0, 1)
    scheduler.finish()
    assert bench.outcomes.total() == bench.sent


def in_sight(period, direct, **options):
    """One path, beside a direct channel that is `direct` times as strong as the focused surface."""
    surface = Surface.from_profile("opensourceris", 5.53e9)
    bench = Bench(period, surface=surface, **options)
    h = steer(surface, tx_m=(0.3, 0, 1), rx_deg=(-25, 10)).h
    h /= abs(h).mean()
    bench.channel, bench.noise = np.append(direct * surface.solve(0, h).power ** 0.5, h), 1
    return bench


def test_a_slow_rounding_receiver_teaches_from_the_start_and_wastes_no_report():
    bench = in_sight(0.5, direct=0.5, delay=0.7)
    bench.distort = lambda value: 10 ** (round(10 * np.log10(value)) / 10)
    scheduler = bench.run(90, lambda: bench.scheduler.matcher.timing).scheduler
    assert scheduler.matcher.timing and scheduler.told >= 12
    told = scheduler.told
    bench.run(50)
    assert (scheduler.told - told >= 45, bench.wrong, bench.loss_db() < 1.5) == (True, 0, True)


@pytest.mark.parametrize("period", [0.01, 0.25])
def test_a_receiver_that_reports_only_above_a_threshold_is_sought_with_beams(period):
    bench = in_sight(period, direct=0.1)
    bench.threshold = bench.surface.solve(bench.channel[0], bench.channel[1:]).power / 10
    scheduler = bench.run(2.5).scheduler
    assert (scheduler.state, "threshold" in scheduler.problem) == ("no readings", True)
    bench.run(600, lambda: scheduler.state == "tracking" and scheduler.told > 200)
    assert (scheduler.state, bench.wrong, bench.loss_db() < 1.5) == ("tracking", 0, True)


@pytest.mark.parametrize("period", [0.01, 0.5])
@pytest.mark.parametrize("later", [0, 0.7, -0.5, 9])
def test_a_remembered_delay_is_used_only_if_it_still_holds(period, later):
    first = Bench(period, delay=2.2 * period)
    first.run(100, lambda: first.scheduler.matcher.timing)
    bench = Bench(period, delay=first.delay + min(later * period, 1.5))
    matcher = bench.scheduler.matcher
    matcher.remembered = first.scheduler.matcher.timing
    bench.run(1000 * period, lambda: bench.scheduler.told > 60)
    assert (bench.scheduler.told > 60, bench.wrong) == (True, 0)
    assert matcher.searches == (later != 0)


def test_a_shift_too_small_for_one_marker_is_noticed_from_several():
    bench = Bench(0.01).run(4)
    bench.delay += 0.004
    matcher = bench.run(20, lambda: bench.scheduler.matcher.searches == 2).scheduler.matcher
    assert (matcher.searches, matcher.delay_s) == (2, pytest.approx(0.054, abs=0.0015))


def test_a_focus_that_has_fallen_is_not_tracking_while_its_readings_wait():
    bench = focused(period=0.002, delay=0.01, side=6).run(0.5)
    bench.scheduler.learn = lambda: False  # As while markers fail.
    bench.channel = bench.channel * np.exp(1j * np.arange(37) ** 2)
    assert bench.run(0.5).scheduler.state == "learning"
