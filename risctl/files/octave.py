"""The arrays of Octave's text format, which is what its `save` writes unless told otherwise."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.text import read_lines, read_text
from risctl.files.variable import MAX_STRUCT_DEPTH, Node, Variable, flattened, in_memory

MAX_TEXT_BYTES = 256 << 20
MAX_RANGE = 1 << 24
OCTAVE_START = re.compile(rb"(\xef\xbb\xbf)?(#.*\n)?# name: .*\n# type: ")
NUMERIC_TYPE = re.compile(r"(global )?(bool|(bool |u?int\d+ |(float )?(complex )?)(matrix|scalar))")


def is_plain_table(path: Path) -> bool:
    """One real matrix and nothing else: its rows are a table, with comments above."""
    keys = (text.strip() for _, text in read_lines(path) if text.startswith(("# type:", "# ndims:")))
    return list(islice(keys, 2)) in (["# type: matrix"], ["# type: bool matrix"], ["# type: float matrix"])


def open_octave(path: Path) -> dict[str, Variable]:
    blocks = iter(re.split(r"(?m)^# name: ", read_text(path, MAX_TEXT_BYTES))[1:])
    return flattened(dict(_variable(block, blocks, 0) for block in blocks))


def range_of(base: float, limit: float, step: float) -> Variable | None:
    """Octave saves 0:9 as its ends and its step."""
    count = math.floor((limit - base) / step + 1e-9) + 1 if step else 0
    if not 0 < count <= MAX_RANGE:
        return None
    return Variable((1, count), False, lambda index: (base + step * np.arange(count)[None])[index])


def _variable(block: str, following: Iterator[str], depth: int) -> tuple[str, Node]:
    """The members of a struct or a cell are the blocks that follow it."""
    if depth > 2 * MAX_STRUCT_DEPTH:
        raise InputError("structs and cells are nested too deeply; save plain arrays")
    name, _, rest = block.partition("\n")
    keys = dict(re.findall(r"(?m)^# (\w+): (.*?) *$", rest))
    kind = keys["type"].removeprefix("global ")
    words = re.sub(r"(?m)^#.*|[(),]", " ", rest).split()
    axes = int(keys.get("ndims", 0))
    shape = [int(size) for size in words[:axes] or (keys.get("rows", 1), keys.get("columns", 1))]
    count = math.prod(shape) if kind == "cell" else 0 if "string" in kind else int(keys.get("length", 0))
    members = [_variable(member, following, depth + 1) for member in islice(following, count)]
    if len(members) < count:
        raise ValueError(f"{name} lacks members")
    if kind == "cell":
        return name, [member for _, member in members]
    if kind.endswith("struct"):
        return name, dict(members)
    if kind.endswith("range"):
        return name, range_of(*map(float, words[:3]))
    if not NUMERIC_TYPE.fullmatch(kind):
        return name, None
    values = np.array(["nan" if word == "NA" else word for word in words[axes:]], dtype=np.float64)
    values = values.view(np.complex128) if "complex" in kind else values
    # A matrix is written row by row; with ndims, the first axis runs fastest.
    return name, in_memory(values.reshape(shape, order="F" if axes else "C"))
