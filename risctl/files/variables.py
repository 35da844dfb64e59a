"""The named arrays in .npy, .npz, .mat and HDF5 files, read in pieces where the format allows."""

import math
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError, RisctlError, import_lab
from risctl.files.table import Note
from risctl.files.text import open_binary

MAX_UNPACKED_BYTES = 32 << 30
MAX_IN_MEMORY_BYTES = 2 << 30
MAX_STRUCT_DEPTH = 8
Index = tuple[int | slice, ...]
_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], Array]
    """Takes an index with an entry for every axis."""


def array_format(path: Path) -> str | None:
    """npy, npz, mat or hdf5, judged by content."""
    with open_binary(path) as file:
        head = file.read(520)
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        return "hdf5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "mat"
    if head[:1] == b"\x80" and path.suffix.lower() in (".pkl", ".pickle", ".npy", ".npz"):
        raise InputError(f"{path}: a pickle can run code, so it is never loaded; save plain arrays with numpy.savez")
    found = "npy" if head.startswith(b"\x93NUMPY") else "npz" if head.startswith(b"PK\x03\x04") else None
    if found is None and path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        fix = "save it with save -v7" if path.suffix.lower() == ".mat" else "save it again"
        raise InputError(f"{path}: it is empty, or its content is not what its extension says; {fix}")
    return found


def open_variables(path: Path, on_cut: Note | None = None) -> dict[str, Variable]:
    """Every array of numbers in the file. That of a .npy file is named `array`."""
    with _failures(path):
        match array_format(path):
            case "npy":
                found = {"array": _npy(path, on_cut)}
            case "npz":
                found = dict(_npz(path))
            case "mat":
                found = dict(_mat(path))
            case _:
                found = dict(_hdf5(path))
    if not found:
        raise InputError(f"{path}: it holds no arrays of numbers; save them as plain numeric arrays")

    def guarded(variable: Variable) -> Variable:
        def read(index: Index) -> Array:
            with _failures(path):
                return np.asarray(variable.read(index))

        return Variable(variable.shape, variable.is_complex, read)

    return {name: guarded(variable) for name, variable in found.items()}


@contextmanager
def _failures(path: Path) -> Iterator[None]:
    try:
        yield
    except RisctlError:
        raise
    except Exception as error:  # zipfile, zlib, scipy and h5py each fail in several ways on a damaged file.
        raise InputError(f"{path}: cannot read it ({str(error)[:200]}); it may be damaged or cut short") from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)


def _mapped(source: Callable[[], Any], offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any) -> Variable:
    def read(index: Index) -> Array:
        # Mapped afresh for each piece, or the pages already read would stay resident.
        return np.array(np.memmap(source(), dtype, "r", offset, shape, "F" if fortran else "C")[index])

    return Variable(shape, np.dtype(dtype).kind == "c", read)


def _npy(path: Path, on_cut: Note | None) -> Variable:
    with open_binary(path) as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise InputError(
            f"{path}: it holds {dtype}, not numbers; save a plain numeric array (pickles are never loaded)"
        )
    if path.stat().st_size > offset + math.prod(shape) * dtype.itemsize:
        return _appended_npy(path, offset, shape, fortran, dtype, on_cut)
    present = (path.stat().st_size - offset) // dtype.itemsize
    if present < math.prod(shape):
        rows = present // math.prod(shape[1:]) if len(shape) > 1 else 0
        if fortran or not rows or on_cut is None:
            raise InputError(f"{path}: cut short, with {present} of {math.prod(shape)} values; save it again")
        on_cut(f"{path}: cut short after {rows} of {shape[0]} rows; those are used")
        shape = (rows, *shape[1:])
    return _mapped(lambda: path, offset, shape, fortran, dtype)


def _appended_npy(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any, on_cut: Note | None
) -> Variable:
    """Arrays that numpy.save wrote one after another, stacked along a new first axis."""
    unlike = InputError(f"{path}: unlike data follows its first array; join the arrays, and save them as one")
    size = offset + math.prod(shape) * dtype.itemsize
    count, rest = divmod(path.stat().st_size, size)
    with open_binary(path) as file:
        header = file.read(offset)
        file.seek(count * size)
        if fortran or not header.startswith(file.read(offset)):
            raise unlike
    if rest and on_cut is None:
        raise InputError(f"{path}: its last array is cut short; save it again")
    if rest and on_cut:
        on_cut(f"{path}: its last array is cut short; the {count} before it are used")
    record = np.dtype([("header", f"S{offset}"), ("values", dtype, shape)])

    def read(index: Index) -> Array:
        records = np.memmap(path, record, "r", 0, (count,))[index[0]]
        if (records["header"] != header).any():
            raise unlike
        return np.array(records["values"][(..., *index[1:])])

    return Variable((count, *shape), dtype.kind == "c", read)


def _npz(path: Path) -> Iterator[tuple[str, Variable]]:
    def unpacker(name: str) -> Callable[[], IO[bytes]]:
        @cache
        def unpacked() -> IO[bytes]:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(unpacked, copy.close)
            with zipfile.ZipFile(path) as archive, archive.open(name) as member:
                shutil.copyfileobj(member, copy)
            copy.flush()
            return copy

        return unpacked

    with zipfile.ZipFile(path) as archive:
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            raise InputError(f"{path}: this is a spreadsheet workbook; save the sheet as CSV")
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB; split it")
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, fortran, dtype = _npy_header(member)
                    if dtype.kind in "biufc":
                        yield name[:-4], _mapped(unpacker(name), member.tell(), shape, fortran, dtype)


def _in_memory(array: Array) -> Variable:
    return Variable(array.shape, array.dtype.kind == "c", array.__getitem__)


def _mat(path: Path) -> Iterator[tuple[str, Variable]]:
    matlab = import_lab("scipy.io", "Reading a .mat file")
    with open_binary(path) as file:
        if 8 * sum(math.prod(shape) for _, shape, _ in matlab.whosmat(file)) > MAX_IN_MEMORY_BYTES:
            raise InputError(f"{path}: over the limit of {MAX_IN_MEMORY_BYTES >> 30} GiB for v5; use save -v7.3")
        for name, value in matlab.loadmat(file).items():
            yield from _matlab_value(name, value)


def _matlab_value(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """A struct's fields become `struct.field`. Cells of equal shape are stacked along a new first axis."""
    if not isinstance(value, np.ndarray) or not value.size or name.count(".") > MAX_STRUCT_DEPTH:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _matlab_value(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])
    elif value.dtype.kind in "biufc":
        yield name, _in_memory(value)
    elif value.dtype.kind == "O":
        cells = [np.asarray(cell) for cell in value.ravel(order="F")]
        if all(cell.dtype.kind in "biufc" and cell.shape == cells[0].shape for cell in cells):
            yield name, _in_memory(np.stack(cells))


def _hdf5(path: Path) -> Iterator[tuple[str, Variable]]:
    h5py = import_lab("h5py", "Reading HDF5 or a v7.3 .mat file")
    file = h5py.File(path, "r")
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        dataset = file[name]
        if not isinstance(dataset, h5py.Dataset) or name.startswith("#") or not dataset.size:
            continue
        kind = dataset.attrs.get("MATLAB_class")
        matlab = kind is not None or file.userblock_size == 512
        if dataset.external or dataset.is_virtual or kind in (b"char", "char") or "MATLAB_empty" in dataset.attrs:
            continue
        if kind in (b"cell", "cell"):
            cells = [_dataset(file[reference], True) for reference in dataset[()].ravel()]
            if cells[0] and all(cell and cell.shape == cells[0].shape for cell in cells):
                if 16 * len(cells) * math.prod(cells[0].shape) > MAX_IN_MEMORY_BYTES:
                    raise InputError(f"{path}: {name} is over the limit of {MAX_IN_MEMORY_BYTES >> 30} GiB for cells")
                whole = (slice(None),) * len(cells[0].shape)
                yield name.replace("/", "."), _in_memory(np.stack([cell.read(whole) for cell in cells if cell]))
        elif variable := _dataset(dataset, matlab):
            yield name.replace("/", ".") if matlab else name, variable


def _dataset(dataset: Any, matlab: bool) -> Variable | None:
    if not hasattr(dataset, "dtype"):
        return None
    parts = dataset.dtype.names
    if dataset.dtype.kind not in "biufc" and parts not in (("real", "imag"), ("re", "im"), ("r", "i")):
        return None
    order = -1 if matlab else 1  # MATLAB stores the axes in reverse.

    def read(index: Index) -> Array:
        values = np.asarray(dataset[index[::order]])
        values = values[parts[0]] + 1j * values[parts[1]] if parts else values
        return values.T if matlab else values

    return Variable(dataset.shape[::order], bool(parts) or dataset.dtype.kind == "c", read)
