"""The learner's loss against the true channel's optimum, probing included, beside two other methods.

Usage: python learning.py [DRAWS]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from report import heading, row
from risctl import Learner
from scenes import Link, RepeatedSounding, Scene, ToggleAndKeep, mean_loss_db

SLOW = Scene(half_life=8000)
MOVING = (1536, 4608)
"""Readings from a cold start: one whole round of the repeated sounding, which takes 3,072."""
CASES = [
    ("Still, readings 768 to 1,024", Scene(), (768, 1024), 1.0),
    ("The same after a jump", Scene(jump_at=1536), (1536 + 768, 1536 + 1024), 1.0),
    ("Still, readings 5,000 to 5,512", Scene(), (5000, 5512), 0.4),
    *((f"Halves in 8,000, direct path {n}", replace(SLOW, direct=n), MOVING, 1.0) for n in (0, 10, 30)),
    ("Halves in 8,000, four states", replace(SLOW, profile="paper-limited-range"), MOVING, 1.0),
    ("Halves in 8,000, complex readings", replace(SLOW, kind="complex"), MOVING, 0.7),
    ("Halves in 8,000, whole dB", replace(SLOW, whole_db=True), MOVING, 1.5),
    ("Halves in 2,000", Scene(half_life=2000), MOVING, 1.6),
    *((f"Line of sight, {step} degrees a reading", Scene(degrees=step), MOVING, 1.3) for step in (0.01, 0.05)),
    ("The same, with the transmitter at 0.3 m", Scene(degrees=0.05, transmitter_m=0.3), MOVING, 1.3),
    ("The same, with the transmitter out of sight", Scene(degrees=0.05, scattered=True), MOVING, None),
    ("N = 4,096, still, readings 3N to 4N", Scene(side=64), (12288, 16384), 1.5),
    ("Halves in 8,000, a flawed board", replace(SLOW, flawed=True), MOVING, None),
]


def draw(scene: Scene, span: tuple[int, int], seed: int) -> list[float]:
    # A fit of 4,096 elements to their powers takes many minutes.
    methods = (Learner, ToggleAndKeep, RepeatedSounding)[: 3 if scene.side == 16 else 2]
    return [mean_loss_db(method(scene.surface, scene.kind, seed), Link(scene, seed), *span) for method in methods]


def reading_times_us() -> np.ndarray:
    """The mean time to ask and tell at N = 256 and 4,096, taking turns, as the median of five rounds."""
    pairs = [(Learner(scene.surface), Link(scene, 0)) for scene in (Scene(), Scene(side=64))]
    times = np.zeros((6, 2))
    for turn in np.ndindex(times.shape):
        learner, link = pairs[turn[1]]
        for _ in range(200):
            start = time.perf_counter()
            states = learner.ask()
            asked = time.perf_counter()
            reading = link.read(states)
            read = time.perf_counter()
            learner.tell(states, reading)
            times[turn] += 1e6 * (time.perf_counter() - read + asked - start) / 200
    return np.median(times[1:], axis=0)


def main(draws: int = 10) -> None:
    heading(f"Learner (mean loss in dB, median of {draws} draws; toggle-and-keep and repeated sounding in brackets)")
    small, large = reading_times_us()
    measured = f"{large / small:.1f}x ({large:.0f} us against {small:.0f} us)"
    row("Time for a reading, N = 4,096 against 256", measured, "at most 20x", large <= 20 * small)
    with ProcessPoolExecutor() as pool:
        for label, scene, span, limit in CASES:
            losses = np.array(list(pool.map(draw, [scene] * draws, [span] * draws, range(draws))))
            ours, *others = np.median(losses, axis=0)
            measured = f"{ours:.2f}, worst {losses[:, 0].max():.2f} ({', '.join(f'{loss:.1f}' for loss in others)})"
            row(label, measured, f"at most {limit}" if limit else "ahead of toggling", ours <= (limit or others[0]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
