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
    from risctl.surfaces.surface import Surface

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
    from risctl.files.output import check_output, create_file, replacing

    check_output(output, [saved, daemon.config], (".toml",))
    check_replaceable(output)
    if output.exists() and not force:
        raise InputError(f"{output} exists; choose another name, or replace it with --force")
    if plot:
        from risctl.cli import plots

        check_output(plot, suffixes=(".png", ".svg", ".pdf"))
        plots.panels(1)  # Without matplotlib, fail before the readings are taken.
    asked: dict[str, Any] = {"board": board, "tx_m": numbers("--tx-m", tx_m), "rx_m": numbers("--rx-m", rx_m)}
    if saved and (source.meter or source.presets or source.simulate or readings):
        raise InputError("--from takes no new readings, so leave out the meter and --readings")
    if saved:
        surface = Boards(config=daemon.config).load() if daemon.config else daemon.connect().surface()
        found = _from_file(saved, surface, output.stem, source.kind == "csi", **asked)
    else:
        with source.open(daemon, "calibrate") as (client, _, read), resumable_progress("calibrating", save) as update:
            asked |= {"kind": source.kind, "readings": readings, "settle_s": source.settle, "seed": source.seed}
            found = client.calibrate(read, name=output.stem, save=save, progress=update, **asked)
    if force:
        with replacing(output) as draft:
            draft.write_text(found.profile, encoding="utf-8")
    else:
        create_file(output, found.profile)
    _report(found, output, saved or save, as_json)
    if plot:
        plots.save(plots.calibration(found), plot)


def _from_file(
    path: Path, surface: "Surface", name: str, is_csi: bool, board: str | None, tx_m: Any, rx_m: Any
) -> "Calibration":
    from risctl.logs.reading_options import ReadingOptions
    from risctl.logs.readings import read_readings
    from risctl.measuring.calibrating import chosen_board, first_receiver, places_of
    from risctl.measuring.diagnosis import diagnose

    number = chosen_board(surface, board)
    places = places_of(surface.part(board), tx_m, rx_m)
    data = read_readings(path, surface, ReadingOptions(), warn).gathered(True)
    _check_wiring(path, surface)
    patterns = data.states if data.states.shape[1] == surface.size else data.states[:, surface.groups]
    values = first_receiver(data.values, is_csi or data.is_csi)
    with progress("fitting") as update:
        own = patterns[:, surface.slices[number]]
        return diagnose(surface.boards[number], own, values, data.axis_hz, places, name, update)


def _check_wiring(path: Path, surface: "Surface") -> None:
    """Once the config is mended, the saved patterns no longer mean the elements that they meant."""
    from risctl.logs.sounding_file import digest
    from risctl.logs.sounding_format import FORMAT, TITLE, check_format, read_saved
    from risctl.measuring.bench import wiring_of

    wirings = [wiring_of(board) for board in surface.boards]
    with open(path, "rb") as file:
        title = file.readline(200).decode("latin-1")
    if not title.startswith(TITLE):
        return
    if check_format(path) == FORMAT:
        setup = read_saved(path).head.get("setup")
        same = not isinstance(setup, list) or setup[1 : 1 + len(wirings)] == wirings
    else:
        same = any(digest([simulated, *wirings]) in title for simulated in (False, True))
    if not same:
        raise InputError(
            f"{path} was taken with another wiring or frequency, or by `sound` with an instrument; "
            "give --config as it was then, or take new readings"
        )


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
