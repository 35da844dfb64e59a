"""The arrays of .npy and .npz files, mapped instead of loaded."""

import math
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.notes import Note
from risctl.files.storage import plain_file
from risctl.files.variable import Index, Variable

MAX_UNPACKED_BYTES = 32 << 30


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)


def _mapped(source: Callable[[], Any], offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any) -> Variable:
    def read(index: Index) -> Array:
        # Mapped afresh for each piece, or the pages already read would stay resident.
        return np.array(np.memmap(source(), dtype, "r", offset, shape, "F" if fortran else "C")[index])

    return Variable(shape, np.dtype(dtype).kind == "c", read)


def open_npy(path: Path, on_cut: Note | None) -> Variable:
    source = plain_file(path)
    with open(source, "rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise InputError(f"it holds {dtype}, not numbers; save a plain numeric array (pickles are never loaded)")
    if source.stat().st_size > offset + math.prod(shape) * dtype.itemsize:
        return _appended_npy(path, offset, shape, fortran, dtype, on_cut)
    present = (source.stat().st_size - offset) // dtype.itemsize
    if present < math.prod(shape):
        rows = present // math.prod(shape[1:]) if len(shape) > 1 else 0
        if fortran or not rows or on_cut is None:
            raise InputError(f"cut short, with {present} of {math.prod(shape)} values; save it again")
        on_cut(f"{path}: cut short after {rows} of {shape[0]} rows; those are used")
        shape = (rows, *shape[1:])
    return _mapped(lambda: source, offset, shape, fortran, dtype)


def _appended_npy(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, dtype: Any, on_cut: Note | None
) -> Variable:
    """Arrays that numpy.save wrote one after another, stacked along a new first axis."""
    source = plain_file(path)
    unlike = InputError("unlike data follows its first array; join the arrays, and save them as one")
    size = offset + math.prod(shape) * dtype.itemsize
    count, rest = divmod(source.stat().st_size, size)
    with open(source, "rb") as file:
        header = file.read(offset)
        file.seek(count * size)
        if fortran or not header.startswith(file.read(offset)):
            raise unlike
    if rest and on_cut is None:
        raise InputError("its last array is cut short; save it again")
    if rest and on_cut:
        on_cut(f"{path}: its last array is cut short; the {count} before it are used")
    record = np.dtype([("header", f"S{offset}"), ("values", dtype, shape)])

    def read(index: Index) -> Array:
        records = np.memmap(source, record, "r", 0, (count,))[index[0]]
        if (records["header"] != header).any():
            raise unlike
        return np.array(records["values"][(..., *index[1:])])

    return Variable((count, *shape), dtype.kind == "c", read)


def open_npz(path: Path) -> Iterator[tuple[str, Variable]]:
    def unpacker(name: str) -> Callable[[], IO[bytes]]:
        @cache
        def unpacked() -> IO[bytes]:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(unpacked, copy.close)
            with zipfile.ZipFile(plain_file(path)) as archive, archive.open(name) as member:
                shutil.copyfileobj(member, copy)
            copy.flush()
            return copy

        return unpacked

    with zipfile.ZipFile(plain_file(path)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB; split it")
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shape, fortran, dtype = _npy_header(member)
                    if dtype.kind in "biufc":
                        yield name[:-4], _mapped(unpacker(name), member.tell(), shape, fortran, dtype)
