"""An array in a file, which can be read in pieces."""

from collections.abc import Callable
from dataclasses import dataclass

from risctl.arrays import Array

MAX_IN_MEMORY_BYTES = 2 << 30
Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], Array]
    """Takes an index with an entry for every axis."""
