"""What the learner reaches with a reading for each receiver and frequency.

Usage: python learning_several.py [DRAWS]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys

import numpy as np

from report import heading, row
from risctl import Surface
from risctl.analysis.comparison import compare
from risctl.arrays import decibels
from risctl.simulation.fading import multipath
from risctl.simulation.world import ReceiverModel, World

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
    surface = Surface.from_profile("opensourceris", 5.53e9, rows=side, columns=side)
    goal = dict(goal)
    band = goal.pop("frequencies_hz", None)

    def world() -> World:
        rng = np.random.default_rng(seed)
        channel = multipath(rng, receivers, frequencies, surface.size + 1, 4)
        return World(surface, [channel], ReceiverModel(kind), rng, band)

    (score,) = compare(["learner"], [world], [readings_each * surface.size], seed=seed, **goal)
    last = slice(-surface.size, None)
    losses = [-decibels(np.mean(10 ** (-score.shown_db[0, last] / 10))), score.best_db[0, -1]]
    powers = np.array([score.shown_powers[0, last, -1].mean(), score.best_powers[0, -1, -1]])
    return np.column_stack([losses, decibels(powers / world().random_powers()[-1])])


def main(draws: int = 5) -> None:
    heading(f"Learner with several links (after 8 N readings, median of {draws} draws; the best pattern in brackets)")
    for case in CASES:
        for kind in ("complex", "power"):
            shown, best = np.median([learned(case, kind, seed) for seed in range(draws)], axis=0)
            depth = f"; null {shown[1]:.0f} dB ({best[1]:.0f})" * ("nulls" in CASES[case][2])
            row(f"{case}, {kind} readings", f"loses {shown[0]:.2f} dB ({best[0]:.2f}){depth}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
