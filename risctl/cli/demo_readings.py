"""`risctl demo --readings` and `--web`: the real daemon focuses an emulated board from late, noisy powers alone."""

import asyncio
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event, Thread
from typing import Any

import numpy as np
import tomli_w

from risctl.arrays import Codes, decibels
from risctl.cli.child_daemon import ChildDaemon
from risctl.cli.receiver_options import sender
from risctl.cli.terminal import columns, note, say
from risctl.client import Client
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver
from risctl.errors import RisctlError, import_extra
from risctl.estimation.geometry import Place
from risctl.publisher import Publisher
from risctl.surfaces.surface import Surface

PROFILE, FREQUENCY_HZ = "opensourceris", 5.53e9
RADIO = Radio(rate_hz=1000, delay_ms=30, room=True, seed=17)
WALKING = replace(RADIO, seed=29)
"""Both rooms have much to gain. In this one, the receiver crosses in front of the surface."""
STEP_M = 0.0005
"""It is short, as the learner may get a reading 32 patterns late, after the next marker."""
MAX_ROWS = 30
ROW_S = 1
"""The least time for a row of the chart."""
SAMPLE_S = 0.02
POLL_S, PATIENCE_S = 0.25, 60


@dataclass(frozen=True)
class Row:
    """True powers, as means over the time since the row before, in dB over a random pattern."""

    level_db: float
    optimum_db: float


@contextmanager
def bench(radio: Radio, step_m: float = 0, knows_tx: bool = False) -> Iterator[tuple[Client, Receiver]]:
    """While the daemon tracks, the receiver walks `step_m` for each pattern. So a slow machine slows the walk too."""
    note("Starting the daemon, an emulated Open Source RIS and a receiver. A first run also compiles the solver.")
    surface = Surface(Surface.from_profile(PROFILE, FREQUENCY_HZ).boards, "numpy")
    tracking = False

    def latch(codes: Codes) -> None:
        receiver.latch(codes)
        receiver.walk(step_m if tracking else 0)

    def follow_state(endpoint: str) -> None:
        nonlocal tracking
        with suppress(RisctlError), Client(endpoint, timeout_s=PATIENCE_S) as own:
            while not ended.wait(POLL_S):
                tracking = own.status()["readings"]["state"] == "tracking"

    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher("tcp://127.0.0.1:*"))
        receiver = stack.enter_context(Receiver(surface, radio, sender(publisher)))
        hint = {"tx_m": [*map(float, receiver.room.tx_m)]} if knows_tx and receiver.room else {}
        client = start_daemon(stack, "readings", publisher, latch, **hint)
        stack.callback((ended := Event()).set)
        Thread(target=follow_state, args=[client.endpoint], daemon=True).start()
        yield client, receiver


def start_daemon(
    stack: ExitStack, section: str, publisher: Publisher, on_latch: Callable[[Codes], None], **keys: Any
) -> Client:
    """With an emulated board, and with this section of its config connected to the publisher."""
    config = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="risctl-demo-")), "demo.toml")
    port = stack.enter_context(Emulator(create_firmware(PROFILE), on_latch=on_latch)).port
    settings = {
        section: {"connect": publisher.endpoint, **keys},
        "control": {"bind": "tcp://127.0.0.1:*", "events": "tcp://127.0.0.1:*"},
        "boards": [{"name": "demo", "driver": PROFILE, "port": port, "profile": PROFILE, "frequency_hz": FREQUENCY_HZ}],
    }
    config.write_text(tomli_w.dumps(settings), "utf-8")
    return stack.enter_context(Client(stack.enter_context(ChildDaemon(config)).ready["control"]))


def on_the_page(seconds: float | None) -> None:
    import_extra("aiohttp", "The page", "web")
    from risctl.web.guard import Guard
    from risctl.web.server import serve

    def ready(port: int) -> None:
        note(f"Open this address. Once found, the receiver walks {STEP_M * 1000:g} mm a pattern. Ctrl-C ends it.")
        say(f"http://{host}:{port}/#tx={tx.azimuth_deg:.0f},{tx.elevation_deg:.0f},{tx.distance_m:.1f}")

    with bench(WALKING, STEP_M, knows_tx=True) as (client, receiver):
        host, tx = "127.0.0.1", Place.of("transmitter", None, receiver.room.tx_m if receiver.room else None)
        asyncio.run(serve(lambda s: Client(client.endpoint, timeout_s=s), host, 0, Guard(host, None), ready, seconds))


def as_chart(seconds: float) -> None:
    with bench(RADIO) as (client, receiver):
        _summarise(*_watch(client, receiver, seconds), client.status()["readings"])


def _watch(client: Client, receiver: Receiver, seconds: float) -> tuple[Row, Row]:
    """Prints a chart, a row at a time. Returns the row before the jump, and the last."""
    say(
        f"The daemon gets only powers: noisy, untimed and {RADIO.delay_ms:g} ms late.",
        "Levels are true ones, in dB over a random pattern; | marks the optimum.",
        "",
        f"{'time':>7}  {'state':17}  {'level':>5}  {'optimum':>7}",
    )
    count = min(MAX_ROWS, max(2, round(seconds / ROW_S)))
    rows, started = [], time.monotonic()
    for number in range(1, count + 1):
        at, powers = number * seconds / count, [receiver.power()]
        while time.monotonic() < started + at:
            time.sleep(SAMPLE_S)
            powers.append(receiver.power())
        unfocused = receiver.random_power()
        rows.append(row := Row(decibels(np.mean(powers) / unfocused), decibels(receiver.best_power() / unfocused)))
        state = client.status()["readings"]["state"]
        say(f"{at:5.1f} s  {state:17}  {row.level_db:+5.1f}  {row.optimum_db:+7.1f}  {_bar(row)}")
        if number == count // 2:
            receiver.jump()
            say(f"{'':9}the whole channel jumps")
    return rows[count // 2 - 1], rows[-1]


def _bar(row: Row) -> str:
    block = "█" if sys.stdout.isatty() and (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    level, optimum = (round(max(0, value)) for value in (row.level_db, row.optimum_db))  # A character for each dB.
    return (block * level).ljust(optimum) + "|"


def _summarise(before: Row, after: Row, status: dict[str, Any]) -> None:
    delay = "not found yet" if status["delay_ms"] is None else f"{status['delay_ms']:.0f} ms, found by the daemon"
    rows = [
        (name, f"{row.optimum_db - row.level_db:.1f} dB below the true optimum, probing included")
        for name, row in (("before the jump", before), ("at the end", after))
    ]
    counters = status["counters"]
    rows += [("delay", delay), ("readings", f"{counters['received']} received, {counters['used']} used")]
    say("", "Summary: a simulated room, 256 elements", *columns(rows))
    if not counters["received"]:
        raise RisctlError("no reading reached the daemon")
