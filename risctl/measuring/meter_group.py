"""Several meters as one, with a receiver for each."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats
from risctl.errors import InputError
from risctl.instruments.meter import AssumedKind, Meter, checked, wrap
from risctl.learning.reading import Kind, ReadingSpec

SAME_FREQUENCY = 1e-8
"""A relative difference. Instruments round their axes differently."""


class MeterGroup:
    """Reads `meters` one after another, and gives (receivers, frequencies), with their receivers in that order.

    They must agree in `kind` and in `frequencies_hz`, which the group then has too. A function that names no `kind` is
    taken to be like the others. If none names one, the run's `kind` counts. Whoever opened the meters closes them.

    >>> risctl.MeterGroup([lambda: -41.5, lambda: -60.0])().tolist()
    [[-41.5], [-60.0]]
    """

    def __init__(self, meters: Sequence[Meter]) -> None:
        meters = list(meters)
        if not meters or not all(map(callable, meters)):
            raise InputError("a group takes a list of one or more meters")
        self._meters = [wrap(meter) for meter in meters]
        kinds = {n: meter.kind for n, meter in enumerate(self._meters) if meter.kind}
        if len(set(kinds.values())) > 1:
            each = ", ".join(f"meter {n} gives {kind} readings" for n, kind in kinds.items())
            raise InputError(f"{each}; one run takes one kind, so use all VNAs or all analysers")
        if "csi" in kinds.values() and len(meters) > 1:
            raise InputError("the packets of separate radios share no phase or slope; group their powers instead")
        self.kind: str = next(iter(kinds.values()), AssumedKind("power"))
        self.frequencies_hz = self._meters[0].frequencies_hz
        for n, axis in enumerate(meter.frequencies_hz for meter in self._meters):
            if not _same(axis, self.frequencies_hz):
                raise InputError(
                    f"meter 0 measures {described(self.frequencies_hz)}, and meter {n} {described(axis)}; "
                    "set them to the same frequencies"
                )
        self.identity = "; ".join(meter.identity for meter in self._meters if meter.identity)

    def __call__(self) -> Array:
        readings = [self._checked(meter()) for meter in self._meters]
        if len({reading.dtype for reading in readings}) > 1:
            raise InputError("some meters give complex responses and some real numbers; one run takes one kind")
        if len(counts := {reading.shape[1] for reading in readings}) > 1:
            raise InputError(f"the meters give {sorted(counts)} frequencies; set them to the same ones")
        return np.concatenate(readings)

    def _checked(self, reading: ArrayLike) -> Array:
        kind: Kind = "csi" if self.kind == "csi" else "complex" if self.kind == "complex" else "power"
        with suppress(ValueError):  # The check below explains a ragged list.
            if isinstance(self.kind, AssumedKind) and np.iscomplexobj(reading):
                kind = "complex"
        return checked(reading, ReadingSpec(kind, None, self.frequencies_hz))


def described(axis: Floats | None) -> str:
    if axis is None:
        return "no named frequency"
    low, high = (f"{end / 1e9:.10g}" for end in (axis.min(), axis.max()))
    return f"{low} GHz" if len(axis) == 1 else f"{len(axis)} points from {low} to {high} GHz"


def _same(one: Floats | None, other: Floats | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and np.allclose(one, other, rtol=SAME_FREQUENCY, atol=0)
