"""The options of `risctl compare` that say which worlds the strategies run in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from risctl.cli.log_options import Source
from risctl.cli.objective_options import subcarriers_hz
from risctl.cli.options import Boards, Kind, Seed, numbers
from risctl.cli.receiver_options import OPEN_SOURCE_RIS_HZ
from risctl.cli.terminal import note
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.analysis.comparison import Case
    from risctl.arrays import Complexes
    from risctl.messages.estimate import Estimate
    from risctl.surfaces.surface import Surface

ROOMS = 24
MOVING_RUNS = 5
MAX_ROWS = 100
MAX_LOG_BYTES = 1 << 30


@dataclass
class Worlds(Source):
    log: Annotated[
        Path | None, Argument(metavar="[CHANNEL_LOG]", help="Any log that `replay` takes; else simulated rooms.")
    ] = None  # type: ignore[assignment]
    cases: Annotated[
        int | None,
        Option(min=1, max=10_000, help=f"Rooms ({ROOMS}), a log's rows (up to {MAX_ROWS}), or runs ({MOVING_RUNS})."),
    ] = None
    moving: Annotated[bool, Option("--moving", help="The log's rows are one channel that moves.")] = False
    readings_per_row: Annotated[
        float, Option(min=0.001, max=100_000, help="With --moving; the channel is interpolated between rows.")
    ] = 1
    walk_mm: Annotated[float, Option(min=0, max=1000, help="In a room, the receiver's step at each reading.")] = 0
    known_tx: Annotated[bool, Option("--known-tx", help="In a room, give tx_m to strategies that take it.")] = False
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="For a log, give this to strategies that take it.")] = None
    kind: Annotated[Kind, Option(help="What the receiver reports.")] = Kind.power
    snr_db: Annotated[
        float, Option(min=-100, max=300, help="The surface's part of a random pattern's power, over the noise floor.")
    ] = 20
    jitter_db: Annotated[float, Option(min=0, max=20, help="The receiver's gain varies by this much.")] = 0.1
    whole_db: Annotated[bool, Option("--whole-db", help="The receiver rounds its powers to whole dB.")] = False
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.log and (self.walk_mm or self.known_tx):
            raise InputError("--walk-mm and --known-tx are for the simulated rooms; a log takes --moving and --tx-m")
        if not self.log and (self.moving or self.tx_m or self._source() != Source(Path())):
            raise InputError("--moving, --tx-m and the options for reading a log need a CHANNEL_LOG")
        if self.readings_per_row != 1 and not self.moving:
            raise InputError("--readings-per-row goes with --moving")
        if self.whole_db and self.kind == Kind.complex:
            raise InputError("--whole-db rounds powers, so leave out --kind complex")

    def surface(self, boards: Boards) -> "Surface":
        """The Open Source RIS unless another is named. For rooms, a profile is given the geometry that it lacks."""
        from risctl.estimation.geometry import LIGHT_M_S
        from risctl.surfaces.surface import Surface

        if boards.config:
            return boards.load()
        if self.log and not boards.profile:
            note("no --profile, so the surface is opensourceris")
        if boards.profile in (None, "opensourceris"):
            boards = replace(boards, profile="opensourceris", frequency=boards.frequency or OPEN_SOURCE_RIS_HZ)
        surface = boards.load()
        board = surface.boards[0]
        if self.log or (board.pitch_mm and board.device.frequency_hz):
            return surface
        frequency = board.device.frequency_hz or OPEN_SOURCE_RIS_HZ
        pitch = board.pitch_mm or (500 * LIGHT_M_S / frequency,) * 2
        note(f"a room needs a frequency and a pitch: taking {frequency / 1e9:g} GHz and {pitch[0]:.3g} mm")
        (described,) = surface.description()
        described["mounting"] |= {"frequency_hz": frequency, "pitch_mm": pitch}
        return Surface.from_description([described])

    def build(self, surface: "Surface") -> "tuple[list[Case], str, int | None]":
        """The cases, a few words on them, and how many readings they last if they end."""
        import numpy as np

        from risctl.estimation.geometry import Place
        from risctl.simulation.fading import interpolated
        from risctl.simulation.rooms import Room
        from risctl.simulation.world import ReceiverModel, World

        receiver = ReceiverModel(self.kind.value, self.snr_db, self.jitter_db, step_db=float(self.whole_db))

        def in_room(seed: int) -> World:
            room = Room(surface, seed, 1, subcarriers_hz(surface) if self.kind is Kind.csi else None)
            hint = room.tx_m if self.known_tx else None
            return World(surface, room.walk(self.walk_mm / 1000), receiver, seed, tx_m=hint)

        if not self.log:
            rooms = [partial(in_room, self.seed + number) for number in range(self.cases or ROOMS)]
            walk = f", walking {self.walk_mm:g} mm a reading" if self.walk_mm else ""
            return [*rooms], f"{len(rooms)} simulated room{'s' * (len(rooms) > 1)}{walk}", None

        if tx_m := numbers("--tx-m", self.tx_m):
            Place.of("transmitter", None, tx_m)
        estimates = self._estimates(surface)
        rows = [estimate.values for estimate in estimates]

        def from_log(channels: "Callable[[], Iterator[Complexes]]", number: int) -> World:
            return World(surface, channels(), receiver, self.seed + number, estimates[0].frequencies_hz, tx_m)

        if self.moving:
            moving = partial(interpolated, rows, self.readings_per_row)
            runs = [partial(from_log, moving, number) for number in range(self.cases or MOVING_RUNS)]
            length = int((len(rows) - 1) * self.readings_per_row) + 1
            return [*runs], f"{len(runs)} run{'s' * (len(runs) > 1)} through {self.log.name}, moving", length
        chosen = np.linspace(0, len(rows) - 1, min(len(rows), self.cases or MAX_ROWS)).round().astype(int).tolist()
        still = [partial(from_log, [rows[row]].__iter__, row) for row in chosen]
        return [*still], f"{len(still)} of the {len(rows)} rows of {self.log.name}, each still", None

    def _source(self) -> Source:
        given = {name: getattr(self, name) for name in Source.__dataclass_fields__}
        return replace(Source(**given), log=self.log or Path())

    def _estimates(self, surface: "Surface") -> "list[Estimate]":
        source = self._source()
        recording = source.recording()
        log = recording.as_log() if recording else source.open([board.shape for board in surface.boards])
        kept: list[Estimate] = []
        for row, estimate in enumerate(log.estimates):
            values = estimate.values
            if values.shape[-1] != surface.size + 1:
                raise InputError(f"{self.log} has {values.shape[-1] - 1} elements; give its surface as --config")
            if kept and values.shape != kept[0].values.shape:
                raise InputError(f"{self.log}, row {row}: its receivers and frequencies differ from the first row's")
            if not values[..., 1:].any():
                raise InputError(f"{self.log}, row {row}: every element's channel is zero; leave out that row")
            if (row + 1) * values.nbytes > MAX_LOG_BYTES:
                raise InputError(f"{self.log} is over the limit of {MAX_LOG_BYTES >> 30} GiB; give a part of it")
            kept.append(estimate)
        if not kept:
            raise InputError(f"{self.log} holds no channel estimates")
        return kept
