"""Channels with no geometry: Rayleigh, Rician and correlated in time, or interpolated from a log."""

from collections.abc import Iterator, Sequence

import numpy as np

from risctl.arrays import Complexes, gaussian


def channels(
    size: int, seed: int = 0, direct: float = 1, k_factor: float = 0, correlation: float = 0
) -> Iterator[Complexes]:
    """Endless rows, h0 first. Elements have unit mean power, and h0 has `direct` times their RMS amplitude.

    `k_factor` is the power of a fixed part over that of the fading part, which keeps `correlation` from row to row.
    """
    rng = np.random.default_rng(seed)
    fixed = np.exp(2j * np.pi * rng.random(size + 1)) * np.sqrt(k_factor / (k_factor + 1))
    scale = np.append(direct, np.ones(size))
    fading = gaussian(rng, size + 1)
    while True:
        yield scale * (fixed + fading / np.sqrt(k_factor + 1))
        fading = correlation * fading + np.sqrt(1 - correlation**2) * gaussian(rng, size + 1)


def multipath(rng: np.random.Generator, receivers: int, frequencies: int, size: int, taps: int) -> Complexes:
    """(receivers, frequencies, size) values of power 1, from Rayleigh taps of equal power, one sample apart."""
    return _across_band(gaussian(rng, receivers * taps * size).reshape(receivers, taps, size), frequencies)


def wideband_channels(
    size: int, receivers: int, frequencies: int, taps: int, seed: int, direct: float, **fading: float
) -> Iterator[Complexes]:
    """As `channels`, but (receivers, frequencies, size + 1). Each tap of each receiver fades by itself."""
    scale = np.append(direct, np.ones(size))
    for row in channels(receivers * taps * (size + 1) - 1, seed, 1, **fading):
        yield scale * _across_band(row.reshape(receivers, taps, size + 1), frequencies)


def _across_band(gains: Complexes, frequencies: int) -> Complexes:
    """`gains` is (receivers, taps, size)."""
    taps = gains.shape[1]
    delays = np.exp(-2j * np.pi * np.outer(np.arange(frequencies), np.arange(taps)) / frequencies)
    values: Complexes = delays @ gains / np.sqrt(taps)
    return values


def faded(channel: Complexes, kept: float, rng: np.random.Generator, direct: float = 1) -> Complexes:
    """A Rayleigh channel a moment later, when its correlation with `channel` is `kept`."""
    fresh = gaussian(rng, *channel.shape)
    fresh[..., 0] *= direct
    later: Complexes = kept * channel + np.sqrt(1 - kept**2) * fresh
    return later


def interpolated(rows: Sequence[Complexes], readings_per_row: float) -> Iterator[Complexes]:
    """A log's rows as one moving channel. Size and phase are interpolated apart, so a turning path keeps its size."""
    for reading in range(int((len(rows) - 1) * readings_per_row) + 1):
        row, share = divmod(reading / readings_per_row, 1)
        before, after = rows[int(row)], rows[min(int(row) + 1, len(rows) - 1)]
        phase = np.angle(np.where(before == 0, after, before)) + share * np.angle(after * before.conj())
        yield ((1 - share) * np.abs(before) + share * np.abs(after)) * np.exp(1j * phase)
