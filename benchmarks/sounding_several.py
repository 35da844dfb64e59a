"""Fitting whole sweeps, and nulls that are finished by measuring."""

import time
from contextlib import nullcontext

import numpy as np

from report import heading, row
from risctl import Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.designs import design
from risctl.instruments.simulated import simulated_meter
from risctl.measuring.sounding import sound
from risctl.simulation.fading import multipath

SURFACE = Surface.from_profile("opensourceris", 5.53e9)


class Board:
    """A stage with no daemon. Each element's second state is off the profile by about `error`, as a share."""

    def __init__(self, error: float, rng: np.random.Generator) -> None:
        self.table = SURFACE.coefficients.copy()
        self.table[:, 1] *= 1 + error * gaussian(rng, SURFACE.size)

    def surface(self):
        return SURFACE

    def held(self, lease_s, keep=False):
        return nullcontext()

    def link_errors(self):
        return 0

    def push(self, states):
        self.states = states
        return {}

    def simulate(self, h0, h, frequencies_hz=None):
        return h0 + h @ self.table[np.arange(SURFACE.size), self.states]


def timed(states, **readings):
    started = time.perf_counter()
    return fit(SURFACE, states, **readings), time.perf_counter() - started


def sweep(kind: str, count: int, readings: int, limit: int) -> None:
    rng = np.random.default_rng(0)
    band = np.linspace(5.4e9, 5.7e9, count)
    truth = multipath(rng, 1, count, SURFACE.size + 1, 8)[0]
    states = design(SURFACE, kind, readings, 0)
    terms = truth[:, 1:, None] * SURFACE.band(band, count)
    clean = truth[:, 0] + (1 - states) @ terms[..., 0].T + states @ terms[..., 1].T
    noisy = clean + 0.1 * clean.std() * gaussian(rng, clean.size).reshape(clean.shape)
    name, values = ("response", noisy) if kind == "complex" else ("power_db", decibels(abs(noisy) ** 2))
    repeats = range(5 if kind == "complex" else 1)
    one = min(timed(states, **{name: values[:, count // 2]})[1] for _ in repeats)
    runs = [timed(states, frequencies_hz=band, **{name: values}) for _ in repeats]
    ratio = min(seconds for _, seconds in runs) / one
    chosen = runs[0][0].optimise(SURFACE).states
    power = np.mean(abs(truth[:, 0] + terms[:, np.arange(SURFACE.size), chosen].sum(axis=1)) ** 2)
    loss = decibels(SURFACE.optimise(truth[None, :, 0], truth[None, :, 1:], frequencies_hz=band).value / power)
    measured = f"{ratio:.1f} times; {loss:.2f} dB lost at 20 dB SNR"
    row(f"{count} {kind} frequencies against one", measured, f"at most {limit}", ratio <= limit)


def null_depth(kind: str, error: float, seed: int) -> float:
    rng = np.random.default_rng(seed)
    truth = multipath(rng, 2, 1, SURFACE.size + 1, 1)
    board = Board(error, rng)
    result = sound(board, simulated_meter(board, truth, kind, 40, seed), kind=kind, nulls=[1])
    return result.fit.baselines_db[1] - decibels(abs(board.simulate(truth[1, 0, 0], truth[1, 0, 1:])) ** 2)


def main(draws: int = 10) -> None:
    heading(f"Sounding several links (N = 256; nulls over {draws} draws)")
    sweep("complex", 201, 512, 3)
    sweep("power", 64, 1024, 10)
    for kind, error in (("complex", 0), ("complex", 0.1), ("power", 0), ("power", 0.1)):
        depths = [null_depth(kind, error, seed) for seed in range(draws)]
        measured = f"median {np.median(depths):.1f} dB, least {min(depths):.1f}"
        row(f"true null, {kind}, profile off by {error:.0%}", measured, "at least 35", min(depths) >= 35)


if __name__ == "__main__":
    main()
