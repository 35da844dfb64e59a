"""How fast the phase tilts across the surface, as it does while an antenna moves."""

import numpy as np

from risctl.arrays import Complexes, Floats

MEMORY = 200
"""Readings over which the speed is averaged."""
BY_CHANCE = 1e-3
"""A speed that noise and fading give by themselves. Twice this is taken for certain."""
CARRIED = 0.7
"""The share of the speed that is taken to go on. With all of it, a speed would keep itself up."""


class Motion:
    """`places` is (2, elements). Speeds are radians a reading, at their unit of distance."""

    def __init__(self, places: Floats) -> None:
        self.certainty = 0.0
        """From 0 to 1: whether an antenna is moving."""
        self._places = places - places.mean(axis=1, keepdims=True)
        self._plane = np.vstack([self._places, np.ones(places.shape[1])])
        self._before = np.zeros(places.shape[1], dtype=np.complex128)
        self._speed = np.zeros(2)

    def carry(self, h: Complexes, readings: int) -> None:
        """See how `h` has tilted in this many readings, and tilt it on, in place, for as many more."""
        turns = self._before.conj() * h
        # The receiver's own phase may turn too. So take that out, and fit a plane to the small angles that are left.
        turns *= np.exp(-1j * np.angle(turns.sum()))
        normal = (self._plane * np.abs(turns)) @ self._plane.T + 1e-9 * np.eye(3)
        tilt = np.linalg.solve(normal, self._plane @ turns.imag)[:2]
        self._speed += (tilt - readings * self._speed) / MEMORY
        self.certainty = min(max(float(np.hypot(*self._speed)) / BY_CHANCE - 1, 0), 1)
        self._before = h.copy()
        if self.certainty:
            h *= np.exp(1j * CARRIED * self.certainty * readings * self._speed @ self._places)
