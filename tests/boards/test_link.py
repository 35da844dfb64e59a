"""The serial link on ports that behave as real ones do, and what it says when they fail."""

import os
import socket
import threading
import time

import pytest
import serial
from serial.urlhandler import protocol_socket

from daemons import OPEN_SOURCE_RIS, write_config
from risctl.boards.registry import create_driver
from risctl.driver import BoardError, BoardSpec, InputError, SerialLink


@pytest.fixture
def uart(emulate, stack):
    """A link at 9600 baud, and its far end. A pipe of one page, like a tty, is writable only once it has drained."""
    import fcntl

    link = SerialLink(emulate().port, 9600)
    link.open()
    stack.callback(link.close)
    far, near = os.pipe()
    stack.callback(os.close, far)
    fcntl.fcntl(near, fcntl.F_SETPIPE_SZ, 4096)
    os.set_blocking(near, False)
    os.dup2(near, link.descriptor)
    os.close(near)
    return link, far


@pytest.mark.parametrize("begun", [0, 890])
def test_a_long_frame_on_a_slow_uart_is_no_timeout(uart, begun):
    (link, far), frame, arrived = uart, bytes(range(100)) * 9, bytearray()

    def drain():
        started = time.monotonic()
        while len(arrived) < len(frame):
            time.sleep(max(0, started + link.wire_s(len(arrived)) - time.monotonic()))
            arrived.extend(os.read(far, 30) or frame)

    (wire := threading.Thread(target=drain, daemon=True)).start()
    link.write(frame[link.write_if_quiet(frame[:begun]) :])
    wire.join(10)
    assert arrived == frame


def test_a_uart_that_never_drains_is_a_timeout(uart):
    with pytest.raises(BoardError, match="stopped reading"):
        uart[0].write(b"short")


@pytest.mark.unix
def test_a_socket_is_read_in_bulk_and_its_end_is_noticed(stack, monkeypatch):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    link = SerialLink(f"socket://127.0.0.1:{server.getsockname()[1]}", 115200)
    link.open()
    reads = []
    for owner in (os, protocol_socket.Serial):
        monkeypatch.setattr(owner, "read", lambda *a, read=owner.read: reads.append(a) or read(*a))
    with server.accept()[0] as peer:
        peer.sendall(bytes(5000) + b"\n")
    assert link.read_until(b"\n", time.monotonic() + 10) == bytes(5000)
    assert 0 < len(reads) < 10
    with pytest.raises(BoardError, match="lost socket") as caught:
        link.receive(time.monotonic() + 10)
    assert "brltty" not in str(caught.value)


@pytest.mark.parametrize("port", ["socket://pi", "socket://pi:", "socket://:1", "socket://pi:99999", "rfc2217://pi:x"])
def test_a_network_port_needs_a_host_and_a_number(port):
    with pytest.raises(InputError, match="://HOST:PORT"):
        SerialLink(port, 115200)


@pytest.mark.unix
def test_a_port_that_vanishes_gets_the_brltty_hint(emulate):
    emulator = emulate()
    link = SerialLink(emulator.port, 115200)
    link.open()
    emulator.fault("unplug", 60)
    for call in (link.receive, link.open, SerialLink("usb:NONE", 115200).open):
        with pytest.raises(BoardError, match="remove brltty"):
            call()


def test_two_boards_on_one_device_get_the_by_path_hint(cli, tmp_path):
    os.symlink("device", "by-id")
    boards = [OPEN_SOURCE_RIS | {"name": port, "port": port} for port in ("device", "by-id")]
    error = cli("check", write_config(tmp_path / "two.toml", boards), code=2).err
    assert "boards[1].port" in error and "/dev/serial/by-path" in error


@pytest.mark.parametrize("driver", ["framed", "generic"])
@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, ["+dtr", "+rts"]),
        ({"dtr": False}, ["-dtr", "+rts"]),
        ({"rts": False}, ["+dtr", "-rts"]),
        ({"dtr": False, "rts": False}, ["-rts", "-dtr"]),
    ],
)
def test_the_control_lines_go_straight_to_their_levels(emulate, monkeypatch, driver, options, changes):
    import fcntl
    import termios

    seen, signs = [], {termios.TIOCMBIS: "+", termios.TIOCMBIC: "-"}

    def ioctl(descriptor, request, argument, *more, real=fcntl.ioctl):
        if request not in signs:
            return real(descriptor, request, argument, *more)
        return seen.append(signs[request] + ("dtr" if argument == serial.serialposix.TIOCM_DTR_str else "rts"))

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    board = create_driver(driver, BoardSpec(emulate(driver).port, 16, 16, 1, options))
    board.connect()
    board.close()
    assert seen == changes
