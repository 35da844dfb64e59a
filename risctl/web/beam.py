"""The far-field beam of a pattern, fast enough to follow the boards."""

from typing import Any

import numpy as np

from risctl.arrays import Complexes, Floats, Ints, decibels
from risctl.estimation.geometry import Aperture, Place
from risctl.surfaces.surface import Surface

ANGLES = np.linspace(-90, 90, 121)
RANGE_DB = 20
"""Of the picture, down from its peak."""
PEAK_STARTS = 8  # The grid can pass either side of a narrow lobe, so this many of its highest points are refined.
ZOOM_STEPS_DEG = (0.5, 0.1)  # Each is taken up to three times either way, so the first spans a cell of the grid.
AS_STRONG_DB = 1  # Lobes this close in level look alike in the picture.

Angles = tuple[float, float]  # Azimuth and elevation in degrees.


class BeamMap:
    """As `steering.beam_map` on ANGLES, at a fraction of its cost: a board's rows are summed before its columns."""

    def __init__(self, surface: Surface, tx: Place) -> None:
        self.surface = surface
        self.tx = tx
        self._aperture = Aperture(surface)
        self._incident = self._aperture.path(tx)
        self._grid = self._phase_factors(ANGLES, ANGLES)

    def powers(self, states: Ints) -> Floats:
        """(elevations, azimuths), where 1 is the focus of an ideal surface."""
        return self._powers(self._reflected(states), self._grid)

    def lobes(self, states: Ints, powers: Floats, target: Angles | None) -> dict[str, Any]:
        """The `peak`, the `target` and any `mirror` lobe. Of lobes that are as strong, the target's is the peak."""
        reflected = self._reflected(states)
        rows, columns = np.unravel_index(np.argpartition(powers, -PEAK_STARTS, axis=None)[-PEAK_STARTS:], powers.shape)
        tops = [self._top(reflected, start) for start in zip(ANGLES[columns], ANGLES[rows], strict=True)]
        peak = max(tops, key=lambda top: top["level_db"])
        if target and (near := self._top(reflected, target))["level_db"] > peak["level_db"] - AS_STRONG_DB:
            peak = near
        image = self._mirrored((peak["azimuth_deg"], peak["elevation_deg"]))
        mirror = image and self._top(reflected, image, steps_deg=(0,))
        if mirror and abs(mirror["level_db"] - peak["level_db"]) > AS_STRONG_DB:
            mirror = None
        return {"peak": peak, "mirror": mirror, "target": target and self._top(reflected, target, steps_deg=(0,))}

    def _mirrored(self, angles: Angles) -> Angles | None:
        """About the specular direction. None if that is beyond the horizon, or within the same lobe."""
        azimuth, elevation = np.radians([angles, (self.tx.azimuth_deg, self.tx.elevation_deg)]).T
        lobe, tx = np.column_stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
        right, up = -2 * tx - lobe
        phase_across = self._aperture.wavenumber * np.ptp(self._aperture.positions[:, :2] @ (lobe + tx))
        if right**2 + up**2 >= 1 or phase_across < np.pi:
            return None
        return np.degrees(np.arcsin(right / np.sqrt(1 - up**2))), np.degrees(np.arcsin(up))

    def _top(self, reflected: Complexes, at: Angles, steps_deg: tuple[float, ...] = ZOOM_STEPS_DEG) -> dict[str, float]:
        for step in steps_deg:
            azimuths, elevations = np.clip(np.add.outer(at, step * np.arange(-3, 4)), -90, 90)
            powers = self._powers(reflected, self._phase_factors(azimuths, elevations))
            row, column = np.unravel_index(powers.argmax(), powers.shape)
            at = azimuths[column], elevations[row]
        return {"azimuth_deg": at[0], "elevation_deg": at[1], "level_db": float(decibels(powers.max()))}

    def _reflected(self, states: Ints) -> Complexes:
        reflected: Complexes = self._incident * self.surface.coefficients[np.arange(self.surface.size), states]
        return reflected / float(np.abs(self._incident).sum())

    def _phase_factors(self, azimuths_deg: Floats, elevations_deg: Floats) -> list[tuple[Complexes, Complexes]]:
        """For each board, those of its rows and of its columns."""
        elevation, azimuth = np.radians(elevations_deg)[:, None], np.radians(azimuths_deg)
        right, front = np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation)
        factors = []
        for board, part in zip(self.surface.boards, self.surface.slices, strict=True):
            x, y, z = self._aperture.wavenumber * self._aperture.positions[part].T.reshape(3, *board.shape)
            across = np.exp(1j * (right[..., None] * x[0] + front[..., None] * z[0]).astype(np.float32))
            factors.append((np.exp(1j * np.sin(elevation) * y[:, 0]), across))
        return factors

    def _powers(self, reflected: Complexes, factors: list[tuple[Complexes, Complexes]]) -> Floats:
        field = np.zeros(factors[0][1].shape[:2], dtype=np.complex64)
        for board, part, (down, across) in zip(self.surface.boards, self.surface.slices, factors, strict=True):
            columns = (down @ reflected[part].reshape(board.shape)).astype(np.complex64)
            field += (across @ columns[..., None])[..., 0]
        powers: Floats = np.abs(field) ** 2
        return powers
