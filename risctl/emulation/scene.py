"""What an emulated instrument's antenna gets from an emulated board, across a band."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from risctl.arrays import Codes, Complexes, Floats
from risctl.estimation.geometry import Aperture, Place
from risctl.simulation.fading import multipath
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World, covered_hz
from risctl.surfaces.surface import Surface

TAPS = 3
ELEMENT_GAIN = 1e-4
"""Of one element's path. Random patterns of 256 elements then read near -58 dB."""


class Scene:
    """Give `latch` to an Emulator, and `field` to an Instrument. `channel()` is (frequencies, N + 1), h0 first.

    Beyond its profile's band, the board reflects as at the edge.
    """

    def __init__(
        self, surface: Surface, frequencies_hz: Floats, channel: Callable[[], Complexes], snr_db: float, seed: int
    ) -> None:
        self._channel = channel
        self._states = np.zeros(surface.size, dtype=np.intp)
        receiver = ReceiverModel("complex", snr_db, jitter_db=0)
        self._world = World(surface, [channel()[None]], receiver, seed, np.clip(frequencies_hz, *covered_hz(surface)))
        # A turntable may start at any angle, so the floor is that of elements with unit power and random phases.
        self._world.floor[:] = surface.size * np.mean(np.abs(self._world.table) ** 2) / 10 ** (snr_db / 10)

    def latch(self, codes: Codes) -> None:
        self._states = self._world.surface.boards[0].decode(codes)

    def field(self, frequencies_hz: Floats) -> Complexes:
        self._world.follow([self._channel()[None]])
        field: Complexes = ELEMENT_GAIN * self._world.measure(self._world.field(self._states))[0]
        return field


def still(surface: Surface, frequencies_hz: Floats, seed: int, room: bool) -> Callable[[], Complexes]:
    """A room, or Rayleigh multipath, that stands still."""
    points = len(frequencies_hz)
    if room:
        channel = Room(surface, seed, 1, frequencies_hz).channel()[0]
    else:
        channel = multipath(np.random.default_rng(seed), 1, points, surface.size + 1, min(TAPS, points))[0]
    return lambda: channel


def in_sight(surface: Surface, frequencies_hz: Floats, tx: Place, rx: Place) -> Callable[[], Complexes]:
    """A line of sight by way of the surface, and no direct channel."""
    apertures = [Aperture(surface, frequency) for frequency in frequencies_hz]
    channel = np.insert([aperture.path(tx) * aperture.path(rx) for aperture in apertures], 0, 0, axis=1)
    return lambda: channel


class Turntable:
    """A line of sight. The feed turns with the surface, and a far receiver is at the azimuth that `path` holds."""

    def __init__(
        self, surface: Surface, frequencies_hz: Floats, feed: Place, path: Path, warn: Callable[[str], None]
    ) -> None:
        self._apertures = [Aperture(surface, frequency) for frequency in frequencies_hz]
        self._arriving = np.array([aperture.path(feed) for aperture in self._apertures])
        self._path = path
        self._warn = warn
        self._text = ""
        self._channel = self._at(0)

    def __call__(self) -> Complexes:
        try:
            text = self._path.read_text("utf-8-sig", "replace").strip()
        except OSError:
            text = ""
        if text not in ("", self._text):  # The file is empty for a moment while a shell writes it.
            self._text = text
            try:
                self._channel = self._at(math.remainder(float(text), 360))
            except ValueError:
                self._warn(f"{self._path} holds {text!r:.40}; there are no readings until it holds degrees, such as 30")
                self._channel = self._channel * math.nan
        return self._channel

    def _at(self, azimuth_deg: float) -> Complexes:
        leaving = np.array([aperture.path(Place(azimuth_deg, 0)) for aperture in self._apertures])
        return np.insert(self._arriving * leaving * (abs(azimuth_deg) <= 90), 0, 0, axis=1)
