"""Wiring, groups, stuck elements and several boards, against exhaustive search."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from rig import channel
from risctl import Surface

FLAWED = """
format = 1
name = "flawed"
rows = 2
columns = 3
codes = [5, 0, 2]
stuck = [{element = 1, state = 2}]
corrections = [{element = 3, amplitude_db = -20, phase_deg = [0, 90, 180]}]
[[measured]]
amplitude_db = [0, 0, 0]
phase_deg = [0, 90, 180]
"""


@pytest.mark.parametrize(
    ("mounting", "front"),
    [
        ({}, [[0, 1, 2], [3, 4, 5]]),
        ({"flip": "horizontal"}, [[2, 1, 0], [5, 4, 3]]),
        ({"flip": "vertical"}, [[3, 4, 5], [0, 1, 2]]),
        ({"transpose": True}, [[0, 3], [1, 4], [2, 5]]),
        ({"rotate": 90}, [[3, 0], [4, 1], [5, 2]]),
        ({"rotate": 270, "flip": "horizontal"}, [[0, 3], [1, 4], [2, 5]]),
        ({"invert": True}, [[15, 14, 13], [12, 11, 10]]),
    ],
)
def test_wiring_maps_the_front_view_to_the_wire(mounting, front):
    Path("p.toml").write_text('format=1\nname="p"\nrows=2\ncolumns=3\nmodel={levels=16,phase_range_deg=360,beta_min=1}')
    surface = Surface.from_profile("p.toml", **mounting)
    (codes,) = surface.encode(surface.checked(front))
    assert codes.tolist() == [0, 1, 2, 3, 4, 5]
    assert surface.boards[0].decode(codes).tolist() == np.ravel(front).tolist()


def test_stuck_elements_corrections_and_codes():
    Path("p.toml").write_text(FLAWED)
    surface = Surface.from_profile("p.toml", flip="horizontal")
    assert surface.coefficients[1] == pytest.approx([-1, -1, -1])
    assert surface.coefficients[5] == pytest.approx([0.1, -0.1, 0.1])
    assert surface.solve(1, np.ones(6)).states[1] == 2
    assert surface.encode(np.array([0, 1, 2, 0, 0, 0]))[0].tolist() == [2, 0, 5, 5, 5, 5]


@pytest.mark.parametrize(
    ("group", "lines"), [([1, 1], range(6)), ("columns", [0, 1, 2] * 2), ("rows", [0] * 3 + [1] * 3)]
)
def test_unlike_boards_with_groups_are_solved_jointly_and_exactly(group, lines):
    Path("p.toml").write_text(FLAWED)
    parts = [
        Surface.from_profile("p.toml", group=group),
        Surface.from_profile("ideal-1bit", rows=2, columns=2, group=[2, 1]),
    ]
    surface = Surface([part.boards[0] for part in parts])
    patterns = [
        [*(first[line] for line in lines), *second, *second]
        for first in itertools.product(range(3), repeat=max(lines) + 1)
        for second in itertools.product(range(2), repeat=2)
    ]
    reflections = surface.coefficients[np.arange(10), patterns]
    for seed in range(20):
        values = channel(10, seed)
        solution = surface.solve(values[0], values[1:])
        assert solution.states.tolist() in patterns
        best = pytest.approx(np.abs(values[0] + reflections @ values[1:]).max() ** 2)
        assert solution.power == best and surface.power(values[0], values[1:], solution.states) == best


def test_a_group_takes_one_state_and_can_be_sent_as_one_code():
    surface = Surface.from_profile("ideal-2bit", rows=2, columns=3, group="columns", send="groups")
    assert surface.encode(surface.checked([[3, 1, 2]] * 2))[0].tolist() == [3, 1, 2]
    with pytest.raises(ValueError, match="elements 0 and 3 are in one group"):
        surface.checked([[3, 1, 2], [0, 1, 2]])


# Which of the board's own elements is at each place in the front view.
TURNS = [
    ({"rotate": 90}, [[3, 0], [4, 1], [5, 2]]),
    ({"rotate": 180}, [[5, 4, 3], [2, 1, 0]]),
    ({"rotate": 270}, [[2, 5], [1, 4], [0, 3]]),
    ({"transpose": True}, [[0, 3], [1, 4], [2, 5]]),
    ({"transpose": True, "rotate": 90}, [[2, 1, 0], [5, 4, 3]]),
]


@pytest.mark.parametrize(("mounting", "own"), TURNS)
def test_flaws_and_pitch_turn_with_the_board(mounting, own):
    Path("p.toml").write_text("pitch_mm = [20, 13]" + FLAWED)
    surface = Surface.from_profile("p.toml", **mounting)
    stuck, weak = (np.ravel(own).tolist().index(element) for element in (1, 3))
    assert surface.coefficients[stuck] == pytest.approx([-1, -1, -1])
    assert surface.coefficients[weak] == pytest.approx([0.1, -0.1, 0.1])
    assert surface.solve(100, 1.0 * (np.arange(6) != weak)).states.tolist() == [2 * (n == stuck) for n in range(6)]
    assert surface.boards[0].pitch_mm == ((20, 13) if len(own) == 2 else (13, 20))


@pytest.mark.parametrize(
    ("mounting", "front", "wire"),
    [
        ({"rotate": 90, "group": "rows"}, [[3, 3], [1, 1], [2, 2]], [[3, 1, 2]]),
        ({"rotate": 90, "group": "columns"}, [[3, 1]] * 3, [[1], [3]]),
        ({"rotate": 270, "group": "rows"}, [[3, 3], [1, 1], [2, 2]], [[2, 1, 3]]),
        ({"transpose": True, "group": "columns"}, [[3, 1]] * 3, [[3], [1]]),
        ({"transpose": True, "rotate": 90, "group": "columns"}, [[3, 1, 2]] * 2, [[2, 1, 3]]),
    ],
)
def test_groups_are_sent_in_a_turned_boards_own_order(mounting, front, wire):
    surface = Surface.from_profile("ideal-2bit", rows=2, columns=3, send="groups", **mounting)
    (board,), (codes,) = surface.boards, surface.encode(surface.checked(front))
    assert codes.reshape(board.wire_shape).tolist() == wire
    assert board.decode(codes).tolist() == np.ravel(front).tolist()


def test_invert_flips_every_bit_of_a_code():
    Path("p.toml").write_text(FLAWED)
    surface = Surface.from_profile("p.toml", invert=True)
    assert surface.encode(np.array([0, 1, 2] * 2))[0].tolist() == [2, 7, 5] * 2


def test_a_stuck_element_keeps_its_correction():
    Path("p.toml").write_text(FLAWED.replace("element = 1", "element = 3"))
    assert Surface.from_profile("p.toml").coefficients[3] == pytest.approx([0.1, 0.1, 0.1])


def test_each_board_keeps_its_own_states_and_stuck_elements():
    Path("p.toml").write_text(FLAWED)
    parts = [Surface.from_profile("ideal-1bit", rows=1, columns=2), Surface.from_profile("p.toml")]
    surface = Surface([part.boards[0] for part in parts])
    assert surface.coefficients[0, 2] == surface.coefficients[0, 1]
    assert surface.solve(100, [0, 0, 1, 1, 1, 0, 1, 1]).states.tolist() == [0, 0, 0, 2, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="element 1 has state 2; its states run from 0 to 1"):
        surface.checked([0, 2, 2, 2, 2, 2, 2, 2])
