"""The way that Windows drives a port: through pyserial's calls alone, with two clocks that do not agree."""

import socket
import time

import numpy as np
import pytest

from daemons import eventually
from risctl.boards.registry import create_driver
from risctl.driver import BoardError, BoardSpec, SerialLink
from risctl.system import serial_ports


@pytest.fixture(autouse=True)
def as_on_windows(monkeypatch):
    monkeypatch.setattr(serial_ports, "HAS_DESCRIPTORS", False)
    monkeypatch.setattr(time, "monotonic", lambda: time.perf_counter() + 1000)


@pytest.fixture
def link_and_peer(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    link = SerialLink(f"socket://127.0.0.1:{server.getsockname()[1]}", 115200)
    link.open()
    stack.callback(link.close)
    return link, stack.enter_context(server.accept()[0])


@pytest.mark.parametrize("name", ["opensourceris", "framed", "generic", "openris"])
def test_patterns_are_confirmed_and_a_lost_board_is_noticed(emulate, stack, name):
    board = emulate(name)
    spec = board.firmware.spec
    driver = create_driver(name, BoardSpec(board.port, spec.rows, spec.columns, spec.bits, spec.options))
    stack.callback(driver.close)
    driver.connect()
    assert driver.confirms and driver.descriptor() is None
    for codes in np.random.default_rng(0).integers(2, size=(3, spec.rows * spec.columns), dtype=np.uint8):
        assert not driver.begin_apply(codes)
        driver.apply(codes)
        assert np.array_equal(board.codes, codes)
    board.fault("unplug", 60)
    with pytest.raises(BoardError, match="lost"):
        eventually(driver.check, 2)


def test_last_words_are_heard_before_the_link_counts_as_lost(link_and_peer):
    link, peer = link_and_peer
    peer.sendall(b"bye;")
    peer.close()
    assert link.read_until(b";", time.monotonic() + 10) == b"bye"
    with pytest.raises(BoardError, match="lost"):
        link.receive(time.monotonic() + 10)


def test_what_came_before_a_frame_is_found_without_waiting(link_and_peer):
    """Left unread, it would pass for the frame's reply."""
    link, peer = link_and_peer
    peer.sendall(b"OK\n")
    eventually(link.receive, 5)
    assert link.buffer == b"OK\n"


def test_a_frame_longer_than_a_port_s_queue_arrives_whole(link_and_peer):
    (link, peer), frame = link_and_peer, np.random.default_rng(0).bytes(40_000)
    link.write(frame)
    link.close()
    with peer.makefile("rb") as arrived:
        assert arrived.read() == frame
