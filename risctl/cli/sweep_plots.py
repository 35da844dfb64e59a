"""A sweep's level against pattern, angle, position or frequency, with a panel for each receiver."""

from typing import Any, NamedTuple

import numpy as np

from risctl.arrays import decibels
from risctl.cli.plots import panels, series_colour
from risctl.errors import InputError
from risctl.estimation.fitting import reading_powers
from risctl.logs.sounding_format import as_number
from risctl.measuring.sweeping import Swept
from risctl.surfaces.codebook_file import coordinates_of, label_of

MAX_NAMED_TICKS = 25
MAX_COLOURED = 8
MAX_GREY = 200
AXIS_NAMES = {"az": "azimuth (degrees)", "el": "elevation (degrees)", "x": "x (m)", "y": "y (m)", "z": "z (m)"}


class Line(NamedTuple):
    name: str
    x: Any
    levels_db: Any
    """(points, receivers)"""


def levels(result: Swept, against: str | None) -> Any:
    title, lines, ticks = _chart(result, against)
    receivers = result.levels_db.shape[-1]
    figure, all_axes = panels(receivers, 2, (7.5, 4.2))
    for receiver, axes in enumerate(all_axes):
        shown = lines
        if len(lines) > MAX_COLOURED:
            shown = sorted(lines, key=lambda line: -line.levels_db[:, receiver].max())
            rest = shown[MAX_COLOURED - 1 :]
            for count, line in enumerate(rest[:: 1 + len(rest) // MAX_GREY]):
                label = None if count else "weaker ones"
                axes.plot(line.x, line.levels_db[:, receiver], color="0.8", linewidth=0.6, label=label)
            shown = shown[: MAX_COLOURED - 1]
        for count, line in enumerate(shown):
            style = "." if title == "pattern" else ".-" if len(line.x) < 100 else "-"
            label = f" {line.name:.30}"  # matplotlib hides a name that starts with an underscore.
            axes.plot(line.x, line.levels_db[:, receiver], style, color=series_colour(count), label=label)
        if 0 < len(ticks) <= MAX_NAMED_TICKS:
            axes.set_xticks(range(len(ticks)), [tick[:20] for tick in ticks], rotation=60, ha="right")
        axes.set(xlabel=title, ylabel="level (dB)", title=f"receiver {receiver}" * (receivers > 1))
        axes.grid()
        if len(lines) > 1:
            axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _chart(result: Swept, against: str | None) -> tuple[str, list[Line], tuple[str, ...]]:
    """The x axis's title, the lines, and the names of its points if they are no numbers."""
    points = [coordinates_of(label) for label in result.labels]
    on_grid = len(points) > 1 and all(point and point.keys() == points[0].keys() for point in points)
    moved = len(result.positions) > 1
    if against == "frequency" or not (against or moved or len(points) > 1 or result.values.shape[-1] == 1):
        return _over_frequency(result)
    if moved and against != "pattern":
        return _over_positions(result)
    if on_grid and against in (None, "angle"):
        return _over_grid(result, points)
    if against not in (None, "pattern"):
        raise InputError(
            f"this sweep has no {against}s, which come from --positions or the labels of `risctl codebook`; "
            "its readings are saved, so run it again with --against pattern"
        )
    names = [f"at {position}" for position in result.positions or [""]]
    lines = [Line(name, range(len(points)), row) for name, row in zip(names, result.levels_db, strict=True)]
    return "pattern", lines, result.labels


def _over_positions(result: Swept) -> tuple[str, list[Line], tuple[str, ...]]:
    numbers = [as_number(position) for position in result.positions]
    x = np.arange(len(numbers)) if None in numbers else np.array(numbers)
    order = x.argsort()
    lines = [Line(label, x[order], result.levels_db[order, n]) for n, label in enumerate(result.labels)]
    return "position", lines, result.positions if None in numbers else ()


def _over_grid(result: Swept, points: list[dict[str, float]]) -> tuple[str, list[Line], tuple[str, ...]]:
    """Along the coordinate with the most values, with a line for each value of the others."""
    along = max(points[0], key=lambda name: len({point[name] for point in points}))
    members: dict[str, list[int]] = {}
    for n in sorted(range(len(points)), key=lambda n: points[n][along]):
        members.setdefault(label_of({name: at for name, at in points[n].items() if name != along}), []).append(n)
    lines = [Line(name, [points[n][along] for n in own], result.levels_db[0, own]) for name, own in members.items()]
    return f"steered to: {AXIS_NAMES[along]}", lines, ()


def _over_frequency(result: Swept) -> tuple[str, list[Line], tuple[str, ...]]:
    if (count := result.values.shape[-1]) == 1:
        raise InputError("this sweep has one frequency; its readings are saved, so run it again with --against pattern")
    x = range(count) if result.frequencies_hz is None else result.frequencies_hz / 1e9
    spectra = decibels(reading_powers(result.values).mean(axis=1))
    lines = [
        Line(label + f" at {position}" * bool(position), x, spectra[stop, n].T)
        for stop, position in enumerate(result.positions or [""])
        for n, label in enumerate(result.labels)
    ]
    return "point of the sweep" if result.frequencies_hz is None else "frequency (GHz)", lines, ()
