"""Replay, recording, export, generate and the report."""

import re
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from daemons import eventually, write_config
from rig import RISCTL, ROOT, SIM, channel, exhaustive
from risctl import Surface

SMALL = "--profile paper-limited-range --rows 2 --columns 3"
RECORDING = {"path": "rec.sqlite"}


def test_replay_solves_every_row_exactly_and_the_same_each_time(cli):
    cli(f"generate -o log.npy --count 40 {SMALL}")
    first, table = cli(f"replay log.npy {SMALL} --json"), Surface.from_profile("paper-limited-range").coefficients[0]
    assert first.out == cli(f"replay log.npy {SMALL} --json").out
    for seq, (row, line) in enumerate(zip(np.load("log.npy"), first.lines, strict=True)):
        best = pytest.approx(exhaustive(row[0], row[1:], table))
        assert (line["seq"], line["algorithm"], line["power"], line["simulated_power"]) == (seq, "optimal", best, best)
        assert abs(row[0] + row[1:] @ table[line["states"]]) ** 2 == best


def test_the_simulated_board_can_differ_from_the_profile(cli):
    np.save("log.npy", [row := channel(6)])
    options = {"true_profile": "ideal-2bit", "stuck": [{"element": 4, "state": 1}]}
    (line,) = cli("replay log.npy --json --config", write_config(Path("c.toml"), [SIM | {"options": options}])).lines
    states = np.array([*line["states"][:4], 1, line["states"][5]])
    assert line["simulated_power"] == pytest.approx(abs(row[0] + row[1:] @ 1j**states) ** 2)


def test_generated_channels_have_the_statistics_asked_for(cli):
    def statistics(model):
        cli(f"generate -o log.npy --count 4000 --rows 8 --columns 8 --model {model}")
        h = np.load("log.npy")[:, 1:]
        return np.mean(abs(h) ** 2), np.mean(abs(h.mean(axis=0)) ** 2), np.mean(h[1:] * h[:-1].conj()).real

    assert statistics("rayleigh") == pytest.approx((1, 0, 0), abs=0.02)
    assert statistics("rician --k-factor 3") == pytest.approx((1, 0.75, 0.75), abs=0.02)
    assert statistics("correlated --correlation 0.8") == pytest.approx((1, 0, 0.8), abs=0.02)


def test_memory_is_flat_for_a_log_ten_times_longer(cli):
    def peak_kb(count):
        cli(f"generate -o log.npy --rows 32 --columns 32 --count {count}")
        script = (
            "import atexit; atexit.register(lambda: print(open('/proc/self/status').read())); import risctl.__main__"
        )
        line = "replay log.npy --profile ideal-1bit --rows 32 --columns 32"
        printed = subprocess.check_output([RISCTL[0], "-c", script, *line.split()], env={"RISCTL_KERNEL": "numpy"})
        return int(re.search(rb"VmHWM:\s+(\d+)", printed)[1])

    assert peak_kb(3000) - peak_kb(300) < 5000  # The longer log is 49 MB.


@pytest.mark.unix
def test_the_report_is_one_page_and_a_name_stays_text(cli):
    name = "<img src=x> $a^$.npy"
    cli(f"generate --count 1100 {SMALL} -o", name)
    cli(f"replay {SMALL} --report r.html", name)
    page = Path("r.html").read_text()
    assert "&lt;img src=x&gt; $a^$.npy" in page
    assert re.findall(r'<img[^>]* src="?(\w+)', page) == ["data"] * 5


def test_a_recording_survives_kill_9_and_replays_every_decision(start, cli):
    daemon = start(solver={"min_gain_db": 1, "budget_ms": 1e-6}, recording=RECORDING)
    for seq in range(30):
        if seq == 15:
            write_config(
                daemon.config, [SIM | {"profile": "ideal-2bit"}], solver={"min_gain_db": 1}, recording=RECORDING
            )
            daemon.client.reload()
        daemon.send(channel(6) + 0.3 * channel(6, seq), seq=seq)
        counters = daemon.settled(seq + 1)
    last = daemon.board()["states"]
    daemon.client.push([3] * 6)
    eventually(lambda: daemon.client.status()["recording"]["rows"] >= 33)
    daemon.process.kill()

    lines = cli("replay rec.sqlite --json").lines
    assert {line["seq"] for line in lines} == set(range(30)) and lines[-1]["states"] == last
    assert counters["unchanged"] and {line["algorithm"] for line in lines} == {"eapq", "optimal"}
    assert False not in {line["matches"] for line in lines} and sum(line["matches"] is True for line in lines) >= 30
    assert False in {line["matches"] for line in cli("replay rec.sqlite --json --profile ideal-1bit").lines}
    assert "recorded: wire" in (cli("replay rec.sqlite --report r.html") and Path("r.html").read_text())

    cli("export rec.sqlite -o e.mat"), cli("export rec.sqlite -o e.csv"), cli("export rec.sqlite --pushes -o p.npz")
    assert loadmat("e.mat")["states"][-1].tolist() == last
    assert np.load("p.npz")["states"][-1].tolist() == [3] * 6
    assert cli(f"replay e.csv {SMALL} --json").out == cli(f"replay e.mat {SMALL} --json").out


def test_a_recording_of_format_1_opens_and_a_newer_one_is_refused(cli):
    with closing(sqlite3.connect("old.sqlite")) as db:
        db.executescript((ROOT / "tests/data/recording-format-1.sql").read_text())
        assert [line["matches"] for line in cli("replay old.sqlite --json").lines] == [True] * 3
        db.execute("PRAGMA user_version = 99")
    assert "format 99 is unknown" in cli("replay old.sqlite", code=2).err


def test_files_rotate_at_the_cap_and_at_a_restart_and_lose_nothing(start, cli):
    for first in (0, 300):
        daemon = start(recording=RECORDING | {"max_mb": 0.04})
        for seq in range(first, first + 300):
            daemon.send(channel(6, seq), seq=seq)
        daemon.settled(300)
        daemon.stop()
    files = sorted(Path().glob("rec*.sqlite"))
    assert len(files) > 2
    with_rows = [file for file in files if sqlite3.connect(file).execute("SELECT count(*) FROM entries").fetchone()[0]]
    assert sorted(line["seq"] for file in with_rows for line in cli("replay --json", file).lines) == list(range(600))


def test_a_full_disk_stops_the_recording_loudly_and_not_the_control(start):
    import resource

    daemon = start(recording=RECORDING)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (50_000, 50_000))
    eventually(lambda: daemon.send(channel(6)) or daemon.client.status()["recording"]["state"] == "failed")
    eventually(lambda: any("RECORDING STOPPED" in line["event"] for line in daemon.log()))
    daemon.send(channel(6, 9))
    eventually(lambda: daemon.board()["states"] == daemon.best(channel(6, 9)))


def test_replay_publishes_to_a_live_daemon_at_a_rate_or_the_logs_pace(start, cli):
    daemon = start(control={"events": "tcp://127.0.0.1:*"})
    np.save("log.npy", [channel(6, seed) for seed in range(5)])
    line = f"--publish {daemon.ready['estimates']} --connect {SMALL}"
    assert "--rate" in cli(f"replay log.npy {line}", code=2).err
    cli(f"replay log.npy {line} --rate 200")
    assert daemon.settled(5)["received"] == 5
    events = daemon.client.events(timeout_s=10)
    np.savez("timed.npz", h=[channel(6, 7), channel(6, 8)], time=[50.0, 50.4])
    cli(f"replay timed.npz {line}")
    assert -next(events)["estimate_time"] + next(events)["estimate_time"] >= 0.4
