"""The simulated board as a meter, with noise."""

import numpy as np

from risctl.arrays import Complexes, decibels
from risctl.estimation.synthetic import gaussian
from risctl.instruments.meter import Meter, Stage


def simulated_meter(client: Stage, channel: Complexes, kind: str, snr_db: float, seed: int) -> Meter:
    """The noise is `snr_db` below the power that a random pattern receives from the surface."""
    table, rng = client.surface().coefficients * channel[1:, None], np.random.default_rng([seed, 1])
    noise = np.sqrt((abs(table.mean(axis=1).sum()) ** 2 + table.var(axis=1).sum()) / 10 ** (snr_db / 10))

    def read() -> complex:
        response = client.simulate(channel[0], channel[1:]) + complex(noise * gaussian(rng, 1)[0])
        return response if kind == "complex" else float(decibels(abs(response) ** 2))

    vars(read)["simulated"] = True  # A sounding keeps these readings apart from real ones.
    return read
