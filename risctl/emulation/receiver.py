"""A simulated receiver in front of an emulated board: noisy, averaging and late, as a radio is."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from risctl.arrays import Codes, Complexes, Floats
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture, Place
from risctl.simulation.fading import channels, faded, wideband_channels
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World
from risctl.surfaces.surface import Surface
from risctl.system.clock import unix_now

MAX_DELAY_MS = 10_000
DIRECT = 4
TRANSMITTER = Place(0, 0, 0.3)
WALK_DEG = 45
SUBCARRIERS = np.arange(-26, 27)
SPACING_HZ = 312.5e3
"""As in Wi-Fi at 20 MHz, where the middle one is dead."""
TAPS = 3
SLOPE_RAD = 0.1
"""From one subcarrier to the next, as a standard deviation. Real chips have 0.002 to 0.33."""


@dataclass(frozen=True)
class Radio(ReceiverModel):
    """Outside a room, `snr_db` counts the direct channel into a random pattern's power."""

    rate_hz: float = 500
    window_ms: float | None = None
    """A reading is the mean over this long. None is the whole time since the one before."""
    delay_ms: float = 20
    """From the end of a reading's window until it is sent."""
    half_life_s: float | None = None
    """The channel's correlation halves in this long. None keeps it still."""
    walk_deg_s: float | None = None
    """In place of fading: a line of sight from TRANSMITTER, to a receiver that goes to and fro at this speed."""
    room: bool = False
    walk_m_s: float = 0
    """How fast the receiver walks in its room."""
    seed: int = 0
    receivers: int = 1


class Receiver:
    """Give `latch` to an Emulator as its `on_latch`. Inside a `with` block, a thread calls `send(reading, time)`.

    The reading is a power in dB or a complex response, and `time` is when its window ended, in Unix seconds.
    CSI, or several receivers, give an array (receivers, frequencies). The true powers are then the first receiver's.
    """

    def __init__(self, surface: Surface, radio: Radio, send: Callable[[Any, float], None]) -> None:
        self.surface = surface
        self.radio = radio
        self.delay_ms = radio.delay_ms
        self.muted = False
        self._band_hz = None
        if radio.kind == "csi" and radio.room:
            self._band_hz = (surface.boards[0].mounting.frequency_hz or 0) + SPACING_HZ * SUBCARRIERS
        self._aperture = None if radio.walk_deg_s is None else Aperture(surface)
        first = self._start_over(radio.seed)
        first = self._line_of_sight(self._aperture, 0) if self._aperture else first
        model = replace(radio, kind="complex") if radio.kind == "csi" else radio
        self._world = World(surface, [first], model, radio.seed)
        if not radio.room:
            self._world.floor[:] = self._world.random_powers() / 10 ** (radio.snr_db / 10)
        self.states = np.zeros(surface.size, dtype=np.intp)
        self._send = send
        self._seed = radio.seed
        self._window_s = (radio.window_ms or 1000 / radio.rate_hz) / 1000
        self._lock = threading.Lock()
        self._fields: deque[tuple[float, Complexes]] = deque()
        """Each field at the antenna, with the moment from which it stood."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="receiver", daemon=True)
        self._note_field()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()

    @property
    def channel(self) -> Complexes:
        """(N + 1,), with the direct channel first. Several links have their axes in front."""
        return self._world.channel.squeeze()

    def latch(self, codes: Codes, board: int = 0) -> None:
        with self._lock:
            self.states[self.surface.slices[board]] = self.surface.boards[board].decode(codes)
            self._note_field()

    def jump(self) -> None:
        """Replace the whole channel, as when someone moves an antenna."""
        with self._lock:
            self._seed += 1
            self._take(self._start_over(self._seed))

    def walk(self, step_m: float) -> None:
        """Move on through the room, if there is one."""
        with self._lock:
            if self.room and step_m:
                self._walked_m += step_m
                self._take(self.room.channel(self._walked_m))

    def late(self, delay_ms: float) -> None:
        if not 0 <= delay_ms <= MAX_DELAY_MS:
            raise InputError(f"the delay is 0 to {MAX_DELAY_MS} ms")
        self.delay_ms = delay_ms

    def power(self) -> float:
        """The true power now, with no noise."""
        return float(self.powers()[0])

    def powers(self) -> Floats:
        with self._lock:
            return np.array((np.abs(self._fields[-1][1]) ** 2).mean(axis=1))

    def best_power(self) -> float:
        """With no regard to any other receiver."""
        alone = {"weights": np.eye(self.radio.receivers)[0]} if self.radio.receivers > 1 else {}
        return float(self._world.optimal_powers(**alone)[0].mean())

    def random_power(self) -> float:
        """The mean power of patterns whose elements are set at random."""
        return float(self._world.random_powers()[0])

    def reading(self, end: float) -> Any:
        """What is measured in the window that ends at `end` (time.perf_counter)."""
        start = end - self._window_s
        field: Any = 0j
        power: Any = 0.0
        with self._lock:
            for since, value in reversed(self._fields):
                share = max(0.0, end - max(since, start)) / self._window_s
                field += share * value
                power += share * abs(value) ** 2
                end = min(end, since)
                if since <= start:
                    break
        reading = self._world.measure(np.sqrt(power) if self.radio.kind == "power" else field)
        if self.radio.kind == "csi":
            phase, slope = self._world.rng.normal(size=(2, len(reading), 1))
            reading *= np.exp(1j * (2 * np.pi * phase + SLOPE_RAD * slope * SUBCARRIERS)) * (SUBCARRIERS != 0)
        return reading.item() if reading.size == 1 else reading

    def _start_over(self, seed: int) -> Complexes:
        """A new channel, and its room if there is one."""
        radio, size = self.radio, self.surface.size
        self.room = Room(self.surface, seed, radio.receivers, self._band_hz) if radio.room else None
        self._walked_m = 0.0
        if self.room:
            return self.room.channel()
        if radio.kind == "csi":
            return next(wideband_channels(size, radio.receivers, SUBCARRIERS.size, TAPS, seed, DIRECT))
        rows = channels(size, seed, DIRECT)
        return np.array([[next(rows)] for _ in range(radio.receivers)])

    def _take(self, channel: Complexes) -> None:
        self._world.follow([channel])
        self._note_field()

    def _note_field(self) -> None:
        now = time.perf_counter()
        self._fields.append((now if self._fields else -math.inf, self._world.field(self.states)))
        while len(self._fields) > 1 and self._fields[1][0] < now - self._window_s - MAX_DELAY_MS / 1000:
            self._fields.popleft()

    def _line_of_sight(self, aperture: Aperture, seconds: float) -> Complexes:
        """The channel after walking for so long."""
        walked_deg = (self.radio.walk_deg_s or 0) * seconds
        azimuth = WALK_DEG - abs((walked_deg + WALK_DEG / 2) % (4 * WALK_DEG) - 2 * WALK_DEG)
        return np.append(DIRECT, aperture.path(TRANSMITTER) * aperture.path(Place(azimuth, 10)))

    def _run(self) -> None:
        due = last = started = time.perf_counter()
        while True:
            due = max(due + 1 / self.radio.rate_hz, time.perf_counter())  # Readings missed in a stall are not made up.
            if self._stopping.wait(due - time.perf_counter()):
                return
            now = time.perf_counter()
            delay_s = self.delay_ms / 1000
            if not self.muted:
                self._send(self.reading(now - delay_s), unix_now() - delay_s)
            self.walk(self.radio.walk_m_s * (now - last))
            with self._lock:
                if self._aperture and self.radio.walk_deg_s:
                    self._take(self._line_of_sight(self._aperture, now - started))
                elif half_life_s := self.radio.half_life_s:
                    self._take(faded(self._world.channel, 0.5 ** ((now - last) / half_life_s), self._world.rng, DIRECT))
            last = now
