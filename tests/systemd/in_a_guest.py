"""docs/how-to/service.md, followed under a live systemd.

`make test-systemd` runs this; its name keeps it out of `make test`.

The tests are the steps of one story in one guest, so they run in order and stop at the first failure.
"""

import re
from contextlib import ExitStack

import pytest
from guest import Guest

from daemons import eventually
from rig import ROOT
from risctl.emulation.emulator import Emulator, create_firmware

CONFIG = "/etc/risctl/wall.toml"
LATENCY = "/sys/bus/usb-serial/devices/ttyUSB*/latency_timer"
SOCKET = "ipc:///run/risctl/wall/control"
SERIAL_NUMBER = "D3000000"


def documented(words):
    """The one shell block of the page that has these words."""
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/how-to/service.md").read_text())
    (block,) = [block for block in blocks if words in block]
    return block


def shown(name):
    return f"systemctl show -P {name} risctl@wall"


def status_says(guest, words):
    guest.until(f"{shown('StatusText')} | grep '{words}'")


def logged(guest, words, level="info"):
    guest.until(f"journalctl -u risctl@wall -p {level} -o cat | grep '{words}'")


def edit(guest, *changes):
    guest.run(f"sed -i {' '.join(f'-e {change!r}' for change in changes)} {CONFIG}")


@pytest.fixture(scope="module")
def board():
    with Emulator(create_firmware("opensourceris")) as emulator:
        yield emulator


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    with ExitStack() as stack:
        guest = Guest(tmp_path_factory.mktemp("guest"), stack)
        # The guest has no network. The solver is compiled only by the last test, because that takes minutes here.
        guest.run("""
            printf '[global]\nno-index = true\nfind-links = /opt/wheels\n' > /etc/pip.conf
            echo 'export RISCTL_KERNEL=numpy SYSTEMD_PAGER=' > /etc/profile.d/guest.sh
            systemctl set-environment RISCTL_KERNEL=numpy
        """)
        yield guest
        guest.run("journalctl -u risctl@wall", code=None)


def test_the_install_commands_reach_a_board_that_is_already_plugged_in(guest, board):
    guest.plug(board.port, SERIAL_NUMBER)
    guest.run(f"udevadm settle; echo 16 | tee {LATENCY}")  # As on a real chip.
    guest.run("sed -i s/6015/6001/ systemd/99-risctl.rules")  # QEMU's adapter is another FTDI product.
    guest.run(documented("useradd"))
    assert guest.run(f"cat {LATENCY}") == "1\n"
    assert "ID_MM_DEVICE_IGNORE=1" in guest.run("udevadm info /dev/ttyUSB0")
    assert f"usb:{SERIAL_NUMBER}" in guest.run("risctl ports")


def test_it_checks_as_the_services_user_starts_and_drives_the_board(guest, board):
    output = guest.run(documented("enable --now"))
    assert "is valid" in output and "active (running)" in output and "dialout" not in output
    status_says(guest, "wall up")
    assert "confirmed" in guest.run("risctl push left-half --timeout 30")
    assert board.codes.reshape(16, 16).tolist() == [[1] * 8 + [0] * 8] * 16


def test_a_lost_link_is_a_warning_and_the_pattern_returns_with_the_board(guest, board):
    pattern = board.codes.tolist()
    guest.unplug()
    status_says(guest, "wall down")
    logged(guest, "link down", "warning")
    assert "link up" not in guest.run("journalctl -u risctl@wall -p warning")
    board.fault("reboot")
    eventually(lambda: not board.codes.any())
    guest.plug(board.port, SERIAL_NUMBER)
    status_says(guest, "wall up")
    eventually(lambda: board.codes.tolist() == pattern, 60)
    guest.until(f"grep -x 1 {LATENCY}")


def test_a_reload_reaches_the_daemon_whatever_the_file_says(guest):
    process = guest.run(f"cp {CONFIG} /root/good.toml; {shown('MainPID')}")
    for change, reason in (("s/:5556/:6000/", "control.bind needs a restart"), ("s/^format.*/[/", "not valid TOML")):
        edit(guest, change)
        guest.run("systemctl reload risctl@wall", code=1)
        logged(guest, f"reload refused.*{reason}", "err")
        status_says(guest, f"reload refused.*{reason}")
    guest.run(f"cp /root/good.toml {CONFIG}; systemctl reload risctl@wall")
    guest.until(f"! {shown('StatusText')} | grep refused")
    assert guest.run(shown("MainPID")) == process


def test_a_hold_survives_kill_9(guest):
    guest.run(f"kill -9 $({shown('MainPID')})")
    guest.until(f"{shown('NRestarts')} | grep -x 1 && systemctl is-active risctl@wall")
    status_says(guest, "held.*wall up")


def test_an_unreadable_profile_stops_it_for_good(guest):
    edit(guest, 's|^profile.*|profile = "/root/risctl/profiles/opensourceris.toml"|')
    guest.run("chmod 700 /root; systemctl restart risctl@wall", code=1)
    assert guest.run(f"{shown('ExecMainStatus')}; {shown('ActiveState')}").split() == ["2", "failed"]
    logged(guest, "opensourceris.toml: cannot read it", "err")
    guest.run(f"cp /root/good.toml {CONFIG}")


def test_a_relative_recording_is_warned_of_and_shows_as_failed(guest):
    edit(guest, 's|^# path.*|path = "recording.sqlite"|')
    assert "/var/lib/risctl/wall" in guest.run(f"risctl check {CONFIG}")
    guest.run("systemctl restart risctl@wall")
    status_says(guest, "recording failed")
    guest.run(f"cp /root/good.toml {CONFIG}")


def test_the_group_opens_the_socket_and_recordings_and_reload_has_the_key(guest):
    guest.run(documented("keygen") + "cp laptop.key /etc/risctl; cp laptop.key_secret /tmp; chmod 644 /tmp/laptop.*")
    keys = 'secret_key = "daemon.key_secret"\nallowed_clients = ["laptop.key"]'
    edit(guest, "s|^# path|path|", f's|^bind.*|bind = "{SOCKET}"\n{keys}|')
    guest.run("useradd tester; systemctl restart risctl@wall; systemctl reload risctl@wall")
    as_user = "runuser -u tester --"
    options = f"--endpoint {SOCKET} --server-key /etc/risctl/daemon.key --secret-key /tmp/laptop.key_secret"
    read = f"{as_user} head -c 6 /var/lib/risctl/wall/recording.sqlite"
    guest.run(f"{as_user} risctl status {options}", code=1)
    assert "Permission denied" in guest.run(read, code=1)
    guest.run(documented("usermod").replace("LOGIN", "tester"))
    assert "held" in guest.run(f"{as_user} risctl status {options} --timeout 30")
    assert guest.run(read) == "SQLite"


def test_the_solver_compiles_in_the_sandbox_however_long_it_takes(guest):
    guest.run("systemctl unset-environment RISCTL_KERNEL; systemctl restart risctl@wall")
    logged(guest, "ready.*kernel=numba")
    assert "_solve" in guest.run("find /var/cache/risctl/wall -name '*.nbi'")
    guest.run("systemctl stop risctl@wall")
    assert guest.run(shown("Result")) == "success\n"
