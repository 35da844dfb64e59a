import csv
import io
import json
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from daemons import OPEN_SOURCE_RIS
from rig import SIM, channel, gaussian
from risctl import CommandError, CommandMeter, InputError, RisctlError, Surface, steer
from risctl.cli.codebook_command import steps
from risctl.cli.sweep_plots import levels
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.logs.sounding_file import SoundingFile
from risctl.logs.sounding_format import Tag, read_saved
from risctl.measuring import bench as measuring
from risctl.measuring.significance import patterns_differ
from risctl.surfaces.pattern_files import read_patterns

BOOK = {"off": [0] * 6, '=SUM(1,2) "é"': [1] * 6, "'half": [1, 1, 1, 0, 0, 0]}
BOARD = "--profile paper-limited-range --rows 2 --columns 3"


@pytest.fixture(scope="module")
def shared(running):
    return running(SIM)


@pytest.fixture
def client(shared):
    shared.client.resume()
    return shared.client


class Table:
    """A meter on a turntable: the level tells the position and the pattern."""

    identity = "Acme,=1+1;@x"

    def __init__(self, client):
        self.client = client
        self.moves = []

    def __call__(self):
        return float(self.moves[-1]) + sum(self.client.status()["boards"][0]["states"])

    def sweep(self, book=BOOK, **options):
        usual = {"save": "s.csv", "positions": [-30, 10], "move": self.moves.append, "repeats": 2}
        return self.client.sweep(book, self, **usual | options)


def rows(path="s.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_a_sweep_is_saved_as_plain_csv_and_ends_on_the_best(client):
    result = Table(client).sweep()
    head, table = rows()[:2], rows()[2:]
    assert table[0][:7] == ["time", "label", "position", "repeat", "reference", "power_db", "state0"]
    assert [float(row[5]) for row in table[1:]] == [-30, -24, -27] * 2 + [10, 16, 13] * 2
    assert table[2][1:4] == ['\'=SUM(1,2) "é"', "-30", "0"]
    assert not [cell for line in head for cell in line if cell.startswith(("=", "@")) or ";" in cell]
    saved = read_saved(Path("s.csv"))
    assert [tag.label for tag in saved.tags[:3]] == list(BOOK)
    assert saved.head["setup"]["meter"] == Table.identity
    assert result.best.tolist() == [1, 1]
    assert (client.status()["mode"], client.status()["boards"][0]["states"]) == ("held", [1] * 6)


def test_it_resumes_from_a_cut_at_any_place(client):
    options = {"reference": "all-off", "reference_every": 4}
    Table(client).sweep(**options)
    whole, expected = Path("s.csv").read_bytes(), [row[1:] for row in rows()]
    for cut in [*range(0, len(whole), 97), whole.index("é".encode()) + 1, len(whole) - 1, len(whole)]:
        Path("s.csv").write_bytes(whole[:cut])
        table = Table(client)
        result = table.sweep(**options)
        assert [row[1:] for row in rows()] == expected
        assert result.resumed == max(0, whole[:cut].count(b"\n") - 3)
        assert table.moves == ([-30, 10] if result.resumed < 9 else [10] if result.resumed < 18 else [])
    assert Path("s.csv").read_bytes() == whole


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"book": BOOK | {"off": [0] * 5 + [1]}}, "codebook"),
        ({"repeats": 3}, "repeats"),
        ({"positions": [-30, 20]}, "positions"),
        ({"reference": "all-off"}, "reference"),
        ({"settle_s": 0.001}, "settle_s"),
        ({"kind": "complex"}, "kind"),
        ({"identity": "another"}, "meter"),
        ({"frequencies_hz": [5e9]}, "frequencies_hz"),
    ],
)
def test_another_set_up_is_refused(client, change, named):
    table = Table(client)
    table.sweep()
    before = Path("s.csv").read_bytes()
    attributes = {key: change[key] for key in change.keys() & {"identity", "frequencies_hz"}}
    vars(table).update(attributes)
    with pytest.raises(InputError, match=f"differs in {named} "):
        table.sweep(**{} if attributes else change)
    with pytest.raises(InputError, match="not the start of this sounding"):
        client.sound(table, save="s.csv")
    assert Path("s.csv").read_bytes() == before


def as_a_spreadsheet_saves(path, separator=",", encoding="utf-8", **style):
    """Padded, with numbers spelt anew, and with no end to the last line."""
    table, text = rows(path), io.StringIO()
    numbers = {"0.50": "0.5", "007": "7"}
    mark = "," if separator == ";" else "."
    table = table[:3] + [[numbers.get(cell, cell).replace(".", mark) for cell in row] for row in table[3:]]
    csv.writer(text, delimiter=separator, **style).writerows(row + [""] * (len(table[2]) - len(row)) for row in table)
    Path(path).write_bytes(text.getvalue().rstrip().encode(encoding))


@pytest.mark.parametrize(
    "style",
    [
        {"encoding": "utf-8-sig"},
        {"separator": ";", "encoding": "cp1252"},
        {"separator": "\t", "encoding": "utf-16"},
        {"quoting": csv.QUOTE_ALL},
    ],
)
def test_a_file_that_a_spreadsheet_saved_is_read_and_resumed(client, cli, style):
    options = {"book": BOOK | {"007": [0, 1] * 3}, "positions": ["0.50", "-3"], "repeats": 1}
    Table(client).sweep(**options)
    expected, whole = rows(), read_saved(Path("s.csv"))
    Path("s.csv").write_bytes(b"".join(Path("s.csv").read_bytes().splitlines(keepends=True)[:9]))
    as_a_spreadsheet_saves("s.csv", **style)
    theirs = Path("s.csv").read_bytes()
    cli("export s.csv -o s.npz")
    arrays = np.load("s.npz")
    assert arrays["power_db"].tolist() == whole.values.ravel()[:6].tolist()
    assert (arrays["label"][:3].tolist(), json.loads(str(arrays["setup"]))) == (list(BOOK), whole.head["setup"])
    assert Table(client).sweep(**options).resumed == 6
    assert rows()[:9] == expected[:9] and [row[1:] for row in rows()] == [row[1:] for row in expected]
    assert Path("s.1.csv").read_bytes() == theirs


def test_rows_that_were_sorted_are_not_resumed(client):
    Table(client).sweep("all-off")
    lines = Path("s.csv").read_text().splitlines(keepends=True)
    Path("s.csv").write_text("".join(lines[:3] + lines[5:]))
    with pytest.raises(InputError, match="rows have been edited"):
        Table(client).sweep("all-off")


@pytest.mark.parametrize("after", [4, 12])
@pytest.mark.parametrize(
    "how", ["overwritten", *(pytest.param(how, marks=pytest.mark.unix) for how in ("replaced", "deleted"))]
)
def test_no_reading_is_lost_to_a_program_that_saves_the_file_meanwhile(client, how, after):
    path, copies = Path("s.csv"), []

    def meddle(done, _):
        copies.append(path.read_bytes())
        if done == after and how != "overwritten":
            path.unlink()
        if done == after and how != "deleted":
            path.write_bytes(copies[1])

    result = Table(client).sweep(progress=meddle)
    assert [float(row[5]) for row in rows()[3:]] == [-30, -24, -27] * 2 + [10, 16, 13] * 2
    assert path.read_bytes().startswith(copies[after - 1])
    assert ["another program changed s.csv" in warning for warning in result.warnings] == [True]
    assert [other.read_bytes() for other in Path().glob("s.*.csv")] == [copies[1]] * (how != "deleted")


def test_a_sounding_is_exported_and_is_not_continued_with_another_instrument(client, cli):
    table = Table(client)
    table.moves = [0]
    client.sound(table, readings=20, save="s.csv")
    Path("s.csv").write_text(Path("s.csv").read_text().replace("# finished\n", ""))
    cli("export s.csv -o s.npz")
    arrays = np.load("s.npz")
    assert arrays["power_db"].tolist() == arrays["states"].sum(axis=1).tolist() and len(arrays["states"]) == 20
    table.identity += " (S31)"
    with pytest.raises(InputError, match="not the start of this sounding"):
        client.sound(table, readings=30, save="s.csv")


@pytest.mark.parametrize("job", ["sound", "track", "sweep"])
def test_the_kind_must_be_the_meters_own(client, job):
    table, more = Table(client), {"readings": 20} if job != "sweep" else {"codebook": BOOK}
    table.kind = "power"
    table.moves = [1]
    with pytest.raises(InputError, match="the meter's own kind"):
        getattr(client, job)(meter=table, kind="complex", **more)


def test_a_second_run_leaves_the_meter_of_the_first_alone(shared, client, cli):
    with client.held():
        assert "a script holds" in cli(f"sound --band 5GHz {shared.option}", "--", "touch", "used", code=1).err
    assert not Path("used").exists()


def test_best_follows_the_goal_and_the_mean_over_repeats(client):
    def best(**goal):
        readings = iter([[10, 0], [8, 7], [3, -50], [-20, 0], [8, 7], [3, -50]])
        return client.sweep(BOOK, lambda: next(readings), repeats=2, hold=False, **goal).best.item()

    assert (best(weights=[1, 0]), best(objective="worst"), best(nulls=[1])) == (1, 1, 2)
    assert client.status()["mode"] == "tracking"


def test_the_best_at_the_last_position_is_held(client):
    readings = iter([9, 0, 0, 0, 0, 5])
    result = client.sweep(BOOK, lambda: next(readings), positions=[1, 2], move=lambda position: None)
    assert result.best.tolist() == [0, 2]
    assert client.status()["boards"][0]["states"] == result.states.tolist() == BOOK["'half"]


def test_a_resumed_sweep_refuses_readings_of_another_shape(client):
    readings = iter([[1, 2], None])
    with pytest.raises(RisctlError, match="got None"):
        client.sweep(BOOK, lambda: next(readings), save="s.csv")
    before = Path("s.csv").read_bytes()
    with pytest.raises(RisctlError, match=r"must be as the first, \(2, 1\)"):
        client.sweep(BOOK, lambda: [[1, 2]], save="s.csv")
    assert Path("s.csv").read_bytes() == before


def test_drift_is_reported(client):
    readings = iter([1, 5, 5, 2j, 5, 1.1])
    result = client.sweep(BOOK, lambda: next(readings), kind="complex", reference=[0] * 6, reference_every=2)
    assert (round(result.drift_db, 2), result.drift_deg) == (6.02, 90)
    assert "reference moved by +6.0 dB" in result.warnings[0]


STAGED = """
import os, sys, time
from pathlib import Path
with open("calls", "a") as file:
    file.write(".")
if Path("stop").exists() and Path("calls").stat().st_size == int(Path("stop").read_text().split()[0]):
    Path("angle").write_text("999")  # Before the signal: afterwards the next run may have moved already.
    parent = os.getppid()
    os.kill(parent, int(Path("stop").read_text().split()[1]))
    while os.getppid() == parent:  # So that the signal always finds this step unfinished.
        time.sleep(0.01)
elif sys.argv[1:]:
    Path("angle").write_text(sys.argv[1])
else:
    print(Path("angle").read_text(), Path("calls").stat().st_size, sep=".")
"""


def test_killed_processes_resume_at_the_right_position(shared, client, cli, spawn):
    Path("staged.py").write_text(STAGED)
    cli(f"codebook --random 2 -o book.csv {shared.option}")
    script = [sys.executable, "-S", "staged.py"]
    line = f"sweep book.csv --save s.csv --positions 1,2 {shared.option}"
    more = ["--move", " ".join(script), "--", *script]
    # In the second reading, in the move to the second position, and in the last reading.
    for call, number, saved in [(3, signal.SIGKILL, 1), (3, signal.SIGINT, 2), (3, signal.SIGKILL, 3)]:
        Path("calls").write_text("")
        Path("stop").write_text(f"{call} {number:d}")
        assert spawn("-m", "risctl", *line.split(), *more, stderr=subprocess.DEVNULL).wait(60)
        assert len(rows()) == 3 + saved
        client.resume()
    Path("stop").unlink()
    assert "3 of them from before" in cli(line, "--no-recheck", *more).out
    assert Path("calls").stat().st_size == 3 + 2, "one more move, and one more reading"
    expected = [(f"random{n}", position, position) for position in "12" for n in range(2)]
    assert [(row[1], row[2], row[5].partition(".")[0]) for row in rows()[3:]] == expected


@pytest.mark.parametrize("command", ["sweep book.csv", "sound"])
def test_a_run_that_fails_half_way_says_how_to_resume(shared, cli, command):
    cli(f"codebook --random 3 -o book.csv {shared.option}")
    once = ["--", "sh", "-c", "mkdir used && echo -40"]
    line = f"{command} --save s.csv {shared.option}"
    assert "resumes" not in cli(line, "--", "false", code=1).err
    assert "in s.csv; the same command resumes" in cli(line, *once, code=1).err


def test_too_few_readings_to_fit_are_counted(client, cli):
    client.sweep("all-off", lambda: -40, repeats=5, save="s.csv")
    assert "got 5 for " in cli(f"fit s.csv {BOARD}", code=2).err


def test_a_dead_lease_is_waited_out_and_a_live_one_is_not(shared, client):
    shared.raw({"command": "acquire", "lease_s": 0.3})
    assert Table(client).sweep().readings == 12
    with type(client)(client.endpoint).held(lease_s=2), pytest.raises(CommandError, match="a script holds"):
        Table(client).sweep()


def test_two_runs_cannot_share_a_file(shared, client, cli):
    def meter():
        assert "another run is writing" in cli(f"sweep all-on --save s.csv --simulate {shared.option}", code=1).err
        with pytest.raises(RisctlError, match="another run is writing"):
            client.sound(lambda: 0, save="s.csv")
        return 0

    client.sweep("all-off", meter, save="s.csv")
    assert len(rows()) == 4


def test_a_position_reaches_the_command_as_it_is(client):
    position = "$(touch x); `touch x` *"
    move = [sys.executable, "-S", "-c", "import sys; sys.exit(sys.argv[1])"]
    with pytest.raises(RisctlError) as failure:
        client.sweep(BOOK, lambda: 0, positions=[position], move=move)
    assert str(failure.value).endswith(f"exited with 1: {position}")


def test_a_reading_after_a_lost_lease_is_not_saved(shared, client):
    def meter():
        shared.raw({"command": "resume"})
        return 0

    with pytest.raises(CommandError, match="hold has ended"):
        client.sweep("all-off", meter, save="s.csv")
    assert len(rows()) == 3


def test_a_reading_is_taken_again_when_its_board_dies_silently(start, emulate):
    board = emulate()
    board.firmware.boot_s = 0.15
    client = start(OPEN_SOURCE_RIS | {"port": board.port, "options": {"timeout_ms": 100}}).client
    faults, seen = {2: ("reboot",), 3: ("unplug", 0.1)}, []

    def meter():
        if fault := faults.pop(board.codes.sum(), None):
            board.fault(*fault)
        seen.append(-99.0 if fault else float(board.codes.sum()))
        return seen[-1]

    result = client.sweep(np.tri(3, 256, dtype=int), meter)
    # On a busy host a reply may also come too late, which is one more fault.
    assert (result.values.ravel().tolist(), seen.count(-99), result.retaken) == ([1, 2, 3], 2, len(seen) - 3)
    faults[256] = ("reboot",)
    with measuring.leased(client):  # One reading alone has no next pattern to confirm it.
        assert measuring.Bench(client, meter, "power", 0).read_all([np.ones(256, int)]) == 256


def test_a_restart_spoils_a_reading_and_new_wiring_ends_the_run(start, tmp_path):
    control = {"bind": f"ipc://{tmp_path}/c"}
    daemons = [start(control=control)]
    boards = [SIM, None, SIM | {"rotate": 180}]

    def meter():
        if board := boards.pop(0):
            daemons[-1].process.kill()
            daemons[-1].process.wait()
            daemons.append(start(board, control=control))
        return -99 if board else 1

    with pytest.raises(RisctlError, match="restarted with other boards"):
        daemons[0].client.sweep(BOOK, meter, save="s.csv")
    assert [row[5] for row in rows()[3:]] == ["1.0"]
    with pytest.raises(InputError, match="differs in boards"):
        daemons[-1].client.sweep(BOOK, meter, save="s.csv")


@pytest.mark.parametrize("name", ["s.csv", "s.npz", "s.mat"])
def test_fit_takes_one_position_of_a_sweep_or_its_export(shared, client, cli, name):
    truths, moves = {0: channel(6, 1), 7.5: channel(6, 2)}, []
    cli(f"codebook --random 30 -o book.json {shared.option}")

    def meter():
        return client.simulate(truths[moves[-1]][0], truths[moves[-1]][1:])

    result = client.sweep("book.json", meter, kind="complex", save="s.csv", positions=truths, move=moves.append)
    if name != "s.csv":
        cli(f"export s.csv -o {name}")
        arrays = loadmat(name, squeeze_me=True) if name == "s.mat" else dict(np.load(name))
        np.testing.assert_array_equal(arrays["response"], result.values.ravel())
        assert (arrays["label"][1], arrays["position"][-1]) == ("random1", 7.5)
        assert json.loads(str(arrays["setup"]))["repeats"] == 1
    assert "choose one of them with --position" in cli(f"fit {name} {BOARD}", code=2).err
    for position, truth in truths.items():
        assert cli(f"fit {name} {BOARD} --json --position {position:.2f}").json["states"] == shared.best(truth)


@pytest.mark.parametrize("name", ["s.npz", "s.mat"])
def test_the_receivers_of_an_exported_sweep_stay_receivers(shared, client, cli, name):
    truths = [channel(6, 1), channel(6, 2)]
    cli(f"codebook --random 30 -o book.json {shared.option}")

    def meter():
        return [[client.simulate(truth[0], truth[1:])] for truth in truths]

    client.sweep("book.json", meter, kind="complex", save="s.csv")
    cli(f"export s.csv -o {name}")
    assert "as 2 receiver(s) at 1 frequencies" in cli(f"fit {name} {BOARD}").err
    assert cli(f"fit {name} {BOARD} --json --weights 0,1").json["states"] == shared.best(truths[1])


def test_fit_says_when_a_sweep_was_made_at_another_frequency(shared, client, cli):
    cli(f"codebook --random 30 -o book.json {shared.option}")
    client.sweep("book.json", lambda: client.simulate(1, channel(6, 1)[1:]), kind="complex", save="s.csv")
    Path("s.csv").write_text(Path("s.csv").read_text().replace('hz"": null, ""inv', 'hz"": 5e9, ""inv'))
    assert "warning" not in cli(f"fit s.csv {BOARD} --frequency 5GHz").err
    notes = cli(f"fit s.csv {BOARD} --frequency 5.8GHz --state-values 1..4").err
    assert "swept at 5 GHz, but the surface is set to 5.8 GHz" in notes and "are ignored" in notes


@pytest.mark.parametrize("name", ["book.csv", "book.json"])
def test_a_codebook_holds_what_steer_gives(cli, name):
    surface = Surface.from_profile("opensourceris", 5.53e9)
    line = f"codebook -o {name} --profile opensourceris --frequency 5.53GHz --tx-m 0,0,0.5"
    for grid, label, place in [
        ("--azimuth -30:30:30 --elevation 0,10", "az30_el10", {"rx_deg": (30, 10)}),
        ("--x 0.1:0.3:0.1 --z 1,2", "x0.3_y0_z2", {"rx_m": (0.3, 0, 2)}),
    ]:
        cli(f"{line} {grid}")
        book = read_patterns(name, surface)
        assert (len(book), book[-1].name) == (6, label)
        np.testing.assert_array_equal(book[-1].states, steer(surface, tx_m=(0, 0, 0.5), **place).states)


def test_steps():
    assert steps("--x", "10:-10:10") == ["10", "0", "-10"]
    for bad in ("0:1:0", "0:1", "0:nan:1", "0:1e9:1", "a:b:c", "0:1:inf"):
        with pytest.raises(InputError, match="LOW:HIGH:STEP"):
            steps("--x", bad)


def test_push_takes_a_label_and_a_band_is_drawn(shared, client, cli):
    cli(f"codebook --random 3 -o book.csv {shared.option}")
    assert "random2" in cli(f"push book.csv --id random2 {shared.option}").out
    cli(f"sweep book.csv --save s.csv --simulate --band 5:6GHz --plot p.png --against frequency {shared.option}")
    assert Path("p.png").stat().st_size


def test_plots_put_each_level_at_its_angle(client):
    def curve(result, against=None):
        return levels(result, against).axes[0].lines[0].get_xydata().round(6).tolist()

    table = Table(client)
    assert curve(table.sweep(positions=[10, -30])) == [[-30, -30], [10, 10]]
    beams = client.sweep({"az20_el0": [1] * 6, "az-5_el0": [0] * 6}, table)
    assert curve(beams) == [[-5, -30], [20, -24]]
    assert curve(beams, "pattern") == [[0, -24], [1, -30]]


def test_a_constant_meter_names_no_best_and_holds_nothing(shared, client, cli):
    before = [1, 0, 1, 0, 1, 0]
    client.push(before)
    Path("book.csv").write_text("0,0,0,0,0,0\n1,1,1,1,1,1\n")
    for _ in ("measured", "resumed"):
        output = cli(f"sweep book.csv --save s.csv {shared.option} -- echo -40", code=1)
        assert "same reading for every pattern" in output.err and not output.out
        assert shared.board()["states"] == before and len(rows()) == 5


def test_differences_that_are_only_noise_name_no_best(client):
    noise = np.random.default_rng(0)
    result = client.sweep(BOOK, lambda: noise.normal(-40, 1), repeats=4)
    assert "no more than their repeats" in result.problem and result.warnings == (result.problem,)
    assert client.status()["mode"] != "held"


def test_without_repeats_the_best_and_worst_are_read_again_to_rule_out_noise(shared, client, cli):
    noise, seen = np.random.default_rng(0), []

    def meter(db_an_element):
        seen.append(sum(shared.board()["states"]))
        return noise.normal(db_an_element * seen[-1], 1)

    assert client.sweep(BOOK, lambda: meter(-2), recheck=True, save="s.csv").warnings == ()
    assert client.sweep(BOOK, lambda: meter(-2), recheck=True, save="s.csv").warnings == ()
    assert seen == [0, 6, 3] + [0, 6] * 4 and len(rows()) == 3 + 3
    (warning,) = client.sweep(BOOK, lambda: meter(0), recheck=True).warnings
    assert "no clear best: read again" in warning
    (warning,) = client.sweep(BOOK, iter([-40, -50, -60, None]).__next__, recheck=True).warnings
    assert "off could not be read again" in warning
    cli(f"codebook --random 3 -o book.csv {shared.option}")
    assert "no clear best" in cli(f"sweep book.csv --save noise.csv --simulate --snr-db -60 {shared.option}").err


@pytest.mark.parametrize("levels_db", [[-40, -40, -60], [-40, -40.2, -60, -40.3, -40.2, -60]])
def test_a_tie_is_named(client, levels_db):
    result = client.sweep(BOOK, iter(levels_db).__next__, repeats=len(levels_db) // 3)
    (warning,) = result.warnings
    assert result.problem is None and warning.startswith("off is no clear best") and "half" not in warning


@pytest.mark.parametrize(("repeats", "patterns"), [(2, 2), (2, 300), (5, 10)])
def test_noise_seldom_passes_for_a_difference_and_one_beam_always_does(repeats, patterns):
    noise = gaussian(np.random.default_rng(0), 300, repeats, patterns, 1, 1)
    beam = noise + 100 * (np.arange(patterns) == 1)[:, None, None]
    assert sum(patterns_differ(values, abs(values) ** 2) for values in noise) <= 9
    assert all(patterns_differ(values, abs(values) ** 2) for values in beam)


def test_resuming_takes_little_more_memory_than_the_file():
    patterns = list(np.random.default_rng(0).integers(0, 2, (1000, 256)))
    with SoundingFile(Path("s.csv"), "power", patterns, {}, None, [Tag()] * 1000) as file:
        for _ in patterns:
            file.add(np.array([[-41.5]]), 0)
    with SoundingFile(Path("s.csv"), "power", patterns, {}, None, [Tag()] * 1000) as file:
        tracemalloc.start()
        file.start()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert len(file.readings) == 1000 and peak < 4 * Path("s.csv").stat().st_size


def test_a_reading_of_too_many_values_is_refused(client):
    with pytest.raises(RisctlError, match="at most 500000 values"):
        client.sweep(BOOK, lambda: np.zeros((1, 500_001)))
    with pytest.raises(RisctlError, match="at most 500000 values"):
        CommandMeter([sys.executable, "-Sc", "print('-41 ' * 2_000_000)"])()
    endless = [sys.executable, "-Sc", "print(input(), '-41.512345678901234 ' * 2_000_000); input()"]
    with CommandMeter(endless, keep_running=True, timeout_s=5) as meter, pytest.raises(RisctlError, match="32 MiB"):
        meter()


@pytest.mark.parametrize("tags", [None, [Tag()] * 4])
def test_a_row_cut_at_any_place_is_never_read_as_another(tags):
    surface = Surface.from_profile("varactor-fara", "5.3 GHz", rows=1, columns=2)
    patterns, levels_db = np.array([[0, 3], [5, 11], [2, 7], [13, 12]]), [-40.25, -47.5, -43.0, -41.5]
    with SoundingFile(Path("s.csv"), "power", patterns, {}, None, tags) as file:
        for level in levels_db:
            file.add(np.array([[level]]), 0)
    whole = Path("s.csv").read_bytes()
    for cut in range(whole.rindex(b"\n", 0, -1) + 1, len(whole)):
        Path("s.csv").write_bytes(whole[:cut])
        fitted = read_readings(Path("s.csv"), surface, ReadingOptions(), print)
        assert (fitted.values.ravel().tolist(), fitted.states.tolist()) == (levels_db[:3], patterns[:3].tolist())
        with SoundingFile(Path("s.csv"), "power", patterns, {}, None, tags) as file:
            file.start()
        assert np.ravel(file.readings).tolist() == levels_db[:3]


def test_a_difference_at_one_position_or_only_in_phase_is_a_difference(client):
    levels_db = iter([-90, -90, -90, -40, -50, -60])
    assert client.sweep(BOOK, levels_db.__next__, positions=[0, 1], move=print).problem is None
    assert client.sweep(BOOK, iter([1, 1j, -1] * 2).__next__, kind="complex", repeats=2).problem is None


def test_a_pattern_that_misses_the_null_is_in_no_tie(client):
    assert client.sweep(BOOK, iter([[-40, -90], [-40, -40], [-60, -40]]).__next__, nulls=[1]).warnings == ()
