"""The options that name a channel log or a recording, and say how to read it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from risctl.cli.options import FieldNames
from risctl.cli.terminal import progress, warn
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.logs.channel_options import Log
    from risctl.recordings.reader import Recording

T = TypeVar("T")


class TimeAxis(StrEnum):
    first = "first"
    last = "last"


class Samples(StrEnum):
    complex64 = "complex64"
    complex128 = "complex128"
    int16 = "int16"
    int8 = "int8"


@dataclass
class Source:
    log: Annotated[
        Path,
        Argument(help="A recording, or a log: .npy, .npz, .mat, HDF5, a table, JSON, SigMF, raw samples; - is stdin."),
    ]
    h: Annotated[str | None, Option("--h", help="The channel's variable, or a slice such as 'H[0,:,:]'.")] = None
    h0: Annotated[str | None, Option("--h0", help="The direct channel's variable.")] = None
    h2: Annotated[str | None, Option("--h2", help="A second hop, which multiplies --h.")] = None
    has_h0: Annotated[bool | None, Option("--has-h0/--no-h0", help="Whether rows start with h0.")] = None
    time_axis: Annotated[TimeAxis | None, Option(help="Which axis of the arrays is time.")] = None
    axes: Annotated[
        str | None, Option(metavar="NAMES", help="What each axis of --h is, as in time,receiver,frequency,element.")
    ] = None
    h0_axes: Annotated[
        str | None, Option("--h0-axes", metavar="NAMES", help="Those of --h0, unless they are --axes less element.")
    ] = None
    h2_axes: Annotated[str | None, Option("--h2-axes", metavar="NAMES", help="Those of --h2.")] = None
    band: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="The frequencies, as in 5.4:5.7GHz, or their variable.")
    ] = None
    frequencies: Annotated[int | None, Option(min=1, help="How many to work out from an axis named tap.")] = None
    column_major: Annotated[bool, Option("--column-major", help="Elements run column by column.")] = False
    fields: FieldNames = None
    samples: Annotated[Samples | None, Option(help="The type of raw samples; an int is I, then Q.")] = None

    def recording(self) -> "Recording | None":
        from risctl.files.sqlite import is_sqlite
        from risctl.recordings.reader import Recording

        if not is_sqlite(self.log):
            return None
        if self != Source(self.log):
            raise InputError(f"{self.log} is a recording, which needs no options to say how to read it")
        return Recording(self.log)

    def open(self, shapes: list[tuple[int, int]]) -> "Log":
        from risctl.logs.channel_log import open_log
        from risctl.logs.channel_options import LogOptions

        options = LogOptions(**{name: getattr(self, name) for name in LogOptions.__dataclass_fields__})
        return open_log(self.log, shapes, options, warn)


def counted(items: Iterable[T], label: str, total: int | None, bar: bool = True) -> Iterator[T]:
    with progress(label, bar) as update:
        for done, item in enumerate(items, 1):
            yield item
            update(done, total)
