"""Logs of several receivers and frequencies. However one is saved, it must read as the same channel."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rig import gaussian

LOG = gaussian(np.random.default_rng(0), 3, 3, 3, 7)
"""Time, receivers and frequencies are of one length, so only their names can tell them apart."""
H0, H = LOG[..., 0], LOG[..., 1:]
BAND = np.array([5.4e9, 5.5e9, 5.6e9])
SIZE = "--rows 2 --columns 3"
AXES = "--axes time,receiver,frequency,element"


def read(cli, arguments):
    cli(f"export {arguments} {SIZE} -o read.npz")
    with np.load("read.npz") as file:
        return np.concatenate([file["h0"][..., None], file["h"]], axis=-1), dict(file)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({"run/H": H.transpose(2, 3, 0, 1), "run/D": H0.transpose(1, 0, 2), "run/f": BAND})


def write_json_lines(path):
    keys = {"receivers": 3, "frequencies": 3}
    parts = [{"h0": row[..., :1].view(float), "re": row[..., 1:].real, "im": row[..., 1:].imag} for row in LOG]
    Path(path).write_text("\n".join(json.dumps(keys | {k: v.tolist() for k, v in part.items()}) for part in parts))


SAVED = {
    f"a.npy {AXES} --band 5.4:5.6GHz": lambda path: np.save(path, LOG),
    "b.npy --axes element,frequency,receiver,time --band 5400MHz:5.6e9": lambda path: np.save(path, LOG.T),
    f"c.npz {AXES}": lambda path: np.savez(path, h=H, h0=H0, frequencies_hz=BAND),
    "d.mat --h H --h0 D --axes column,row,frequency,receiver,time --band f": lambda path: savemat(
        path, {"H": H.reshape(3, 3, 3, 2, 3).T, "D": H0.T, "f": BAND}
    ),
    "e.h5 --h run/H --h0 run/D --axes frequency,element,time,receiver --h0-axes receiver,time,frequency "
    "--band run/f": write_hdf5,
    f"f.npz --h A --h2 G --h0 D {AXES} --h2-axes element,frequency --band 5.4:5.6GHz": lambda path: np.savez(
        path, A=H / H[0, 0], G=H[0, 0].T, D=H0
    ),
    f"g.npz {AXES} --column-major --band 5.4:5.6GHz": lambda path: np.savez(path, h=H[..., [0, 3, 1, 4, 2, 5]], h0=H0),
    f"h.npy {AXES} --band 5.4:5.6GHz": lambda path: np.save(path, LOG[..., None].view(float)),
    "i.npy --axes time,receiver,tap,element --frequencies 3 --band 5.4:5.6GHz": lambda path: np.save(
        path, np.fft.ifft(np.fft.ifftshift(LOG, axes=2), axis=2)
    ),
    "j.jsonl --band 5.4:5.6GHz": write_json_lines,
}


@pytest.mark.parametrize("arguments", SAVED, ids=lambda arguments: arguments.split()[0])
def test_each_way_of_saving_reads_alike(cli, arguments):
    SAVED[arguments](arguments.split()[0])
    values, file = read(cli, arguments)
    assert values == pytest.approx(LOG) and file["frequencies_hz"] == pytest.approx(np.tile(BAND, (3, 1)))


@pytest.mark.parametrize("name", ["out.npz", "out.mat", "out.csv"])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[:1, :1], np.s_[:, :, :1], np.s_[:, :1, :1]])
def test_an_export_reads_back_unaided(cli, name, part):
    band = BAND[: LOG[part].shape[2]]
    np.savez("log.npz", h=LOG[part], frequencies_hz=band, seq=7 + np.arange(len(LOG[part])))
    cli(f"export log.npz {AXES} {SIZE} -o {name}")
    values, file = read(cli, name)
    assert np.array_equal(values, LOG[part]) and np.array_equal(file["frequencies_hz"][-1], band)
    assert (file["seq"][0], file["risctl_export"]) == (7, 2)


def test_one_link_is_still_format_1(cli):
    np.save("log.npy", LOG)
    values, file = read(cli, "log.npy --h [:,1,2] --axes time,element")
    assert np.array_equal(values, LOG[:, 1, 2]) and file["risctl_export"] == 1


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("--h h", "name each axis in order with --axes"),
        ("--h h --band f", "name each axis in order with --axes"),
        ("--h h --axes time,receiver,element", "names 3 axes, but h (3 x 3 x 3 x 6) has 4"),
        ("--h h --axes time,time,frequency,element", "use each name once"),
        ("--h h --axes element,receiver,frequency,time --no-h0", "6 elements need 6"),
        (f"--h h --h2 h {AXES}", "--h2-axes"),
        (f"--h h --h0 h0[0] {AXES}", "--h0-axes"),
        (f"--h h --h0 h0[:2] --h0-axes time,receiver,frequency {AXES}", "h has 3, h0[:2] has 2"),
        (f"--h h {AXES} --band f", "below the limit of 1 MHz"),
        (f"--h h {AXES} --band f[:2]", "not the channel's 3 frequencies"),
        ("--h h --axes time,receiver,tap,element --frequencies 2", "at least as many"),
        ("--h many --axes receiver,element", "the limits are 64 receivers"),
    ],
)
def test_nothing_is_guessed(cli, arguments, advice):
    np.savez("log.npz", h=H, h0=H0, f=BAND / 1e9, many=np.ones((65, 7), complex))
    assert advice in cli(f"export log.npz {arguments} {SIZE} -o out.npz", code=2).err


def test_a_table_that_lost_rows_is_not_read_askew(cli):
    np.save("log.npy", LOG)
    cli(f"export log.npy {AXES} {SIZE} -o out.csv")
    lines = Path("out.csv").read_text().splitlines(keepends=True)
    Path("short.csv").write_text("".join(lines[:-2]))
    assert np.array_equal(read(cli, "short.csv")[0], LOG[:2])
    Path("gap.csv").write_text("".join(lines[:5] + lines[14:]))
    assert "line 6: receiver 1, point 1 of seq 0" in cli(f"export gap.csv {SIZE} -o x.npz", code=2).err


def test_estimates_of_two_shapes_are_exported_apart(cli):
    write_json_lines("log.jsonl")
    with open("log.jsonl", "a") as file:
        file.write("\n" + json.dumps({"h0": [1, 0], "re": [1] * 6, "im": [2] * 6}))
    first, second = re.findall(r"--shape \w+", cli(f"export log.jsonl {SIZE} -o x.npz", code=2).err)
    assert np.array_equal(read(cli, f"log.jsonl {first}")[0], LOG)
    assert read(cli, f"log.jsonl {second}")[0].tolist() == [[1] + [1 + 2j] * 6]


def test_generate_has_as_many_taps_as_asked(cli):
    said = cli(f"generate -o g.npy {SIZE} --count 200 --receivers 2 --frequencies 8 --taps 3 --direct 5 --band 1:2GHz")
    values, file = read(cli, "g.npy " + said.out.partition("read it with")[2].strip())
    assert values.shape == (200, 2, 8, 7) and file["frequencies_hz"][0, [0, -1]].tolist() == [1e9, 2e9]
    taps = (abs(np.fft.ifft(values[..., 1:], axis=2)) ** 2).mean(axis=(0, 1, 3))
    assert taps == pytest.approx([1 / 3] * 3 + [0] * 5, abs=0.03)
    assert (abs(values[..., 0]) ** 2).mean() == pytest.approx(25, rel=0.15)


@pytest.mark.parametrize("row", [LOG[0, 0], LOG[0, 0].view(float)])
def test_a_spare_column_with_no_header_can_be_skipped(cli, row):
    Path("log.csv").write_text("\n".join(",".join(map(str, [*cells.tolist(), 21.5])) for cells in row))
    assert "--fields N=skip" in cli(f"export log.csv {SIZE} -o x.npz", code=2).err
    assert np.array_equal(read(cli, f"log.csv --fields {row.shape[1] + 1}=skip")[0], LOG[0, 0])


def test_a_band_written_backwards_is_named_as_such(cli):
    assert "LOW must be below HIGH" in cli("generate -o g.npy --frequencies 4 --band 5.6:5.4GHz", code=2).err
