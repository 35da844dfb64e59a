"""The array types used throughout, and small helpers for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risctl.errors import InputError

Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Codes = NDArray[np.uint8]
Array = NDArray[Any]


def decibels(power: Any) -> Any:
    """Linear power in dB. Zero gives -3000 dB, which JSON can carry where -infinity cannot."""
    return 10 * np.log10(np.maximum(power, 1e-300))


def gaussian(rng: "np.random.Generator", *shape: int) -> Complexes:
    """Circular complex normal values of unit power."""
    values: Complexes = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.5**0.5
    return values


def averaged(places: Ints, values: Array) -> Array:
    """The mean of the values that share each place. Places run from 0 with no gap."""
    sums = np.zeros((places.max() + 1, *values.shape[1:]), dtype=values.dtype)
    np.add.at(sums, places, values)
    means: Array = (sums.T / np.bincount(places)).T
    return means


def surface_shapes(boards: Sequence[tuple[int, int]]) -> list[tuple[int, ...]]:
    """The shapes of an array over these boards: flat, and rows by columns if they are all as wide."""
    size, widths = sum(rows * columns for rows, columns in boards), {columns for _, columns in boards}
    return [(size,), (size // boards[0][1], boards[0][1])] if len(widths) == 1 else [(size,)]


def pattern_array(pattern: Any) -> Array:
    """A pattern as a regular array of real numbers."""
    try:
        values = np.asarray(pattern)
    except ValueError:
        raise InputError("the rows of the pattern differ in length") from None
    if values.dtype.kind not in "iufb":
        raise InputError("states must be whole numbers")
    return values
