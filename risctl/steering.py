"""The pattern that reflects from one place to another, from geometry alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Complexes, Floats, Ints
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture, Place
from risctl.surfaces.surface import Surface


@dataclass(frozen=True, eq=False)
class Beam:
    """The line-of-sight channel `h` (N,), the best `states` (N,) for it, and their linear `power`.

    An element at the origin has |h| = 1, so a perfect surface of N elements has a `power` of N squared.

    >>> beam = risctl.steer(risctl.Surface.from_profile("opensourceris", 5.53e9), tx_deg=0, rx_deg=30)
    >>> beam.power < 256**2
    True
    """

    h: Complexes
    states: Ints
    power: float


def steer(
    surface: Surface,
    *,
    tx_deg: ArrayLike | None = None,
    tx_m: ArrayLike | None = None,
    rx_deg: ArrayLike | None = None,
    rx_m: ArrayLike | None = None,
) -> Beam:
    """The pattern that reflects from a transmitter (tx) to a receiver (rx), with no direct path.

    Give each antenna as (azimuth, elevation) in degrees, or as (x, y, z) in metres: right, up, and in front.

    >>> surface = risctl.Surface.from_profile("opensourceris", 5.53e9)
    >>> risctl.steer(surface, tx_m=(0, 0, 0.5), rx_deg=(30, 10)).states.shape
    (256,)
    """
    if not isinstance(surface, Surface):
        raise InputError("steer takes a Surface; get one from risctl.Surface.from_profile or Client.surface")
    return steer_between(surface, Place.of("transmitter", tx_deg, tx_m), Place.of("receiver", rx_deg, rx_m))


def steer_between(surface: Surface, tx: Place, rx: Place) -> Beam:
    aperture = Aperture(surface)
    h = aperture.path(tx) * aperture.path(rx)
    solution = surface.solve(0, h)
    return Beam(h, solution.states, solution.power)


def beam_map(surface: Surface, states: Ints, tx: Place, distance_m: float | None, angles: Floats) -> Floats:
    """(elevations, azimuths): the power of a pattern at a receiver in each direction."""
    aperture = Aperture(surface)
    leaving = aperture.path(tx) * surface.coefficients[np.arange(surface.size), states]
    return np.array([np.abs(aperture.paths(angles, elevation, distance_m) @ leaving) ** 2 for elevation in angles])
