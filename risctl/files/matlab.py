"""The arrays of .mat files before v7.3."""

import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from risctl.errors import InputError, import_lab
from risctl.files.storage import plain_file
from risctl.files.variable import MAX_IN_MEMORY_BYTES, MAX_STRUCT_DEPTH, Node, Variable, flattened, in_memory

# From MathWorks' "MAT-File Format".
_HEADER_BYTES = 128
_COMPRESSED = 15
_OBJECT_CLASS = 17
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800


def open_mat(path: Path) -> dict[str, Variable]:
    matlab = import_lab("scipy.io.matlab", "Reading a .mat file")

    def node(value: Any, depth: int) -> Node:
        is_object = isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction)
        if is_object or not isinstance(value, np.ndarray) or depth > 2 * MAX_STRUCT_DEPTH:
            return None
        if fields := value.dtype.names:
            return {key: node(value[key].item() if value.size == 1 else value[key], depth + 2) for key in fields}
        return [node(cell, depth + 1) for cell in value.ravel(order="F")] if value.dtype == object else in_memory(value)

    with open(plain_file(path), "rb") as file:
        if _loaded_bytes(file) > MAX_IN_MEMORY_BYTES:
            raise InputError(f"over the limit of {MAX_IN_MEMORY_BYTES >> 30} GiB for v5; use save -v7.3")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # As scipy names every object.
            saved = matlab.loadmat(file)
    return flattened({name: node(value, 0) for name, value in saved.items() if not name.startswith("__")})


def _loaded_bytes(file: BinaryIO) -> int:
    """From each variable's first bytes. scipy's whosmat fails on objects, and does not see into structs or cells."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, stored = struct.unpack(f"{order}II", tag)
        end = file.tell() + stored
        head = file.read(min(stored, 4096))
        head = zlib.decompressobj().decompress(head, 512) if kind == _COMPRESSED else tag + head
        _, size, _, _, flags, _, _, shape_bytes = struct.unpack_from(f"{order}8I", head.ljust(32, b"\0"))
        if flags & 0xFF not in (_OBJECT_CLASS, _SPARSE_CLASS):  # Whole numbers are stored in as little as a byte.
            shape = struct.unpack_from(f"{order}{shape_bytes // 4}I", head, 32)
            size = max(size, math.prod(shape) * (16 if flags & _COMPLEX_FLAG else 8))
        total += size
        file.seek(end)
    return total
