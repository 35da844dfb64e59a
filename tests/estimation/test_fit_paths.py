"""`fit` with too few readings for each element."""

import numpy as np
import pytest

from risctl import Surface, fit, steer
from risctl.arrays import decibels

SURFACE = Surface.from_profile("opensourceris", 5.5e9)
TX_M = (0.3, 0, 1)
STATES = np.random.default_rng(0).integers(0, 2, (80, 256))


def test_paths_give_the_focus_and_the_direction():
    h = steer(SURFACE, tx_m=TX_M, rx_deg=(-25, 10)).h
    found = fit(SURFACE, STATES, power_db=[decibels(SURFACE.power(50, h, one)) for one in STATES], tx_m=TX_M)
    assert found.by_paths and not found.warnings
    assert SURFACE.power(50, h, found.best(SURFACE).states) > 0.9 * SURFACE.solve(50, h).power
    assert found.direction == pytest.approx((-25, 10), abs=3)


def test_without_the_transmitter_a_path_is_the_sum_of_two_sines():
    h = steer(SURFACE, tx_deg=30, rx_deg=10).h
    found = fit(SURFACE, STATES, response=5 + SURFACE.coefficients[np.arange(256), STATES] @ h)
    assert found.path_sines == pytest.approx((0.5 + np.sin(np.radians(10)), 0), abs=0.03)


def test_noise_is_not_explained_and_has_no_direction():
    found = fit(SURFACE, STATES, power_db=np.random.default_rng(1).normal(-40, 1, 80), tx_m=TX_M)
    assert found.explained < 0.2 and found.direction is None and "no path stands out" in found.direction_note
