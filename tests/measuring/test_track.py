"""`risctl track` and `Client.track`, with a real daemon."""

import itertools
import re
import sys
from contextlib import nullcontext

import numpy as np
import pytest

from rig import SIM, channel, exhaustive
from risctl import CommandError, InputError, RisctlError, Surface, steer
from risctl.arrays import decibels
from risctl.learning.problems import LITTLE_TO_GAIN
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.logs.sounding_format import read_saved
from risctl.simulation.rooms import Room
from risctl.tracking import track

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


class Lab:
    """A 16 x 16 surface in a room, with no daemon in between, for runs of hundreds of readings."""

    def __init__(self, seed=0, **board):
        self.board = Surface.from_profile("opensourceris", 5.5e9, **board)
        self.room = Room(self.board, seed)
        self.truth = self.room.channel().ravel()
        self.top_db = decibels(self.board.solve(self.truth[0], self.truth[1:]).power)
        self.noise = np.random.default_rng(seed)

    def surface(self):
        return self.board

    def held(self, lease_s, keep):
        return nullcontext()

    def push(self, states, brief=False):
        self.loss_db = self.top_db - decibels(self.board.power(self.truth[0], self.truth[1:], states))
        return {"run": "one", "link_errors": 0}

    def read(self):
        return self.noise.normal(-self.loss_db, 0.1)


@pytest.mark.parametrize("readings", [5, 60])
def test_a_meter_that_only_warms_up_is_no_success(readings):
    count = itertools.count()
    with pytest.raises(RisctlError, match="not clearly above random"):
        track(Lab(), lambda: -40 + next(count) / readings, readings=readings)


def test_the_closing_check_judges_by_the_objective():
    lab = Lab(rows=8, columns=8)  # The summed power falls as the first receiver is served, and the second ignored.
    result = track(lab, lambda: [level := lab.read(), 30 - level], weights=[1, 0], readings=16)
    assert result.state == "learning" and lab.loss_db < 2


@pytest.mark.parametrize("silence", [None, np.nan, -999])
def test_a_meter_with_a_threshold_is_searched_for(silence):
    lab = Lab(3)
    result = track(lab, lambda: level if (level := lab.read()) > -4 else silence, readings=60)
    assert result.skipped > 16 and lab.loss_db < 1


def test_a_meter_that_prints_nothing_is_named_at_the_limit(daemon, cli, monkeypatch):
    monkeypatch.setattr("risctl.measuring.tracking.MOST_UNHEARD", 20)
    assert "no reading for 20 patterns" in cli(f"track {daemon.option} -- true", code=1).err


def test_a_problem_that_only_limits_the_focus_is_a_warning(daemon, cli, monkeypatch):
    monkeypatch.setattr("risctl.Learner.problem", LITTLE_TO_GAIN)
    output = cli(f"track {daemon.option} --simulate --kind complex --readings 60 --json")
    assert output.json["warning"] == LITTLE_TO_GAIN and output.err.count("under 1 dB") == 1


def test_it_gives_the_direction_despite_wild_readings():
    lab = Lab(2)
    lab.truth = np.append(50, steer(lab.board, tx_m=(0.3, 0, 1), rx_deg=(-25, 10)).h)
    result = track(lab, lambda: lab.read() + 30 * (lab.noise.random() < 0.05), readings=100, tx_m=(0.3, 0, 1))
    assert result.direction == pytest.approx((-25, 10), abs=3)


def test_it_goes_on_from_its_file_even_if_the_channel_has_changed(tmp_path, monkeypatch):
    path, lab, other = tmp_path / "run.csv", Lab(), Lab(10)
    track(lab, lab.read, readings=60, save=path)
    saved = read_saved(path)
    powers = [lab.board.power(lab.truth[0], lab.truth[1:], states) for states in saved.states]
    assert saved.values.ravel() == pytest.approx(decibels(np.array(powers)) - lab.top_db, abs=0.5)
    path.write_bytes(path.read_bytes()[:-9])  # As a crash leaves it.
    assert track(lab, lab.read, readings=4, save=path).resumed == 59 and lab.loss_db < 1
    monkeypatch.setattr("risctl.logs.track_file.FIRST", 40)
    monkeypatch.setattr("risctl.logs.track_file.LAST", 10)
    result = track(other, other.read, readings=100, save=path)
    assert result.resumed in (49, 50) and result.state == "tracking" and other.loss_db < 1
    assert len(read_readings(path, lab.board, ReadingOptions(), print).values) == 163
    with pytest.raises(InputError, match="differs in kind"):
        track(lab, lab.read, kind="complex", readings=1, save=path)
    with pytest.raises(InputError, match="differs in elements, boards"):
        track(Lab(rows=8), lab.read, readings=1, save=path)


@pytest.mark.parametrize("command", ["sound", "sweep"])
def test_it_starts_from_another_commands_file_and_leaves_that_alone(daemon, tmp_path, command):
    path, client = tmp_path / "old.csv", daemon.client
    book = [np.random.default_rng(0).integers(0, 2, (64, 6))] * (command == "sweep")
    getattr(client, command)(*book, meter(client), save=path)
    before = path.read_bytes()
    assert client.track(meter(client), readings=60, save=path).resumed == 64
    assert path.read_bytes() == before and len(read_saved(tmp_path / "old.track.csv").values) == 60
    another = meter(client)
    another.identity = "analyser"
    with pytest.raises(InputError, match=r"differs in .*meter"):
        client.track(another, readings=1, save=path)
