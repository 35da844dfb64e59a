"""Commands on channel logs and recordings: replay, export and generate."""

import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from risctl.cli.options import Algorithm, Boards, FieldNames, Json, Period, Seed, hertz
from risctl.cli.terminal import columns, note, progress, say, warn
from risctl.errors import InputError, RisctlError

if TYPE_CHECKING:
    from risctl.logs.channel_options import Log
    from risctl.recordings.reader import Recording
    from risctl.recordings.replay import Changes, Step

T = TypeVar("T")
Output = Annotated[Path, Option("--output", "-o", help="The file to write; its ending chooses the format.")]


class TimeAxis(StrEnum):
    first = "first"
    last = "last"


class Samples(StrEnum):
    complex64 = "complex64"
    complex128 = "complex128"
    int16 = "int16"
    int8 = "int8"


class Fading(StrEnum):
    rayleigh = "rayleigh"
    rician = "rician"
    correlated = "correlated"


@dataclass
class Source:
    log: Annotated[
        Path,
        Argument(help="A recording, or a log: .npy, .npz, .mat, HDF5, a table, JSON, SigMF, raw samples; - is stdin."),
    ]
    h: Annotated[str | None, Option("--h", help="The channel's variable, or a slice such as 'H[0,:,:]'.")] = None
    h0: Annotated[str | None, Option("--h0", help="The direct channel's variable.")] = None
    h2: Annotated[str | None, Option("--h2", help="A second hop, which multiplies --h.")] = None
    has_h0: Annotated[bool | None, Option("--has-h0/--no-h0", help="Whether rows start with h0.")] = None
    time_axis: Annotated[TimeAxis | None, Option(help="Which axis of the arrays is time.")] = None
    column_major: Annotated[bool, Option("--column-major", help="Elements run column by column.")] = False
    fields: FieldNames = None
    samples: Annotated[Samples | None, Option(help="The type of raw samples; an int is I, then Q.")] = None

    def recording(self) -> "Recording | None":
        from risctl.files.sqlite import is_sqlite
        from risctl.recordings.reader import Recording

        if not (is_sqlite(self.log)):
            return None
        if self != Source(self.log):
            raise InputError(f"{self.log} is a recording, which needs no options to say how to read it")
        return Recording(self.log)

    def open(self, shapes: list[tuple[int, int]]) -> "Log":
        from risctl.logs.channel_log import open_log
        from risctl.logs.channel_options import LogOptions

        axis: Any = self.time_axis and self.time_axis.value
        options = LogOptions(self.h, self.h0, self.h2, self.has_h0, axis, self.column_major, self.fields, self.samples)
        return open_log(self.log, shapes, options, warn)


def _counted(items: Iterable[T], label: str, total: int | None, bar: bool = True) -> Iterator[T]:
    with progress(label, bar) as update:
        for done, item in enumerate(items, 1):
            yield item
            update(done, total)


def replay(
    source: Source,
    boards: Boards,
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

    changes = Changes(algorithm and algorithm.value, min_gain_db, true_profile)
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
    for step in _counted(steps, "replaying", total, bar=not (as_json and sys.stdout.isatty())):
        summary.add(step)
        if report:
            comparison.add(step, summary)
        if as_json:
            line = {"seq": step.estimate.seq, "algorithm": step.algorithm, "states": step.states.tolist()}
            line |= {"power": step.power, "simulated_power": step.simulated_power}
            print(json.dumps(line | ({"outcome": step.entry.outcome, "matches": step.matches} if step.entry else {})))
    if not summary.count:
        raise InputError(f"{source.log} holds no estimates")
    if not as_json:
        say(*columns(summary.lines()))
    if report:
        from risctl.cli.report import write_report

        write_report(report, source.log.name, summary, comparison)
        note(f"wrote {report}")
    if exact and summary.matches[False]:
        warn(
            f"{summary.matches[False]} decisions differ from the recorded ones; another kernel breaks ties differently"
        )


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
        bench = Bench(surface, settings.solver, changes, options, boards.config.parent)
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
        for estimate in _counted(paced(log.estimates, rate), "publishing", log.length):
            publisher._send(estimate.values, [estimate.values.size - 1], estimate.seq)
            sent += 1
    if not sent:
        raise RisctlError(f"{source.log} holds no estimates")
    say(f"published {sent} estimates")


def export(
    source: Source,
    output: Output,
    boards: Boards,
    period: Period,
    readings: Annotated[
        bool, Option("--readings", help="A recording's readings; the default if it has no estimates.")
    ] = False,
    pushes: Annotated[bool, Option("--pushes", help="A recording's pushed patterns, not its estimates.")] = False,
) -> None:
    """Write a recording or a log as .npz, .mat or CSV."""
    from risctl.files.columns import write_records
    from risctl.files.output import check_output
    from risctl.recordings.exports import estimate_record, reading_record, recorded
    from risctl.recordings.readings import used_readings

    check_output(output, [source.log], (".npz", ".mat", ".csv"))
    if readings and pushes:
        raise InputError("give --readings or --pushes, not both")
    recording = source.recording()
    records: Iterator[dict[str, Any]]
    if recording and (readings or (recording.readings and not recording.estimates and not pushes)):
        records = map(reading_record, used_readings(recording, period.stretch()))
        total = recording.used_readings if period == Period() else None
        if recording.readings > recording.used_readings > 0:
            note(f"leaving out {recording.readings - recording.used_readings} readings that measured no single pattern")
    elif readings or period != Period():
        raise InputError("--readings, --start, --end and --last are for the readings in a recording")
    elif recording:
        if recording.readings and not pushes:
            note(f"the recording also holds {recording.readings} readings; export those with --readings")
        others = recording.rows - recording.estimates
        records, total = recorded(recording, pushes), others if pushes else recording.estimates
        if others and not pushes:
            note(f"the recording also holds {others} pushed patterns; export those with --pushes")
    elif pushes:
        raise InputError(f"--pushes is for recordings, and {source.log} is none")
    else:
        log = source.open(boards.shapes())
        records, total = map(estimate_record, log.estimates), log.length
    write_records(output, _counted(records, "exporting", total))
    say(f"wrote {output}")


def generate(
    output: Output,
    boards: Boards,
    model: Annotated[Fading, Option(help="How the channel fades.")] = Fading.rayleigh,
    count: Annotated[int, Option(min=1, max=10**9, help="How many estimates.")] = 1000,
    direct: Annotated[float, Option(min=0, max=1e12, help="The size of h0, in elements.")] = 1,
    k_factor: Annotated[float | None, Option(min=0, help="Fixed over fading power; 10 for rician.")] = None,
    correlation: Annotated[float | None, Option(min=0, max=1, help="From row to row; 0.99 for correlated.")] = None,
    seed: Seed = 0,
) -> None:
    """Write a log of random channels as .npy, .npz, .mat or CSV. The surface is 16 x 16 unless given."""
    from risctl.estimation.synthetic import channels
    from risctl.files.columns import write_records
    from risctl.files.output import check_output
    from risctl.messages.estimate import Estimate
    from risctl.recordings.exports import estimate_record

    check_output(output, suffixes=(".npy", ".npz", ".mat", ".csv"))
    size = sum(rows * columns for rows, columns in boards.shapes()) if boards != Boards() else 256
    k_factor = 10 * (model == Fading.rician) if k_factor is None else k_factor
    correlation = 0.99 * (model == Fading.correlated) if correlation is None else correlation
    rows = enumerate(_counted(islice(channels(size, seed, direct, k_factor, correlation), count), "writing", count))
    plain = output.suffix.lower() == ".npy"
    write_records(output, ({"log": row} if plain else estimate_record(Estimate(row, seq)) for seq, row in rows))
    say(f"wrote {output}: {count} estimates for {size} elements")
