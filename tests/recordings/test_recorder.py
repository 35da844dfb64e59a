"""What a recording keeps, beside other programs and on a full disk."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from daemons import eventually, write_config
from rig import SIM, channel
from risctl import Surface
from risctl.config.settings import RecordingSettings, SolverSettings
from risctl.decisions.controller import Controller
from risctl.recordings.reader import Recording
from risctl.recordings.writer import Recorder

RECORDING = {"path": "rec.sqlite"}
CONTROLLER = Controller(
    Surface(Surface.from_profile("ideal-1bit", rows=2, columns=3).boards, "numpy"), SolverSettings()
)


def recorded(daemon, rows):
    return eventually(lambda: (now := daemon.client.status()["recording"])["rows"] >= rows and now)


def test_a_reload_keeps_the_lock_and_an_outside_writer_only_delays_rows(start, cli):
    daemon = start(recording=RECORDING)
    daemon.send(channel(6), seq=0)
    recorded(daemon, 1)
    daemon.client.reload()
    with closing(sqlite3.connect("rec.sqlite")) as db:
        db.execute("SELECT * FROM entries").fetchall()
    assert Path("rec.sqlite-wal").exists()  # The last connection to close would have deleted it.
    with closing(sqlite3.connect("rec.sqlite")) as db:
        db.execute("BEGIN IMMEDIATE")
        daemon.send(channel(6, 1), seq=1)
        eventually(lambda: "write lock" in cli(f"status {daemon.option}").out)
    daemon.send(channel(6, 2), seq=2)
    daemon.settled(3)
    daemon.stop()
    assert [entry.estimate.seq for entry in Recording(Path("rec.sqlite")) if entry.source == "estimate"] == [0, 1, 2]
    assert not Path("rec.sqlite-wal").exists()


def test_an_entry_is_exactly_what_came_and_what_was_decided(start):
    daemon = start(recording=RECORDING, solver={"algorithm": "optimal"})
    sent = [channel(6), channel(6, 1).astype(np.complex64)]
    for count, values in enumerate(sent, 1):
        daemon.send(values, seq=10 + count, time=1000.5 + count)
        daemon.settled(count)
    recorded(daemon, 2)
    for count, (entry, values) in enumerate(zip(Recording(Path("rec.sqlite")), sent, strict=True), 1):
        assert entry.estimate.values.tolist() == values.tolist()
        assert (entry.estimate.seq, entry.estimate.time, entry.outcome) == (10 + count, 1000.5 + count, "applied")
        assert entry.states.tolist() == daemon.best(values)
        assert entry.total_ms >= entry.ready_ms + entry.wire_ms


@pytest.mark.unix
def test_keep_deletes_the_oldest_files_with_their_logs():
    for name in ("rec.0001.sqlite", "rec.0001.sqlite-wal", "rec.9999.sqlite", "rec.10000.sqlite", "other.0001.sqlite"):
        Path(name).write_text(name)
    with closing(sqlite3.connect("rec.sqlite")) as db:
        db.execute("CREATE TABLE newest (a)")
    recorder = Recorder(Path("rec.sqlite"), RecordingSettings(keep=2), 6)
    recorder.start()
    recorder.close()
    recorder.join()
    left = {file.name for file in Path().iterdir()}
    assert left == {"rec.sqlite", "rec.10000.sqlite", "rec.10001.sqlite", "other.0001.sqlite"}
    assert b"newest" in Path("rec.10001.sqlite").read_bytes()


def test_another_kind_of_file_is_never_taken_for_a_recording(cli):
    Path("rec.sqlite").write_text("my notes")
    assert "is not a recording" in cli("check", write_config(Path("d.toml"), [SIM], recording=RECORDING), code=2).err


def test_a_full_disk_names_the_log_that_the_file_needs_and_counts_what_was_lost(start, cli):
    import resource

    daemon, sent = start(SIM | {"rows": 32, "columns": 32}, recording=RECORDING), 0
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (300_000, 300_000))
    while (now := daemon.client.status()["recording"])["state"] != "failed":
        for _ in range(5):
            daemon.send(channel(1024, sent := sent + 1))
        daemon.settled(sent)
        eventually(lambda n=sent: (s := daemon.client.status()["recording"])["rows"] + s["dropped"] == n)
    assert "rec.sqlite-wal" in now["error"]
    daemon.stop()
    shutil.copy("rec.sqlite", "alone.sqlite")
    assert "alone.sqlite-wal" in cli("export alone.sqlite -o e.npz", code=2).err
    assert len(list(Recording(Path("rec.sqlite")))) == now["rows"]


@pytest.fixture
def record(stack, monkeypatch):
    """Starts a recorder in this process."""
    monkeypatch.setattr("risctl.recordings.writer.FLUSH_S", 0.01)

    def record():
        recorder = Recorder(Path("rec.sqlite"), RecordingSettings(), 6)
        recorder.start()
        stack.callback(stop, recorder)
        return recorder

    return record


def write(recorder, *levels_db):
    rows = recorder.status()["rows"] + len(levels_db)
    for level in levels_db:
        recorder.add_reading(CONTROLLER, arrival_time=0, time=None, reading=level, outcome="used", states=np.zeros(6))
    eventually(lambda: recorder.status()["rows"] == rows)


def levels(recording):
    return [reading.value for reading in recording.used()]


def stop(recorder):
    recorder.close()
    recorder.join()


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.unix
def test_a_reader_stays_with_its_file_when_another_takes_the_name(record, live):
    write(first := record(), 1.0, 2.0)
    if not live:
        stop(first)
    recording = Recording(Path("rec.sqlite"))
    stop(first)
    write(record(), 7.0)
    assert levels(recording) == [1, 2]


@pytest.mark.unix
def test_a_file_that_was_renamed_under_a_reader_is_made_whole_once_that_has_gone(record):
    write(first := record(), 1.0)
    with closing(sqlite3.connect("rec.sqlite")) as db:
        db.execute("BEGIN")
        db.execute("SELECT * FROM readings").fetchall()
        write(first, 2.0)
        stop(first)
        write(second := record(), 7.0)
    stop(second)
    assert {file.name for file in Path().iterdir()} == {"rec.sqlite", "rec.0001.sqlite"}
    assert levels(Recording(Path("rec.0001.sqlite"))) == [1, 2]


def test_a_second_daemon_leaves_a_live_recording_alone(record):
    write(first := record(), 1.0)
    second = record()
    assert "another daemon" in eventually(lambda: second.status()["error"], 5)
    write(first, 2.0)
    assert levels(Recording(Path("rec.sqlite"))) == [1, 2]


@pytest.mark.unix
def test_a_live_recording_that_is_moved_away_goes_on_in_a_new_file(record):
    write(recorder := record(), 1.0)
    Path("rec.sqlite").rename("kept.sqlite")
    eventually(Path("rec.sqlite").exists, 5)
    write(recorder, 2.0)
    assert [levels(Recording(Path(name))) for name in ("kept.sqlite", "rec.sqlite")] == [[1], [2]]
