"""The command that takes a reading for each pattern of a codebook."""

import json
import os
import shlex
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl import system
from risctl.cli.codebook_command import steps
from risctl.cli.meter_options import MeterOptions
from risctl.cli.objective_options import Goal
from risctl.cli.options import FieldNames, Json, Plot, Remote, StateValues
from risctl.cli.sound_commands import print_result
from risctl.cli.terminal import note, resumable_progress, warn
from risctl.errors import InputError, RisctlError

if TYPE_CHECKING:
    from risctl.measuring.sweeping import Swept


class Against(StrEnum):
    pattern = "pattern"
    angle = "angle"
    position = "position"
    frequency = "frequency"


def sweep(
    codebook: Annotated[str, Argument(help="The patterns: from `risctl codebook`, or anything that `push` takes.")],
    save: Annotated[Path, Option(metavar="OUT.csv", help="Where readings are kept, and resumed from.")],
    daemon: Remote,
    source: MeterOptions,
    goal: Goal,
    repeats: Annotated[int, Option(min=1, help="Go through the codebook this many times.")] = 1,
    reference: Annotated[
        str | None, Option(metavar="PATTERN", help="Read this one now and then to show drift, such as all-off.")
    ] = None,
    reference_every: Annotated[
        int | None, Option(min=1, metavar="N", help="Readings from one reference to the next; 20 unless given.")
    ] = None,
    positions: Annotated[
        str | None, Option(metavar="LOW:HIGH:STEP", help="Sweep at each of these, or of a list with commas.")
    ] = None,
    move: Annotated[
        str | None, Option(metavar="COMMAND", help="Gets a position as its last argument, and exits once there.")
    ] = None,
    move_timeout: Annotated[float, Option(min=0.001, max=86400, metavar="S", help="For one move.")] = 600,
    hold: Annotated[bool, Option(help="End holding the best pattern, or give the surface back.")] = True,
    recheck: Annotated[bool, Option(help="Without --repeats, read the best and worst again to rule out noise.")] = True,
    plot: Plot = None,
    against: Annotated[Against | None, Option(help="What --plot has along its x axis.")] = None,
    variable: Annotated[str | None, Option(help="The array that holds the patterns, or a slice of it.")] = None,
    fields: FieldNames = None,
    state_values: StateValues = None,
    as_json: Json = False,
) -> None:
    """Save a reading for each pattern of a codebook, then hold the best. Run it again to resume.

    The best has the highest mean power over repeats, or is as --objective and --nulls say. With --positions, it is
    the best at the last one, where the table stays. A finished sweep is only reported and drawn again.
    """
    from risctl.cli import plots, sweep_plots
    from risctl.files.locks import open_alone
    from risctl.files.output import check_output
    from risctl.instruments.meter import wrap
    from risctl.measuring.sweeping import REFERENCE_EVERY
    from risctl.surfaces.pattern_files import PatternOptions, read_patterns

    check_output(save, [Path(codebook)] if os.path.exists(codebook) else [], (".csv", ".txt"))
    if save.exists():  # At once, and not after waiting for the other run's lease.
        open_alone(save).close()
    if (against and not plot) or (reference_every and not reference):
        raise InputError("--against goes with --plot FILE, and --reference-every with --reference PATTERN")
    plots.check(plot)
    stops = None if positions is None else steps("--positions", positions)
    words = None if move is None else _words(move)
    with source.open(daemon, "sweep") as (client, surface, meter):
        book = read_patterns(codebook, surface, options=PatternOptions(variable, fields, state_values), note=warn)
        if source.simulate:
            identity = f"simulated with seed {source.seed}, {source.taps} taps, {source.snr_db:g} dB SNR"
            wrapped = wrap(meter)
            meter = replace(wrapped, identity=wrapped.identity or identity)
        with resumable_progress("sweeping", save) as update:
            result = client.sweep(
                book,
                meter,
                save=save,
                kind=source.kind.value,
                repeats=repeats,
                settle_s=source.settle,
                reference=reference,
                reference_every=reference_every or REFERENCE_EVERY,
                positions=stops,
                move=words,
                move_timeout_s=move_timeout,
                hold=hold,
                recheck=recheck,
                progress=update,
                **goal.arguments(),
            )
    if not result.problem:
        print_result(surface, result.states, as_json, _document(result, hold), _rows(result, save, hold))
    if plot:
        plots.save(sweep_plots.levels(result, against), plot)
        note(f"wrote {plot}")
    if result.problem:
        for warning in result.warnings[:-1]:  # The last is the problem.
            warn(warning)
        raise RisctlError(
            f"{result.problem}. The surface is as it was. The readings are in {save}; to measure again, use a new file"
        )


def _words(command: str) -> list[str]:
    """Quotes group words, and nothing is expanded. A backslash in a Windows path stays."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    lexer.escape = system.SHELL_ESCAPE
    try:
        return list(lexer)
    except ValueError as error:
        raise InputError(f"--move {json.dumps(command)}: {error}") from None


def _document(result: "Swept", hold: bool) -> dict[str, Any]:
    names = ("readings", "resumed", "retaken", "labels", "positions", "drift_db", "drift_deg", "warnings")
    return {name: getattr(result, name) for name in names} | {
        "levels_db": result.levels_db.tolist(),
        "best": result.best.tolist(),
        "label": result.labels[result.best[-1]],
        "held": hold,
    }


def _rows(result: "Swept", save: Path, hold: bool) -> list[tuple[str, str]]:
    import numpy as np

    def described(stop: int, pattern: int) -> str:
        levels = ", ".join(f"{level:.1f} dB" for level in result.levels_db[stop, pattern])
        return f"{result.labels[pattern]}: {levels}"

    count = f"{result.readings} in {save}" + f", {result.resumed} of them from before" * bool(result.resumed)
    rows = [("readings", count + f"; {result.retaken} taken again after a board failed" * bool(result.retaken))]
    if len(result.positions) > 1 and result.levels_db.shape[-1] == 1:
        stop, pattern, _ = map(int, np.unravel_index(result.levels_db.argmax(), result.levels_db.shape))
        rows.append((f"highest, at {result.positions[stop]}", described(stop, pattern)))
    rows.append((f"best at {result.positions[-1]}" if result.positions else "best", described(-1, result.best[-1])))
    if result.drift_db is not None:
        turn = "" if result.drift_deg is None else f" and {result.drift_deg:+.1f} degrees"
        rows.append(("reference drift", f"up to {result.drift_db:+.2f} dB{turn}"))
    return [*rows, ("surface", "held in this pattern until `risctl resume`" if hold else "given back as it was")]
