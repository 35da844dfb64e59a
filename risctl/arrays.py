"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Codes = NDArray[np.uint8]
Array = NDArray[Any]


def decibels(power: Any) -> Any:
    """Linear power in dB. Zero gives -3000 dB, which JSON can carry where -infinity cannot."""
    return 10 * np.log10(np.maximum(power, 1e-300))
