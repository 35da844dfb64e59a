"""Real daemons with a receiver like a phone: whole dB, twice a second, untimed, late by a time that is not given."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from daemons import ANY_PORT, OPEN_SOURCE_RIS, write_config
from report import heading, row
from risctl import Publisher, Surface
from risctl.cli.child_daemon import ChildDaemon
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver
from risctl.simulation.world import World

RAYS = Path(__file__).parent / "data/still-16.npz"
BOARD = OPEN_SOURCE_RIS | {"frequency_hz": 5.3e9}
SURFACE = Surface.from_profile("opensourceris", BOARD["frequency_hz"])
RATE_HZ, MOST_REPORTS, TARGET = 2, 400, 200
GAIN_DB, WITHIN_DB = 6, 1.5
RUN = 10
"""The level shown is within WITHIN_DB once its mean loss over so many reports is, probes and markers included."""
STAGGER_S = 3
"""Between the daemons' starts, which is the only time that they need much of a processor."""


class ReceiverOn(Receiver):
    """With a channel (N + 1,) that is given."""

    def __init__(self, channel: np.ndarray, surface: Surface, radio: Radio, send: Callable[..., None]) -> None:
        super().__init__(surface, radio, send)
        self._world = World(surface, [channel], radio, radio.seed)
        self._fields.clear()
        self._note_field()


def reports_to_focus(number: int, channel: np.ndarray, folder: Path) -> float:
    time.sleep(STAGGER_S * number)
    delay_ms = np.random.default_rng(number).uniform(20, 1200)
    radio = Radio(rate_hz=RATE_HZ, delay_ms=delay_ms, step_db=1, seed=number)
    losses_db: list[float] = []
    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher(ANY_PORT))

        def send(power_db: float, end: float) -> None:
            publisher.send_reading(power_db, wait=False)
            losses_db.append(10 * np.log10(best / receiver.power()))

        receiver = ReceiverOn(channel, SURFACE, radio, send)
        best = receiver.best_power()
        board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
        readings = {"connect": publisher.endpoint}
        config = write_config(folder / f"{number}.toml", [BOARD | {"port": board.port}], readings=readings)
        stack.enter_context(ChildDaemon(config))
        stack.enter_context(receiver)
        while (count := len(losses_db)) < MOST_REPORTS:
            if count >= RUN and np.mean(losses_db[count - RUN : count]) < WITHIN_DB:
                return count
            time.sleep(0.1)
    return np.inf


def gain_db(channel: np.ndarray) -> float:
    world = World(SURFACE, [channel], Radio())
    return float(10 * np.log10(world.optimal_powers().item() / world.random_powers().item()))


if __name__ == "__main__":
    cases = [channel for channel in np.load(RAYS)["h"] if gain_db(channel) >= GAIN_DB]
    heading(f"{len(cases)} ray-traced cases with {GAIN_DB} dB to gain")
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(len(cases)) as pool:
        counts = sorted(pool.map(reports_to_focus, range(len(cases)), cases, [Path(name)] * len(cases)))
    row(f"Each case; inf is none by {MOST_REPORTS}", " ".join(f"{count:g}" for count in counts))
    median = np.median(counts)
    row(f"Reports until the level shown is within {WITHIN_DB} dB", f"{median:g}", str(TARGET), median <= TARGET)
