"""The estimates socket under backlogs, mute relays, dead daemons and awkward names."""

import json
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from daemons import eventually, raw_publisher
from rig import RISCTL, SIM, channel, compile_c
from risctl import NoAnswer, Publisher
from risctl.config.settings import SocketSettings
from risctl.service import socket_reader

# Stands in for the resolver, so that no test asks a real one.
RESOLVER = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <string.h>
#include <unistd.h>
int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = hints ? *hints : (struct addrinfo){0};
    numeric.ai_flags |= AI_NUMERICHOST;
    if (name && !strcmp(name, "slow.test")) { close(creat("asked", 0600)); for (int s = 0; s < 60; s++) sleep(1); }
    if (name && !strcmp(name, "six.test")) name = "::1";
    if (name && !strcmp(name, "both.test")) name = numeric.ai_family == AF_INET6 ? "::1" : "127.0.0.1";
    return real(name, port, &numeric, found);
}
"""


@pytest.fixture(scope="module")
def resolver(tmp_path_factory):
    library = tmp_path_factory.mktemp("resolver") / "resolver.so"
    compile_c("-shared", "-fPIC", "-xc", "-", "-o", library, "-ldl", source=RESOLVER)
    return {"LD_PRELOAD": str(library)}


def as_json(values, seq):
    parts = {"h0": [values[0].real, values[0].imag], "re": values[1:].real.tolist(), "im": values[1:].imag.tolist()}
    return json.dumps({"seq": seq, **parts}).encode()


def test_a_backlog_neither_aborts_nor_drops_the_publisher_and_ends_on_the_newest(start, stack):
    sender, endpoint = raw_publisher()
    stack.enter_context(sender)
    estimates = {"connect": endpoint}
    daemon = start(SIM | {"rows": 64, "columns": 64}, estimates=estimates, solver={"algorithm": "apq"})
    old, newest = as_json(channel(4096), 0), as_json(channel(4096, 1), 1)
    sender.recv()
    for message in [old] * 1799 + [newest]:
        sender.send(message, copy=False)
    counters = daemon.settled(1800)
    assert counters.pop("received") == sum(counters.values()) == 1800
    assert daemon.board()["states"] == daemon.best(channel(4096, 1), "apq")
    assert any(line["event"] == "estimates skipped to catch up" for line in daemon.log())


def test_a_mute_relay_is_redialled_and_status_gives_the_last_estimates_age(start, cli):
    with socket.create_server(("127.0.0.1", 0)) as relay:
        relay.settimeout(10)
        endpoint = f"tcp://127.0.0.1:{relay.getsockname()[1]}"
        daemon = start(estimates={"connect": endpoint})
        mute = relay.accept()[0]
    assert "none yet" in cli(f"status {daemon.option}").out
    with mute, Publisher(endpoint, timeout_s=10) as publisher:
        publisher.send(1, channel(5))
    daemon.settled(1)
    assert " s ago" in cli(f"status {daemon.option}").out


def test_a_publisher_queues_nothing_for_a_dead_daemon(start):
    first = start(estimates={"bind": "ipc://e"})
    with Publisher("ipc://e", bind=False, timeout_s=0.5) as publisher:

        def delivered():
            with suppress(NoAnswer):
                return publisher.send(1, channel(5), seq=5000)

        eventually(delivered)
        first.settled(1)
        first.process.kill()
        first.process.wait()
        time.sleep(0.2)  # A script that was busy elsewhere meanwhile.
        with pytest.raises(NoAnswer):
            publisher.send(1, channel(5))
        for _ in range(1200):
            publisher.send(1, channel(5), wait=False)
        second = start(estimates={"bind": "ipc://e"})
        eventually(delivered)
        assert second.settled(1) == {"received": 1, "applied": 1}
        assert second.client.status()["channel"]["seq"] == 5000


def test_a_slow_look_up_stalls_neither_control_nor_sigterm(start, resolver):
    daemon = start(estimates={"connect": "tcp://slow.test:5555"}, environment=resolver)
    eventually(Path("asked").exists)
    assert daemon.client.push(np.ones(6))["confirmed"]
    daemon.process.terminate()
    assert daemon.process.wait(5) == 0


@pytest.mark.parametrize(("name", "address"), [("six.test", "[::1]"), ("both.test", "127.0.0.1")])
def test_a_name_is_reached_over_ipv6_only_if_it_has_no_ipv4_address(start, resolver, name, address):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this host has no IPv6 loopback")
    with Publisher(f"tcp://{address}:*", timeout_s=10) as publisher:
        estimates = {"connect": publisher.endpoint.replace(address, name)}
        daemon = start(estimates=estimates, control={"bind": f"tcp://{address}:*"}, environment=resolver)
        publisher.send(1, channel(5))
        assert daemon.settled(1)["applied"] == 1
    command = ["env", f"LD_PRELOAD={resolver['LD_PRELOAD']}", *RISCTL, "hold", *daemon.option.split()]
    subprocess.run([*command[:-1], command[-1].replace(address, name)], check=True)


def test_a_backlog_that_cannot_even_be_skipped_is_dropped_with_its_connection(stack, monkeypatch):
    monkeypatch.setattr(socket_reader, "MAX_BEHIND_S", 0)
    monkeypatch.setattr(socket_reader, "MAX_SKIPPING_S", 0)
    (sender, endpoint), taken = raw_publisher(), []
    stack.enter_context(sender)
    slow = SimpleNamespace(take=lambda frames, _: time.sleep(0.01) or taken.append(frames[0]), work=lambda: None)
    reader = socket_reader.SocketReader("estimates", SocketSettings(connect=endpoint), Path, slow)
    stack.callback(reader.close)
    reader.start()
    eventually(lambda: [sender.send(b"old") for _ in range(200)] and reader.status()["rebuilds"])
    eventually(lambda: time.sleep(0.05) or sender.send(b"new") or b"new" in taken)
    assert taken.count(b"old") < 100
