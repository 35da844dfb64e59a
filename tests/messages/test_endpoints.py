"""ipc paths, and who may use a socket."""

import os
import subprocess
from pathlib import Path

import pytest
import zmq

from daemons import ANY_PORT, write_config
from rig import SIM, Daemon
from risctl import Client, InputError, NoAnswer, Publisher
from risctl.config.settings import load_settings
from risctl.messages import endpoints


def test_relative_ipc_paths_start_at_the_configs_folder_and_carry_events(cli, stack):
    Path("etc").mkdir()
    config = write_config(Path("etc/d.toml"), [SIM], control={"bind": "ipc://c", "events": "ipc://v"})
    daemon = stack.enter_context(Daemon(config))
    assert Path("etc/c").is_socket() and Path("etc/c").stat().st_mode & 0o777 == 0o660
    assert cli("status --json --config etc/d.toml").json["mode"] == "tracking"
    events = daemon.client.events(timeout_s=10)
    daemon.client.push([1] * 6)
    assert next(event for event in events if event["event"] == "applied")["states"] == [1] * 6


def test_events_on_every_interface_are_dialled_on_loopback_from_an_ipc_control_socket(monkeypatch):
    client = Client("ipc://c", timeout_s=0.05)
    status = {"endpoints": {"events": "tcp://0.0.0.0:7"}, "secure_events": False, "subscribed": True}
    dialled = []
    monkeypatch.setattr(client, "_request", lambda *command, **fields: status)
    monkeypatch.setattr("risctl.client.needs_ipv6", lambda *arguments: False)
    monkeypatch.setattr(endpoints, "connect", lambda socket, endpoint: dialled.append(endpoint))
    client.events()
    assert dialled == ["tcp://127.0.0.1:7"]


def test_a_deep_folder_works_from_near_by_and_is_refused_from_afar(monkeypatch):
    (deep := Path("d" * 110)).mkdir()
    config = write_config(deep.absolute() / "d.toml", [SIM], control={"bind": "ipc://c", "events": "ipc://@v"})
    with pytest.raises(InputError, match=r"control\.bind: .* at most 107 bytes"):
        load_settings(config)
    monkeypatch.chdir(deep)
    control = load_settings(config).control
    assert (control.bind, control.events) == ("ipc://c", "ipc://@v")


@pytest.mark.parametrize(("place", "mode", "words"), [("run", 0o070, "enter run"), ("run/c", 0o060, "open run/c")])
def test_a_forbidden_socket_names_its_group(spawn, stack, place, mode, words):
    import grp

    Path("run").mkdir()
    stack.enter_context(zmq.Context.instance().socket(zmq.ROUTER)).bind("ipc://run/c")
    for name, bits in ((".", 0o755), ("run", 0o755), (place, mode)):
        Path(name).chmod(bits)
    stack.callback(Path(place).chmod, 0o700)
    script = """import grp, os, risctl
client = risctl.Client("ipc://run/c", timeout_s=0.05)
if os.getuid() == 0:  # Nothing is forbidden to root.
    os.setgroups([]), os.setgid(65534), os.setuid(65534)
try: client.status()
except risctl.NoAnswer as error: print(error)"""
    said = spawn("-c", script, stdout=subprocess.PIPE).communicate()[0]
    assert f"may not {words}; join its group, {grp.getgrgid(os.stat(place).st_gid).gr_name} " in said
    assert "CURVE" not in said


def test_each_key_opens_only_the_socket_that_lists_it(start, cli):
    for name in ("daemon", "radio", "operator"):
        cli("keygen", name)
    daemon = start(
        control={"secret_key": "daemon.key_secret", "allowed_clients": ["operator.key"]},
        estimates={"secret_key": "daemon.key_secret", "allowed_clients": ["radio.key"], "bind": ANY_PORT},
    )

    def keys(name, timeout_s):
        return {"server_key": "daemon.key", "secret_key": f"{name}.key_secret", "timeout_s": timeout_s}

    def send(name, timeout_s):
        with Publisher(daemon.ready["estimates"], bind=False, **keys(name, timeout_s)) as publisher:
            publisher.send(1, [1] * 6)

    send("radio", 10)
    with pytest.raises(NoAnswer):
        Client(daemon.ready["control"], **keys("radio", 0.5)).hold()
    with pytest.raises(NoAnswer):
        send("operator", 0.5)
    for name in ("operator", "daemon"):
        assert Client(daemon.ready["control"], **keys(name, 10)).status()["mode"] == "tracking"


def test_one_gatekeeper_keeps_its_sockets_lists_apart_and_admits_nobody_once_stopped(cli, stack):
    for name in ("daemon", "a", "b"):
        cli("keygen", name)
    context = stack.enter_context(zmq.Context())
    gatekeeper, servers = endpoints.Gatekeeper(context), {}
    for name in "ab":
        servers[name] = stack.enter_context(endpoints.new_socket(context, zmq.PULL, ANY_PORT))
        gatekeeper.guard(servers[name], name, "daemon.key_secret", [f"{name}.key"])
        servers[name].bind(ANY_PORT)

    def admitted(key, server, wait_ms):
        with endpoints.new_socket(context, zmq.PUSH, ANY_PORT) as client:
            endpoints.secure_client(client, f"{key}.key_secret", "daemon.key")
            client.connect(servers[server].last_endpoint.decode())
            client.send(b"hello")
            return bool(servers[server].poll(wait_ms) and servers[server].recv())

    try:
        assert admitted("a", "a", 10_000) and not admitted("b", "a", 200)
    finally:
        gatekeeper.stop()
    assert not admitted("b", "a", 200)
