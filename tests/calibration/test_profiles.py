"""Profiles: reading, showing and importing."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from rig import gaussian
from risctl.beamforming.theory import best_subset, expected_optimal
from risctl.calibration.model import fit_model, model_coefficients

HEAD = 'format = 1\nname = "mine"\nrows = 2\ncolumns = 2\n'
TABLE = "[[measured]]\namplitude_db = [0, -6]\nphase_deg = [0, 90]\n"
CELL = [0.5 * np.exp(1j * np.radians(-150)), 0.25 * np.exp(1j * np.radians(40)), 1j]


def shown(cli, *arguments):
    return [complex(*pair) for pair in cli("profile show --json", *arguments).json["coefficients"]]


def test_every_shipped_profile_shows(cli):
    names = [entry["name"] for entry in cli("profile list --json").json]
    assert {"opensourceris", "varactor-fara", "ideal-1bit", "ideal-2bit", "paper-limited-range"} <= set(names)
    for name in names:
        at = {"opensourceris": "--frequency 5.5e9", "openris": "--frequency 3.5e9"}.get(name, "")
        assert "Expected loss" in cli(f"profile show {name} {at}").out
    assert len(cli("profile show varactor-fara --json --plot hull.png").json["never_used"]) == 2
    assert Path("hull.png").read_bytes().startswith(b"\x89PNG")
    assert cli("profile show ideal-1bit --json").json["loss_db"] == pytest.approx(
        {"apq": 3.922, "optimal": 3.922}, abs=1e-3
    )


def test_interpolation_unwraps_the_phase_and_refuses_to_extrapolate(cli):
    off = shown(cli, "opensourceris", "--frequency", 5.545e9)[0]
    assert (20 * np.log10(abs(off)), np.degrees(np.angle(off))) == pytest.approx((-5.145, -177.9))
    assert "covers 5.1e9 to 5.9e9" in cli("profile show opensourceris --frequency 5.53", code=2).err


def test_the_model_follows_the_paper(cli):
    Path("p.toml").write_text(HEAD + "[model]\nlevels = 3\nphase_range_deg = 180\nbeta_min = 0.5\n")
    edge = 0.5 * 0.5**1.6 + 0.5
    assert shown(cli, "p.toml") == pytest.approx([-1j * edge, 0.5, 1j * edge])


def test_a_gain_above_1_is_accepted_with_a_warning(cli):
    Path("p.toml").write_text(HEAD + TABLE.replace("[0, -6]", "[0.3, -inf]"), encoding="utf-16")
    assert "gain above 1" in cli("profile show p.toml").err
    assert shown(cli, "p.toml") == pytest.approx([10 ** (0.3 / 20), 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD, "either [model] or [[measured]]"),
        (HEAD.replace("= 1", "= 3") + TABLE, "format 3 is unknown"),
        (HEAD + TABLE + "phase = 1\n", "measured[0].phase: unknown key; did you mean phase_deg?"),
        (HEAD + TABLE.replace("0, 90", "0"), "phase_deg has 1"),
        (HEAD + TABLE.replace("90", "nan"), "phase_deg[1]"),
        (HEAD + TABLE + TABLE, "frequency_hz of its own"),
        (HEAD + "codes = [1, 1]\n" + TABLE, "codes must differ"),
        (HEAD + "stuck = [{element = 4, state = 0}]\n" + TABLE, "stuck[0].element must be 0 to 3"),
        (HEAD.replace("rows = 2", "rows = 2000000") + TABLE, "limit"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_bad_profile_names_the_key(cli, text, words):
    Path("p.toml").write_text(text)
    assert words in cli("profile show p.toml", code=2).err


@pytest.mark.parametrize(
    "text",
    [
        "voltage[V];Magnitude[dB];Phase[degrees]\r\n10;0;90\r\n0,5;-6,0206;-150\r\n2;-12,0412;40\r\n",
        "Cell 3, March\n\nstate,amplitude,phase_rad\n0,0.5,-2.617994\n1,0.25,0.698132\n\n2,1,1.570796\n",
        "freq (GHz)\tstate\tmag linear\tphase deg\n5\ta\t.5\t-150\n5\tb\t.25\t40\n5\tc\t1\t90\n",
    ],
)
def test_tables_import(cli, text):
    Path("t.csv").write_text(text, encoding="utf-8-sig")
    cli("profile import t.csv --rows 2 --columns 3 -o p.toml")
    assert shown(cli, "p.toml") == pytest.approx(CELL, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,0.5,1\n1,0.25,2\n", "--fields"),
        ("state,amplitude,phase\n0,0.5,1\n1,0.25,2\n", "phase_deg or phase_rad"),
        ("state,amplitude_db,phase_deg\n0,-1,1\n1,oops,2\n", "line 3, column 2"),
        ("state,amplitude_db,phase_deg\n0,-1,1\n0,-2,2\n", "given twice"),
    ],
)
def test_an_unclear_table_is_refused_and_the_old_profile_kept(cli, text, words):
    Path("t.csv").write_text(text)
    Path("p.toml").write_text("old")
    assert words in cli("profile import t.csv --rows 2 --columns 3 -o p.toml", code=2).err
    assert Path("p.toml").read_text() == "old"


def test_touchstone_files_are_referenced_and_ordered_by_voltage(cli):
    empty, plate = 0.1 + 0.2j, -0.3 + 0.4j
    sweeps = {"metal": empty + plate, "noDUT": empty}
    sweeps |= {name: empty - plate * gamma for name, gamma in zip(("0.5", "2", "10"), CELL, strict=True)}
    for name, s in sweeps.items():
        rows = "".join(f"{ghz} 0 0 {s.real} {s.imag} 9 9 0 0\n" for ghz in (10, 12))
        Path(f"{name}.s2p").write_text(f"! VNA\n# GHz S RI R 50\n{rows}")
    line = "profile import 10.s2p 0.5.s2p 2.s2p --metal metal.s2p --background noDUT.s2p --rows 1 --columns 1 -o p.toml"
    assert "--parameter" in cli(line, code=2).err
    assert "(0.5 V, 2 V, 10 V)" in cli(f"{line} --parameter S21").out
    assert shown(cli, "p.toml", "--frequency", 11e9) == pytest.approx(CELL, abs=1e-6)
    assert "(0.5 V, 10 V)" in cli(f"{line} --parameter S21 --keep 2 --frequency 11e9").out


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("V5 V-5 V0", "-5 V, 0 V, 5 V"),
        ("run1_10V run1_500mV run1_-2p5V", "-2.5 V, 0.5 V, 10 V"),
        ("cell-10V cell-6V", "cell-6V, cell-10V"),
        ("bias_10V bias_19_8V", "bias_10V, bias_19_8V"),
        ("bias_1_5V bias_1_2V", "bias_1_2V, bias_1_5V"),
        ("10 00 01", "00, 01, 10"),
    ],
)
def test_a_voltage_is_taken_from_a_name_only_where_it_is_certain(cli, names, labels):
    files = [Path(f"{name}.s1p") for name in names.split()]
    for n, file in enumerate(files):
        file.write_text(f"# GHz S MA R 50\n5 0.9 {50 * n}\n")
    assert f"({labels})" in cli("profile import --rows 1 --columns 1 -o p.toml", *files).out


@pytest.mark.parametrize(("name", "text"), [("0V.s1p", "# GHz S MA R 50\n"), ("risctl.toml", "[[boards]]\n")])
def test_import_replaces_only_a_profile(cli, name, text):
    Path(name).write_text(text)
    Path("t.csv").write_text("amplitude_db,phase_deg\n0,0\n0,180\n")
    assert "is no profile" in cli(f"profile import t.csv --rows 1 --columns 1 -o {name}", code=2).err
    assert Path(name).read_text() == text


def test_a_frequency_in_gigahertz_is_refused(cli):
    assert "such as 5.53e9" in cli("profile show ideal-1bit --frequency 5.2", code=2).err


@pytest.mark.parametrize("keep", [2, 3, 4, 9])
def test_the_best_subset_is_the_best_of_all_subsets(keep):
    for seed in range(5):
        values = gaussian(np.random.default_rng(seed), 10)
        best = max(expected_optimal(values[list(s)]) for s in itertools.combinations(range(10), keep))
        kept = best_subset(values, keep)
        assert (len(set(kept)), expected_optimal(values[kept])) == (keep, pytest.approx(best))


def test_the_pda_fit_recovers_its_parameters():
    found = fit_model(model_coefficients(12, 300, beta_min=0.3, alpha=2.1, phi_deg=70))
    assert (found.beta_min, found.alpha, found.phi_deg, found.rms_residual) == pytest.approx(
        (0.3, 2.1, 70, 0), abs=1e-4
    )


@pytest.mark.parametrize("order", [(3, 1, 2), (1, 3, 2), (3, 2, 1)])
def test_frequency_tables_may_come_in_any_order(cli, order):
    table = "[[measured]]\nfrequency_hz = {}e9\namplitude_db = [0, {}]\nphase_deg = [0, {}]\n"
    Path("p.toml").write_text(HEAD + "".join(table.format(n, -n * n, 120 * n % 360) for n in order))
    assert shown(cli, "p.toml", "--frequency", 2.5e9)[1] == pytest.approx(10 ** (-6.5 / 20) * np.exp(-1j * np.pi / 3))
