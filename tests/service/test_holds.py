"""A hold must hold: the same promises through a real daemon and emulated boards."""

import json
import select
import signal
import sqlite3
import time
from contextlib import closing

import pytest
import zmq

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, write_config
from rig import SIM, channel
from risctl import Client, CommandError

OPTIMAL = {"algorithm": "optimal"}
PATTERN = [0, 1, 2, 3, 2, 1]


def slow(delay_ms, name="wall"):
    return SIM | {"name": name, "options": {"delay_ms": delay_ms}}


@pytest.fixture
def pipeline(stack):
    """Sends requests without waiting for their answers, and gives a function that waits for one."""

    def pipeline(daemon, *requests):
        socket = stack.enter_context(zmq.Context.instance().socket(zmq.DEALER))
        socket.linger, socket.rcvtimeo = 0, 10_000
        socket.connect(daemon.ready["control"])
        for request in requests:
            socket.send_json(request)
        return lambda: json.loads(socket.recv())

    return pipeline


def test_a_scripts_pattern_never_outlasts_its_lease(start, pipeline):
    daemon, own = start(solver=OPTIMAL | {"min_gain_db": 100}), channel(6, 1)
    daemon.send(channel(6))
    daemon.settled(1)
    best = daemon.best(channel(6))
    for count, ending in enumerate(["release", "resume"] * 20, 2):
        lease = {"lease": daemon.raw({"command": "acquire"})["lease"]}
        apply = {"command": "apply", "h0": [1, 0], "re": own[1:].real.tolist(), "im": own[1:].imag.tolist()}
        answer = pipeline(daemon, apply | lease, {"command": ending} | (lease if ending == "release" else {}))
        answer(), answer(), daemon.settled(count)
        eventually(lambda: daemon.board()["states"] == best)


def test_with_no_estimate_to_follow_the_pattern_before_the_lease_returns(start):
    daemon = start()
    daemon.client.push(PATTERN), daemon.client.resume()
    for ending in ("release", "resume"):
        lease = {"lease": daemon.raw({"command": "acquire"})["lease"]}
        daemon.raw({"command": "push", "states": [0] * 6} | lease)
        assert daemon.raw({"command": ending} | (lease if ending == "release" else {}))["mode"] == "tracking"
        eventually(lambda: daemon.board()["states"] == PATTERN)


def test_a_hold_waits_for_the_frame_in_flight_while_another_board_is_down(start):
    daemon = start(slow(300), SIM | {"name": "dead", "driver": "framed", "port": "absent"}, solver=OPTIMAL)
    for count, command in enumerate(["hold", "acquire"], 1):
        best = daemon.best(channel(12, count))[:6]
        daemon.send(channel(12, count))
        daemon.settled(count)
        assert daemon.raw({"command": command})["down"] == ["dead"]
        assert daemon.board()["states"] == best
        daemon.client.resume()


@pytest.mark.parametrize("command", ["hold", "acquire"])
def test_a_stalled_board_is_never_called_still(start, emulate, command):
    emulator = emulate()
    daemon = start(OPEN_SOURCE_RIS | {"port": emulator.port, "options": {"timeout_ms": 1000}}, solver=OPTIMAL)
    daemon.client.apply(1, channel(255))
    emulator.fault("stall", 600)
    daemon.send(channel(256))
    assert select.select(emulator._transport.descriptors(), [], [], 20)[0]  # The frame is on the wire.
    error = daemon.raw({"command": command, "timeout_s": 1.3})["error"]
    assert error["code"] == "not_confirmed" and "wall" in error["message"]
    status = daemon.client.status()
    assert (status["mode"], status["lease"]) == ("held" if command == "hold" else "tracking", None)


def test_a_hold_that_is_resumed_while_it_waits_is_not_ok(start, emulate, pipeline):
    emulator = emulate()
    daemon = start(OPEN_SOURCE_RIS | {"port": emulator.port, "options": {"timeout_ms": 10_000}})
    daemon.client.push([0] * 256)
    emulator.fault("stall", 600)
    assert daemon.raw({"command": "push", "states": [1] * 256, "timeout_s": 0.01})["error"]["code"] == "not_confirmed"
    answer = pipeline(daemon, {"command": "hold"}, {"command": "resume"})
    assert sorted(reply.get("error", {}).get("code", "ok") for reply in (answer(), answer())) == ["ok", "superseded"]
    emulator.fault("stall", 0)


def test_only_its_holder_can_rewire_the_boards_during_a_lease(start):
    daemon = start()
    other = Client(daemon.ready["control"], timeout_s=10)
    with daemon.client.held():
        write_config(daemon.config, [SIM], solver={"budget_ms": 7})
        other.reload()
        write_config(daemon.config, [SIM | {"flip": "vertical"}])
        with pytest.raises(CommandError, match="a script holds") as refused:
            other.reload()
        assert refused.value.code == "busy" and "a script holds" in other.status()["reload_error"]
        assert other.surface().boards[0].mounting.flip == "none"
        daemon.client.reload()
    assert other.surface().boards[0].mounting.flip == "vertical"


def test_a_reload_that_changes_nothing_leaves_a_waiting_push_alone(start, pipeline):
    daemon = start(slow(600))
    daemon.send(channel(6))
    eventually(lambda: daemon.client.status()["counters"]["received"])
    answer = pipeline(daemon, {"command": "push", "states": PATTERN})
    eventually(lambda: daemon.client.status()["mode"] == "held")
    daemon.process.send_signal(signal.SIGHUP)
    assert answer()["ok"] and any(line["event"] == "reloaded" for line in daemon.log())


def test_a_lease_ends_after_its_time_and_not_while_it_is_used(start):
    daemon = start()
    daemon.client.push(PATTERN)
    lease = {"lease": daemon.raw({"command": "acquire", "lease_s": 1})["lease"]}
    until = time.monotonic() + 1.2
    while time.monotonic() < until:
        time.sleep(0.05)
        assert daemon.raw({"command": "push", "states": [0] * 6} | lease)["ok"]
    eventually(lambda: daemon.board()["states"] == PATTERN)
    assert daemon.raw({"command": "renew"} | lease)["error"]["code"] == "lease_lost"
    assert daemon.client.status()["mode"] == "held"


def test_a_lease_outlives_the_daemon_and_its_script_can_tell(start):
    first = start(control={"bind": "ipc://c"})
    lease = {"lease": first.raw({"command": "acquire"})["lease"]}
    errors = first.client.link_errors()
    first.process.kill()
    first.process.wait()
    second = start(control={"bind": "ipc://c"})
    assert first.client.link_errors() == first.client.link_errors() == errors + 1
    assert second.raw({"command": "hold"})["error"]["code"] == "busy"
    assert second.raw({"command": "release"} | lease)["mode"] == "tracking"


def stream(daemon, size, until):
    for seed in range(100_000):
        daemon.send(channel(size, seed))
        time.sleep(0.002)
        if seed % 10 == 0 and until(status := daemon.client.status()):
            return status
    raise AssertionError("the stream ran out")


@pytest.mark.parametrize("delays_ms", [(20, 20), (3, 30)])
def test_boards_move_in_step_under_a_stream(start, delays_ms):
    daemon = start(slow(delays_ms[0]), slow(delays_ms[1], "side"), control={"events": ANY_PORT})
    status = stream(daemon, 12, lambda status: status["boards"][1]["counters"]["writes"] >= 50)
    assert status["counters"]["applied"] >= 0.8 * 50  # The benchmark asks for more, on a machine that does not stall.


def test_an_overdue_board_does_not_keep_the_others_waiting(start, emulate):
    emulator = emulate()
    stalled = OPEN_SOURCE_RIS | {"port": emulator.port, "options": {"timeout_ms": 10_000}}
    daemon = start(stalled, slow(1, "side"), solver=OPTIMAL)
    best = daemon.best(channel(262, 2))
    daemon.client.apply(1, channel(261))
    emulator.fault("stall", 600)
    for seed in (1, 2):  # The second has no estimate behind it to push it out.
        daemon.send(channel(262, seed))
    eventually(lambda: daemon.board(1)["states"] == best[256:], 5)
    status = stream(daemon, 262, lambda status: status["boards"][1]["counters"]["writes"] > 100)
    assert (status["boards"][0]["link"], status["counters"]["applied"]) == ("up", 1)
    emulator.fault("stall", 0)
    stream(daemon, 262, lambda status: status["counters"]["applied"] > 10)


def test_hold_saves_only_a_confirmed_pattern_and_replaces_no_file(start, cli, tmp_path):
    daemon = start(SIM, SIM | {"name": "door"})
    assert "no pattern is confirmed on: wall, door" in cli(f"hold --save kept.txt {daemon.option}", code=1).err
    assert ".txt" in cli(f"hold --save kept.npy {daemon.option}", code=2).err
    assert not list(tmp_path.glob("kept.*"))
    daemon.client.push(PATTERN + PATTERN[::-1])
    cli(f"hold --save kept.txt {daemon.option}")
    cli(f"push all-off {daemon.option}")
    assert "exists" in cli(f"hold --save kept.txt {daemon.option}", code=2).err
    cli(f"push kept.txt {daemon.option}")
    assert [daemon.board(index)["states"] for index in (0, 1)] == [PATTERN, PATTERN[::-1]]


def test_a_named_lease_gives_back_what_a_framed_board_showed_before_the_daemon(start, emulate, monkeypatch):
    board = emulate("framed", rows=2, columns=3, bits=2)
    settings = SIM | {"driver": "framed", "profile": "ideal-2bit", "port": board.port, "flip": "horizontal"}
    first = start(settings)
    first.client.push([0, 1, 2, 3, 0, 1])
    first.client.resume()
    first.process.kill()
    first.process.wait()
    found, daemon = board.codes.tolist(), start(settings)
    eventually(lambda: daemon.client.status()["restorable"])
    assert "printable" in daemon.raw({"command": "acquire", "name": "two\nlines"})["error"]["message"]
    with daemon.client.held(name="the turntable run"):
        lease = daemon.client.status()["lease"]
        assert lease["name"] == "the turntable run" and lease["since"] == pytest.approx(time.time(), abs=30)
        daemon.client.push([3] * 6)
    eventually(lambda: board.codes.tolist() == found)

    ask = daemon.client._request

    def as_an_older_daemon(command, **fields):
        if fields.get("name"):
            raise CommandError("bad_request", "acquire has no key 'name'; it takes lease_s, timeout_s")
        return ask(command, **fields)

    monkeypatch.setattr(daemon.client, "_request", as_an_older_daemon)
    with daemon.client.held(name="the turntable run"):
        assert daemon.client.status()["lease"]["name"] == "a script"


def test_a_hold_before_a_focus_says_so_and_the_recording_knows_the_transmitter(start, cli, tmp_path):
    readings = {"connect": f"ipc://{tmp_path}/r", "tx_m": [0.5, 0, 1]}
    daemon = start(readings=readings, recording={"path": "run.sqlite"})
    assert cli(f"hold {daemon.option}").err.count('the state was "no readings"') == 1
    assert "warning" not in daemon.client.hold()  # It was held already.
    daemon.client.push(PATTERN)
    daemon.stop()
    with closing(sqlite3.connect("run.sqlite")) as recording:
        assert '"tx_m": [0.5, 0.0, 1.0]' in "".join(recording.iterdump())
