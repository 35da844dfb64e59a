"""Which numbers can have been measured. `ReadingSpec`, the file readers and `fit` all judge by these."""

from typing import Any

import numpy as np

from risctl.arrays import Array

MAX_POWER_DB = 999.0
"""The smallest of the usual marks for "no reading": -999, 9999, -32768. A simulation with no noise stays within it."""
MAX_PRINTED_DB = 200.0
"""A program that prints a level this far from 0 dB prints its floor or a mark. Thermal noise in 1 Hz is -174 dBm."""
MAX_RESPONSE = 1e30
"""SCPI instruments answer 9.9e37 for "out of range", and 9.91e37 for "not a number"."""
MAX_MARK = 1e39
"""Such marks fit a float32, which ends at 3.4e38."""
MAX_STORED_RESPONSE = 1e100
"""Stored responses may have any scale whose power, summed over a surface, fits a float."""


def is_mark(size: Any) -> Any:
    """Whether a magnitude, or each of an array, is an instrument's mark for "no reading"."""
    return (size > MAX_RESPONSE) & (size < MAX_MARK)


def usable(values: Array, is_complex: bool, stored: bool = False) -> Array:
    """For each response, or power in dB, whether it is a reading. NaN is none."""
    sizes = np.abs(values)
    if is_complex and stored:
        return np.asarray((sizes < np.float64(MAX_STORED_RESPONSE)) & ~is_mark(sizes.astype(np.float64)))
    return np.asarray(sizes < np.float64(MAX_RESPONSE if is_complex else MAX_POWER_DB))
