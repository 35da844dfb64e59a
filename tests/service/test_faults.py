"""Boards that misbehave under a running daemon."""

import itertools

import numpy as np
import pytest

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from rig import SIM, channel
from risctl import Client, CommandError
from soak import soak

OPTIMAL = {"algorithm": "optimal"}


@pytest.fixture
def wall(start, emulate):
    emulator = emulate()
    return emulator, start(OPEN_SOURCE_RIS | {"port": emulator.port}, solver=OPTIMAL, control={"events": ANY_PORT})


def test_the_newest_pattern_returns_after_each_fault_without_a_new_estimate(wall):
    emulator, daemon = wall
    faults = [
        ("drop", 1),
        ("corrupt", 1),
        ("delay", 0.6),
        ("deaf", 0.5),
        ("stall", 0.6),
        ("unplug", 0.3),
        ("reboot", 1),
    ]
    for seed, fault in enumerate(faults):
        errors, best = daemon.client.link_errors(), daemon.best(channel(256, seed))
        emulator.fault(*fault)
        daemon.send(channel(256, seed))
        eventually(lambda best=best: daemon.board()["states"] == best)
        assert emulator.codes.tolist() == best, fault
        assert daemon.client.link_errors() > errors, fault


def test_a_board_that_reboots_while_idle_is_noticed_and_restored(wall):
    emulator, daemon = wall
    daemon.client.push(np.ones(256))
    events = daemon.client.events(timeout_s=10)
    emulator.fault("reboot")
    assert next(events)["link"] == "down"
    assert next(event for event in events if event["event"] == "applied")["restored"]
    assert emulator.codes.all()


def test_a_reboot_is_noticed_while_only_another_board_changes(start, emulate):
    emulator = emulate()
    daemon = start(OPEN_SOURCE_RIS | {"port": emulator.port}, SIM | {"name": "side"})
    seeds = itertools.count()

    def lit_under_a_stream():
        daemon.send(np.concatenate([[1e6], np.ones(256), channel(5, next(seeds))]))
        return emulator.codes.all()

    eventually(lambda: lit_under_a_stream() and daemon.board()["states"])
    emulator.fault("reboot")
    eventually(lit_under_a_stream)


def test_a_late_ok_never_confirms_the_next_pattern(wall):
    emulator, daemon = wall
    hasty = Client(daemon.ready["control"], timeout_s=0.6)
    daemon.client.push(np.zeros(256))
    emulator.fault("delay", 1.0)
    with pytest.raises((CommandError, TimeoutError)):
        hasty.push(np.ones(256))
    emulator.fault("deaf", 60)
    with pytest.raises(CommandError, match="not confirmed by wall"):
        Client(daemon.ready["control"], timeout_s=2).push(np.arange(256) % 2)
    assert (daemon.board()["link"], daemon.board()["states"]) == ("down", None)
    emulator.fault("deaf", 0)
    eventually(lambda: daemon.board()["states"] == emulator.codes.tolist() == [0, 1] * 128)


def test_it_starts_without_a_board_which_never_delays_the_others(start, emulate):
    emulator = emulate()
    emulator.fault("unplug", 600)
    daemon = start(OPEN_SOURCE_RIS | {"port": emulator.port}, SIM | {"name": "side"}, solver=OPTIMAL)
    assert daemon.board()["error"]["code"] == "missing"
    daemon.send(channel(262))
    best = daemon.best(channel(262))
    eventually(lambda: daemon.board(1)["states"] == best[256:])
    assert (daemon.settled(1), daemon.board()["states"]) == ({"received": 1, "failed": 1}, None)
    emulator.fault("unplug", 0)
    eventually(lambda: daemon.board()["states"] == best[:256] == emulator.codes.tolist())


def test_a_board_that_never_replies_is_never_called_confirmed(start, emulate):
    options = {"payload": "text", "suffix": "\n"}
    emulator = emulate("generic", rows=2, columns=3, bits=2, options=options)
    daemon = start(SIM | {"driver": "generic", "port": emulator.port, "options": options})
    assert daemon.client.push([0, 1, 2, 3, 2, 1])["confirmed"] is False
    assert (daemon.board()["states"], daemon.board()["unconfirmed_states"]) == (None, [0, 1, 2, 3, 2, 1])
    eventually(lambda: emulator.codes.tolist() == [0, 1, 2, 3, 2, 1])


def test_sigterm_stops_it_promptly_with_a_stuck_board_and_parks_the_other(start, emulate):
    stuck, healthy = emulate(), emulate()
    boards = [OPEN_SOURCE_RIS | {"name": name, "port": e.port} for name, e in (("a", stuck), ("b", healthy))]
    daemon = start(*boards, service={"park": "all-on"})
    stuck.fault("stall", 600)
    daemon.process.terminate()
    assert daemon.process.wait(10) == 0  # Long before the stall ends.
    assert healthy.codes.all()
    assert [line["boards"] for line in daemon.log() if line["event"] == "not parked"] == [["a"]]


@pytest.mark.unix
def test_a_short_soak(tmp_path):
    result = soak(tmp_path, estimates=8000, faults=8, malformed=200, environment={"RISCTL_KERNEL": "numpy"})
    assert (result.exit_code, result.false_claims, result.restored) == (0, 0, True)
    assert result.claims > 100
    assert result.adds_up(), result
