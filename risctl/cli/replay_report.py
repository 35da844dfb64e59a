"""A replay as one self-contained HTML page."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from risctl.analysis.replays import (
    MAX_RECEIVERS_DRAWN,
    ONE_LINK,
    SEARCHED,
    UNCONFIGURED,
    Band,
    Comparison,
    Summary,
    signed_db,
)
from risctl.analysis.streams import Stream
from risctl.arrays import Floats, decibels
from risctl.cli import plots
from risctl.cli.report_page import image, table, write_page


def write_report(
    path: Path, title: str, rows: Sequence[tuple[str, str]], summary: Summary, comparison: Comparison
) -> None:
    gains, distances = comparison.gain, comparison.distance
    compared = "Here each algorithm decides every estimate afresh."
    ideal = "The ideal is a lossless surface with continuous phase"
    if SEARCHED in gains:
        compared = (
            f"It is the mean over the frequencies and the served receivers. <i>{ONE_LINK.capitalize()}</i> is "
            "Algorithm 1 for the first receiver of most weight at the middle frequency, with no regard for the rest."
        )
        ideal += ", set for each receiver and frequency by itself"
    medians = [
        (name, *map(signed_db, (gains[name].quantile(0.5), gains[name].quantile(0.01), -distances[name].quantile(0.5))))
        for name in gains
    ]
    sections = {
        "Summary": table(rows),
        "Across the band": _band(comparison.band) if comparison.band else "",
        "Each receiver": _receivers(comparison.receivers) if comparison.receivers else "",
        "Gain": "<p>Power on the simulated board, over that with every element in state 0 on the same channel. "
        f"{compared}</p>"
        + table(medians, ("algorithm", "median gain", "1st percentile", "median against the ideal"))
        + _trace_and_cdf(gains, "gain (dB)"),
        "Distance from the ideal": f"<p>{ideal}.</p>" + _trace_and_cdf(distances, "below the ideal (dB)"),
        "Switching rate": f"<p>The pattern changed {summary.switches} times in {summary.count} estimates.</p>"
        + _trace_and_cdf({"replayed": comparison.switching}, "elements switched (%)"),
        "Latency": _latency({name: stream for name, stream in comparison.latency.items() if stream}),
        "Patterns": "<p>From the front. Dark is state 0.</p>" + _patterns(comparison),
    }
    write_page(path, f"Replay of {title}", sections)


def _from_zero(stream: Stream) -> tuple[Floats, Floats]:
    """The CDF with its first rise, without which one of a single value would not show."""
    values, shares = stream.cdf()
    return np.append(values[:1], values), np.append(0 * shares[:1], shares)


def _trace_and_cdf(streams: Mapping[str, Stream], label: str) -> str:
    if not any(streams.values()):
        return "<p>There is nothing to plot: this measure is undefined for every estimate.</p>"
    figure, (left, right) = plots.panels(2, size=(4.8, 3.2))
    for count, (name, stream) in enumerate(streams.items()):
        colour = plots.COLOURS.get(name, plots.series_colour(count) if len(streams) > 1 else "#009E73")
        # On a 1-bit board APQ and EAPQ nearly coincide, and one would hide the other.
        style = {"color": colour, "label": name, "linestyle": ":" if name == "APQ" else "-"}
        x, y = stream.trace()
        left.plot(x, y, marker="." * (len(x) < 50), linewidth=0.8, **style)
        right.step(*_from_zero(stream), where="post", **style)
        left.set(xlabel="estimate" + f" (each point is the mean of {stream.width})" * (stream.width > 1), ylabel=label)
    right.set(xlabel=label, ylabel="CDF", ylim=(0, 1.02))
    for axes in (left, right):
        axes.grid()
    if len(streams) > 1:
        right.legend()
    return image(figure, f"{label} over time, and its CDF")


def _receivers(streams: Mapping[str, Stream]) -> str:
    rows = [(name, *(signed_db(s.quantile(q)) for q in (0.5, 0.01, 0.99))) for name, s in streams.items()]
    return (
        "<p>Power on the simulated board, as a mean over the frequencies, against that under random patterns. "
        f"At most {MAX_RECEIVERS_DRAWN} receivers are shown.</p>"
        + table(rows, ("", "median", "1st percentile", "99th percentile"))
        + _trace_and_cdf(streams, "against random patterns (dB)")
    )


def _band(band: Band) -> str:
    receivers, frequencies = band.first[SEARCHED][:MAX_RECEIVERS_DRAWN].shape
    x = np.arange(frequencies) if band.frequencies_hz is None else band.frequencies_hz / 1e9
    order = np.argsort(x)
    views = {"first estimate": band.first}
    if band.count > 1:
        views[f"mean of {band.count} estimates"] = {name: powers / band.count for name, powers in band.sums.items()}
    colours = {SEARCHED: plots.series_colour(0), ONE_LINK: plots.series_colour(1), UNCONFIGURED: "#999999"}
    figure, all_axes = plots.panels(receivers * len(views), 2, (4.8, 2.6))
    for axes, (number, (view, curves)) in zip(all_axes, product(range(receivers), views.items()), strict=True):
        for name, powers in reversed(curves.items()):
            levels = np.where(powers[number] > 0, decibels(powers[number]), np.nan)
            axes.plot(
                x[order], levels[order], color=colours[name], linewidth=1.8 if name == SEARCHED else 1, label=name
            )
        axes.set_title(f"{'null' if band.null[number] else 'receiver'} {number}, {view}")
        axes.set(xlabel="frequency, by its number" if band.frequencies_hz is None else "GHz", ylabel="power (dB)")
        axes.grid()
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, reverse=True)
    return "<p>Power on the simulated board at each frequency.</p>" + image(figure, "power across the band")


def _latency(streams: Mapping[str, Stream]) -> str:
    figure, (axes,) = plots.panels(1, size=(6.5, 3.2))
    for name, stream in streams.items():
        levels, shares = _from_zero(stream)
        axes.step(10 ** (levels / 10), shares, where="post", label=name)
    low, high = np.log10([min(line.get_xdata()[0] for line in axes.lines), axes.get_xlim()[1]])
    plots.plain_log_x(axes, 10 ** np.arange(np.floor(low), np.ceil(high) + 1))
    axes.set(xlabel="ms", ylabel="CDF")
    axes.grid()
    axes.legend()
    rows = [(name, *(f"{10 ** (s.quantile(q) / 10):.3f}" for q in (0.5, 0.9, 0.99))) for name, s in streams.items()]
    return table(rows, ("ms", "median", "p90", "p99")) + image(figure, "CDF of latency")


def _patterns(comparison: Comparison) -> str:
    figure, all_axes = plots.panels(len(comparison.patterns), 4, (2.3, 2.4))
    for axes, step in zip(all_axes, comparison.patterns, strict=True):
        plots.pattern(axes, step.bench.surface, step.states, f"seq {step.estimate.seq}")
    return image(figure, "patterns from through the log")
