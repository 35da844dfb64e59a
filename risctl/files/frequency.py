"""A frequency as people type it, and which ones a radio surface can have."""

import math
import re

from risctl.errors import InputError
from risctl.files.units import parse_measure

LOWEST_HZ = 1e6
HIGHEST_HZ = 1e15


def parse_frequency(text: str) -> float:
    """In Hz, from 5.53e9, 5.53GHz or 5530 MHz."""
    if re.search(r"[1-9]\d*,\d{3}(?!\d)", text):
        raise InputError(f"in {text!r:.60} the comma may mark decimals or thousands; write 5.53GHz or 5530MHz")
    number, unit = parse_measure(re.sub(r"(?<=\d)_(?=\d)", "", text)) or (math.nan, None)
    if isinstance(number, complex) or not math.isfinite(number) or (unit and unit.role != "frequency"):
        raise InputError(f"{text!r:.60} is no frequency; give a finite number, such as 5.53e9, 5.53GHz or 5530MHz")
    # Rounded, or 4.1GHz would be one bit away from 4.1e9.
    return float(f"{number * unit.scale:.15g}") if unit else number


def parse_band(text: str) -> tuple[float, float]:
    """LOW:HIGH. In 10:12GHz the unit is that of both."""
    if text.count(":") != 1:
        raise InputError("write LOW:HIGH, such as 10e9:12e9 or 10GHz:12GHz")
    first, second = text.split(":")
    low, high = parse_frequency(first), math.inf if second == "inf" else parse_frequency(second)
    unit = re.search(r"(?i)[a-z]hz", second)
    if unit and "hz" not in first.lower() and low < LOWEST_HZ:
        low = parse_frequency(first + unit[0])
    return low, high


def radio_frequency(frequency_hz: float, fix: str = "give it in Hz, such as 5.53e9, or as 5.53GHz") -> float:
    """Refuses a frequency whose unit must have been mistaken."""
    if frequency_hz < LOWEST_HZ:
        raise InputError(f"frequency {frequency_hz:g} Hz is below the limit of 1 MHz; {fix}")
    if frequency_hz > HIGHEST_HZ:
        raise InputError(f"frequency {frequency_hz:g} Hz is above the limit of 1000 THz; {fix}")
    return frequency_hz


def likely_unit(number: float) -> str:
    """The unit in which a bare number is a usual carrier."""
    return "GHz" if number < 1e3 else "MHz" if number < LOWEST_HZ else "Hz"
