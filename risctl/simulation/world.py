"""A surface, the channels through it, and the receiver that reads them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints, decibels, gaussian
from risctl.learning.reading import Kind
from risctl.surfaces.surface import Surface

CSI_SLOPE = 0.2
"""RMS, in radians a subcarrier. Public captures from three makers' chips have 0.002 to 0.33."""


@dataclass(frozen=True)
class ReceiverModel:
    kind: Kind = "power"
    snr_db: float = 20
    """How far the noise floor lies below the surface's part of a random pattern's power."""
    jitter_db: float = 0.1
    """The RMS change of the receiver's gain from one reading to the next."""
    step_db: float = 0
    """Powers are rounded to this."""


class World:
    """`channels` has one for each reading, and the last stays. Each is (receivers, frequencies, N + 1) or (N + 1,).

    Column 0 is the direct channel. The first channel sets the noise floor. `tx_m` is a hint for strategies.
    """

    def __init__(
        self,
        surface: Surface,
        channels: Iterable[Complexes],
        receiver: ReceiverModel,
        seed: int | np.random.Generator = 0,
        frequencies_hz: Floats | None = None,
        tx_m: Iterable[float] | None = None,
    ) -> None:
        self.surface = surface
        self.receiver = receiver
        self.frequencies_hz = frequencies_hz
        self.tx_m = None if tx_m is None else tuple(tx_m)
        self.rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng([seed, 1])
        self.follow(channels)
        table = surface.band(frequencies_hz, self.channel.shape[1])
        self.table = np.broadcast_to(table, (len(table), *surface.coefficients.shape))
        """What each element reflects in each state: (frequencies or 1, N, K)."""
        self.floor = self.random_powers(direct=False) / 10 ** (receiver.snr_db / 10)
        """Each receiver's noise power."""

    def follow(self, channels: Iterable[Complexes]) -> None:
        """Go over to these channels, from now on."""
        self._channels = (channel if channel.ndim == 3 else channel[None, None] for channel in channels)
        self.channel: Complexes = next(self._channels)

    def field(self, states: Ints) -> Complexes:
        """(receivers, frequencies), with no noise."""
        reflection = self.table[:, np.arange(self.surface.size), states]
        field: Complexes = self.channel[..., 0] + (self.channel[..., 1:] * reflection).sum(axis=-1)
        return field

    def measure(self, field: Complexes) -> Array:
        """What the receiver reports of a field (receivers, frequencies): powers in dB, or complex responses."""
        noisy = field + np.sqrt(self.floor)[:, None] * gaussian(self.rng, *field.shape)
        if self.receiver.jitter_db:
            noisy *= 10 ** (self.receiver.jitter_db * self.rng.normal() / 20)
        if self.receiver.kind == "csi":  # As Wi-Fi chips give it: a new phase and slope, and a level in whole dB.
            level_db = decibels(np.mean(np.abs(noisy) ** 2))
            turns = self.rng.uniform(0, 2 * np.pi) + self.rng.normal(0, CSI_SLOPE) * np.arange(field.shape[1])
            return np.asarray(noisy * np.exp(1j * turns) * 10 ** ((level_db.round() - level_db) / 20))
        step = self.receiver.step_db
        levels = decibels(np.abs(noisy) ** 2)
        report: Array = noisy if self.receiver.kind == "complex" else np.round(levels / step) * step if step else levels
        return report

    def read(self, states: Ints) -> Any:
        """One reading, which is a plain number for one link. The channel then moves on."""
        reading = self.measure(self.field(states))
        self.channel = next(self._channels, self.channel)
        return reading.item() if reading.size == 1 else reading

    def random_powers(self, direct: bool = True) -> Floats:
        """Each receiver's mean power under patterns whose elements are set at random."""
        h0, h = self.channel[..., 0], self.channel[..., 1:]
        steady = direct * h0 + (h * self.table.mean(axis=-1)).sum(axis=-1)
        varying = (np.abs(h) ** 2 * self.table.var(axis=-1)).sum(axis=-1)
        powers: Floats = (np.abs(steady) ** 2 + varying).mean(axis=-1)
        return powers

    def optimal_powers(self, **goal: Any) -> Floats:
        """(receivers, frequencies), of the best pattern now. `goal` is as for `Surface.optimise`."""
        h0, h = self.channel[..., 0], self.channel[..., 1:]
        if h0.size == 1 and not goal and self.frequencies_hz is None:
            return np.array([[self.surface.solve(h0.item(), h[0, 0]).power]])
        return np.abs(self.field(self.surface.optimise(h0, h, frequencies_hz=self.frequencies_hz, **goal).states)) ** 2


def covered_hz(surface: Surface) -> tuple[float, float]:
    """The band in which every board's profile has coefficients. One measured at a single frequency serves for all."""
    bands = [[table.frequency_hz or 0 for table in board.device.profile.measured] for board in surface.boards]
    bands = [band for band in bands if len(band) > 1]
    return max(map(min, bands), default=0), min(map(max, bands), default=math.inf)
