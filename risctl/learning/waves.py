"""The waves that can cross a surface: a grid of directions, times a few likely curvatures.

A path by way of the surface is one such wave. Its direction is the sum of the transmitter's and the receiver's, and its
curvature comes from their distances.
"""

from typing import TYPE_CHECKING

import numpy as np

from risctl.arrays import Array, Complexes, Floats
from risctl.estimation.geometry import Aperture, Place
from risctl.learning.drift import Grid

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

OVERSAMPLING = 2
"""Directions for each beamwidth. A path that lies between two loses at most 0.9 dB along each axis."""
CURVATURE_STEP_RAD = 2.2
"""Neighbouring curvatures differ by this much at the surface's edge, which loses about as much."""
MAX_WAVES = 1 << 18
"""A reading then takes some 15 ms to compare with them all."""
COVERED = 0.95
"""The share of likely rooms whose curvature is in the list, if there is room for so many."""
NEWTON_STEPS, NEWTON_DAMPING = 5, 0.8

# Where labs put their antennas. These only say where to look first.
AZIMUTH_RAD, ELEVATION_RAD = 0.55, 0.22
"""Standard deviations."""
TX_DISTANCE_M, RX_DISTANCE_M = (0.4, 6), (0.8, 10)
HINT_TRUST = 0.9
"""The chance that the transmitter's wave comes from where the user says that it is."""


class Waves:
    """A wave has a value of unit RMS for each control line. Waves are numbered as (curvature, down, across)."""

    def __init__(self, surface: "Surface", grids: list[Grid], transmitter: Place | None) -> None:
        """Raises InputError if the surface has no pitch or frequency."""
        aperture = Aperture(surface)
        self.wavenumber = aperture.wavenumber
        counts = np.bincount(surface.groups)
        places = np.array([np.bincount(surface.groups, axis) / counts for axis in aperture.positions.T[:2]])
        self.places: Floats = places - places.mean(axis=1, keepdims=True)
        """(2, lines): right and up, in metres from the centre."""
        self._boards = [slice(grid.part.start - 1, grid.part.stop - 1) for grid in grids]
        self.shapes = _shapes(self.places, self._boards)
        """Small changes to a wave's phase, of unit RMS: two tilts, three curvatures, and each further board's own."""
        self._sizes = [grid.shape for grid in grids]
        axes = [
            (x.reshape(shape)[0], y.reshape(shape)[:, 0])
            for (x, y), shape in zip((self.places[:, part] for part in self._boards), self._sizes, strict=True)
        ]
        self._across, self._down = (_slopes(parts) for parts in zip(*axes, strict=True))
        self.periods = [
            len(one) * abs(one[1]) / self.wavenumber if len(one) > 1 else np.inf for one in (self._across, self._down)
        ]
        """Directions whose sines differ by this much, across or down, give the lines the same phases."""
        self._steering = [
            (
                np.exp(1j * np.outer(self._down, y), dtype=np.complex64),
                np.exp(1j * np.outer(x, self._across), dtype=np.complex64),
            )
            for x, y in axes
        ]

        most = max(2, MAX_WAVES // (self._across.size * self._down.size))
        lenses, shares = self._lenses([TX_DISTANCE_M, RX_DISTANCE_M], most // 2 if transmitter else most)
        priors = shares[:, None, None] * self._direction_prior(antennas=2)
        self.hinted = 0
        """How many of the `lenses`, from the first, have the transmitter's own wave in them."""
        if transmitter:
            path = aperture.path(transmitter)
            arriving = (np.bincount(surface.groups, path.real) + 1j * np.bincount(surface.groups, path.imag)) / counts
            hinted, shares = self._lenses([RX_DISTANCE_M], most // 2)
            hinted *= arriving / (np.sqrt(np.mean(np.abs(arriving) ** 2)) or 1)
            self.hinted = len(hinted)
            lenses = np.vstack([hinted, lenses])
            hinted_priors = shares[:, None, None] * self._direction_prior(antennas=1)
            priors = np.vstack([HINT_TRUST * hinted_priors, (1 - HINT_TRUST) * priors])
        self.lenses = lenses.astype(np.complex64)
        """(curvatures, lines)"""
        self.log_prior: Array = np.log(priors / priors.sum(), dtype=np.float32).ravel()

    def fields(self, weights: Array) -> Array:
        """The sum of `weights` (..., lines) times each plane wave: (..., down, across)."""
        weights = weights.astype(np.complex64, copy=False)
        return sum(  # type: ignore[return-value]
            down @ weights[..., part].reshape(*weights.shape[:-1], *shape) @ across
            for part, shape, (down, across) in zip(self._boards, self._sizes, self._steering, strict=True)
        )

    def slopes(self, numbers: Array) -> Floats:
        """(waves, 2): of the phase, in radians a metre to the right and upwards."""
        down, across = np.divmod(numbers % (self._across.size * self._down.size), self._across.size)
        return np.column_stack([self._across[across], self._down[down]])

    def plane(self, numbers: Array) -> Complexes:
        """(waves, lines), with no curvature."""
        waves: Complexes = np.exp(1j * (self.slopes(numbers) @ self.places))
        return waves

    def wave(self, numbers: Array) -> Complexes:
        waves: Complexes = self.plane(numbers) * self.lenses[numbers // (self._across.size * self._down.size)]
        return waves

    def refined(self, wave: Complexes, lines: Array, shapes: int | None = None) -> tuple[Complexes, Floats, complex]:
        """`wave` bent to match `lines` best, how much of each of the first `shapes` that took, and its gain in them."""
        used = self.shapes[:shapes]
        turns = np.zeros(len(used))
        bent = wave
        for _ in range(NEWTON_STEPS):
            products = lines * bent.conj()
            gain = products.mean()
            turns += (used @ (products / (gain or 1)).imag / len(wave)).clip(-0.5, 0.5) * NEWTON_DAMPING
            bent = wave * np.exp(1j * (turns @ used))
        return bent, turns, complex(np.mean(lines * bent.conj()))

    def _direction_prior(self, antennas: int) -> Floats:
        """(down, across), for the sum of so many antennas' directions. Its long tails allow for a wrong pitch."""
        unit = self.wavenumber * np.sqrt(antennas)
        across, down = self._across / (unit * AZIMUTH_RAD), self._down[:, None] / (unit * ELEVATION_RAD)
        prior: Floats = (1 + across**2 / 4) ** -2 * (1 + down**2 / 2) ** -1.5
        prior /= prior.sum()
        return prior

    def _lenses(self, distances_m: list[tuple[float, float]], most: int) -> tuple[Complexes, Floats]:
        """The phase that the likeliest curvatures give each line, and their shares, for antennas at these distances."""
        rng, rooms = np.random.default_rng(0), 2000
        curvatures = np.zeros((rooms, 3))
        for nearest, furthest in distances_m:
            distance = nearest * (furthest / nearest) ** rng.random(rooms)
            u, v = np.sin(rng.normal(size=(2, rooms)) * [[AZIMUTH_RAD], [ELEVATION_RAD]])
            curvatures += np.column_stack([1 - u * u, 1 - v * v, -2 * u * v]) / distance[:, None]  # Fresnel's terms.
        x, y = self.places
        phases = -self.wavenumber / 2 * np.array([x * x, y * y, x * y])
        at_edge = np.abs(phases).max(axis=1)
        cells = np.round((curvatures - np.median(curvatures, axis=0)) * at_edge / CURVATURE_STEP_RAD)
        _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        order = order[: min(most, np.searchsorted(np.cumsum(counts[order]), COVERED * rooms) + 1)]
        centres = np.array([curvatures[cell.ravel() == one].mean(axis=0) for one in order])
        return np.exp(1j * centres @ phases), counts[order] / counts[order].sum()


def drawn(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The numbers of so many waves, each as likely as its weight."""
    cumulative = np.cumsum(weights, dtype=np.float64)
    numbers: Array = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
    return numbers


def _shapes(places: Floats, boards: list[slice]) -> Floats:
    x, y = places
    own_phases = np.zeros((len(boards) - 1, len(x)))
    for row, part in zip(own_phases, boards[1:], strict=True):
        row[part] = 1
    shapes = np.vstack([x, y, x * x, y * y, x * y, own_phases])
    shapes -= shapes.mean(axis=1, keepdims=True)
    sizes = shapes.std(axis=1, keepdims=True)
    unit: Floats = np.where(sizes > 1e-9, shapes, 0) / np.maximum(sizes, 1e-9)
    return unit


def _slopes(places: tuple[Floats, ...]) -> Floats:
    """Phase slopes in radians a metre, over all that boards with lines at these places along one axis tell apart."""
    joined = np.concatenate(places)
    pitch = min((abs(part[1] - part[0]) for part in places if len(part) > 1), default=0)
    if not pitch:
        return np.zeros(1)
    lines = min(round(np.ptp(joined) / pitch) + 1, 2 * len(joined))  # Boards far apart get their phases from the fit.
    return 2 * np.pi * np.fft.fftfreq(OVERSAMPLING * lines, pitch)
