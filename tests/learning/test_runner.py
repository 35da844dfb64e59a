"""A user's strategy, from a file, with each fault that it can have."""

import signal
import subprocess
import threading
from pathlib import Path

import pytest

from daemons import eventually
from risctl import InputError, Surface
from risctl.learning import registry
from risctl.learning.runner import Runner, StrategyFailed

SURFACE = Surface.from_profile("ideal-1bit", rows=2, columns=2)
SOURCE = """import sys, time
import numpy as np
def spin():
    while True: pass
{top}
class Mine:
    time_limit_s = {limit_s}
    def __init__(self, surface, kind, seed): {__init__}
    def ask(self): {ask}
    def tell(self, states, reading): {tell}
    def best(self): {best}
    def status(self): {status}
"""
GOOD = {"top": "", "limit_s": 5, "__init__": "pass", "tell": "pass", "status": "return {}"}
GOOD |= {"ask": "return [0, 1, 0, 1]", "best": "return [[1, 1], [0, 0]]"}
METHODS = ("__init__", "ask", "tell", "best", "status")


def write(path="mine.py", **parts):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(SOURCE.format(**GOOD | parts))
    return f"{path}:Mine"


def one_round(name):
    runner = Runner(name, SURFACE)
    runner.tell(runner.ask(), -40)
    return runner.best().tolist(), runner.status()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("body", "words"), [("np.ones(2).reshape(3)", "ValueError"), ("sys.exit(0)", "SystemExit")])
def test_what_it_raises_is_named_with_its_line(method, body, words):
    line = 8 + METHODS.index(method)
    with pytest.raises(StrategyFailed, match=rf"mine.py:Mine: {method}\(\) raised {words}.*mine.py, line {line}\)"):
        one_round(write(**{method: body}))


@pytest.mark.parametrize(("method", "body"), [("ask", "time.sleep(2)"), *((method, "spin()") for method in METHODS)])
def test_a_hang_is_named_and_a_busy_loop_is_ended(method, body):
    before = set(threading.enumerate())
    with pytest.raises(StrategyFailed, match=rf"{method}\(\) did not return in 0.15 s .*mine.py, line.*time_limit_s"):
        one_round(write(limit_s=0.15, **{method: body}))
    eventually(lambda: "sleep" in body or set(threading.enumerate()) <= before)


@pytest.mark.parametrize(
    ("top", "words"),
    [("spin()", "did not return"), ("sys.exit()", "SystemExit"), ("x = (", "SyntaxError.*line 5"), ("import no", "no")],
)
def test_a_file_that_cannot_be_loaded_is_bad_input(top, words, monkeypatch):
    monkeypatch.setattr(registry, "IMPORT_LIMIT_S", 0.15 if top == "spin()" else 5)
    with pytest.raises(InputError, match=f"mine.py:Mine cannot be loaded.*{words}"):
        one_round(write(top=top))


@pytest.mark.parametrize("pattern", ["None", "[0, 1]", "[0, 1, 2, 0]", "[0.5] * 4", "[np.nan] * 4", "[1j] * 4", "{}"])
def test_a_bad_pattern_is_named_and_ends_the_strategy(pattern):
    runner = Runner(write(ask=f"return {pattern}"), SURFACE)
    for call in (runner.ask, runner.best):
        with pytest.raises(StrategyFailed, match=r"ask\(\) gave a bad pattern"):
            call()


@pytest.mark.parametrize(
    "status",
    ["'fine'", "{'x': object()}", "{'gain_db': np.nan}", "{'state': 3}", "{'level_db': '3'}", "{'gains_db': 1}"],
)
def test_a_bad_status_is_named(status):
    with pytest.raises(StrategyFailed, match=r"mine.py:Mine: status\(\)"):
        one_round(write(status=f"return {status}"))


def test_a_status_is_completed_and_made_plain():
    best, status = one_round(write(status="return {'gain_db': np.float32(2), 'step': np.int64(1)}"))
    assert best == [1, 1, 0, 0]
    unknown = dict.fromkeys(("problem", "gains_db", "levels_db", "advice", "direction", "direction_note"))
    assert status == {"state": "running", "level_db": -40, "gain_db": 2} | unknown
    assert type(status["gain_db"]) is float


def test_what_it_prints_goes_to_stderr(capsys):
    one_round(write(top="print('loading')", tell="print(reading)"))
    print("ours")
    assert capsys.readouterr() == ("ours\n", "loading\n-40.0\n")


def test_each_file_imports_the_module_beside_it():
    for folder, pattern in (("a", [1, 0, 0, 0]), ("b", [0, 0, 0, 1]), ("a", [1, 0, 0, 0])):
        name = write(f"{folder}/mine.py", top="import beside", best="return beside.PATTERN")
        Path(folder, "beside.py").write_text(f"PATTERN = {pattern}")
        assert one_round(name)[0] == pattern


def test_ctrl_c_ends_a_wait_for_a_busy_strategy(spawn):
    name = write(limit_s=100, ask="print('asked'); spin()")
    script = f"""import signal, risctl
from risctl.learning.runner import Runner
signal.signal(signal.SIGINT, signal.default_int_handler)
Runner({name!r}, risctl.Surface.from_profile("ideal-1bit", rows=2, columns=2)).ask()"""
    process = spawn("-c", script, stderr=subprocess.PIPE)
    assert process.stderr.readline() == "asked\n"
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]


def test_it_cannot_change_the_surface_or_the_pattern_that_it_was_given():
    before = SURFACE.coefficients.copy()
    runner = Runner(write(__init__="surface.coefficients *= 2", tell="states[:] = 0"), SURFACE)
    states = runner.ask()
    runner.tell(states, -40)
    assert states.tolist() == [0, 1, 0, 1] and (SURFACE.coefficients == before).all()


def test_a_reading_that_is_none_never_reaches_it(capsys):
    runner = Runner(write(tell="print(reading)"), SURFACE)
    runner.tell(runner.ask(), -40.0)
    for reading in (float("nan"), 9.9e37, 1j, [-40, -41]):
        with pytest.raises(InputError):
            runner.tell(runner.ask(), reading)
    assert capsys.readouterr().err == "-40.0\n"


def test_a_setting_of_the_learner_is_refused_for_another_strategy():
    with pytest.raises(InputError, match="max_probe_db is a setting of the learner"):
        Runner("toggle", SURFACE, max_probe_db=1)


def test_a_relative_file_is_found_in_the_folder_given():
    write("etc/mine.py", best="return [1, 0, 0, 1]")
    assert Runner("mine.py:Mine", SURFACE, folder=Path("etc")).best().tolist() == [1, 0, 0, 1]
