"""Headers as quantities, and the logs that depend on them."""

import re
from pathlib import Path

import numpy as np
import pytest

from rig import gaussian
from risctl import InputError
from risctl.files.fields import Fields
from risctl.files.headings import classify, names_given
from risctl.files.table import Table

LOG = gaussian(np.random.default_rng(0), 3, 3)
DB, DEGREES = 20 * np.log10(abs(LOG)), np.degrees(np.angle(LOG))


@pytest.mark.parametrize(
    ("name", "role", "unit", "label"),
    [
        ("h3_re", "re", None, "h3"),
        ("hImag12", "im", None, "h12"),
        ("Re(h_3)", "re", None, "h_3"),
        ("h0 (°)", "phase", "degrees", "h0"),
        ("ON [dB]", "amplitude", "dB", "ON"),
        ("S21(DEG)", "phase", "degrees", "S21"),
        ("Freq [Ghz]", "frequency", "GHz", ""),
        ("fc", "frequency", None, ""),
        ("f/MHz", "frequency", "MHz", ""),
        ("Phase (deg) switch=0", "phase", "degrees", "switch=0"),
        ("ang_deg(S(1,1)) [deg]", "phase", "degrees", "S(1,1)"),
        ("Phase (deg) -2.5 V", "phase", "degrees", "-2.5 V"),
        ("dB(S(1,1)) [] - Vbias='5V' Phi='0deg'", "amplitude", "dB", "(S(1,1)) - Vbias='5V' Phi='0deg'"),
        ("S11 (dB) 5V", "amplitude", "dB", "S11 5V"),
        ("powerDbm", "power", "dBm", ""),
        ("Power (W)", "power", "W", ""),
        ("power_linear", "power", "linear", ""),
        ("level (dB)", "amplitude", "dB", "level"),
        ("time_ms", "time", "ms", ""),
        ("state_7", "state", None, "7"),
        ("Return loss (dB)", "other", None, "Return (dB)"),
        ("f3", None, None, "f3"),
    ],
)
def test_a_name_gives_a_role_a_unit_and_a_label(name, role, unit, label):
    column = classify(0, name)
    assert (column.role, column.unit and column.unit.symbol, column.label) == (role, unit, label)


def test_fields_names_all_columns_or_some():
    assert names_given("t,a0..1_db+a0..1_deg", [""] * 5) == ["t", "a0_db", "a0_deg", "a1_db", "a1_deg"]
    assert names_given("3=phase_deg,Note=skip", ["note", "x", "y"]) == ["skip", "x", "phase_deg"]
    for text, words in (("a,b", "names 2 columns"), ("9=re", "no column '9'"), ("a0..9999999", "at most")):
        with pytest.raises(InputError, match=words):
            names_given(text, ["x", "y", "z"])


def values(text):
    Path("t.csv").write_text(text, "utf-8")
    fields = Fields(Table(Path("t.csv")))
    return {q.label: fields.value(fields.rows[0], q) for q in fields.quantities()}


def test_columns_pair_by_name_and_never_by_place():
    assert values("ON [dB],OFF [dB],OFF [deg],ON [deg]\n0,-20,180,90\n") == pytest.approx({"ON": 1j, "OFF": -0.1})
    assert values("Reflection (dB),Phase\n-20 dB,90°\n") == pytest.approx({"Reflection": 0.1j})
    assert list(values("S11_db,S21_deg\n-3,90\n")) == ["S11", "S21"]
    with pytest.raises(InputError, match="in V, but the column is in degrees"):
        values("amplitude_db,phase_deg\n-3,5 V\n")


def save(header, *blocks):
    np.savetxt("log.csv", np.hstack(blocks), delimiter=",", header=header, comments="")


def read(cli, options=""):
    notes = cli(f"export log.csv --rows 1 --columns 2 -o out.npz {options}").err
    with np.load("out.npz") as file:
        return np.column_stack([file["h0"], file["h"]]), notes


@pytest.mark.parametrize(
    ("header", "blocks"),
    [
        ("h0 (dB),h1 (dB),h2 (dB),h2 (°),h1 (°),h0 (°)", (DB, DEGREES[:, ::-1])),
        ("abs0,abs1,abs2,arg0_rad,arg1_rad,arg2_rad", (abs(LOG) / 4, np.angle(LOG))),
        ("Q0,Q1,Q2,I0,I1,I2", (LOG.imag, LOG.real)),
    ],
)
def test_a_log_may_be_polar_and_in_any_order(cli, header, blocks):
    save(f"{header},snr", *blocks, np.ones((3, 1)))
    found, notes = read(cli)
    assert found == pytest.approx(LOG / (4 if "abs" in header else 1))
    assert "2 elements from" in notes and "ignored: snr" in notes and "warning" not in notes


def test_the_advice_on_columns_leads_to_the_right_log(cli):
    def advice(text):
        return re.search(r"--fields [^\s;]*\w", text)[0]

    save("", LOG.real, LOG.imag)
    assert read(cli, advice(read(cli)[1]))[0] == pytest.approx(LOG)
    save("a0,b0,a1,b1,a2,b2", LOG.view(float))
    refusal = cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err
    assert read(cli, advice(refusal))[0] == pytest.approx(LOG)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("S11 Log Mag(dB),S11 Phase(°)", "-20,90"),
        ("|S11|,arg(S11) [mrad]", "0.1,1570.7963"),
        ("s11_magdb,s11_phasedeg", "-20,90"),
        ("mag,phase (π rad)", "0.1,0.5"),
        ("h1_i,h1_r", "0.1,0"),
        ("imagh1,realh1", "0.1,0"),
        ("power (µW),phase_deg", "10,90"),
        ("RL (dB),phase_deg", "20,90"),
        ("Return loss (dB),phase_deg", "20,90"),
        ("|S11|^2,∠S11", "0.01,90"),
        ("mag_squared,phase_deg", "0.01,90"),
        ("amplitude (mV),phase_deg", "0.1,90"),
        ("dB20(S11),s11_phase_unwrapped", "-20,90"),
        ("S11 (dB) @ 5.5 GHz,Phase (deg) @ 5.5 GHz", "-20,90"),
        ("dB10(S11),ang_deg(S11)", "-10,90"),
        ("Amplitude (%),phase_deg", "10,90"),
        ("h", "(0,0.1)"),
        ("h", "0.0 + 0.1im"),
        ("h", "np.complex128(0.1j)"),
        ("i,re,im", "1,0,0.1"),
        ("RL (dB),phase_deg", "-20,90"),
    ],
)
def test_spellings_and_units_give_one_value(header, row):
    assert list(values(f"{header}\n{row}\n").values()) == pytest.approx([0.1j])


@pytest.mark.parametrize("form", ["linear+deg", "db+deg", "linear+rad"])
def test_polar_pairs_with_no_header_are_not_taken_for_re_and_im(cli, form):
    log = gaussian(np.random.default_rng(1), 20, 3)
    sizes = 20 * np.log10(abs(log)) if "db" in form else abs(log)
    save("", np.dstack([sizes, np.angle(log, deg="deg" in form)]).reshape(20, -1))
    refusal = cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err
    assert read(cli, re.search(r"--fields \S*\w", refusal)[0])[0] == pytest.approx(log)


def test_the_advice_on_an_unlike_pair_of_columns_names_both(cli):
    save("e1_re,e1_im,e2_re,e2_im,los_re,los_im", np.roll(LOG.view(float), -2, axis=1))
    refusal = cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err
    assert read(cli, re.search(r"--fields \S*\w", refusal)[0])[0] == pytest.approx(LOG)


@pytest.mark.parametrize(
    "arrays",
    [{"I": LOG.real, "Q": LOG.imag}, {"re_h": LOG.real, "im_h": LOG.imag}, {"d.h": LOG[:, 1:], "d.h0": LOG[:, 0]}],
)
def test_arrays_pair_by_name_as_columns_do(cli, arrays):
    np.savez("log.npz", **arrays)
    assert "ignored" not in cli("export log.npz --rows 1 --columns 2 -o out.npz --time-axis first").err
    with np.load("out.npz") as file:
        assert np.column_stack([file["h0"], file["h"]]) == pytest.approx(LOG)


def test_a_magnitude_is_not_read_without_its_phase(cli):
    np.savez("log.npz", h_mag=abs(LOG), h_phase=DEGREES)
    assert "half of a channel" in cli("export log.npz --rows 1 --columns 2 -o out.npz --h h_mag", code=2).err


def test_losses_that_are_named_alike_take_one_sign():
    found = values("h1 loss (dB),h1 (deg),h2 loss (dB),h2 (deg)\n40,0,-20,0\n")
    assert list(found.values()) == pytest.approx([0.01, 10])


def test_a_unit_given_to_one_column_holds_for_its_like(cli):
    save("h0_mag,h1_mag,h2_mag,h0_phase,h1_phase,h2_phase", 9 * abs(LOG), np.angle(LOG))
    assert read(cli, "--fields 1=h0_amplitude_linear,4=h0_phase_rad")[0] == pytest.approx(9 * LOG)


@pytest.mark.parametrize("option", ["", "--column-major"])
def test_elements_named_by_row_and_column_go_to_their_places(cli, option):
    Path("log.csv").write_text("h0,h_r0_c0,h_r1_c0,h_r0_c1,h_r1_c1\n9j,1j,3j,2j,4j\n")
    cli(f"export log.csv --rows 2 --columns 2 -o out.npz {option}")
    with np.load("out.npz") as file:
        assert file["h"].tolist() == [[1j, 2j, 3j, 4j]]


def test_phases_are_not_left_out_for_having_another_name(cli):
    save("A0,A1,A2,phi0,phi1,phi2", abs(LOG), DEGREES)
    assert "what each pair of columns is" in cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err
    assert read(cli, "--fields h0..2_linear,h0..2_deg")[0] == pytest.approx(LOG)


def test_columns_as_r_names_them_are_no_volts(cli):
    Path("log.csv").write_text('"","V1","V2","V3"\n"1",1+2i,3i,4i\n')
    assert read(cli)[0].tolist() == [[1 + 2j, 3j, 4j]]


def test_a_time_in_place_of_h0_and_a_log_of_zeros_are_refused(cli):
    Path("log.csv").write_text("".join(f"0.{n},3j,4j\n" for n in range(8)))
    assert "--fields 1=skip --no-h0" in cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err
    assert read(cli, "--fields 1=skip --no-h0")[0].tolist() == [[0, 3j, 4j]] * 8
    assert read(cli, "--fields 1=h0")[0][-1].tolist() == [0.7, 3j, 4j]
    Path("log.csv").write_text("0,0,0\n")
    assert "every value is zero" in cli("export log.csv --rows 1 --columns 2 -o out.npz", code=2).err


def test_columns_in_different_units_share_one_scale():
    Path("t.csv").write_text("a (dBm),b (dBW),c (dBuV),d (dBFS)\n-40,-70,67,-12\n")
    fields = Fields(Table(Path("t.csv")))
    *absolute, relative = fields.quantities()
    assert [fields.value(fields.rows[0], level) for level in absolute] == pytest.approx([0.01] * 3, rel=0.002)
    with pytest.raises(InputError, match="in dBFS, but other levels are in dBm"):
        fields.value(fields.rows[0], relative)
