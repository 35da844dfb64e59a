"""The options of the mock instrument that `risctl emulate` puts in front of its board."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from risctl.cli.objective_options import band_of
from risctl.cli.options import numbers
from risctl.cli.receiver_options import OPEN_SOURCE_RIS_HZ, SimulatedReceiver
from risctl.cli.terminal import warn
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.arrays import Complexes
    from risctl.boards.driver import BoardSpec
    from risctl.emulation.instrument import Instrument
    from risctl.emulation.scene import Scene

HALF_SPAN_HZ = 100e6
SHARED_WITH_RECEIVER = ("profile", "frequency", "snr_db", "room", "seed")


@dataclass
class MockInstrument:
    instrument: Annotated[
        str | None, Option(metavar="PRESET", help="Also emulate this instrument; `risctl meter` lists them.")
    ] = None
    instrument_port: Annotated[int, Option(min=0, max=65535, help="Its port; a free one if not given.")] = 0
    band: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Its sweep; else 200 MHz around the board's frequency.")
    ] = None
    points: Annotated[int, Option(min=1, max=4096, help="Of its sweep.")] = 21
    sweep_ms: Annotated[float, Option(min=0, max=600_000, help="How long its sweep takes.")] = 10
    turntable: Annotated[
        Path | None,
        Option(metavar="FILE", help="Give it a line of sight, from the azimuth in degrees that this file holds."),
    ] = None
    tx_deg: Annotated[str | None, Option(metavar="AZ,EL", help="The feed of a line of sight; 0,0 if not given.")] = None
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="The feed, as a position.")] = None
    rx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="Give it a line of sight to this position.")] = None

    def left_to_receiver(self, radio: SimulatedReceiver) -> SimulatedReceiver:
        """The options that only a receiver would use, so that those are still refused without one."""
        if not self.instrument or radio.receiver:
            return radio
        return replace(radio, **{name: getattr(SimulatedReceiver, name) for name in SHARED_WITH_RECEIVER})

    def build(
        self, radio: SimulatedReceiver, driver: str, spec: "BoardSpec", config: Path | None
    ) -> "tuple[Scene, Instrument] | tuple[None, None]":
        """What the instrument sees, and the instrument, not yet started."""
        if self.instrument is None:
            if self != MockInstrument():
                raise InputError("these options describe the emulated instrument, so also give --instrument PRESET")
            return None, None
        import numpy as np

        from risctl.beamforming.links import check_size
        from risctl.emulation.instrument import Instrument
        from risctl.emulation.scene import Scene, Turntable, in_sight, still
        from risctl.estimation.geometry import Place

        surface = radio.surface(driver, spec, config)
        check_size((1, self.points, surface.size), surface.coefficients.shape[1])
        centre = surface.boards[0].device.frequency_hz or OPEN_SOURCE_RIS_HZ
        if (axis := band_of(self.band, self.points)) is None:
            axis = centre + min(HALF_SPAN_HZ, centre / 10) * np.linspace(-1, 1, self.points) * (self.points > 1)
        if self.turntable and self.rx_m:
            raise InputError("--turntable places the receiver, so leave out --rx-m")
        if (self.turntable or self.rx_m) and radio.room:
            raise InputError(f"{'--rx-m' if self.rx_m else '--turntable'} is a line of sight, so leave out --room")
        channel: Callable[[], Complexes]
        if self.turntable or self.rx_m:
            degrees = numbers("--tx-deg", self.tx_deg or (None if self.tx_m else "0"))
            feed = Place.of("transmitter", degrees, numbers("--tx-m", self.tx_m))
            if self.turntable:
                channel = Turntable(surface, axis, feed, self.turntable, warn)
            else:
                channel = in_sight(surface, axis, feed, Place.of("receiver", None, numbers("--rx-m", self.rx_m)))
        elif self.tx_deg or self.tx_m:
            raise InputError("--tx-deg and --tx-m go with --turntable FILE or --rx-m")
        else:
            channel = still(surface, axis, radio.seed, radio.room)
        scene = Scene(surface, axis, channel, radio.snr_db, radio.seed)
        return scene, Instrument(self.instrument, scene.field, axis.round(), self.sweep_ms / 1000, self.instrument_port)
