"""Calibrations as instruments, simulators and spreadsheets save them, and the advice that refusals give."""

import gzip
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

IMPORT = "profile import --rows 1 --columns 2 -o p.toml"
# Each table below holds these two states: -6 dB at 30 degrees, and -1 dB at -120.
OFF, ON = 10 ** (np.array([-6, -1]) / 20) * np.exp(1j * np.radians([30, -120]))
BOTH = pytest.approx([OFF, ON], abs=1e-6)


def write(files):
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")
    return list(files)


def written():
    """The labels, the frequencies, and the states at the first of these."""
    document = tomllib.loads(Path("p.toml").read_text(encoding="utf-8"))
    tables = document["measured"]
    values = 10 ** (np.array(tables[0]["amplitude_db"]) / 20) * np.exp(1j * np.radians(tables[0]["phase_deg"]))
    return document["labels"], [table.get("frequency_hz") for table in tables], values


def advice(error, option):
    return [shlex.split(found) for found in re.findall(rf'{option} (?:"[^"]+"|S\d\d|\d+=\w+(?:,\d+=\w+)*)', error)]


def keysight(db, degrees):
    header = "Freq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG),S33(DB),S33(DEG),S44(DB),S44(DEG)"
    rows = "".join(f"{ghz}000000000,-20,7,{db},{degrees},-200,0,-30,9\n" for ghz in (3, 4))
    return f"!CSV A.01.01\n!Date: Monday, March 04, 2024\n\nBEGIN CH1_DATA\n{header}\n{rows}END\n\n"


def cst(blocks):
    """Each block is (gap, column names, cells)."""
    return "".join(
        f'#Parameters = {{h=1.6; gap={gap}}}\n#"Frequency / GHz"\t{names}\n#------\n3\t{cells}\n4\t{cells}\n'
        for gap, names, cells in blocks
    )


def two_port(value, points=(3, 4)):
    return "# GHz S RI R 50\n" + "".join(f"{ghz} .1 0 {value.real} {value.imag} 0 0 0 0\n" for ghz in points)


POLAR = '"S{0} [Magnitude]"\t"S{0} [Phase]"'
TABLES = {
    "units in the first row": ("voltage,amplitude,phase\n0 V,-6 dB,30°\n2.5,-1,-120\n", ["0 V", "2.5 V"]),
    "units in cells": (
        "state,frequency,amplitude,phase\n0,3 GHz,-6 dB,30 deg\n1,3000 MHz,-1 dB,-120 deg\n",
        ["0", "1"],
    ),
    "millivolts": ("bias (mV),amplitude_db,phase_deg\n900,-1,-120\n50,-6,30\n", ["50 mV", "900 mV"]),
    "pairs by name": ("f [GHz],a [dB],b [dB],b [deg],a [deg]\n3,-6,-1,-120,30\n", ["a", "b"]),
    "bare phases": ("f [GHz],a [dB],Phase,b [dB],Phase\n3,-6,30,-1,-120\n", ["a", "b"]),
    "longer names": (
        "GHz,Reflection a (dB),Reflection b (dB),Phase b (deg),Phase a (deg)\n3,-6,-1,-120,30\n",
        ["Reflection a", "Reflection b"],
    ),
    "1 first": ("GHz,dB d=1,deg d=1,dB d=0,deg d=0\n3,-1,-120,-6,30\n", ["0", "1"]),
    "swept last": ("GHz,dB,deg,gap\n3,-6,30,7\n4,-6,30,7\n3,-1,-120,9\n4,-1,-120,9\n", ["7", "9"]),
    "on first": ("state,amplitude_db,phase_deg\nON,-1,-120\nOFF,-6,30\n", ["OFF", "ON"]),
    "volts in names": (
        "f (GHz),S11 (dB) 0V,S11 (deg) 0V,S11 (dB) 5V,S11 (deg) 5V\n3,-6,30,-1,-120\n",
        ["S11 0V", "S11 5V"],
    ),
    "complex cells": (f"state,gamma\n0,{OFF}\n1,{ON}\n", ["0", "1"]),
    "index": ("index,amplitude_db,phase_deg\n1,-1,-120\n0,-6,30\n", ["0", "1"]),
    "repeats": ("run,state,amplitude_db,phase_deg\n1,0,-6,30\n1,1,-1,-120\n2,0,-6,30\n2,1,-1,-120\n", ["0", "1"]),
    "unequal repeats": (
        "state,re,im\n"
        + "".join(f"{k},{w.real + d},{w.imag}\n" for d in (0.01, -0.01) for k, w in enumerate((OFF, ON))),
        ["0", "1"],
    ),
    "cst": (cst([(0.5, POLAR.format("1,1"), "-6\t30"), (1.0, POLAR.format("1,1"), "-1\t-120")]), ["0.5", "1.0"]),
    "losses": ("V,Insertion loss (dB),Phase (deg)\n0,6,30\n5,1,-120\n", ["0 V", "5 V"]),
    "powers": ("V,Power (dB),Phase (deg)\n0,-6,30\n5,-1,-120\n", ["0 V", "5 V"]),
    "ohms in a name": ("V,S11 dB (50 ohm),S11 deg (50 ohm)\n0,-6,30\n5,-1,-120\n", ["0 V", "5 V"]),
    "a cable's loss": (
        f"V,re,im,cable loss (dB),angle (deg)\n0,{OFF.real},{OFF.imag},3,45\n5,{ON.real},{ON.imag},3,45\n",
        ["0 V", "5 V"],
    ),
    "two units": ("V,Mag (dB),Mag (lin),Phase (deg)\n0,-6,0.5,30\n5,-1,0.9,-120\n", ["0 V", "5 V"]),
    "merged cells": (",ON,,OFF\nGHz,dB,deg,dB,deg\n3,-1,-120,-6,30\n", ["OFF", "ON"]),
    "a swept angle": ("turn [deg],GHz,dB,deg\n0,3,-6,30\n90,3,-1,-120\n", ["0", "90"]),
    "named codes": ("state,dB,deg\nstate 1,-1,-120\nstate 0,-6,30\n", ["state 0", "state 1"]),
    "true first": ("state,dB,deg\nTRUE,-1,-120\nFALSE,-6,30\n", ["FALSE", "TRUE"]),
    "a column for each bit": ("bit1,bit0,dB,deg\n0,0,-6,30\n0,1,-1,-120\n", ["00", "01"]),
    "frequencies across": ("V,dB 4GHz,deg 4GHz,dB 3GHz,deg 3GHz\n0,0,0,-6,30\n5,0,9,-1,-120\n", ["0 V", "5 V"]),
    "a reference impedance": (
        f"V,S11 [Re],S11 [Im],Ref.Imp. [Re],Ref.Imp. [Im]\n0,{OFF.real},{OFF.imag},50,0\n5,{ON.real},{ON.imag},50,0\n",
        ["0 V", "5 V"],
    ),
    "older cst": (
        "".join(
            f"Frequency / GHz    S1,1 (w={w})/abs,dB    S1,1 (w={w})/arg,degrees\n{'-' * 9}\n3  {cells}\n4  {cells}\n\n"
            for w, cells in ((2, "-6  30"), (3, "-1  -120"))
        ),
        ["2", "3"],
    ),
    "hfss rows": (
        '"w [mm]","C [pF]","Freq [GHz]","dB(S(1,1)) []","ang_deg(S(1,1)) [deg]"\n'
        "4,0.2,3,-6,30\n4,0.2,4,-6,31\n4,1.5,3,-1,-120\n4,1.5,4,-1,-121\n",
        ["0.2", "1.5"],
    ),
    "hfss columns": (
        '"Freq [GHz]",'
        + ",".join(
            f"\"{f} - Vbias='{v}V' Phi='0deg'\"" for f in ("dB(S(1,1)) []", "ang_deg(S(1,1)) [deg]") for v in (1, 8)
        )
        + "\n3,-6,-1,30,-120\n",
        ["1V", "8V"],
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_gives_its_states_and_says_how_it_was_read(cli, kind):
    text, labels = TABLES[kind]
    assert "reflection from" in cli(IMPORT, *write({"t.csv": text})).err
    assert written()[0] == labels
    assert written()[2] == BOTH


def test_a_packed_table_in_a_legacy_code_page(cli):
    Path("t.csv.gz").write_bytes(gzip.compress("State,S11 (dB),S11 (°)\nfrüh,-6,30\nspät,-1,-120\n".encode("cp1252")))
    cli(IMPORT, "t.csv.gz")
    assert written() == (["früh", "spät"], [None], BOTH)


def test_the_released_names_of_fields(cli):
    cli(
        IMPORT,
        *write({"t.csv": "9,3000,-6,30,-1,-120\n"}),
        "--fields",
        "skip,frequency_mhz" + ",amplitude_db,phase_deg" * 2,
    )
    assert written() == (["0", "1"], [3e9], BOTH)


@pytest.mark.parametrize(
    ("states", "codes", "words"), [("0 1 10 11", [0, 1, 2, 3], "binary"), ("0 1 10", [0, 1, 10], "decimal")]
)
def test_states_that_look_binary(cli, states, codes, words):
    write({"t.csv": "state,amplitude_db,phase_deg\n" + "".join(f"{k},-1,{k}\n" for k in states.split())})
    assert f"read as {words}" in cli(IMPORT, "t.csv").err
    assert cli("profile show p.toml --json").json["codes"] == codes


def test_phases_alone_are_lossless_with_a_warning(cli):
    write({"t.txt": "Frequency (GHz)\tPhase (deg) d=0\tPhase (deg) d=1\n3\t30\t-120\n4\t31\t-121\n"})
    assert "warning: t.txt: there are phases only" in cli(IMPORT, "t.txt").err
    assert written() == (["0", "1"], [3e9, 4e9], pytest.approx([OFF / abs(OFF), ON / abs(ON)]))


def test_magnitude_and_phase_in_two_files_pair_by_label(cli):
    magnitudes = cst([(1, '"S1,1 [Magnitude]"', "-6"), (2, '"S1,1 [Magnitude]"', "-1")])
    write({"m.txt": magnitudes, "p.txt": cst([(2, '"S1,1 [Phase]"', "-120"), (1, '"S1,1 [Phase]"', "30")])})
    assert "give the file of phases too" in cli(IMPORT, "m.txt", code=2).err
    cli(IMPORT, "m.txt", "p.txt")
    assert written() == (["1", "2"], [3e9, 4e9], BOTH)

    write({"p.txt": cst([(1, '"S1,1 [Phase]"', np.angle(OFF)), (2, '"S1,1 [Phase]"', np.angle(ON))])})
    error = cli(IMPORT, "m.txt", "p.txt", code=2).err
    assert "for each in turn" in error
    cli(IMPORT, "m.txt", "p.txt", "--fields", "", *advice(error, "--fields")[1])
    assert written()[2] == BOTH


def test_magnitude_and_phase_files_for_each_state(cli):
    halves = {"on_mag": ("dB", -1), "off_phase": ("deg", 30), "on_phase": ("deg", -120), "off_mag": ("dB", -6)}
    cli(IMPORT, *write({f"{name}.csv": f"GHz,S11 ({unit})\n3,{x}\n4,{x}\n" for name, (unit, x) in halves.items()}))
    assert written() == (["off", "on"], [3e9, 4e9], BOTH)


def test_following_the_advice_on_one_keysight_file_leads_to_its_states(cli):
    write({"off.csv": keysight(-6, 30), "on.csv": keysight(-1, -120), "plate.csv": keysight(0, 90)})
    renamed = ["--fields", "frequency_hz" + ",amplitude_db,phase_deg" * 4]
    assert "traces of one state" in cli(IMPORT, "off.csv", *renamed, code=2).err
    _, s21, s33, _ = advice(cli(IMPORT, "off.csv", code=2).err, "--parameter")
    assert "a file for each state" in cli(IMPORT, "off.csv", *s21, code=2).err
    assert "all zeros" in cli(IMPORT, "off.csv", "on.csv", *s33, code=2).err
    assert not Path("p.toml").exists()
    assert "off.csv and 1 more: " in cli(IMPORT, "off.csv", "on.csv", *s21).err
    assert written() == (["off", "on"], [3e9, 4e9], BOTH)
    cli(IMPORT, "off.csv", "on.csv", "--metal", "plate.csv", *s21)
    assert written()[2] / 1j == BOTH


@pytest.mark.parametrize(
    ("text", "option", "choice"),
    [
        ("state,frequency_hz,amplitude_db,phase_deg\n0,3,-6,30\n1,3,-1,-120\n", "--fields", 0),
        ("state,Freq (GHz),amplitude_db,phase_deg\n0,3e9,-6,30\n1,3e9,-1,-120\n", "--fields", 0),
        ("state,freq,amplitude_db,phase_deg\n0,3000,-6,30\n1,3000,-1,-120\n", "--fields", 1),
        ("state,GHz,Power (dBm),phase_deg\n0,3,-6,30\n1,3,-1,-120\n", "--fields", 0),
        ("state;MHz;dB;deg\n0;3.000;-6;30\n1;3.000;-1;-120\n", "--fields", 0),
        ("state,GHz,dB,phase_rad\n0,3,-6,30\n1,3,-1,-120\n", "--fields", 0),
        ("state,GHz,dB,deg\n0,3000,-6,30\n1,3000,-1,-120\n", "--fields", 0),
        (f"state,GHz,dB,phase_deg\n0,3,-6,{np.pi / 6}\n1,3,-1,{-np.pi / 1.5}\n", "--fields", 0),
        ("state,GHz,refl,phase_deg\n0,3,-6,30\n1,3,-1,-120\n", "--fields", 0),
        ("state,GHz,S11,phase_deg\n0,3,-6,30\n1,3,-1,-120\n", "--fields", 0),
        ("state,GHz,a_db,a_deg,b_db,b_deg\n0,3,-6,30,0,0\n1,3,-1,-120,0,0\n", "--fields", 0),
        ("state,GHz,S11 [dB],S11 [deg],Phi [deg]\n0,3,-6,30,0\n1,3,-1,-120,0\n", "--fields", 0),
        ("state,GHz,T2,dB,deg\n0,3,20,-6,30\n1,3,20,-1,-120\n0,3,25,-6,30\n1,3,25,-1,-120\n", "--fields", 0),
        ("state,GHz,S11 dB,S11 deg,S21 dB,S21 deg\n0,3,0,0,-6,30\n1,3,0,0,-1,-120\n", "--parameter", 1),
        (
            cst(
                [
                    (1, POLAR.format("1,1"), "-9\t99"),
                    (1, POLAR.format("2,1"), "-6\t30"),
                    (2, POLAR.format("2,1"), "-1\t-120"),
                ]
            ),
            "--parameter",
            1,
        ),
    ],
)
def test_following_the_advice_on_a_table_gives_the_right_profile(cli, text, option, choice):
    error = cli(IMPORT, *write({"t.csv": text}), code=2).err
    cli(IMPORT, "t.csv", *advice(error, option)[choice])
    assert (written()[1][0], written()[2]) == (3e9, BOTH)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state,re,im\n0,0,0\n1,0,0\n", "all zeros"),
        ("state,dB,deg\n0,0,0\n1,0,0\n", "all zeros"),
        ("state,dB,deg\nS33,-1,0\nS44,-2,90\n", "are traces"),
        ("state,dB,deg\n0,-1,0\n1,-1,180\n0,-1,90\n1,-1,270\n", "too unlike to be repeats"),
        ("state,dB,deg\n0,-1,0\n1,-1,90\n1,-1,91\n3,-1,270\n", "line 4: state 1 is given twice"),
        ("state,GHz,dB,deg\n0,3,-1,0\n1,3,-1,90\n0,4,-1,9\n", "state 1 has no row at 4e+09 Hz"),
        (two_port(ON), "this is Touchstone"),
    ],
)
def test_a_table_that_cannot_be_meant_is_refused(cli, text, words):
    assert words in cli(IMPORT, *write({"t.csv": text}), code=2).err


@pytest.mark.parametrize(
    "names", ["2.5_1 2.5_2 10_1 10_2", "2.5V_run0 2.5V_run1 10V_run0 10V_run1", "2.5V 2.5V(2) 10V 10V(2)"]
)
def test_repeated_sweeps_and_references_are_averaged(cli, names):
    sweeps = [OFF + 0.01, OFF - 0.01, ON + 0.02j, ON - 0.02j]
    files = write({f"{name}.s2p": two_port(value) for name, value in zip(names.split(), sweeps, strict=True)})
    plates = write({"metal_1.s2p": two_port(-1.1 + 0j), "metal_2.s2p": two_port(-0.9 + 0j)})
    line = [*files, *plates, "--parameter", "S21", "--metal", plates[0]]
    assert "metal_2.s2p looks like a reference; pass it with --metal" in cli(IMPORT, *line, code=2).err
    assert "repeats of 2 states" in cli(IMPORT, *line, "--metal", plates[1]).err
    assert written() == (["2.5 V", "10 V"], [3e9, 4e9], BOTH)


@pytest.mark.parametrize(("names", "degrees"), [("1_1 1_2 2_1 2_2", 90), ("1_0 1_1 9_0 9_1", 1), ("V-1 V-2 V8 V9", 1)])
def test_states_that_are_only_named_like_repeats_stay_apart(cli, names, degrees):
    phases = zip(names.split(), (0, degrees, 180, 180 + degrees), strict=True)
    assert (
        "4 states" in cli(IMPORT, *write({f"{name}.s1p": f"# GHz S MA\n3 1 {phase}\n" for name, phase in phases})).out
    )


@pytest.mark.parametrize(
    ("options", "frequency", "value"),
    [
        ("# GHz Y RI R 50", 3, (1 - ON) / (1 + ON)),
        ("# GHz Z RI R 75", 3, (1 + ON) / (1 - ON)),
        ("[Version] 2.0\n# GHz Y RI R 50\n[Number of Ports] 1\n[Network Data]", 3, (1 - ON) / (1 + ON) / 50),
        ("# R 50 ri S MHz ! any order", 3000, ON),
        ("# RI", 3, ON),
        ("#", 3, complex(abs(ON), -120)),
    ],
)
def test_touchstone_options(cli, options, frequency, value):
    assert "S11 from" in cli(IMPORT, *write({"a.s1p": f"{options}\n{frequency} {value.real} {value.imag}\n"})).err
    assert written()[1:] == ([3e9], pytest.approx([ON], abs=1e-6))


def test_two_port_y_data(cli):
    """A series resistor of 50 ohms passes 2/3."""
    cli(IMPORT, *write({"a.s2p": "# GHz Y RI R 50\n3 1 0 -1 0 -1 0 1 0\n"}), "--parameter", "S21")
    assert written()[2] == pytest.approx([2 / 3], abs=1e-6)


@pytest.mark.parametrize("points", [(3, 5, 4, 6), (3, 4, 4, 5, 6), (6, 5, 4, 3), (3, 4, 5, 4, 5, 6)])
@pytest.mark.parametrize("noise", ["", "3 1.5 0.4 20 0.3\n4 1.6 0.4 25 0.3\n"])
def test_no_point_is_lost_where_segments_overlap(cli, points, noise):
    cli(
        IMPORT, *write({"on.s2p": two_port(ON, points) + noise, "off.s2p": two_port(OFF, points)}), "--parameter", "S21"
    )
    assert written() == (["off", "on"], [3e9, 4e9, 5e9, 6e9], BOTH)


@pytest.mark.parametrize(
    ("text", "more", "words"),
    [
        (two_port(ON), "--parameter S22", "all zeros"),
        (two_port(ON), "--fields a,b", "choose a Touchstone trace with --parameter"),
        (two_port(ON).replace("GHz", "Hz"), "--parameter S21", "below the limit of 1 MHz; correct the unit"),
        (two_port(ON).replace("RI", "RI DB"), "--parameter S21", "option line"),
        (two_port(ON) + two_port(OFF), "--parameter S21", "unlike values at one frequency"),
    ],
)
def test_touchstone_that_cannot_be_meant_is_refused(cli, text, more, words):
    assert words in cli(f"{IMPORT} {more}", *write({"a.s2p": text}), code=2).err


@pytest.mark.parametrize("band", ["3.5e9:5e9", "3.5GHz:5000 MHz", "3.5:5GHz", "3.5e9:5GHz"])
def test_a_band_takes_units(cli, band):
    cli(IMPORT, *write({"a.s2p": two_port(ON, (3, 4, 5, 6))}), "--parameter", "S21", "--band", band)
    assert written()[1] == [4e9, 5e9]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("V,re(Y11),im(Y11)\n0,0.02,0.07\n5,0.01,0.01\n", "an impedance"),
        ("V,dB,deg\n0,-6,30\n5,-1,9.91e37\n", "mark for no reading"),
        ("state,dB,deg\na,-6,30\nb,-1,-120\nAverage,-3,-45\n", "is no state"),
        ("V,幅度,Phase (deg)\n0,-6,30\n5,-1,-120\n", "2=amplitude_db"),
        ("V,VSWR,Phase (deg)\n0,3,30\n5,17,-120\n", "an impedance"),
        ("V,Theta (deg),Mag (dB)\n0,30,-6\n5,30,-1\n", "no phase"),
    ],
)
def test_what_is_no_reflection_is_refused(cli, text, words):
    assert words in cli(IMPORT, *write({"t.csv": text}), code=2).err


def test_repeats_may_be_counted_at_the_start_of_a_name(cli):
    files = {
        f"run{run}_{volts}V.s1p": f"# GHz S RI\n3 {value.real + error} {value.imag}\n"
        for run, error in ((1, 0.01), (2, -0.01))
        for volts, value in ((0, OFF), (5, ON))
    }
    cli(IMPORT, *write(files))
    assert written() == (["0 V", "5 V"], [3e9], BOTH)
