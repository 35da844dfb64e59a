"""The learner's parts: the element model, the band and the link monitor."""

from pathlib import Path

import numpy as np
import pytest

from risctl import Learner, Surface
from risctl.arrays import decibels, gaussian
from risctl.learning import kalman
from risctl.learning.control_lines import ControlLines
from risctl.learning.kalman import KalmanFilter
from risctl.learning.link_monitor import LinkMonitor
from risctl.learning.motion import Motion
from risctl.simulation.fading import channels


def filtered(rows, count, grids=(), size=65):
    """A filter that has read random patterns on these channels, and its last squared errors."""
    rng = np.random.default_rng(0)
    features = np.column_stack([np.ones(count), rng.choice([-1, 1], (count, size - 1))]).astype(complex)
    values = np.array([row @ next(rows) for row in features]) + 0.3 * gaussian(rng, count)
    one, errors = KalmanFilter.from_readings(features[:24], values[:24], list(grids), rng), []
    for row, value in zip(features[24:], values[24:], strict=True):
        errors.append(abs(row @ one.mean * one.unit - value) ** 2)
        one.update(row, value)
    return one, np.mean(errors[-200:])


def test_the_filter_finds_a_rate_of_change_that_it_was_not_told():
    still, fading = (filtered(channels(64, correlation=kept), 1000)[0] for kept in (1, 0.5 ** (1 / 500)))
    assert fading.drift.rates[0] > 20 * still.drift.rates[0]


def test_the_elements_places_help_to_follow_a_tilting_wave():
    grids = ControlLines(Surface.from_profile("ideal-1bit", rows=8, columns=8)).grids()

    def tilting():
        return (np.append(1, np.exp(0.002j * n * (np.arange(64) % 8 - 3.5))) for n in range(10**6))

    assert filtered(tilting(), 800, grids)[1] < 0.5 * filtered(tilting(), 800)[1]


def test_a_steady_tilt_is_carried_on_and_a_turning_receiver_phase_is_not():
    places = np.indices((8, 8)).reshape(2, -1) / 2 + 5
    h = np.exp(1j * np.arange(64) ** 2) * np.linspace(0.1, 2, 64)
    for tilt, share in [(0.004, 0.7), (0, 0)]:
        motion = Motion(places)
        for reading in range(0, 1600, 8):
            now = h * np.exp(1j * reading * (0.05 + tilt * places[0]))
            motion.carry(carried := now.copy(), 8)
        assert np.angle(carried / now) == pytest.approx(share * 8 * tilt * (places[0] - places[0].mean()), abs=1e-3)


@pytest.mark.parametrize("kind", ["power", "complex"])
def test_the_form_for_large_surfaces_focuses_too(monkeypatch, kind):
    monkeypatch.setattr(kalman, "MAX_FULL", 0)
    surface, rng = Surface.from_profile("ideal-1bit", rows=12, columns=12), np.random.default_rng(0)
    learner, h = Learner(surface, kind), gaussian(rng, 144)
    for _ in range(750):
        field = 1 + h @ (1 - 2 * (states := learner.ask())) + 1.2 * gaussian(rng, 1)[0]
        learner.tell(states, field if kind == "complex" else decibels(abs(field) ** 2))
    assert decibels(surface.solve(1, h).power / surface.power(1, h, learner.best())) < 2


def test_each_frequency_has_its_own_coefficients():
    """The two states change places across this band, so one frequency's coefficients give the other's h its sign."""
    tables = [
        f"[[measured]]\nfrequency_hz={hz}\namplitude_db=[0,0]\nphase_deg={phases}\n"
        for hz, phases in ((5e9, [0, 180]), (6e9, [170, 10]))
    ]
    Path("p.toml").write_text('format=1\nname="p"\nrows=3\ncolumns=3\n' + "".join(tables))
    surface, band = Surface.from_profile("p.toml", 5e9), [5e9, 6e9]
    h, table = gaussian(np.random.default_rng(0), 2, 9), surface.band(band, 2)[:, 0]
    learner = Learner(surface, "complex", frequencies_hz=band)
    for states in np.random.default_rng(1).integers(0, 2, (100, 9)):
        learner.tell(states, 2 + (h * table[:, states]).sum(axis=1))
    assert learner.channel()[1][0] == pytest.approx(h, abs=0.1)


def test_a_resting_learner_wakes_when_a_null_fills_and_not_when_it_deepens():
    surface, rng = Surface.from_profile("ideal-1bit", rows=4, columns=5), np.random.default_rng(0)
    h = gaussian(rng, 2, 20)

    def patterns_shown(noise_at_the_null):
        learner, shown = Learner(surface, "complex", nulls=[1], rest_drop_db=4), []
        for count in range(330):
            shown.append(states := learner.ask())
            noise = gaussian(rng, 2) * (0.1, 0.5 if count < 270 else noise_at_the_null)
            learner.tell(states, 2 + h @ (1 - 2 * states) + noise)
        assert len({states.tobytes() for states in shown[250:270]}) == 1
        return len({states.tobytes() for states in shown[270:]})

    assert patterns_shown(0.05) == 1 < patterns_shown(1.2)


def test_contrasts_confirm_a_response_within_three_checks_and_refute_it_as_soon():
    monitor, rng = LinkMonitor(), np.random.default_rng(0)
    for noise in rng.normal(size=50):
        monitor.contrast(noise, 0, 1e-6, check=False)
    for predicted in (-30, 30) * 3:
        assert not monitor.refuted
        monitor.contrast(predicted + rng.normal(), predicted, 1e-6, check=True)
    assert monitor.responds
    for predicted in (-30, 30) * 3:
        monitor.contrast(rng.normal(), predicted, 1e-6, check=True)
    assert not monitor.responds


@pytest.mark.parametrize("size", [0.3, 1, 3])
def test_chance_confirms_no_response(size):
    monitor, rng = LinkMonitor(), np.random.default_rng(0)
    for measured, predicted in np.diff(rng.standard_t(3, size=(10_000, 2)) * (1, size), axis=0).tolist():
        monitor.contrast(measured, predicted, 1e-6, check=False)
        assert not monitor.responds
