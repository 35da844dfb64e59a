"""The learner with CSI, with receivers that report apart, and with nulls that must stay."""

import numpy as np
import pytest

from csi import BAND_HZ, band_loss_db, capacity_share
from risctl import InputError, Learner, Surface, steer
from risctl.arrays import decibels, gaussian
from risctl.estimation.csi import turned_to
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World
from rooms import surface

SMALL = Surface.from_profile("opensourceris", 5.3e9, rows=6, columns=8)


def powers_shown(learner, world, count, tell=None):
    """(count, receivers)"""
    powers = []
    for n in range(count):
        states = learner.ask()
        powers.append(np.abs(world.field(states)[:, 0]) ** 2)
        reading = world.read(states)
        for receiver in tell(n) if tell else [None]:
            learner.tell(states, reading if receiver is None else reading[receiver, 0], receiver)
    return np.array(powers)


def test_a_packet_is_turned_back_from_any_phase_and_slope():
    rng = np.random.default_rng(0)
    true = gaussian(rng, 20, 2, 52) * (np.arange(52) != 26)
    phases, slopes = rng.uniform(-3, 3, (2, 20, 1, 1))
    assert turned_to(true * np.exp(1j * (phases + slopes * np.arange(52))), true) == pytest.approx(true, abs=0.01)


def test_csi_focuses_a_band_with_dead_subcarriers_in_64_patterns():
    live = (np.arange(32) > 4) & (np.arange(32) != 16)
    links = Room(surface(16), 0, 1, BAND_HZ).channel()[0]
    world = World(surface(16), [links[None] * live[:, None]], ReceiverModel("complex"))
    learner = Learner(surface(16), "csi")
    for _ in range(64):
        turn = np.exp(1j * world.rng.uniform(0, 7) * np.arange(1, 33))
        learner.tell(states := learner.ask(), world.read(states)[0] * live * turn)
    assert decibels(world.optimal_powers().mean() / np.mean(abs(world.field(learner.best())) ** 2)) < 0.6
    assert learner.state == "tracking"


def test_csi_with_dead_sub_bands_gives_a_direction_and_an_empty_packet_is_no_reading():
    tx_m, rng = (0.4, 0.1, 0.8), np.random.default_rng(0)
    on = Surface.from_profile("ideal-2bit", 5.3e9, rows=8, columns=8, pitch_mm=(25, 25))
    h, learner = steer(on, tx_m=tx_m, rx_deg=(-25, 10)).h, Learner(on, "csi", tx_m=tx_m)
    for _ in range(90):  # Until the paths have given way to a filter for each sub-band.
        amplitude = on.power(30, h, states := learner.ask()) ** 0.5
        learner.tell(states, (amplitude + 0.1 * gaussian(rng, 16)) * (np.arange(16) < 4))
    assert learner.status()["direction"] == pytest.approx((-25, 10), abs=5)
    with pytest.raises(InputError, match="all 0 is no reading"):
        learner.tell(states, np.zeros(16))


def test_a_level_in_whole_db_will_do_for_csi():
    assert np.median([band_loss_db(Room(surface(16), seed, 1, BAND_HZ).channel()[0], 0) for seed in range(3)]) < 0.6


def test_capacity_is_learned_from_the_phases_between_antennas():
    links = gaussian(np.random.default_rng(0), 2, 2, 1, 49) * np.append(6, np.ones(48)) * np.ones((4, 1))
    assert capacity_share(SMALL, links, 0, patterns=130) > 0.8
    with pytest.raises(InputError, match="needs the phases"):
        Learner(SMALL, objective="capacity", transmitters=2, noise=1, receivers=4)


def test_the_worse_of_two_receivers_at_different_rates_is_served():
    channel = Room(surface(16), 2, 2).channel()
    world, learner = (
        World(surface(16), [channel], ReceiverModel()),
        Learner(surface(16), objective="worst", receivers=2),
    )
    shown = powers_shown(learner, world, 200, lambda n: [0, 1][: 1 + (n % 3 == 0)])
    best = surface(16).optimise(channel[..., 0], channel[..., 1:], "worst").value
    assert np.mean(decibels(best / shown[-50:].min(axis=1))) < 1.5 and learner.status()["advice"] is None


def test_a_receiver_that_never_reports_is_not_waited_for():
    channel = Room(surface(16), 2, 2).channel()
    world, learner = (
        World(surface(16), [channel], ReceiverModel()),
        Learner(surface(16), objective="worst", receivers=2),
    )
    shown = powers_shown(learner, world, 170, lambda n: [1])
    assert decibels(surface(16).solve(channel[1, 0, 0], channel[1, 0, 1:]).power / shown[-20:, 1].mean()) < 1
    status = learner.status()
    assert (status["state"], status["gains_db"][0]) == ("tracking", None) and status["gains_db"][1] == learner.gain_db


def test_a_jump_of_an_ignored_receiver_costs_the_served_one_nothing():
    before, after = gaussian(np.random.default_rng(0), 2, 2, 1, 49)
    after[0] = before[0]
    world = World(SMALL, [before] * 250 + [after], ReceiverModel())
    shown = decibels(powers_shown(Learner(SMALL, weights=[1, 0]), world, 320)[:, 0])
    assert shown[260:].mean() > shown[200:250].mean() - 0.5


def test_a_receiver_that_the_summed_power_leaves_behind_is_named():
    channel = Room(surface(16), 2, 2).channel() * [[[1]], [[0.05]]]
    learner = Learner(surface(16))
    powers_shown(learner, World(surface(16), [channel], ReceiverModel()), 100)
    assert "receiver 1" in learner.status()["advice"] and "worst" in learner.status()["advice"]


def test_a_null_from_powers_stays_and_is_found_again_after_a_jump():
    before, after = gaussian(np.random.default_rng(1), 2, 2, 1, 49)
    after[0] = before[0]
    world = World(SMALL, [before] * 600 + [after], ReceiverModel(snr_db=40))
    learner = Learner(SMALL, nulls=[1])
    own = SMALL.solve(before[0, 0, 0], before[0, 0, 1:]).power
    for shown in (powers_shown(learner, world, 599)[300:], powers_shown(learner, world, 560)[-80:]):
        served, nulled = decibels(shown.mean(axis=0) / [own, world.random_powers()[1]])
        assert served > -3 and nulled < -25


@pytest.mark.parametrize(
    ("reading", "receiver", "words"),
    [(-40, 2, "from 0 to 1"), ([-40, -41], 0, "give it one"), ([-40, -41, -42], None, "3 receivers, not 2")],
)
def test_a_reading_of_another_receiver_is_refused(reading, receiver, words):
    with pytest.raises(InputError, match=words):
        Learner(SMALL, receivers=2).tell(np.zeros(48), reading, receiver)
