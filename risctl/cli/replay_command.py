"""The command that replays a channel log or a recording."""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.log_options import Source, counted
from risctl.cli.objective_options import Goal, proof
from risctl.cli.options import Algorithm, Boards, Json, hertz
from risctl.cli.terminal import columns, note, say, warn
from risctl.errors import InputError, RisctlError

if TYPE_CHECKING:
    from risctl.analysis.replays import Summary
    from risctl.recordings.replay import Changes, Search, Step


def replay(
    source: Source,
    boards: Boards,
    goal: Goal,
    algorithm: Annotated[Algorithm | None, Option(help="optimal, unless a config or recording says.")] = None,
    min_gain_db: Annotated[float | None, Option(min=0, max=300, help="Switch only for this much gain.")] = None,
    true_profile: Annotated[str | None, Option(help="What the simulated board really is.")] = None,
    as_json: Json = False,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report.")] = None,
    publish: Annotated[str | None, Option(metavar="ENDPOINT", help="Send to a live daemon instead.")] = None,
    rate: Annotated[
        float | None, Option(parser=hertz(1e-3), metavar="HZ", help="Publish at this rate, not the log's.")
    ] = None,
    connect: Annotated[bool, Option("--connect", help="Publish to a daemon whose [estimates] has bind.")] = False,
) -> None:
    """Replay a log or a recording against the simulated board, or to a live daemon."""
    from risctl.analysis.replays import Comparison, Summary
    from risctl.errors import import_lab
    from risctl.files.output import check_output
    from risctl.recordings.replay import Changes

    changes = Changes(algorithm and algorithm.value, min_gain_db, true_profile, objective=goal.given() or None)
    if (recording := source.recording()) and recording.readings and not recording.estimates:
        raise InputError(
            f"{source.log} holds readings, which answer only the patterns shown at the time, so there is nothing to "
            f"replay. Run `risctl fit {source.log}` for the channel, or `risctl export` for the readings"
        )
    if publish:
        if changes != Changes() or as_json or report:
            raise InputError("with --publish the daemon decides, so leave out the options for deciding and reporting")
        return _publish(source, boards, publish, rate, connect)
    if rate or connect:
        raise InputError("--rate and --connect go with --publish")
    if report:
        check_output(report, [source.log], (".html", ".htm"))
        import_lab("matplotlib", "A report")
    steps, total, exact = _steps(source, boards, changes)
    summary, comparison = Summary(), Comparison()
    for step in counted(steps, "replaying", total, bar=not (as_json and sys.stdout.isatty())):
        if step.search and not summary.searches.totals:
            _warn_of_search(step.search, changes)
        summary.add(step)
        if report:
            comparison.add(step, summary)
        if as_json:
            print(json.dumps(_line(step)))
    if not summary.count:
        raise InputError(f"{source.log} holds no estimates")
    if not as_json:
        say(*columns(_rows(summary)))
    if report:
        from risctl.cli.replay_report import write_report

        write_report(report, source.log.name, _rows(summary), summary, comparison)
        note(f"wrote {report}")
    if exact and summary.matches[False]:
        warn(
            f"{summary.matches[False]} decisions differ from the recorded ones; another kernel breaks ties differently"
        )


def _warn_of_search(search: "Search", changes: "Changes") -> None:
    task = search.problem
    if changes.algorithm in ("eapq", "apq"):
        warn(f"--algorithm {changes.algorithm} is for one link; these estimates are searched")
    tunable = any(len(board.device.profile.measured) > 1 for board in task.surface.boards)
    if tunable and task.h.shape[1] > 1 and task.frequencies_hz is None:
        warn("no frequencies are listed, so the whole band has the coefficients of one; for a log, pass --band")


def _line(step: "Step") -> dict[str, Any]:
    line = {"seq": step.estimate.seq, "algorithm": step.algorithm, "states": step.states.tolist()}
    line |= {"power": step.power, "simulated_power": step.simulated_power}
    if search := step.search:
        found = search.findings.summary()
        for receiver, powers in zip(found["receivers"], step.simulated, strict=True):
            receiver["simulated_power"] = float(powers.mean())
        line |= found | {"upper_bound": search.upper_bound}
    return line | ({"outcome": step.entry.outcome, "matches": step.matches} if step.entry else {})


def _rows(summary: "Summary") -> list[tuple[str, str]]:
    return summary.lines() + [
        proof(sums.objective, sums.value / sums.count, sums.upper_bound / sums.count or None, sums.exact)
        for sums in summary.searches.totals.values()
    ]


def _steps(source: Source, boards: Boards, changes: "Changes") -> tuple[Iterator["Step"], int | None, bool]:
    """The steps, their number, and whether they should repeat recorded decisions."""
    from risctl.config.settings import SolverSettings, load_settings
    from risctl.recordings.replay import Bench, replay_log, replay_recording

    if recording := source.recording():
        if boards.config or boards.rows or boards.columns or boards.group:
            raise InputError(
                "a recording describes its own boards; of those, only --profile and --frequency can change"
            )
        changes = replace(changes, profile=boards.profile, frequency_hz=boards.frequency)
        return replay_recording(recording, changes), recording.estimates, not changes.alter_decisions()
    surface = boards.load()
    for warning in {text for board in surface.boards for text in board.device.warnings()}:
        warn(warning)
    log = source.open([board.shape for board in surface.boards])
    if boards.config:
        settings = load_settings(boards.config)
        options = [board.options | {"delay_ms": 0} if board.driver == "sim" else {} for board in settings.boards]
        bench = Bench(surface, settings.solver, changes, options, boards.config.parent, settings.objective)
    else:
        bench = Bench(surface, SolverSettings(), changes)
    return replay_log(log.estimates, bench), log.length, False


def _publish(source: Source, boards: Boards, endpoint: str, rate: float | None, connect: bool) -> None:
    from risctl.publisher import Publisher
    from risctl.recordings.replay import paced

    recording = source.recording()
    log = recording.as_log() if recording else source.open(boards.shapes())
    sent = 0
    with Publisher(endpoint, bind=not connect) as publisher:
        for estimate in counted(paced(log.estimates, rate), "publishing", log.length):
            publisher._send(estimate.values, [estimate.values.shape[-1] - 1], estimate.seq, estimate.frequencies_hz)
            sent += 1
    if not sent:
        raise RisctlError(f"{source.log} holds no estimates")
    say(f"published {sent} estimates")
