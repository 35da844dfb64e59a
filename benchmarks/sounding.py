"""How near a fitted channel brings the surface to its optimum, beside two baselines with as many readings."""

import sys
import time

import numpy as np

from report import heading, row
from risctl import Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.designs import design

SURFACE = Surface.from_profile("opensourceris", 5.53e9)
W = SURFACE.coefficients[0]


class Link:
    """A Rayleigh channel with a direct path of a set size, read with noise 20 dB below a random pattern's signal."""

    def __init__(self, seed: int, direct: float) -> None:
        self.rng = np.random.default_rng([seed, int(10 * direct)])
        self.h = gaussian(self.rng, SURFACE.size)
        self.h0 = direct * np.exp(2j * np.pi * self.rng.random())
        signal = abs(W.mean() * self.h.sum()) ** 2 + W.var() * (np.abs(self.h) ** 2).sum()
        self.noise = np.sqrt(signal / 100)

    def read(self, states: np.ndarray) -> np.ndarray:
        return self.h0 + W[states] @ self.h + self.noise * gaussian(self.rng, *states.shape[:-1])

    def loss_db(self, states: np.ndarray) -> float:
        return float(decibels(SURFACE.solve(self.h0, self.h).power / SURFACE.power(self.h0, self.h, states)))


def greedy(link: Link, readings: int) -> np.ndarray:
    """Toggle each element in turn, and keep the change if the reading beats the best so far."""
    states = np.zeros(SURFACE.size, dtype=int)
    best = abs(link.read(states))
    for step in range(readings - 1):
        states[step % SURFACE.size] ^= 1
        if (now := abs(link.read(states))) > best:
            best = now
        else:
            states[step % SURFACE.size] ^= 1
    return states


def conditional_mean(states: np.ndarray, power: np.ndarray) -> np.ndarray:
    return (power @ states / states.sum(axis=0) > power @ (1 - states) / (1 - states).sum(axis=0)).astype(int)


def with_outliers(response: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Two in three of the outliers are 20 to 40 dB too high, and the others are dropouts, as much too low."""
    errors_db = rng.uniform(20, 40, len(response)) * rng.choice([1, 1, -1], len(response))
    return response * 10 ** (errors_db * (rng.random(len(response)) < share) / 20)


def trial(seed: int, direct: float, kind: str, readings: int, outliers: float = 0) -> tuple[float, float, float, float]:
    """The loss in dB of the fit, greedy toggling and conditional mean, and the fit's seconds."""
    link = Link(seed, direct)
    states = design(SURFACE, kind, readings, seed)
    response = with_outliers(link.read(states), outliers, np.random.default_rng(seed))
    power = np.abs(response) ** 2
    started = time.perf_counter()
    found = fit(W, states, response=response) if kind == "complex" else fit(W, states, power_db=decibels(power))
    seconds = time.perf_counter() - started
    patterns = (SURFACE.solve(found.h0, found.h).states, greedy(link, readings), conditional_mean(states, power))
    return (*map(link.loss_db, patterns), seconds)


def main(draws: int = 20) -> None:
    heading(f"Sounding (loss in dB, median of {draws} draws; N = 256)")
    for kind, readings, directs in (("complex", 512, [1]), ("power", 1024, [0, 1, 3, 10, 20, 30, 50, 100])):
        for direct in directs:
            ours, toggled, mean, seconds = np.median([trial(n, direct, kind, readings) for n in range(draws)], axis=0)
            limit = 0.1 if kind == "complex" else min(toggled + 0.2, mean + 0.2, 0.5 if direct <= 1 else np.inf)
            measured = f"{ours:.2f} (greedy {toggled:.2f}, conditional mean {mean:.2f}); fit in {seconds:.1f} s"
            row(f"{readings} {kind} readings, direct path {direct}x", measured, f"at most {limit:.2f}", ours <= limit)
        ours, _, _, seconds = np.median([trial(n, 1, kind, readings, 0.03) for n in range(draws)], axis=0)
        row(
            f"{readings} {kind} readings, 3% outliers",
            f"{ours:.2f}; fit in {seconds:.1f} s",
            "at most 0.50",
            ours <= 0.5,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
