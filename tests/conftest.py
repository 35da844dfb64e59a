import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from daemons import write_config
from rig import SIM, Daemon
from risctl.cli import main
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.system import WINDOWS
from risctl.system.signals import HANG_UP
from windows.skipping import skip_what_windows_lacks


def pytest_collection_modifyitems(items):
    if WINDOWS:
        skip_what_windows_lacks(items)


@pytest.fixture(autouse=True, scope="session")
def signals_as_in_a_terminal():
    """A background job ignores SIGINT, and nohup SIGHUP. The processes that the tests start would inherit that."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if HANG_UP and signal.getsignal(HANG_UP) == signal.SIG_IGN:
        # The suite still outlives its terminal, but a child does not inherit a handler.
        signal.signal(HANG_UP, lambda *_: None)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("RISCTL_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(stack, tmp_path):
    """Starts a daemon process: `start(board, ..., section={...})`."""

    def start(*boards, environment=None, **sections):
        config = write_config(tmp_path / "daemon.toml", list(boards or [SIM]), **sections)
        return stack.enter_context(Daemon(config, environment))

    return start


@pytest.fixture
def emulate(stack):
    return lambda driver="opensourceris", **board: stack.enter_context(Emulator(create_firmware(driver, **board)))


@dataclass
class Output:
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command line in this process and checks its exit code. Words are split at spaces."""

    def cli(line, *more, code=0):
        monkeypatch.setattr(sys, "argv", ["risctl", *line.split(), *map(str, more)])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, HANG_UP) if number}
        with pytest.raises(SystemExit) as ended:
            main()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        output = Output(*capsys.readouterr())
        assert (ended.value.code or 0) == code, output
        return output

    return cli


@pytest.fixture
def spawn(stack):
    """Starts Python with these arguments, and kills it after the test."""

    def spawn(*arguments, **options):
        process = stack.enter_context(subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **options))
        stack.callback(process.kill)
        return process

    return spawn
