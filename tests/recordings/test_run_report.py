"""`export -o run.html`: what the page draws and says, for each kind of run."""

import base64
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from test_recorded_readings import FIRST, SECOND, SURFACE, record

from rig import exhaustive
from risctl import Surface
from risctl.arrays import decibels
from risctl.cli import run_report
from risctl.config.settings import RecordingSettings, SolverSettings
from risctl.decisions.controller import Controller
from risctl.estimation.geometry import Aperture, Place
from risctl.logs.sounding_format import Tag
from risctl.logs.track_file import TRACKED, TrackFile
from risctl.recordings import runs
from risctl.recordings.reader import Recording
from risctl.recordings.stretches import Stretch
from risctl.recordings.writer import Recorder

RELEASED = Path(__file__).parents[1] / "released"
MARKUP = "<img src=x> $a^$"


@pytest.fixture
def drawn(monkeypatch):
    """The page's figures by name. They are not rendered, which is the slow part."""
    figures = {}
    monkeypatch.setattr(run_report, "image", lambda figure, name: figures.update({name: figure}) or "")
    return figures


def report(cli, source, options=""):
    cli(f"export -o run.html {options}", source)
    return Path("run.html").read_text(encoding="utf-8")


def change(script):
    with closing(sqlite3.connect("rec.sqlite")) as db:
        db.executescript(script)


def states_in(figure):
    return figure.axes[0].images[0].get_array().ravel().astype(int).tolist()


def test_a_recording_shows_its_holds_its_faults_and_the_last_pattern_that_stood(cli, drawn):
    record([FIRST])
    change("""
        UPDATE readings SET outcome = 'held', pattern = NULL WHERE arrival_time BETWEEN 1002 AND 1003;
        UPDATE readings SET outcome = 'held', pattern = NULL WHERE arrival_time BETWEEN 1004 AND 1004.5;
        UPDATE readings SET outcome = 'failed', pattern = NULL WHERE arrival_time BETWEEN 1006 AND 1008;
        INSERT INTO events VALUES (1006, '{"event": "link", "board": "<b>", "link": "down", "error": null}');
        INSERT INTO events SELECT 1007, json FROM events;
        INSERT INTO entries (settings, source, outcome, arrival_time, states) VALUES
            (1, 'best', 'applied', 1010, x'010001000100'), (1, 'push', 'failed', 1011, x'010101010101'),
            (1, 'park', 'applied', 1012, x'000000000000');
    """)
    page = report(cli, "rec.sqlite")
    assert "300 readings" in page and "<td>6.00 s</td><td>link down</td><td>&lt;b&gt;</td>" in page
    assert page.count("link down") == 1  # A retry is no new fault.
    shaded = {one.get_label(): one.get_paths() for one in drawn["level over time"].axes[0].collections}
    assert [tuple(path.get_extents().intervalx) for path in shaded["hold"] + shaded["fault"]] == [
        (2, 3),
        (4, 4.5),
        (6, 8),
    ]
    assert states_in(drawn["final pattern"]) == [1, 0, 1, 0, 1, 0]
    assert "Its beam is not known" in page and "not known without --tx-m" in page


def test_the_final_pattern_is_no_marker_and_no_older_push_and_the_transmitter_is_the_recorded_one(cli, drawn):
    recorder = Recorder(Path("rec.sqlite"), RecordingSettings(), 6, tx_m=(0.5, 0, 1))
    controller, focus = Controller(SURFACE, SolverSettings()), [1, 1, 1, 0, 0, 0]
    probes = [[1, 1, 1, 0, 0, 1], [0, 1, 1, 0, 0, 0], [1, 1, 1, 1, 0, 0]]
    for at, states in enumerate([[0] * 6] * 30 + [*probes, focus] * 4 + [[0, 0, 1, 0, 1, 1]] * 2):
        stamps = {"arrival_time": at, "time": None, "outcome": "used"}
        recorder.add_reading(controller, **stamps, reading=20, states=np.array(states))
    recorder.start()
    recorder.close()
    recorder.join()
    change("""
        INSERT INTO entries (settings, source, outcome, arrival_time, states)
        VALUES (1, 'push', 'applied', 29, x'010101010101')
    """)
    assert "x, y, z = 0.5, 0, 1 m" in report(cli, "rec.sqlite")
    assert states_in(drawn["final pattern"]) == focus


def test_a_channel_that_moved_is_drawn_only_for_a_stretch_in_which_it_stood(cli, drawn):
    record([FIRST, -FIRST], "complex")
    assert "do not confirm a fit" in report(cli, "rec.sqlite")
    assert set(drawn) == {"level over time", "final pattern"}
    report(cli, "rec.sqlite", "--last 9.95")
    levels = decibels(np.abs([reading.value for reading in Recording(Path("rec.sqlite")).used()][200::2]) ** 2)
    assert drawn["level over time"].axes[0].lines[-1].get_ydata() == pytest.approx(levels)
    power = SURFACE.power(FIRST[0], FIRST[1:], states_in(drawn["best pattern for this fit"]))
    assert power == pytest.approx(exhaustive(FIRST[0], FIRST[1:], SURFACE.coefficients))


def test_readings_from_before_a_reload_changed_the_boards_are_drawn_but_not_fitted():
    record([FIRST, FIRST], surfaces=(SURFACE, Surface.from_profile("paper-full-range", rows=2, columns=3)))
    run = runs.from_recording(Recording(Path("rec.sqlite")), Stretch())
    assert (run.counts["used"], len(run.links[""].states)) == (400, 100)


def test_a_good_fit_of_a_channel_that_has_gone_is_not_drawn(cli, drawn):
    record([FIRST, FIRST])
    change("UPDATE readings SET power_db = power_db - 5 WHERE arrival_time > 1018.5")
    page = report(cli, "rec.sqlite")
    assert int(re.search(r"(\d+)% on held-out", page)[1]) > 50 and "fitted channel" not in drawn


def test_each_receiver_of_csi_is_fitted_from_its_own_packets():
    recorder = Recorder(Path("rec.sqlite"), RecordingSettings(), 6, ["desk", "door"])
    controller = Controller(SURFACE, SolverSettings())
    for at in range(8):
        name, states = ("door", "desk")[at % 2], np.full(6, at // 4)
        packet = None if at % 4 > 1 else np.full(4, (1 + at) * np.exp(1j * at))
        stamps = {"arrival_time": at, "time": None, "outcome": "used"}
        recorder.add_reading(controller, **stamps, reading=20, states=states, receiver=name, csi=packet)
    recorder.start()
    recorder.close()
    recorder.join()
    links = runs.from_recording(Recording(Path("rec.sqlite")), Stretch()).links
    assert list(links) == ["desk", "door"]
    assert links["desk"].values[:, 0, 0] == pytest.approx(10 * np.exp([1j, 5j]))
    assert links["door"].values[:, 0, 0] == pytest.approx(10 * np.exp([0j, 4j]))
    assert links["door"].states[:, 0].tolist() == [0, 1]


def test_a_long_recording_has_few_dots_and_keeps_one_odd_reading(monkeypatch):
    record([SECOND])
    change("UPDATE readings SET power_db = iif(id = 152, -70, 5 + id / 1e5)")
    monkeypatch.setattr(runs, "BATCH", 100)
    monkeypatch.setattr(runs, "TIME_STEPS", 10)
    run = runs.from_recording(Recording(Path("rec.sqlite")), Stretch())
    assert run.counts == {"used": 200, "mixed": 100}
    assert sorted(run.dots[""]["used"].imag) == pytest.approx([-70] + [5] * 11)


def test_a_track_file_has_a_direction_only_with_its_boards_and_the_transmitter(cli, drawn, monkeypatch):
    surface = Surface.from_profile("opensourceris", 5.53e9, rows=6, columns=6)
    h = Aperture(surface).path(Place(0, 0, 1)) * Aperture(surface).path(Place(30, -10))
    wiring = {"frequency_hz": 5.53e9, "flip": "none", "invert": False, "rotate": 0, "transpose": False}
    setup = {"boards": [{"name": "wall", "shape": (6, 6), **wiring}]} | TRACKED
    patterns = np.random.default_rng(0).integers(0, 2, (120, 36))
    patterns[-4:-1] = patterns[-2]
    fields = 1 + surface.coefficients[range(36), patterns] @ h
    with TrackFile(Path("t.csv"), "complex", patterns[:1], setup, None, [Tag()]) as file:
        for at, states in enumerate(patterns):
            file.record(states, at, fields[at].reshape(1, 1))
    monkeypatch.setattr(runs, "LAST_PATTERNS", 100)
    assert "does not hold the boards&#x27; profile" in report(cli, "t.csv")
    assert drawn["level over time"].axes[0].lines[0].get_ydata() == pytest.approx(decibels(abs(fields) ** 2))
    assert states_in(drawn["final pattern"]) == patterns[-2].tolist()
    board = "--profile opensourceris --rows 6 --columns 6 --frequency"
    assert "give --tx-m" in report(cli, "t.csv", f"{board} 5.53GHz")
    assert "assumed far" in drawn["final pattern"].axes[1].get_title()
    assert "<td>30,-10 degrees" in report(cli, "t.csv", f"{board} 5.53GHz --tx-m 0,0,1")
    beam_db = drawn["best pattern for this fit"].axes[1].collections[0].get_array().reshape(121, 121)
    elevation, azimuth = run_report.ANGLES[list(np.unravel_index(beam_db.argmax(), beam_db.shape))]
    assert (azimuth, elevation) == pytest.approx((30, -10), abs=5)
    assert "other boards" in cli(f"export t.csv -o run.html {board} 5.4GHz", code=2).err


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("bc8738a/readings.sqlite", "400 readings"),
        ("format-3/recording.sqlite", "4 readings"),
        ("format-1/sounding.csv", "(0 s)</td><td>not known"),
        ("bc8738a/sounding.csv", "Channel: receiver 1"),
        ("bc8738a/sweep.csv", ">6 readings: 6 used"),
    ],
)
def test_files_of_every_format_make_a_page(cli, drawn, name, said):
    assert said in report(cli, shutil.copy(RELEASED / name, "."))


def test_users_text_stays_text_and_each_figure_can_be_saved(cli):
    Path("a&b.csv").write_text((RELEASED / "bc8738a/sweep.csv").read_text().replace(",30,", f",{MARKUP},"))
    page = report(cli, "a&b.csv")
    assert "Run of a&amp;b.csv" in page and "<td>&lt;img src=x&gt; $a^$</td>" in page and "<img src=x" not in page
    assert "This one, =half, read highest" in page and "10.1 dB" in page
    saved = re.findall(r'<a download="[\w-]+\.svg" href="data:image/svg\+xml;base64,([^"]+)"', page)
    assert [ElementTree.fromstring(base64.b64decode(data)).tag[-3:] for data in saved] == ["svg"] * 2


def test_estimates_are_sent_to_replay(cli):
    shutil.copy(RELEASED / "format-1/recording.sqlite", ".")
    assert "replay --report" in cli("export recording.sqlite -o run.html", code=2).err
