"""`risctl compare`."""

import csv
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from risctl import Surface
from risctl.analysis.comparison import Score, compare
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World
from risctl.system import WINDOWS

ROOT = Path(__file__).parents[2]
PAIR = "--profile ideal-1bit --rows 1 --columns 2"
FIXED = """
class Fixed:
    def __init__(self, surface, kind, seed): print("noise")
    def ask(self): return [1, 1]
    def tell(self, states, reading): pass
    def best(self): return [0, 1]
class Broken(Fixed):
    def ask(self): return [0, 7]
"""


def test_the_how_to_s_class_runs_beside_ours_with_a_table_a_plot_and_a_csv(cli):
    source = (ROOT / "examples/own_strategy.py").read_text()
    assert source.partition('"""\n\n')[2] in (ROOT / "docs/how-to/own-algorithm.md").read_text()
    Path("mine.py").write_text(source)
    line = "compare --strategy learner --strategy mine.py:Blocks --rows 6 --columns 6 --cases 3 --readings 100"
    table = cli(f"{line} --plot c.svg -o c.csv").out
    rows = [row for row in csv.DictReader(Path("c.csv").read_text().splitlines()) if "Blocks" in row["strategy"]]
    first, last = (float(rows[at]["loss_db"]) for at in (0, -1))
    assert last < first / 2 and rows[-1]["readings"] == "100"
    assert f"{last:.2f} (" in table and "mine.py:Blocks" in Path("c.svg").read_text()


def test_losses_on_a_log_are_those_worked_out_by_hand(cli):
    Path("f.py").write_text(FIXED)
    np.save("log.npy", 1j * np.array([[4, 1, 1], [4, 2, 1], [4, 1, -1]]))
    line = f"compare log.npy {PAIR} --strategy f.py:Fixed --json"
    still, moving = cli(f"{line} --readings 5").json, cli(f"{line} --moving").json
    assert still["loss_db"] == pytest.approx(20 * np.log10(7 / 5), abs=1e-3)
    assert still["shown_loss_db"] == pytest.approx(20 * np.log10(6 / 2), abs=1e-3)
    assert (moving["readings"], moving["loss_db"]) == (3, 0)
    assert moving["shown_loss_db"] == pytest.approx(20 * np.log10(3 * 7 * 1.5) / 3, abs=1e-3)
    for options, words in (("--moving --readings 4", "lasts 3"), ("--walk-mm 1", "rooms"), ("--strategy no", "named")):
        assert words in cli(f"{line} {options}", code=2).err
    assert "f.py:Broken: ask()" in cli(f"{line} --strategy f.py:Broken", code=1).err


def test_each_strategy_meets_the_same_channels_and_noise_and_gets_the_hint_if_it_takes_one():
    surface, heard, hints = Surface.from_profile("opensourceris", 5.53e9, rows=2, columns=2), [], []

    class Plain:
        def __init__(self, surface, kind, seed):
            pass

        def tell(self, states, reading):
            heard.append(reading)

        ask = best = lambda self: [0, 1, 1, 0]

    class Hinted(Plain):
        def __init__(self, surface, kind, seed, tx_m=None):
            hints.append(tx_m)

    compare(
        [Plain, Hinted], [lambda: World(surface, Room(surface, 0).walk(0.01), ReceiverModel(), tx_m=(0, 0, 1))], [9]
    )
    assert heard[:9] == heard[9:] and len(set(heard)) == 9 and hints == [(0, 0, 1)]


def test_capacity_is_scored_with_the_phases():
    surface = Surface.from_profile("ideal-1bit", rows=2, columns=3)
    links = np.exp(1j * np.arange(28) ** 2).reshape(4, 1, 7)
    goal = {"objective": "capacity", "transmitters": 2, "noise": 1}
    (score,) = compare(["learner"], [lambda: World(surface, [links], ReceiverModel("complex"))], [1, 60], **goal)
    assert score.best_db[0, 0] > 0.1 > score.best_db[0, 1] > -1e-9


def test_a_profile_with_no_geometry_serves_in_rooms_and_only_beams_is_left_out_on_a_log(cli):
    assert len(cli(f"compare {PAIR} --cases 1 --readings 4 --whole-db --known-tx --json").lines) == 5
    np.save("log.npy", np.exp(1j * np.arange(6)).reshape(2, 3))
    output = cli(f"compare log.npy {PAIR} --readings 4 --json")
    assert len(output.lines) == 4 and "left out: strategy beams" in output.err


def test_each_case_has_its_own_seed_and_whole_db_are_whole(cli):
    source = FIXED.replace('print("noise")', 'print("seed", seed)').replace(": pass", ': print("read", reading)')
    Path("f.py").write_text(source)
    said = cli(f"compare {PAIR} --strategy f.py:Fixed --cases 2 --readings 3 --seed 5 --whole-db").err.splitlines()
    assert [line for line in said if line.startswith("seed")] == ["seed 5", "seed 6"]
    assert [float(line[5:]) % 1 for line in said if line.startswith("read ")] == [0] * 6
    assert cli(f"compare {PAIR} --strategy f.py:Fixed --cases 1 --readings 1 --kind csi").err.count("j") == 16


def test_the_spread_is_from_the_10th_to_the_90th_percentile():
    losses = np.arange(101.0)[:, None]
    summary = Score([1], losses, losses, None, None).summary()
    assert [summary[key] for key in ("loss_p10_db", "loss_db", "loss_p90_db")] == [10, 50, 90]


def test_what_compiled_code_and_child_processes_print_stays_out_of_the_results(spawn, monkeypatch):
    monkeypatch.setenv("RISCTL_KERNEL", "numpy")  # It starts a second sooner.
    library = "ucrtbase" if WINDOWS else None
    noisy = f'os.system("echo child"); ctypes.CDLL({library!r}).puts(b"compiled")'
    Path("f.py").write_text("import ctypes, os" + FIXED.replace('print("noise")', noisy))
    words = f"-m risctl compare {PAIR} --strategy f.py:Fixed --cases 1 --readings 1 --json".split()
    out, err = spawn(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE).communicate(timeout=60)
    assert json.loads(out)["readings"] == 1 and "child" in err and "compiled" in err
