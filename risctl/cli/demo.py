"""`risctl demo`: a moving channel, the real daemon and an emulated Open Source RIS."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli import status_text
from risctl.cli.terminal import columns, live_view, note, say
from risctl.errors import NoAnswer, RisctlError

if TYPE_CHECKING:
    from risctl.arrays import Complexes

RATE_HZ = 50


def demo(
    seconds: Annotated[
        float | None,
        Option(min=0.5, max=600, help="How long it runs: 8, 16 with --readings, and until Ctrl-C with --web."),
    ] = None,
    readings: Annotated[
        bool, Option("--readings", help="Focus from a simulated receiver's powers, with no estimates.")
    ] = False,
    web: Annotated[bool, Option("--web", help="Serve the page, with the learner following a moving receiver.")] = False,
) -> None:
    """Run the whole path against an emulated board. Needs no hardware and no files."""
    from risctl.cli import demo_readings

    if web:
        demo_readings.on_the_page(seconds)
    elif readings:
        demo_readings.as_chart(seconds or 16)
    else:
        _from_estimates(seconds or 8)


def _from_estimates(seconds: float) -> None:
    from risctl.cli.demo_readings import start_daemon
    from risctl.publisher import Publisher
    from risctl.simulation.fading import channels

    note("Starting a publisher, the daemon and an emulated Open Source RIS. A first run also compiles the solver.")
    sent: list[Complexes] = []
    latched: set[bytes] = set()
    applied: list[dict[str, Any]] = []
    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher("tcp://127.0.0.1:*"))
        client = start_daemon(stack, "estimates", publisher, lambda codes: latched.add(codes.tobytes()))
        events = client.events(timeout_s=0)
        draw = stack.enter_context(live_view()) if sys.stdout.isatty() else None
        started, moving = time.monotonic(), channels(256, seed=1, direct=4, correlation=0.995)
        for seq in range(int(seconds * RATE_HZ)):
            sent.append(values := next(moving))
            publisher.send(values[0], values[1:])
            time.sleep(max(0, started + (seq + 1) / RATE_HZ - time.monotonic()))
            applied += _applied(events)
            if draw and seq % 5 == 0:
                draw(status_text.dashboard(client.status()))
            elif not draw and (seq + 1) % RATE_HZ == 0:
                say(f"{(seq + 1) // RATE_HZ:3} s  {status_text.one_line(client.status())}")
        client.hold()  # Returns once the last frame is confirmed.
        status = client.status()
        applied += _applied(events)
    if not draw:
        say("", *status_text.board_patterns(status))
    _summarise(sent, applied, latched, status)


def _applied(events: Iterator[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    with suppress(NoAnswer):
        yield from (event for event in events if event["event"] == "applied")


def _summarise(
    sent: list["Complexes"], applied: list[dict[str, Any]], latched: set[bytes], status: dict[str, Any]
) -> None:
    import numpy as np

    from risctl.analysis.experiments import NAMES
    from risctl.analysis.replays import ratio_db, signed_db
    from risctl.beamforming.solver import Solver
    from risctl.cli.demo_readings import FREQUENCY_HZ, PROFILE
    from risctl.surfaces.surface import Surface

    if not applied:
        raise RisctlError(f"no pattern reached the emulated board: {status_text.one_line(status)}")
    surface = Surface.from_profile(PROFILE, FREQUENCY_HZ)
    solver, rows = Solver(surface.coefficients, kernel="numpy"), [sent[event["seq"]] for event in applied]
    on_board = [surface.power(row[0], row[1:], event["states"]) for row, event in zip(rows, applied, strict=True)]
    powers = {"on the board": sum(on_board)}
    powers |= {label: sum(solver.solve(row[0], row[1:], name).power for row in rows) for name, label in NAMES.items()}
    powers["unconfigured"] = sum(surface.power(row[0], row[1:], np.zeros(256, dtype=int)) for row in rows)
    table = [
        (name, *(signed_db(ratio_db(power, powers[other])) for other in ("unconfigured", "Algorithm 1")))
        for name, power in powers.items()
    ]
    found = sum(bytes(event["states"]) in latched for event in applied)
    stages = {"ready": "arrival to bitmap", "wire": "on the wire", "total": "arrival to #OK"}
    times = [(label, *(f"{status['latency_ms'][s][p]:.2f} ms" for p in ("p50", "p99"))) for s, label in stages.items()]
    say(
        "",
        f"Summary: simulated Rayleigh channel, measured {PROFILE} profile at {FREQUENCY_HZ / 1e9:g} GHz",
        f"{status['counters']['received']} estimates; {len(applied)} patterns confirmed, "
        f"{found} of them seen by the emulator",
        "",
        *columns([("mean power", "over unconfigured", "against Algorithm 1"), *table]),
        "",
        *columns([("latency", "median", "p99"), *times]),
    )
    if found < len(applied):
        raise RisctlError("a pattern was reported as applied that the board never latched")
