"""A steered pattern, the map of its beam, and cuts of that through the receivers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.cli.plots import Figure, panels, pattern, series_colour
from risctl.estimation.geometry import Place
from risctl.steering import beam_map
from risctl.surfaces.surface import Surface

MAX_CUTS = 6
DEEPEST_DB = 90
"""An exact null is drawn this far below the peak."""


def beam(
    surface: Surface, states: Ints, tx: Place, receivers: Sequence[Place], null: Array, band_hz: Floats | None
) -> Figure:
    def levels_db(distance_m: float | None, azimuths: Floats, elevations: Floats, hz: Floats | None) -> Any:
        return decibels(beam_map(surface, states, tx, distance_m, azimuths, elevations, hz) / surface.size**2)

    def mark(axes: Any, n: int, y: float, colour: str) -> None:
        point = receivers[n].azimuth_deg, y
        axes.plot(*point, "o" if null[n] else "+", color=colour, markersize=10, fillstyle="none", zorder=3)
        if len(receivers) > 1:
            axes.annotate(str(n), point, xytext=(6, 4), textcoords="offset points", color=colour)

    figure, (left, middle, right) = panels(3, size=(4.2, 3.7))
    pattern(left, surface, states, "pattern, from the front")

    # The map is at one frequency, since each takes as long again. The cuts are over the band.
    angles = np.linspace(-90, 90, 181)
    centre_hz = None if band_hz is None else band_hz[[len(band_hz) // 2]]
    levels = levels_db(receivers[0].distance_m, angles, angles, centre_hz)
    mesh = middle.pcolormesh(angles, angles, levels, vmin=levels.max() - 30, cmap="magma", rasterized=True)
    at = "" if centre_hz is None else f", at {centre_hz.item() / 1e9:.4g} GHz"
    figure.colorbar(mesh, label=f"dB against an ideal surface{at}")
    key = "+ receiver, o null" if null.any() else "+ receiver" if len(receivers) > 1 else "+ is the receiver"
    middle.set(title=f"predicted beam ({key})", xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
    members: dict[tuple[float, float | None], list[int]] = {}
    for n, place in enumerate(receivers):
        mark(middle, n, place.elevation_deg, "cyan")
        members.setdefault((place.elevation_deg, place.distance_m), []).append(n)

    # A null is narrower than the grid, so each cut passes exactly through its receivers.
    azimuths = np.union1d(np.linspace(-90, 90, 361), [place.azimuth_deg for place in receivers])
    cuts = {cut: levels_db(cut[1], azimuths, np.array(cut[:1]), band_hz)[0] for cut in list(members)[:MAX_CUTS]}
    top = np.max(list(cuts.values()))
    bottom = top - 35
    for count, ((elevation, distance), levels) in enumerate(cuts.items()):
        levels = np.maximum(levels, top - DEEPEST_DB)
        label = f"elevation {elevation:.0f}°" + ("" if distance is None else f", {distance:.3g} m")
        right.plot(azimuths, levels, color=series_colour(count), linewidth=1.2, label=label)
        for n in members[elevation, distance]:
            level = levels[np.searchsorted(azimuths, receivers[n].azimuth_deg)]
            mark(right, n, level, "black")
            bottom = min(bottom, level - 4)
    title = f"at {label}" if len(cuts) == 1 else "through the receivers"
    right.set(title=title + ", mean over the band" * (band_hz is not None), xlabel="azimuth (degrees)", ylabel="dB")
    right.set_ylim(bottom, top + 5)
    right.grid()
    if len(cuts) > 1:
        right.legend(fontsize=7, loc="best")
    return figure
