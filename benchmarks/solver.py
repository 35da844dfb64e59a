"""Solver speed through the public `Solver.solve`, as ratios of medians with the contenders interleaved."""

import cmath
import math
import time
from collections.abc import Callable

import numpy as np

from report import heading, row
from risctl import Solver
from risctl.arrays import Complexes, gaussian
from risctl.calibration.model import model_coefficients

W = model_coefficients(levels=4, phase_range_deg=200, beta_min=0.5)  # Convex and counter-clockwise.
EDGES = W - np.roll(W, 1)
BOUNDARIES = np.angle(EDGES) - np.pi / 2
Contender = Callable[[complex, Complexes], object]


def numpy_sweep(h0: complex, h: Complexes) -> tuple[np.ndarray, float]:
    crossings = (np.angle(h)[:, None] + BOUNDARIES) % (2 * np.pi)
    start = (crossings.argmin(axis=1) - 1) % len(W)
    order = np.argsort(crossings, axis=None)
    totals = np.abs(h0 + (h * W[start]).sum() + np.cumsum((h[:, None] * EDGES).ravel()[order]))
    best = totals.argmax()
    return (start + np.bincount(order[: best + 1] // len(W), minlength=len(h))) % len(W), totals[best] ** 2


def numpy_eapq(h0: complex, h: Complexes) -> np.ndarray:
    return np.argmax(((h * np.conj(h0))[:, None] * W).real, axis=1)


def python_loop(h0: complex, channel: Complexes) -> tuple[list[int], float]:
    h, w, boundaries = channel.tolist(), W.tolist(), BOUNDARIES.tolist()
    crossings, states, total = [], [], complex(h0)
    for n, value in enumerate(h):
        phase = cmath.phase(value)
        own = [((phase + s) % math.tau, n, k) for k, s in enumerate(boundaries)]
        crossings += own
        states.append((min(own)[2] - 1) % len(w))
        total += value * w[states[n]]
    crossings.sort()
    best, steps = abs(total), 0
    for step, (_, n, k) in enumerate(crossings, 1):
        total += h[n] * (w[k] - w[k - 1])
        if abs(total) > best:
            best, steps = abs(total), step
    for _, n, k in crossings[:steps]:
        states[n] = k
    return states, best**2


def rayleigh(size: int) -> Complexes:
    return gaussian(np.random.default_rng(size), 20, size + 1)


def medians(*entries: tuple[Contender, Complexes], rounds: int = 15) -> list[float]:
    """Microseconds a call. Each contender takes a turn over 20 different channels in every round."""
    times: list[list[float]] = [[] for _ in entries]
    for _ in range(rounds):
        for (contender, channels), taken in zip(entries, times, strict=True):
            for channel in channels:
                h0, h = channel[0], channel[1:]
                start = time.perf_counter()
                contender(h0, h)
                taken.append(time.perf_counter() - start)
    return [1e6 * float(np.median(taken)) for taken in times]


def main() -> None:
    solver = Solver(W)

    def versus(
        label: str, channels: Complexes, other: Contender, target: float, ours: Contender = solver.solve
    ) -> None:
        mine, theirs = medians((ours, channels), (other, channels))
        row(
            label,
            f"{theirs / mine:.1f}x ({mine:.1f} us against {theirs:.0f} us)",
            f"{target}x",
            theirs / mine >= target,
        )

    for channel in rayleigh(256):  # The contenders must solve the same problem.
        for exact in (numpy_sweep, python_loop):
            assert math.isclose(exact(channel[0], channel[1:])[1], solver.solve(channel[0], channel[1:]).power)

    heading(f"Solver ({solver.kernel} kernel, K = 4)")
    for size, target in ((256, 5), (1024, 8), (4096, 15)):
        versus(f"Algorithm 1 against the numpy sweep, N = {size}", rayleigh(size), numpy_sweep, target)
    versus("Algorithm 1 against one-line numpy EAPQ, N = 4096", rayleigh(4096), numpy_eapq, 1)
    versus("Algorithm 1 against the plain Python loop, N = 1024", rayleigh(1024), python_loop, 100)
    versus(
        "EAPQ against one-line numpy EAPQ, N = 4096",
        rayleigh(4096),
        numpy_eapq,
        1,
        lambda h0, h: solver.solve(h0, h, "eapq"),
    )
    small, large = medians((solver.solve, rayleigh(4096)), (solver.solve, rayleigh(40960)))
    row("Time per element, N = 40960 against 4096", f"{large / small / 10:.2f}x", "at most 1.5x", large / small <= 15)
    phases = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, (20, 1)))
    for name, step in (("coinciding", 0), ("evenly spread", 2 * np.pi / 4096), ("steered", 1.234)):
        channels = phases * np.append(0, np.exp(1j * step * np.arange(4096)))
        versus(f"Line of sight ({name}) against the numpy sweep, N = 4096", channels, numpy_sweep, 1)


if __name__ == "__main__":
    main()
