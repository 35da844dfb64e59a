"""`risctl track` and `Client.track`, with a real daemon."""

import itertools
import re
import sys

import numpy as np
import pytest

from rig import SIM, channel, exhaustive
from risctl import CommandError, RisctlError
from risctl.arrays import decibels

TRUTH = channel(6, 4)
BEFORE = [1, 0, 1, 0, 1, 0]


@pytest.fixture
def daemon(start):
    return start(SIM | {"profile": "ideal-1bit"})


def meter(client, odd=None):
    """`odd` has, by the number of the reading, a value to give instead or an exception to raise."""
    count = itertools.count()

    def read():
        instead = (odd or {}).get(next(count))
        if isinstance(instead, BaseException):
            raise instead
        return instead or decibels(abs(client.simulate(TRUTH[0], TRUTH[1:])) ** 2)

    return read


def holds_the_best(daemon):
    surface, status = daemon.client.surface(), daemon.client.status()
    power = surface.power(TRUTH[0], TRUTH[1:], status["boards"][0]["states"])
    best = exhaustive(TRUTH[0], TRUTH[1:], surface.coefficients)
    return (status["mode"], status["lease"]) == ("held", None) and power > 0.9 * best


def test_it_ends_holding_the_best_after_ctrl_c_or_a_meter_that_dies(daemon):
    client = daemon.client

    def nobody_else_gets_in(now):
        if now.readings == 1:
            with pytest.raises(CommandError, match="a script holds"):
                type(client)(client.endpoint).hold()

    result = client.track(meter(client, {50: 9.9e37, 150: KeyboardInterrupt()}), progress=nobody_else_gets_in)
    assert (result.readings, result.skipped, result.state) == (149, 1, "tracking")
    assert holds_the_best(daemon) and daemon.board()["states"] == result.states.tolist()
    client.push(BEFORE)
    assert not holds_the_best(daemon)
    with pytest.raises(RisctlError, match=r"no reading.*best pattern so far is held"):
        client.track(meter(client, dict.fromkeys(range(150, 153), float("nan"))))
    assert holds_the_best(daemon)


def test_the_command_reports_and_a_useless_meter_leaves_the_surface_as_it_was(daemon, cli):
    daemon.client.push(BEFORE)
    assert "same reading" in cli(f"track {daemon.option} -- echo -40", code=1).err
    assert "exited with 3" in cli(f"track {daemon.option} --", sys.executable, "-Sc", "raise SystemExit(3)", code=1).err
    assert "cannot run the meter" in cli(f"track {daemon.option} -- ./absent", code=2).err
    assert daemon.board()["states"] == BEFORE
    output = cli(f"track {daemon.option} --simulate --kind complex --readings 100 --json")
    assert output.json["states"] == daemon.board()["states"] and output.json["gain_db"] > 2
    assert "tracking, level" in output.err


def test_a_run_cut_short_on_a_small_surface_is_told_a_length_that_is_enough(daemon, cli):
    warning = cli(f"track {daemon.option} --simulate --readings 30").err
    advised = re.search(r"takes about (\d+) readings", warning)[1]
    assert cli(f"track {daemon.option} --simulate --json --readings {advised}").json["state"] == "tracking"


def test_another_strategy_holds_its_best_only_if_that_beats_random_patterns(daemon, cli):
    client, noise = daemon.client, np.random.default_rng(0)
    client.push(BEFORE)
    assert "same reading" in cli(f"track {daemon.option} --strategy toggle --readings 20 -- echo -40", code=1).err
    with pytest.raises(RisctlError, match="not clearly above random"):
        client.track(lambda: noise.normal(-40, 1), strategy="toggle", readings=20)
    assert daemon.board()["states"] == BEFORE
    result = client.track(meter(client, {60: KeyboardInterrupt()}), strategy="toggle")
    assert daemon.board()["states"] == result.states.tolist() != BEFORE
