"""A run from readings as one self-contained HTML page."""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from risctl.arrays import Complexes, Ints, decibels
from risctl.cli import plots
from risctl.cli.log_options import Source
from risctl.cli.options import Boards, Period
from risctl.cli.report_page import image, paragraph, table, write_page
from risctl.cli.sound_commands import direction_rows
from risctl.cli.terminal import warn
from risctl.config.settings import load_settings
from risctl.errors import InputError, import_lab
from risctl.estimation.fitting import POOR_EXPLAINED, WRONG_PROFILE, Fit, reading_powers
from risctl.estimation.geometry import Place
from risctl.learning.fitting import fit
from risctl.logs.reading_options import Readings
from risctl.logs.sounding_exports import is_saved
from risctl.measuring.bench import wiring_of
from risctl.recordings.runs import Run, from_file, from_recording
from risctl.steering import beam_map
from risctl.surfaces.board import Mounting
from risctl.surfaces.surface import Surface

MOST_FITTED, MOST_GROUPS, MOST_EVENTS = 4, 1024, 40
"""Receivers, control lines and listed events. They keep the page short and quick to make."""
NEWEST, MOST_ERROR_DB = 16, 3
"""A fit that typically misses so many of the newest patterns by a factor of two is of a channel that has gone."""
ANGLES = np.linspace(-90, 90, 121)
UNKNOWN = "The channel and the direction are not known"
OUTCOME_COLOURS = {"used": "#0072B2", "held": "#E69F00", "failed": "#D55E00", "reference": "#009E73"}
EVENT_COLOURS = {"link down": "#D55E00", "link up": "#009E73", "gap": "black"}


def write_report(path: Path, source: Source, boards: Boards, period: Period, tx_m: list[float] | None) -> None:
    import_lab("matplotlib", "A report")
    if not tx_m and boards.config and (readings := load_settings(boards.config).readings) and readings.tx_m:
        tx_m = list(readings.tx_m)
    if tx_m:
        Place.of("transmitter", None, tx_m)
    surface = None if boards == Boards() else boards.load()
    if recording := source.recording():
        if boards.given():
            raise InputError("a recording describes its own boards, so leave out --profile, --frequency and the sizes")
        run = from_recording(recording, period.stretch())
        surface, tx_m = Surface.from_description(run.setup["boards"]), tx_m or run.setup.get("tx_m")
    elif not is_saved(source.log) or period != Period():
        raise InputError(
            f"{source.log}: a report is of a recording of readings, or all of a track, sound or sweep file"
        )
    else:
        run = from_file(source.log)
        if surface:
            _check_boards(source.log, run, surface)
    sections = {"Level over time": _levels(run), "Final pattern": paragraph(run.final_is)}
    if run.final is not None:
        sections["Final pattern"] += _pattern(run, surface, run.final, tx_m, "final pattern")
    for count, (name, link) in enumerate(run.links.items()):
        text = paragraph(f"Only {MOST_FITTED} receivers are fitted here; `risctl fit` takes all.")
        sections[f"Channel: {name}".strip(": ")] = _channel(run, surface, link, tx_m) if count < MOST_FITTED else text
    write_page(path, f"Run of {source.log.name}", sections | {"Set-up": _setup(run, surface, tx_m, bool(recording))})


def _check_boards(path: Path, run: Run, surface: Surface) -> None:
    ours = [{"shape": list(board.shape), **wiring_of(board)} for board in surface.boards]
    theirs = [{key: board[key] for key in board if key != "name"} for board in run.setup.get("boards", ours)]
    if surface.size != run.setup["elements"] or ours != theirs:
        known = json.dumps(theirs) if "boards" in run.setup else f"{run.setup['elements']} elements"
        raise InputError(f"{path} was measured on other boards: {known}; give the run's own --config")


def _levels(run: Run) -> str:
    figure, all_axes = plots.panels(len(run.dots), 1, (10, 3.2))
    for axes, (name, dots) in zip(all_axes, run.dots.items(), strict=True):
        for outcome, points in sorted(dots.items(), key=lambda item: item[0] in OUTCOME_COLOURS):
            style = {"color": OUTCOME_COLOURS.get(outcome, "0.7"), "ms": 5 if len(points) < 2000 else 2.5, "mew": 0}
            label = outcome if outcome in OUTCOME_COLOURS else "not used"
            axes.plot(points.real, points.imag, ".", label=label, rasterized=True, **style)
        for outcome, label in (("held", "hold"), ("failed", "fault")):
            if outcome in dots:
                style = {"color": OUTCOME_COLOURS[outcome], "alpha": 0.15, "transform": axes.get_xaxis_transform()}
                axes.broken_barh(_spans(dots, outcome), (0, 1), label=label, rasterized=True, **style)
        for kind in sorted({kind for _, kind, _ in run.events}, reverse=True):  # Links are drawn over patterns.
            style = {"color": EVENT_COLOURS.get(kind, "#CC79A7"), "transform": axes.get_xaxis_transform(), "zorder": 1}
            times = np.unique([at for at, other, _ in run.events if other == kind])
            axes.vlines(times, 0, 1, linewidth=0.8, label=kind, rasterized=True, **style)
        axes.set(title=name, xlabel="reading" if np.isnan(run.origin) else "time (s)", ylabel="level (dB)")
        axes.grid()
        handles, labels = axes.get_legend_handles_labels()
        key = dict(zip(labels, handles, strict=True))
        for handle in axes.legend(key.values(), key, loc="upper left", bbox_to_anchor=(1, 1)).get_lines():
            handle.set_markersize(8)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in run.counts.most_common())
    text = f"{run.counts.total()} readings: {counts}."
    text += "" if "elements" not in run.setup else " Such a file keeps no holds, faults or failed readings."
    text += f" The table has the last {MOST_EVENTS} of {len(run.events)} events." * (len(run.events) > MOST_EVENTS)
    rows = [(f"{at:.2f} s", kind, about) for at, kind, about in sorted(run.events)[-MOST_EVENTS:]]
    return paragraph(text) + image(figure, "level over time") + table(rows)


def _spans(dots: dict[str, Complexes], outcome: str) -> list[tuple[float, float]]:
    """The start and length of each stretch in which all readings had this outcome."""
    times = dots[outcome].real
    others = np.sort(np.concatenate([[], *(points.real for other, points in dots.items() if other != outcome)]))
    breaks = np.flatnonzero(np.diff(np.searchsorted(others, times))) + 1
    return [(part[0], part[-1] - part[0]) for part in np.split(times, breaks)]


def _pattern(
    run: Run, surface: Surface | None, states: Ints, tx_m: list[float] | None, title: str, found: Fit | None = None
) -> str:
    shapes = [board.shape for board in surface.boards] if surface else [b["shape"] for b in run.setup["boards"]]
    tx = Place.of("transmitter", None, tx_m) if tx_m else Place(0, 0)
    try:
        if not surface:
            raise InputError("give --config or --profile")
        powers = beam_map(surface, surface.checked(states), tx, None, ANGLES, ANGLES)
    except InputError as error:
        figure, (left,) = plots.panels(1)
        text = f"Its beam is not known: {error}."
    else:
        figure, (left, right) = plots.panels(2, size=(4.6, 3.6))
        levels = decibels(powers / surface.size**2)
        mesh = right.pcolormesh(ANGLES, ANGLES, levels, vmin=levels.max() - 30, cmap="magma", rasterized=True)
        figure.colorbar(mesh, label="dB against an ideal surface")
        right.set(xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
        right.set_title(f"predicted beam, transmitter {f'at {tx}' if tx_m else 'assumed far and broadside'}")
        text = "The beam is not measured, but worked out for a far receiver from the profile."
        text += "" if tx_m else " For a transmitter in another place, give --tx-m."
        if found and found.direction:
            right.plot(*found.direction, "+", color="cyan", markersize=12)
            text += " The + is the fitted direction."
    top = surface.levels.max() - 1 if surface else None
    plots.elements(left, shapes, states, f"{title} (dark is state 0)", vmin=0, vmax=top)
    return image(figure, title) + paragraph(text)


def _fitted(surface: Surface, link: Readings, tx_m: list[float] | None) -> tuple[Surface, Fit, str, float]:
    """Of a band, only the live point nearest its middle.

    Returns the surface at that frequency, the fit, words for the point, and the fit's error on the newest patterns.
    """
    if not link.values.any():
        raise InputError("no reading is known to have measured one pattern")
    if surface.group_count > MOST_GROUPS:
        raise InputError(f"over {MOST_GROUPS} control lines take long to fit, so run `risctl fit`")
    band = link.values.reshape(len(link.values), -1)
    count = band.shape[1]
    point = min(np.flatnonzero(band.any(axis=0)), key=lambda n: abs(n - count // 2))
    values, where = band[:, point], f", at point {point} of {count} across the band" * (count > 1)
    if link.axis_hz is not None:
        boards, where = surface.description(), f", at {link.axis_hz[point] / 1e9:g} GHz"
        for board in boards:
            board["mounting"]["frequency_hz"] = float(link.axis_hz[point])
        surface = Surface.from_description(boards)
    if link.is_csi:  # Packets share no phase.
        values = decibels(np.abs(values) ** 2)
    response, power_db = (values, None) if values.dtype.kind == "c" else (None, values)
    found = fit(surface, link.states, response=response, power_db=power_db, tx_m=tx_m)
    predicted = np.array([surface.power(found.h0, found.h, states) for states in link.states[-NEWEST:]])
    error_db = np.median(np.abs(decibels(predicted) - decibels(reading_powers(values[-NEWEST:]))))
    return surface, found, where, float(error_db)


def _channel(run: Run, surface: Surface | None, link: Readings, tx_m: list[float] | None) -> str:
    try:
        if not surface:
            raise InputError("the file does not hold the boards' profile; give --config or --profile")
        surface, found, where, error_db = _fitted(surface, link, tx_m)
    except InputError as error:
        warn(f"the report has no channel: {error}")
        return paragraph(f"{UNKNOWN}: {error}.")
    explained = f"{max(0, found.explained):.0%} on held-out patterns" + ", by a few paths" * found.by_paths
    rows = [
        ("fitted for this page", f"to the last {found.patterns} distinct patterns{where}"),
        ("variation explained", explained),
        ("error at the end", f"{error_db:.1f} dB, as the median over the newest {NEWEST} patterns"),
        *(("warning", warning) for warning in found.warnings),
    ]
    untested = any(text.startswith(("too few readings", "no pattern is spare")) for text in found.warnings)
    if found.explained < POOR_EXPLAINED or WRONG_PROFILE in found.warnings or untested or error_db > MOST_ERROR_DB:
        warn("the report has no channel: the readings do not confirm a fit")
        advice = " If the channel moved, choose a stretch with --last SECONDS." * ("elements" not in run.setup)
        return paragraph(f"{UNKNOWN}: the readings do not confirm a fit.{advice}") + table(rows)
    rows += direction_rows(found.direction, found.direction_note if tx_m else "not known without --tx-m")
    if link.is_csi or link.values.dtype.kind != "c":
        rows.append(("phase", "powers show no common phase, and with two states a mirror image may fit as well"))
    figure, (left, right) = plots.panels(2, size=(4.6, 3.6))
    shapes, sizes = [board.shape for board in surface.boards], np.abs(found.h / np.abs(found.h).max())
    magnitudes = plots.elements(left, shapes, decibels(sizes**2), "magnitude, from the front", vmin=-30, vmax=0)
    figure.colorbar(magnitudes, label="dB against the strongest element")
    phases = plots.elements(right, shapes, np.angle(found.h, deg=True), "phase", vmin=-180, vmax=180, cmap="twilight")
    figure.colorbar(phases, label="degrees")
    best = _pattern(run, surface, found.best(surface).states, tx_m, "best pattern for this fit", found)
    return table(rows) + image(figure, "fitted channel") + best


def _setup(run: Run, surface: Surface | None, tx_m: list[float] | None, recorded: bool) -> str:
    began = "not known" if np.isnan(run.origin) else f"{datetime.fromtimestamp(run.origin, UTC):%Y-%m-%d %H:%M:%S} UTC"
    rows = [("file", run.what), ("first used reading (0 s)", began)]
    rows.append(("transmitter", f"x, y, z = {_spelt(tx_m)} m" if tx_m else "not known"))
    for board in surface.boards if surface else ():
        keys = set(Mounting.model_fields) - {"name", "profile"}
        mounting = _spelt(board.mounting.model_dump(include=keys, exclude_defaults=True))
        about = f"{board.shape[0]} x {board.shape[1]}, profile {board.device.profile.name}, {mounting}".rstrip(", ")
        rows.append((f"board {board.name}", about + "; as given, not from the file" * (not recorded)))
    shown_above = ("tx_m", "command", "boards" if surface else None)
    return table(rows + [(k, _spelt(value)[:1000]) for k, value in run.setup.items() if value and k not in shown_above])


def _spelt(value: object) -> str:
    if isinstance(value, dict):
        kept = {key: part for key, part in value.items() if part is not None and part is not False and key != "states"}
        return ", ".join(f"{key} {_spelt(part)}" for key, part in kept.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_spelt, value))
    return f"{value / 1e9:.10g}e9" if isinstance(value, float) and value >= 1e9 else str(value)
