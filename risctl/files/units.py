"""Units, as people spell them in a header, in a cell or on a command line."""

import re
from typing import NamedTuple

from risctl.files.cells import parse_number


class Unit(NamedTuple):
    symbol: str
    role: str
    """What a column in this unit holds, if its name says no more."""
    scale: float = 1
    """To Hz, V, radians, seconds, mW, dB or a linear amplitude."""
    logarithmic: bool = False
    reference: str = ""
    """What a level in dB is relative to, once `offset_db` is added. Plain dB does not say."""
    offset_db: float = 0


_SPELLINGS = {
    "hz": Unit("Hz", "frequency"),
    "khz": Unit("kHz", "frequency", 1e3),
    "mhz": Unit("MHz", "frequency", 1e6),
    "ghz": Unit("GHz", "frequency", 1e9),
    "thz": Unit("THz", "frequency", 1e12),
    "deg degs degree degrees grad ° º": Unit("degrees", "phase", 0.017453292519943295),
    "rad rads radian radians": Unit("radians", "phase"),
    "mrad": Unit("mrad", "phase", 1e-3),
    "pirad": Unit("pi radians", "phase", 3.141592653589793),
    "db": Unit("dB", "amplitude", logarithmic=True),
    "dbten": Unit("dB10", "amplitude", 2, logarithmic=True),  # HFSS's 10 log10 of a magnitude.
    "percent": Unit("%", "amplitude", 0.01),
    "lin linear": Unit("linear", "amplitude"),
    "dbm": Unit("dBm", "power", logarithmic=True, reference="mW"),
    "dbw": Unit("dBW", "power", logarithmic=True, reference="mW", offset_db=30),
    # 1 µV across 50 ohms is 2e-11 mW.
    "dbuv dbµv dbμv": Unit("dBµV at 50 ohms", "power", logarithmic=True, reference="mW", offset_db=-106.9897),
    "dbfs": Unit("dBFS", "power", logarithmic=True, reference="full scale"),
    "mw": Unit("mW", "power"),
    "uw µw μw": Unit("µW", "power", 1e-3),
    "nw": Unit("nW", "power", 1e-6),
    "pw": Unit("pW", "power", 1e-9),
    "watt watts": Unit("W", "power", 1e3),
    "v volt volts": Unit("V", "voltage"),
    "mv": Unit("mV", "voltage", 1e-3),
    "sec seconds": Unit("s", "time"),
    "ms": Unit("ms", "time", 1e-3),
}
UNITS = {word: unit for words, unit in _SPELLINGS.items() for word in words.split()}
"""By their spellings in lower case."""
SHORT_UNITS = {"s": UNITS["sec"], "w": UNITS["watt"]}
"""In a header, these letters more often name a quantity."""
_TRAILING = re.compile(rf"(?i)(.*[\d.])\s*({'|'.join([*UNITS, *SHORT_UNITS])})\s*")


def parse_measure(cell: str) -> tuple[complex | float, Unit | None] | None:
    """A number with or without a unit after it, or None."""
    if (number := parse_number(cell)) is not None:
        return number, None
    match = _TRAILING.fullmatch(cell[:250])
    if match and (number := parse_number(match[1])) is not None:
        return number, (UNITS | SHORT_UNITS)[match[2].lower()]
    return None
