"""One reading that is known to belong to its pattern."""

import cmath
import time

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats, Ints
from risctl.errors import InputError, RisctlError
from risctl.estimation.reading import checked_reading
from risctl.instruments.meter import Meter, Stage

LEASE_S = 10
ATTEMPTS = 3


def axis_of(meter: Meter) -> Floats | None:
    """The meter's frequencies, if it names them."""
    named = getattr(meter, "frequencies_hz", None)
    return None if named is None else np.array(named, dtype=np.float64, ndmin=1)


def measure(
    stage: Stage, meter: Meter, kind: str, settle_s: float, states: Ints, shape: tuple[int, ...] | None = None
) -> Array:
    """Show `states`, and read the meter: (receivers, frequencies), which must be `shape` if that is given."""
    for _ in range(ATTEMPTS):
        stage.push(states)
        errors = stage.link_errors()
        time.sleep(settle_s)
        reading = checked(meter(), kind, axis_of(meter), shape)
        if stage.link_errors() == errors:  # Otherwise a board may have lost the pattern under the meter.
            return reading
    raise RisctlError(f"a board failed during {ATTEMPTS} readings in a row; see `risctl status`")


def checked(reading: ArrayLike, kind: str, frequencies_hz: Floats | None, shape: tuple[int, ...] | None) -> Array:
    """A bad reading is the meter's failure at run time, and not bad input."""
    if np.isscalar(reading) or reading is None:
        _check_number(reading, kind)
    elif isinstance(reading, np.ndarray) and reading.size == 1:
        reading = reading.reshape(())
    try:
        return checked_reading(reading, kind == "complex", frequencies_hz, shape)
    except InputError as error:
        raise RisctlError(f"the meter gave {reading!r:.80}: {error}") from None


def _check_number(reading: object, kind: str) -> None:
    value = np.asarray(reading)
    if value.dtype.kind not in "iuf" + "c" * (kind == "complex"):
        wanted = "one complex number" if kind == "complex" else "one power in dB (complex readings need kind complex)"
        raise RisctlError(f"the meter gave {reading!r:.80}; it must give {wanted}")
    number = complex(value.item())
    # SCPI instruments answer 9.9e37 for "out of range".
    if not cmath.isfinite(number) or abs(number) >= (1e30 if kind == "complex" else 1000):
        raise RisctlError(f"the meter gave {reading!r:.80}, which is no reading; check its range and units")
