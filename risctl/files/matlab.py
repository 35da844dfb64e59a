"""The arrays of .mat files, and of HDF5, which is what v7.3 is."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError, import_lab
from risctl.files.storage import plain_file
from risctl.files.variable import MAX_IN_MEMORY_BYTES, Index, Variable

MAX_STRUCT_DEPTH = 8


def _in_memory(array: Array) -> Variable:
    return Variable(array.shape, array.dtype.kind == "c", array.__getitem__)


def open_mat(path: Path) -> Iterator[tuple[str, Variable]]:
    matlab = import_lab("scipy.io", "Reading a .mat file")
    with open(plain_file(path), "rb") as file:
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


def open_hdf5(path: Path) -> Iterator[tuple[str, Variable]]:
    h5py = import_lab("h5py", "Reading HDF5 or a v7.3 .mat file")
    file = h5py.File(plain_file(path), "r")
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
