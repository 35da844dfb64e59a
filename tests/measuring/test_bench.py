"""What sound, sweep and track share: the pushes, the final hold, and any strategy or meter."""

import time
from pathlib import Path

import numpy as np
import pytest

from rig import SIM, channel
from risctl import Client, MeterGroup, RisctlError
from risctl.measuring import bench

BEFORE = [3] * 6
JOBS = {
    "sound": lambda client, meter: client.sound(meter, kind="complex", readings=20),
    "sweep": lambda client, meter: client.sweep(np.eye(6, dtype=int), meter, kind="complex"),
    "track": lambda client, meter: client.track(meter, kind="complex", readings=60),
}
TRUTH = channel(6)


@pytest.fixture(scope="module")
def daemon(running):
    return running(SIM)


@pytest.fixture
def client(daemon):
    with Client(daemon.client.endpoint) as client:
        client.push(BEFORE)
        yield client


def response(client):
    return client.simulate(TRUTH[0], TRUTH[1:])


@pytest.mark.parametrize(("job", "readings"), [("sound", 21), ("sweep", 6), ("track", 60)])
def test_one_write_for_each_reading_and_the_old_pattern_never_shows(daemon, client, job, readings):
    writes, request, seen = daemon.board()["counters"]["writes"], client._request, []

    def watched(command, **fields):
        reply = request(command, **fields)
        if command == "release":  # Another client takes the surface at its first chance.
            seen.append(daemon.board()["states"])
            seen.append(daemon.client.status()["mode"])
            seen.append(daemon.raw({"command": "acquire"})["ok"])
        return reply

    client._request = watched
    result = JOBS[job](client, lambda: response(client))
    assert seen == [result.states.tolist(), "held", True]
    assert daemon.board()["counters"]["writes"] - writes == readings + 2
    client.resume()


def test_the_final_hold_works_with_a_daemon_that_knows_no_keep(daemon, client):
    request = client._request
    client._request = lambda command, keep=None, **fields: request(command, unknown_key=keep, **fields)
    result = JOBS["sweep"](client, lambda: response(client))
    assert (client.status()["mode"], client.status()["lease"]) == ("held", None)
    assert daemon.board()["states"] == result.states.tolist()


def test_a_run_inside_a_scripts_own_hold_leaves_the_ending_to_the_script(daemon, client):
    with client.held():
        assert JOBS["sweep"](client, lambda: response(client)).states.tolist() == daemon.board()["states"]
        assert client.status()["lease"]
    assert daemon.board()["states"] == BEFORE


@pytest.mark.parametrize("job", JOBS)
def test_plain_complex_functions_can_be_grouped(client, job):
    group = MeterGroup([lambda: response(client), lambda: 2 * response(client)])
    assert JOBS[job](client, group).states.shape == (6,)
    assert (group.kind, group().tolist()) == ("power", [[response(client)], [2 * response(client)]])


@pytest.mark.parametrize(("reading_s", "order"), [(0, "aatatt"), (0.02, "atatat")])
def test_only_a_quick_meter_has_its_strategy_asked_ahead(daemon, client, monkeypatch, reading_s, order):
    if reading_s:
        monkeypatch.setattr(bench, "SLOW_READING_S", reading_s)
        monkeypatch.setattr(bench, "SLOW_READING_PUSHES", 0)
    calls, told = [], []

    class Counting:
        def __init__(self, surface, kind, seed):
            pass

        def ask(self):
            calls.append("a")
            return [calls.count("a")] * 6

        def tell(self, states, reading):
            calls.append("t")
            told.append((states[0], reading))

        def best(self):
            return [3] * 6

    result = client.track(lambda: time.sleep(reading_s) or daemon.board()["states"][0], strategy=Counting, readings=3)
    assert ("".join(calls), told, result.state) == (order, [(1, 1), (2, 2), (3, 3)], "running")


FAULTY = """
class Mine:
    def __init__(self, surface, kind, seed):
        self.told = 0
    def ask(self):
        return [0] * 6 if self.told < {after} else {fault}
    def tell(self, states, reading):
        self.told += 1
    def best(self):
        return [self.told] * 6
"""


@pytest.mark.parametrize(
    ("after", "fault", "words", "held"),
    [(2, "1 / 0", "ZeroDivisionError", [2] * 6), (2, "[9]", "bad pattern", [2] * 6), (0, "None", "ask()", BEFORE)],
)
def test_a_failing_strategy_is_named_and_its_last_best_is_held(daemon, client, cli, after, fault, words, held):
    Path("mine.py").write_text(FAULTY.format(after=after, fault=fault))
    error = cli(f"track --simulate --strategy mine.py:Mine {daemon.option}", code=1).err
    assert "strategy mine.py:Mine" in error and words in error
    assert (daemon.board()["states"], client.status()["lease"]) == (held, None)


def test_a_meter_that_is_no_function_is_refused(client):
    with pytest.raises(RisctlError, match="a meter is a function"):
        client.sound(-40.0)
