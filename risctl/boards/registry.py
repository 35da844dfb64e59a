"""Drivers and emulators, found through entry points."""

from importlib.metadata import entry_points
from typing import Any

from risctl.boards.driver import BoardSpec, Driver
from risctl.errors import InputError


def find(kind: str, name: str) -> Any:
    """The class registered under `name`. `kind` is "driver" or "emulator"."""
    installed = entry_points(group=f"risctl.{kind}s")
    if name not in installed.names:
        raise InputError(f"{kind}: there is no {name!r}; installed: {', '.join(sorted(installed.names))}")
    try:
        return installed[name].load()
    except Exception as error:  # Somebody else's package can fail in any way.
        raise InputError(f"{kind}: {name} does not load ({error!r}); reinstall its package") from error


def create_driver(name: str, spec: BoardSpec) -> Driver:
    driver: Driver = find("driver", name)(spec)
    return driver
