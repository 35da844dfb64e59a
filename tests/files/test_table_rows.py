"""Which lines of a table are data. None that looks like data is dropped in silence."""

from pathlib import Path

import pytest

from risctl.errors import InputError
from risctl.files.fields import Fields
from risctl.files.table import Table


def table(text, note=None):
    Path("a.csv").write_text(text, encoding="utf-8")
    return Table(Path("a.csv"), note)


@pytest.mark.parametrize(
    ("text", "header", "rows"),
    [
        ("v,a\n0 V,-1 dB\n2,-4\n", ["v", "a"], [["0 V", "-1 dB"], ["2", "-4"]]),
        ("p,dbm\n0xA,-3 dBm\n0xB,-4 dBm\n", ["p", "dbm"], [["0xA", "-3 dBm"], ["0xB", "-4 dBm"]]),
        ("0xA,!0xB\n0xC,!0xD\n", None, [["0xA", "!0xB"], ["0xC", "!0xD"]]),
        ("False,True\nTRUE,FALSE\n", None, [["False", "True"], ["TRUE", "FALSE"]]),
        ("N; trace\n0;[1.5, 2, 3, 4]\n", ["N", "trace"], [["0", "[1.5, 2, 3, 4]"]]),
        ("N,trace,x\n0,[1.5, 2, 3, 4],7\n", ["N", "trace", "x"], [["0", "[1.5, 2, 3, 4]", "7"]]),
        ('N,trace\n0,"[1 2\n 3 4]"\n', ["N", "trace"], [["0", "[1 2  3 4]"]]),
        ('"a\n(dB)","b\n(deg)"\n1,2\n', ["a (dB)", "b (deg)"], [["1", "2"]]),
        ('a,b,note\n1,2,"\n3,4,"\n5,6,x\n', ["a", "b", "note"], [["1", "2"], ["3", "4"], ["5", "6", "x"]]),
        ("state,a,b\n#1,2,3\n#2,4,5\n", ["state", "a", "b"], [["#1", "2", "3"], ["#2", "4", "5"]]),
        ("# 1,2\n3,4\n", None, [["3", "4"]]),
        ("# f,a\n# GHz,dB\n3,4\n", ["f GHz", "a dB"], [["3", "4"]]),
        ("5.53 GHz\n1,2\n3,4\n", None, [["1", "2"], ["3", "4"]]),
        ("Carrier,5.5,GHz\nSize,8,8\nv,a,b\n1,2,3\n4,5,6\n", ["v", "a", "b"], [["1", "2", "3"], ["4", "5", "6"]]),
        ("Tx,10,dBm\n\np,a\nx,1\ny,2\nz,3\n", ["p", "a"], [["x", "1"], ["y", "2"], ["z", "3"]]),
        ("on,,off\nre,im,re,im\n1,2,3,4\n", ["on re", "on im", "off re", "off im"], [["1", "2", "3", "4"]]),
        ("p,5.2GHz,5.8GHz\n0xA,1,2\n", ["p", "5.2GHz", "5.8GHz"], [["0xA", "1", "2"]]),
        ("ref,0xA,-3 dBm\n1,0xB,-4 dBm\n", None, [["ref", "0xA", "-3 dBm"], ["1", "0xB", "-4 dBm"]]),
        ("1,2,3,p\n0,1,1,-4\n", ["1", "2", "3", "p"], [["0", "1", "1", "-4"]]),
        ("bias (V) gain (dB)\n1 2\n", ["bias(V)", "gain(dB)"], [["1", "2"]]),
        ("bias voltage   gain\n-----------\n1 2\n", ["bias voltage", "gain"], [["1", "2"]]),
        ("t|p|w\n9:00|0xA|0,5\n", ["t", "p", "w"], [["9:00", "0xA", "0,5"]]),
        ("201\na,b\n1,2\n", ["a", "b"], [["1", "2"]]),
    ],
)
def test_header_and_rows(text, header, rows):
    found = table(text)
    assert found.header == header
    assert [[cell for cell in row.cells if cell] for row in found] == rows


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state,a,b\noff,1,2\n#2,3,4\non,5,6\n", "looks like data: line 3"),
        ("% 1,2\n3,4\n", "looks like data: line 1"),
        ("off,1\non,2,3\nmid,4,5\n", "title: line 1"),
        ("state,a,b\noff,n/a,n/a\non,5,6\n", "title: line 1"),
        ('a,b\n"5,500",2\n', "the comma in 5,500 is a decimal mark"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(text, words):
    found = table(text)
    for row in found:
        found.number(row, 1 if "comma" not in words else 0)
    assert words in Fields(found).understood({})


def test_a_commented_out_row_of_a_long_log_is_warned_of_but_a_comment_is_not():
    notes = []
    assert len(list(table("# rows: 300\n" + "1 2\n" * 300 + "#3 4\n", notes.append))) == 300
    assert len(notes) == 1 and "data: line 302 " in notes[0]


@pytest.mark.parametrize("cell", ["5,500,000,000", "1,234.5", "1.234,5", "5 500 000", "5'500"])
def test_thousands_separators_are_named(cell):
    found = table(f'label,f\nlow,"{cell}"\n')
    with pytest.raises(InputError, match=r"line 2, column 2 .* has thousands separators"):
        found.number(next(iter(found)), 1)


def test_rows_above_a_line_of_words_are_no_notes():
    assert [row.line for row in table("a,1,2\n\nlost,the,link\nb,3,4\nc,5,6\n")] == [1, 3, 4, 5]
