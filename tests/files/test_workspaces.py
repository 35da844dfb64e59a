"""What MATLAB and Octave save. The Octave fixtures follow what Octave 7 writes."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from risctl.errors import InputError
from risctl.files import matlab
from risctl.files.array_files import array_format, open_variables
from risctl.files.selection import Selection

GRID = np.arange(6.0).reshape(2, 3)
OCTAVE_TEXT = """# Created by Octave 7.3.0
# name: H|# type: complex matrix|# rows: 2|# columns: 3| (0,0) (0,1) (0,2)| (0,3) (0,4) (0,5)||
# name: f|# type: function handle|@<anonymous>|@(x) x + a|# length: 1|# name: a|# type: scalar|9||
# name: c|# type: cell|# rows: 1|# columns: 2
# name: <cell-element>|# type: scalar struct|# ndims: 2| 1 1|# length: 1|# name: p|# type: scalar|7||
# name: <cell-element>|# type: scalar struct|# ndims: 2| 1 1|# length: 1|# name: p|# type: scalar|8||
# name: s|# type: scalar struct|# ndims: 2| 1 1|# length: 2
# name: note|# type: string|# elements: 1|# length: 2|hi||
# name: u|# type: uint8 matrix|# ndims: 2| 2 3| 0| 3| 1| 4| 2| 5||
# name: r|# type: double_range|# base, limit, increment|0 0.3 0.1||
""".replace("|", "\n")


def arrays(name):
    variables = open_variables(Path(name))
    return {key: Selection(variables, key).read().tolist() for key in variables}


def octave_group(parent, name, kind, value=None):
    group = parent.create_group(name)
    group["type"] = np.bytes_(kind)
    return group.create_group("value") if value is None else group.create_dataset("value", data=np.transpose(value))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(flags, shape, name, data):
    head = element(6, struct.pack("<II", flags, 0)) + element(5, struct.pack("<ii", *shape)) + element(1, name)
    return element(14, head + data)


def test_octave_text():
    Path("a.txt").write_text(OCTAVE_TEXT)
    ranged = pytest.approx([0, 0.1, 0.2, 0.3])
    assert arrays("a.txt") == {"H": (1j * GRID).tolist(), "c.p": [7, 8], "s.u": GRID.tolist(), "r": ranged}
    Path("cut.txt").write_text(OCTAVE_TEXT.partition(" (0,4)")[0])
    with pytest.raises(InputError, match="cut short"):
        arrays("cut.txt")


def test_one_real_matrix_from_octave_is_a_table_unless_named_mat():
    for name in ("a.txt", "a.mat"):
        Path(name).write_text("# name: P\n# type: matrix\n# rows: 1\n# columns: 2\n 0 1\n")
    assert array_format(Path("a.txt")) is None and arrays("a.mat") == {"P": [0, 1]}


def test_octave_hdf5_is_not_transposed():
    with h5py.File("a.mat", "w") as file:
        octave_group(file, "P", "matrix", GRID)
        octave_group(file, "note", "string", np.int8([[104, 105]]))
        cells = octave_group(octave_group(file, "s", "scalar struct"), "c", "cell")
        cells["dims"] = [2, 1]
        for number in range(2):
            octave_group(cells, f"_{number}", "matrix", GRID + number)
    assert arrays("a.mat") == {"P": GRID.tolist(), "s.c": [GRID.tolist(), (GRID + 1).tolist()]}
    assert Selection(open_variables(Path("a.mat")), "/P/value[1]").read().tolist() == [3, 4, 5]


def test_cells_of_structs_in_v5_and_v73():
    savemat("v5.mat", {"runs": np.array([{"power": row, "note": "x"} for row in GRID], dtype=object)})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        for number, row in enumerate(GRID):
            file[f"#refs#/{number}/power"] = row[:, None]
        file["runs"] = np.array([[file[f"#refs#/{number}"].ref] for number in range(2)], dtype=h5py.ref_dtype)
        file.create_dataset("when", data=np.ones((6, 1), "u4")).attrs["MATLAB_object_decode"] = 3
    for name in ("v5.mat", "v73.mat"):
        variables = open_variables(Path(name))
        assert list(variables) == ["runs.power"]
        assert Selection(variables, "runs.power[:,2]").read().tolist() == [2, 5]


def test_objects_beside_the_arrays_are_passed_over():
    savemat("a.mat", {"P": GRID})
    words = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + words + matrix(13, (6, 1), b"", element(6, bytes(24))))
    with open("a.mat", "ab") as file:
        file.write(2 * string + matrix(9, (1, 8), b"", element(2, bytes(8))))
    assert arrays("a.mat") == {"P": GRID.tolist()}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: {"inner": a}], ids=["plain", "in a struct"])
def test_the_v5_limit_counts_both_parts_and_all_members(monkeypatch, wrap, compressed):
    monkeypatch.setattr(matlab, "MAX_IN_MEMORY_BYTES", 12_000)
    savemat("real.mat", {"H": wrap(np.zeros(1000))}, do_compression=compressed)
    savemat("complex.mat", {"H": wrap(np.zeros(1000, complex))}, do_compression=compressed)
    assert len(arrays("real.mat")) == 1
    with pytest.raises(InputError, match="over the limit"):
        arrays("complex.mat")


def test_huge_arrays_are_refused_unread():
    packed = zlib.compress(matrix(6 | 0x800, (1 << 14, 1 << 14), b"H", b""))
    Path("a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("H", (3, 1 << 27), "f8", chunks=(3, 1 << 27), compression="gzip")
    for name in ("a.mat", "a.h5"):
        with pytest.raises(InputError, match="limit of 2 GiB"):
            open_variables(Path(name))
