"""Commands that get a channel estimate for labs that have none: sound and fit."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl.cli.meter_options import MeterOptions
from risctl.cli.objective_options import Goal, band_of, misses, proof
from risctl.cli.options import Boards, FieldNames, Json, Kind, Period, Remote, StateValues, numbers
from risctl.cli.status_text import pattern_lines
from risctl.cli.terminal import columns, note, progress, resumable_progress, say, warn
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.arrays import Complexes, Floats, Ints
    from risctl.beamforming.objectives import Optimum
    from risctl.estimation.fitting import Fit
    from risctl.surfaces.surface import Surface

Channel = Annotated[
    Path | None,
    Option(
        "--output", "-o", metavar="FILE", help="Save the channel as a one-row log: .npy, or .npz for several links."
    ),
]
Transmitter = Annotated[
    str | None, Option(metavar="X,Y,Z", help="The transmitter's position in metres, for the receiver's direction.")
]


def direction_rows(degrees: tuple[float, ...] | None, remark: str | None) -> list[tuple[str, str]]:
    angles = ",".join(f"{angle:.0f}" for angle in degrees) + " degrees" if degrees else None
    text = "; ".join(filter(None, [angles, remark]))
    return [("direction", text)] if text else []


def _check_channel_file(path: Path | None, *inputs: Path) -> None:
    from risctl.files.output import check_output

    if path:
        check_output(path, inputs, (".npy", ".npz"))


def save_channel(path: Path | None, h0: Any, h: "Complexes", frequencies_hz: "Floats | None") -> None:
    import numpy as np

    from risctl.messages.estimate import Estimate
    from risctl.recordings.exports import write_log

    if not path:
        return
    if path.suffix.lower() == ".npy" and h.ndim > 1:
        names = (path.with_name(f"{path.stem}{f'.{n}' * bool(n)}.npz") for n in range(10**6))
        path = next(name for name in names if not name.exists())
        warn("a .npy file cannot name receivers and frequencies, so the channel goes to a .npz file")
    write_log(path, [Estimate(np.insert(h, 0, h0, axis=-1), 0, None, frequencies_hz)])
    note(f"wrote {path}")


def _receivers(
    optimum: "Optimum", goal: Goal, missed: tuple[int, ...], confirmed: bool, **gains_db: Any
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """What a search adds to a result. `gains_db` has the receivers' gains, as `predicted` and perhaps `measured`."""
    from risctl.beamforming.objectives import Objective

    objective = Objective(len(optimum.powers), **goal.arguments())
    rows = []
    for receiver, is_null in enumerate(objective.null):
        text = ", ".join(f"{name} {gains[receiver]:+.1f} dB" for name, gains in gains_db.items())
        rows.append((f"receiver {receiver}" + " (null)" * bool(is_null), text + ": missed" * (receiver in missed)))
    keys = {f"{name}_gains_db": gains.tolist() for name, gains in gains_db.items()}
    keys |= {"missed": missed, "exact": optimum.exact, "value": optimum.value, "upper_bound": optimum.upper_bound}
    if optimum.effective_rank is not None:
        keys["effective_rank"] = optimum.effective_rank
        rows.append(("effective rank", f"{optimum.effective_rank:.2f}"))
    bound = optimum.upper_bound if confirmed else None
    return keys | {"confirmed": confirmed}, [*rows, proof(objective, optimum.value, bound, optimum.exact, confirmed)]


def _errors(found: "Fit") -> tuple[dict[str, Any], list[tuple[str, str]]]:
    names = ("nmse_db", "median_error_db", "explained", "by_paths", "direction", "path_sines", "direction_note")
    rows = [
        ("error on held-out readings", f"NMSE {found.nmse_db:.1f} dB, median {found.median_error_db:.2f} dB"),
        ("variation explained", f"{max(0, found.explained):.0%}" + ", by a few paths" * found.by_paths),
    ]
    if found.path_sines:
        rows.append(("strongest path", "sin(tx) + sin(rx) is {:+.2f} across, {:+.2f} up".format(*found.path_sines)))
    return {name: getattr(found, name) for name in names}, rows + direction_rows(found.direction, found.direction_note)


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
    goal: Goal,
    output: Channel = None,
    states: Annotated[
        str | None, Option(help="The patterns' column or variable, or a slice such as 'A[:,0,:32]'.")
    ] = None,
    power_db: Annotated[str | None, Option(help="The variable or column of powers in dB; A,B for several.")] = None,
    response: Annotated[str | None, Option(help="The variable or column of complex readings.")] = None,
    kind: Annotated[Kind | None, Option(help="csi, if each response has a phase and a slope of its own.")] = None,
    fields: FieldNames = None,
    state_values: StateValues = None,
    codebook: Annotated[Path | None, Option(metavar="FILE", help="The patterns, where the log has their IDs.")] = None,
    first_id: Annotated[int | None, Option(help="The log's ID for the codebook's first pattern.")] = None,
    position: Annotated[str | None, Option(help="Which position of a sweep or a table to fit.")] = None,
    band: Annotated[str | None, Option(metavar="LOW:HIGH", help="The sweep, where the file does not say.")] = None,
    all_frequencies: Annotated[
        bool, Option("--all-frequencies", help="Fit every frequency of a table, and not only the surface's.")
    ] = False,
    tx_m: Transmitter = None,
    as_json: Json = False,
) -> None:
    """Fit the channel to readings, and print the best pattern for it.

    A recording brings its own boards. Channels move, so choose a stretch of a long one, as with --last 10.
    """
    import numpy as np

    from risctl.arrays import decibels
    from risctl.beamforming.objectives import Objective
    from risctl.estimation import fitting
    from risctl.estimation.geometry import Place
    from risctl.files.sqlite import is_sqlite
    from risctl.learning.fitting import fit as fit_channel
    from risctl.logs.reading_options import ReadingOptions
    from risctl.logs.readings import read_readings
    from risctl.recordings.reader import Recording
    from risctl.recordings.stretches import for_fit, recorded_surface
    from risctl.schema import located
    from risctl.surfaces.patterns import to_hex

    _check_channel_file(output, readings, *filter(None, [codebook]))
    wanted = goal.arguments()
    if place := numbers("--tx-m", tx_m):
        Place.of("transmitter", None, place)
    options = ReadingOptions(states, power_db, response, fields, state_values, codebook, first_id, position)
    if readings.is_file() and is_sqlite(readings):
        if options != ReadingOptions():
            raise InputError(f"{readings} is a recording, which needs no options to say how to read it")
        recording, stretch = Recording(readings), period.stretch()
        surface = recorded_surface(recording, stretch) if boards == Boards() else boards.load()
        data = for_fit(recording, stretch, surface, warn)
    elif period != Period():
        raise InputError(f"--start, --end, --last and --receiver are for recordings, and {readings} is none")
    else:
        surface = boards.load()
        second_axis = "frequencies" if band or kind is Kind.csi else "receivers" if wanted else None
        data = read_readings(readings, surface, replace(options, second_axis=second_axis), warn)
        carriers = {board.mounting.frequency_hz for board in surface.boards}
        how_to_choose = "frequency_hz = {} for each board of the config" if boards.config else "--frequency {}"
        with located(f"{readings}: "):
            if not all_frequencies:
                data = data.at_one_frequency(carriers.pop() if len(carriers) == 1 else None, how_to_choose, warn)
            data = data.gathered(all_frequencies)
    said = kind.value if kind else "csi" if data.is_csi else None
    name = "response" if data.values.dtype.kind == "c" else "power_db"
    if band and (data.axis_hz is not None or data.values.ndim < 3):
        raise InputError(f"--band is for sweeps whose frequencies are not named, and {readings} has none such")
    axis = band_of(band, data.values.shape[-1]) if band else data.axis_hz
    with located(f"{readings}: "), progress("fitting") as update:
        found = fit_channel(
            surface, data.states, frequencies_hz=axis, progress=update, tx_m=place, kind=said, **{name: data.values}
        )
    save_channel(output, found.h0, found.h, found.frequencies_hz)
    keys, rows = _errors(found)
    count = len(data.values)
    keys |= {"readings": count, "patterns": found.patterns, "warnings": found.warnings}
    rows.insert(0, ("readings", str(count) + f", of {found.patterns} distinct patterns" * (found.patterns < count)))
    if wanted or found.h.ndim > 1:
        optimum = found.optimise(surface, **wanted)
        objective = Objective(len(optimum.powers), **wanted)
        # A null is asked for against random patterns, which a file's own need not be.
        gains = np.where(objective.null, optimum.depths_db, decibels(optimum.powers) - found.baselines_db)
        more, lines = _receivers(optimum, goal, optimum.missed, not found.warnings, predicted=gains)
        keys |= more | {"warnings": [*found.warnings, *misses(optimum, objective)]}
        if output and found.allowed is not None and not found.allowed.all():
            warn(f"{output} cannot say which states were never measured, so replay may give another pattern")
        print_result(surface, optimum.states, as_json, keys, rows + lines)
        return
    best = found.best(surface)
    if output and (best.states != surface.solve(found.h0, found.h).states).any():
        warn(f"{output} cannot say which states were never measured, so replay gives another pattern; use this one")
    gain = float(decibels(best.power)) - found.baseline_db
    rows.append(("predicted gain", f"{gain:+.1f} dB over the mean reading"))
    if found.explained < fitting.POOR_EXPLAINED:
        powers = fitting.reading_powers(data.values)
        lead = float(decibels(powers.max())) - found.baseline_db
        rows[-1] = (rows[-1][0], f"{rows[-1][1]}, but not to be trusted")
        rows.append(("highest reading", f"{lead:+.1f} dB, for {to_hex(data.states[powers.argmax()], surface)}"))
    print_result(surface, best.states, as_json, keys | {"predicted_gain_db": gain}, rows)


def sound(
    daemon: Remote,
    source: MeterOptions,
    goal: Goal,
    readings: Annotated[int | None, Option(help="How many; 4 an element, or 2 for complex.")] = None,
    save: Annotated[Path, Option(help="Where readings are kept, and resumed from.")] = Path("sounding.csv"),
    output: Channel = None,
    as_json: Json = False,
) -> None:
    """Measure the channel with a meter, then hold the best pattern. Run it again to resume."""
    _check_channel_file(output, save)
    wanted = goal.arguments()
    with source.open(daemon, "sound") as (client, surface, read), resumable_progress("sounding", save) as update:
        result = client.sound(read, readings=readings, save=save, progress=update, **source.arguments(), **wanted)
    save_channel(output, result.fit.h0, result.fit.h, result.fit.frequencies_hz)
    keys, rows = _errors(result.fit)
    gains = [
        ("predicted gain", f"{result.predicted_gain_db:+.1f} dB over the mean reading"),
        ("measured gain", f"{result.measured_gain_db:+.1f} dB"),
    ]
    if result.optimum:
        more, gains = _receivers(
            result.optimum,
            goal,
            result.missed,
            result.confirmed,
            predicted=result.predicted_gains_db,
            measured=result.measured_gains_db,
        )
        keys |= more
    names = ("readings", "resumed", "baseline_db", "predicted_gain_db", "measured_gain_db", "confirmed", "warnings")
    rows = [
        ("readings", f"{result.readings} in {save}" + f", {result.resumed} of them from before" * bool(result.resumed)),
        *rows,
        *gains,
        ("surface", "held in this pattern until `risctl resume`"),
    ]
    print_result(surface, result.states, as_json, keys | {name: getattr(result, name) for name in names}, rows)
