"""Patterns as other programs write them, and the advice that `push` gives about them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from rig import SIM
from risctl import InputError, Surface
from risctl.surfaces.pattern_files import PatternOptions, read_patterns
from risctl.surfaces.patterns import to_hex

SURFACE = Surface.from_profile("ideal-1bit", rows=8, columns=8)
BOOK = np.random.default_rng(3).integers(0, 2, (3, 64))
HEX = [to_hex(states, SURFACE)[2:] for states in BOOK]


def grid(values, separator=",", width=8):
    return "".join(separator.join(map(str, row)) + "\n" for row in values.reshape(-1, width))


def read(text, surface=SURFACE, **options):
    Path("p.txt").write_text(text)
    notes = []
    patterns = read_patterns("p.txt", surface, options=PatternOptions(**options), note=notes.append)
    return [pattern.states.tolist() for pattern in patterns], notes


@pytest.mark.parametrize(
    "text",
    [
        grid(BOOK, ""),
        grid(BOOK, "", 64),
        grid(BOOK > 0),
        "a,b,c,d,e,f,g,h\n" + grid(BOOK),
        ",".join(f"s{n}" for n in range(63, -1, -1)) + "\n" + grid(BOOK[:, ::-1], width=64),
        "".join(f"0x{digits} steering_30deg_azimuth_10deg 20240131120000\n" for digits in HEX),
        "".join(f"{digits} steering_30deg_azimuth_10deg # was 0x12\n" for digits in HEX),
        "Codebook of 3\nid,hex\n" + "".join(f"{n},{digits}\n" for n, digits in enumerate(HEX)),
        str(BOOK.tolist()),
        "pattern\n" + grid(BOOK, width=1),
        "3 patterns\n" + "".join(f"0x{digits}\n" for digits in HEX),
    ],
    ids=range(11),
)
def test_forms_are_read_and_say_how(text):
    states, notes = read(text)
    assert states == BOOK.tolist() and len(notes) == 1 and "3 pattern(s)" in notes[0]


@pytest.mark.parametrize("first", ["1,0", "1,1.23457E+15", "1,", f"1,{HEX[0][:5]}"])
def test_a_damaged_first_line_is_no_title(first):
    with pytest.raises(InputError, match="line 2: expected one pattern"):
        read(f"id,hex\n{first}\n2,{HEX[1]}\n")


def test_a_year_in_a_title_is_no_pattern():
    assert read("Beams 2024\nF000\n", Surface.from_profile("ideal-1bit", rows=4, columns=4))[0] == [[1] * 4 + [0] * 12]


def test_a_pattern_in_a_comment_is_mentioned():
    assert "line 1" in read(f"# 0x{HEX[0]}\n0x{HEX[1]}\n")[1][-1]


def test_boards_share_a_line():
    two = Surface([Surface.from_profile("ideal-1bit", rows=8, columns=8, name=name).boards[0] for name in "ab"])
    assert read(f"b,a\n0x{HEX[1]},0x{HEX[0]}", two)[0] == [BOOK[:2].ravel().tolist()]
    for line in (f"!0x{HEX[0]} !0x{HEX[1]} [1]", f"7,{HEX[0]},{HEX[1]}", f"0x{HEX[0]}{HEX[1]}"):
        assert read(line, two)[0] == [BOOK[:2].ravel().tolist()]
    with pytest.raises(InputError, match=r"parts have \[15, 17\]"):
        read(f"0x{HEX[0][1:]} 0x0{HEX[1]}", two)
    with pytest.raises(InputError, match="2 patterns for 1 board"):
        read(f"0x{HEX[0]} 0x{HEX[1]}")


def test_digits_that_could_be_hex_or_rows_are_refused():
    small = Surface.from_profile("ideal-1bit", rows=4, columns=4)
    with pytest.raises(InputError, match="0x in front of hex, or spaces"):
        read("0110\n" * 4, small)
    assert read("0 1 1 0\n" * 4, small)[0] == [[0, 1, 1, 0] * 4]
    assert read("0x0110\n" * 4, small)[0] == [[0] * 7 + [1, 0, 0, 0, 1] + [0] * 4] * 4


def test_fields_name_the_column_of_hex():
    text = "".join(f"0x{digits},0xFF\n" for digits in HEX)
    assert read(text, fields="pattern,skip")[0] == BOOK.tolist()


def test_a_binary_codebook_is_named():
    with pytest.raises(InputError, match=r"\.cbk"):
        read("RISCBK01\x03\0\0\0")


def test_the_advice_of_push_leads_to_the_right_pattern(start, cli):
    daemon = start(SIM | {"profile": "ideal-1bit", "rows": 8, "columns": 8})
    savemat("ones.mat", {"configs": BOOK + 1.0})
    Path("signs.csv").write_text(grid(1 - 2 * BOOK))
    Path("degrees.csv").write_text(grid(180 * BOOK))
    Path("indexed.csv").write_text(grid(np.column_stack([range(3), BOOK]), width=65))
    for name in ("ones.mat", "signs.csv", "degrees.csv", "indexed.csv"):
        cli(f"push all-off {daemon.option}")
        line = f"push {name} --id 1 {daemon.option}"
        advice = re.search(r"pass (--[a-z-]+[ =][^;\s]+)", cli(line, code=2).err)[1]
        cli(f"{line} {advice}")
        assert daemon.board()["states"] == BOOK[1].tolist()

    Path("marked.txt").write_text("".join(f"!0x{digits} [{n}]\n" for n, digits in enumerate(HEX, 1)))
    assert "marked [3]; --mark 2 gives" in cli(f"push marked.txt --id 2 {daemon.option}").err
    assert daemon.board()["states"] == BOOK[2].tolist()
    cli(f"push marked.txt --mark 2 {daemon.option}")
    assert daemon.board()["states"] == BOOK[1].tolist()


def test_words_are_states_by_their_labels_or_by_a_list():
    text = "a,b,c,d,e,f,g,h\n" + grid(np.where(BOOK, "ON", "Off")) + ",,,,,,,\n"
    labelled = Surface.from_profile("opensourceris", 5.53e9, rows=8, columns=8)
    assert read(text, labelled)[0] == BOOK.tolist()
    assert read(text, labelled, state_values="on,off")[0] == (1 - BOOK).tolist()
    with pytest.raises(InputError, match="--state-values off,on"):
        read(text)
    assert read(text, state_values="off,on")[0] == BOOK.tolist()
    with pytest.raises(InputError, match="does not list"):
        read(grid(BOOK), state_values="on,off")
    with pytest.raises(InputError, match="list them with --state-values"):
        read(grid(np.where(BOOK, "H", "L")))


@pytest.mark.parametrize(
    ("low", "high", "listed"), [("L", "H", "l,h"), ("0°", "180°", "0,180"), (0, np.pi, "0,3.1416")]
)
def test_listed_states_may_be_letters_or_have_units(low, high, listed):
    assert read(grid(np.where(BOOK, high, low), "\t"), state_values=listed)[0] == BOOK.tolist()


def test_a_grid_may_stand_anywhere_in_its_sheet():
    assert read("".join(f",,{line}\n" for line in grid(BOOK).splitlines()))[0] == BOOK.tolist()


def test_elements_out_of_order_are_refused():
    def listed(order):
        return "index,state\n" + "".join(f"{n},{BOOK[0, n]}\n" for n in order)

    shuffled = np.roll(range(64), 5)
    with pytest.raises(InputError, match="not in the order of column 1"):
        read(listed(shuffled))
    assert read(listed(shuffled), fields="1=skip")[0] == [BOOK[0, shuffled].tolist()]
    with pytest.raises(InputError, match="not in the order of column 1"):
        read(listed(range(63, -1, -1)))


def test_a_json_list_may_hold_hex():
    assert read(json.dumps([f"0x{digits}" for digits in HEX]))[0] == BOOK.tolist()


def test_columns_named_as_beams_hold_a_pattern_each():
    book = np.random.default_rng(4).integers(0, 2, (8, 64))
    assert read(",".join(f"beam{n}" for n in range(8)) + "\n" + grid(book.T))[0] == book.tolist()


@pytest.mark.parametrize(("header", "prefix"), [("label,hex\n", ""), ("label,hex\n", "0x"), ("", "0x")])
def test_the_labels_of_a_codebook_written_by_hand_stay_whole(header, prefix):
    labels = ["left", "1/2", "1", "face", "-7.5", "up, a bit"]
    Path("p.csv").write_text(header + "".join(f'"{label}",{prefix}a{n}0f\n' for n, label in enumerate(labels)))
    patterns = read_patterns("p.csv", Surface.from_profile("ideal-1bit", rows=4, columns=4))
    assert [pattern.mark for pattern in patterns] == labels


@pytest.mark.parametrize("form", ["b={} a={}", "# b a\n{} {}", "hex_B,hex_A\n{},{}"])
def test_boards_go_by_their_names(form):
    two = Surface([Surface.from_profile("ideal-1bit", rows=8, columns=8, name=name).boards[0] for name in "ab"])
    assert read(form.format(HEX[1], HEX[0]), two)[0] == [BOOK[:2].ravel().tolist()]
