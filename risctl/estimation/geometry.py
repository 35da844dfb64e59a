"""Line-of-sight channels from geometry. docs/reference/coordinates.md draws the coordinates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Complexes, Floats
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

LIGHT_M_S = 299_792_458.0


@dataclass(frozen=True)
class Place:
    """Where an antenna is, seen from the origin. No distance means the far field."""

    azimuth_deg: float
    elevation_deg: float
    distance_m: float | None = None

    @classmethod
    def of(cls, name: str, degrees: ArrayLike | None, metres: ArrayLike | None) -> "Place":
        if (degrees is None) == (metres is None):
            raise InputError(f"give the {name} either as angles or as a position")
        try:
            values = np.atleast_1d(np.asarray(metres if degrees is None else degrees, dtype=np.float64))
        except (TypeError, ValueError):
            values = np.empty(0)
        if degrees is not None:
            if values.shape not in ((1,), (2,)) or not (np.abs(values) <= 90).all():
                raise InputError(f"the {name}'s angles are azimuth and elevation, -90 to 90 degrees; 0 is broadside")
            return cls(values[0], values[1] if values.size > 1 else 0.0)
        if values.shape != (3,) or not (np.abs(values) <= 1e6).all() or values[2] <= 0:
            raise InputError(f"the {name}'s position is x, y and z in metres, with z above 0: in front of the surface")
        x, y, z = values
        return cls(np.degrees(np.arctan2(x, z)), np.degrees(np.arctan2(y, np.hypot(x, z))), np.hypot(np.hypot(x, z), y))

    @classmethod
    def several(cls, name: str, degrees: Any, metres: Any) -> list["Place"]:
        """Each argument is one place or a list of places. Directions come first."""
        if degrees is not None and metres is not None and not (_is_nested(degrees) or _is_nested(metres)):
            raise InputError(f"give the {name} either as angles or as a position, or give lists of several")
        directions, positions = (
            [] if given is None else given if _is_nested(given) else [given] for given in (degrees, metres)
        )
        return [cls.of(name, one, None) for one in directions] + [cls.of(name, None, one) for one in positions]

    def __str__(self) -> str:
        distance = "" if self.distance_m is None else f", {self.distance_m:.3g} m"
        return f"{self.azimuth_deg:.4g},{self.elevation_deg:.4g} deg{distance}"


def _is_nested(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return all(isinstance(one, list | tuple) or np.ndim(one) > 0 for one in given)
    return np.ndim(given) > 1


class Aperture:
    """The elements' positions, and the paths to them, at the surface's own frequency unless another is given."""

    def __init__(self, surface: "Surface", frequency_hz: float | None = None) -> None:
        frequencies = {board.device.frequency_hz for board in surface.boards}
        if len(frequencies) > 1 or (frequency := frequencies.pop()) is None:
            raise InputError("steering needs one frequency for every board; set frequency_hz, or pass --frequency")
        self.wavenumber = 2 * np.pi * (frequency_hz or frequency) / LIGHT_M_S
        parts = []
        for board in surface.boards:
            if board.pitch_mm is None:
                raise InputError(f"board {board.name}: steering needs pitch_mm, in the profile or on the board")
            if board.mounting.position_mm is None and len(surface.boards) > 1:
                raise InputError(f"board {board.name}: with several boards, give each its centre as position_mm")
            row, column = np.indices(board.shape).reshape(2, -1)
            x, y = (column - column.mean()) * board.pitch_mm[0], (row.mean() - row) * board.pitch_mm[1]
            parts.append(np.column_stack([x, y, 0 * x]) + (board.mounting.position_mm or 0))
        self.positions: Floats = np.vstack(parts) / 1000

    def paths(self, azimuth_deg: ArrayLike, elevation_deg: float, distance_m: float | None) -> Complexes:
        """(azimuths, N): the path from each element, relative to the path from the origin."""
        azimuth, elevation = np.radians(np.atleast_1d(azimuth_deg)), np.radians(elevation_deg)
        level = np.cos(elevation)
        towards = np.column_stack([np.sin(azimuth) * level, 0 * azimuth + np.sin(elevation), np.cos(azimuth) * level])
        if distance_m is None:
            sizes, extra_m = 1, -towards @ self.positions.T
        else:
            lengths = np.maximum(np.linalg.norm(distance_m * towards[:, None] - self.positions, axis=2), 1e-6)
            sizes, extra_m = distance_m / lengths, lengths - distance_m
        paths: Complexes = sizes * np.exp(-1j * self.wavenumber * extra_m)
        return paths

    def path(self, place: Place) -> Complexes:
        path: Complexes = self.paths(place.azimuth_deg, place.elevation_deg, place.distance_m)[0]
        return path
