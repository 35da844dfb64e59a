"""The control socket and the client: pushing, holding, leases and saved state."""

import itertools
import json
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from daemons import eventually
from rig import ROOT, SIM, channel
from risctl import Client, CommandError, NoAnswer, Publisher, RisctlError
from risctl.cli import control_commands
from risctl.service.control.saved_hold import state_path

PATTERN = [0, 1, 2, 3, 2, 1]


def test_push_takes_flat_rows_or_one_board_and_answers_after_the_boards(start):
    daemon = start(SIM | {"options": {"delay_ms": 100}}, SIM | {"name": "side", "rows": 1})
    assert daemon.raw({"command": "push", "states": [*PATTERN, 3, 3, 3]})["ok"]
    assert (daemon.board(0)["states"], daemon.board(1)["states"]) == (PATTERN, [3, 3, 3])
    daemon.client.push(np.array([[1, 1, 1], [0, 0, 0], [2, 2, 2]]))
    daemon.client.push([0, 1, 0], board="side")
    assert (daemon.board(0)["states"], daemon.board(1)["states"]) == ([1, 1, 1, 0, 0, 0], [0, 1, 0])
    assert daemon.client.status()["mode"] == "held"


def test_every_bad_request_is_answered_and_changes_nothing(start):
    daemon = start()
    for request, words in [
        (b"\xff", "not valid JSON"),
        (b"[" * 100_000, "nested deeper"),
        (b" " * (17 << 20), "limit of 16 MiB"),
        ([1], "JSON object"),
        ({"command": "dance"}, "no command"),
        ({"command": "hold", "force": 1}, "no key"),
        ({"command": "push"}, "needs states"),
        ({"command": "push", "states": [0] * 5}, "6 or 2 x 3"),
        ({"command": "push", "states": [[0, 0]] * 3}, "3 x 2"),
        ({"command": "push", "states": [0, 0, 4, 0, 0, 0]}, "element 2 has state 4"),
        ({"command": "push", "states": [0.5] * 6}, "whole numbers"),
        ({"command": "push", "states": [10**30] * 6}, "whole numbers"),
        ({"command": "push", "states": PATTERN, "board": "roof"}, "no board is named"),
        ({"command": "apply", "h0": [1, 0], "re": [1], "im": [1]}, "it needs 6"),
    ]:
        reply = daemon.raw(request)
        assert not reply["ok"] and words in reply["error"]["message"], reply
    assert not daemon.raw(b"{}", b"{}")["ok"]
    assert (daemon.client.status()["mode"], daemon.board()["states"]) == ("tracking", None)


def test_apply_returns_once_its_pattern_is_confirmed_and_respects_a_hold(start):
    daemon, values = start(SIM | {"options": {"delay_ms": 50}}, solver={"algorithm": "optimal"}), channel(6)
    reply = daemon.client.apply(values[0], values[1:].reshape(2, 3))
    assert reply["states"] == daemon.board()["states"] == daemon.best(values)
    assert abs(daemon.client.simulate(values[0], values[1:])) ** 2 == pytest.approx(reply["power"])
    daemon.client.hold()
    with pytest.raises(CommandError, match="held"):
        daemon.client.apply(1, values[1:])


def test_held_excludes_others_and_gives_the_surface_back_as_it_was(start):
    daemon = start()
    client, other = daemon.client, Client(daemon.ready["control"])
    with pytest.raises(KeyError), client.held():
        with pytest.raises(CommandError, match="a script holds"):
            other.push(PATTERN)
        raise KeyError
    assert client.status()["mode"] == "tracking"
    other.push(PATTERN)
    with client.held():
        client.apply(1, channel(5))
    assert (client.status()["mode"], daemon.board()["states"]) == ("held", PATTERN)
    with pytest.raises(CommandError, match="hold has ended"), client.held():
        other.resume()


@pytest.mark.parametrize("solver", [{}, {"max_age_ms": 500}])
def test_tracking_never_resumes_from_what_a_script_gave_during_a_hold(start, solver):
    daemon, streamed, own = start(solver={"algorithm": "optimal"} | solver), channel(6), channel(6, 1)
    client, wanted = daemon.client, daemon.best(streamed)
    eventually(lambda: daemon.send(streamed) or daemon.board()["states"] == wanted)
    eventually(lambda: client.status()["estimates"]["last_age_s"] > solver.get("max_age_ms", 0) / 1000)
    with client.held(np.float32(9)):
        assert client.apply(own[0], own[1:], seq=np.int64(3))["states"] != wanted
    eventually(lambda: daemon.board()["states"] == wanted)
    client.hold()
    with pytest.raises(CommandError, match="held"):
        client.apply(own[0], own[1:], seq=77)
    client.resume()
    assert client.status()["channel"]["seq"] != 77


def test_rows_by_columns_are_the_front_view_whatever_the_stream_settings(start, cli):
    daemon = start(estimates={"bind": "ipc://feed", "order": "column-major", "has_h0": False})
    values, logged = channel(6), channel(6, 1)
    with pytest.raises(CommandError, match=r"shape \[3, 2\]"):
        daemon.client.apply(1, values[1:].reshape(3, 2))
    daemon.publisher.send(values[0], values[1:].reshape(2, 3))
    eventually(lambda: daemon.board()["states"] in (daemon.best(values), daemon.best(values, "eapq")))
    np.save("log.npy", [logged])
    cli("replay log.npy --rows 2 --columns 3 --publish ipc://feed --connect --rate 100")
    eventually(lambda: daemon.board()["states"] in (daemon.best(logged), daemon.best(logged, "eapq")))


def test_a_push_to_one_board_does_not_wait_for_a_dead_one(start, cli):
    daemon = start(SIM, SIM | {"name": "dead", "driver": "framed", "port": "absent"})
    daemon.client.push(PATTERN, "wall")
    assert daemon.board()["states"] == PATTERN
    for board in ("dead", None):
        request = {"command": "push", "states": PATTERN * (1 if board else 2), "board": board, "timeout_s": 0.2}
        assert daemon.raw(request)["error"]["code"] == "not_confirmed"


def test_a_dwell_that_lost_the_surface_or_spanned_a_restart_fails(start, cli, monkeypatch):
    daemon, status, runs = start(), Client.status, itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(control_commands, "time", SimpleNamespace(sleep=lambda _: daemon.client.resume()))
        errors = cli(f"push all-on --dwell 2 {daemon.option}", code=1).err
    assert "did not stand" in errors and "simulated" in errors
    monkeypatch.setattr(Client, "status", lambda client: status(client) | {"run": next(runs)})
    assert "restarted" in cli(f"push all-on --dwell 0.01 {daemon.option}", code=1).err


def test_a_config_on_the_command_line_beats_the_environment_and_a_command_names_its_lease(start, cli, monkeypatch):
    daemon = start(control={"bind": "ipc://control"})
    monkeypatch.setenv("RISCTL_ENDPOINT", "ipc://nobody")
    cli(f"hold --config {daemon.config}")
    holders = set()
    monkeypatch.setattr(control_commands, "say", lambda *_: holders.add(daemon.client.status()["lease"]["name"]))
    cli(f"identify --dwell 0 --config {daemon.config}")
    assert holders == {"risctl identify"}
    assert "ipc://nobody" in cli("status --timeout 0.1", code=1).err


def test_a_lease_outlasts_its_time_only_while_the_script_lives(start, spawn):
    daemon = start()
    script = f"import risctl, time\nwith risctl.Client({daemon.ready['control']!r}).held(lease_s=1): time.sleep(99)"
    process = spawn("-c", script)
    began = eventually(lambda: (status := daemon.client.status())["lease"] and status)["uptime_s"]
    assert eventually(lambda: (status := daemon.client.status())["uptime_s"] > began + 1.5 and status)["mode"] == "held"
    process.kill()
    eventually(lambda: daemon.client.status()["mode"] == "tracking")


def test_the_client_works_again_after_a_timeout(start):
    daemon = start()
    client = Client(daemon.ready["control"], timeout_s=1)
    daemon.process.send_signal(signal.SIGSTOP)
    with pytest.raises(NoAnswer):
        client.surface()
    daemon.process.send_signal(signal.SIGCONT)
    assert client.status()["mode"] == "tracking"


def test_a_publisher_says_when_nobody_listens_and_never_takes_over_a_path():
    with Publisher("ipc://feed", timeout_s=0.05) as publisher:
        with pytest.raises(NoAnswer, match="nobody subscribed"):
            publisher.send(1, [1])
        with pytest.raises(RisctlError, match="in use"):
            Publisher("ipc://feed")
    Path("notes").write_text("keep")
    with pytest.raises(ValueError, match="not a socket"):
        Publisher("ipc://notes")
    assert Path("notes").read_text() == "keep"


def test_a_held_pattern_survives_kill_9_and_parking_until_resumed(start):
    first = start(service={"park": "all-off"})
    first.client.push(PATTERN)
    first.process.kill()
    for _ in range(2):
        daemon = start(service={"park": "all-off"})
        eventually(lambda daemon=daemon: daemon.board()["states"] == PATTERN)
        assert daemon.client.status()["mode"] == "held"
        daemon.stop()
    start().client.resume()
    (saved,) = Path().glob("daemon-*.json")
    assert json.loads(saved.read_text())["held"] is False


def test_state_of_format_1_opens_and_damaged_state_is_kept_aside(start, tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    path = state_path(tmp_path / "daemon.toml")
    path.write_text(
        '{"format": 1, "boards": [["wall", 2, 3]], "held": true, "states": [3, 0, 0, 0, 0, 1], "lease": null}'
    )
    daemon = start()
    eventually(lambda: daemon.board()["states"] == [3, 0, 0, 0, 0, 1])
    daemon.stop()
    path.write_text('{"format": 1, "boa')
    assert start().client.status()["mode"] == "tracking"
    assert path.with_suffix(".unused1").read_text() == '{"format": 1, "boa'


def test_the_python_examples_run(start, spawn):
    daemon = start(SIM | {"rows": 16, "columns": 16}, estimates={"connect": "ipc://feed"})
    loop = spawn(ROOT / "examples/measure_loop.py", daemon.ready["control"], stdout=subprocess.PIPE)
    assert loop.communicate(timeout=60)[0].count("predicted") == 5
    assert spawn(ROOT / "examples/publish.py", "ipc://feed").wait(60) == 0
    assert daemon.settled(105)["received"] == 105
