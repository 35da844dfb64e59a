"""Steering, against an array factor worked out here from path lengths."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from rig import SIM
from risctl import InputError, Surface, steer

WAVELENGTH_MM = 60
BOARD = {"frequency_hz": 299_792_458e3 / WAVELENGTH_MM, "rows": 8, "columns": 14, "pitch_mm": [25, 20]}


def far(azimuth, elevation):
    azimuth, elevation = math.radians(azimuth), math.radians(elevation)
    return 1e7 * np.array(
        [math.sin(azimuth) * math.cos(elevation), math.sin(elevation), math.cos(azimuth) * math.cos(elevation)]
    )


@cache
def element_places(centres):
    return np.array([(x + 25 * (c - 6.5), 20 * (3.5 - r), 0) for x in centres for r in range(8) for c in range(14)])


def array_factor(states, tx_mm, rx_mm, centres=(0,)):
    points = element_places(centres)
    lengths = np.linalg.norm(points - tx_mm, axis=1) + np.linalg.norm(points - rx_mm, axis=1)
    return abs((1j ** np.array(states) * np.exp(-2j * np.pi * lengths / WAVELENGTH_MM)).sum())


@pytest.mark.parametrize(("tx", "rx"), [((0, 0), (30, 10)), ((-20, 15), (-10, -25)), ((40, 0), (-35, 20))])
def test_the_beam_points_where_it_was_asked_to(tx, rx):
    states = steer(Surface.from_profile("ideal-2bit", **BOARD), tx_deg=tx, rx_deg=rx).states
    directions = [(azimuth, elevation) for azimuth in range(-80, 81, 5) for elevation in range(-80, 81, 5)]
    assert max(directions, key=lambda direction: array_factor(states, far(*tx), far(*direction))) == rx


def test_two_boards_focus_on_a_near_point_and_push(start, cli):
    boards = [SIM | BOARD | {"name": str(x), "profile": "ideal-2bit", "position_mm": [x, 0, 0]} for x in (-200, 230)]
    daemon = start(*boards)
    result = cli(f"steer --tx-m -0.3,0.1,0.8 --rx-m 0.2,-0.1,0.5 --push --plot beam.png --json {daemon.option}").json
    assert daemon.board(0)["states"] + daemon.board(1)["states"] == result["states"]
    at_focus, behind = (
        array_factor(result["states"], (-300, 100, 800), np.multiply((200, -100, 500), k), (-200, 230)) for k in (1, 3)
    )
    assert at_focus > 0.88 * 224 and behind < at_focus / 2
    assert Path("beam.png").read_bytes().startswith(b"\x89PNG")


def test_missing_geometry_is_named(cli):
    assert "--frequency" in cli("steer --profile ideal-2bit --tx-deg 0 --rx-deg 10", code=2).err
    assert "pitch_mm" in cli("steer --profile ideal-2bit --frequency 5e9 --tx-deg 0 --rx-deg 10", code=2).err
    with pytest.raises(InputError, match="z above 0"):
        steer(Surface.from_profile("ideal-2bit", **BOARD), tx_deg=0, rx_m=(0, 0, -1))


def test_two_receivers_are_both_served_and_a_null_is_dark():
    surface = Surface.from_profile("ideal-2bit", **BOARD)
    beam = steer(surface, tx_deg=(5, 0), rx_deg=[(30, 10), (-25, 0)], null_deg=(20, 5))
    first, second, dark = (array_factor(beam.states, far(5, 0), far(*at)) ** 2 for at in [(30, 10), (-25, 0), (20, 5)])
    assert min(first, second) > 0.25 * 112**2 and dark < 1.1e-4 * 112
    assert beam.optimum.powers[:2] == pytest.approx([first, second], rel=1e-3)
    assert beam.power == pytest.approx(first + second, rel=1e-3)
    alone = steer(surface, tx_deg=(5, 0), rx_deg=[(30, 10)])
    assert alone.optimum is None and (alone.states == steer(surface, tx_deg=(5, 0), rx_deg=(30, 10)).states).all()


def test_a_band_has_each_frequency_s_own_path():
    surface = Surface.from_profile("ideal-2bit", **BOARD)
    band = BOARD["frequency_hz"] * np.array([0.9, 1.1])
    beam = steer(surface, tx_deg=0, rx_deg=50, frequencies_hz=band)
    for h, frequency in zip(beam.h[0], band, strict=True):
        own = Surface.from_profile("ideal-2bit", **BOARD | {"frequency_hz": frequency})
        assert h == pytest.approx(steer(own, tx_deg=0, rx_deg=50).h)
    with pytest.raises(InputError, match="in Hz"):
        steer(surface, tx_deg=0, rx_deg=50, frequencies_hz=[5.4, 5.5])


def test_the_command_says_what_is_unproven_and_what_was_missed(cli):
    start = "steer --profile opensourceris --frequency 5.53GHz --tx-m 0,0,0.5 --rx-deg 30,10"
    met = cli(f"{start} --rx-m 0,-0.5,2 --null-deg 10,0 --weights 1,2 --plot beam.svg")
    assert "not proven best; no pattern is more than" in met.out and "missed" not in met.out
    assert "null 2 at 10,0 deg" in met.out and "o null" in Path("beam.svg").read_text()
    missed = cli(f"{start} --null-deg 10,0 --band 5.2:5.8GHz --null-db -90 --json")
    assert missed.json["missed"] == [1] and f"null 1 reached {missed.json['depths_db'][1]:.1f} dB" in missed.err
    assert "unit" in cli(f"{start} --band 5.2:5.8", code=2).err
