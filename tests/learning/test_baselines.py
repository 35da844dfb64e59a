"""A baseline that is weaker than it need be would flatter whatever is compared with it."""

from pathlib import Path

import numpy as np
import pytest

from rig import channel
from risctl import InputError, Surface, steer
from risctl.arrays import decibels
from risctl.learning.baselines import Beams, BestRandom, ConditionalMean, Toggle


def run(strategy, surface, h0, h, readings, ahead=0, lost=0.0, report=lambda field: decibels(abs(field) ** 2)):
    """The loss of the best pattern, in dB."""
    rng, waiting = np.random.default_rng(0), []
    for _ in range(readings):
        waiting.append(surface.checked(strategy.ask()))
        if len(waiting) > ahead:
            states = waiting.pop(0)
            if rng.random() >= lost:
                strategy.tell(states, report(h0 + h @ surface.coefficients[np.arange(surface.size), states]))
    return decibels(surface.solve(h0, h).power / surface.power(h0, h, strategy.best()))


@pytest.mark.parametrize(("ahead", "lost"), [(0, 0), (7, 0.2)])
@pytest.mark.parametrize(("method", "readings"), [(Toggle, 200), (ConditionalMean, 1500), (BestRandom, 1500)])
def test_three_states_groups_and_a_stuck_element_reach_the_optimum(method, readings, ahead, lost):
    Path("p.toml").write_text(
        'format=1\nname="p"\nrows=2\ncolumns=2\nstuck=[{element=1,state=2}]\nmodel={levels=3,phase_range_deg=240,beta_min=0.8}'
    )
    parts = [Surface.from_profile("p.toml"), Surface.from_profile("ideal-1bit", rows=2, columns=3, group="columns")]
    surface = Surface([part.boards[0] for part in parts])
    strategy = method(surface)
    assert run(strategy, surface, 20, channel(10)[1:], readings, ahead, lost) < 0.03
    assert strategy.best()[1] == strategy.ask()[1] == 2


@pytest.mark.parametrize("method", [Toggle, ConditionalMean, BestRandom])
def test_complex_readings_of_several_links_count_by_their_mean_power(method):
    surface = Surface.from_profile("ideal-1bit", rows=1, columns=4)
    strategy = method(surface, kind="complex")
    assert run(strategy, surface, 5, np.array([1, -1, -1, 1]), 200, report=lambda field: [[1], [1j * field]]) < 1e-9


def test_late_readings_never_make_toggle_keep_a_change_for_the_worse():
    surface, h = Surface.from_profile("ideal-1bit", rows=8, columns=8), channel(64)[1:].real
    assert run(Toggle(surface), surface, 200, h, 130, ahead=10) < 1e-9


@pytest.mark.parametrize("phase", [1, 1j, -1])
@pytest.mark.parametrize(
    ("profile", "group", "hint", "ahead"),
    [("opensourceris", (1, 1), False, 0), ("ideal-2bit", (1, 1), True, 6), ("ideal-2bit", "columns", False, 0)],
)
def test_beams_find_a_line_of_sight_at_any_phase_of_the_direct_channel(profile, group, hint, ahead, phase):
    surface = Surface.from_profile(profile, 5.53e9, rows=12, columns=12, pitch_mm=(20, 13), group=group)
    tx_m = (-0.1, 0, 0.3) if hint else (-0.5, 0, 2)
    h = steer(surface, tx_m=tx_m, rx_deg=(40, 10)).h
    strategy = Beams(surface, tx_m=tx_m if hint else None)
    assert run(strategy, surface, 100 * phase, h, 150, ahead, lost=ahead / 60) < 0.25


def test_beams_need_a_pitch():
    with pytest.raises(InputError, match=r"strategy beams .* pitch_mm"):
        Beams(Surface.from_profile("ideal-1bit", 5e9))


def test_toggle_recovers_when_the_level_falls_for_good():
    surface, h = Surface.from_profile("ideal-1bit", rows=4, columns=4), channel(16)[1:].real
    strategy = Toggle(surface)
    run(strategy, surface, 500, -h, 40)
    assert run(strategy, surface, 50, h, 200) < 1e-9


def test_toggle_gains_with_whole_db_though_no_single_change_moves_the_reading():
    surface, h = Surface.from_profile("ideal-1bit", rows=8, columns=8), channel(64)[1:].real
    start_db = run(Toggle(surface), surface, 200, h, 0)
    assert run(Toggle(surface), surface, 200, h, 500, report=lambda x: round(decibels(abs(x) ** 2))) < start_db - 0.3


def test_toggle_judges_a_change_against_the_mean_of_its_readings():
    strategy = Toggle(Surface.from_profile("ideal-1bit", rows=1, columns=1))
    for power_db in (10, 0):
        strategy.tell([0], power_db)
    strategy.ask()
    strategy.tell(strategy.ask(), 3)
    assert strategy.best() == [0]


def test_the_conditional_mean_does_not_favour_the_state_that_was_shown_more_often():
    strategy = ConditionalMean(Surface.from_profile("ideal-1bit", rows=1, columns=1))
    for state, power_db in ((0, -41), (0, -41), (1, -40)):
        strategy.tell([state], power_db)
    assert strategy.best() == [1]


def test_beams_forget_a_receiver_that_has_moved_away():
    surface = Surface.from_profile("ideal-2bit", 5.53e9, rows=8, columns=8, pitch_mm=(25, 25))
    near, far = (steer(surface, tx_m=(0, 0, 2), rx_deg=(azimuth, 0)).h for azimuth in (30, -20))
    strategy = Beams(surface, tx_m=(0, 0, 2))
    run(strategy, surface, 500, 10 * near, 200)
    assert run(strategy, surface, 50, far, 400) < 0.5
