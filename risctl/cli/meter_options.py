"""The options that name a meter, for the commands that ask one for readings."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl.cli.objective_options import SUBCARRIERS, band_of, subcarriers_hz
from risctl.cli.options import InRoom, Kind, Remote, Seed
from risctl.cli.terminal import note
from risctl.errors import InputError, NoAnswer
from risctl.system import signals

if TYPE_CHECKING:
    from risctl.client import Client
    from risctl.instruments.meter import Meter
    from risctl.surfaces.surface import Surface

FIRST_START_S = 20
"""A daemon that was started just now may still be compiling its kernel."""


@dataclass
class RealMeter:
    """Instruments, or a command. Once it is open, `kind` is what it gives."""

    meter: Annotated[list[str] | None, Argument(metavar="[-- METER...]", help="A command that prints a reading.")] = (
        None
    )
    presets: Annotated[
        list[str] | None, Option("--meter", metavar="PRESET", help="An instrument's preset; `risctl meter` lists them.")
    ] = None
    resources: Annotated[
        list[str] | None,
        Option("--resource", metavar="ADDRESS", help="Its HOST, HOST:PORT or VISA resource; one for each receiver."),
    ] = None
    parameters: Annotated[
        list[str] | None, Option("--parameter", metavar="NAME", help="S21 unless given; repeat it for several.")
    ] = None
    band: Annotated[
        str | None,
        Option(
            metavar="LOW:HIGH",
            help="Such as 5.4:5.7GHz, or one frequency: an instrument's points to keep, or a command's sweep.",
        ),
    ] = None
    keep_running: Annotated[
        bool,
        Option("--keep-running", help="Start the command once. It answers each line with that line and a reading."),
    ] = False
    asked_kind: Annotated[
        Kind | None, Option("--kind", help="What a command gives: power in dB, the default, a response, or CSI.")
    ] = None
    receivers: Annotated[int | None, Option(min=1, max=64, help="How many share a reading's values.")] = None
    meter_timeout: Annotated[float, Option(min=0.001, max=86400, metavar="S", help="For one reading.")] = 30

    def __post_init__(self) -> None:
        self.kind = self.asked_kind or Kind.power
        if self.band and ":" not in self.band:
            self.band = f"{self.band}:{self.band}"
        if self.meter and self.presets:
            raise InputError(f"give --meter or a command, not both; {self.meter[0]!r:.60} was taken for a command")
        if bool(self.presets) != bool(self.resources):
            raise InputError("an instrument takes both --meter PRESET and --resource ADDRESS; see `risctl meter`")
        if self.parameters and not self.presets:
            raise InputError("--parameter goes with --meter PRESET")
        if self.keep_running and not self.meter:
            raise InputError("--keep-running goes with a command, as in `--keep-running -- python meter.py`")
        if self.presets and self.receivers:
            raise InputError("each --resource or --parameter is one receiver, so leave out --receivers")

    @contextmanager
    def connected(self) -> Iterator["Meter"]:
        """However the block ends, instruments get their settings back and a running command is ended."""
        with ExitStack() as stack:
            # SIGTERM unwinds already. A closed terminal must too, unless this runs under nohup.
            if signals.HANG_UP and signal.getsignal(signals.HANG_UP) == signal.SIG_DFL:
                signal.signal(signals.HANG_UP, lambda *_: sys.exit(129))
                stack.callback(signal.signal, signals.HANG_UP, signal.SIG_DFL)
            yield self._command(self.meter, stack) if self.meter else self._instruments(stack)

    def _band_hz(self) -> tuple[float, float] | None:
        from risctl.files.frequency import parse_band, radio_frequency
        from risctl.schema import located

        if not self.band:
            return None
        with located("--band: "):
            low, high = (radio_frequency(end, "give the unit, as in 5.4:5.7GHz") for end in parse_band(self.band))
        return low, high

    def _command(self, arguments: list[str], stack: ExitStack) -> "Meter":
        import numpy as np

        from risctl.instruments.command import DEFAULT_KIND, CommandMeter

        meter = CommandMeter(
            arguments,
            kind=self.asked_kind.value if self.asked_kind else DEFAULT_KIND,
            keep_running=self.keep_running,
            receivers=self.receivers,
            timeout_s=self.meter_timeout,
        )
        stack.enter_context(meter)
        if self.band:  # A trial reading tells how many points the sweep has.
            meter.frequencies_hz = band_of(self.band, np.atleast_1d(meter()).shape[-1])
        return meter

    def _instruments(self, stack: ExitStack) -> "Meter":
        from risctl.instruments.visa import VisaMeter
        from risctl.measuring.meter_group import MeterGroup

        resources = self.resources or []
        presets = _for_each(resources, "--meter", self.presets or [])
        if len(set(resources)) < len(resources):
            raise InputError("give each --resource once; for several ports of one VNA, repeat --parameter")
        names = self.parameters or ["S21"]
        parameters = [names] if len(resources) == 1 else [[name] for name in _for_each(resources, "--parameter", names)]
        meters = [
            stack.enter_context(
                VisaMeter(preset, resource, parameter=parameter, band_hz=self._band_hz(), timeout_s=self.meter_timeout)
            )
            for preset, resource, parameter in zip(presets, resources, parameters, strict=True)
        ]
        meter = meters[0] if len(meters) == 1 else MeterGroup(meters)
        self.kind = Kind(meter.kind)
        if self.asked_kind not in (None, self.kind):
            raise InputError(f"--meter {presets[0]} gives {self.kind} readings, so leave out --kind")
        if self.parameters and self.kind == Kind.power:
            raise InputError(f"--meter {presets[0]} reads a power, so leave out --parameter")
        return meter


def _for_each(resources: list[str], option: str, values: list[str]) -> list[str]:
    if len(values) not in (1, len(resources)):
        raise InputError(f"give {option} once, or once for each --resource; got {len(values)} for {len(resources)}")
    return values * (len(resources) // len(values))


@dataclass
class MeterOptions(RealMeter):
    """A real meter or the simulated one, in front of a daemon's surface."""

    settle: Annotated[float, Option(min=0, metavar="S", help="Wait this long before each reading.")] = 0
    simulate: Annotated[bool, Option("--simulate", help="Read the simulated board on a random channel.")] = False
    room: InRoom = False
    snr_db: Annotated[float, Option(min=-100, max=300, help="Of the simulated meter.")] = 20
    seed: Seed = 0
    frequencies: Annotated[int, Option(min=2, max=4096, help="Of the simulated meter, across --band or for CSI.")] = (
        SUBCARRIERS
    )
    taps: Annotated[int, Option(min=1, max=64, help="Of the simulated channel, with --band.")] = 4

    def arguments(self) -> dict[str, Any]:
        """For `Client.sound` and `Client.calibrate`."""
        return {"kind": self.kind, "settle_s": self.settle, "seed": self.seed}

    @contextmanager
    def open(self, daemon: Remote, command: str) -> "Iterator[tuple[Client, Surface, Meter]]":
        """Read `kind` inside the block, since a preset decides it."""
        if self.simulate == bool(self.meter or self.presets):
            raise InputError(
                f"give a meter, as in `risctl {command} -- python meter.py`, or --simulate, "
                "or an instrument with --meter PRESET --resource ADDRESS"
            )
        if self.room and not self.simulate:
            raise InputError("--room goes with --simulate")
        client = daemon.connect()
        try:
            surface = client.surface()
        except NoAnswer:
            if daemon.timeout is not None:
                raise
            note(f"waiting up to {FIRST_START_S} s more for a daemon at {client.endpoint}")
            surface = daemon.connect(FIRST_START_S).surface()
        _wait_until_free(client)
        if self.simulate:
            yield client, surface, self._simulated(client, surface)
            return
        with self.connected() as meter:
            if self.presets:
                _check_covered(surface, meter)
            yield client, surface, meter

    def _simulated(self, client: "Client", surface: "Surface") -> "Meter":
        import numpy as np

        from risctl.beamforming.links import check_size
        from risctl.instruments.simulated import simulated_meter
        from risctl.simulation.fading import channels, multipath
        from risctl.simulation.rooms import Room

        receivers = self.receivers or 1
        count = self.frequencies if len(set(self._band_hz() or ())) > 1 or self.kind is Kind.csi else 1
        band = band_of(self.band, count)
        check_size((receivers, count, surface.size), surface.coefficients.shape[1])
        if self.room:
            axis = subcarriers_hz(surface, count) if band is None and count > 1 else band
            channel = Room(surface, self.seed, receivers, axis).channel()
        elif receivers * count == 1:
            channel = next(channels(surface.size, self.seed))
        else:
            rng = np.random.default_rng(self.seed)
            channel = multipath(rng, receivers, count, surface.size + 1, min(self.taps, count))
        channel = channel.ravel() if receivers * count == 1 else channel
        meter = simulated_meter(client, channel, self.kind.value, self.snr_db, self.seed, band)
        if self.room:  # So that a saved run does not go on in another channel.
            return replace(meter, identity=f"simulated room {self.seed}, {self.snr_db:g} dB SNR")
        return meter


def _wait_until_free(client: "Client") -> None:
    """Before the meter is touched: a run that has the surface is using the instrument or the radio too."""
    from risctl.measuring.bench import leased

    if lease := client.status().get("lease"):
        if lease["left_s"]:
            note(
                f"{lease.get('name', 'a script')} holds the surface; if it was killed, its lease ends in a few seconds"
            )
        with leased(client):
            pass


def _check_covered(surface: "Surface", meter: "Meter") -> None:
    from risctl.instruments.meter import wrap
    from risctl.measuring.meter_group import described
    from risctl.simulation.world import covered_hz

    low, high = covered_hz(surface)
    if (axis := wrap(meter).frequencies_hz) is None or (inside := (low <= axis) & (axis <= high)).all():
        return
    low_ghz, high_ghz = (f"{end / 1e9:.12g}" for end in (low, high))
    fix = f"keep the points inside with --band {low_ghz}:{high_ghz}GHz" if inside.any() else "measure within that"
    raise InputError(
        f"the meter measures {described(axis)}, and the surface's profile covers {low_ghz} to {high_ghz} GHz; {fix}"
    )
