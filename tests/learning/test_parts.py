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
from risctl.learning.levels import Levels
from risctl.learning.link_monitor import LinkMonitor
from risctl.learning.problems import Symptoms
from risctl.learning.reading import ReadingSpec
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
