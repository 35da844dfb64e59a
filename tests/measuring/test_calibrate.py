"""Calibrating over the air: on made-up readings, and through a live daemon."""

import tomllib
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import risctl
from rig import SIM, gaussian
from risctl import InputError, RisctlError, Surface
from risctl.calibration.model import fit_relative_model, model_coefficients
from risctl.calibration.profile import load_profile
from risctl.estimation.dead_elements import dead_elements
from risctl.estimation.designs import design
from risctl.estimation.geometry import Place
from risctl.estimation.states import unlike
from risctl.measuring.bench import wiring_of
from risctl.measuring.diagnosis import diagnose
from risctl.measuring.wiring import TURNS

GEOMETRY = {"frequency_hz": 5.3e9, "pitch_mm": (28, 28), "rows": 4, "columns": 6}
TX, RX = (0.2, 0.1, 0.3), (0.3, 0.1, 1.5)
PLACES = Place.of("tx", None, TX), Place.of("rx", None, RX)
SWAPPED = np.array([0.9, 0.6j + 0.2, -0.8j, -0.85 + 0.1j])


def board_of(profile="ideal-2bit", **keys):
    return Surface.from_profile(profile, **GEOMETRY | keys)


def line_of_sight(truth, believed, tx=TX, rx=RX):
    """The channel of a board that is mounted as `truth`, in the front view of `believed`."""
    h = risctl.steer(truth, tx_m=tx, rx_m=rx).h
    return h[np.argsort(truth.boards[0].own_index)][believed.boards[0].own_index]


def sizes(surface, w, h, c=1, count=240, noise_db=0.1):
    patterns = design(surface, "power", count, 0)
    noise = 10 ** (noise_db * np.random.default_rng(0).normal(size=count) / 20)
    return patterns, (np.abs(c + w[patterns] @ h) * noise)[:, None]


@pytest.mark.parametrize("alternate_rows", [False, True])
@pytest.mark.parametrize("turn", TURNS)
def test_powers_give_the_states_a_dead_element_and_a_config_that_mends_any_wiring(turn, alternate_rows):
    believed, truth = board_of(flip="vertical"), board_of(**turn, alternate_rows=alternate_rows)
    h = line_of_sight(truth, believed) * (np.arange(24) != 8)
    found = diagnose(believed.boards[0], *sizes(believed, SWAPPED, h), places=PLACES)
    assert unlike(found.coefficients, SWAPPED) < 0.02**2 and found.order == [0, 1, 3, 2] and not found.is_inverted
    assert (found.dead, found.undetermined, found.warnings) == ([8], [], ())
    assert np.abs(found.coefficients).max() < 1 + 1e-9
    Path("new.toml").write_text(found.profile, "utf-8")
    mended = board_of("new.toml", **{"flip": "vertical"} | found.wiring)
    assert mended.boards[0].own_index.tolist() == truth.boards[0].own_index.tolist()
    assert np.flatnonzero(mended.coefficients.std(axis=1) < 1e-9) == line_of_dead(truth, believed, 8)


def line_of_dead(truth, believed, element):
    return np.argsort(truth.boards[0].own_index)[believed.boards[0].own_index[element]]


def test_places_on_an_axis_or_out_of_sight_cannot_tell_the_wiring():
    surface, tx, rx = board_of(), (0, 0.1, 0.3), (0, 0.1, 1.5)
    on_axis = Place.of("tx", None, tx), Place.of("rx", None, rx)
    for h, places in (
        (line_of_sight(surface, surface, tx, rx), on_axis),
        (gaussian(np.random.default_rng(0), 24), PLACES),
    ):
        found = diagnose(surface.boards[0], *sizes(surface, SWAPPED, h), places=places)
        assert found.wiring is None and found.wiring_note.startswith("cannot tell")
    assert "mirror image" in found.warnings[0]


def test_places_that_are_three_degrees_off_still_tell_the_wiring():
    believed, truth = board_of(rows=2, columns=20), board_of(rows=2, columns=20, flip="horizontal")
    h = line_of_sight(truth, believed, rx=(RX[0] + 0.09, *RX[1:]))
    assert diagnose(believed.boards[0], *sizes(believed, SWAPPED, h), places=PLACES).wiring == {"flip": "horizontal"}


def test_a_shadow_that_wrong_wiring_scatters_is_not_dead():
    believed, shadow = board_of(), [0, 1, 10, 11]
    h = line_of_sight(board_of(alternate_rows=True), believed)
    h[shadow] = 0
    found = diagnose(believed.boards[0], *sizes(believed, SWAPPED, h), places=PLACES)
    assert (found.wiring, found.dead, found.undetermined) == ({"alternate_rows": True}, [], shadow)


def test_a_listed_element_keeps_its_state_unless_it_responds():
    Path("old.toml").write_text(
        'format=1\nname="n"\nrows=4\ncolumns=6\nstuck=[{element=8,state=1},{element=9,state=0}]\n'
        "[model]\nlevels=4\nphase_range_deg=360\nbeta_min=1"
    )
    surface = board_of()
    h = line_of_sight(surface, surface) * (np.arange(24) != 8)
    found = diagnose(board_of("old.toml").boards[0], *sizes(surface, SWAPPED, h))
    assert tomllib.loads(found.profile)["stuck"] == [{"element": 8, "state": 1}]


def test_an_inverted_board_is_named_and_columns_on_one_line_die_together():
    surface = board_of(group="columns")
    h = line_of_sight(board_of(flip="horizontal"), surface, rx=(0.3, -0.4, 1.5)) * (np.arange(24) % 6 != 2)
    places = PLACES[0], Place.of("rx", None, (0.3, -0.4, 1.5))
    found = diagnose(surface.boards[0], *sizes(surface, surface.coefficients[0, ::-1], h), places=places)
    assert found.is_inverted and found.dead == [2, 8, 14, 20]
    assert found.wiring == {"rotate": 180}


def test_two_states_are_kept_and_a_dead_row_is_found():
    surface = board_of("opensourceris")
    h = line_of_sight(surface, surface) * (np.arange(24) // 6 != 1)
    found = diagnose(surface.boards[0], *sizes(surface, surface.coefficients[0], h), places=PLACES)
    assert found.dead == list(range(6, 12)) and found.wiring == {}
    Path("new.toml").write_text(found.profile, "utf-8")
    assert load_profile("new.toml").measured == load_profile("opensourceris").measured


def test_many_states_give_the_model_that_made_them():
    Path("14.toml").write_text(
        'format=1\nname="n"\nrows=4\ncolumns=6\n[model]\nlevels=14\nphase_range_deg=360\nbeta_min=1'
    )
    surface, w = board_of("14.toml"), model_coefficients(14, 250, 0.4, 1.6, 70)
    found = diagnose(surface.boards[0], *sizes(surface, w, line_of_sight(surface, surface), count=400), places=PLACES)
    keys, miss = fit_relative_model(found.coefficients)
    assert unlike(found.coefficients, w) < 0.02**2 and found.order == list(range(14)) and miss < 0.02
    assert keys["phase_range_deg"] == pytest.approx(250, abs=15) and keys["beta_min"] == pytest.approx(0.4, abs=0.08)


def test_each_frequency_has_its_own_states_and_one_of_noise_is_left_out():
    surface, rng, band = board_of(), np.random.default_rng(0), np.array([5.2e9, 5.3e9, 5.4e9, 5.5e9])
    tables = [SWAPPED * np.exp(0.3j * n * np.array([0, 1, 0, 0])) for n in range(3)]
    h = line_of_sight(surface, surface)
    columns = [sizes(surface, w, h, c=2j**n)[1] for n, w in enumerate(tables)] + [rng.random((240, 1))]
    found = diagnose(surface.boards[0], sizes(surface, SWAPPED, h)[0], np.hstack(columns), band, PLACES)
    Path("new.toml").write_text(found.profile, "utf-8")
    assert all(
        unlike(board_of("new.toml", frequency_hz=hz).coefficients[0], w) < 0.02**2
        for hz, w in zip(band[:3], tables, strict=True)
    )
    assert len(load_profile("new.toml").measured) == 3 and "left out" in found.warnings[0]
    assert found.frequency_hz == GEOMETRY["frequency_hz"]


def test_readings_that_support_no_result_are_refused_but_a_few_wild_ones_are_borne():
    surface = board_of()
    board, h = surface.boards[0], line_of_sight(surface, surface)
    patterns, good = sizes(surface, SWAPPED, h)
    for readings, reason in (
        (np.roll(good, 1), "predicts only"),
        (good * 0 + 1, "was the same"),
        (sizes(surface, SWAPPED, h, c=70)[1], "direct channel is 2. dB"),
    ):
        with pytest.raises(RisctlError, match=reason):
            diagnose(board, patterns, readings)
    good[::40] *= 2
    assert unlike(diagnose(board, patterns, good, places=PLACES).coefficients, SWAPPED) < 0.03**2


def test_weakly_lit_elements_are_never_dead():
    rng, (row, column) = np.random.default_rng(0), np.indices((16, 16)) - 7.5
    lights = {
        "a narrow beam": np.exp(-(row**2 + column**2) / 20),
        "a sharp shadow": np.where((row > 2) & (column > 2), 0.001, 1),
        "one element 20 dB down": np.where((row == 0.5) & (column == 0.5), 0.1, 1),
        **{f"fading {n}": gaussian(rng, 16, 16) for n in range(20)},
    }
    for name, light in lights.items():
        error = 0.06 if "fading" in name else 0.01
        dead, undetermined = dead_elements(np.abs(light + error * gaussian(rng, 16, 16)), np.full((16, 16), error))
        assert not dead.any() and undetermined.any() == ("20 dB" not in name), name


def test_alternate_rows_reverse_on_the_wire_and_change_no_fingerprint_unless_used():
    plain, snake = (Surface.from_profile("ideal-2bit", rows=2, columns=2, alternate_rows=on) for on in (False, True))
    assert snake.encode(np.arange(4))[0].tolist() == [0, 1, 3, 2]
    assert "alternate_rows" not in f"{plain.description()}{wiring_of(plain.boards[0])}"
    assert wiring_of(Surface.from_description(snake.description()).boards[0])["alternate_rows"]
    with pytest.raises(InputError, match="alternate_rows"):
        board_of(alternate_rows=True, group="columns", send="groups")


def test_an_element_without_a_state_needs_format_2():
    text = 'name="n"\nrows=1\ncolumns=2\nstuck=[{element=1}]\n[[measured]]\namplitude_db=[0,0]\nphase_deg=[0,90]'
    Path("p.toml").write_text("format=1\n" + text)
    with pytest.raises(InputError, match="format = 2"):
        load_profile("p.toml")
    Path("p.toml").write_text("format=2\n" + text)
    assert Surface.from_profile("p.toml").coefficients[1] == pytest.approx([0.5 + 0.5j] * 2)


def test_a_live_board_is_calibrated_resumed_and_then_steers(start, cli):
    flawed = Path(__file__).parents[2] / "examples/flawed_board/states.toml"
    text = flawed.read_text().replace("rows = 16", "rows = 4").replace("columns = 16", "columns = 6")
    Path("true.toml").write_text("\n".join(line for line in text.splitlines() if not line.startswith("stuck")))
    options = {"true_profile": "true.toml", "stuck": [{"element": 8, "state": 1}]}
    daemon = start(SIM | {"name": "other"}, SIM | GEOMETRY | {"profile": "ideal-2bit", "options": options})
    client, surface, taken = daemon.client, board_of(), []
    h = np.append(np.ones(6), line_of_sight(surface, surface))

    def meter(until=np.inf, moved=np.inf):
        taken.append(1)
        if len(taken) > until:
            raise RisctlError("unplugged")
        return 20 * np.log10(abs(client.simulate(0, h if len(taken) < moved else h * (np.arange(30) < 6))))

    asked = {"board": "wall", "tx_m": TX, "rx_m": RX, "save": "c.csv", "readings": 160}
    with pytest.raises(RisctlError, match="unplugged"):
        client.calibrate(lambda: meter(until=100), **asked)
    with pytest.raises(RisctlError, match="unplugged"):  # In the second reading of the check.
        client.calibrate(lambda: meter(until=162), **asked)
    found = client.calibrate(meter, **asked)
    assert len(taken) == 3 + found.readings + 48 and found.dead == [8] and found.wiring == {}
    assert found.new_gain_db > found.old_gain_db + 1 and client.status()["lease"] is None

    saved = "calibrate -o new.toml --from c.csv --board wall --config daemon.toml --tx-m 0.2,0.1,0.3 --rx-m 0.3,0.1,1.5"
    assert "element 8" in cli(saved, "--plot", "p.png").out and Path("p.png").stat().st_size
    assert "--force" in cli(saved, code=2).err and cli(saved, "--force", "--json").json["dead"] == [8]
    assert "Relative" in tomllib.loads(Path("new.toml").read_text())["description"]
    beam, truth = risctl.steer(board_of("new.toml"), tx_m=TX, rx_m=RX), board_of("true.toml")
    live = beam.h * (np.arange(24) != 8)
    assert truth.power(0, live, beam.states) > 10**-0.05 * truth.solve(0, live).power

    config = Path("daemon.toml").read_text()
    Path("daemon.toml").write_text(config.replace('name = "wall"', 'name = "wall"\nrotate = 180'))
    assert "another wiring" in cli(saved, "--force", code=2).err
    taken.clear()
    with pytest.raises(RisctlError, match="fails its check"):
        client.calibrate(lambda: meter(moved=found.readings + 1), board="wall", readings=160)
    noise = "calibrate -o none.toml --board wall --simulate --readings 112 --snr-db -20 --endpoint"
    assert "predicts only" in cli(noise, daemon.ready["control"], code=1).err and not Path("none.toml").exists()


def test_packets_of_csi_will_do_and_a_pattern_that_reads_below_the_old_profiles_is_refused(running):
    client, rng, ticks = running(SIM | {"profile": "ideal-2bit"}).client, np.random.default_rng(0), count(-64)
    h = gaussian(rng, 6)

    def packet():
        return [client.simulate(1, h) * np.exp(2j * np.pi * rng.random(4))]

    found = client.calibrate(packet, kind="csi", readings=64)
    assert unlike(found.coefficients, 1j ** np.arange(4)) < 1e-4 and "names no frequencies" in found.warnings[-1]

    def fading():
        """The check reads the new profile's pattern third."""
        tick = next(ticks)
        return client.simulate(1, h) * (0.8 if tick > 0 and tick % 3 == 2 else 1)

    with pytest.raises(RisctlError, match="fails its check"):
        client.calibrate(fading, kind="complex", readings=64)
