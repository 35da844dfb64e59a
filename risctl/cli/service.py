"""Setting up and running the daemon."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from risctl.cli.options import Frequency
from risctl.cli.terminal import columns, say, warn
from risctl.errors import InputError
from risctl.files.output import create_file

if TYPE_CHECKING:
    from risctl.boards.driver import Driver
    from risctl.config.assembly import Assembly
    from risctl.config.settings import Settings
    from risctl.decisions.controller import Controller

Config = Annotated[Path, Argument(help="The config file; `risctl init` writes one.")]
ROOM_PATTERNS = 32
"""To a focus in a room, where the pitch and the frequency are known: see docs/reference/performance.md."""
TRIAL_S = 2
TRIAL_TAPS = 4


def run(config: Config) -> None:
    """Run the daemon until SIGTERM or Ctrl-C."""
    from risctl.config.assembly import assemble
    from risctl.service import daemon

    daemon.run(assemble(config))


def check(config: Config) -> None:
    """Check a config, and report the update rate that each link allows. No port is opened."""
    from risctl.boards.ports import problem_with
    from risctl.cli.sandbox import sandbox_warnings
    from risctl.config.assembly import assemble
    from risctl.decisions.controller import Controller

    assembly = assemble(config)
    settings, surface = assembly.settings, assembly.surface
    controller = Controller(surface, settings.solver, objective=settings.objective)
    controller.warm_up()
    cost_ms = 1000 * (controller.budget.cost_s or controller.last_cost_s)
    if readings := settings.readings:
        delay = "delay found by itself" if readings.delay_ms == "auto" else f"{readings.delay_ms:g} ms late"
        content = f"{readings.kind}{' from ' * bool(readings.receivers)}{', '.join(readings.receivers)}, {delay}; "
        if readings.strategy == "learner":
            has_geometry = all(board.pitch_mm and board.mounting.frequency_hz for board in surface.boards)
            patterns = min(3 * surface.group_count, ROOM_PATTERNS if has_geometry else math.inf)
            content += f"a focus takes about {patterns} patterns" + " for each receiver" * (len(readings.receivers) > 1)
            if settings.objective and settings.objective.nulls and readings.kind != "complex":
                content += f", and a null about {6 * surface.group_count}"
        else:
            _try_strategy(assembly)
            content += f"strategy {readings.strategy}"
    else:
        content = f"{surface.size + settings.estimates.has_h0} values each" + ", h0 first" * settings.estimates.has_h0
        if settings.objective or settings.estimates.links > 1:
            content = content.replace("each", "for each receiver and frequency")
    rows = [
        (settings.source, f"{settings.incoming.endpoint}, format {settings.incoming.format}"),
        ("", content),
        ("control", settings.control.bind + ", with CURVE" * bool(settings.control.secret_key)),
        ("solver", f"{settings.solver.algorithm}, {surface.solver.kernel} kernel"),
        ("", f"{cost_ms:.3f} ms a solve here, of a budget of {settings.solver.budget_ms:g} ms"),
    ]
    warnings = [*assembly.warnings, *sandbox_warnings(assembly)]
    if (settings.objective and not readings) or settings.estimates.links > 1:
        rows += _try_objective(controller, settings, warnings)
    for index, (entry, board) in enumerate(zip(settings.boards, surface.boards, strict=True)):
        size = f"{board.shape[0]} x {board.shape[1]} elements of {board.levels} states"
        rows += [(f"board {entry.name}", f"{size}, profile {entry.profile}")]
        rows += [("", f"driver {entry.driver}: {_link_rate(assembly.drivers[entry.name])}")]
        if entry.port and (problem := problem_with(entry.port)):
            warnings.append(f"boards[{index}].port: {problem}")
    if cost_ms > settings.solver.budget_ms:
        warnings.append("a solve takes longer than solver.budget_ms on this machine")
    for warning in warnings:
        warn(warning)
    say(*columns(rows), f"{config} is valid")


def _try_strategy(assembly: "Assembly") -> None:
    from risctl.learning.runner import Runner, StrategyFailed

    readings = assembly.settings.readings
    assert readings and assembly.strategy
    try:
        runner = Runner(assembly.strategy, assembly.surface, readings.kind, name=readings.strategy)
        runner.status()
        runner.ask()
    except (InputError, StrategyFailed) as error:
        raise InputError(f"{assembly.path}: readings.strategy: {error}") from None


def _try_objective(controller: "Controller", settings: "Settings", warnings: list[str]) -> list[tuple[str, str]]:
    """Times a search on a random channel of the smallest shape that the config allows. Adds to `warnings`."""
    import time

    import numpy as np

    from risctl.config.settings import ObjectiveSettings
    from risctl.simulation.fading import multipath

    goal = settings.objective or ObjectiveSettings()
    estimates = settings.estimates
    solver = settings.solver
    least = max([len(set(goal.nulls)) + 1, 1 + (goal.objective == "worst"), *(null + 1 for null in goal.nulls)])
    receivers = goal.receivers or (least if estimates.format == "risctl" else estimates.receivers)
    frequencies = len(goal.frequencies_hz or ()) or estimates.frequencies
    values = multipath(np.random.default_rng(0), receivers, frequencies, controller.surface.size + 1, TRIAL_TAPS)
    controller.decide(values, steps=2)  # The first search loads what the next needs.
    end = time.perf_counter() + TRIAL_S
    found = controller.decide(values, wanted=lambda: time.perf_counter() < end).findings
    assert found is not None
    cost_ms = 1000 * controller.last_cost_s
    cost = f"{'' if found.finished else 'over '}{cost_ms:.1f} ms"
    if cost_ms > solver.budget_ms and solver.algorithm != "optimal":
        warnings.append(
            f"a whole search takes {cost} here, so solver.budget_ms = {solver.budget_ms:g} will stop it early"
            + " and may leave nulls unmet" * bool(goal.nulls)
            + '; raise it, or set solver.algorithm = "optimal"'
        )
    nulls = f", with nulls of {goal.null_db:g} dB at {goal.nulls}" * bool(goal.nulls)
    return [
        ("objective", goal.objective + nulls),
        ("", f"{cost} a search here, for random channels of {receivers} x {frequencies} (receivers x frequencies)"),
    ]


def _link_rate(driver: "Driver") -> str:
    rate = (
        f"at most {1 / driver.update_s:.{0 if driver.update_s < 0.1 else 2}f} updates a second"
        if driver.update_s
        else "no known limit on its rate"
    )
    return rate + ", never confirmed" * (not driver.confirms)


def init(
    path: Annotated[Path, Argument(help="The file to write.")] = Path("risctl.toml"),
    driver: Annotated[str | None, Option(help="sim, or opensourceris if there is a --port.")] = None,
    port: Annotated[str | None, Option(help="The board's port.")] = None,
    profile: Annotated[str | None, Option(help="The board's profile; opensourceris if not given.")] = None,
    frequency: Frequency = None,
    readings: Annotated[bool, Option("--readings", help="Follow a receiver's readings, and not estimates.")] = False,
) -> None:
    """Write a commented config: for the simulated board, or for a real one with --port."""
    from string import Template

    import tomli_w

    from risctl.boards import registry
    from risctl.calibration.device import Device
    from risctl.calibration.profile import load_profile, shipped_profiles
    from risctl.system import serial_ports

    driver = driver or ("opensourceris" if port else "sim")
    registry.find("driver", driver)
    profile = profile or ("openris" if driver == "openris" else "opensourceris")
    frequency = frequency or {"opensourceris": 5.53e9, "openris": 3.5e9}.get(profile)
    Device(load_profile(profile), frequency)
    if profile not in shipped_profiles():  # Paths in a config start at its own folder.
        profile = os.path.relpath(os.path.expanduser(profile), path.parent)
    lines = {
        key: f"{'# ' * (not value)}{tomli_w.dumps({key: value or serial_ports.EXAMPLE}).strip()}".ljust(32)
        for key, value in (("driver", driver), ("port", port), ("profile", profile))
    }
    lines["frequency_hz"] = f"{'# ' * (not frequency)}frequency_hz = {(frequency or 5e9) / 1e9:.12g}e9".ljust(32)
    lines["source"] = Path(__file__).with_name(f"{'readings' if readings else 'estimates'}.template").read_text("utf-8")
    create_file(path, Template(Path(__file__).with_name("config.template").read_text("utf-8")).substitute(lines))
    say(f"wrote {path}; start it with: risctl run {path}")


def keygen(name: Annotated[Path, Argument(help="Writes NAME.key, to hand out, and NAME.key_secret.")]) -> None:
    """Make a CURVE key pair for a daemon or a client."""
    import zmq

    public, secret = (key.decode() for key in zmq.curve_keypair())
    files = [Path(f"{name}.key"), Path(f"{name}.key_secret")]
    if existing := [file for file in files if file.exists()]:
        raise InputError(f"{existing[0]} exists; choose another name, or remove it")
    text = f'# A ZeroMQ CURVE certificate\ncurve\n    public-key = "{public}"\n'
    create_file(files[1], f'{text}    secret-key = "{secret}"\n', 0o600)
    create_file(files[0], text)
    say(f"wrote {files[0]} (public) and {files[1]} (keep it private)")
