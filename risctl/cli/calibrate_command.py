"""`risctl calibrate`: a profile from readings over the air."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.meter_options import MeterOptions
from risctl.cli.options import Boards, Json, Plot, Remote, numbers
from risctl.cli.profiles import check_replaceable
from risctl.cli.terminal import columns, progress, resumable_progress, say, warn
from risctl.errors import InputError, RisctlError

if TYPE_CHECKING:
    from risctl.measuring.diagnosis import Calibration

Position = Annotated[str | None, Option(metavar="X,Y,Z", help="The antenna's position in metres, to test the wiring.")]
MODEL_STATES = 8
"""With fewer, the paper's model would fit almost anything: with a scale and an offset it has 8 parameters."""
MODEL_MISS = 0.05
"""Of the states' spread. Beyond that, the model does not describe the board."""
LISTED = 24


def calibrate(
    daemon: Remote,
    source: MeterOptions,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The profile to write.")],
    tx_m: Position = None,
    rx_m: Position = None,
    board: Annotated[str | None, Option(metavar="NAME", help="Which board, if there are several.")] = None,
    readings: Annotated[int | None, Option(help="How many; about 8 an element, or 4 for complex.")] = None,
    save: Annotated[Path, Option(help="Where readings are kept, and resumed from.")] = Path("calibration.csv"),
    saved: Annotated[
        Path | None, Option("--from", metavar="FILE", help="Use saved readings, and the boards of --config if given.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the profile if it exists.")] = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find a board's states, dead elements and wiring with a meter, and write its profile. Run it again to resume."""
    from risctl.cli import plots
    from risctl.files.output import check_output, create_file, replacing
    from risctl.measuring.calibrating import calibrate_from_file

    check_output(output, [saved, daemon.config], (".toml",))
    check_replaceable(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; choose another name, or replace it with --force")
    plots.check(plot)
    asked: dict[str, Any] = {"tx_m": numbers("--tx-m", tx_m), "rx_m": numbers("--rx-m", rx_m)}
    asked |= {"board": board, "name": output.stem}
    if saved and (source.meter or source.presets or source.simulate or readings):
        raise InputError("--from takes no new readings, so leave out the meter and --readings")
    if saved:
        surface = Boards(config=daemon.config).load() if daemon.config else daemon.connect().surface()
        with progress("fitting") as update:
            found = calibrate_from_file(saved, surface, source.kind == "csi", warn, progress=update, **asked)
    else:
        with source.open(daemon, "calibrate") as (client, _, read), resumable_progress("calibrating", save) as update:
            found = client.calibrate(read, readings=readings, save=save, progress=update, **source.arguments(), **asked)
    if force:
        with replacing(output) as draft:
            draft.write_text(found.profile, encoding="utf-8")
    else:
        create_file(output, found.profile)
    _report(found, output, saved or save, as_json)
    if plot:
        plots.save(plots.calibration(found), plot)


def _report(found: "Calibration", output: Path, readings: Path, as_json: bool) -> None:
    import numpy as np

    from risctl.calibration.model import fit_relative_model

    w, model, rows = found.coefficients, None, [("states", _states(found))]
    if len(w) >= MODEL_STATES:
        with suppress(RisctlError):  # Without scipy.
            keys, miss = fit_relative_model(w)
            model = keys if miss <= MODEL_MISS else None
            text = ", ".join(f"{key} = {value:g}" for key, value in keys.items()) if model else "does not apply"
            rows.append(("paper's model", f"{text}; it misses the states by {miss:.0%}"))
    for warning in found.warnings:
        warn(warning)
    if as_json:
        names = ["order", "is_inverted", "dead", "undetermined", "wiring", "wiring_note", "explained", "state_error"]
        names += ["readings", "frequency_hz", "old_gain_db", "new_gain_db", "warnings"]
        document = {"profile": str(output), "coefficients": [[one.real, one.imag] for one in w], "model": model}
        say(json.dumps(document | {name: getattr(found, name) for name in names}))
        return
    if len(w) > 2:
        table = [(k, f"{abs(x):.3f}", f"{np.degrees(np.angle(x)):7.1f}", found.order[k]) for k, x in enumerate(w)]
        say(*columns([("state", "amplitude", "degrees", "acts as"), *table]), "")
    rows.append(("dead", _elements(found.dead, found.board.shape)))
    if found.undetermined:
        rows.append(("not determined", _elements(found.undetermined, found.board.shape) + ": too weakly lit, or dead"))
    rows.append(("wiring", found.wiring_note))
    rows.append(("readings", f"{found.readings} in {readings}; {found.explained:.1%} of the variation is predicted"))
    if found.new_gain_db is None:
        rows.append(("gain", "not checked, since that takes a meter"))
    else:
        gains = f"{found.old_gain_db:+.1f} dB with the old profile, {found.new_gain_db:+.1f} dB with the new"
        rows.append(("measured gain", gains))
    lines = {"profile": str(output.absolute()), **(found.wiring or {})}
    say(*columns(rows), "", f"Wrote {output}. Set this for board {found.board.name} in the config, and reload:")
    say(*(f"    {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in lines.items()))


def _states(found: "Calibration") -> str:
    device = found.board.device
    if len(found.order) == 2:
        return "there is nothing to learn of two states, nor whether they are inverted; the old ones are kept"
    if found.order == sorted(found.order):
        order = "in order"
    elif found.is_inverted:
        order = "inverted, bit by bit; the new profile allows for that, so leave `invert` as it is"
    else:
        order = "out of order; the new profile allows for that"
    at = f", at {found.frequency_hz / 1e9:g} GHz" if found.frequency_hz else ""
    return f"{order}. Relative to {device.profile.name}, within {found.state_error:.1%}{at}"


def _elements(elements: list[int], shape: tuple[int, int]) -> str:
    """Whole rows and columns by name, and then the rest by number."""
    import numpy as np

    mask = np.isin(np.arange(shape[0] * shape[1]), elements).reshape(shape)
    if mask.all():
        return "all"
    rows, whole_columns = (np.asarray(mask.all(axis=axis) & (shape[axis] > 1)) for axis in (1, 0))
    parts = [f"row {n}" for n in np.flatnonzero(rows)] + [f"column {n}" for n in np.flatnonzero(whole_columns)]
    if rest := np.flatnonzero(mask & ~rows[:, None] & ~whole_columns).tolist():
        more = f" and {len(rest) - LISTED} more" * (len(rest) > LISTED)
        parts.append(f"element{'s' * (len(rest) > 1)} {', '.join(map(str, rest[:LISTED]))}{more}")
    return "; ".join(parts) or "none found"
