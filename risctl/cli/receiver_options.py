"""The simulated receiver of `risctl emulate`: its options, and the commands typed to it."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.options import Frequency, InRoom, Kind, Seed, hertz
from risctl.cli.terminal import say
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.boards.driver import BoardSpec
    from risctl.emulation.receiver import Receiver
    from risctl.publisher import Publisher
    from risctl.surfaces.surface import Surface

COMMANDS = {
    "jump": "replace the whole channel",
    "late": "send readings N ms late",
    "mute": "send no readings; `mute 0` sends them again",
    "truth": "print the true power and the optimum, in dB, as JSON",
}
OPEN_SOURCE_RIS_HZ = 5.53e9


@dataclass
class SimulatedReceiver:
    receiver: Annotated[
        str | None,
        Option(metavar="ENDPOINT", help="Also simulate a receiver, and publish here; `esp32` prints CSI lines."),
    ] = None
    connect: Annotated[bool, Option("--connect", help="Send to a daemon whose [readings] has bind.")] = False
    profile: Annotated[str | None, Option(help="How the board reflects; else as in --config, or its own.")] = None
    frequency: Frequency = None
    kind: Annotated[Kind, Option(help="What the receiver reports.")] = Kind.power
    names: Annotated[str | None, Option(metavar="A,B", help="Several receivers, each with its own channel.")] = None
    rate_hz: Annotated[float, Option(parser=hertz(0.01, 5000), metavar="HZ", help="Readings a second.")] = 500
    window_ms: Annotated[
        float | None, Option(min=0.001, max=100_000, help="A reading's mean is over this long; else 1 / rate.")
    ] = None
    delay_ms: Annotated[float, Option(min=0, max=10_000, help="How late readings are sent.")] = 20
    snr_db: Annotated[float, Option(min=-100, max=300, help="A random pattern's power over the noise.")] = 20
    jitter_db: Annotated[float, Option(min=0, max=20, help="The receiver's gain varies by this much.")] = 0.1
    step_db: Annotated[float, Option(min=0, max=20, help="Round powers to this, such as 1.")] = 0
    half_life_s: Annotated[
        float | None, Option(min=0.001, help="Move the channel: its correlation halves in this long.")
    ] = None
    walk_deg_s: Annotated[
        float | None, Option(min=0, max=1000, help="A line of sight instead, to a receiver that moves this fast.")
    ] = None
    room: InRoom = False
    walk_m_s: Annotated[float, Option(min=0, max=100, help="How fast the receiver walks in its --room.")] = 0
    timed: Annotated[bool, Option("--timed", help="Send each reading's time with it.")] = False
    seed: Seed = 0

    def build(
        self, driver: str, spec: "BoardSpec", config: Path | None, stack: ExitStack
    ) -> "tuple[Receiver, str] | tuple[None, None]":
        """The receiver, not yet started, and its endpoint."""
        if self.receiver is None:
            if self != SimulatedReceiver():
                raise InputError("these options describe the simulated receiver, so also give --receiver ENDPOINT")
            return None, None
        if self.receiver == "esp32":
            self.kind = Kind.csi
        if self.walk_m_s and not self.room:
            raise InputError("--walk-m-s goes with --room")
        if self.room and (self.half_life_s or self.walk_deg_s is not None):
            raise InputError("in a --room the receiver moves by --walk-m-s; leave out --half-life-s and --walk-deg-s")
        if (self.names and self.walk_deg_s is not None) or (
            self.kind == "csi" and (self.half_life_s or self.walk_deg_s is not None)
        ):
            raise InputError("to move several receivers or CSI, use --room and --walk-m-s")
        from risctl.config.settings import ReadingsSettings
        from risctl.emulation.receiver import Radio, Receiver
        from risctl.publisher import Publisher

        listed = [name.strip() for name in self.names.split(",")] if self.names else []
        names = ReadingsSettings.parse({"receivers": listed}, "--names: ").receivers
        surface = self.surface(driver, spec, config)
        given = {field.name: getattr(self, field.name) for field in fields(Radio) if field.name != "receivers"}
        radio = Radio(**given, receivers=len(names) or 1)
        if self.receiver == "esp32":
            return Receiver(surface, radio, print_as_esp32), self.receiver
        publisher = stack.enter_context(Publisher(self.receiver, bind=not self.connect))
        return Receiver(surface, radio, sender(publisher, self.timed, names)), publisher.endpoint

    def surface(self, driver: str, spec: "BoardSpec", config: Path | None) -> "Surface":
        surface = self._surface(driver, spec, config)
        if (board := surface.boards[0]).wire_shape != (spec.rows, spec.columns) or board.device.bits != spec.bits:
            raise InputError(f"the profile does not fit a board of {spec.rows} x {spec.columns} with {spec.bits} bits")
        return surface

    def _surface(self, driver: str, spec: "BoardSpec", config: Path | None) -> "Surface":
        from risctl.config.settings import load_settings
        from risctl.surfaces.board import Board, Mounting
        from risctl.surfaces.surface import Surface

        if config and not self.profile:
            entry: Mounting = next(board for board in load_settings(config).boards if board.driver == driver)
            entry = entry.model_copy(update={"frequency_hz": self.frequency or entry.frequency_hz})
            return Surface([Board.load(entry, config.absolute().parent)], "numpy")
        if not self.profile and driver != "opensourceris":
            raise InputError("the receiver must know how the board reflects; give --profile or --config")
        profile = self.profile or driver
        frequency = self.frequency or (OPEN_SOURCE_RIS_HZ if profile == "opensourceris" else None)
        return Surface(Surface.from_profile(profile, frequency, rows=spec.rows, columns=spec.columns).boards, "numpy")


def sender(publisher: "Publisher", timed: bool = False, names: Sequence[str] = ()) -> Callable[[Any, float], None]:
    import numpy as np

    senders: list[str | None] = [*names] or [None]

    def send(reading: Any, time: float) -> None:
        for name, row in zip(senders, np.atleast_2d(reading), strict=True):
            key = "csi" if row.size > 1 else "response" if np.iscomplexobj(row) else "power_db"
            values: dict[str, Any] = {key: row if row.size > 1 else row.item()}
            publisher.send_reading(**values, receiver=name, time=time if timed else None, wait=False)

    return send


def print_as_esp32(reading: Any, time: float) -> None:
    from risctl.emulation.esp32 import csi_line

    with suppress(OSError):
        say(*(csi_line(row, sender) for sender, row in enumerate(reading, 1)))


def obey(receiver: "Receiver", name: str, amount: float | None = None) -> None:
    """Carry out one of COMMANDS."""
    from risctl.arrays import decibels

    if name == "jump":
        receiver.jump()
    elif name == "mute":
        receiver.muted = amount != 0
    elif name == "late":
        if amount is None:
            raise InputError("late takes a delay in ms, such as 50")
        receiver.late(amount)
    else:
        now, best = decibels(receiver.power()), decibels(receiver.best_power())
        levels = {"power_db": now, "optimum_db": best, "loss_db": best - now}
        each = {"powers_db": decibels(receiver.powers()).round(2).tolist()} if receiver.radio.receivers > 1 else {}
        say(json.dumps({name: round(level, 2) for name, level in levels.items()} | each))
