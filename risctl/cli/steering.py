"""The command that finds a pattern from geometry alone."""

from typing import Annotated, Any

from typer import Option

from risctl.cli.estimating import Channel, _check_channel_file, _save_channel, print_result
from risctl.cli.options import Boards, Json, OneBoard, Plot, Remote, numbers
from risctl.errors import InputError

Angles = Annotated[str | None, Option(metavar="AZ,EL", help="A direction in degrees; 0,0 is broadside.")]
Position = Annotated[str | None, Option(metavar="X,Y,Z", help="A position in metres: right, up, and in front.")]


def steer(
    board: OneBoard,
    daemon: Remote,
    tx_deg: Angles = None,
    tx_m: Position = None,
    rx_deg: Angles = None,
    rx_m: Position = None,
    push: Annotated[bool, Option("--push", help="Hold the pattern on the running daemon's boards.")] = False,
    plot: Plot = None,
    output: Channel = None,
    as_json: Json = False,
) -> None:
    """Reflect from a transmitter (tx) to a receiver (rx), by geometry alone.

    The surface is that of --profile, of --config, or else of the running daemon.
    """
    import numpy as np

    from risctl.arrays import decibels
    from risctl.estimation.geometry import Place
    from risctl.steering import beam_map, steer_between

    tx = Place.of("transmitter", numbers("--tx-deg", tx_deg), numbers("--tx-m", tx_m))
    rx = Place.of("receiver", numbers("--rx-deg", rx_deg), numbers("--rx-m", rx_m))
    _check_channel_file(output)
    if push and board.given():
        raise InputError(
            "--push steers with the daemon's own boards and frequency, so leave out --profile and the rest"
        )
    if push or not (board.given() or daemon.config):
        surface = daemon.connect().surface()
    else:
        surface = Boards(**vars(board), config=daemon.config).load()
    beam = steer_between(surface, tx, rx)
    if plot:
        from risctl.cli import plots

        angles = np.linspace(-90, 90, 181)
        powers = beam_map(surface, beam.states, tx, rx.distance_m, angles)
        plots.save(plots.beam(surface, beam.states, angles, powers, rx), plot)
    _save_channel(output, 0, beam.h)
    loss = float(decibels(np.abs(beam.h).sum() ** 2) - decibels(beam.power))
    rows = [("predicted", f"{loss:.1f} dB below an ideal surface")]
    document: dict[str, Any] = {"power": beam.power, "loss_db": loss}
    if push:
        document["confirmed"] = daemon.connect().push(beam.states)["confirmed"]
        rows.append(("pushed", "confirmed" if document["confirmed"] else "sent, unconfirmed"))
    print_result(surface, beam.states, as_json, document, rows)
