"""What the learner reaches with a reading for each receiver and frequency.

Usage: python learning_several.py [DRAWS]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys

import numpy as np

from report import heading, row
from risctl import Learner, Surface
from risctl.arrays import decibels, gaussian
from risctl.simulation.fading import multipath

CASES = {
    "Band power, 8 frequencies and 4 taps": (1, 8, {"frequencies_hz": np.linspace(5.43e9, 5.63e9, 8)}),
    "A sum of two receivers, weighted 1 and 2": (2, 1, {"weights": [1, 2]}),
    "One served and one at -40 dB": (2, 1, {"nulls": [1]}),
}


def learned(case: str, kind: str, seed: int, side: int = 16, readings_each: int = 8) -> np.ndarray:
    """The loss and the last receiver's depth in dB: (of the last N patterns shown, of the best) by (loss, depth).

    The channel is still. Noise is 20 dB below a random pattern's power, and the gain jitters by 0.1 dB.
    """
    receivers, frequencies, goal = CASES[case]
    surface, rng = Surface.from_profile("opensourceris", 5.53e9, rows=side, columns=side), np.random.default_rng(seed)
    values = multipath(rng, receivers, frequencies, surface.size + 1, 4)
    h0, h = values[..., 0], values[..., 1:]
    table = surface.band(goal.get("frequencies_hz"), frequencies)[:, 0]
    optimum, learner = surface.optimise(h0, h, **goal), Learner(surface, kind, seed, **goal)
    random_powers = optimum.powers / 10 ** (optimum.depths_db / 10)

    def field(states):
        return h0 + (h * table[:, states]).sum(axis=2)

    shown = []
    for _ in range(readings_each * surface.size):
        shown.append(learner.ask())
        noise = np.sqrt(random_powers[:, None] / 100) * gaussian(rng, h0.size).reshape(h0.shape)
        reading = (field(shown[-1]) + noise) * 10 ** (0.005 * rng.normal())
        learner.tell(shown[-1], reading if kind == "complex" else decibels(np.abs(reading) ** 2))
    weights = goal.get("weights", [1, 0][:receivers])
    results = []
    for patterns in (shown[-surface.size :], [learner.best()]):
        powers = np.mean([np.abs(field(states)) ** 2 for states in patterns], axis=(0, 2))
        results.append(decibels(np.array([optimum.value / (powers @ weights), powers[-1] / random_powers[-1]])))
    return np.array(results)


def main(draws: int = 5) -> None:
    heading(f"Learner with several links (after 8 N readings, median of {draws} draws; the best pattern in brackets)")
    for case in CASES:
        for kind in ("complex", "power"):
            shown, best = np.median([learned(case, kind, seed) for seed in range(draws)], axis=0)
            depth = f"; null {shown[1]:.0f} dB ({best[1]:.0f})" * ("nulls" in CASES[case][2])
            row(f"{case}, {kind} readings", f"loses {shown[0]:.2f} dB ({best[0]:.2f}){depth}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
