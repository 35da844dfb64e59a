"""Rooms by the image method: the surface is in one wall of a box, and each path has its exact length to each element.

The ranges were chosen to resemble offices and labs that were ray-traced at 5.3 GHz. Edges and rough walls are left out.
"""

from collections.abc import Iterator
from itertools import count, product

import numpy as np

from risctl.arrays import Complexes, Floats
from risctl.errors import InputError
from risctl.estimation.geometry import LIGHT_M_S, Aperture
from risctl.surfaces.surface import Surface

NEAR_CORNER_M = ((-5, -1.8, 0), (-3, -1.2, 0))
FAR_CORNER_M = ((3, 1.2, 6), (5, 1.8, 10))
TX_M = ((-2.5, -0.6, 0.6), (2.5, 0.6, 3))
RX_M = ((-2.5, -0.6, 1), (2.5, 0.6, 5.5))
"""Each is drawn between these two points: x right, y up, z out of the surface."""
WALL_REFLECTION = (0.25, 0.6)
"""In amplitude, from plasterboard to concrete at a slant."""
MAX_REFLECTIONS = 2
HORN_GAIN = 10**1.5
HORN_SIDELOBES = 10**-2.5
"""In power, against its peak. A horn points at the surface; any other antenna is isotropic."""
TX_HORN_SHARE, RX_HORN_SHARE = 0.8, 0.4
BLOCKED_SHARES = (0.1, 0.2, 0.7)
"""How often the straight line is cut: from transmitter to surface, from surface to receiver, and between the two."""
MAX_DIRECT_DB = (0, 6)
"""The direct channel is weakened to at most this much over the focused surface, so that some 3 dB are left to gain."""


class Room:
    """One random room. Its channels are scaled so that, before any walk, the elements have unit mean power."""

    def __init__(self, surface: Surface, seed: int, receivers: int = 1, frequencies_hz: Floats | None = None) -> None:
        try:
            aperture = Aperture(surface)
        except InputError as error:
            raise InputError(f"a room is laid out as for steering, and {error}") from None
        rng = np.random.default_rng([seed, 2])
        self._elements = aperture.positions
        band = None if frequencies_hz is None else 2 * np.pi * frequencies_hz / LIGHT_M_S
        self._wavenumbers = np.array([aperture.wavenumber]) if band is None else band
        self._signs, self._offsets, self._reflections = _images(rng)
        self.tx_m = rng.uniform(*TX_M)
        self._tx_horn, self._rx_horn = rng.random(2) < (TX_HORN_SHARE, RX_HORN_SHARE)
        tx_blocked, self._rx_blocked, self._direct_blocked = rng.random(3) < BLOCKED_SHARES
        self._rx_blocked &= not tx_blocked
        most_direct = 10 ** (rng.uniform(*MAX_DIRECT_DB) / 20)
        self._routes = rng.uniform(*RX_M, size=(receivers, 2, 3))
        # An element's gain is 4 pi A cos(theta) / wavelength^2, for its share A of the board.
        self._area_m2 = float(np.prod(surface.boards[0].pitch_mm or 0)) / 1e6
        self._arriving = self._hop(self.tx_m, self._tx_horn, tx_blocked)

        self._scale = np.ones((receivers, 1, surface.size + 1))
        for scale, channel in zip(self._scale, self.channel(), strict=True):
            focused = np.sqrt(np.mean([surface.solve(0, row[1:]).power for row in channel]))
            scale[:, 0] = min(1, most_direct * focused / _rms(channel[:, 0]))
            scale /= _rms(channel[:, 1:])

    def rx_m(self, walked_m: float = 0) -> Floats:
        """(receivers, 3). Each walks to and fro on a straight line."""
        starts, ends = self._routes[:, 0], self._routes[:, 1]
        lengths = np.linalg.norm(ends - starts, axis=1, keepdims=True)
        places: Floats = ends + (starts - ends) * np.abs(walked_m / lengths % 2 - 1)
        return places

    def channel(self, walked_m: float = 0) -> Complexes:
        """(receivers, frequencies, N + 1), with the direct channel first."""
        rows = [
            np.column_stack([self._direct(rx), self._arriving * self._hop(rx, self._rx_horn, self._rx_blocked)])
            for rx in self.rx_m(walked_m)
        ]
        return np.array(self._scale * rows, dtype=np.complex128)

    def walk(self, step_m: float) -> Iterator[Complexes]:
        """A channel for each step, without end; or only one, if the receivers stand still."""
        return (self.channel(walked_m) for walked_m in (count(0, step_m) if step_m else [0]))

    def _hop(self, antenna: Floats, horn: bool, blocked: bool) -> Complexes:
        """(frequencies, N), between an antenna and each element."""
        images = self._signs * antenna + self._offsets
        lengths = np.linalg.norm(images[:, None] - self._elements, axis=2)
        cosines = np.maximum(_unit(images)[:, 2], 0)  # Images behind the surface do not reach it.
        sizes = self._reflections * _pattern(horn, -self._signs * antenna, -images) * np.sqrt(cosines)
        sizes[0] *= not blocked
        seen = sizes != 0
        weights = sizes[seen, None] * np.sqrt(self._area_m2 / (4 * np.pi)) / lengths[seen]
        return np.array([(weights * np.exp(-1j * k * lengths[seen])).sum(axis=0) for k in self._wavenumbers])

    def _direct(self, rx: Floats) -> Complexes:
        """(frequencies,): every path that avoids the surface, by Friis's formula."""
        paths = rx - (self._signs * self.tx_m + self._offsets)
        lengths = np.linalg.norm(paths, axis=1)
        gains = _pattern(self._tx_horn, -self._signs * self.tx_m, paths) * _pattern(self._rx_horn, -rx, -paths)
        sizes = self._reflections * gains
        sizes[0] *= not self._direct_blocked
        phases = np.outer(self._wavenumbers, lengths)
        direct: Complexes = (sizes * np.exp(-1j * phases) / (2 * phases)).sum(axis=1)
        return direct


def _images(rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """A point p has its images at signs * p + offsets. Also each one's reflection coefficient. The first is p."""
    walls = zip(rng.uniform(*NEAR_CORNER_M), rng.uniform(*FAR_CORNER_M), strict=True)
    axes = []
    for (low, high), (at_low, at_high) in zip(walls, -rng.uniform(*WALL_REFLECTION, size=(3, 2)), strict=True):
        once = [(-1, 2 * low, at_low, 1), (-1, 2 * high, at_high, 1)]
        twice = [(1, side * 2 * (high - low), at_low * at_high, 2) for side in (1, -1)]
        axes.append([(1, 0, 1, 0), *once, *twice])
    signs, offsets, reflections, bounces = np.moveaxis(np.array(list(product(*axes))), 2, 0)
    kept = bounces.sum(axis=1) <= MAX_REFLECTIONS
    return signs[kept], offsets[kept], reflections[kept].prod(axis=1)


def _pattern(horn: bool, boresight: Floats, directions: Floats) -> Floats:
    """An antenna's gain in amplitude. A power pattern of cos^q has the gain 2 (q + 1)."""
    if not horn:
        return np.ones(len(directions))
    cosines = np.maximum((_unit(boresight) * _unit(directions)).sum(axis=-1), 0)
    gains: Floats = np.sqrt(HORN_GAIN * np.maximum(cosines ** (HORN_GAIN / 2 - 1), HORN_SIDELOBES))
    return gains


def _unit(vectors: Floats) -> Floats:
    units: Floats = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return units


def _rms(values: Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
