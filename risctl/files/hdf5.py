"""The arrays of HDF5 files: plain ones, MATLAB's v7.3 and Octave's -hdf5."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError, import_lab
from risctl.files.octave import NUMERIC_TYPE, range_of
from risctl.files.storage import plain_file
from risctl.files.variable import MAX_IN_MEMORY_BYTES, MAX_STRUCT_DEPTH, Index, Node, Variable, flattened

MAX_CELLS = 200_000
_NOT_NUMBERS = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse", "OCTAVE_EMPTY_MATRIX"}


class Hdf5File:
    def __init__(self, path: Path) -> None:
        self._h5py = import_lab("h5py", "Reading HDF5 or a v7.3 .mat file")
        self._file = self._h5py.File(plain_file(path), "r")
        self._cells = 0

    def variables(self) -> dict[str, Variable]:
        top = self._members(self._file)
        if top and all(map(self._octave_type, top.values())):
            return flattened({name: self._octave(item, 0) for name, item in top.items()})
        found: dict[str, Variable] = {}
        names: list[str] = []
        self._file.visit(names.append)
        for name in names:
            if not name.startswith("#") and isinstance(item := self._file[name], self._h5py.Dataset):
                if "MATLAB_class" not in item.attrs and self._file.userblock_size != 512:
                    found |= flattened(self._array(item, reverse=False), name)
                elif not _NOT_NUMBERS & set(item.parent.attrs):
                    found |= flattened(self._matlab(item, 0), name.replace("/", "."))
        return found

    def _matlab(self, item: Any, depth: int) -> Node:
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        if is_text or _NOT_NUMBERS & set(item.attrs) or depth > MAX_STRUCT_DEPTH:
            return None
        if isinstance(item, self._h5py.Group):
            return {name: self._matlab(member, depth + 1) for name, member in self._members(item).items()}
        if self._h5py.check_ref_dtype(item.dtype):
            self._count(item.size)
            return [self._matlab(self._file[reference], depth + 1) for reference in np.ravel(item[()])]
        return self._array(item, reverse=True)

    def _octave(self, item: Any, depth: int) -> Node:
        if not (kind := self._octave_type(item)) or depth > MAX_STRUCT_DEPTH:
            return None
        value = item["value"]
        if kind in ("cell", "struct", "scalar struct"):
            members = {name: self._octave(member, depth + 1) for name, member in self._members(value).items()}
            # Cells are named _0, _1, ..., all with as many digits.
            return [members[name] for name in sorted(members) if name != "dims"] if kind == "cell" else members
        if kind.endswith("range"):
            return range_of(*value[()].tolist()[:3])
        is_numeric = NUMERIC_TYPE.fullmatch(kind) and not _NOT_NUMBERS & {*item.attrs, *value.attrs}
        return self._array(value, reverse=True) if is_numeric else None

    def _octave_type(self, item: Any) -> str | None:
        """Octave saves each variable as a group of its type and its value."""
        is_pair = isinstance(item, self._h5py.Group) and set(item) == {"type", "value"} == set(self._members(item))
        if is_pair and getattr(item["type"], "shape", None) == () and item["type"].dtype.kind == "S":
            return str(item["type"][()].decode("ascii", "replace"))
        return None

    def _members(self, group: Any) -> dict[str, Any]:
        """Links may lead out of the file, so they are not followed."""
        self._count(1)
        return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), self._h5py.HardLink)}

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(f"over the limit of {MAX_CELLS} cells and fields; save plain arrays")

    def _array(self, dataset: Any, reverse: bool) -> Variable | None:
        """MATLAB and Octave store the axes in reverse."""
        parts = dataset.dtype.names
        if dataset.dtype.kind not in "biufc" and parts not in (("real", "imag"), ("re", "im"), ("r", "i")):
            return None
        if not dataset.size or dataset.external or dataset.is_virtual:
            return None
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_IN_MEMORY_BYTES:
            raise InputError(
                f"a chunk of {dataset.name} unpacks to more than the limit of "
                f"{MAX_IN_MEMORY_BYTES >> 30} GiB; save it in smaller chunks"
            )
        order = -1 if reverse else 1

        def read(index: Index) -> Array:
            values = np.asarray(dataset[index[::order]])
            values = np.asarray(values[parts[0]] + 1j * values[parts[1]]) if parts else values
            return values.T if reverse else values

        return Variable(dataset.shape[::order], bool(parts) or dataset.dtype.kind == "c", read)
