"""One reading that is known to belong to its pattern."""

import cmath
import time

import numpy as np

from risctl.arrays import Ints
from risctl.errors import RisctlError
from risctl.instruments.meter import Meter, Stage

LEASE_S = 10
ATTEMPTS = 3


def measure(stage: Stage, meter: Meter, kind: str, settle_s: float, states: Ints) -> complex:
    """Show `states`, and read the meter. A power, in dB, is the real part."""
    for _ in range(ATTEMPTS):
        stage.push(states)
        errors = stage.link_errors()
        time.sleep(settle_s)
        reading = _checked(meter(), kind)
        if stage.link_errors() == errors:  # Otherwise a board may have lost the pattern under the meter.
            return reading
    raise RisctlError(f"a board failed during {ATTEMPTS} readings in a row; see `risctl status`")


def _checked(reading: complex, kind: str) -> complex:
    value = np.asarray(reading)
    if value.size != 1 or value.dtype.kind not in "iuf" + "c" * (kind == "complex"):
        wanted = "one complex number" if kind == "complex" else "one power in dB (complex readings need kind complex)"
        raise RisctlError(f"the meter gave {reading!r:.80}; it must give {wanted}")
    number = complex(value.item())
    # SCPI instruments answer 9.9e37 for "out of range".
    if not cmath.isfinite(number) or abs(number) >= (1e30 if kind == "complex" else 1000):
        raise RisctlError(f"the meter gave {reading!r:.80}, which is no reading; check its range and units")
    return number
