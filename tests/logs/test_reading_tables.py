"""Readings as labs log them, and the advice that `fit` gives about them."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from rig import gaussian
from risctl import InputError, Surface
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.surfaces.patterns import to_hex

BOARD = "--profile ideal-1bit --rows 2 --columns 4 --json"
SURFACE = Surface.from_profile("ideal-1bit", rows=2, columns=4)
STATES = np.unpackbits(np.random.default_rng(1).permutation(256)[:60, None].astype(np.uint8), axis=1).astype(int)
TRUTH, OTHER = gaussian(np.random.default_rng(2), 18).reshape(2, 9)
BEST = SURFACE.solve(TRUTH[0], TRUTH[1:]).states.tolist()
RESPONSE, ELSEWHERE = (0.01 * (truth[0] + (1 - 2 * STATES) @ truth[1:]) for truth in (TRUTH, OTHER))
DB = 20 * np.log10(abs(RESPONSE))
HEX = [to_hex(states, SURFACE) for states in STATES]
NAMES = ",".join(f"s{n}" for n in range(8))


def write(header, form, name="r.csv"):
    lines = [header] if header else []
    for n, (states, z) in enumerate(zip(STATES, RESPONSE, strict=True)):
        spelt = {"states": states, "ones": states + 1, "signs": 1 - 2 * states, "truths": states > 0}
        spelt["words"] = np.where(states, "ON", "OFF")
        cells = {key: ",".join(map(str, value)) for key, value in spelt.items()}
        cells |= {"n": n, "id": n + 1, "hex": HEX[n], "bare": HEX[n][2:], "bits": "".join(map(str, states))}
        cells["spaced"] = " ".join(map(str, states))
        cells |= {"z": z, "db": DB[n], "deg": np.angle(z, deg=True), "mw": abs(z) ** 2, "size": abs(z)}
        lines.append(form.format(**cells, other=20 * np.log10(abs(ELSEWHERE[n]))))
    Path(name).write_text("\n".join(lines) + "\n")


def follow(cli, line, which=0):
    """Runs a command that fails, and then again with an option that its error gives."""
    error = cli(line, code=2).err.partition("error:")[2]
    advice = re.findall(r"--[a-z-]+[ =](?:'[^']*'|[^\s;]*[^\s;,])", error)[which]
    return cli(line, *shlex.split(advice))


@pytest.mark.parametrize(
    ("header", "form", "expected"),
    [
        ("pattern,power_db", "{hex},{db} dBm", DB),
        ("", "{db},{hex}", DB),
        ("", "{n},{hex},{db}", DB),
        ("", "{states},{db}", DB),
        ("pattern,Power (mW)", "{bare},{mw}", DB),
        ("config,level", "{hex},{mw} mW", DB),
        ("pattern,magnitude", "{bits},{size}", DB),
        ("N; Pattern; Power; trace", "{n};{hex};{db};[1.5, 2.5, 3.5]", DB),
        ("states;rssi", "[{states}];{db}", DB),
        (f"time,{NAMES},rssi,temperature", "{n},{truths},{db},21.5", DB),
        ("angle,pattern,power_db", "{n}0,{hex},{db}", DB),
        ("Angle (deg),pattern,Gain (dB)", "{n},{hex},{db}", DB),
        ("hex,Power (dBm),noise (dBm)", "{hex},{db},-90", DB),
        ("a,b,c,d,e,g,h,j,power_db", "{states},{db}", DB),
        (f"pattern,power_db,{NAMES.replace('s', 'flag')}", "{hex},{db},0,0,0,0,1,1,1,1", DB),
        ("pattern,magnitude,phase (deg)", "{hex},{size},{deg}", RESPONSE),
        ("pattern,S21_deg,S21_db", "{hex},{deg},{db}", RESPONSE),
        ("pattern,Q,I", "{hex},{z.imag},{z.real}", RESPONSE),
        ("pattern,S21", "{hex},{z}", RESPONSE),
        ("pattern,power,rssi", "{hex},10,{db}", DB),
        ("pattern,noise_dbm,signal", "{hex},{other},{db}", DB),
        ("pattern,SNR (linear)", "{hex},{mw}", DB),
        ("pattern,power", "0b{bits},{db}", DB),
        ("pattern,power", "{spaced},{db}", DB),
    ],
)
def test_tables_are_read_and_say_how(header, form, expected):
    write(header, form)
    notes = []
    found = read_readings(Path("r.csv"), SURFACE, ReadingOptions(), notes.append)
    assert found.states.tolist() == STATES.tolist() and found.values == pytest.approx(expected)
    assert len(notes) == 1 and "patterns from" in notes[0]


@pytest.mark.parametrize(
    ("header", "form", "which"),
    [
        (f"{NAMES},power_db", "{ones},{db}", 0),
        (f"{NAMES},power_db", "{signs},{db}", 0),
        (f"{NAMES},power_db", "{words},{db}", 0),
        ("pattern,power_db", '"{signs}",{db}', 0),
        ("pattern,band,power_db", "{hex},5.2GHz,{db}\n{hex},5.8GHz,{other}", 0),
        ("pattern,power", "{hex},{mw}", 0),
        ("pattern,Rx 1 (dBm),Rx 2 (dBm)", "{hex},{other},{db}", 1),
        ("pattern,S11_db,S11_deg,S21_db,S21_deg", "{hex},{other},1,{db},{deg}", 1),
        ("", "{hex},{other},{db}", 1),
        ("", "{hex},{z.real},{z.imag}", 2),
        ("", "{hex},{db},{deg}", 3),
        ("sent,echo,power_db", "{hex},0x00,{db}", 0),
        ("pattern,freq (GHz),power_db", "{hex},5.2,{db}\n{hex},5.8,{other}", 0),
        ("pattern,freq,power_db", "{hex},5.8 GHz,{other}\n{hex},5200 MHz,{db}", 0),
    ],
)
def test_advice_leads_to_the_best_pattern(cli, header, form, which):
    write(header, form)
    assert follow(cli, f"fit r.csv {BOARD}", which).json["states"] == BEST


def test_a_frequency_that_is_no_carrier_can_be_left_out(cli):
    write("pattern,power_db,freq_offset_hz", "{hex},{db},{n}")
    assert "--fields NAME=skip" in cli(f"fit r.csv {BOARD}", code=2).err
    assert cli(f"fit r.csv {BOARD} --fields freq_offset_hz=skip").json["states"] == BEST


def test_frequencies_are_kept_apart_in_arrays_and_with_a_config(cli):
    both = {"states": np.vstack([STATES, STATES]), "response": np.append(RESPONSE, ELSEWHERE)}
    np.savez("r.npz", frequency_ghz=np.repeat([5.2, 5.8], 60), **both)
    assert follow(cli, f"fit r.npz {BOARD}").json["states"] == BEST
    assert "5.2, 5.8 GHz" in cli(f"fit r.npz {BOARD} --frequency 5.5e9", code=2).err
    config = '[[boards]]\nname = "a"\ndriver = "sim"\nprofile = "ideal-1bit"\nrows = 2\ncolumns = 4\n'
    Path("c.toml").write_text(config := f'[estimates]\nconnect = "ipc://unused"\n{config}')
    Path("c.toml").write_text(
        config + re.search(r"frequency_hz = \d+", cli("fit r.npz --config c.toml", code=2).err)[0]
    )
    assert cli("fit r.npz --config c.toml --json").json["states"] == BEST


def test_advice_about_arrays_leads_to_the_best_pattern(cli):
    savemat("ones.mat", {"states": STATES + 1.0, "power_db": DB})
    np.savez("wide.npz", states=STATES, response=[RESPONSE, ELSEWHERE])
    for name in ("ones.mat", "wide.npz"):
        assert follow(cli, f"fit {name} {BOARD}").json["states"] == BEST


def test_a_log_of_ids_with_its_codebook(cli):
    write("pattern;power_db", "{id};{db}")
    assert "--codebook" in cli(f"fit r.csv {BOARD}", code=2).err
    entries = [{"ID": n + 1, "HEX": digits} for n, digits in enumerate(HEX)]
    Path("book.json").write_text(json.dumps({"PATTERNS": entries[::-1]}))
    write("", "!{hex} [{id}]", "marked.txt")
    write(f"id,{NAMES}", "{id},{states}", "book.csv")
    for book in ("book.json", "marked.txt", "book.csv"):
        assert cli(f"fit r.csv {BOARD} --codebook {book}").json["states"] == BEST
    np.save("book.npy", np.vstack([STATES, STATES[:1]]))
    assert follow(cli, f"fit r.csv {BOARD} --codebook book.npy").json["states"] == BEST
    write("time,beam_id,rssi", "{id},{n},{db}")
    assert cli(f"fit r.csv {BOARD} --codebook book.npy").json["states"] == BEST
    assert "no pattern '0'" in cli(f"fit r.csv {BOARD} --codebook marked.txt", code=2).err
    assert cli(f"fit r.csv {BOARD} --codebook marked.txt --first-id 0").json["states"] == BEST


@pytest.mark.parametrize(
    ("header", "form"),
    [("pattern,id", "{hex},{n}"), ("seq,id,pattern", "7{n},{n},{hex}"), (f"beam,{NAMES}", "{n},{states}")],
)
def test_a_codebook_in_another_order_goes_by_its_ids(header, form):
    write(header, form, "book.csv")
    first, *rows = Path("book.csv").read_text().splitlines()
    Path("book.csv").write_text("\n".join([first, *rows[::-1]]))
    write("beam_id,rssi", "{n},{db}")
    found = read_readings(Path("r.csv"), SURFACE, ReadingOptions(codebook=Path("book.csv")), print)
    assert found.states.tolist() == STATES.tolist()


def test_a_counter_is_not_taken_for_the_ids(cli):
    write("", "{hex}", "book.txt")
    write("index,beam,rssi", "{id},{n},{db}")
    assert "which of index, beam" in cli(f"fit r.csv {BOARD} --codebook book.txt", code=2).err


def test_rows_of_two_settings_are_refused_and_repeats_are_not(cli):
    write("pattern,f0,power_db", "{hex},5.2,{db}\n{hex},5.8,{other}")
    assert follow(cli, f"fit r.csv {BOARD} --frequency 5.2GHz", 1).json["states"] == BEST
    write("pattern,distance,power_db", "{hex},1.5,{db}\n{hex},2.5,{other}")
    assert "differ with distance" in cli(f"fit r.csv {BOARD}", code=2).err
    assert len(cli(f"fit r.csv {BOARD} --fields 2=receiver").json["predicted_gains_db"]) == 2
    write("pattern,run,power_db", "{hex},1,{db}\n{hex},2,{db:.0f}")
    assert "warning" not in cli(f"fit r.csv {BOARD}").err


@pytest.mark.parametrize(
    ("name", "cell", "which"), [("mag2", "mw", 0), ("gain (linear)", "mw", 0), ("gain", "size", 1), ("rms", "size", 1)]
)
def test_a_level_that_may_be_a_power_or_an_amplitude_is_asked_about(cli, name, cell, which):
    write(f"pattern,{name}", f"{{hex}},{{{cell}}}")
    assert follow(cli, f"fit r.csv {BOARD}", which).json["explained"] > 0.995


def test_a_frequency_that_comes_late_in_a_long_log_is_not_mixed_in(cli):
    blocks = [(5.2, DB)] * 4 + [(5.8, 20 * np.log10(abs(ELSEWHERE)))]
    rows = [f"{digits},{ghz},{db}" for ghz, levels in blocks for digits, db in zip(HEX, levels, strict=True)]
    Path("r.csv").write_text("\n".join(["pattern,freq_ghz,power_db", *rows, ""]))
    assert cli(f"fit r.csv {BOARD} --frequency 5.2GHz").json["readings"] == 240


def test_the_name_of_an_array_says_what_its_levels_are(cli):
    np.savez("r.npz", states=STATES, path_loss_db=-DB, power=abs(RESPONSE) ** 2)
    assert cli(f"fit r.npz {BOARD} --power-db path_loss_db").json["states"] == BEST
    assert "unlike dB" in cli(f"fit r.npz {BOARD} --power-db power", code=2).err


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.zeros(60), "every reading is 0"),
        (np.full(60, -999), "mark"),
        (100 * np.arange(60), "name what was measured"),
        ([*DB[3:], 0, 0, 0], "mark"),
    ],
)
def test_what_is_no_reading_is_refused(cli, values, words):
    np.savez("r.npz", states=STATES, power_db=values)
    assert words in cli(f"fit r.npz {BOARD}", code=2).err


@pytest.mark.parametrize("mark", [-999, 9.91e37, np.nan])
def test_a_mark_in_an_array_is_left_out(cli, mark):
    np.savez("r.npz", states=STATES, power_db=[mark, *DB[1:]])
    result = cli(f"fit r.npz {BOARD}")
    assert (result.json["states"], result.json["readings"]) == (BEST, 59) and "1 of 60 rows" in result.err


def test_the_name_of_an_array_gives_its_unit():
    np.savez("r.npz", states=STATES, power_mw=abs(RESPONSE) ** 2)
    found = read_readings(Path("r.npz"), SURFACE, ReadingOptions(power_db="power_mw"), print)
    assert found.values == pytest.approx(DB)


def levels_read(header, cells, end="\n", note=print):
    Path("r.csv").write_text("\n".join([f"pattern,{header}", *map(",".join, zip(HEX, cells, strict=False))]) + end)
    return read_readings(Path("r.csv"), SURFACE, ReadingOptions(), note).values


@pytest.mark.parametrize("header", ["power", "power_db", "power (dBm)", "level (dBW)"])
def test_levels_in_several_units_become_dbm(header):
    notes = []
    levels = levels_read(header, ["-40 dBm", "-70 dBW", "67 dBuV"], note=notes.append)
    assert levels == pytest.approx([-40, -40, -40], abs=0.02)
    assert "dBµV at 50 ohms is converted to dBm" in notes[0]


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [
        ("power", ["-40 dBm", "-12 dBFS"], "line 3.*in dBFS, but other levels are in dBm"),
        ("power_db", ["-40", "-70 dBW"], "line 3.*one unit"),
        ("power", ["-40", "-70 dBW"], "line 2.*no unit"),
        ("power_dbw", ["-999", "-999"], "mark for no reading"),
    ],
)
def test_levels_that_cannot_be_converted_are_refused(header, cells, named):
    with pytest.raises(InputError, match=named):
        levels_read(header, cells)


@pytest.mark.parametrize(("last", "count"), [("-4", 2), ("-41", 2), ("-41.", 2), ("-41.5", 3)])
def test_a_level_cut_short_is_left_out(last, count):
    assert levels_read("power_db", ["-40.5", "-47.25", last], end="").tolist() == [-40.5, -47.25, -41.5][:count]


@pytest.mark.parametrize("name", ["r.csv", "r.npz"])
def test_a_reading_of_too_many_values_is_refused(name):
    Path("r.csv").write_text(HEX[0] + ",-41" * 1_100_000 + "\n")
    np.savez("r.npz", states=STATES[:2], response=np.ones((2, 500_001), np.complex64))
    with pytest.raises(InputError, match="at most 500000 values"):
        read_readings(Path(name), SURFACE, ReadingOptions(), print)
