"""The receiver's direction, from a learned channel and the transmitter's place."""

import math
from dataclasses import dataclass

import numpy as np

from risctl.arrays import Complexes
from risctl.learning.waves import Waves

STANDS_OUT = 0.25
"""A path stands out if it holds this share of the surface's power."""
AS_GOOD = 0.85
"""Another direction fits as well if it matches this share of what the best does, in power."""
SAME_BEAM = 0.3
"""Waves that are more alike than this, in power, are one beam."""
PEAKS = 32
"""Of the spectrum: enough to reach past the main beam to its mirror image."""
NO_PATH = "no path stands out; the receiver may be out of the surface's sight, or tx_m may be wrong"


@dataclass(frozen=True)
class Bearing:
    degrees: tuple[float, float] | None
    """Azimuth and elevation."""
    note: str | None = None
    """Why there is none, or why it is in doubt."""


def bearing(waves: Waves, seen: Complexes, mirrored: bool) -> Bearing:
    """`seen` is the channel of each line. If `mirrored`, it has as much of each wave's conjugate as of the wave."""
    if len(seen) == 1:
        return Bearing(None, "one control line cannot show a direction")
    matches = np.abs(waves.fields(waves.lenses[: waves.hinted] * seen.conj())).ravel()
    sines = waves.slopes(np.arange(matches.size)) / waves.wavenumber
    matches[np.hypot(*sines.T) > 1] = 0
    numbers = np.argsort(-matches)[: PEAKS * waves.hinted]
    candidates = waves.wave(numbers)
    apart = np.abs(candidates @ candidates[0].conj() / len(seen)) ** 2 < SAME_BEAM
    spans = waves.wavenumber * waves.places.std(axis=1)
    found = []
    for at in (0, *np.flatnonzero(apart)[:1]):
        wave, tilts, gain = waves.refined(candidates[at], seen, shapes=2)
        found.append((abs(gain) ** 2, sines[numbers[at]] + tilts / np.maximum(spans, 1e-9), wave))
    found.sort(key=lambda one: -one[0])
    power, (right, up), best = found[0]
    if power * (1 + mirrored) < STANDS_OUT * np.mean(np.abs(seen) ** 2):
        return Bearing(None, NO_PATH)
    rivals = [
        tuple(sine)
        for rival, sine, wave in found[1:]
        if rival > AS_GOOD * power and abs(np.vdot(wave, best) / len(seen)) ** 2 < SAME_BEAM
    ]
    # Lines more than half a wavelength apart cannot tell a beam from its grating lobe.
    lobes = [(right - math.copysign(waves.periods[0], right), up), (right, up - math.copysign(waves.periods[1], up))]
    others = rivals + [lobe for lobe in lobes if math.hypot(*lobe) < 1]
    note = None
    if others:
        kind = "its mirror image" if mirrored and rivals else "another direction"
        note = "{}, {:.0f},{:.0f} degrees, fits as well".format(kind, *_degrees(*others[0]))
    elif not np.isfinite(waves.periods).all():
        note = f"one row of control lines cannot show the {'azimuth' if np.isinf(waves.periods[0]) else 'elevation'}"
    return Bearing(_degrees(right, up), note)


def _degrees(right: float, up: float) -> tuple[float, float]:
    out = math.sqrt(max(0.0, 1 - right**2 - up**2))
    return math.degrees(math.atan2(right, out)), math.degrees(math.atan2(up, math.hypot(right, out)))
