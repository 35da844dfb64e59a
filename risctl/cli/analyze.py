"""`risctl analyze`: closed forms, the loss table and the paper's experiments."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl.cli.options import Frequency, Json, Seed
from risctl.cli.terminal import columns, note, progress, say
from risctl.errors import InputError, import_lab

if TYPE_CHECKING:
    from risctl.analysis.experiments import Subject

PAPER_MODELS = ((2, 120, 0.5), (3, 180, 0.5), (4, 200, 0.2), (8, 270, 0.8))


def analyze(
    experiments: Annotated[
        list[str] | None, Argument(help="Any of exhaustive, boost, percentile, elements, range, map; all if none.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Run the experiments; write PNG and CSV here.")
    ] = None,
    profile: Annotated[str | None, Option(help="A device in place of the paper's models.")] = None,
    frequency: Frequency = None,
    draws: Annotated[int, Option(min=2, max=20_000, help="Channels for each CDF.")] = 1000,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Print the closed forms and the loss table; with --output, run the paper's experiments."""
    from risctl.analysis.experiments import EXPERIMENTS, Subject

    if unknown := [name for name in experiments or [] if name not in EXPERIMENTS]:
        raise InputError(f"there is no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    if (experiments and not output) or (frequency and not profile):
        raise InputError("experiments need a folder as --output, and --frequency needs a --profile")
    subject = _device(profile, frequency, draws, seed, bool(output)) if profile else Subject(draws, seed)
    _print_closed_forms(subject, as_json)
    if output:
        _run(experiments or list(EXPERIMENTS), subject, output)


def _device(name: str, frequency: float | None, draws: int, seed: int, with_model: bool) -> "Subject":
    from risctl.analysis.experiments import Subject
    from risctl.calibration.device import Device
    from risctl.calibration.model import fit_model
    from risctl.calibration.profile import load_profile

    device = Device(load_profile(name), frequency)
    model = device.profile.model.model_dump(exclude={"levels", "phase_range_deg"}) if device.profile.model else {}
    if with_model and not model and device.coefficients.size >= 4:
        fitted = fit_model(device.coefficients)
        model = {"beta_min": fitted.beta_min, "alpha": fitted.alpha, "phi_deg": fitted.phi_deg}
        note(f"range and map use the PDA model fitted to this profile (RMS residual {fitted.rms_residual:.3f})")
    return Subject(draws, seed, device.profile.name, device.coefficients, model)


def _print_closed_forms(subject: "Subject", as_json: bool) -> None:
    from risctl.analysis.experiments import NAMES, TABLE_LEVELS, loss_table
    from risctl.beamforming.theory import expected_apq, expected_optimal, losses_db
    from risctl.calibration.model import model_coefficients

    paper = {f"K = {k}, R = {r}, beta_min = {b}": model_coefficients(k, r, b) for k, r, b in PAPER_MODELS}
    devices = paper if subject.coefficients is None else {subject.name: subject.coefficients}
    forms: dict[str, Any] = {
        name: {"power": {"apq": expected_apq(w), "optimal": expected_optimal(w)}, "loss_db": losses_db(w)}
        for name, w in devices.items()
    }
    tables = {algorithm: loss_table(algorithm) for algorithm in ("apq", "optimal") if subject.coefficients is None}
    if as_json:
        keyed = {a: {b: dict(zip(TABLE_LEVELS, row, strict=True)) for b, row in t.items()} for a, t in tables.items()}
        say(json.dumps({"closed_forms": forms, "loss_table_db": keyed}))
        return
    rows = [
        (name, *(f"{form['power'][a]:.5f} ({form['loss_db'][a]:.3f} dB)" for a in ("apq", "optimal")))
        for name, form in forms.items()
    ]
    say(
        "Expected normalised power for large N, and its loss",
        *columns([("device", "APQ", "Algorithm 1 and EAPQ"), *rows]),
    )
    for algorithm, table in tables.items():
        body = [(beta, *(f"{loss:.3f}" for loss in row)) for beta, row in table.items()]
        header = ("beta_min", *(f"K = {k}" for k in TABLE_LEVELS))
        say("", f"Loss in dB with {NAMES[algorithm]}, full phase range", *columns([header, *body]))


def _run(names: list[str], subject: "Subject", folder: Path) -> None:
    from risctl.analysis.experiments import EXPERIMENTS
    from risctl.cli import plots
    from risctl.files.output import write_csv

    import_lab("matplotlib", "Plotting")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--output {folder}: cannot make this folder: {error.strerror}") from None
    with progress("experiments") as update:
        for done, name in enumerate(names):
            update(done, len(names))
            kind = EXPERIMENTS[name]
            if kind.needs_model and subject.coefficients is not None and not subject.model:
                note(f"{name} is left out: it varies the PDA model, and under 4 measured states do not determine one")
                continue
            curves = list(kind.run(subject))
            rows = ((c.panel, c.name, x, y) for c in curves for x, y in zip(c.x.tolist(), c.y.tolist(), strict=True))
            write_csv(folder / f"{name}.csv", ("panel", kind.map_over or "curve", kind.x, kind.y), rows)
            plots.save(plots.experiment(kind, curves), folder / f"{name}.png")
            note(f"wrote {folder / name}.png and .csv")
