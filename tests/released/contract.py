"""What programs may rely on, read off the running code as flat lists. Each release keeps a copy as contract.json."""

import dataclasses
import inspect
import re
import urllib.request
from enum import EnumType
from importlib import import_module
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin

import numpy as np
import typer.main
from pydantic import BaseModel

import risctl
import risctl.driver
from daemons import eventually
from rig import channel, gaussian
from risctl.calibration.profile import Profile, shipped_profiles
from risctl.cli import build_app
from risctl.config.settings import Settings
from risctl.instruments import feed_preset
from risctl.instruments.preset import Preset, shipped_presets
from risctl.service.control.commands import KEYS

RESULTS = ("risctl.sounding.Sounding", "risctl.steering.Beam", "risctl.sounding.sound")
MEASURING = (
    "risctl.sweeping.Swept",
    "risctl.sweeping.sweep",
    "risctl.tracking.Progress",
    "risctl.tracking.Tracked",
    "risctl.tracking.track",
)
"""Released too, but documented by the methods of `Client` that call or return them."""
INTERNAL = {
    "Surface": (
        "group_coefficients",
        "spread",
        "description",
        "from_description",
        "encode",
        "index_of",
        "part",
        "checked",
        "solver",
        "search",
        "band",
        "links",
    ),
    "Solver": ("with_table",),
    "SerialLink": ("write_if_quiet",),
}


def choices(parameter, path):
    if (path, parameter.name) == ("risctl feed", "preset"):  # It takes a file too, so its type lists none.
        return feed_preset.SHIPPED
    if hasattr(parameter, "type"):  # While typer was built on click.
        return getattr(parameter.type, "choices", ())
    kind = parameter.type_descriptor.annotation
    return [member.value for inner in (kind, *get_args(kind)) if isinstance(inner, EnumType) for member in inner]


def commands(command=None, path="risctl"):
    command = command or typer.main.get_command(build_app([]))
    yield path
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for p in command.params:
        for name in [f"argument {arguments.index(p)}"] if p in arguments else [*p.opts, *p.secondary_opts]:
            yield f"{path} {name}"
            yield from (f"{path} {name} {choice}" for choice in choices(p, path))
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def keys(annotation, path):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield f"{path}.{name}"
            yield from keys(field.annotation, f"{path}.{name}")
    elif get_origin(annotation) is Literal:
        yield from (f"{path} = {value}" for value in get_args(annotation))
    else:
        for inner in get_args(annotation):
            yield from keys(inner, path)


def config_keys():
    yield from keys(Settings, "config")
    yield from keys(Profile, "profile")
    yield from keys(Preset, "preset")
    yield from (f"shipped preset {name}" for name in shipped_presets())
    yield from (f"shipped profile {name}" for name in shipped_profiles())
    for kind in ("drivers", "emulators"):
        yield from (f"{kind} {name}" for name in entry_points(group=f"risctl.{kind}").names)
    for module in ("sim", "opensourceris", "framed", "openris", "generic_format"):
        yield from keys(import_module(f"risctl_drivers.{module}").Options, module.removesuffix("_format"))


def public(results=RESULTS):
    """Every public class, function, method and property, by its name."""
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in (risctl, risctl.driver) for name in m.__all__}
    found |= {path: resolve_name(path) for path in results}
    for path, thing in list(found.items()):
        if inspect.isclass(thing) and thing.__module__.startswith("risctl"):
            members = [n for n in vars(thing) if n[0] != "_" and n not in INTERNAL.get(thing.__name__, ())]
            found |= {f"{path}.{name}": getattr(thing, name) for name in members if not name.startswith("model_")}
    return found


def homes():
    """Each public class and function under the name that help() and tracebacks show, then under its public name."""
    for path, thing in public(RESULTS + MEASURING).items():
        if callable(thing) and thing.__module__.startswith("risctl") and "." not in thing.__qualname__:
            yield f"{thing.__module__}.{thing.__qualname__} is {path}"


def signatures():
    """A line for each name and parameter. A positional one has its place, and a required one is also listed apart."""
    for path, thing in public(RESULTS + MEASURING).items():
        yield path
        if not getattr(thing, "__module__", "").startswith("risctl"):
            continue
        if inspect.isclass(thing):
            yield from (f"{path} is a {base.__name__}" for base in thing.__mro__[1:] if issubclass(thing, Exception))
            yield from (
                f"{path}.{f.name}" for f in (dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ())
            )
            thing = vars(thing).get("__init__") if not issubclass(thing, BaseModel) else None
        if inspect.isroutine(thing):
            for place, p in enumerate(inspect.signature(thing).parameters.values()):
                default = "" if p.default is p.empty else f" = {p.default!r}"
                where = place if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.description
                required = "required " * (p.default is p.empty and "variadic" not in p.kind.description)
                yield f"{required}{path}({where}: {p.name}{default})"


def paths(value, path):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from paths(inner, f"{path}.{key}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from paths(value[0], path)


def messages(daemon):
    """Needs a daemon with simulated boards, events, metrics and a recording."""
    yield from (f"request {command}.{key}" for command, names in KEYS.items() for key in ("command", *names))
    client, size = daemon.client, daemon.client.surface().size
    events, values = client.events(timeout_s=10), channel(size)
    estimate = {"h0": [1, 0], "re": values[1:].real.tolist(), "im": values[1:].imag.tolist()}

    def ask(command, **fields):
        reply = daemon.raw({"command": command, **fields})
        return reply, list(paths(reply, f"reply {command}"))

    yield from ask("apply", **estimate)[1]
    yield from paths(next(event for event in events if event["event"] == "applied"), "event applied")
    for command, fields in (("status", {}), ("simulate", estimate), ("push", {"states": [0] * size})):
        yield from ask(command, **fields)[1]
    for command in ("hold", "resume", "reload", "unknown"):
        yield from ask(command)[1]
    acquired, lines = ask("acquire", lease_s=60)
    yield from lines + ask("status")[1]
    for command in ("renew", "release"):
        yield from ask(command, lease=acquired["lease"])[1]
    yield from metrics(daemon)


def reading_messages(daemon):
    """Needs a daemon that takes readings of power, with metrics and a recording."""
    with risctl.Publisher(daemon.ready["readings"], bind=False) as receiver:

        def learning():
            status = daemon.client.status()
            receiver.send_reading(-40 + sum(n * state for n, state in enumerate(status["boards"][0]["states"] or [])))
            return status["readings"]["counters"]["used"] > 20 and status["latency_ms"]["total"] and status

        yield from paths(eventually(learning), "reply status")
    yield from metrics(daemon)


def link_messages(daemon):
    """Needs a daemon with events, metrics and an objective for two receivers."""
    client = daemon.client
    events, values = client.events(timeout_s=10), gaussian(np.random.default_rng(0), 2, 3, client.surface().size + 1)
    reply = client.apply(values[..., 0], values[..., 1:], frequencies_hz=[5.5e9, 5.55e9, 5.6e9])
    yield from paths(reply, "reply apply")
    yield from paths(next(event for event in events if event["event"] == "applied"), "event applied")
    yield from paths(client.status(), "reply status")
    yield from metrics(daemon)


def metrics(daemon):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{daemon.ready['metrics']}/metrics") as page:
        for name, labels in re.findall(r"(?m)^(risctl_\w+)(\S*)", page.read().decode()):
            yield f"metric {name}{labels}"
