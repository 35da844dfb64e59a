"""Files as LabVIEW, MATLAB, pandas and spreadsheets save them, and whether the advice in an error works."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from rig import gaussian
from risctl import InputError, Surface
from risctl.logs.channel_log import open_log
from risctl.logs.channel_options import LogOptions
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.surfaces.pattern_files import PatternOptions, read_patterns

SURFACE = Surface.from_profile("ideal-1bit", rows=2, columns=4)
CODES = [0x63, 0x0A, 0, 0xD7, 0x19, 0xCE, 0x05, 0xAB, 0x6F, 0x15, 0x22, 0xA5]
STATES = np.unpackbits(np.array(CODES, dtype=np.uint8)[:, None], axis=1).astype(int)
DB = np.array([-36.77, -34.04, -38.94, -34.99, -38.15, -30.82, -35.83, -36.56, -37.26, -42.88, -38.08, -53.23])
RECORDS = [{"config": states.tolist(), "rssi": db} for states, db in zip(STATES, DB, strict=True)]
CHANNEL = gaussian(np.random.default_rng(0), 3, 9).round(4)
BOOK = STATES[[0, 3, 4]]


def table(header, form, levels=DB):
    rows = [
        form.format(n=n, code=CODES[n], s=STATES[n], list=STATES[n].tolist(), db=db, comma=str(db).replace(".", ","))
        for n, db in enumerate(levels)
    ]
    return "\n".join([header] * bool(header) + rows) + "\n"


def each(form, separator=","):
    return separator.join(form.replace("#", str(n)) for n in range(8))


def grid(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def labview(names, rows, separator="\t", x=str):
    """With a segment for each half of the rows."""
    count = len(names)
    start = [["LabVIEW Measurement", ""], ["Writer_Version", 2], ["Time", "10:00:00.125"], ["***End_of_Header***"]]
    head = [[""], ["Channels", count], ["Samples", *[1] * count], ["X0", *[0.0] * count], ["***End_of_Header***"]]
    head.append(["X_Value", *names, "Comment"])
    rows = [[x(n / 2), *(f"{value:.6f}" for value in row)] for n, row in enumerate(rows)]
    return grid(start + head + rows[: len(rows) // 2] + head + rows[len(rows) // 2 :], separator)


def readings(text, **options):
    Path("r.txt").write_text(text)
    notes = []
    return read_readings(Path("r.txt"), SURFACE, ReadingOptions(**options), notes.append), " ".join(notes)


def patterns(text, **options):
    Path("p.txt").write_text(text)
    return [pattern.states.tolist() for pattern in read_patterns("p.txt", SURFACE, options=PatternOptions(**options))]


def channel(text, **options):
    Path("c.txt").write_text(text)
    log = open_log(Path("c.txt"), [(2, 4)], LogOptions(**options), lambda text: None)
    return np.array([estimate.values for estimate in log.estimates])


LEVELS = [*each("s#").split(","), "Power (dBm)"], np.column_stack([STATES, DB])
READINGS = {
    "lvm": labview(*LEVELS),
    "lvm with commas": labview(*LEVELS, ","),
    "lvm with decimal commas": labview(*LEVELS).replace(".", ","),
    "lvm with no x": labview(*LEVELS, x=lambda time: ""),
    "writetable": table(f"Time,{each('pattern_#')},RxPower_dBm", f"14-Mar-2026 10:00:00,{each('{s[#]}')},{{db}}"),
    "lists": table("config,rssi", '"{list}",{db}'),
    "arrays": table(",config,rssi", "{n},{s},{db}"),
    "tuples": table("config,rssi", '"{list}",{db}').replace("[", "(").replace("]", ")"),
    "json lines": "# hall B\n" + "\n".join(map(json.dumps, RECORDS)),
    "json records": json.dumps(RECORDS, indent=1),
    "json columns": json.dumps({key: {n: record[key] for n, record in enumerate(RECORDS)} for key in RECORDS[0]}),
    "json split": json.dumps({"columns": ["config", "rssi"], "data": [list(record.values()) for record in RECORDS]}),
    "json with notes": json.dumps({"room": "lab", "readings": RECORDS}),
    "json lists": json.dumps({"states": STATES.reshape(-1, 2, 4).tolist(), "power_db": DB.tolist()}),
    "json truths": json.dumps([record | {"config": list(map(bool, record["config"]))} for record in RECORDS]),
    "hex()": table("pattern,power_dbm", "{code:#x},{db}"),
    "bin()": table("pattern,power_dbm", "{code:#b},{db}"),
    "mat2str": "% states, dBm\n[" + grid(LEVELS[1], " ").strip().replace("\n", ";") + "]",
}


@pytest.mark.parametrize("form", READINGS)
def test_readings(form):
    data, _ = readings(READINGS[form])
    assert (data.states.tolist(), data.values.tolist()) == (STATES.tolist(), DB.tolist())


def test_states_beside_a_response_may_be_complex():
    data, _ = readings(table("", each("{s[#]}+0i") + ",{db}+{n}i"))
    assert (data.states.tolist(), data.values.tolist()) == (STATES.tolist(), (DB + 1j * np.arange(12)).tolist())


MARKS = ["-99.9000015", "-128", "-140", "-200", "99.0", "127", "-999", "-32768", "9.91e37", "9.91e37 dBm"]


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "None", "-inf", *MARKS])
def test_rows_with_no_reading_are_left_out_and_named(mark):
    data, notes = readings(table("pattern,rsrp_dbm", "0x{code:02X},{db}", [*DB[:3], mark, *DB[4:8], mark, *DB[9:]]))
    assert data.states.tolist() == np.delete(STATES, [3, 8], axis=0).tolist()
    assert data.values.tolist() == np.delete(DB, [3, 8]).tolist()
    assert "2 of 12 rows" in notes and "(lines 5, 10)" in notes


@pytest.mark.parametrize("right", [DB + 134, [*(DB[1:] - 60).round(), -128], [*DB[1:], -120]])
def test_levels_that_could_be_marks_are_kept_among_their_like(right):
    assert readings(table("pattern,power_db", "0x{code:02X},{db}", right))[0].values == pytest.approx(right)


def test_a_lone_0_db_is_kept_with_a_warning():
    data, notes = readings(table("pattern,power_db", "0x{code:02X},{db}", [0, *DB[1:]]))
    assert data.values[0] == 0 and "one reading is 0 dB" in notes


def test_a_gap_in_one_receivers_column_takes_the_whole_row():
    text = table("pattern,a_db,b_db", "0x{code:02X},-4{n}.5,{db}", [DB[0], "", *DB[2:]])
    data, _ = readings(text, power_db="a_db,b_db")
    assert (data.states[1].tolist(), data.values[1].ravel().tolist()) == (STATES[2].tolist(), [-42.5, DB[2]])


PATTERNS = {
    "mat2str": "".join(f"[{grid(states.reshape(2, 4), ' ').strip()}]".replace("\n", ";") + "\n" for states in BOOK),
    "assignment": "book = [" + grid(BOOK, ", ").strip().replace("\n", ";\n  ") + "];",
    "logical": "[" + grid(BOOK > 0, " ").lower().strip().replace("\n", ";") + "]",
    "print": str(BOOK.reshape(3, 2, 4)),
    "repr": repr(BOOK.astype(np.uint8)),
    "comments": "% three beams\nbook = [" + grid(BOOK, " ").replace("\n", "  % a beam\n") + "];\n% end",
    "json with a comment": "// three beams\n" + json.dumps(BOOK.tolist()),
    "json under a key": json.dumps({"rows": 2, "patterns": BOOK.tolist()}),
    "json bare hex": json.dumps([f"{CODES[n]:02X}" for n in (0, 3, 4)]),
    "json bits": json.dumps(grid(BOOK, "").split()),
    "json hex by name": json.dumps({f"at {n}": f"0x{CODES[n]:02X}" for n in (0, 3, 4)}),
    "jsonencode": json.dumps([{"id": n + 1, "states": states.tolist()} for n, states in enumerate(BOOK)]),
    "json lines": "\n".join(json.dumps({"name": "a", "config": states.reshape(2, 4).tolist()}) for states in BOOK),
    "json hex": json.dumps([{"id": n, "hex": f"0x{CODES[n]:02X}"} for n in (0, 3, 4)]),
    "columns": grid(BOOK.T),
    "json by name": json.dumps(dict(zip(("left", "middle", "right"), BOOK.tolist(), strict=True))),
    "pandas columns": grid([["", 0, 1, 2], *np.column_stack([range(8), BOOK.T])]),
    "places": grid([["col", "row", "a", "b", "c"], *([n // 2, n % 2, *BOOK[:, n % 2 * 4 + n // 2]] for n in range(8))]),
    "German": grid(np.where(BOOK, "WAHR", "FALSCH"), ";"),
    "labels with commas": "name;hex\n" + "".join(f"az 1,{n};{CODES[n]:02X}\n" for n in (0, 3, 4)),
}


@pytest.mark.parametrize("form", PATTERNS)
def test_patterns(form):
    assert patterns(PATTERNS[form]) == BOOK.tolist()


@pytest.mark.parametrize("shape", [(8,), (2, 4)])
@pytest.mark.parametrize("count", [1, 4, 8])  # With 4 or 8, the lists would also fit as columns of grids or of rows.
def test_each_named_list_of_a_json_object_is_a_pattern(count, shape):
    names = ["states", *"bcdefgh"][:count]
    text = json.dumps({name: states.reshape(shape).tolist() for name, states in zip(names, STATES, strict=False)})
    assert patterns(text) == STATES[:count].tolist()


PAIRS = CHANNEL.view(float)
CHANNELS = {
    "lvm": labview([f"h{n}_{part}" for n in range(9) for part in ("re", "im")], PAIRS),
    "lvm with no names": labview(["Untitled", *(f"Untitled {n}" for n in range(1, 18))], PAIRS),
    "spaced": grid([[f"{z.real:f} {z.imag:+f} i" for z in row] for row in CHANNEL], "\t"),
    "hre0": grid([[f"h{part}{n}" for part in ("im", "re") for n in range(9)], *np.c_[CHANNEL.imag, CHANNEL.real]]),
}


@pytest.mark.parametrize("form", CHANNELS)
def test_channels(form):
    assert channel(CHANNELS[form]).tolist() == CHANNEL.tolist()


LONG = [[t, n, z.real, z.imag] for (t, n), z in np.ndenumerate(CHANNEL)]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (readings, table("pattern,power_dbm", "0x{code:02X},{comma}"), "decimal comma"),
        (readings, table("power_dbm,pattern", "{comma},0x{code:02X}"), "decimal comma"),
        (readings, table("pattern,power", "0x{code:02X},{comma} dBm"), "decimal comma"),
        (readings, table("", "0x{code:02X},{comma}"), "decimal comma"),
        (readings, table("time,pattern,power", "{n}.5,0x{code:02X},{comma}"), "decimal comma"),
        (patterns, str(BOOK).rpartition("\n")[0], "not valid JSON"),
        (patterns, '["6", "D7"]', "pattern 0: .* 1 hex digits"),
        (readings, table("pattern;power_dbm", "{code:b};{comma}"), "leading zeros"),
        (readings, table("pattern,power_dbm", "0x{code:02X},{db}").replace("0xD7", "0xD"), "has 1 hex digits"),
        (readings, table("pattern,power_mw", "0x{code:02X},5.{n}m"), "SI prefix"),
        (patterns, "0x63\n0xa\n", "put them back"),
        (patterns, grid([[0], *BOOK[:1].T]), "pandas' header"),
        (patterns, "row,col,state\n" + "1,1,0\n" * 8, "each of .* once"),
        (patterns, PATTERNS["json lines"].replace("[1, 1, 0, 1]", "[1]"), "line 2.*no list of 8 states"),
        (patterns, json.dumps({"index": [1, 0, *range(2, 8)], "state": BOOK[0].tolist()}), "not in the order"),
        (patterns, "[]", "no patterns"),
        (patterns, "[[]]", "no patterns"),
        (channel, grid([["t", "element", "re", "im"], *LONG]), "a row for each element"),
        (channel, grid(LONG), "a row for each element"),
    ],
    ids=range(19),
)
def test_a_refusal_names_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_arrays_that_are_not_read_say_what_to_save(cli):
    savemat("a.mat", {"voltage": [0, 5], "phase_deg": [0, 180]})
    assert "save them as CSV" in cli("profile import a.mat --rows 2 --columns 2 -o out.toml", code=2).err
    savemat("b.mat", {"codebook": ["63", "D7"]})
    with pytest.raises(InputError, match="char array of hex"):
        read_patterns("b.mat", SURFACE)


TURNTABLE = table("", "0.0;0x{code:02X};{db}", DB[::-1]) + table("", "90.0;0x{code:02X};{db}")


@pytest.mark.parametrize("options", [{"fields": "position,pattern,power_db"}, {"fields": "1=Angle (deg)"}])
def test_a_position_is_chosen_in_any_table(options):
    assert readings(TURNTABLE, position="90", **options)[0].values.tolist() == DB.tolist()
    with pytest.raises(InputError, match=r"2 position\(s\) \(0.0, 90.0\)"):
        readings(TURNTABLE, position="45", **options)
    with pytest.raises(InputError, match="needs one column of positions"):
        readings(TURNTABLE, position="90")


def outcomes(read, text, options, seen=()):
    """What comes of following each piece of advice, and any that follows it. No message may come twice."""
    try:
        return [read(text, **options)]
    except InputError as error:
        message = str(error)
    assert message not in seen
    found = []
    option = r"--(?:fields|position|power-db|state-values)[ =](?:'[^']*')?[^\s;]*[^\s;,]"
    for advice in re.findall(rf"{option}(?: {option})?", message):
        words = shlex.split(re.sub(r"(--[a-z-]+)=", r"\1 ", advice))
        more = {key[2:].replace("-", "_"): value for key, value in zip(words[::2], words[1::2], strict=True)}
        found += outcomes(read, text, options | more, (*seen, message))
    return found


def levels(text, **options):
    data, _ = readings(text, **options)
    return data.values.round(2).tolist() if len(data.values) == len(DB) else "several"


FIVE_COLUMNS = table("a,b,c,d,e,rssi", "0x{code:02X}," * 5 + "{db}")
PLACES = grid([n // 4, n % 4, BOOK[0, n]] for n in range(7, -1, -1))
AT_ANGLES = table("", "0.0;0x{code:02X};{db}") + table("", "90.0;0x{code:02X};{db}", DB[::-1])


@pytest.mark.parametrize(
    ("read", "text", "options", "right"),
    [
        (levels, FIVE_COLUMNS, {}, [DB.tolist()]),
        (levels, FIVE_COLUMNS, {"fields": "a,b,c,d,e,Power (dBW)"}, [(DB + 30).round(2).tolist()]),
        (levels, AT_ANGLES, {"fields": "turn,pattern,power_db"}, ["several", "several", DB.tolist()]),
        (levels, table("pattern,power_dbm", "0x{code:02X},{comma}"), {"fields": "3=skip"}, []),
        (levels, table(each("s#") + ",rssi", each("{s[#]}0") + ",{db}").replace("00,", "0,"), {}, [DB.tolist()]),
        (patterns, PLACES, {}, [BOOK[:1].tolist()]),
        (patterns, grid(np.column_stack([range(3), BOOK])), {}, [BOOK.tolist()]),
        (patterns, grid(BOOK.T + 1), {}, [BOOK.tolist()]),
    ],
    ids=range(8),
)
def test_advice_gives_the_right_answer_or_another_message(read, text, options, right):
    assert outcomes(read, text, options) == right
