"""What a meter is, and what a measurement needs of a daemon."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats
from risctl.errors import InputError, RisctlError
from risctl.learning.reading import Kind, ReadingSpec
from risctl.surfaces.surface import Surface


class Meter(Protocol):
    """Takes one reading: a power in dB, or a complex response, or an array of them (receivers, frequencies).

    A plain function is a meter. It may have the attribute `frequencies_hz`. A plain list is then one receiver's sweep,
    and otherwise has a value for each receiver. It may also have `kind`, and `identity`, which names the instrument.
    """

    def __call__(self) -> ArrayLike: ...


class AssumedKind(str):
    """The `kind` of a meter that was told none. It gives way to the kind that a run asks for."""


@dataclass(frozen=True, eq=False)
class WrappedMeter:
    """A meter with every attribute filled in. `wrap` makes one."""

    source: Meter
    kind: Kind | None
    frequencies_hz: Floats | None
    identity: str
    parameter: object
    simulated: bool

    def __call__(self) -> ArrayLike:
        return self.source()

    def spec(self, asked: Kind) -> ReadingSpec:
        """The meter's own kind counts, if it has one. "power" is the default, so it contradicts none."""
        if asked != "power" and self.kind == "power":  # Its decibels would pass for responses.
            raise InputError(f'kind is "{asked}", but the meter\'s own kind is "power"; leave it out')
        own = self.kind if self.kind in ("complex", "csi") and asked != "csi" else asked
        return ReadingSpec(own, None, self.frequencies_hz)


def wrap(meter: Meter) -> WrappedMeter:
    """The only place that looks for a meter's optional attributes."""
    if isinstance(meter, WrappedMeter):
        return meter
    if not callable(meter):
        raise InputError(f"a meter is a function that takes one reading; got {meter!r:.60}")
    kind = getattr(meter, "kind", None)
    axis = getattr(meter, "frequencies_hz", None)
    return WrappedMeter(
        source=meter,
        kind=None if isinstance(kind, AssumedKind) else kind,
        frequencies_hz=None if axis is None else np.array(axis, dtype=np.float64, ndmin=1),
        identity=str(getattr(meter, "identity", "")),
        parameter=getattr(meter, "parameter", None),
        simulated=hasattr(meter, "simulated"),
    )


def checked(reading: ArrayLike, spec: ReadingSpec) -> Array:
    """As (receivers, frequencies). A bad reading is the meter's failure at run time, and not bad input."""
    if isinstance(reading, np.ndarray) and reading.size == 1:
        reading = reading.item()
    try:
        return spec.check(reading)
    except InputError as error:
        raise RisctlError(f"from the meter: {error}") from None


class Stage(Protocol):
    """Where patterns are shown. `risctl.Client` is one."""

    def surface(self) -> Surface: ...

    def push(self, states: ArrayLike, *, brief: bool = False) -> dict[str, Any]: ...

    def held(self, lease_s: float | None = None, *, keep: bool = False) -> AbstractContextManager[object]: ...

    def status(self) -> dict[str, Any]: ...

    def link_errors(self) -> int: ...

    def simulate(self, h0: ArrayLike, h: ArrayLike, *, frequencies_hz: ArrayLike | None = None) -> Any: ...
