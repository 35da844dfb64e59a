"""Readings in a recording, and what fit, export and replay make of them."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rig import channel, exhaustive
from risctl import Surface
from risctl.arrays import decibels
from risctl.config.settings import RecordingSettings, SolverSettings
from risctl.decisions.controller import Controller
from risctl.recordings.reader import Recording
from risctl.recordings.stretches import Stretch, for_fit
from risctl.recordings.writer import Recorder

SURFACE = Surface.from_profile("paper-limited-range", rows=2, columns=3)
BOARD = "--profile paper-limited-range --rows 2 --columns 3"
FIRST, SECOND = channel(6, 1), channel(6, 2)


def record(truths, kind="power", max_mb=1000, surfaces=(SURFACE, SURFACE), fixed=None):
    """For each channel, 10 s with 100 patterns. Each is read twice, after one reading that is of no use."""
    recorder, rng = Recorder(Path("rec.sqlite"), RecordingSettings(max_mb=max_mb), 6), np.random.default_rng(0)
    for part, (truth, surface) in enumerate(zip(truths, surfaces, strict=False)):
        controller = Controller(surface, SolverSettings())
        for count, states in enumerate(rng.integers(0, SURFACE.levels[0], (100, 6))):
            states[0] = states[0] if fixed is None else fixed
            field = complex(truth[0] + truth[1:] @ SURFACE.coefficients[range(6), states])
            value = field if kind == "complex" else decibels(abs(field) ** 2)
            stamps = {"arrival_time": 1000 + 10 * part + count / 10, "time": None}
            recorder.add_reading(controller, **stamps, reading=value * 3, outcome="mixed", states=None)
            for _ in range(2):
                recorder.add_reading(controller, **stamps, reading=value, outcome="used", states=states)
    recorder.start()
    recorder.close()
    recorder.join()


def is_best(result, truth):
    best = exhaustive(truth[0], truth[1:], SURFACE.coefficients)
    return SURFACE.power(truth[0], truth[1:], result["states"]) == pytest.approx(best)


@pytest.mark.parametrize("kind", ["power", "complex"])
def test_fit_takes_the_boards_and_a_stretch_from_the_recording(cli, kind):
    record([FIRST, SECOND], kind)
    early = cli("fit rec.sqlite --json --end 9.95").json
    assert is_best(early, FIRST) and early["readings"] == 100
    assert is_best(cli("fit rec.sqlite --json --last 9.95").json, SECOND)
    assert is_best(cli(f"fit rec.sqlite --json --start 9.95 {BOARD}").json, SECOND)
    assert "from 0 to 19.9 s" in cli("fit rec.sqlite --start 50", code=2).err
    assert "has 6 elements, not 256" in cli("fit rec.sqlite --profile ideal-1bit", code=2).err


@pytest.mark.parametrize(
    ("kind", "name"), [("power", "a.csv"), ("complex", "a.csv"), ("power", "a.npz"), ("complex", "a.mat")]
)
def test_fit_reads_what_export_writes(cli, kind, name):
    record([FIRST, SECOND], kind)
    assert "leaving out 200" in cli(f"export rec.sqlite -o {name} --last 9.95").err
    result = cli(f"fit {name} --json {BOARD}").json
    assert is_best(result, SECOND) and result["readings"] == 200


def test_fit_takes_the_packets_of_csi_at_their_reported_level():
    recorder, controller = Recorder(Path("rec.sqlite"), RecordingSettings(), 6), Controller(SURFACE, SolverSettings())
    for count, (first, level, csi) in enumerate([(0, 20.0, [1, 0, 1j]), (0, 20.0, None), (1, 0.0, [3j, 0, -3])]):
        packet, states = csi and np.array(csi), np.array([first, 0, 0, 0, 0, 0])
        stamps = {"arrival_time": 1000 + count, "time": None}
        recorder.add_reading(controller, **stamps, reading=level, outcome="used", states=states, csi=packet)
    recorder.start()
    recorder.close()
    recorder.join()
    readings = for_fit(Recording(Path("rec.sqlite")), Stretch(), SURFACE, print)
    assert readings.is_csi and readings.values[:, 0] == pytest.approx(np.array([[10, 0, 10j], [1j, 0, -1]]))


def test_an_element_that_never_switched_is_left_as_it_was(cli):
    record([FIRST], fixed=1)
    assert cli("fit rec.sqlite --json").json["states"][0] == 1


def test_boards_that_a_reload_changed_are_not_fitted_as_one(cli):
    record([FIRST, FIRST], surfaces=(SURFACE, Surface.from_profile("paper-full-range", rows=2, columns=3)))
    assert "a reload changed the boards" in cli("fit rec.sqlite", code=2).err
    assert is_best(cli("fit rec.sqlite --json --end 9.95").json, FIRST)


def test_replay_says_what_to_do_instead(cli):
    record([FIRST])
    assert "risctl fit rec.sqlite" in cli("replay rec.sqlite", code=2).err


def test_a_repeated_pattern_is_stored_once_in_each_file_that_needs_it():
    record([FIRST, FIRST], max_mb=0.03)
    files = list(Path().glob("rec.*.sqlite"))
    assert len(files) > 1
    for path in files:
        readings = list(Recording(path).used())
        for reading in readings:
            assert reading.value == pytest.approx(decibels(SURFACE.power(FIRST[0], FIRST[1:], reading.states)))
        with closing(sqlite3.connect(path)) as db:
            stored = db.execute("SELECT count(*) FROM patterns").fetchone()[0]
        assert stored == len({tuple(reading.states) for reading in readings}) < len(readings)
