"""Figures. matplotlib is loaded only when one is drawn, and needs no screen."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from risctl.analysis.experiments import Curve, Experiment
from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.theory import useful_states
from risctl.calibration.device import Device
from risctl.cli.terminal import without_controls
from risctl.errors import import_lab
from risctl.files.output import check_output, replacing
from risctl.surfaces.surface import Surface

if TYPE_CHECKING:
    from risctl.analysis.comparison import Score
    from risctl.measuring.diagnosis import Calibration

Figure = Any
COLOURS = {"Algorithm 1": "#0072B2", "EAPQ": "#E69F00", "APQ": "#CC79A7", "exhaustive search": "black"}
MARKERS = {"Algorithm 1": "o", "EAPQ": "s", "APQ": "x"}
SERIES_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
PRINT_DPI = 300
"""What journals ask of the parts of a figure that are pixels."""
MAX_NAMED_STATES = 32


def panels(count: int, across: int = 3, size: tuple[float, float] = (4.2, 3.3)) -> tuple[Figure, list[Any]]:
    # Names come from users' files, so a dollar sign must not start a formula.
    import_lab("matplotlib", "Plotting").rcParams.update({"text.parse_math": False, "font.size": 9, "grid.alpha": 0.3})
    across, down = min(across, count), math.ceil(count / across)
    kind = import_lab("matplotlib.figure", "Plotting").Figure
    figure = kind(figsize=(size[0] * across, size[1] * down), dpi=110, layout="constrained")
    return figure, [figure.add_subplot(down, across, n + 1) for n in range(count)]


def render(figure: Figure, target: Path | IO[bytes]) -> None:
    """A file is of the kind that its name says, and a stream is SVG."""
    # Names come from users' files, and a control character makes an SVG unreadable.
    for text in figure.findobj(import_lab("matplotlib.text", "Plotting").Text):
        text.set_text(without_controls(text.get_text()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        if isinstance(target, Path):
            figure.savefig(target, metadata={"Software": None} if target.suffix == ".png" else None)
        else:
            figure.savefig(target, format="svg", dpi=PRINT_DPI, metadata={"Creator": None, "Date": None})


def check(path: Path | None, *inputs: Path | None) -> None:
    """Refuse a plot that cannot be drawn, before the work that it is to show."""
    if path:
        check_output(path, inputs, (".png", ".svg", ".pdf"))
        import_lab("matplotlib", "Plotting")


def save(figure: Figure, path: Path) -> None:
    check(path)
    with replacing(path) as draft:
        render(figure, draft)


def plain_log_x(axes: Any, ticks: Sequence[float] | Floats) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()


def _complex_plane(axes: Any, title: str, circle_label: str | None = None) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, ":", color="grey", label=circle_label)
    axes.set(title=title, xlabel="real", ylabel="imaginary", aspect="equal")
    axes.margins(0.1)
    axes.grid()


def _name_states(axes: Any, values: Array, labels: list[str] | None, offset: tuple[int, int], **style: Any) -> None:
    for state, value in enumerate(values if values.size <= MAX_NAMED_STATES else []):
        label = labels[state] if labels else str(state)
        axes.annotate(label, (value.real, value.imag), xytext=offset, textcoords="offset points", **style)


def coefficients(device: Device) -> Figure:
    figure, (axes,) = panels(1, size=(6, 6))
    at = f" at {device.frequency_hz / 1e9:g} GHz" if device.frequency_hz else ""
    _complex_plane(axes, f"{device.profile.name}{at}", "lossless")
    values, corners = device.coefficients, useful_states(device.coefficients)
    hull = values[np.append(corners, corners[0])]
    axes.fill(hull.real, hull.imag, color=COLOURS["Algorithm 1"], alpha=0.12)
    axes.plot(hull.real, hull.imag, "o-", color="#0072B2", label="hull")
    if (inner := np.delete(values, corners)).size:
        axes.plot(inner.real, inner.imag, "x", color="#D55E00", label="never worth using")
    _name_states(axes, values, device.profile.labels, (6, -2), fontsize=7)
    axes.legend(loc="upper left")
    return figure


def experiment(kind: Experiment, curves: list[Curve]) -> Figure:
    titles = list(dict.fromkeys(curve.panel for curve in curves))
    figure, all_axes = panels(len(titles), 2 if len(titles) == 4 else 3, (4.2, 3.3) if len(titles) > 2 else (5.5, 4.2))
    for title, axes in zip(titles, all_axes, strict=True):
        own = [curve for curve in curves if curve.panel == title]
        axes.set(title=title, xlabel=kind.x, ylabel=kind.map_over or kind.y)
        if kind.map_over:
            top = max(curve.y.max() for curve in curves)
            mesh = axes.pcolormesh(own[0].x, [float(c.name) for c in own], [c.y for c in own], vmin=0, vmax=top)
            figure.colorbar(mesh, label=kind.y)
            continue
        for curve in own:
            base = curve.name.partition(",")[0]
            style = {"line": "-", "dashed": "--", "points": MARKERS.get(base)}[curve.style]
            axes.plot(curve.x, curve.y, style, color=COLOURS[base], fillstyle="none", label=curve.name)
        if kind.log_x:
            plain_log_x(axes, own[0].x[:: 1 + (len(own[0].x) > 5)])
        axes.grid()
    if not kind.map_over:
        all_axes[0].legend(fontsize=8)
    return figure


def pattern(axes: Any, surface: Surface, states: Ints, title: str) -> None:
    """Dark is state 0."""
    elements(axes, [board.shape for board in surface.boards], states, title, vmin=0, vmax=surface.levels.max() - 1)


def elements(axes: Any, shapes: Sequence[Sequence[int]], values: Array, title: str, **scale: Any) -> Any:
    """A value for each element: from the front, with boards side by side in config order."""
    height = max(rows for rows, _ in shapes)
    parts = np.split(values * 1.0, np.cumsum(np.prod(shapes, axis=1))[:-1])
    tiles = [
        np.pad(part.reshape(shape), ((0, height - shape[0]), (1, 0)), constant_values=np.nan)
        for shape, part in zip(shapes, parts, strict=True)
    ]
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(np.hstack(tiles)[:, 1:], interpolation="nearest", **{"cmap": "cividis"} | scale)


def series_colour(number: int) -> str:
    return SERIES_COLOURS[number % len(SERIES_COLOURS)]


def comparison(scores: "dict[str, Score]", title: str) -> Figure:
    figure, (left, right) = panels(2, size=(5.2, 4.2))
    for number, (name, score) in enumerate(scores.items()):
        summary, colour = score.summary(), series_colour(number)
        left.fill_between(score.marks, summary["loss_p10_db"], summary["loss_p90_db"], color=colour, alpha=0.12, lw=0)
        left.plot(score.marks, summary["loss_db"], ".-", color=colour)
        right.plot(score.marks, summary["shown_loss_db"], ".-", color=colour, label=name)
    left.set_title("best pattern known: median, and 10th to 90th percentile")
    right.set_title("mean of the patterns shown so far: median")
    right.sharey(left)
    for axes in (left, right):
        plain_log_x(axes, [mark for mark in score.marks if mark.bit_count() == 1] or score.marks)
        axes.set(xlabel="readings", ylabel="loss against the optimum (dB)")
        axes.grid()
    left.set_ylim(bottom=min(0, *(score.best_db.min() for score in scores.values())))
    figure.legend(loc="outside lower center", ncols=min(len(scores), 5))
    figure.suptitle(title)
    return figure


def calibration(found: "Calibration") -> Figure:
    figure, (left, right) = panels(2, size=(5, 4.6))
    board = found.board
    _complex_plane(left, "states, up to a scale and an offset")
    for label, values, colour, marker, offset in (
        ("old profile", board.device.coefficients, "grey", "x", -13),
        ("new", found.coefficients, "#0072B2", "o", 6),
    ):
        left.plot(values.real, values.imag, marker, color=colour, label=label)
        _name_states(left, values, None, (offset, offset), color=colour)
    levels = decibels(np.abs(found.fit.h / np.abs(found.fit.h).max()) ** 2)[board.groups].reshape(board.shape)
    figure.colorbar(right.imshow(levels, cmap="cividis", vmin=-30, vmax=0), label="dB against the strongest")
    for label, elements, marker in (("dead", found.dead, "X"), ("not determined", found.undetermined, "o")):
        if elements:
            row, column = np.divmod(elements, board.shape[1])
            right.plot(column, row, marker, color="#D55E00" if marker == "X" else "white", mec="black", label=label)
    right.set(title="each element's effect, as the config places it", xlabel="column", ylabel="row")
    right.locator_params(integer=True)
    figure.legend(loc="outside lower center", ncols=4)
    return figure
