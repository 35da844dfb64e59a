"""Commands that write channel logs: export and generate."""

from collections.abc import Iterator
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from risctl.cli.log_options import Source, counted
from risctl.cli.objective_options import band_of
from risctl.cli.options import Boards, Period, Seed, numbers
from risctl.cli.terminal import note, say
from risctl.errors import InputError

Output = Annotated[Path, Option("--output", "-o", help="The file to write; its ending chooses the format.")]
USUAL_TAPS = 4


class Fading(StrEnum):
    rayleigh = "rayleigh"
    rician = "rician"
    correlated = "correlated"


def export(
    source: Source,
    output: Output,
    boards: Boards,
    period: Period,
    readings: Annotated[
        bool, Option("--readings", help="A recording's readings; the default if it has no estimates.")
    ] = False,
    pushes: Annotated[bool, Option("--pushes", help="A recording's pushed patterns, not its estimates.")] = False,
    shape: Annotated[
        str | None, Option(metavar="RxF", help="Where estimates differ, only those of these receivers x frequencies.")
    ] = None,
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="The transmitter's position, for a report.")] = None,
) -> None:
    """Write a recording, a log or a sweep as .npz, .mat or CSV; or a run from readings as a report in .html."""
    from risctl.files.output import check_output
    from risctl.logs.sounding_exports import export_saved, is_saved
    from risctl.recordings.exports import estimate_record, links_shape, reading_record, recorded, write_export
    from risctl.recordings.stretches import used_readings

    check_output(output, [source.log], (".npz", ".mat", ".csv", ".html"))
    if output.suffix.lower() == ".html":
        from risctl.cli.run_report import write_report

        if pushes or shape:
            raise InputError("a report is of readings, so leave out --pushes and --shape")
        write_report(output, source, boards, period, numbers("--tx-m", tx_m))
        say(f"wrote {output}")
        return
    if tx_m:
        raise InputError("--tx-m is for a report, as with -o run.html")
    if readings and pushes:
        raise InputError("give --readings or --pushes, not both")
    recording = source.recording()
    if not recording and is_saved(source.log):
        if pushes or shape or period != Period():
            raise InputError(f"{source.log} holds readings, which are exported whole; give only --output")
        export_saved(source.log, output)
        say(f"wrote {output}")
        return
    records: Iterator[dict[str, Any]]
    if recording and (readings or (recording.readings and not recording.estimates and not pushes)):
        used = used_readings(recording, period.stretch())
        names = [] if period.receiver else recording.receivers
        records = (
            reading_record(reading, names) for reading in used if reading.csi is not None or not recording.has_csi
        )
        total = recording.used_readings if period == Period() and not recording.has_csi else None
        if recording.readings > recording.used_readings > 0:
            note(f"leaving out {recording.readings - recording.used_readings} readings that measured no single pattern")
    elif readings or period != Period():
        raise InputError("--readings, --start, --end, --last and --receiver are for the readings in a recording")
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
    records = counted(records, "exporting", total)
    write_export(output, (r for r in records if not shape or ("h0" in r and links_shape(r) == shape)))
    say(f"wrote {output}")


def generate(
    output: Output,
    boards: Boards,
    model: Annotated[Fading, Option(help="How the channel fades.")] = Fading.rayleigh,
    count: Annotated[int, Option(min=1, max=10**9, help="How many estimates.")] = 1000,
    direct: Annotated[float, Option(min=0, max=1e12, help="The size of h0, in elements.")] = 1,
    k_factor: Annotated[float | None, Option(min=0, help="Fixed over fading power; 10 for rician.")] = None,
    correlation: Annotated[float | None, Option(min=0, max=1, help="From row to row; 0.99 for correlated.")] = None,
    receivers: Annotated[int, Option(min=1, help="How many, each with a channel of its own.")] = 1,
    frequencies: Annotated[int, Option(min=1, help="How many subcarriers.")] = 1,
    taps: Annotated[int | None, Option(min=1, help="Echoes of equal power, one sample apart; 4 for a band.")] = None,
    band: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="The first and last frequency, as in 5.4:5.7GHz.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Write a log of random channels as .npy, .npz, .mat or CSV. The surface is 16 x 16 unless given."""
    from risctl.beamforming.links import check_size
    from risctl.files.output import check_output
    from risctl.logs.channel_axes import EXPORTED_AXES
    from risctl.messages.estimate import Estimate
    from risctl.recordings.exports import write_log
    from risctl.simulation.fading import channels, wideband_channels

    check_output(output, suffixes=(".npy", ".npz", ".mat", ".csv"))
    size = sum(rows * columns for rows, columns in boards.shapes()) if boards != Boards() else 256
    k_factor = 10 * (model == Fading.rician) if k_factor is None else k_factor
    correlation = 0.99 * (model == Fading.correlated) if correlation is None else correlation
    check_size((receivers, frequencies, size), 1)
    taps = taps or min(USUAL_TAPS, frequencies)
    if taps > frequencies or (band and frequencies == 1):
        raise InputError("--taps and --band need a band: pass --frequencies, with at least as many as the taps")
    frequencies_hz = band_of(band, frequencies)
    written = f"wrote {output}: {count} estimates for {size} elements"
    if receivers * frequencies == 1:
        rows = channels(size, seed, direct, k_factor, correlation)
    else:
        fading = {"k_factor": k_factor, "correlation": correlation}
        rows = wideband_channels(size, receivers, frequencies, taps, seed, direct, **fading)
        written += f", each of {receivers} x {frequencies} receivers x frequencies"
        if output.suffix.lower() == ".npy":  # It holds the array and nothing else.
            written += f"; read it with --axes {EXPORTED_AXES}" + f" --band {band}" * bool(band)
    rows = counted(islice(rows, count), "writing", count)
    write_log(output, (Estimate(row, seq, None, frequencies_hz) for seq, row in enumerate(rows)))
    say(written)
