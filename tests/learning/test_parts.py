"""Rules of the learner's small parts, which a whole run seldom shows."""

from types import SimpleNamespace

import numpy as np
import pytest

from risctl import Surface, steer
from risctl.beamforming.objectives import Objective
from risctl.estimation.geometry import Place
from risctl.learning.band import Band
from risctl.learning.bearing import bearing
from risctl.learning.control_lines import ControlLines
from risctl.learning.element_model import ElementModel
from risctl.learning.levels import Levels
from risctl.learning.link_monitor import LinkMonitor
from risctl.learning.moving_search import FOUND_EVIDENCE, MovingSearch
from risctl.learning.problems import Symptoms
from risctl.learning.reading import ReadingSpec
from risctl.learning.room_model import RoomModel
from risctl.learning.waves import Waves


@pytest.mark.parametrize(("pitch_mm", "has_lobe"), [(25, False), (50, True)])
def test_a_grating_lobe_is_named(pitch_mm, has_lobe):
    surface, tx_m = Surface.from_profile("ideal-2bit", 5.3e9, rows=8, columns=8, pitch_mm=(pitch_mm, 25)), (0, 0, 1)
    waves = Waves(surface, ControlLines(surface).grids(), Place.of("transmitter", None, tx_m))
    found = bearing(waves, steer(surface, tx_m=tx_m, rx_deg=(25, 0)).h, mirrored=False)
    assert found.degrees == pytest.approx((25, 0), abs=2) and ("fits as well" in (found.note or "")) == has_lobe


def test_a_dead_subcarrier_does_not_lower_its_sub_band():
    band = Band(Surface.from_profile("ideal-1bit"), ReadingSpec("csi", (1, 16)), Objective(1))
    assert band.pooled(np.array([[4, 0, 0, 0, *[1, 3] * 6]])).tolist() == [[4, 0, *[2] * 6]]


@pytest.mark.parametrize(("random_power", "left_behind"), [(0.1, False), (0.9, True)])
def test_advice_is_for_a_receiver_that_gains_little_and_not_for_one_that_is_only_far(random_power, left_behind):
    estimates = [SimpleNamespace(power=100, random_power=10), SimpleNamespace(power=1, random_power=random_power)]
    assert bool(Levels(estimates, Objective(2)).advice()) == left_behind


def test_saturation_is_no_longer_named_once_the_readings_have_left_the_ceiling():
    symptoms = Symptoms()
    for pattern, amplitude in enumerate([1, 1.001, *[10] * 12]):
        symptoms.note(amplitude, pattern)
    assert "saturates at 20.0 dB" in symptoms.saturation()
    for pattern in range(24):
        symptoms.note(3 + pattern / 100, pattern)
    assert symptoms.saturation() is None


@pytest.mark.parametrize(("ratios", "is_a_step"), [([0.5, 0.52] * 3, True), ([0.3, 0.7] * 3, False)])
def test_outliers_are_a_step_in_gain_only_if_they_agree(ratios, is_a_step):
    *early, (gain, agree) = map(LinkMonitor().change, ratios)
    assert not any(early) and gain == pytest.approx(0.5, abs=0.02) and agree == is_a_step


def room(side=8):
    surface = Surface.from_profile("ideal-1bit", 5.3e9, rows=side, columns=side, pitch_mm=(25, 25))
    lines = ControlLines(surface)
    return Waves(surface, lines.grids(), None), lines, np.random.default_rng(0)


def test_a_level_that_moves_with_the_patterns_shows_no_path_while_many_waves_could_be_it():
    waves, lines, _ = room()
    search = MovingSearch(waves, 10 + np.sin(np.arange(48) / 9))
    one_line = np.eye(lines.size)[0] * lines.size  # It radiates alike in every direction.
    for n in range(48, 108):
        shown = n % 4 == 0
        search.update(shown * one_line, 10 + np.sin(n / 9) + shown * 5 * (-1) ** (n // 4))
    assert search._evidence > FOUND_EVIDENCE and not search.found


def test_paths_are_sought_afresh_when_a_walk_stops_before_its_path_is_found():
    waves, lines, rng = room()
    model = RoomModel(waves, lines, rng, elements := ElementModel(lines.grids(), rng))
    model._moving_search = MovingSearch(waves, 10 + np.sin(np.arange(48) / 9))
    for _ in range(80):
        model.update(np.append(1, rng.choice([-1, 1], lines.size))[None] + 0j, rng.normal(10, 0.1, 1))
    assert model._moving_search is None and model._still is not elements and model.searching


def test_a_walk_that_ends_takes_the_phase_of_complex_readings():
    waves, lines, rng = room()
    model, wave = RoomModel(waves, lines, rng), waves.wave(np.array([waves.log_prior.argmax()]))[0]
    model._focus = lines.at_focus(np.append(30, wave))[1]
    model._lead(model._walk_along(wave, 30))
    channel = model.mean()[0] * np.exp(2j)
    features = np.append(1, np.sign((channel[1:] / channel[0]).real))[None] + 0j
    for _ in range(400):
        model.update(features, features @ channel * rng.normal(1, 0.01))
        if not model._leading:
            break
    assert not model._leading and features @ model.mean()[0] == pytest.approx(features @ channel, rel=0.1)
