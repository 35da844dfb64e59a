"""What one reading may be: a number, or one for each receiver and frequency."""

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array
from risctl.errors import InputError


def checked_reading(
    reading: ArrayLike, coherent: bool, frequencies_hz: ArrayLike | None = None, shape: tuple[int, ...] | None = None
) -> Array:
    """Complex responses or powers in dB, as (receivers, frequencies). `shape` is that of the readings before it.

    A plain list has a value for each receiver, unless there are several `frequencies_hz`.
    """
    try:
        values = np.asarray(reading)
    except ValueError:
        raise InputError("the receivers of a reading differ in their numbers of frequencies") from None
    if not values.size or values.ndim > 2 or values.dtype.kind not in "iuf" + "c" * coherent:
        wanted = "one complex number" if coherent else 'one power in dB, unless kind is "complex"'
        raise InputError(f"a reading is {wanted}, or one for each receiver and frequency; got {reading!r:.60}")
    count = None if frequencies_hz is None else np.size(frequencies_hz)
    if values.ndim < 2:
        values = values.reshape((1, -1) if count and count > 1 else (-1, 1))
    if count not in (None, values.shape[1]):
        raise InputError(f"a reading has {values.shape[1]} frequencies, but {count} were named")
    if shape not in (None, values.shape):
        raise InputError(f"a reading has receivers by frequencies {values.shape}; it must be as the first, {shape}")
    # SCPI instruments answer 9.9e37 for "out of range".
    if not (usable := np.abs(values) < (1e30 if coherent else 1000)).all():
        raise InputError(f"{values[~usable][0]} is no reading; check the receiver's range and units")
    return values.astype(np.complex128 if coherent else np.float64)
