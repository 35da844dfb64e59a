"""The options that name a meter, for the commands that ask one for readings."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from risctl.cli.goals import band_of
from risctl.cli.options import Kind, Remote, Seed
from risctl.cli.terminal import note
from risctl.errors import InputError, NoAnswer

if TYPE_CHECKING:
    from risctl.client import Client
    from risctl.instruments.meter import Meter
    from risctl.surfaces.surface import Surface

FIRST_START_S = 20
"""A daemon that was started just now may still be compiling its kernel."""


@dataclass
class MeterOptions:
    meter: Annotated[list[str] | None, Argument(metavar="[-- METER...]", help="A command that prints a reading.")] = (
        None
    )
    simulate: Annotated[bool, Option("--simulate", help="Read the simulated board on a random channel.")] = False
    kind: Annotated[Kind, Option(help="What the meter gives: power in dB, or a complex response.")] = Kind.power
    settle: Annotated[float, Option(min=0, metavar="S", help="Wait this long before each reading.")] = 0
    meter_timeout: Annotated[float, Option(min=0.001, max=86400, metavar="S", help="For one reading.")] = 30
    snr_db: Annotated[float, Option(min=-100, max=300, help="Of the simulated meter.")] = 20
    seed: Seed = 0
    band: Annotated[str | None, Option(metavar="LOW:HIGH", help="The meter's sweep, such as 5.4:5.7GHz.")] = None
    receivers: Annotated[int | None, Option(min=1, max=64, help="How many share a reading's values.")] = None
    frequencies: Annotated[int, Option(min=2, max=4096, help="Of the simulated meter, across --band.")] = 16
    taps: Annotated[int, Option(min=1, max=64, help="Of the simulated channel, with --band.")] = 4

    def open(self, daemon: Remote, command: str) -> "tuple[Client, Surface, Meter]":
        if self.simulate == bool(self.meter):
            raise InputError(f"give a meter, as in `risctl {command} -- python meter.py`, or --simulate")
        client = daemon.connect()
        try:
            surface = client.surface()
        except NoAnswer:
            if daemon.timeout is not None:
                raise
            note(f"waiting up to {FIRST_START_S} s more for a daemon at {client.endpoint}")
            surface = daemon.connect(FIRST_START_S).surface()
        return client, surface, self._command(self.meter) if self.meter else self._simulated(client, surface)

    def _command(self, arguments: list[str]) -> "Meter":
        import numpy as np

        from risctl.instruments.command import command_meter

        meter = command_meter(arguments, self.kind, self.meter_timeout, self.receivers)
        if self.band:  # A trial reading tells how many points the sweep has.
            vars(meter)["frequencies_hz"] = band_of(self.band, np.atleast_1d(meter()).shape[-1])
        return meter

    def _simulated(self, client: "Client", surface: "Surface") -> "Meter":
        import numpy as np

        from risctl.beamforming.links import check_size
        from risctl.estimation.synthetic import channels, multipath
        from risctl.instruments.simulated import simulated_meter

        receivers, count = self.receivers or 1, self.frequencies if self.band else 1
        if receivers * count == 1:
            channel = next(channels(surface.size, self.seed))
        else:
            check_size((receivers, count, surface.size), surface.coefficients.shape[1])
            rng = np.random.default_rng(self.seed)
            channel = multipath(rng, receivers, count, surface.size + 1, min(self.taps, count))
        return simulated_meter(client, channel, self.kind, self.snr_db, self.seed, band_of(self.band, count))
