"""The files that release bc8738a wrote, and its messages about readings and about several links."""

import json
import shutil
from pathlib import Path

import contract
import numpy as np
import pytest
from test_released import assert_includes, promised

from daemons import eventually
from rig import Daemon
from risctl import VisaMeter
from risctl.emulation.instrument import Instrument
from risctl.service.control.saved_hold import state_path

FOLDER = Path(__file__).with_name("bc8738a")
RESULTS = json.loads((FOLDER / "results.json").read_text())


@pytest.fixture(autouse=True)
def stored_files(own_folder):
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("line", RESULTS["commands"])
def test_a_stored_file_gives_what_it_gave(cli, line):
    assert_includes(cli(line).lines, RESULTS["commands"][line])


@pytest.mark.parametrize("name", ["readings.sqlite", "sounding.csv", "sweep.csv"])
def test_a_stored_file_exports_what_it_did(cli, name):
    cli("export -o again.npz", name)
    with np.load("again.npz") as again, np.load(Path(name).with_suffix(".npz")) as released:
        for array in set(released) - {"risctl_export"}:
            np.testing.assert_array_equal(again[array], released[array], array)


def test_presets_still_read_their_instruments(stack):
    axis = np.linspace(5.49e9, 5.57e9, 9)  # Three of these tones lie in the analyser's channel.
    vna, analyser = (
        stack.enter_context(Instrument(n, lambda f: 0 * f + 10j, axis)) for n in ("keysight-pna", "rs-fsv")
    )
    with VisaMeter("vna-preset.toml", vna.address) as meter:
        assert meter() == pytest.approx(np.full((1, 9), 10j))
    with VisaMeter("analyser-preset.toml", analyser.address) as meter:
        assert meter() == pytest.approx(10 * np.log10(300))


def test_a_daemon_for_readings_keeps_its_message_keys(stack):
    daemon = stack.enter_context(Daemon(Path("readings.toml").absolute()))
    assert promised("reading_messages") - set(contract.reading_messages(daemon)) == set()


def test_a_daemon_for_several_links_restores_its_lease_and_keeps_its_message_keys(stack, tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    shutil.copy("state.json", state_path(tmp_path / "links.toml"))
    daemon, saved = stack.enter_context(Daemon(tmp_path / "links.toml")), json.loads(Path("state.json").read_text())
    eventually(lambda: daemon.board()["states"] == saved["states"])
    # The lease would have ended at the start, had the saved fingerprint not matched.
    assert daemon.raw({"command": "release", "lease": saved["lease"]["token"]})["mode"] == "held"
    assert daemon.board()["states"] == saved["lease"]["previous"]
    daemon.client.resume()
    assert promised("link_messages") - set(contract.link_messages(daemon)) == set()


def test_an_unfinished_sounding_and_sweep_resume(stack):
    client = stack.enter_context(Daemon(Path("links.toml").absolute())).client
    links = np.array(RESULTS["channel"]).view(complex)

    def meter():
        return client.simulate(links[..., 0], links[..., 1:], frequencies_hz=meter.frequencies_hz)

    meter.frequencies_hz = np.array([5.5e9, 5.55e9, 5.6e9])
    sounding = client.sound(meter, kind="complex", readings=24, save="unfinished.csv")
    assert (sounding.resumed, sounding.states.tolist()) == (10, RESULTS["sounded_states"])
    table = {"positions": [-30, 30], "move": lambda position: None}
    swept = client.sweep(RESULTS["codebook"], meter, kind="complex", save="unfinished-sweep.csv", **table)
    assert swept.resumed == 4
    np.testing.assert_allclose(swept.levels_db, RESULTS["swept_levels_db"])
