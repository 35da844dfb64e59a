"""An array in a file, which can be read in pieces, and the structs and cells in which MATLAB and Octave nest them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from risctl.arrays import Array

MAX_IN_MEMORY_BYTES = 2 << 30
MAX_STRUCT_DEPTH = 8
Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], Array]
    """Takes an index with an entry for every axis."""


Node: TypeAlias = "Variable | dict[str, Node] | list[Node] | None"
"""An array, a struct, a cell array, or something that holds no numbers."""


def in_memory(array: Array) -> Variable | None:
    is_numeric = array.size and array.dtype.kind in "biufc"
    return Variable(array.shape, array.dtype.kind == "c", array.__getitem__) if is_numeric else None


def flattened(node: Node, name: str = "") -> dict[str, Variable]:
    """A struct's fields become `struct.field`. Cells of equal shape are stacked along a new first axis."""
    if isinstance(node, Variable):
        return {name: node}
    if isinstance(node, dict):
        members = (flattened(member, f"{name}.{field}" if name else field) for field, member in node.items())
        return {key: variable for found in members for key, variable in found.items()}
    if not node:
        return {}
    cells = [flattened(cell, name) for cell in node]
    stacks = {}
    for key, first in cells[0].items():
        if all(key in cell and cell[key].shape == first.shape for cell in cells):
            # A vector in each of many structs makes a matrix, as in results.power[:,2].
            stacks[key] = _stacked([cell[key] if key == name else _squeezed(cell[key]) for cell in cells])
    return stacks


def _stacked(cells: list[Variable]) -> Variable:
    def read(index: Index) -> Array:
        chosen = cells[index[0]]
        return (
            np.stack([cell.read(index[1:]) for cell in chosen]) if isinstance(chosen, list) else chosen.read(index[1:])
        )

    return Variable((len(cells), *cells[0].shape), any(cell.is_complex for cell in cells), read)


def _squeezed(variable: Variable) -> Variable:
    def read(index: Index) -> Array:
        given = iter(index)
        return np.asarray(variable.read(tuple(next(given) if size > 1 else 0 for size in variable.shape)))

    return Variable(tuple(size for size in variable.shape if size > 1), variable.is_complex, read)
