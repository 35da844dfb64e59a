"""The pattern that reflects from one place to others, from geometry alone."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Complexes, Floats, Ints
from risctl.beamforming.links import check_size
from risctl.beamforming.objectives import Objective, Optimum
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture, Place
from risctl.files.frequency import radio_frequency
from risctl.surfaces.surface import Surface


@dataclass(frozen=True, eq=False)
class Beam:
    """The line-of-sight channel `h` (N,), the best `states` (N,) for it, and their linear `power`.

    An element at the origin has |h| = 1, so a perfect surface of N elements has a `power` of N squared. With several
    receivers, nulls or a band, `h` is (receivers, frequencies, N), `power` is the sum over those served, and `optimum`
    has each one's power and the nulls that were missed.

    >>> beam = risctl.steer(risctl.Surface.from_profile("opensourceris", 5.53e9), tx_deg=0, rx_deg=30)
    >>> beam.power < 256**2
    True
    """

    h: Complexes
    states: Ints
    power: float
    optimum: Optimum | None = None


def steer(
    surface: Surface,
    *,
    tx_deg: ArrayLike | None = None,
    tx_m: ArrayLike | None = None,
    rx_deg: ArrayLike | None = None,
    rx_m: ArrayLike | None = None,
    null_deg: ArrayLike | None = None,
    null_m: ArrayLike | None = None,
    frequencies_hz: ArrayLike | None = None,
    objective: str | None = None,
    weights: ArrayLike | None = None,
    null_db: float = -40,
    noise: ArrayLike | None = None,
) -> Beam:
    """The pattern that reflects from a transmitter (tx) to receivers (rx) and not to nulls, with no direct path.

    Give each antenna as (azimuth, elevation) in degrees, or as (x, y, z) in metres: right, up, and in front. Several
    are a list of those, and count from 0 in the order of these arguments. The rest is as for `Surface.optimise`,
    except that several receivers get the objective "worst" unless you name one.

    >>> surface = risctl.Surface.from_profile("opensourceris", 5.53e9)
    >>> risctl.steer(surface, tx_m=(0, 0, 0.5), rx_deg=(30, 10)).states.shape
    (256,)
    >>> beam = risctl.steer(surface, tx_m=(0, 0, 0.5), rx_deg=[(30, 10), (-20, 0)], null_deg=(10, 0))
    >>> beam.optimum.powers.shape, beam.optimum.missed
    ((3,), ())
    """
    if not isinstance(surface, Surface):
        raise InputError("steer takes a Surface; get one from risctl.Surface.from_profile or Client.surface")
    served, dark = Place.several("receiver", rx_deg, rx_m), Place.several("null", null_deg, null_m)
    goal = goal_for(served, dark, objective=objective, weights=weights, null_db=null_db, noise=noise)
    return steer_between(surface, Place.of("transmitter", tx_deg, tx_m), served + dark, goal, frequencies_hz)


def goal_for(
    served: Sequence[Place], dark: Sequence[Place], objective: str | None = None, nulls: Sequence[int] = (), **keys: Any
) -> Objective:
    """For the receivers `served` followed by those in `dark`."""
    if not (count := len(served) + len(dark)):
        raise InputError("give the receiver either as angles or as a position")
    if dark and keys.get("weights") is not None and np.shape(keys["weights"]) == (len(served),):
        keys["weights"] = [*keys["weights"], *[0] * len(dark)]
    # The sum of powers is greatest with the whole surface on one receiver, which nobody who names two wants.
    usual = "worst" if len(set(range(len(served))) - set(nulls)) > 1 else "power"
    if keys.get("transmitters", 1) != 1:
        raise InputError("steering has one transmitter, so leave out --transmitters")
    return Objective(count, objective or usual, nulls=[*nulls, *range(len(served), count)], **keys)


def steer_between(
    surface: Surface, tx: Place, receivers: Sequence[Place], goal: Objective, frequencies_hz: ArrayLike | None = None
) -> Beam:
    band = [None] if frequencies_hz is None else _checked_band(frequencies_hz)
    if len(receivers) == 1 and frequencies_hz is None and not goal.minimises:
        aperture = Aperture(surface)
        h = aperture.path(tx) * aperture.path(receivers[0])
        solution = surface.solve(0, h)
        return Beam(h, solution.states, solution.power)
    check_size((len(receivers), len(band), surface.size), surface.coefficients.shape[1])
    apertures = [Aperture(surface, frequency) for frequency in band]
    h = np.array([[aperture.path(rx) for aperture in apertures] for rx in receivers])
    h *= [aperture.path(tx) for aperture in apertures]
    found = surface.search(np.zeros(h.shape[:2], np.complex128), h, goal, frequencies_hz)
    return Beam(h, found.states, float(found.powers[~goal.null].sum()), found)


def _checked_band(frequencies_hz: ArrayLike) -> list[Any]:
    band = np.atleast_1d(frequencies_hz)
    if band.ndim > 1 or not band.size or band.dtype.kind not in "iuf" or not np.isfinite(band).all():
        raise InputError(f"frequencies_hz must be a list of frequencies in Hz; got {frequencies_hz!r:.60}")
    return [radio_frequency(frequency, "give it in Hz, such as 5.53e9") for frequency in band.tolist()]


def beam_map(
    surface: Surface,
    states: Ints,
    tx: Place,
    distance_m: float | None,
    azimuths: Floats,
    elevations: Floats,
    frequencies_hz: Floats | None = None,
) -> Floats:
    """(elevations, azimuths): the power of a pattern at a receiver in each direction, as a mean over the band."""
    band = [None] if frequencies_hz is None else frequencies_hz.tolist()
    tables = np.broadcast_to(surface.band(frequencies_hz, len(band)), (len(band), *surface.coefficients.shape))
    powers = np.zeros((len(elevations), len(azimuths)))
    for frequency, table in zip(band, tables, strict=True):
        aperture = Aperture(surface, frequency)
        leaving = aperture.path(tx) * table[np.arange(surface.size), states]
        powers += [np.abs(aperture.paths(azimuths, elevation, distance_m) @ leaving) ** 2 for elevation in elevations]
    return powers / len(band)
