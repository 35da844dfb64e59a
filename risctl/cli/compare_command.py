"""`risctl compare`: strategies against each other, in simulation."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from risctl.cli.compare_options import Worlds
from risctl.cli.diverted_output import stdout_to_stderr
from risctl.cli.options import Boards, Json, Plot
from risctl.cli.terminal import columns, note, progress, say
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.analysis.comparison import Score
    from risctl.surfaces.surface import Surface

READINGS = 512
FIRST_MARK = 8
TABLE_COLUMNS = 6
MAX_READINGS_IN_ALL = 20_000_000
"""Over every strategy and case. Each leaves its loss in memory."""


def compare(
    worlds: Worlds,
    boards: Boards,
    strategies: Annotated[
        list[str] | None,
        Option(
            "--strategy",
            metavar="NAME",
            help="learner, toggle, beams, conditional-mean, random, or FILE.py:Class. Repeat it; else those five.",
        ),
    ] = None,
    readings: Annotated[
        int | None, Option(min=1, max=1_000_000, help=f"For each case; else {READINGS}, or all of a moving log.")
    ] = None,
    plot: Plot = None,
    output: Annotated[Path | None, Option("--output", "-o", "--csv", metavar="FILE", help="Save it as CSV.")] = None,
    as_json: Json = False,
) -> None:
    """Run strategies on the same simulated channels and noise, and print their loss against readings."""
    from risctl.analysis import comparison
    from risctl.cli import plots
    from risctl.files.output import check_output, write_csv

    plots.check(plot, worlds.log)
    if output:
        check_output(output, [worlds.log], (".csv",))
    surface = worlds.surface(boards)
    names = list(dict.fromkeys(strategies or _built_in(surface)))
    cases, described, length = worlds.build(surface)
    readings = readings or length or READINGS
    if length and readings > length:
        raise InputError(f"the log lasts {length} readings; lower --readings, or raise --readings-per-row")
    if readings * len(cases) * len(names) > MAX_READINGS_IN_ALL:
        raise InputError(f"that is over {MAX_READINGS_IN_ALL:,} readings in all; lower --readings or --cases")
    marks = _marks(readings)
    with progress("comparing") as update, stdout_to_stderr():
        found = comparison.compare(names, cases, marks, seed=worlds.seed, progress=update)
    scores = dict(zip(names, found, strict=True))

    title = f"{described}; {surface.size} elements; {worlds.snr_db:g} dB SNR, {worlds.jitter_db:g} dB jitter"
    title += ", whole dB" if worlds.whole_db else ""
    rows = {name: _rows(name, score) for name, score in scores.items()}
    if as_json:
        say(*(json.dumps(own[-1] | {"cases": len(cases)}) for own in rows.values()))
    else:
        say(title, *_tables(scores, marks))
    if output:
        write_csv(output, list(rows[names[0]][0]), (list(row.values()) for own in rows.values() for row in own))
        note(f"wrote {output}")
    if plot:
        plots.save(plots.comparison(scores, title), plot)
        note(f"wrote {plot}")


def _built_in(surface: "Surface") -> list[str]:
    from risctl.learning.baselines import Beams
    from risctl.learning.registry import BUILT_IN

    try:
        Beams(surface)
    except InputError as error:
        note(f"left out: {error}")
        return [name for name in BUILT_IN if name != "beams"]
    return list(BUILT_IN)


def _marks(readings: int) -> list[int]:
    """Powers of two, the numbers half way between them, and the last reading."""
    steps = (
        start << doubling for doubling in range(readings.bit_length()) for start in (FIRST_MARK, FIRST_MARK * 3 // 2)
    )
    return [*(mark for mark in steps if mark < readings), readings]


def _rows(name: str, score: "Score") -> list[dict[str, object]]:
    summary = score.summary()
    return [
        {"strategy": name, "readings": mark} | {key: round(float(values[at]), 4) for key, values in summary.items()}
        for at, mark in enumerate(score.marks)
    ]


def _tables(scores: "dict[str, Score]", marks: list[int]) -> list[str]:
    shown = [at for at, mark in enumerate(marks) if mark.bit_count() == 1 or mark == marks[-1]][-TABLE_COLUMNS:]
    header = ("readings", *(marks[at] for at in shown))
    best, probes = [header], [header]
    for name, score in scores.items():
        summary = score.summary()
        best.append((name, *(f"{summary['loss_db'][at]:z.2f} ({summary['loss_p90_db'][at]:z.2f})" for at in shown)))
        probes.append((name, *(f"{summary['shown_loss_db'][at]:z.2f}" for at in shown)))
    return [
        "",
        "Loss of the best pattern known, in dB below the optimum: median (90th percentile)",
        *columns(best),
        "",
        "Mean loss of all the patterns shown so far, in dB: median",
        *columns(probes),
    ]
