"""The simulated receiver must be as awkward as it says, or tests that use it prove nothing."""

import time

import numpy as np
import pytest

from daemons import eventually
from risctl import Surface
from risctl.arrays import decibels
from risctl.emulation.receiver import DIRECT, Radio, Receiver
from risctl.simulation.fading import channels

SURFACE = Surface.from_profile("ideal-1bit", rows=2, columns=3)
QUIET = {"snr_db": 300, "jitter_db": 0, "seed": 3}
OFF, OTHER = np.zeros(6, np.uint8), np.array([1, 0, 1, 1, 0, 0], np.uint8)


def power(states, jumps=0):
    truth = next(channels(6, QUIET["seed"] + jumps, DIRECT))
    return SURFACE.power(truth[0], truth[1:], states)


def test_a_window_mixes_the_patterns_that_stood_in_it():
    receiver = Receiver(SURFACE, Radio(window_ms=100_000, **QUIET), None)
    receiver.latch(OTHER)
    now = time.perf_counter()
    for after_s, share in ((-5, 0), (25, 0.25), (105, 1)):
        mixed = share * power(OTHER) + (1 - share) * power(OFF)
        assert receiver.reading(now + after_s) == pytest.approx(decibels(mixed), abs=0.02)


def test_readings_come_late_in_steps_and_follow_a_jump():
    sent = []
    with Receiver(SURFACE, Radio(delay_ms=9000, step_db=1, **QUIET), lambda value, _: sent.append(value)) as receiver:
        receiver.latch(OTHER)
        receiver.jump()
        count = len(sent)
        eventually(lambda: len(sent) > count + 5)
        assert set(sent) == {round(decibels(power(OFF)))}
        receiver.late(0)
        eventually(lambda: sent[-1] == round(decibels(power(OTHER, jumps=1))) != sent[0])
