"""What a meter is, and what a measurement needs of a daemon."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from risctl.errors import InputError
from risctl.surfaces.surface import Surface

Kind = Literal["power", "complex"]
Meter = Callable[[], ArrayLike]
"""Takes one reading: a power in dB, or a complex response, or an array of them (receivers, frequencies).

A meter may have the attribute `frequencies_hz`. A plain list is then one receiver's sweep, and otherwise has a value
for each receiver. It may also have `kind`, and `identity`, a text that says which instrument it is.
"""


def identity_of(meter: Meter) -> str:
    """For files to keep with their set-up. Empty if the meter has none."""
    return str(getattr(meter, "identity", ""))


def kind_of(meter: Meter, asked: Kind) -> Kind:
    """The meter's own kind, if it has one. "power" is the default, so only "complex" can contradict it."""
    own = getattr(meter, "kind", None)
    if (asked, own) == ("complex", "power"):  # Its decibels would pass for responses.
        raise InputError('kind is "complex", but the meter\'s own kind is "power"; leave it out, or change the meter')
    return "complex" if own == "complex" else asked


class Stage(Protocol):
    """Where patterns are shown. `risctl.Client` is one."""

    def surface(self) -> Surface: ...

    def push(self, states: ArrayLike, *, brief: bool = False) -> dict[str, Any]: ...

    def held(self, lease_s: float | None = None) -> AbstractContextManager[object]: ...

    def status(self) -> dict[str, Any]: ...

    def link_errors(self) -> int: ...

    def simulate(self, h0: ArrayLike, h: ArrayLike, *, frequencies_hz: ArrayLike | None = None) -> Any: ...
