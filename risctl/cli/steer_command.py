"""The command that finds a pattern from geometry alone."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.objective_options import Goal, band_of, misses, proof
from risctl.cli.options import Boards, Json, OneBoard, Plot, Remote, numbers
from risctl.cli.sound_commands import print_result, save_channel
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.arrays import Floats
    from risctl.beamforming.objectives import Objective, Optimum
    from risctl.estimation.geometry import Place
    from risctl.surfaces.surface import Surface

Directions = Annotated[list[str] | None, Option(metavar="AZ,EL", help="A direction; repeat it for several.")]
Positions = Annotated[list[str] | None, Option(metavar="X,Y,Z", help="A position; repeat it for several.")]
BAND_POINTS = 11
"""A line of sight changes slowly with frequency."""


def surface_of(board: OneBoard, daemon: Remote) -> "Surface":
    """That of --profile, of --config, or else of the running daemon."""
    given = board.given() or daemon.config
    return Boards(**vars(board), config=daemon.config).load() if given else daemon.connect().surface()


def steer(
    board: OneBoard,
    daemon: Remote,
    *,
    tx_deg: Annotated[str | None, Option(metavar="AZ,EL", help="A direction in degrees; 0,0 is broadside.")] = None,
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="A position in metres: right, up, and in front.")] = None,
    rx_deg: Directions = None,
    rx_m: Positions = None,
    null_deg: Directions = None,
    null_m: Positions = None,
    goal: Goal,
    band: Annotated[str | None, Option(metavar="LOW:HIGH", help="Steer a whole band, such as 5.4:5.7GHz.")] = None,
    frequencies: Annotated[
        int | None, Option(min=2, help=f"How many to take across --band; {BAND_POINTS} unless given.")
    ] = None,
    push: Annotated[bool, Option("--push", help="Hold the pattern on the running daemon's boards.")] = False,
    plot: Plot = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Save the channel as a log: .npy, or .npz or .mat for several."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Reflect from a transmitter (tx) to receivers (rx) and not to nulls, by geometry alone.

    The surface is that of --profile, of --config, or else of the running daemon. Receivers count from 0: those of
    --rx-deg, then --rx-m, --null-deg and --null-m. Several get --objective worst unless you name one.
    """
    from risctl.arrays import decibels
    from risctl.estimation.geometry import Place
    from risctl.files.output import check_output
    from risctl.steering import goal_for, steer_between

    tx = Place.of("transmitter", numbers("--tx-deg", tx_deg), numbers("--tx-m", tx_m))
    served = Place.several("receiver", _each("--rx-deg", rx_deg), _each("--rx-m", rx_m))
    dark = Place.several("null", _each("--null-deg", null_deg), _each("--null-m", null_m))
    receivers, objective = served + dark, goal_for(served, dark, **goal.arguments(bool(dark)))
    if frequencies and not band:
        raise InputError("--frequencies goes with --band LOW:HIGH")
    frequencies_hz = band_of(band, frequencies or BAND_POINTS)
    if output:
        one_link = len(receivers) == 1 and not (band or objective.minimises)
        check_output(output, suffixes=(".npy",) if one_link else (".npz", ".mat"))
    if push and board.given():
        raise InputError(
            "--push steers with the daemon's own boards and frequency, so leave out --profile and the rest"
        )
    surface = daemon.connect().surface() if push else surface_of(board, daemon)
    beam = steer_between(surface, tx, receivers, objective, frequencies_hz)
    if plot:
        from risctl.cli import plots, steer_plots

        plots.save(steer_plots.beam(surface, beam.states, tx, receivers, objective.null, frequencies_hz), plot)
    save_channel(output, 0, beam.h, frequencies_hz)
    ideal = (abs(beam.h).sum(axis=-1) ** 2).reshape(len(receivers), -1).mean(axis=1)
    losses = decibels(ideal) - decibels(beam.optimum.powers if beam.optimum else beam.power)
    if beam.optimum:
        document, rows = _several(beam.optimum, receivers, objective, losses)
    else:
        document = {"loss_db": losses.item()}
        rows = [("predicted", f"{losses.item():.1f} dB below an ideal surface")]
    if push:
        document["confirmed"] = daemon.connect().push(beam.states)["confirmed"]
        rows.append(("pushed", "confirmed" if document["confirmed"] else "sent, unconfirmed"))
    print_result(surface, beam.states, as_json, {"power": beam.power} | document, rows)


def _each(option: str, texts: list[str] | None) -> list[Any]:
    return [numbers(option, text) for text in texts or ()]


def _several(
    found: "Optimum", receivers: list["Place"], objective: "Objective", losses_db: "Floats"
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    rows = []
    for n, place in enumerate(receivers):
        if objective.null[n]:
            text = f"{found.depths_db[n]:+.1f} dB against random patterns" + ", missed" * (n in found.missed)
        else:
            text = f"{losses_db[n]:.1f} dB below an ideal surface on it alone"
        rows.append((f"{'null' if objective.null[n] else 'receiver'} {n} at {place}", text))
    document = {
        "powers": found.powers.tolist(),
        "losses_db": losses_db.tolist(),
        "depths_db": found.depths_db.tolist(),
        "missed": list(found.missed),
        "value": found.value,
        "upper_bound": found.upper_bound,
        "exact": found.exact,
        "warnings": misses(found, objective),
    }
    return document, [*rows, proof(objective, found.value, found.upper_bound, found.exact)]
