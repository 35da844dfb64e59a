"""What the daemon and its commands do in the environment that systemd gives them. tests/systemd has the real one."""

import os
import re
import socket
import subprocess
from pathlib import Path

import pytest

from daemons import OPEN_SOURCE_RIS, eventually, write_config
from rig import RISCTL, ROOT, SIM
from risctl.cli import sandbox
from risctl.service import notify


@pytest.fixture
def heard(stack):
    """Waits for a notification with these words."""
    listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind("notify")
    listener.settimeout(15)
    return lambda words: eventually(lambda: words in (message := listener.recv(8192).decode()) and message)


@pytest.fixture
def journal():
    """A file for stderr, and the environment that calls it the journal."""
    with open("journal", "w") as file:
        found = os.fstat(file.fileno())
        yield file, os.environ | {"JOURNAL_STREAM": f"{found.st_dev}:{found.st_ino}", "RISCTL_KERNEL": "numpy"}


def test_log_levels_reach_the_journal(journal, spawn):
    file, environment = journal
    config = write_config(Path("c.toml"), [OPEN_SOURCE_RIS | {"port": "absent"}], recording={"path": "c.toml/r"})
    spawn(*RISCTL[1:], "run", config, stderr=file, env=environment | {"STATE_DIRECTORY": "."})
    for line in ("<6>.*ready", "<4>.*link down", "<3>.*RECORDING"):
        eventually(lambda line=line: re.search(f"(?m)^{line}", Path("journal").read_text()))


def test_a_fatal_error_has_its_level_on_each_line_but_only_in_the_journal(journal):
    file, environment = journal
    command = [*RISCTL, "run", write_config(Path("c.toml"), [SIM | {"rows": 0, "columns": 0}])]
    subprocess.run(command, stderr=file, env=environment)
    plain = subprocess.run(command, capture_output=True, text=True, env=environment).stderr.splitlines()
    assert len(plain) > 1 and plain[0].startswith("error: ")
    assert Path("journal").read_text().splitlines() == [f"<3>{line}" for line in plain]


def test_the_status_line_shows_a_failed_recording_and_no_control_characters(start, heard):
    board = SIM | {"name": "a\x1b[2J\nREADY=1\x9b\u202eé"}
    start(board, recording={"path": "daemon.toml/r"}, environment={"NOTIFY_SOCKET": "notify"})
    line = heard("recording failed")
    assert line.isprintable() and "é up" in line


def test_reload_reaches_the_running_daemon_whatever_the_config_says(start, cli, heard, monkeypatch, tmp_path):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    cli("keygen daemon")
    control = {"secret_key": "daemon.key_secret", "allowed_clients": ["daemon.key"]}
    daemon = start(control=control, environment={"NOTIFY_SOCKET": "notify"})
    assert [path.stat().st_mode & 0o777 for path in tmp_path.glob("address-*.key_secret")] == [0o600]
    assert "reloaded" in cli("reload --config", daemon.config).out
    Path("daemon.key_secret").unlink()
    for text, words in ((daemon.config.read_text(), "daemon.key_secret: cannot read"), ("[", "not valid TOML")):
        daemon.config.write_text(text)
        error = cli("reload --config", daemon.config, code=2).err
        assert words in error and "old settings keep running" in error
    write_config(daemon.config, [SIM], control={"bind": "ipc://elsewhere"})
    assert "control.bind" in cli("reload --config", daemon.config, code=2).err
    assert "reload refused" in heard("needs a restart")
    assert "other.toml: cannot read" in cli("reload --config other.toml", code=2).err


def test_the_start_timeout_is_extended_until_the_warm_up_ends(heard, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setattr(notify, "EXTEND_EVERY_S", 0.01)
    with notify.Notifier().warming_up():
        assert all(heard("EXTEND_TIMEOUT_USEC=120000000") for _ in range(3))


def test_check_warns_of_paths_that_the_unit_cannot_write(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("RISCTL_KERNEL", "numpy")
    write_config(Path("wall.toml"), [SIM], recording={"path": "r.sqlite"}, control={"bind": "ipc:///tmp/control"})
    assert "risctl@wall" not in cli("check wall.toml").err
    monkeypatch.setattr(sandbox, "CONFIG_FOLDER", tmp_path)
    warnings = cli("check wall.toml").err
    assert "use /var/lib/risctl/wall/r.sqlite" in warnings and "use /run/risctl/wall/control" in warnings
    sections = {"recording": {"path": "/var/lib/risctl/wall/r.sqlite"}, "control": {"bind": "ipc:///run/risctl/wall/c"}}
    assert "risctl@wall" not in cli("check", write_config(Path("wall.toml"), [SIM], **sections)).err


@pytest.mark.parametrize("closed", ["folder", "folder/file"])
def test_an_unreadable_file_of_any_kind_is_bad_input(closed):
    Path("folder").mkdir()
    Path("folder/file").write_text((ROOT / "profiles/ideal-1bit.toml").read_text())
    Path(closed).chmod(0)
    write_config(Path("profile.toml"), [SIM | {"profile": "folder/file"}])
    write_config(Path("park.toml"), [SIM], service={"park": "folder/file"})
    write_config(Path("key.toml"), [SIM], control={"secret_key": "folder/file", "allowed_clients": ["folder/file"]})
    script = """
import sys
from risctl.cli import main
for config in sys.argv[1:]:
    sys.argv[1:] = ["run", config]
    try:
        main()
    except SystemExit as ended:
        print(ended.code)
"""
    ordinary = ["setpriv", "--bounding-set=-all"] * (os.geteuid() == 0)  # Else root reads everything.
    command = [*ordinary, RISCTL[0], "-c", script, "profile.toml", "park.toml", "key.toml", "folder/file"]
    environment = os.environ | {"RISCTL_KERNEL": "numpy"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)
    Path(closed).chmod(0o700)
    assert done.stdout.split() == ["2"] * 4, done.stderr
    assert re.search("profile.toml: .*folder/file: cannot read it: Permission denied", done.stderr)
