"""The config file, and the environment variables that override it."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsError

from risctl.beamforming.objectives import MAX_FREQUENCIES, MAX_RECEIVERS, Objective
from risctl.beamforming.solver import Kernel
from risctl.calibration.profile import Hertz
from risctl.errors import InputError
from risctl.estimation.geometry import Place
from risctl.files.text import read_toml
from risctl.messages import endpoints
from risctl.messages.reading_wire import checked_name
from risctl.schema import Schema, located
from risctl.surfaces.board import Mounting

FORMAT = 1
MAX_BOARDS = 64
MAX_DELAY_MS = 20_000
MAX_STREAMED = 16
"""Receivers, as for the Learner."""
Endpoint = Annotated[str, AfterValidator(endpoints.checked)]
_OTHER_VARIABLES = {"RISCTL_KERNEL", "RISCTL_ENDPOINT", "RISCTL_SERVER_KEY", "RISCTL_SECRET_KEY"}


class SocketSettings(Schema):
    """A socket on which messages come in."""

    connect: Endpoint | None = None
    bind: Endpoint | None = None
    format: Literal["risctl", "gnuradio-stream", "gnuradio-message"] = "risctl"
    socket: Literal["sub", "pull"] = "sub"
    topic: str = ""
    silent_after_s: float = Field(2, gt=0)
    heartbeat_s: float = Field(1, ge=0, le=3600)
    secret_key: str | None = None
    server_key: str | None = None
    allowed_clients: list[str] = Field([])

    @property
    def endpoint(self) -> str:
        return self.bind or self.connect or endpoints.DEFAULT_ESTIMATES

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bind and self.connect:
            raise ValueError("give connect or bind, not both")
        if not self.bind and "*" in self.endpoint:
            raise ValueError("connect needs a host and a port number; * works only with bind")
        if self.topic and self.socket == "pull":
            raise ValueError("a pull socket has no topic")
        needed, unused = (
            (self.allowed_clients, self.server_key) if self.bind else (self.server_key, self.allowed_clients)
        )
        if unused or bool(needed) != bool(self.secret_key):
            raise ValueError("CURVE takes secret_key, with allowed_clients for bind or server_key for connect")
        return self


class EstimatesSettings(SocketSettings):
    has_h0: bool = True
    order: Literal["row-major", "column-major"] = "row-major"
    receivers: int = Field(1, ge=1, le=MAX_RECEIVERS)
    frequencies: int = Field(1, ge=1, le=MAX_FREQUENCIES)

    @property
    def links(self) -> int:
        return self.receivers * self.frequencies

    @model_validator(mode="after")
    def _counted_once(self) -> Self:
        if self.format == "risctl" and self.links > 1:
            raise ValueError('receivers and frequencies are for the GNU Radio formats; a "risctl" message has its own')
        return self


class ReadingsSettings(SocketSettings):
    strategy: str = "learner"
    kind: Literal["power", "complex", "csi"] = "power"
    receivers: list[Annotated[str, AfterValidator(checked_name)]] = Field([], max_length=MAX_STREAMED)
    scale: Literal["linear", "db"] = "linear"
    delay_ms: float | Literal["auto"] = "auto"
    window_ms: float | Literal["auto"] = "auto"
    max_probe_db: float | None = Field(None, gt=0, le=100)
    rest_drop_db: float | None = Field(None, gt=0, le=100)
    tx_m: tuple[float, float, float] | None = None

    @field_validator("tx_m", mode="before")
    @classmethod
    def _in_front(cls, value: Any) -> Any:
        if value is not None:
            Place.of("transmitter", None, value)
        return value

    @field_validator("delay_ms", "window_ms", mode="before")
    @classmethod
    def _auto_or_time(cls, value: Any) -> Any:
        with suppress(TypeError, ValueError, OverflowError):
            if value == "auto" or 0 <= float(value) <= MAX_DELAY_MS:
                return value
        raise ValueError(f'write "auto", or a number of milliseconds from 0 to {MAX_DELAY_MS}')

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if self.strategy != "learner" and (self.max_probe_db or self.rest_drop_db or self.tx_m):
            raise ValueError('tx_m, max_probe_db and rest_drop_db are for strategy = "learner"; remove them')
        if len(set(self.receivers)) < len(self.receivers):
            raise ValueError("receivers lists a name twice; give each its own")
        if len(self.receivers) > 1 and self.format == "gnuradio-message":
            raise ValueError('a "gnuradio-message" names no receiver; use "gnuradio-stream", with each sink\'s Key')
        if self.scale == "db" and self.kind != "power":
            raise ValueError('scale = "db" is for powers; complex readings are linear')
        if "scale" in self.model_fields_set and (self.scale, self.format, self.kind) == ("linear", "risctl", "power"):
            raise ValueError('format "risctl" carries power_db, always in dB; scale is for the GNU Radio formats')
        return self


class ControlSettings(Schema):
    bind: Endpoint = endpoints.DEFAULT_CONTROL
    events: Endpoint | None = None
    secret_key: str | None = None
    allowed_clients: list[str] = Field([])
    secure_events: bool = False
    insecure: bool = False

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if bool(self.secret_key) != bool(self.allowed_clients) or (self.secure_events and not self.secret_key):
            raise ValueError("CURVE needs both secret_key and allowed_clients; make keys with `risctl keygen`")
        if not (endpoints.is_local(self.bind) or self.secret_key or self.insecure):
            raise ValueError(
                f"bind = {self.bind} lets the network control the surface; set secret_key and allowed_clients "
                "for CURVE (see `risctl keygen`), or insecure = true"
            )
        return self


class SolverSettings(Schema):
    algorithm: Literal["auto", "optimal", "eapq", "apq"] = "auto"
    budget_ms: float = Field(5, gt=0)
    max_age_ms: float | None = Field(None, gt=0)
    min_gain_db: float = Field(0, ge=0, le=300)
    kernel: Kernel = "auto"


class ObjectiveSettings(Schema):
    """The arguments of `Surface.optimise`."""

    objective: Literal["power", "worst", "rate", "capacity"] = "power"
    weights: list[float] | None = Field(None, min_length=1, max_length=MAX_RECEIVERS)
    nulls: list[Annotated[int, Field(ge=0, lt=MAX_RECEIVERS)]] = Field([], max_length=MAX_RECEIVERS)
    null_db: float = Field(-40, ge=-300, le=0)
    noise: float | Annotated[list[float], Field(min_length=1, max_length=MAX_RECEIVERS)] | None = None
    transmitters: int = Field(1, ge=1, le=MAX_RECEIVERS)
    frequencies_hz: list[Hertz] | None = Field(None, min_length=1, max_length=MAX_FREQUENCIES)

    @property
    def receivers(self) -> int | None:
        """How many an estimate must have, if a list says so."""
        return next((len(each) for each in (self.weights, self.noise) if isinstance(each, list)), None)

    @property
    def suits_one_solve(self) -> bool:
        """Whether, for an estimate of one link, this only asks for the most power."""
        several = (self.receivers or self.transmitters) > 1
        return not (self.nulls or self.frequencies_hz or self.objective in ("rate", "capacity") or several)

    @property
    def for_learner(self) -> dict[str, Any]:
        return self.model_dump(exclude={"transmitters"})

    def for_receivers(self, count: int) -> Objective:
        return Objective(count, self.objective, self.weights, self.nulls, self.null_db, self.noise, self.transmitters)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        self.for_receivers(self.receivers or MAX_RECEIVERS - MAX_RECEIVERS % self.transmitters)
        return self


class BoardSettings(Mounting):
    driver: str
    port: str | None = None
    options: dict[str, Any] = Field({})


class RecordingSettings(Schema):
    path: str | None = None
    max_mb: float = Field(1000, gt=0)
    keep: int | None = Field(None, ge=1)


class ServiceSettings(Schema):
    park: str | None = None
    metrics: str | None = None
    log_format: Literal["text", "json"] = "text"
    summary_s: float = Field(60, gt=0)

    @field_validator("metrics")
    @classmethod
    def _address(cls, address: str | None) -> str | None:
        if address and not (re.fullmatch(r".+:\d{1,5}", address, re.A) and int(address.rpartition(":")[2]) < 65536):
            raise ValueError('write HOST:PORT, such as "127.0.0.1:9155"')
        return address


class Settings(Schema):
    format: int = FORMAT
    estimates: EstimatesSettings = Field(default_factory=EstimatesSettings)
    readings: ReadingsSettings | None = None
    control: ControlSettings = Field(default_factory=ControlSettings)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    objective: ObjectiveSettings | None = None
    recording: RecordingSettings = Field(default_factory=RecordingSettings)
    service: ServiceSettings = Field(default_factory=ServiceSettings)
    boards: list[BoardSettings] = Field(min_length=1, max_length=MAX_BOARDS)

    @property
    def source(self) -> str:
        """The name of the table that says what comes in."""
        return "readings" if self.readings else "estimates"

    @property
    def goal(self) -> dict[str, Any]:
        """What a Learner is to serve, as its keyword arguments. Empty for the most power at one receiver."""
        count = len(self.readings.receivers) if self.readings else 0
        if count < 2 and not self.objective:
            return {}
        return (self.objective or ObjectiveSettings()).for_learner | ({"receivers": count} if count > 1 else {})

    @property
    def incoming(self) -> SocketSettings:
        return self.readings or self.estimates

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.readings and "estimates" in self.model_fields_set:
            raise ValueError("[readings] takes the place of [estimates]; keep one of the two")
        if (readings := self.readings) and (self.objective or len(readings.receivers) > 1):
            if readings.strategy != "learner":
                raise ValueError('[objective] and several readings.receivers are for strategy = "learner"')
            objective, count = self.objective or ObjectiveSettings(), len(readings.receivers) or 1
            if objective.objective == "capacity" or objective.transmitters > 1:
                raise ValueError("capacity needs all its links in one message; send estimates, or use `risctl track`")
            if objective.frequencies_hz and readings.kind != "csi":
                raise ValueError('objective.frequencies_hz is for readings.kind = "csi", as others have one frequency')
            with located(f"[objective] does not fit the {count} of readings.receivers: "):
                objective.for_receivers(count)
        names = [board.name for board in self.boards]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise ValueError(f"boards[{index}].name: {name!r} is taken; give each board its own name")
        used = [e for e in (self.incoming.endpoint, self.control.bind, self.control.events) if e and e[-1] != "*"]
        if len(set(used)) < len(used):
            raise ValueError(f"{self.source}, control.bind and control.events each need an endpoint of their own")
        return self


class _Overridable(BaseSettings):
    """The sections that the environment can override. pydantic-settings' own TOML source hides a missing file."""

    estimates: EstimatesSettings
    readings: ReadingsSettings
    control: ControlSettings
    solver: SolverSettings
    objective: ObjectiveSettings
    recording: RecordingSettings
    service: ServiceSettings


def _variables() -> tuple[list[str], list[str]]:
    """The RISCTL_ variables that override a key, and those that match nothing."""
    known = {
        f"RISCTL_{section}__{key}".upper()
        for section, field in _Overridable.model_fields.items()
        for key in getattr(field.annotation, "model_fields", ())
    }
    ours = sorted(name for name in os.environ if name.upper().startswith("RISCTL_") and name not in _OTHER_VARIABLES)
    return [name for name in ours if name.upper() in known], [name for name in ours if name.upper() not in known]


def environment_warnings() -> list[str]:
    return [
        f"{name} matches no setting and is ignored; the form is RISCTL_SOLVER__BUDGET_MS" for name in _variables()[1]
    ]


def load_settings(path: Path) -> Settings:
    document = read_toml(path)
    if document.get("format", FORMAT) not in (FORMAT, str(FORMAT)):
        raise InputError(f"{path}: format {document['format']!r} is unknown; this risctl reads config format {FORMAT}")
    names = _variables()[0]
    source = EnvSettingsSource(_Overridable, env_prefix="RISCTL_", env_nested_delimiter="__")
    source.env_vars = {name.lower(): os.environ[name] for name in names}
    try:
        overrides = source()
    except SettingsError as error:
        raise InputError(f"{', '.join(names)}: {error}; write a list as JSON") from None
    for section, values in overrides.items():
        if isinstance(document.setdefault(section, {}), dict):
            document[section].update(values)
    for table in document.values():
        for key in ("bind", "connect", "events") if isinstance(table, dict) else ():
            if isinstance(table.get(key), str):
                table[key] = endpoints.anchored(table[key], path.absolute().parent)
    return Settings.parse(document, f"{path} (with {', '.join(names)}): " if names else f"{path}: ")
