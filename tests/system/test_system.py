"""The choices that depend on the system, each made here as on the system that it is for."""

import errno
import os
from pathlib import Path

import pytest

from risctl import system
from risctl.driver import SerialLink
from risctl.system import serial_ports, signals


@pytest.mark.parametrize(
    ("name", "variables", "folder"),
    [
        ("linux", {}, "~/.local/state/risctl"),
        ("linux", {"XDG_STATE_HOME": "xdg"}, "xdg/risctl"),
        ("linux", {"XDG_STATE_HOME": "xdg", "STATE_DIRECTORY": f"first{os.pathsep}second"}, "first"),
        ("macos", {}, "~/Library/Application Support/risctl"),
        ("windows", {"LOCALAPPDATA": "local"}, "local/risctl"),
    ],
)
def test_state_goes_where_the_system_keeps_it(monkeypatch, name, variables, folder):
    monkeypatch.setattr(system, "WINDOWS", name == "windows")
    monkeypatch.setattr(system, "MACOS", name == "macos")
    for variable in ("XDG_STATE_HOME", "STATE_DIRECTORY", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, variables.get(variable, ""))
    assert system.state_folder() == Path(folder).expanduser()


def test_a_file_has_one_lock():
    with open("file", "wb") as first, open("file", "wb") as second:
        assert system.lock(first) and not system.lock(second)


def test_a_file_system_without_locks_does_not_stop_the_work(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with open("file", "wb") as file:
        assert system.lock(file)


@pytest.mark.parametrize(("timeout_s", "waits"), [(0, [0]), (0.04, [0.04]), (0.25, [0.1, 0.1, 0.05])])
def test_a_long_wait_is_cut_into_short_ones(monkeypatch, timeout_s, waits):
    waited = []
    monkeypatch.setattr(signals.time, "perf_counter", lambda: sum(waited))
    for wait_s in signals.slices(timeout_s):
        waited.append(wait_s)
    assert waited == pytest.approx(waits)


def test_the_two_names_of_a_port_on_macos_are_one_port(monkeypatch):
    monkeypatch.setattr(serial_ports, "MACOS", True)
    assert serial_ports.canonical("/dev/tty.usbserial-0001") == "/dev/cu.usbserial-0001"


def test_closing_a_port_leaves_dtr_up_so_that_reopening_resets_no_arduino(emulate, stack):
    import termios

    port = emulate().port
    stack.callback(os.close, witness := os.open(port, os.O_RDWR | os.O_NOCTTY))
    settings = termios.tcgetattr(witness)
    settings[2] |= termios.HUPCL
    termios.tcsetattr(witness, termios.TCSANOW, settings)
    link = SerialLink(port, 115200)
    link.open()
    link.close()
    assert not termios.tcgetattr(witness)[2] & termios.HUPCL
