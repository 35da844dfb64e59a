"""A config file turned into a surface and drivers, with everything checked and no port opened."""

import os
from dataclasses import dataclass
from pathlib import Path

from risctl.arrays import Ints
from risctl.beamforming.links import check_size
from risctl.boards import ports, registry
from risctl.boards.driver import BoardSpec, Driver
from risctl.config.settings import ObjectiveSettings, Settings, environment_warnings, load_settings
from risctl.errors import InputError
from risctl.files.sqlite import holds_other_data
from risctl.learning.registry import Factory, find_strategy
from risctl.messages import endpoints
from risctl.schema import located
from risctl.surfaces.board import Board
from risctl.surfaces.pattern_files import one_pattern
from risctl.surfaces.surface import Surface
from risctl.system import serial_ports

RELOADED = ("park", "strategy", "max_probe_db", "rest_drop_db")


@dataclass(frozen=True)
class Assembly:
    path: Path
    settings: Settings
    surface: Surface
    drivers: dict[str, Driver]
    park: Ints | None
    warnings: list[str]
    strategy: Factory | None
    """The class that [readings] names."""

    def file(self, name: str) -> Path:
        """Relative paths in a config start at the config's own folder."""
        return self.path.parent / Path(name).expanduser()


def load_surface(path: Path, settings: Settings) -> Surface:
    boards = []
    for index, entry in enumerate(settings.boards):
        with located(f"{path}: boards[{index}]: "):
            boards.append(Board.load(entry, path.absolute().parent))
    with located(f"{path}: "):
        return Surface(boards, settings.solver.kernel)


def assemble(path: Path) -> Assembly:
    settings = load_settings(path)
    surface, directory = load_surface(path, settings), path.absolute().parent
    boards, drivers = surface.boards, {}
    owners: dict[str, str] = {}
    for index, entry in enumerate(settings.boards):
        with located(f"{path}: boards[{index}]."):
            drivers[entry.name] = registry.create_driver(
                entry.driver, BoardSpec.of(boards[index], entry.port, entry.options, directory)
            )
            if entry.port and (owner := owners.setdefault(ports.identity(entry.port), entry.name)) != entry.name:
                raise InputError(
                    f"port: {entry.port} is also the port of board {owner!r}; each board needs its own. Adapters with "
                    f"no serial number share one name, so for each of those use {serial_ports.STABLE_NAME}"
                )
    with located(f"{path}: service.park: "):
        park = one_pattern(settings.service.park, surface, directory) if settings.service.park else None
    warnings = [*environment_warnings(), *dict.fromkeys(text for board in boards for text in board.device.warnings())]
    warnings += [
        f'boards[{index}]: driver "sim" is simulated, and never opens {entry.port}; name the driver of the real board'
        for index, entry in enumerate(settings.boards)
        if entry.driver == "sim" and entry.port
    ]
    for index, driver in enumerate(drivers.values()):
        warnings += [f"boards[{index}].{text}" for text in getattr(driver, "warnings", ())]
    if settings.readings:
        unused = {"algorithm": ("auto", "optimal"), "max_age_ms": (None,), "min_gain_db": (0,)}
        warnings += [
            f"solver.{key} is for estimates; with [readings], the strategy chooses each pattern"
            for key, harmless in unused.items()
            if getattr(settings.solver, key) not in harmless
        ]
    if settings.objective or settings.estimates.links > 1:
        with located(f"{path}: "):
            _check_objective(settings, surface)
        if settings.solver.algorithm in ("eapq", "apq"):
            warnings.append(f'solver.algorithm "{settings.solver.algorithm}" is for one link; others are searched for')
    with located(f"{path}: readings.strategy: "):
        strategy = find_strategy(settings.readings.strategy, directory) if settings.readings else None
    assembly = Assembly(path.absolute(), settings, surface, drivers, park, warnings, strategy)
    for name, section in ((settings.source, settings.incoming), ("control", settings.control)):
        with located(f"{path}: {name}: "):
            keys = [section.secret_key, getattr(section, "server_key", None), *section.allowed_clients]
            for key in filter(None, keys):
                endpoints.read_key(assembly.file(key), secret=key == section.secret_key)
    if settings.recording.path:
        file = assembly.file(settings.recording.path)
        if os.path.isdir(file) or (os.path.isfile(file) and holds_other_data(file)):
            raise InputError(f"{path}: recording.path: {file} exists and is not a recording; choose another name")
    return assembly


def _check_objective(settings: Settings, surface: Surface) -> None:
    """Refuse what would have every estimate rejected."""
    objective, estimates = settings.objective or ObjectiveSettings(), settings.estimates
    listed = objective.frequencies_hz
    if listed:
        with located("objective.frequencies_hz: "):
            check_size((objective.receivers or 1, len(listed), surface.size), surface.coefficients.shape[1])
            surface.band(listed, len(listed))
    if estimates.format == "risctl":
        return
    with located(f"estimates.receivers is {estimates.receivers}: "):
        check_size((estimates.receivers, estimates.frequencies, surface.size), surface.coefficients.shape[1])
        objective.for_receivers(estimates.receivers)
    if listed and len(listed) != estimates.frequencies:
        raise InputError(
            f"estimates.frequencies is {estimates.frequencies}, but objective.frequencies_hz lists {len(listed)}"
        )


def needs_restart(old: Assembly, new: Assembly) -> list[str]:
    """The changes that a reload cannot make, because they would reopen a socket, a file or a board."""
    before, after = old.settings, new.settings
    if before.source != after.source:
        return [f"[{before.source}] to [{after.source}]"]
    changed = [
        f"{section}.{key}"
        for section in (before.source, "control", "recording", "service")
        for key, value in getattr(before, section)
        if key not in RELOADED and getattr(getattr(after, section), key) != value
    ]
    if list(old.drivers) != list(new.drivers):
        return [*changed, "the list of boards"]
    for index, (was, now) in enumerate(zip(before.boards, after.boards, strict=True)):
        changed += [f"boards[{index}].{k}" for k in ("driver", "port", "options") if getattr(was, k) != getattr(now, k)]
        sizes = [(b.shape, b.wire_shape, b.device.bits) for b in (old.surface.boards[index], new.surface.boards[index])]
        if sizes[0] != sizes[1]:
            changed.append(f"the rows, columns or bits of boards[{index}]")
    return changed
