"""`risctl profile`: list, show and import."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from risctl.cli.options import Frequency, Json, Plot, command, hertz, numbers
from risctl.cli.terminal import columns as aligned
from risctl.cli.terminal import say, warn
from risctl.errors import InputError

profile = Typer(help="List, show and import calibrations.", no_args_is_help=True, rich_markup_mode=None)


@profile.command("list")
def list_(as_json: Json = False) -> None:
    """List the shipped profiles."""
    from risctl.calibration.profile import load_profile, shipped_profiles

    rows = [(name, p.levels, p.description) for name in shipped_profiles() if (p := load_profile(name))]
    header = ("name", "states", "description")
    say(*([json.dumps([dict(zip(header, row, strict=True)) for row in rows])] if as_json else aligned([header, *rows])))


@profile.command()
@command
def show(
    name: Annotated[str, Argument(metavar="PROFILE", help="A shipped profile's name, or a file.")],
    frequency: Frequency = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Show a profile's states, those never worth using, and its expected loss."""
    import numpy as np

    from risctl.arrays import decibels
    from risctl.beamforming.theory import losses_db, useful_states
    from risctl.calibration.device import Device
    from risctl.calibration.profile import load_profile

    device = Device(load_profile(name), frequency)
    found, values = device.profile, device.coefficients
    labels, losses = found.labels or [""] * found.levels, losses_db(values)
    unused = sorted(set(range(found.levels)) - set(useful_states(values).tolist()))
    for warning in device.warnings():
        warn(warning)
    if plot:
        from risctl.cli import plots

        plots.save(plots.coefficients(device), plot)
    if as_json:
        document: dict[str, Any] = {"name": found.name, "rows": found.rows, "columns": found.columns}
        document |= {"frequency_hz": device.frequency_hz, "coefficients": [[w.real, w.imag] for w in values]}
        document |= {"labels": found.labels, "codes": device.codes.tolist(), "never_used": unused, "loss_db": losses}
        say(json.dumps(document))
        return
    at = f" at {device.frequency_hz / 1e9:g} GHz" if device.frequency_hz else ""
    table = [
        (
            k,
            labels[k],
            device.codes[k],
            f"{abs(w):.3f}",
            f"{decibels(abs(w) ** 2):6.2f}" if w else "   off",
            f"{np.degrees(np.angle(w)):6.1f}",
            "never worth using" * (k in unused),
        )
        for k, w in enumerate(values)
    ]
    say(
        f"{found.name}{at}: {found.rows} x {found.columns} elements, {found.levels} states",
        *filter(None, [found.description, found.credit and f"Credit: {found.credit}"]),
        *[f"{len(found.stuck)} stuck and {len(found.corrections)} corrected elements"]
        * bool(found.stuck or found.corrections),
        "",
        *aligned([("state", "label", "code", "amplitude", "    dB", "degrees", ""), *table]),
        "",
        f"Expected loss against an ideal surface: {losses['optimal']:.2f} dB with Algorithm 1, "
        f"{losses['apq']:.2f} dB with APQ",
    )


@profile.command("import")
@command
def import_(
    files: Annotated[list[Path], Argument(help="A table, or a Touchstone or CSV file for each state.")],
    rows: Annotated[int, Option(min=1, help="Rows of elements on the board.")],
    columns: Annotated[int, Option(min=1, help="Columns of elements on the board.")],
    output: Annotated[Path, Option("--output", "-o", help="The profile to write.")],
    metal: Annotated[list[Path] | None, Option(help="A sweep of a metal plate in the board's place.")] = None,
    background: Annotated[list[Path] | None, Option(help="A sweep with nothing there.")] = None,
    parameter: Annotated[str | None, Option(help="Which S-parameter, such as S21.")] = None,
    fields: Annotated[
        list[str] | None,
        Option(help="Name a table's columns, as state,amplitude_db,phase_deg, or only some, as 3=phase_deg,note=skip."),
    ] = None,
    band: Annotated[str | None, Option(metavar="LOW:HIGH", help="Keep only these frequencies, as 10GHz:12GHz.")] = None,
    keep: Annotated[int | None, Option(min=2, metavar="K", help="Keep the K states that lose least.")] = None,
    fit_pda: Annotated[bool, Option("--fit-pda", help="Also fit the paper's amplitude model.")] = False,
    frequency: Annotated[
        float | None, Option(parser=hertz(), metavar="HZ", help="Where --keep and --fit-pda judge.")
    ] = None,
    pitch_mm: Annotated[str | None, Option(metavar="X,Y", help="Element spacing, for steering.")] = None,
) -> None:
    """Make a profile from a calibration table or from VNA sweeps."""
    from dataclasses import replace

    import numpy as np

    from risctl.beamforming.theory import best_subset, losses_db
    from risctl.calibration.device import Device
    from risctl.calibration.import_files import import_files
    from risctl.calibration.measurements import to_toml
    from risctl.calibration.model import fit_model
    from risctl.files.frequency import parse_band, radio_frequency
    from risctl.files.output import check_output, replacing
    from risctl.schema import located

    check_output(output, [*files, *(metal or []), *(background or [])])
    check_replaceable(output)
    measured = import_files(files, metal or [], background or [], parameter, fields or [], warn)
    if band is not None:
        with located(f"--band {band}: "):
            limits = parse_band(band)
        measured = measured.within(*limits)
    if frequency and measured.frequencies is None:
        measured = replace(measured, frequencies=np.array([radio_frequency(frequency)]))
    pitch = numbers("--pitch-mm", pitch_mm)
    keys = {
        "name": output.stem,
        "rows": rows,
        "columns": columns,
        "pitch_mm": pitch and pitch * (1 + (len(pitch) == 1)),
    }
    remarks = []
    if keep or fit_pda:
        values = Device(measured.profile(**keys), frequency).coefficients
        if fit_pda:
            model = fit_model(values)
            remarks.append(
                f"PDA model: beta_min = {model.beta_min:.3f}, alpha = {model.alpha:.3f}, "
                f"phi_deg = {model.phi_deg:.1f}; RMS residual in amplitude {model.rms_residual:.4f}"
            )
        if keep:
            if keep > values.size:
                raise InputError(f"--keep {keep}: there are only {values.size} states")
            measured = measured.only(kept := best_subset(values, keep))
            remarks.append(
                f"Kept {keep} of {values.size} states: expected loss {losses_db(values[kept])['optimal']:.2f} dB, "
                f"against {losses_db(values)['optimal']:.2f} dB with all"
            )
    text = to_toml(measured.profile(**keys), remarks)
    with replacing(output) as draft:
        draft.write_text(text, encoding="utf-8")
    if (largest := float(np.abs(measured.values).max())) > 1 + 1e-9:
        warn(f"amplitudes reach {largest:.2f}; gains above 1 are kept as measured")
    span = measured.frequencies
    at = "" if span is None else f" at {span.size} frequencies, {span[0] / 1e9:g} to {span[-1] / 1e9:g} GHz"
    say(f"wrote {output}: {len(measured.labels)} states ({', '.join(measured.labels)}){at}", *remarks)


def check_replaceable(output: Path) -> None:
    """With the name forgotten, `-o sweeps/*.s1p` would write over the first sweep."""
    from risctl.files.text import read_lines

    if output.is_file() and output.stat().st_size:
        is_toml = output.suffix.lower() == ".toml"
        if not is_toml or any(text.strip().startswith("[[boards]]") for _, text in read_lines(output)):
            raise InputError(f"{output} exists and is no profile; give -o a new name, such as my-board.toml")
