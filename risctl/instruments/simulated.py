"""The simulated board as a meter, with noise."""

import numpy as np

from risctl.arrays import Array, Complexes, Floats, decibels, gaussian
from risctl.instruments.meter import Meter, Stage


def simulated_meter(
    client: Stage, channel: Complexes, kind: str, snr_db: float, seed: int, frequencies_hz: Floats | None = None
) -> Meter:
    """`channel` is (N + 1,) or (receivers, frequencies, N + 1), with h0 first.

    The noise is `snr_db` below the power that a random pattern receives from the surface.
    """
    h0, h = channel[..., 0], channel[..., 1:]
    table = client.surface().band(frequencies_hz, h.shape[1] if h.ndim > 1 else 1) * h[..., None]
    powers = np.abs(table.mean(axis=-1).sum(axis=-1)) ** 2 + table.var(axis=-1).sum(axis=-1)
    noise = np.sqrt(powers.mean(axis=-1, keepdims=True) / 10 ** (snr_db / 10))
    rng = np.random.default_rng([seed, 1])

    def read() -> Array:
        response = client.simulate(h0, h, frequencies_hz=frequencies_hz)
        response = response + (noise * gaussian(rng, h0.size).reshape(h0.shape)).reshape(h0.shape)
        reading: Array = response if kind == "complex" else decibels(np.abs(response) ** 2)
        return reading

    vars(read)["frequencies_hz"] = frequencies_hz
    vars(read)["simulated"] = True  # A sounding keeps these readings apart from real ones.
    return read
