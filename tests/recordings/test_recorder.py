"""What a recording keeps, beside other programs and on a full disk."""

import resource
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np

from daemons import eventually, write_config
from rig import SIM, channel
from risctl.config.settings import RecordingSettings
from risctl.recordings.reader import Recording
from risctl.recordings.writer import Recorder

RECORDING = {"path": "rec.sqlite"}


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
