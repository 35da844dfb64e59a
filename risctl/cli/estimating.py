"""Commands that get a channel estimate for labs that have none: sound and fit."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl.cli.meters import MeterOptions
from risctl.cli.options import Boards, FieldNames, Json, Period, Remote, StateValues
from risctl.cli.terminal import columns, note, progress, say, warn
from risctl.cli.views import pattern_lines
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.arrays import Complexes, Ints
    from risctl.estimation.fitting import Fit
    from risctl.surfaces.surface import Surface

Channel = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Save the channel as a one-row .npy log.")
]


def _check_channel_file(path: Path | None, *inputs: Path) -> None:
    from risctl.files.output import check_output

    if path:
        check_output(path, inputs, (".npy",))


def _save_channel(path: Path | None, h0: complex, h: "Complexes") -> None:
    import numpy as np

    from risctl.files.columns import write_records

    if path:
        write_records(path, iter([{"log": np.append(h0, h)}]))
        note(f"wrote {path}")


def _errors(found: "Fit") -> tuple[dict[str, float], list[tuple[str, str]]]:
    keys = {"nmse_db": found.nmse_db, "median_error_db": found.median_error_db, "explained": found.explained}
    text = f"NMSE {found.nmse_db:.1f} dB, median {found.median_error_db:.2f} dB"
    return keys, [("error on held-out readings", text), ("variation explained", f"{max(0, found.explained):.0%}")]


def print_result(
    surface: "Surface", states: "Ints", as_json: bool, document: dict[str, Any], rows: list[tuple[str, str]]
) -> None:
    from risctl.surfaces.patterns import to_hex

    for warning in document.get("warnings", ()):
        warn(warning)
    if as_json:
        say(json.dumps(document | {"states": states.tolist(), "hex": to_hex(states, surface)}))
        return
    for board, part in zip(surface.boards, surface.slices, strict=True):
        say(*pattern_lines(states[part].tolist(), board.shape[1], board.levels), "")
    say(to_hex(states, surface), "", *columns(rows))


def fit(
    readings: Annotated[Path, Argument(help="Patterns with their readings: .npz, .mat, CSV or a recording.")],
    boards: Boards,
    period: Period,
    output: Channel = None,
    states: Annotated[
        str | None, Option(help="The patterns' column or variable, or a slice such as 'A[:,0,:32]'.")
    ] = None,
    power_db: Annotated[str | None, Option(help="The variable or column of powers in dB.")] = None,
    response: Annotated[str | None, Option(help="The variable or column of complex readings.")] = None,
    fields: FieldNames = None,
    state_values: StateValues = None,
    codebook: Annotated[Path | None, Option(metavar="FILE", help="The patterns, where the log has their IDs.")] = None,
    first_id: Annotated[int | None, Option(help="The log's ID for the codebook's first pattern.")] = None,
    as_json: Json = False,
) -> None:
    """Fit the channel to readings, and print the best pattern for it.

    A recording brings its own boards. Channels move, so choose a stretch of a long one, as with --last 10.
    """
    from risctl.arrays import decibels
    from risctl.estimation import fitting
    from risctl.files.sqlite import is_sqlite
    from risctl.logs.reading_options import ReadingOptions
    from risctl.logs.readings import read_readings
    from risctl.recordings.reader import Recording
    from risctl.recordings.readings import for_fit, recorded_surface
    from risctl.schema import located
    from risctl.surfaces.patterns import to_hex

    _check_channel_file(output, readings, *filter(None, [codebook]))
    options = ReadingOptions(states, power_db, response, fields, state_values, codebook, first_id)
    if readings.is_file() and is_sqlite(readings):
        if options != ReadingOptions():
            raise InputError(f"{readings} is a recording, which needs no options to say how to read it")
        recording, stretch = Recording(readings), period.stretch()
        surface = recorded_surface(recording, stretch) if boards == Boards() else boards.load()
        data = for_fit(recording, stretch, surface)
    elif period != Period():
        raise InputError(f"--start, --end and --last are for recordings, and {readings} is none")
    else:
        surface = boards.load()
        data = read_readings(readings, surface, options, warn)
        carriers = {board.mounting.frequency_hz for board in surface.boards}
        how_to_choose = "frequency_hz = {} for each board of the config" if boards.config else "--frequency {}"
        with located(f"{readings}: "):
            data = data.at_one_frequency(carriers.pop() if len(carriers) == 1 else None, how_to_choose, warn)
    kind = "response" if data.values.dtype.kind == "c" else "power_db"
    with located(f"{readings}: "), progress("fitting") as update:
        found = fitting.fit(surface.coefficients, data.states, progress=update, **{kind: data.values})
    _save_channel(output, found.h0, found.h)
    best = found.best(surface)
    if output and (best.states != surface.solve(found.h0, found.h).states).any():
        warn(f"{output} cannot say which states were never measured, so replay gives another pattern; use this one")
    keys, rows = _errors(found)
    gain = float(decibels(best.power)) - found.baseline_db
    count = len(data.values)
    document = keys | {
        "readings": count,
        "patterns": found.patterns,
        "predicted_gain_db": gain,
        "warnings": found.warnings,
    }
    rows = [
        ("readings", str(count) + f", of {found.patterns} distinct patterns" * (found.patterns < count)),
        *rows,
        ("predicted gain", f"{gain:+.1f} dB over the mean reading"),
    ]
    if found.explained < fitting.POOR_EXPLAINED:
        powers = fitting.reading_powers(data.values)
        lead = float(decibels(powers.max())) - found.baseline_db
        rows[-1] = (rows[-1][0], f"{rows[-1][1]}, but not to be trusted")
        rows.append(("highest reading", f"{lead:+.1f} dB, for {to_hex(data.states[powers.argmax()], surface)}"))
    print_result(surface, best.states, as_json, document, rows)


def sound(
    daemon: Remote,
    source: MeterOptions,
    readings: Annotated[int | None, Option(help="How many; 4 an element for power, 2 for complex.")] = None,
    save: Annotated[Path, Option(help="Where readings are kept, and resumed from.")] = Path("sounding.csv"),
    output: Channel = None,
    as_json: Json = False,
) -> None:
    """Measure the channel with a meter, then hold the best pattern. Run it again to resume."""
    _check_channel_file(output, save)
    client, surface, read = source.open(daemon, "sound")
    with progress("sounding") as update:
        result = client.sound(
            read,
            kind=source.kind,
            readings=readings,
            settle_s=source.settle,
            seed=source.seed,
            save=save,
            progress=update,
        )
    _save_channel(output, result.fit.h0, result.fit.h)
    keys, rows = _errors(result.fit)
    names = ("readings", "resumed", "baseline_db", "predicted_gain_db", "measured_gain_db", "warnings")
    rows = [
        ("readings", f"{result.readings} in {save}" + f", {result.resumed} of them from before" * bool(result.resumed)),
        *rows,
        ("predicted gain", f"{result.predicted_gain_db:+.1f} dB over the mean reading"),
        ("measured gain", f"{result.measured_gain_db:+.1f} dB"),
        ("surface", "held in this pattern until `risctl resume`"),
    ]
    print_result(surface, result.states, as_json, keys | {name: getattr(result, name) for name in names}, rows)
