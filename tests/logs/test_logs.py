"""Channel logs as people save them. Each must read as the same channel."""

import gzip
import json
import pickle
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rig import gaussian
from risctl.files.cells import parse_number

LOG = gaussian(np.random.default_rng(0), 4, 7).round(3)
H0, H = LOG[:, 0], LOG[:, 1:]
SIZE = "--rows 2 --columns 3"


def table(cell, separator=",", head="", index=False):
    rows = [separator.join([str(n)] * index + [cell(z) for z in row]) for n, row in enumerate(LOG.tolist())]
    return head + "\n".join(rows) + "\n"


def matlab(z):
    return f"{z.real}{z.imag:+}i"


def write_hdf5(path, matlab_style):
    with h5py.File(path, "w", userblock_size=512 * matlab_style) as file:
        if matlab_style:
            pairs = np.rec.fromarrays([LOG.T.real, LOG.T.imag], names="real,imag")
            file.create_dataset("H", data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
        else:
            file["run/h"] = LOG


def append_arrays(path, arrays):
    with open(path, "wb") as file:
        for array in arrays:
            np.save(file, array)


def write_sigmf(path, samples, datatype, **keys):
    samples.tofile(path)
    keys = {f"core:{key}": value for key, value in (keys | {"datatype": datatype}).items()}
    Path(path).with_suffix(".sigmf-meta").write_text(json.dumps({"global": keys, "captures": []}))


TIMES = 1.7e9 + 0.25 * np.arange(4)
COUNTS = (LOG.view(float) * 1000).round().astype("<i2")
FROM_COUNTS = COUNTS.astype(float).view(complex) / 32768
WITHOUT_H0 = np.column_stack([0 * H0, H])
PAIRS = ",".join(f"h{n}_re,h{n}_im" for n in range(7)) + "\n"
JSON_LINES = "".join(
    json.dumps({"h0": [r[0].real, r[0].imag], "re": [*r[1:].real], "im": [*r[1:].imag]}) + "\n" for r in LOG
)
TEXTS = {
    "matlab": table(matlab),
    "fprintf": table(lambda z: f"{z.real}+{z.imag}j"),
    "savetxt": table(lambda z: f" {z}", " "),
    "pandas": table(str, head=",0,1,2,3,4,5,6\n", index=True),
    "pairs": table(lambda z: f"{z.real},{z.imag}", head=PAIRS),
    "bare pairs": table(lambda z: f"{z.real}\t{z.imag}", "\t"),
    "decimal commas": table(lambda z: matlab(z).replace(".", ","), ";", "sep=;\n"),
    "title and empty rows": table(matlab, head="Hall B,,,,,,\n\n").replace("i\n", "i\n,,,,,,\n", 1),
    "pandas in two levels": table(
        lambda z: f"{z.real},{z.imag}",
        head=",re,im" * 7 + "\n" + "".join(f",{n},{n}" for n in range(7)) + "\n",
        index=True,
    ),
    "a missing time": "time," + PAIRS + table(lambda z: f"{z.real},{z.imag}", index=True).replace("\n2,", "\n,"),
    "direct last": "h0,h1,h2,h3,h4,h5,direct\n" + "".join(",".join(map(matlab, np.roll(r, -1))) + "\n" for r in LOG),
    "a+jb": table(lambda z: f"{z.real}{'-+'[z.imag > 0]}j{abs(z.imag)}"),
    "a note of two lines": PAIRS.replace("\n", ",note\n")
    + table(lambda z: f"{z.real},{z.imag}").replace("\n", ',"door, ""open""\n\nagain"\n'),
    "json array": json.dumps([json.loads(line) for line in JSON_LINES.splitlines()], indent=1),
    "json lines": JSON_LINES,
    "json lines with commas": JSON_LINES.replace("\n", ",\n"),
}
BINARIES = {
    "a.npy": (lambda p: np.save(p, LOG), ""),
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(LOG.astype(">c16"))), ""),
    "a.npz": (lambda p: np.savez_compressed(p, h=H, h0=H0), ""),
    "grid.npz": (lambda p: np.savez(p, h=H.reshape(4, 2, 3), h0=H0), ""),
    "columns.npz": (lambda p: np.savez(p, h=H[:, [0, 3, 1, 4, 2, 5]], h0=H0), "--column-major"),
    "hops.mat": (
        lambda p: savemat(p, {"G": np.full(6, 2j), "R": [H.T * 0, H.T / 2j], "d": H0}),
        "--h R[1] --h2 G --h0 d",
    ),
    "struct.mat": (lambda p: savemat(p, {"s": {"log": LOG, "note": "text"}}), ""),
    "v73.mat": (lambda p: write_hdf5(p, True), ""),
    "a.h5": (lambda p: write_hdf5(p, False), ""),
    "named.h5": (lambda p: write_hdf5(p, False), "--h /run/h"),
    "appended.npy": (lambda p: append_arrays(p, LOG), ""),
    "parts.npz": (lambda p: np.savez(p, H_re=H.real, H_im=H.imag, h0_real=H0.real, h0_imag=H0.imag), ""),
    "parts.npy": (lambda p: np.save(p, np.stack([LOG.real, LOG.imag], axis=-1)), ""),
    "a.cf64": (lambda p: LOG.tofile(p), ""),
    "a.c64": (lambda p: LOG.astype("<c8").tofile(p), ""),
}


@pytest.fixture
def read(cli):
    def read(arguments):
        notes = cli(f"export {arguments} {SIZE} -o out.npz").err
        with np.load("out.npz") as file:
            return np.column_stack([file["h0"], file["h"]]), notes

    return read


@pytest.mark.parametrize("name", TEXTS)
def test_text_logs_in_any_encoding(read, name):
    for encoding, newline in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\r")):
        Path("log.txt").write_text(TEXTS[name], encoding=encoding, newline=newline)
        assert read("log.txt")[0] == pytest.approx(LOG), encoding


@pytest.mark.parametrize("name", BINARIES)
def test_binary_logs(read, name):
    write, options = BINARIES[name]
    write(name)
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    for file in (name, f"{name}.gz"):
        values, notes = read(f"{file} {options}")
        assert values == pytest.approx(LOG)
        assert re.search(rf"(?m)^{file}: .*6 elements", notes)


@pytest.mark.parametrize("name", ["matlab", "pairs", "json lines", "a.npy", "appended.npy", "a.c64"])
def test_a_cut_last_row_is_reported_and_the_rest_used(read, name):
    path = Path(name if name in BINARIES else "log.txt")
    BINARIES[name][0](name) if name in BINARIES else path.write_text(TEXTS[name])
    path.write_bytes(path.read_bytes()[:-20])
    values, notes = read(path)
    assert values == pytest.approx(LOG[:3]) and "cut short" in notes


def test_a_log_as_long_as_its_rows_keeps_its_own_h0(read):
    log = np.vstack([LOG, 2 * LOG])[:7]
    np.savez("log.npz", h=log[:, 1:], h0=log[:, 0])
    assert read("log.npz")[0] == pytest.approx(log)


@pytest.mark.parametrize(("log", "words"), [(abs(LOG), "no phase"), (np.vstack([LOG, 0 * LOG]), "4 estimates are all")])
def test_a_suspect_log_is_warned_of(read, log, words):
    np.save("log.npy", log)
    assert words in read("log.npy")[1]


def test_a_log_without_h0_needs_saying_so(read, cli):
    np.save("log.npy", H)
    assert "--no-h0" in cli(f"replay log.npy {SIZE} --profile ideal-1bit", code=2).err
    assert read("log.npy --no-h0")[0] == pytest.approx(np.column_stack([0 * H0, H]))


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("two.npz", lambda p: np.savez(p, A=LOG, B=LOG), "A (4 x 7, complex), B (4 x 7, complex). Name the channel"),
        ("square.mat", lambda p: savemat(p, {"H": np.ones((7, 7)) * 1j}), "--time-axis"),
        ("nan.npy", lambda p: np.save(p, LOG * [[1], [1], [np.nan], [1]]), "row 2"),
        ("objects.npy", lambda p: np.save(p, np.array([{}])), "pickles are never loaded"),
        ("a.pkl", lambda p: Path(p).write_bytes(pickle.dumps(LOG)), "never loaded"),
        (
            "word.csv",
            lambda p: Path(p).write_text(TEXTS["matlab"].replace(matlab(LOG[1, 2]), "n/a")),
            "line 2, column 3",
        ),
        ("stray.csv", lambda p: Path(p).write_text(table(matlab, head="a1,a2,a3,a4,a5,a6,x\n")), "'x' is unlike"),
        ("snr.csv", lambda p: Path(p).write_text("snr,a1,a2,a3,a4,a5,a6\n9.5" + ",1+2i" * 6), "'snr' is unlike"),
        ("unlike.npy", lambda p: append_arrays(p, [LOG[:3], LOG[3:]]), "join the arrays"),
        ("mixed.npy", lambda p: append_arrays(p, [LOG[0], LOG[1].view(float)]), "join the arrays"),
        ("double.bin", lambda p: (LOG * np.exp(0.3j)).tofile(p), "complex128"),
        ("meta.dat", lambda p: Path(p).write_bytes(b"\t\7\2\0\7rx_rate" + LOG.astype("<c8").tobytes()), "Meta Sink"),
        ("lone.sigmf-data", lambda p: LOG.tofile(p), "lone.sigmf-meta is missing"),
        ("real.sigmf-data", lambda p: write_sigmf(p, LOG.real, "rf64_le"), "needs signed complex samples"),
        ("two.sigmf-data", lambda p: write_sigmf(p, LOG, "cf64_le", num_channels=2), "num_channels is 2"),
        ("tail.sigmf-data", lambda p: write_sigmf(p, LOG, "cf64_le", trailing_bytes=8), "trailing bytes"),
        ("overload.npy", lambda p: np.save(p, LOG + np.eye(4, 7, 2) * 9.91e37), "row 0: 9.91e+37 cannot be"),
        ("last.npy", lambda p: np.save(p, np.column_stack([H, TIMES * 1e3])), "element 5 is 1.7"),
        ("half.csv", lambda p: Path(p).write_text(PAIRS.replace("h6_re,h6_im", "h6_db") + "1," * 13), "has no phase"),
        ("grids.npy", lambda p: np.save(p, H.reshape(4, 2, 3)), "--no-h0"),
        ("empty.csv", lambda p: Path(p).write_text(""), "empty"),
        ("cut.npz", lambda p: Path(p).write_bytes(b"PK\x03\x04 and no more"), "damaged"),
        ("gone.npy", lambda p: None, "cannot read"),
    ],
)
def test_a_bad_or_ambiguous_log_gets_a_message_and_no_output(cli, name, write, words):
    write(name)
    assert words in cli(f"export {name} {SIZE} -o out.csv", code=2).err
    assert not list(Path().glob("*out*"))


def write_rows(path, rows):
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in np.asarray(rows).tolist()))


@pytest.mark.parametrize(
    ("name", "write", "code", "right"),
    [
        ("time.csv", lambda p: write_rows(p, np.column_stack([TIMES, H])), 2, WITHOUT_H0),
        ("time.npy", lambda p: np.save(p, np.column_stack([TIMES, H])), 2, WITHOUT_H0),
        ("time.mat", lambda p: savemat(p, {"H": np.vstack([TIMES * 1e3, H.T])}), 2, WITHOUT_H0),
        ("time.npz", lambda p: np.savez(p, h=H, h0=TIMES), 2, WITHOUT_H0),
        ("halves.csv", lambda p: write_rows(p, np.hstack([LOG.real, LOG.imag])), 0, LOG),
        ("counts.dat", lambda p: COUNTS.tofile(p), 2, FROM_COUNTS),
        ("double.bin", lambda p: (LOG * np.exp(0.3j)).tofile(p), 2, LOG * np.exp(0.3j)),
        ("axes.npy", lambda p: np.save(p, np.stack([LOG.T, 2 * LOG.T], -1)[None, None, None, None]), 2, LOG),
        ("axes.npz", lambda p: np.savez(p, G=np.stack([H, 2 * H, 3 * H])[:, None]), 2, WITHOUT_H0),
    ],
)
def test_following_the_advice_gives_the_right_log(cli, name, write, code, right):
    write(name)
    advice = re.search(
        r"(?:pass|as in) (--.*?)(?:\. The file|\n)", cli(f"export {name} {SIZE} -o a.npz", code=code).err
    )
    cli(f"export {name} {SIZE} -o out.npz", *shlex.split(advice[1]))
    with np.load("out.npz") as file:
        assert np.column_stack([file["h0"], file["h"]]) == pytest.approx(right)


@pytest.mark.parametrize(
    ("datatype", "samples", "right"),
    [("cf32_le", LOG.astype("<c8"), LOG), ("cf64_be", LOG.astype(">c16"), LOG), ("ci16_le", COUNTS, FROM_COUNTS)],
)
def test_sigmf_by_either_of_its_names(read, datatype, samples, right):
    write_sigmf("a.sigmf-data", samples, datatype)
    for name in ("a.sigmf-data", "a.sigmf-meta"):
        assert read(name)[0] == pytest.approx(right)


def test_a_real_table_is_warned_of_and_a_complex_one_is_not(read):
    write_rows("real.csv", LOG.real)
    write_rows("complex.csv", LOG)
    assert "no phase" in read("real.csv")[1] and "warning" not in read("complex.csv")[1]


def test_arrays_that_are_not_used_are_named(read):
    np.savez("log.npz", h_re=H.real, h_im=H.imag, h0=H0, snr=H0.real)
    assert "h0 from h0 (4); 4 estimates along the first axis; ignored: snr (4) (" in read("log.npz")[1]


@pytest.mark.parametrize("option", ["--fields 1=skip", "--samples int16"])
def test_an_option_for_another_format_is_refused(cli, option):
    np.save("log.npy", LOG)
    assert "leave it out" in cli(f"export log.npy {SIZE} {option} -o out.npz", code=2).err


def test_cells():
    good = {
        "1+2i": 1 + 2j,
        " (1e0-2j)": 1 - 2j,
        "1+-2j": 1 - 2j,
        "1 + 2i": 1 + 2j,
        "4i": 4j,
        "1e-1 - j2e-1": 0.1 - 0.2j,
        "-j*2": -2j,
        "j0.5": 0.5j,
        "-1,5": -1.5,
        "\u22123": -3,
    }
    assert {cell: parse_number(cell) for cell in good} == good
    assert [parse_number(cell) for cell in ("1_0", "(5)", "1.000,5", "1+2", "", "i0")] == [None] * 6
