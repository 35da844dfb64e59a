"""risctl under Python for Windows, run by `make test-windows`. The boards and instruments stay on the Linux side."""

import json
import re
import signal
import sqlite3
import subprocess
import threading
import time
import urllib.request
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from subprocess import PIPE, STDOUT

import numpy as np
import pytest

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, write_config
from rig import ROOT, SIM, channel
from risctl import Client, Publisher, Surface
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.instrument import Instrument
from risctl.emulation.receiver import Radio, Receiver

WINE = ROOT / "build/wine"
BOARD = OPEN_SOURCE_RIS | {"port": "COM7"}
SURFACE = Surface.from_profile("opensourceris", 5.53e9)
RISCTL = ("-m", "risctl")
CLOSABLE = (f"Z:{Path(__file__).with_name('closing_console.py')}",)
PATIENCE_S = 90
SUITE_S = 3600
GROUPED = {"group": [4, 4]}  # So that a focus takes seconds.


class Program:
    """Python for Windows with these arguments. `lines` holds what it has printed."""

    def __init__(self, stack, *arguments):
        command = [WINE / "python", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, text=True, errors="replace")
        stack.callback(lambda: print(*command, *self.lines))  # For pytest to show after a failure.
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)
        self.lines = []
        self._reader = threading.Thread(target=lambda: self.lines.extend(self.process.stdout), daemon=True)
        self._reader.start()

    def prints(self, pattern):
        def match():
            running = self._reader.is_alive()
            found = re.search(pattern, "".join(self.lines))
            assert found or running, "".join(self.lines)
            return found

        return eventually(match, PATIENCE_S)[0]

    def type(self, line):
        print(line, file=self.process.stdin, flush=True)

    def ends(self, code=0, timeout_s=PATIENCE_S):
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout_s)
        self._reader.join(1)
        output = "".join(self.lines)
        assert self.process.returncode == code and "Traceback" not in output, output
        return output

    def stop(self, how="Ctrl-C", code=0):
        if how == "Ctrl-C":
            self.process.send_signal(signal.SIGINT)  # Wine turns it into the console's event.
        else:
            Path("close").touch()
        return self.ends(code, 15)


@pytest.fixture(autouse=True, scope="module")
def wine_stays_up():
    """Wine stops with its last program, and takes seconds to start again."""
    with ExitStack() as stack:
        Program(stack, "-uc", "print('up'); input()").prints("up")
        yield


@pytest.fixture
def risctl(stack):
    return lambda line, *more, start=RISCTL: Program(stack, *start, *line.split(), *more)


@pytest.fixture
def com7(stack):
    return lambda **more: stack.enter_context(Emulator(create_firmware("opensourceris"), WINE / "board", **more))


@pytest.fixture
def run(risctl, stack, tmp_path):
    def run(board, start=RISCTL, service=None, **sections):
        write_config(tmp_path / "wall.toml", [board], service={"log_format": "json"} | (service or {}), **sections)
        daemon = risctl("run wall.toml", start=start)
        daemon.ready = json.loads(daemon.prints(r'\{.*"ready".*\}'))
        daemon.client = stack.enter_context(Client(daemon.ready["control"], timeout_s=10))
        daemon.option = f"--endpoint {daemon.ready['control']}"
        if "estimates" in daemon.ready:
            daemon.publisher = stack.enter_context(Publisher(daemon.ready["estimates"], bind=False))
        return daemon

    return run


def confirmed(daemon, seed):
    """Sends an estimate, waits until it counts as applied, and returns its best pattern."""
    eventually(lambda: link(daemon) == "up")
    values, before = channel(256, seed), daemon.client.status()["counters"]["applied"]
    daemon.publisher.send(values[0], values[1:])
    with suppress(AssertionError):
        eventually(lambda: daemon.client.status()["counters"]["applied"] > before)
    assert (status := daemon.client.status())["counters"]["applied"] > before, f"{status}\n{''.join(daemon.lines)}"
    return SURFACE.solve(values[0], values[1:]).states.tolist()


def link(daemon):
    return daemon.client.status()["boards"][0]["link"]


def test_estimates_become_confirmed_bitmaps_on_a_com_port(run, com7, risctl):
    board, daemon = com7(), run(BOARD, solver={"algorithm": "optimal"})
    for seed in range(20):
        assert confirmed(daemon, seed) == board.codes.ravel().tolist()
    risctl(f"reload {daemon.option}").ends()
    assert daemon.client.status()["reloads"] == 1
    daemon.stop()


def test_a_board_that_goes_and_returns_gets_its_pattern_back(run, com7):
    board, daemon = com7(), run(BOARD, solver={"algorithm": "optimal"})
    wanted = confirmed(daemon, 0)
    board.fault("unplug", 2)
    eventually(lambda: link(daemon) == "down")
    assert not board.codes.any()
    assert "Device Manager" in daemon.prints("link down.*|.*link down")
    eventually(lambda: link(daemon) == "up")
    assert board.codes.ravel().tolist() == wanted


@pytest.mark.parametrize("how", ["Ctrl-C", "close"])
def test_stopping_parks_the_surface(run, com7, how):
    board, daemon = com7(), run(BOARD, CLOSABLE, service={"park": "all-off"})
    confirmed(daemon, 0)
    assert board.codes.any()
    daemon.stop(how)
    assert not board.codes.any()


def test_a_hold_outlives_the_daemon(run, com7):
    board, daemon, states = com7(), run(BOARD), [1, 0] * 128
    daemon.client.push(states)
    daemon.stop()
    board.fault("reboot")
    run(BOARD)
    eventually(lambda: board.codes.ravel().tolist() == states)


def test_readings_through_feed_focus_the_board(run, com7, risctl):
    surface = Surface.from_profile("opensourceris", 5.53e9, **GROUPED)
    receiver = Receiver(surface, Radio(rate_hz=50), lambda db, _: feed.type(f"{db:.2f}"))
    com7(on_latch=receiver.latch)
    daemon = run(BOARD | GROUPED, readings={"bind": ANY_PORT})
    feed = risctl(f"feed --connect --endpoint {daemon.ready['readings']}")
    eventually(lambda: time.sleep(0.2) or daemon.client.status()["estimates"]["state"] == "silent", PATIENCE_S)
    with receiver:
        eventually(lambda: time.sleep(0.5) or daemon.client.status()["readings"]["state"] == "tracking", PATIENCE_S)
        focused = receiver.best_power() / 2
        eventually(lambda: np.median([time.sleep(0.03) or receiver.power() for _ in range(15)]) > focused, PATIENCE_S)
    feed.stop()
    assert "cannot save" not in daemon.stop()


@pytest.mark.parametrize("how", ["Ctrl-C", "close"])
def test_a_stopped_sweep_gives_the_instrument_back_and_resumes(run, com7, risctl, stack, how):
    board, daemon, saved = com7(), run(BOARD), Path("messung-ü.csv")
    vna = Instrument("keysight-pna", lambda f: np.full(len(f), board.codes.sum() + 0j), np.linspace(5.4e9, 5.6e9, 3))
    stack.enter_context(vna).sweep_s = 0.05
    settings = dict(vna.settings)
    np.save("book.npy", np.tri(60, 256, dtype=int))
    line = f"sweep book.npy --save {saved} --meter keysight-pna --resource {vna.address} {daemon.option} --json"
    sweep = risctl(line, start=CLOSABLE)
    eventually(lambda: saved.exists() and saved.read_text().count("\n") > 10, PATIENCE_S)
    assert vna.settings != settings
    sweep.stop(how, code=130)
    assert vna.settings == settings and not daemon.client.status()["lease"]
    result = json.loads(re.search(r"\{.*\}", risctl(line).ends())[0])
    assert 5 < result["resumed"] < 60 and board.codes.sum() == 60
    table = np.genfromtxt([row for row in saved.read_text().splitlines() if row[0] != "#"], delimiter=",", names=True)
    real = next(name for name in table.dtype.names if name.startswith("re") and name not in ("repeat", "reference"))
    assert table[real].tolist() == pytest.approx(range(1, 61))


@pytest.fixture
def bench(run, com7, stack):
    """A grouped board on COM7 with a VNA behind it. Gives the options that reach both, and the loss to the optimum."""
    surface, values, board = Surface.from_profile("opensourceris", 5.53e9, **GROUPED), channel(256), com7()

    def field(frequencies_hz):
        states = surface.boards[0].decode(board.codes)
        return np.full(len(frequencies_hz), values[0] + values[1:] @ surface.coefficients[np.arange(256), states]) / 1e3

    vna = stack.enter_context(Instrument("keysight-pna", field, np.array([5.53e9])))
    best = surface.solve(values[0], values[1:]).power
    options = f"--meter keysight-pna --resource {vna.address} {run(BOARD | GROUPED).option} --json"
    return options, lambda: 10 * np.log10(best / abs(1e3 * field([0])[0]) ** 2)


@pytest.mark.parametrize("command", ["track --readings 100", "sound"])
def test_a_meter_focuses_the_board(risctl, bench, command):
    options, loss_db = bench
    assert loss_db() > 3
    risctl(f"{command} {options}").ends()
    assert loss_db() < 0.5


def test_calibrate_writes_a_profile(risctl, bench):
    found = json.loads(re.search(r"\{.*\}", risctl(f"calibrate -o gemessen-ü.toml {bench[0]}").ends())[0])
    assert found["dead"] == [] and Surface.from_profile("gemessen-ü.toml", 5.53e9).size == 256


def test_a_recording_rotates_and_waits_for_a_reader(run, com7, stack):
    com7()
    daemon, seeds = run(BOARD, recording={"path": "run.sqlite", "max_mb": 0.1}), iter(range(10_000))

    def older():
        return sorted(Path().glob("run.0*.sqlite"))

    eventually(lambda: confirmed(daemon, next(seeds)) and older(), PATIENCE_S)
    reader = Program(stack, "-uc", "file = open('run.sqlite', 'rb'); print('open'); input()")
    reader.prints("open")
    before = older()
    eventually(lambda: confirmed(daemon, next(seeds)) and "cannot be renamed" in "".join(daemon.lines), PATIENCE_S)
    assert older() == before
    reader.type("")
    eventually(lambda: confirmed(daemon, next(seeds)) and older() != before, PATIENCE_S)
    daemon.stop()
    rows = 0
    for file in Path().glob("run*.sqlite"):
        with closing(sqlite3.connect(file)) as db:
            rows += db.execute("SELECT count(*) FROM entries WHERE outcome = 'applied'").fetchone()[0]
    assert rows == next(seeds)


def test_a_meter_that_times_out_loses_its_children(risctl):
    Path("child.py").write_text("import time\nwhile True:\n    print(file=open('beats', 'a'))\n    time.sleep(0.05)")
    Path("meter.py").write_text("import subprocess, sys\nsubprocess.Popen([sys.executable, 'child.py'])")
    assert "took over 5 s" in risctl("meter --meter-timeout 5 -- python meter.py").ends(1)
    beats = Path("beats").stat().st_size
    time.sleep(0.5)
    assert Path("beats").stat().st_size == beats


def test_ports_are_named_and_explained_as_on_windows(risctl):
    assert "COM7" in risctl("ports").ends()
    risctl("init here.toml --port com7").ends()
    assert "warning: boards[0].port" not in risctl("check here.toml").ends()
    risctl("init gone.toml --port COM77").ends()
    assert re.search("COM77 does not exist.*Device Manager", risctl("check gone.toml").ends())
    assert "use tcp://127.0.0.1:PORT" in risctl("status --endpoint ipc://control").ends(2)
    assert "--tcp-port" in risctl("emulate opensourceris --link board").ends(2)


def test_the_emulator_listens_on_tcp(risctl, start):
    emulator = risctl("emulate opensourceris --show")
    start(OPEN_SOURCE_RIS | {"port": emulator.prints(r"socket://\S+")}).client.push([1] * 256)
    emulator.prints("0x" + "F" * 64)
    emulator.process.stdin.close()
    emulator.stop()


def test_the_demo(risctl):
    assert "seen by the emulator" in risctl("demo --seconds 2").ends()


def test_the_page_is_served(run, risctl):
    web = risctl(f"web --bind 127.0.0.1:0 {run(SIM).option}")
    with urllib.request.urlopen(web.prints(r"http://127.0.0.1:\d+/")) as page:
        assert b"<canvas" in page.read()
    web.stop()


def test_time_stamps_are_fine_and_agree_with_the_host(stack):
    script = "from risctl.system.clock import unix_now\nprint([unix_now() for _ in range(100)])"
    started, stamps = time.time(), json.loads(Program(stack, "-c", script).prints(r"\[.*\]"))
    assert started < stamps[0] < time.time() and len(set(stamps)) > 50


def test_the_main_suite_less_what_windows_lacks(stack, capsys):
    suite = Program(stack, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"Z:{ROOT}/tests")
    count = suite.ends(timeout_s=SUITE_S).splitlines()[-1]
    with capsys.disabled():
        print(count)
    assert " passed" in count
