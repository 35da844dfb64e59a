"""One channel estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints, surface_shapes
from risctl.errors import InputError

MAX_MAGNITUDE = 1e100
_NATIVE = np.dtype(np.complex128)
_FLOAT_BYTES: dict[np.dtype[Any], int] = {np.dtype("<c8"): 4, np.dtype("<c16"): 8}
_MODEST_EXPONENTS = bytes(byte for byte in range(256) if byte & 0x7F < 0x54)
"""A float with one of these as its highest byte is below 2**41 in single precision, and 2**321 in double."""


@dataclass(slots=True, eq=False)
class Estimate:
    values: Complexes
    """h0, then h for each element: (N + 1,) for one link, and otherwise (receivers, frequencies, N + 1)."""
    seq: int
    time: float | None = None
    """When it was measured, in Unix seconds, if the sender said."""
    frequencies_hz: Floats | None = None


def finite_values(raw: Array) -> Complexes:
    """A row as native complex128, or an InputError that names the first unusable value."""
    # Between estimates the caches go cold, and then a look at the exponents costs a fraction of one ufunc.
    step = _FLOAT_BYTES.get(raw.dtype)
    if step and not raw.tobytes()[step - 1 :: step].translate(None, _MODEST_EXPONENTS):
        return raw.astype(_NATIVE)
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(_NATIVE)
        usable = np.abs(values) < MAX_MAGNITUDE
    if not usable.all():
        raise InputError(f"value {int(np.argmin(usable))} is NaN, infinite or above {MAX_MAGNITUDE:g}")
    return values


class Arrangement:
    """How a source lays out a row: with or without h0, and each board row by row or column by column."""

    def __init__(self, shapes: Sequence[tuple[int, int]], has_h0: bool = True, column_major: bool = False) -> None:
        self.size = sum(rows * columns for rows, columns in shapes)
        self.has_h0 = has_h0
        self.column_major = column_major
        self.width = self.size + has_h0
        self._shapes = [list(shape) for shape in surface_shapes(shapes)]  # As JSON gives them.
        self._order: Ints | None = None
        if column_major:
            order = [np.zeros(1, dtype=np.intp)]
            for rows, columns in shapes:
                order.append(sum(map(len, order)) + np.arange(rows * columns).reshape(columns, rows).T.ravel())
            self._order = np.concatenate(order)

    def arrange(self, raw: Array, shape: object = None) -> Complexes:
        """Each row of N or N + 1 values as h0 followed by the elements row by row, as they are if `shape` is given."""
        if shape is not None and shape not in self._shapes:
            raise InputError(f"h has shape {shape!r:.60}; the surface takes {' or '.join(map(str, self._shapes))}")
        values = finite_values(raw)
        if values.shape[-1] == self.size:
            values = np.concatenate([np.zeros((*values.shape[:-1], 1), _NATIVE), values], axis=-1)
        return values if self._order is None or shape else values.take(self._order, axis=-1)


def looks_double(data: bytes) -> bool:
    """Whether raw samples are complex128. Read as complex64, their real parts have random exponents."""
    exponents = np.frombuffer(data, "<u4", min(len(data) // 4, 1024)) >> 23 & 0xFF
    real, imaginary = (part[part > 0] for part in (exponents[::2], exponents[1::2]))
    return min(real.size, imaginary.size) >= 8 and bool(real.std() > 40 and imaginary.std() < 5)
