"""Estimates in over ZeroMQ, patterns out: a real daemon process throughout."""

import json
import signal
import time
import urllib.request

import numpy as np
import pytest
import zmq

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, raw_publisher
from rig import ROOT, SIM, channel, exhaustive
from risctl import Publisher
from risctl.emulation.emulator import Emulator, create_firmware

OPTIMAL = {"algorithm": "optimal"}


def frames(values, seq=1):
    return [b"any topic", json.dumps({"seq": seq}).encode(), values.astype("<c8").tobytes()]


@pytest.fixture
def sender(stack):
    socket, endpoint = raw_publisher()
    return stack.enter_context(socket), {"connect": endpoint}


def test_the_optimal_pattern_crosses_the_pty_in_the_right_bit_order(start, stack, sender):
    firmware, wire = create_firmware("opensourceris"), bytearray()
    parse = firmware.receive
    firmware.receive = lambda data, busy: wire.extend(data) or parse(data, busy)
    board = OPEN_SOURCE_RIS | {"port": stack.enter_context(Emulator(firmware)).port}
    daemon = start(board, estimates=sender[1], solver=OPTIMAL, environment={"RISCTL_KERNEL": "numba"})
    # Twelve live elements, so that exhaustive search is the oracle. The rest have no channel and stay off.
    live, values = np.array([0, 1, 7, 15, 16, 40, 99, 128, 200, 240, 254, 255]), np.zeros(257, dtype=np.complex64)
    values[[0, *(live + 1)]] = channel(12, seed=3)
    sender[0].recv()
    sender[0].send_multipart(frames(values))
    assert daemon.settled(1) == {"received": 1, "applied": 1}

    number = int(wire[wire.index(b"!0x") + 3 :][:64], 16)
    states = np.array([number >> (255 - n) & 1 for n in range(256)])
    w = 10 ** (np.array([-5.11, -1.82]) / 20) * np.exp(1j * np.radians([-170.0, 9.3]))
    assert abs(values[0] + values[1:] @ w[states]) ** 2 == pytest.approx(exhaustive(values[0], values[live + 1], w))
    status = daemon.client.status()
    assert (status["boards"][0]["states"], status["solver"]["kernel"]) == (states.tolist(), "numba")
    assert status["latency_ms"]["wire"]["p50"] > 5.9


def test_a_slow_board_gets_the_newest_estimate_and_every_one_is_counted(start):
    daemon = start(SIM | {"options": {"delay_ms": 200}}, solver=OPTIMAL)
    for seed in range(300):
        daemon.send(channel(6, seed))
    counters = daemon.settled(300)
    assert daemon.board()["states"] == daemon.best(channel(6, 299))
    assert daemon.board()["counters"]["writes"] < 30
    assert counters.pop("received") == sum(counters.values()) == 300


def test_malformed_estimates_are_counted_and_change_nothing(start, sender):
    daemon, (socket, _) = start(estimates=sender[1]), sender
    socket.recv()
    socket.send_multipart(good := frames(channel(6)))
    daemon.settled(1)
    before = daemon.board()["states"]
    bad = [[b""], [b"\xff{"], [b"", b"{}", good[2]], [b"", good[1], good[2][:-8]], frames(channel(6) * np.nan)] * 40
    for message in bad:
        socket.send_multipart(message)
    assert daemon.settled(201) == {"received": 201, "applied": 1, "rejected": 200}
    assert daemon.board()["states"] == before
    assert 1 <= sum(line["event"] == "estimate rejected" for line in daemon.log()) < 10


def test_unchanged_stale_and_held_estimates(start):
    daemon = start(solver={"max_age_ms": 5000, "min_gain_db": 1, **OPTIMAL})
    first = channel(6)
    nearly = first * np.append(np.ones(6), -1e-3)  # Another optimum, which gains next to nothing.
    assert daemon.best(nearly) != daemon.best(first)
    for count, (values, stamps) in enumerate([(first, {}), (channel(6, 1), {"time": time.time() - 60})], 1):
        daemon.send(values, **stamps)
        daemon.settled(count)
    daemon.send(nearly)
    daemon.settled(3)
    daemon.client.hold()
    daemon.send(channel(6, 2))
    assert daemon.settled(4) == {"received": 4, "applied": 1, "stale": 1, "unchanged": 1, "held": 1}
    assert daemon.board()["states"] == daemon.best(first)
    daemon.client.resume()
    eventually(lambda: daemon.board()["states"] == daemon.best(channel(6, 2)))


def test_a_budget_that_nothing_fits_gives_eapq_and_counts_misses(start):
    daemon = start(solver={"budget_ms": 1e-6})
    daemon.send(channel(6))
    daemon.settled(1)
    solver = daemon.client.status()["solver"]
    assert (solver["last_algorithm"], solver["budget_misses"]) == ("eapq", 1)
    assert daemon.board()["states"] == daemon.best(channel(6), "eapq")


def test_events_and_metrics_report_an_applied_pattern(start):
    daemon = start(control={"events": ANY_PORT}, service={"metrics": "127.0.0.1:0"}, solver=OPTIMAL)
    events, values = daemon.client.events(timeout_s=10), channel(6)
    daemon.send(values, seq=41)
    event = next(event for event in events if event["event"] == "applied")
    assert (event["seq"], event["algorithm"], event["states"]) == (41, "optimal", daemon.best(values))
    assert event["power"] == pytest.approx(exhaustive(values[0], values[1:], daemon.client.surface().coefficients))
    assert event["estimate_time"] <= event["time"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{daemon.ready['metrics']}/metrics") as page:
        text = page.read().decode()
    assert 'risctl_estimates_total{outcome="applied"} 1.0' in text
    assert "# TYPE risctl_latency_seconds summary" in text
    median = float(text.split('risctl_latency_seconds{quantile="0.5",stage="total"} ')[1].split()[0])
    assert median == pytest.approx(daemon.client.status()["latency_ms"]["total"]["p50"] / 1000)


def test_a_publisher_that_comes_late_restarts_or_falls_silent(start):
    daemon = start(estimates={"connect": "ipc://estimates", "silent_after_s": 0.2})

    def state():
        return daemon.client.status()["estimates"]["state"]

    for count in (1, 2):
        eventually(lambda: state() == "disconnected")
        with Publisher("ipc://estimates") as one_shot:
            one_shot.send(1, channel(5, count))
        assert daemon.settled(count)["applied"] == count
    with Publisher("ipc://estimates"):
        eventually(lambda: state() == "silent")


def test_a_frozen_publisher_is_dropped_and_taken_back(start, spawn):
    script = "import risctl, time\np = risctl.Publisher('ipc://e', timeout_s=60)\n"
    publisher = spawn("-c", script + "while True: p.send(1, [1] * 6); time.sleep(0.02)")
    daemon = start(estimates={"connect": "ipc://e", "heartbeat_s": 0.2})
    for number, state in ((0, "receiving"), (signal.SIGSTOP, "disconnected"), (signal.SIGCONT, "receiving")):
        publisher.send_signal(number)
        eventually(lambda state=state: daemon.client.status()["estimates"]["state"] == state)


@pytest.mark.parametrize("mebibytes", [17, 33])
def test_an_oversized_message_does_not_silence_the_socket(start, sender, mebibytes):
    daemon, (socket, _) = start(estimates=sender[1]), sender
    socket.recv()
    socket.send(bytes(mebibytes << 20))
    eventually(lambda: socket.send_multipart(frames(channel(6))) or daemon.board()["states"])
    status = daemon.client.status()
    assert "limit of 16 MiB" in status["last_rejection"] if mebibytes < 32 else status["estimates"]["rebuilds"]


def test_the_wrong_socket_type_is_named_and_never_called_connected(start, stack):
    socket, endpoint = raw_publisher(kind=zmq.PUSH)
    stack.enter_context(socket)
    daemon = start(estimates={"connect": endpoint})
    estimates = eventually(lambda: (now := daemon.client.status()["estimates"])["problem"] and now)
    assert (estimates["state"], "pull for PUSH" in estimates["problem"]) == ("disconnected", True)


def test_a_captured_gnu_radio_push_stream(start, stack):
    captured = json.loads((ROOT / "tests/data/gnuradio-captures.json").read_text())
    socket, endpoint = raw_publisher(kind=zmq.PUSH)
    stack.enter_context(socket).sndtimeo = 10_000
    estimates = {"connect": endpoint, "socket": "pull", "format": "gnuradio-stream", "has_h0": False}
    daemon = start(SIM | {"columns": 2}, estimates=estimates, solver=OPTIMAL)
    socket.send(bytes.fromhex(captured["captures"]["stream_pass_tags"][0][0]))
    assert daemon.settled(2) == {"received": 2, "superseded": 1, "applied": 1}
    assert daemon.board()["states"] == daemon.best([0, *(complex(*pair) for pair in captured["vectors"][1])])
