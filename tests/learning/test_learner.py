"""The learner on simulated links. The benchmark has the figures; these are smaller, and seeded."""

from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest

from learning import Link, Scene, losses_db
from rig import channel, exhaustive
from risctl import InputError, Learner, RisctlError, Surface
from risctl.arrays import decibels
from risctl.simulation.fading import faded

SMALL, TINY = Scene(side=8), Scene(side=5)


def loss(scene, first, last, seed=0, method="learner"):
    return losses_db([method], scene, (first, last), seed)[0]


def loss_db(link, states):
    return decibels(link.optimal_powers() / abs(link.field(states)) ** 2).item()


def focused(scene=SMALL, readings=400, seed=1, **limits):
    learner, link = Learner(scene.surface, scene.kind, **limits), Link(scene, seed)
    run(learner, link.read, readings)
    return learner, link


_learned_once = cache(focused)


def still(scene=SMALL, readings=400):
    """As `focused`, for a channel that stands still. It is learned once, and copied."""
    learner, _ = _learned_once(scene, readings)
    return deepcopy(learner, {id(scene.surface): scene.surface}), Link(scene, 1)


def run(learner, read, count):
    shown = []
    for _ in range(count):
        shown.append(learner.ask())
        learner.tell(shown[-1], read(shown[-1]))
    return shown


@pytest.mark.parametrize(
    "change", [{}, {"direct": 15}, {"kind": "complex"}, {"profile": "ideal-2bit"}, {"whole_db": True}], ids=str
)
def test_it_follows_a_fading_channel_far_better_than_toggling(change):
    scene = Scene(side=10, half_life=2000, **change)  # On fewer elements, toggling keeps up.
    ours, toggled = losses_db(["learner", "toggle"], scene, (300, 500), 0)
    assert ours < (2.5 if scene.whole_db else 1.6) and ours < toggled


def test_it_follows_a_moving_receiver_near_the_transmitter():
    assert loss(Scene(side=12, degrees=0.06, transmitter_m=0.25), 800, 1300) < 1.5


def test_it_follows_a_moving_receiver_when_the_transmitter_is_out_of_sight():
    assert loss(Scene(side=12, degrees=0.05, scattered=True), 1000, 1600) < 1.5


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_a_focus_that_forms_under_fading_is_not_taken_for_a_walk(seed):
    scene = Scene(degrees=0.05, scattered=True)
    learner = Learner(scene.surface, seed=seed)
    run(learner, Link(scene, seed).read, 200)
    assert learner.gain_db > 6


def test_a_flawed_board_stays_ahead_of_toggling():
    scene = replace(SMALL, flawed=True, half_life=2000)
    assert loss(scene, 400, 800) < loss(scene, 400, 800, method="toggle")


def test_groups_stuck_elements_and_unlike_boards_reach_the_exhaustive_optimum():
    Path("p.toml").write_text(
        'format=1\nname="p"\nrows=2\ncolumns=3\nstuck=[{element=1,state=2}]\nmodel={levels=3,phase_range_deg=240,beta_min=0.5}'
    )
    parts = [
        Surface.from_profile("p.toml", rotate=90),
        Surface.from_profile("ideal-1bit", rows=2, columns=4, group="columns"),
    ]
    surface, values = Surface([part.boards[0] for part in parts]), channel(14)
    learner = Learner(surface)
    shown = run(learner, lambda states: decibels(surface.power(values[0], values[1:], states)), 200)
    assert all(surface.checked(states)[3] == 2 for states in shown)
    merged = np.append(values[1:7], values[7:11] + values[11:])
    assert surface.power(values[0], values[1:], learner.best()) > 0.98 * exhaustive(
        values[0], merged, surface.coefficients[:10]
    )


@pytest.mark.parametrize("kind", ["power", "complex"])
def test_patterns_that_it_never_asked_for_give_a_channel_that_predicts_others(kind):
    lopsided = 'format=1\nname="p"\nrows=6\ncolumns=6\nmodel={levels=2,phase_range_deg=120,beta_min=0.5}'
    Path("p.toml").write_text(lopsided)
    scene, rng = Scene(side=6, kind=kind, profile="p.toml"), np.random.default_rng(0)
    learner, link = Learner(scene.surface, kind), Link(scene, 0)
    for states in rng.integers(0, 2, (400, 6, 6)):
        learner.tell(states, link.read(states.ravel()))
    unseen = rng.integers(0, 2, (100, 36))
    predicted, true = np.array(
        [(scene.surface.power(*learner.channel(), s) ** 0.5, abs(link.field(s).item())) for s in unseen]
    ).T
    assert np.mean((predicted - true) ** 2) < 0.02 * np.mean(true**2) and learner.problem is None


def test_late_readings_and_any_reference_level_will_do():
    learner, link, waiting = Learner(SMALL.surface), Link(SMALL, 1), []
    for _ in range(500):
        waiting.append((states := learner.ask(), link.read(states) - 140))
        if len(waiting) > 15:
            learner.tell(*waiting.pop(0))
    true_gain = decibels(
        abs(link.field(learner.best()).item()) ** 2
        / np.mean([abs(link.field(s)) ** 2 for s in np.random.default_rng(0).integers(0, 2, (500, 64))])
    )
    assert loss_db(link, learner.best()) < 1 and learner.state == "tracking"
    assert learner.gain_db == pytest.approx(true_gain, abs=2)
    assert learner.level_db == pytest.approx(link.read(learner.best()) - 140, abs=1)


@pytest.mark.parametrize("wild", [-200, 60, 300])
@pytest.mark.parametrize("at", [3, 400])
def test_one_wild_reading_does_not_lose_the_focus(wild, at):
    learner, link = still(readings=at)
    learner.tell(learner.ask(), wild)
    run(learner, link.read, 420 - at)
    assert loss_db(link, learner.best()) < 2 and learner.level_db < 35


@pytest.mark.parametrize("kind", ["power", "complex"])
def test_a_partial_jump_does_not_take_the_link_down(kind):
    learner, link = focused(Scene(side=12, kind=kind), 700, seed=2)
    link.follow([faded(link.channel, 0.6, np.random.default_rng(0))])
    unchanged = loss_db(link, learner.best())
    assert 3 < unchanged < 8
    losses = [loss_db(link, states) for states in run(learner, link.read, 420)]
    assert np.mean(losses[:60]) < unchanged + 1.5 and np.mean(losses[360:]) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_complex_readings_give_the_level_of_random_patterns_closely(seed):
    learner, link = focused(Scene(side=8, kind="complex"), 200, seed)
    assert learner.level_db - learner.gain_db == pytest.approx(decibels(link.random_powers()[0]), abs=0.7)


def test_a_jump_is_learned_afresh_and_a_step_in_gain_mostly_is_not():
    def states_of(seed):
        learner, link = focused(replace(SMALL, jump_at=520), seed=seed)
        run(learner, lambda states: link.read(states) - 12, 119)
        after_the_step = learner.state
        run(learner, lambda states: link.read(states) - 12, 40)
        assert learner.state == "learning"
        run(learner, lambda states: link.read(states) - 12, 300)
        assert learner.state == "tracking" and loss_db(link, learner.best()) < 2
        return after_the_step

    assert [states_of(seed) for seed in range(1, 5)].count("tracking") >= 3


def test_readings_that_were_under_way_at_a_restart_are_not_taken_for_random_patterns():
    learner, link = still()
    under_way = [learner.ask() for _ in range(40)]
    for n, states in enumerate(under_way):  # A burst of wild readings, and then a level that is not the old one.
        learner.tell(states, link.read(states) - (10 + 3 * n if n < 8 else 4))
    run(learner, lambda states: link.read(states) - 4, 400)
    assert learner.problem is None and learner.gain_db > 10


def test_the_focus_returns_at_once_after_a_passing_blockage():
    (learner, link), rng = still(), np.random.default_rng(0)
    run(learner, lambda states: 4 * rng.normal(), 60)
    assert learner.state == "learning"
    run(learner, link.read, 30)
    assert learner.state == "tracking" and loss_db(link, learner.ask()) < 2.5


@pytest.mark.parametrize("readings", [0, 150])
@pytest.mark.parametrize(("noise_db", "words"), [(0, "same reading"), (0.1, "do not respond"), (5, "do not respond")])
def test_a_dead_receiver_is_reported_and_not_learned(readings, noise_db, words):
    (learner, link), rng = still(TINY, readings), np.random.default_rng(0)
    run(learner, lambda states: -95 + noise_db * rng.normal(), 420 if noise_db else 150)
    assert words in learner.problem and learner.state == "learning"
    with pytest.warns(UserWarning, match=words):
        learner.best()
    run(learner, link.read, 220)
    assert learner.problem is None and loss_db(link, learner.best()) < 1.2


def test_a_live_receiver_is_seldom_checked_on():
    learner, link = focused(replace(SMALL, profile="paper-limited-range", half_life=500), 300)
    losses = [
        loss_db(link, shown) - loss_db(link, learner.best()) for _ in range(300) for shown in run(learner, link.read, 1)
    ]
    assert np.mean(np.array(losses) > 3) < 0.04


def test_a_receiver_that_freezes_at_the_focus_is_noticed():
    learner, link = still()
    frozen = link.read(learner.best())
    run(learner, lambda states: frozen, 200)
    assert "same reading" in learner.problem


def test_probing_costs_no_more_than_allowed():
    def cost(**limits):
        learner, _ = focused(replace(SMALL, half_life=500), 350, **limits)
        shown = [learner.best(), *(learner.ask() for _ in range(100))]
        best, *probes = decibels(np.array([SMALL.surface.power(*learner.channel(), states) for states in shown]))
        return best - np.mean(probes)

    assert cost(max_probe_db=0.02) < 0.03 and cost() > 0.06


def test_it_can_rest_once_focused_and_wakes_when_the_level_falls():
    learner, link = focused(seed=3, rest_drop_db=2)
    assert len({states.tobytes() for states in run(learner, link.read, 300)}) == 1
    link.follow(accumulate(range(200), lambda h, _: faded(h, 0.5 ** (1 / 300), link.rng), initial=link.channel))
    run(learner, link.read, 200)
    run(learner, link.read, 800)
    shown = run(learner, link.read, 50)
    assert len({states.tobytes() for states in shown}) == 1 and loss_db(link, shown[0]) < 2


def test_bad_input_is_named_and_changes_nothing():
    learner, twin = still(readings=40)[0], still(readings=40)[0]
    for reading, words in (
        (np.nan, "no reading"),
        (9.9e37, "range"),
        (1j, "complex"),
        ("-40", "dB"),
        ([1, 2], "as the first"),
    ):
        with pytest.raises(InputError, match=words):
            learner.tell(np.zeros(64), reading)
    with pytest.raises(InputError, match="64 or 8 x 8"):
        learner.tell([0, 1], -40)
    assert learner.ask().tolist() == twin.ask().tolist()
    with pytest.raises(RisctlError, match="not known before"):
        Learner(SMALL.surface).channel()
    with pytest.raises(InputError, match="takes a Surface"):
        Learner([1, -1])
