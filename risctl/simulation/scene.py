"""What an emulated instrument's antenna gets from an emulated board, across a band."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from risctl.arrays import Codes, Complexes, Floats, gaussian
from risctl.estimation.geometry import Aperture, Place
from risctl.simulation.fading import multipath
from risctl.surfaces.surface import Surface

TAPS = 3
ELEMENT_GAIN = 1e-4
"""Of one element's path. Random patterns of 256 elements then read near -58 dB."""


def covered_hz(surface: Surface) -> tuple[float, float]:
    """The band in which every board's profile has coefficients. One measured at a single frequency serves for all."""
    bands = [[table.frequency_hz or 0 for table in board.device.profile.measured] for board in surface.boards]
    bands = [band for band in bands if len(band) > 1]
    return max(map(min, bands), default=0), min(map(max, bands), default=math.inf)


class Scene:
    """Give `latch` to an Emulator, and `field` to an Instrument. `channel()` is (frequencies, N + 1), h0 first.

    The noise is `snr_db` below a random pattern's power. Beyond its profile's band, the board reflects as at the edge.
    """

    def __init__(
        self, surface: Surface, frequencies_hz: Floats, channel: Callable[[], Complexes], snr_db: float, seed: int
    ) -> None:
        self._surface = surface
        self._channel = channel
        self._states = np.zeros(surface.size, dtype=np.intp)
        table = surface.band(np.clip(frequencies_hz, *covered_hz(surface)), len(frequencies_hz))
        self._table = np.broadcast_to(table, (len(frequencies_hz), *surface.coefficients.shape))
        self._noise = math.sqrt(surface.size * np.mean(np.abs(table) ** 2) / 10 ** (snr_db / 10))
        self._rng = np.random.default_rng([seed, 1])

    def latch(self, codes: Codes) -> None:
        self._states = self._surface.boards[0].decode(codes)

    def field(self, frequencies_hz: Floats) -> Complexes:
        channel = self._channel()
        reflection = self._table[:, np.arange(self._surface.size), self._states]
        noise = self._noise * gaussian(self._rng, len(frequencies_hz))
        field: Complexes = ELEMENT_GAIN * (channel[:, 0] + (channel[:, 1:] * reflection).sum(axis=1) + noise)
        return field


def room(surface: Surface, points: int, seed: int) -> Callable[[], Complexes]:
    """A multipath channel that stands still."""
    channel = multipath(np.random.default_rng(seed), 1, points, surface.size + 1, min(TAPS, points))[0]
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
            text = self._path.read_text(errors="replace").strip()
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
