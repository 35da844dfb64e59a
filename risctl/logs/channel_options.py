"""What the user can say about a channel log, and what every reader of one returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from risctl.arrays import Floats
from risctl.beamforming.objectives import MAX_FREQUENCIES
from risctl.errors import InputError
from risctl.files.frequency import parse_band, radio_frequency
from risctl.messages.estimate import Arrangement, Estimate
from risctl.schema import located


@dataclass(frozen=True)
class LogOptions:
    h: str | None = None
    h0: str | None = None
    h2: str | None = None
    """The second hop, which multiplies `h` element by element."""
    has_h0: bool | None = None
    """None: the user did not say, so h0 comes first unless the file suggests otherwise."""
    time_axis: Literal["first", "last"] | None = None
    column_major: bool = False
    fields: str | None = None
    samples: str | None = None
    """The type of raw samples."""
    axes: str | None = None
    """A name for each axis of `h`, such as time,receiver,frequency,element."""
    h0_axes: str | None = None
    h2_axes: str | None = None
    band: str | None = None
    """The frequencies: a variable, or LOW:HIGH."""
    frequencies: int | None = None
    """How many to work out from taps."""


@dataclass(frozen=True)
class Log:
    estimates: Iterator[Estimate]
    length: int | None = None
    without_h0: str = "save the log without it, and pass --no-h0"
    """How to leave out what was read as h0."""


def even_band(text: str, count: int) -> Floats:
    """`count` frequencies from LOW to HIGH, both included."""
    with located(f"--band {text}: "):
        low, high = (radio_frequency(end, "give the unit, as in 5.4:5.7GHz") for end in parse_band(text))
        if count > MAX_FREQUENCIES:
            raise InputError(f"{count} frequencies are over the limit of {MAX_FREQUENCIES}")
        if count == 1 and low != high:
            raise InputError("there is only one frequency, so no band; give the surface's with --frequency")
        if count > 1 and low >= high:
            raise InputError("LOW must be below HIGH")
    return np.linspace(low, high, count)


def layout(arrangement: Arrangement) -> str:
    return f"h0 and {arrangement.size} elements" if arrangement.has_h0 else f"{arrangement.size} elements, with no h0"


def width_advice(found: int, size: int, has_h0: bool) -> str:
    """What to do about rows of `found` values for a surface of `size` elements."""
    if has_h0 and found == size:
        return f"{size} elements need {size + 1} values with h0 first; if there is no h0, pass --no-h0"
    if not has_h0 and found == size + 1:
        return f"that is one more than the {size} elements; if the first is h0, leave out --no-h0 and --h0"
    return (
        f"{size} elements need {size + has_h0}{' (h0 first)' * has_h0}; "
        "for a surface of another size, pass --rows and --columns"
    )
