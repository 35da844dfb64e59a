"""Groups of options that several commands share."""

import functools
import inspect
import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.client import Client
    from risctl.recordings.stretches import Stretch
    from risctl.surfaces.surface import Surface


def hertz(least: float = -math.inf, most: float = math.inf) -> Callable[[str | float], float]:
    """The parser of an option that takes a frequency."""

    def parse(text: str | float) -> float:
        from risctl.files.frequency import parse_frequency

        try:
            value = parse_frequency(str(text))
        except InputError as error:
            raise BadParameter(str(error)) from None
        if not least <= value <= most:
            raise BadParameter(f"{text} is not in the range of {least:g} to {most:g} Hz")
        return value

    return parse


Json = Annotated[bool, Option("--json", help="Print JSON.")]
Frequency = Annotated[
    float | None, Option(parser=hertz(), metavar="HZ", help="The operating frequency, such as 5.53GHz.")
]
FieldNames = Annotated[
    str | None,
    Option(
        "--fields", help="Name a table's columns, as time,h0..4_re,h0..4_im, or only some, as 3=phase_deg,note=skip."
    ),
]
StateValues = Annotated[
    str | None, Option(metavar="LIST", help="What the file has for states 0, 1, ...: as 1..4, or 1,-1, or off,on.")
]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]
InRoom = Annotated[bool, Option("--room", help="Simulate a room, chosen by --seed, in place of Rayleigh fading.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")]


class Algorithm(StrEnum):
    auto = "auto"
    optimal = "optimal"
    eapq = "eapq"
    apq = "apq"


class Kind(StrEnum):
    power = "power"
    complex = "complex"
    csi = "csi"


def command(function: Callable[..., None]) -> Callable[..., None]:
    """For typer: each parameter that is a dataclass becomes that class's options, and NaN is refused."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, tuple[Any, Any]] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if isinstance(kind := parameter.annotation, type) and is_dataclass(kind):
            groups[name] = (kind, inspect.signature(kind).parameters)
        parameters += groups[name][1].values() if name in groups else [parameter]

    @functools.wraps(function)
    def run(**values: Any) -> None:
        for name, value in values.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"--{name.replace('_', '-')}: give a finite number")
        built = {name: kind(**{key: values.pop(key) for key in keys}) for name, (kind, keys) in groups.items()}
        function(**values, **built)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def numbers(option: str, text: str | None, separator: str = ",") -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(separator)]
    except ValueError:
        raise InputError(f"{option} {text}: write numbers with {separator!r} between them") from None


@dataclass
class Remote:
    """How to reach a running daemon."""

    endpoint: Annotated[
        str | None, Option(help="Its control socket; else that of --config, $RISCTL_ENDPOINT or tcp://127.0.0.1:5556.")
    ] = None
    config: Annotated[Path | None, Option(help="Take the endpoint and key from the daemon's config.")] = None
    server_key: Annotated[Path | None, Option(envvar="RISCTL_SERVER_KEY", help="The daemon's public key.")] = None
    secret_key: Annotated[Path | None, Option(envvar="RISCTL_SECRET_KEY", help="This client's secret key.")] = None
    timeout: Annotated[float | None, Option(metavar="S", help="How long to wait for an answer.")] = None

    def connect(self, default_timeout_s: float = 3) -> "Client":
        from risctl.client import Client
        from risctl.messages import endpoints

        endpoint, server_key, secret_key = self.endpoint, self.server_key, self.secret_key
        if self.config:
            from risctl.config.settings import load_settings

            control = load_settings(self.config).control
            endpoint = endpoint or endpoints.reachable(control.bind)
            if control.secret_key:
                own = self.config.parent / Path(control.secret_key).expanduser()
                server_key, secret_key = server_key or own, secret_key or own
        timeout_s = default_timeout_s if self.timeout is None else self.timeout
        endpoint = endpoint or os.environ.get("RISCTL_ENDPOINT") or endpoints.DEFAULT_CONTROL
        client = Client(endpoint, timeout_s=timeout_s, server_key=server_key, secret_key=secret_key)
        client._holder = " ".join(["risctl", *sys.argv[1:2]])  # Others then see which command has the surface.
        return client


@dataclass
class Period:
    """A stretch of a recording's readings."""

    start: Annotated[float | None, Option(min=0, metavar="S", help="From this long after the first reading.")] = None
    end: Annotated[float | None, Option(min=0, metavar="S", help="Until this long after the first reading.")] = None
    last: Annotated[float | None, Option(min=0, metavar="S", help="Only the last so many seconds of readings.")] = None
    receiver: Annotated[str | None, Option(metavar="NAME", help="Only this receiver's readings.")] = None

    def stretch(self) -> "Stretch":
        from risctl.recordings.stretches import Stretch

        if self.last is not None and (self.start, self.end) != (None, None):
            raise InputError("give --last, or --start and --end, not both")
        return Stretch(self.start, self.end, self.last, self.receiver)


@dataclass
class OneBoard:
    """A surface of one board, described on the command line."""

    profile: Annotated[str | None, Option(help="A shipped profile's name, or a profile file.")] = None
    frequency: Frequency = None
    rows: Annotated[int | None, Option(min=1, help="In place of the profile's.")] = None
    columns: Annotated[int | None, Option(min=1, help="In place of the profile's.")] = None
    group: Annotated[str | None, Option(help="Elements that switch together: columns, rows, or a block as 2x4.")] = None

    def given(self) -> bool:
        return (self.profile, self.frequency, self.rows, self.columns, self.group) != (None,) * 5

    def load(self) -> "Surface":
        from risctl.surfaces.surface import Surface

        if self.profile is None:
            raise InputError("say what the surface is, with --profile (see `risctl profile list`) or --config")
        group = self.group if self.group in ("columns", "rows") else numbers("--group", self.group, "x")
        return Surface.from_profile(
            self.profile, self.frequency, rows=self.rows, columns=self.columns, group=group or (1, 1)
        )


@dataclass
class Boards(OneBoard):
    """One board, or the boards of a config."""

    config: Annotated[Path | None, Option(help="Take the boards from a config, in place of --profile.")] = None

    def load(self) -> "Surface":
        if self.config is None:
            return super().load()
        if self.given():
            raise InputError("--config describes the boards, so leave out --profile, --frequency and the sizes")
        from risctl.config.assembly import load_surface
        from risctl.config.settings import load_settings

        return load_surface(self.config, load_settings(self.config))

    def shapes(self) -> list[tuple[int, int]]:
        """Each board's rows and columns, for commands that need no calibration."""
        from risctl.calibration.profile import load_profile
        from risctl.schema import MAX_ELEMENTS

        if self.config or not (self.profile or (self.rows and self.columns)):
            return [board.shape for board in self.load().boards]
        profile = load_profile(self.profile) if self.profile else self
        rows, columns = self.rows or profile.rows or 1, self.columns or profile.columns or 1
        if rows * columns > MAX_ELEMENTS:
            raise InputError(f"--rows x --columns is over the limit of {MAX_ELEMENTS} elements")
        return [(rows, columns)]
