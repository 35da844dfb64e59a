"""The options that name a meter, for the commands that ask one for readings."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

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

    def open(self, daemon: Remote, command: str) -> "tuple[Client, Surface, Meter]":
        from risctl.estimation.synthetic import channels
        from risctl.instruments.command import command_meter
        from risctl.instruments.simulated import simulated_meter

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
        if self.meter:
            return client, surface, command_meter(self.meter, self.kind, self.meter_timeout)
        channel = next(channels(surface.size, self.seed))
        return client, surface, simulated_meter(client, channel, self.kind, self.snr_db, self.seed)
