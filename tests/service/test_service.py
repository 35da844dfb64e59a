"""systemd's protocol, reloading and CURVE."""

import signal
import socket
from pathlib import Path

import pytest
import zmq

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, write_config
from rig import ROOT, SIM, channel
from risctl import Client, NoAnswer, Publisher


@pytest.fixture
def systemd(stack, tmp_path):
    """The environment that systemd gives a service, and a function that waits for a message."""
    listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind("notify")
    listener.settimeout(15)

    def until(words):
        seen = [listener.recv(4096).decode()]
        while words not in seen[-1]:
            seen.append(listener.recv(4096).decode())
            assert len(seen) < 200
        return seen

    return {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "400000"}, until


def test_notifications_cover_ready_watchdog_status_reload_and_stop(start, systemd):
    environment, until = systemd
    daemon = start(OPEN_SOURCE_RIS | {"port": "absent"}, environment=environment)
    until("READY=1"), until("WATCHDOG=1")
    assert "wall down" in until("STATUS=tracking")[-1]
    daemon.config.write_text("not = [toml")
    daemon.process.send_signal(signal.SIGHUP)
    assert "\nMONOTONIC_USEC=" in until("RELOADING=1")[-1]
    until("READY=1")
    assert "not valid TOML" in daemon.client.status()["reload_error"]
    daemon.process.terminate()
    until("STOPPING=1")


def test_a_hung_driver_starves_the_watchdog(start, systemd):
    environment, until = systemd
    daemon = start(SIM | {"options": {"delay_ms": 10_000}}, environment=environment)
    until("WATCHDOG=1")
    daemon.send(channel(6))
    eventually(lambda: until("") and any("board wall" in line.get("stuck", ()) for line in daemon.log()))
    until("STATUS="), until("STATUS=")
    assert "WATCHDOG=1" not in until("STATUS=")


def test_reload_takes_new_settings_keeps_the_link_and_refuses_bad_ones(start, emulate, cli):
    emulator = emulate()
    board, control = OPEN_SOURCE_RIS | {"port": emulator.port}, {"bind": "ipc://control"}
    daemon, values = start(board, control=control, solver={"algorithm": "optimal"}), channel(256)
    daemon.send(values)
    daemon.settled(1)
    write_config(daemon.config, [board | {"frequency_hz": 5.8e9}], control=control, solver={"algorithm": "apq"})
    cli("reload --config", daemon.config)
    best = daemon.best(values, "apq")
    assert daemon.client.surface().boards[0].device.frequency_hz == 5.8e9
    eventually(lambda: daemon.board()["states"] == best == emulator.codes.tolist())
    for change, words in (({"frequency_hz": 9e9}, "outside profile"), ({"port": "other"}, "needs a restart")):
        write_config(daemon.config, [board | change], control=control)
        assert words in cli("reload --config", daemon.config, code=2).err
    assert daemon.client.status()["solver"]["algorithm"] == "apq"
    assert daemon.board()["counters"]["reconnects"] == 0


def test_a_reload_that_groups_elements_goes_straight_to_the_new_optimum(start):
    sections = {"control": {"events": ANY_PORT}, "solver": {"algorithm": "optimal"}}
    daemon, values = start(**sections), channel(6)
    daemon.client.apply(values[0], values[1:])
    events = daemon.client.events(timeout_s=10)
    write_config(daemon.config, [SIM | {"group": "columns"}], **sections)
    daemon.client.reload()
    assert next(event for event in events if event.get("source") == "reload")["states"] == daemon.best(values)
    assert any(daemon.best(values))


def test_curve_admits_only_listed_keys(start, cli, stack):
    for name in ("daemon", "friend", "stranger"):
        cli("keygen", name)
    assert Path("daemon.key_secret").stat().st_mode & 0o777 == 0o600
    assert "exists" in cli("keygen daemon", code=2).err
    keys = {"secret_key": "daemon.key_secret", "allowed_clients": ["friend.key"]}
    daemon = start(control=keys | {"events": ANY_PORT, "secure_events": True}, estimates=keys | {"bind": ANY_PORT})

    def keys_of(name):
        return {"server_key": "daemon.key", "secret_key": f"{name}.key_secret"} if name else {}

    friend = Client(daemon.ready["control"], **keys_of("friend"))
    events = friend.events(timeout_s=10)
    for name in ("stranger", None):
        with pytest.raises(NoAnswer):
            Client(daemon.ready["control"], timeout_s=0.5, **keys_of(name)).hold()
        with (
            pytest.raises(NoAnswer),
            Publisher(daemon.ready["estimates"], bind=False, timeout_s=0.5, **keys_of(name)) as p,
        ):
            p.send(1, [1] * 6)
    eavesdropper = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    eavesdropper.linger = 0
    eavesdropper.subscribe("")
    eavesdropper.connect(daemon.ready["events"])
    assert not eavesdropper.poll(200)
    with Publisher(daemon.ready["estimates"], bind=False, **keys_of("friend")) as publisher:
        publisher.send(1, channel(5), seq=7)
        assert next(events)["seq"] == 7
    assert not eavesdropper.poll(100)
    assert (friend.status()["mode"], friend.status()["counters"]["received"]) == ("tracking", 1)


def test_a_second_daemon_on_the_same_endpoint_says_so(start, cli):
    config = write_config(Path("second.toml"), [SIM], control={"bind": start().ready["control"]})
    assert "it is in use" in cli("run", config, code=1).err


def test_the_example_config_is_valid(cli):
    assert "at most 158 updates a second" in cli("check", ROOT / "systemd/wall.toml").out


def test_the_client_solver_and_file_commands_need_no_posix_modules(spawn):
    script = """
import importlib, sys, zmq, typer, rich.console, numpy
sys.modules.update(termios=None, fcntl=None, tty=None, pwd=None, grp=None)
import risctl
[getattr(risctl, name) for name in risctl.__all__]
from risctl.cli import main
numpy.save("log.npy", numpy.ones((1, 257), complex))
sys.argv[1:] = "replay log.npy --profile ideal-1bit".split()
main()
"""
    assert spawn("-c", script).wait(60) == 0
