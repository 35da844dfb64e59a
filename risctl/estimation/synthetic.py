"""Random channels: Rayleigh, Rician and correlated in time."""

from collections.abc import Iterator

import numpy as np

from risctl.arrays import Complexes


def gaussian(rng: np.random.Generator, *shape: int) -> Complexes:
    """Circular complex normal values of unit power."""
    values: Complexes = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.5**0.5
    return values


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
    delays = np.exp(-2j * np.pi * np.outer(np.arange(frequencies), np.arange(taps)) / frequencies)
    values: Complexes = delays @ gaussian(rng, receivers * taps * size).reshape(receivers, taps, size) / np.sqrt(taps)
    return values
