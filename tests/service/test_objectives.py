"""Several receivers and frequencies through a running daemon."""

import sqlite3
import tomllib
import urllib.request
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually, write_config
from rig import channel
from risctl import CommandError, InputError
from risctl.recordings.reader import Recording
from risctl.simulation.fading import multipath

WALL = OPEN_SOURCE_RIS | {"driver": "sim", "rows": 8, "columns": 8}
BAND = np.linspace(5.4e9, 5.8e9, 200)
WHOLE = {"algorithm": "optimal"}


def links(receivers, frequencies, seed=0, size=64):
    values = multipath(np.random.default_rng(seed), receivers, frequencies, size + 1, min(4, frequencies))
    return values[..., 0], values[..., 1:]


def reload(daemon, **sections):
    daemon.config.write_text(tomli_w.dumps(tomllib.loads(daemon.config.read_text()) | sections))
    daemon.client.reload()


def test_a_band_on_grouped_elements_without_any_objective(start):
    daemon = start(WALL | {"group": [2, 1]}, solver=WHOLE, control={"events": ANY_PORT})
    client, (h0, h) = daemon.client, links(2, 200)
    best, events = client.surface().optimise(h0, h, frequencies_hz=BAND), client.events(timeout_s=10)
    daemon.publisher.send(h0, h.reshape(2, 200, 8, 8), frequencies_hz=BAND)
    event = next(event for event in events if event["event"] == "applied")
    assert (event["states"], event["algorithm"], event["search"]["finished"]) == (best.states.tolist(), "search", True)

    assert event["search"]["value"] == pytest.approx(best.value)

    seen, shown = np.abs(client.simulate(h0, h, frequencies_hz=BAND)) ** 2, client.status()["channel"]
    assert [receiver["power"] for receiver in shown["receivers"]] == pytest.approx(seen.mean(axis=1))
    assert shown["predicted_power"] == pytest.approx(shown["simulated_power"])
    band = shown["band"]
    assert (len(band["indices"]), band["frequencies_hz"][0], band["frequencies_hz"][-1]) == (128, 5.4e9, 5.8e9)
    np.testing.assert_allclose(band["power_db"], 10 * np.log10(seen[:, band["indices"]]), atol=0.01)
    assert eventually(lambda: client.status()["channel"]["upper_bound"]) == pytest.approx(best.upper_bound)

    with pytest.raises(CommandError, match="outside profile"):
        client.apply(h0, h, frequencies_hz=BAND + 9e9)
    with pytest.raises(InputError, match="thin the band"):
        daemon.publisher.send(np.ones((64, 300)), np.ones((64, 300, 64)))
    values = channel(64)
    assert client.apply(values[0], values[1:])["states"] == daemon.best(values)
    assert client.status()["search"] is None


def test_capacity_and_its_rank_reach_the_status(start, cli):
    goal = {"objective": "capacity", "noise": 2.0, "transmitters": 3}
    daemon, (h0, h) = start(WALL, solver=WHOLE, objective=goal), links(6, 4)
    best = daemon.client.surface().optimise(h0, h, **goal)
    assert daemon.client.apply(h0, h)["states"] == best.states.tolist()
    assert daemon.client.status()["channel"]["effective_rank"] == pytest.approx(best.effective_rank)
    assert "effective rank" in cli(f"status {daemon.option}").out
    with pytest.raises(CommandError, match="divides the 4 links"):
        daemon.client.apply(*links(4, 4))


def test_a_null_with_the_budget_a_reload_a_hold_and_a_recording(start, cli):
    sections = {"recording": {"path": "r.sqlite"}, "service": {"metrics": "127.0.0.1:0"}}
    daemon = start(WALL, objective={"nulls": [1]}, solver={"budget_ms": 0.01}, **sections)
    client, (h0, h) = daemon.client, (part[:, 0] for part in links(2, 1))
    surface = client.surface()

    search = client.apply(h0, h)["search"]
    assert (search["finished"], [receiver["missed"] for receiver in search["receivers"]]) == (False, [False, True])
    text = cli(f"status {daemon.option}").out
    assert f"receiver 1 at {search['receivers'][1]['gain_db']:+.1f} dB" in text
    assert "raise solver.budget_ms" in text
    assert "null MISSED" in cli(f"watch --count 1 --interval 0.02 {daemon.option}").out
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{daemon.ready['metrics']}") as page:
        assert {'risctl_null_missed{receiver="1"} 1.0', "risctl_search_finished 0.0"} < {
            *page.read().decode().split("\n")
        }

    daemon.send(channel(64))
    assert daemon.settled(2) == {"received": 2, "applied": 1, "rejected": 1}
    assert "1 receiver does not fit [objective]" in client.status()["last_rejection"]

    reload(daemon, solver=WHOLE)
    eventually(lambda: daemon.board()["states"] == surface.optimise(h0, h, nulls=[1]).states.tolist())
    assert "null of -40 dB met" in cli(f"status {daemon.option}").out

    client.push([0] * 64)
    reload(daemon, objective={"nulls": [0]})
    held = client.status()
    assert (held["boards"][0]["states"], held["channel"]["receivers"][0]["missed"]) == ([0] * 64, True)
    client.resume()
    other = surface.optimise(h0, h, nulls=[0]).states.tolist()
    eventually(lambda: daemon.board()["states"] == other)

    reload(daemon, objective={"objective": "worst"})
    fair = surface.optimise(h0, h, "worst").states.tolist()
    eventually(lambda: daemon.board()["states"] == fair)

    reload(daemon, objective={"weights": [1, 1, 1]})
    eventually(lambda: "2 receivers does not fit" in client.status()["last_rejection"])
    assert (daemon.board()["states"], client.status()["channel"]) == (fair, None)

    daemon.stop()
    recording = Recording(Path("r.sqlite"))
    decided = [entry for entry in recording if entry.estimate]
    assert [entry.steps for entry in decided] == [1, None, None, None]
    assert [recording.settings[entry.settings]["objective"]["nulls"] for entry in decided] == [[1], [1], [0], []]
    np.testing.assert_array_equal(decided[0].estimate.values[:, 0, 1:], h)
    assert [line["matches"] for line in cli("replay r.sqlite --json").lines] == [True] * 4

    # An estimate can be superseded just after a reload, before anyone has seen that it no longer fits.
    del recording  # It keeps a finished file locked against writers.
    with closing(sqlite3.connect("r.sqlite")) as db, db:
        db.execute(
            "UPDATE entries SET receivers = NULL, channel = substr(channel, 1, 65 * 16), states = NULL WHERE steps"
        )
    assert len(cli("replay r.sqlite --json").lines) == 3


def test_a_hold_ends_a_long_search_and_a_board_that_is_down_leaves_the_powers_unknown(start):
    absent = OPEN_SOURCE_RIS | {"name": "absent", "port": "no-such-port"}
    daemon = start(WALL, absent, objective={"objective": "worst"}, solver=WHOLE)
    daemon.publisher.send(*links(16, 128, size=320))  # A very long search.
    eventually(lambda: daemon.client.status()["pending"])
    daemon.client.hold()
    daemon.publisher.send(*links(1, 1, size=320))
    daemon.settled(2)
    daemon.client.resume()
    eventually(lambda: daemon.board()["states"], timeout_s=5)
    daemon.publisher.send(*links(1, 1, seed=1, size=320), frequencies_hz=[5.6e9])
    assert daemon.settled(3) == {"received": 3, "held": 2, "failed": 1}
    status = daemon.client.status()
    assert (status["channel"]["receivers"], status["channel"]["band"]) == (None, None)
    assert status["search"]["exact"]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"objective": {"objective": "rate"}}, "needs noise"),
        ({"objective": {"weights": [1, 1], "nulls": [2]}}, "from 0 to 1"),
        ({"objective": {"frequencies_hz": ["5.5 GHz", "15 GHz"]}}, "objective.frequencies_hz: frequency 1.5e+10 Hz"),
        ({"objective": {"nulls": [1]}, "estimates": {"format": "gnuradio-stream"}}, "estimates.receivers is 1"),
        ({"estimates": {"receivers": 2}}, "for the GNU Radio formats"),
    ],
)
def test_check_refuses_an_objective_that_cannot_work(cli, sections, message):
    assert message in cli("check", write_config(Path("c.toml"), [WALL], **sections), code=2).err


def test_check_warns_of_a_budget_too_short_for_a_null(cli):
    solver = {"budget_ms": 0.01, "kernel": "numpy"}
    output = cli("check", write_config(Path("c.toml"), [WALL], objective={"nulls": [1]}, solver=solver))
    assert "may leave nulls unmet" in output.err
    assert "nulls of -40 dB at [1]" in output.out
