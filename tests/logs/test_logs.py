"""Channel logs as people save them. Each must read as the same channel."""

import json
import pickle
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
    assert read(f"{name} {options}")[0] == pytest.approx(LOG)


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


def test_cells():
    good = {
        "1+2i": 1 + 2j,
        " (1e0-2j)": 1 - 2j,
        "1+-2j": 1 - 2j,
        "1 + 2i": 1 + 2j,
        "4i": 4j,
        "-1,5": -1.5,
        "\u22123": -3,
    }
    assert {cell: parse_number(cell) for cell in good} == good
    assert [parse_number(cell) for cell in ("1_0", "(5)", "1.000,5", "1+2", "")] == [None] * 5
