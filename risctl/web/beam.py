"""The far-field beam of a pattern, fast enough to follow the boards."""

import numpy as np

from risctl.arrays import Floats, Ints
from risctl.estimation.geometry import Aperture, Place
from risctl.surfaces.surface import Surface

ANGLES = np.linspace(-90, 90, 121)
RANGE_DB = 20
"""Of the picture, down from its peak."""


class BeamMap:
    """As `steering.beam_map` on ANGLES, at a fraction of its cost: a board's rows are summed before its columns."""

    def __init__(self, surface: Surface, tx: Place) -> None:
        aperture = Aperture(surface)
        self.surface = surface
        self.tx = tx
        self._incident = aperture.path(tx)
        elevation, azimuth = np.radians(ANGLES)[:, None], np.radians(ANGLES)
        right, front = np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation)
        self._phase_factors = []
        for board, part in zip(surface.boards, surface.slices, strict=True):
            x, y, z = aperture.wavenumber * aperture.positions[part].T.reshape(3, *board.shape)
            across = np.exp(1j * (right[..., None] * x[0] + front[..., None] * z[0]).astype(np.float32))
            self._phase_factors.append((np.exp(1j * np.sin(elevation) * y[:, 0]), across))

    def powers(self, states: Ints) -> Floats:
        """(elevations, azimuths), where 1 is the focus of an ideal surface."""
        surface = self.surface
        reflected = self._incident * surface.coefficients[np.arange(surface.size), states]
        field = np.zeros((len(ANGLES), len(ANGLES)), dtype=np.complex64)
        for board, part, (down, across) in zip(surface.boards, surface.slices, self._phase_factors, strict=True):
            columns = (down @ reflected[part].reshape(board.shape)).astype(np.complex64)
            field += (across @ columns[..., None])[..., 0]
        powers: Floats = np.abs(field) ** 2 / np.abs(self._incident).sum() ** 2
        return powers
