"""Opening the named arrays of a .npy, .npz, .mat, Octave or HDF5 file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from risctl.errors import InputError, RisctlError
from risctl.files.hdf5 import Hdf5File
from risctl.files.matlab import open_mat
from risctl.files.notes import Note, about
from risctl.files.npy import open_npy, open_npz
from risctl.files.octave import OCTAVE_START, is_plain_table, open_octave
from risctl.files.storage import inner_name, open_binary
from risctl.files.variable import Variable

_HDF5 = b"\x89HDF\r\n\x1a\n"


def array_format(path: Path) -> str | None:
    """npy, npz, mat, octave or hdf5, judged by content."""
    with open_binary(path) as file:
        head = file.read(520)
    suffix = inner_name(path).suffix.lower()
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        return "hdf5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "mat"
    if OCTAVE_START.match(head) and (suffix == ".mat" or not is_plain_table(path)):
        return "octave"
    if head[:1] == b"\x80" and suffix in (".pkl", ".pickle", ".npy", ".npz"):
        raise InputError(f"{path}: a pickle can run code, so it is never loaded; save plain arrays with numpy.savez")
    found = "npy" if head.startswith(b"\x93NUMPY") else "npz" if head.startswith(b"PK\x03\x04") else None
    if found is None and suffix in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        fix = "save it with save -v7" if suffix == ".mat" else "save it again"
        raise InputError(f"{path}: it is empty, or its content is not what its extension says; {fix}")
    return found


def open_variables(path: Path, on_cut: Note | None = None) -> dict[str, Variable]:
    """Every array of numbers in the file. That of a .npy file is named `array`."""
    with _failures(path):
        match array_format(path):
            case "npy":
                found = {"array": open_npy(path, on_cut)}
            case "npz":
                found = dict(open_npz(path))
            case "mat":
                found = open_mat(path)
            case "octave":
                found = open_octave(path)
            case _:
                found = Hdf5File(path).variables()
    if not found:
        raise InputError(
            f"{path}: it holds no arrays of numbers; save them as plain numeric arrays, not tables or objects. "
            "Text, such as a char array of hex, is read only from a text file, with a row on each line"
        )
    return {name: replace(variable, read=_failures(path)(variable.read)) for name, variable in found.items()}


@contextmanager
def _failures(path: Path) -> Iterator[None]:
    with about(path):
        try:
            yield
        except RisctlError:
            raise
        except Exception as error:  # zipfile, zlib, scipy and h5py each fail in several ways on a damaged file.
            raise InputError(f"cannot read it ({str(error)[:200]}); it may be damaged or cut short") from None
