"""The two promises: what a release offered still works, and what it stored still opens.

A folder of fixtures is named for a format or a release. It holds files that risctl wrote then, and results.json with
what it made of them. They are never edited: a new release gets a new folder.
"""

import json
import shutil
from pathlib import Path
from pkgutil import resolve_name

import contract
import numpy as np
import pytest

from daemons import eventually
from rig import Daemon
from risctl import CommandError, Surface
from risctl.arrays import decibels
from risctl.recordings.reader import Recording
from risctl.service.control.saved_hold import state_path
from risctl.surfaces.pattern_files import read_patterns

FORMAT_1 = Path(__file__).with_name("format-1")
RESULTS = json.loads((FORMAT_1 / "results.json").read_text())
CONTRACTS = [json.loads(path.read_text()) for path in FORMAT_1.parent.glob("*/contract.json")]


@pytest.fixture(autouse=True)
def stored_files(own_folder):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)


@pytest.fixture
def run(stack):
    return lambda: stack.enter_context(Daemon(Path("config.toml").absolute()))


def promised(part):
    return {line for release in CONTRACTS for line in release.get(part, ())}


def assert_includes(found, released, place=""):
    """Results may gain keys, and floats may differ by rounding, which a fit magnifies."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_includes(found[key], value, f"{place}.{key}")
    elif isinstance(released, list):
        for number, pair in enumerate(zip(found, released, strict=True)):
            assert_includes(*pair, f"{place}[{number}]")
    else:
        assert found == (pytest.approx(released, rel=1e-5, abs=1e-9) if type(released) is float else released), place


@pytest.mark.parametrize("line", RESULTS["commands"])
def test_a_stored_file_gives_what_it_gave(cli, line):
    assert_includes(cli(line).lines, RESULTS["commands"][line])


def test_a_recording_exports_what_it_did(cli):
    cli("export recording.sqlite -o again.npz")
    with np.load("again.npz") as again, np.load("export.npz") as released:
        for name in set(released) - {"risctl_export"}:
            np.testing.assert_array_equal(again[name], released[name], name)


def test_a_recording_of_several_links_opens_and_replays(cli):
    recording = Recording(FORMAT_1.with_name("format-2") / "recording.sqlite")
    entries = [entry for entry in recording if entry.estimate]
    assert [(entry.estimate.values.shape, entry.steps) for entry in entries] == [
        ((2, 3, 37), 1),
        ((2, 3, 37), None),
        ((37,), None),
    ]
    assert entries[0].estimate.frequencies_hz.tolist() == [5.5e9, 5.55e9, 5.6e9]
    assert recording.settings[entries[0].settings]["objective"]["nulls"] == [1]
    assert [line["matches"] for line in cli("replay --json", recording.path).lines] == [True] * 3


def test_a_recording_of_named_receivers_and_csi_exports(cli):
    cli("export --receiver door -o door.npz", FORMAT_1.with_name("format-3") / "recording.sqlite")
    with np.load("door.npz") as door:
        assert (door["csi"].tolist(), door["states"].tolist()) == ([[2j, 0, -2]], [[0, 1, 1, 0]])
    for name in ("both.csv", "both.npz"):
        cli("export -o", name, FORMAT_1.with_name("format-3") / "recording.sqlite")
    assert Path("both.csv").read_text().split()[-1].endswith("door,0.0,2.0,0.0,0.0,-2.0,0.0")
    assert "--receiver NAME" in cli("fit both.npz --profile ideal-1bit --rows 2 --columns 2", code=2).err


@pytest.mark.parametrize("name", ["export.npz", "export.mat", "export.csv"])
def test_an_export_of_several_links_opens(cli, name):
    folder = FORMAT_1.with_name("format-2")
    cli("export --rows 6 --columns 6 -o again.npz", folder / name)
    recorded = [entry.estimate for entry in Recording(folder / "recording.sqlite") if entry.estimate][:2]
    with np.load("again.npz") as again:
        np.testing.assert_array_equal(again["h"], [estimate.values[..., 1:] for estimate in recorded])
        np.testing.assert_array_equal(again["frequencies_hz"][0], recorded[0].frequencies_hz)


def test_a_sweep_and_its_codebook_open(cli):
    folder = FORMAT_1.with_name("format-2")
    cli("export -o sweep.npz", folder / "sweep.csv")
    book = read_patterns(str(folder / "codebook.csv"), Surface.from_profile("opensourceris", 5.53e9))
    with np.load("sweep.npz") as sweep:
        assert sweep["frequencies_hz"].tolist() == [5.52e9, 5.53e9, 5.54e9]
        assert sweep["reference"].tolist() == [True, False, False, False, True] * 2
        peak = np.where(sweep["position"] == 30, abs(sweep["response"]).mean(axis=(1, 2)), 0).argmax()
        assert sweep["label"][peak] == book[2].name == "az30_el0"
        np.testing.assert_array_equal(sweep["states"][peak], book[2].states)


def test_saved_state_restores_the_pattern_and_the_lease(run, tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    shutil.copy("state.json", state_path(tmp_path / "config.toml"))
    daemon, saved = run(), json.loads(Path("state.json").read_text())

    def shown():
        return [state for board in daemon.client.status()["boards"] for state in board["states"] or []]

    eventually(lambda: shown() == saved["states"])
    with pytest.raises(CommandError, match="a script holds"):
        daemon.client.hold()
    assert daemon.raw({"command": "release", "lease": saved["lease"]["token"]})["mode"] == "held"
    assert shown() == saved["lease"]["previous"] != saved["states"]


def test_an_unfinished_sounding_resumes(run):
    client, truth = run().client, np.array([complex(*pair) for pair in RESULTS["sounded_channel"]])
    result = client.sound(lambda: decibels(abs(client.simulate(truth[0], truth[1:])) ** 2), save="unfinished.csv")
    assert (result.resumed, result.states.tolist()) == (20, RESULTS["sounded_states"])


@pytest.mark.parametrize("part", ["commands", "config_keys", pytest.param("signatures", marks=pytest.mark.unix)])
def test_nothing_released_has_disappeared(part):
    assert promised(part) - set(getattr(contract, part)()) == set()


def test_a_public_name_still_imports_from_the_module_that_held_it():
    pairs = [line.split(" is ") for line in promised("homes")]
    assert pairs and [home for home, name in pairs if resolve_name(home) is not resolve_name(name)] == []


def test_no_released_call_needs_a_new_argument():
    released = promised("signatures")
    new = [line for line in contract.signatures() if line.startswith("required") and line not in released]
    assert [line for line in new if line.split()[1].partition("(")[0] in released] == []


def test_no_released_message_key_has_disappeared(run):
    assert promised("messages") - set(contract.messages(run())) == set()
