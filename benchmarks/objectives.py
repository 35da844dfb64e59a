"""`Surface.optimise` against exhaustive search and long annealing, and its cost.

Usage: python objectives.py [DRAWS [MIMO.npz]]

The file has `h` (cases, receiving antennas, transmitters, frequencies, 257), with the direct channel first.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import itertools
import sys
import time
import tracemalloc
from functools import cache, partial
from unittest.mock import patch

import numpy as np

from annealing import annealed
from report import heading, row
from risctl import Solver, Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.designs import design
from risctl.simulation.fading import multipath
from risctl.simulation.world import ReceiverModel, World

GOALS = {
    "band power": {},
    "worst receiver": {"objective": "worst"},
    "rate": {"objective": "rate", "noise": 2.0},
    "capacity": {"objective": "capacity", "noise": 2.0, "transmitters": 2},
    "a null of 10 dB": {"nulls": [0], "null_db": -10},
}


def capacity(fields: np.ndarray, noise: float, transmitters: int = 2) -> np.ndarray:
    """By the textbook's formula, for fields (..., links, frequencies)."""
    h = fields.swapaxes(-1, -2).reshape(*fields.shape[:-2], fields.shape[-1], -1, transmitters)
    return np.log2(np.linalg.det(np.eye(h.shape[-2]) + h @ h.conj().mT / (transmitters * noise)).real).mean(axis=-1)


def share_of_the_best(goal: dict, seed: int, kernel: str = "auto") -> float:
    """The search's value over the exhaustive optimum's; 0 if it misses a null that can be had. Tests use it too."""
    rng = np.random.default_rng(seed)
    size, levels = [(12, 2), (10, 2), (9, 3), (7, 4)][seed % 4]
    table = rng.uniform(0.4, 1, levels) * np.exp(1j * np.linspace(0, rng.uniform(2, 5), levels))
    shape = (2, 1 + seed % 2) if "nulls" in goal else (4 + 2 * (seed % 3 == 0), 4) if "transmitters" in goal else (3, 4)
    h0, h = gaussian(rng, np.prod(shape)).reshape(shape), gaussian(rng, np.prod(shape) * size).reshape(*shape, size)
    patterns = np.array(list(itertools.product(range(levels), repeat=size)))
    fields = h0[..., None] + h @ table[patterns].T
    powers = np.abs(fields) ** 2
    means = powers.mean(axis=1)
    values = {"worst": means.min(axis=0), "rate": np.log2(1 + powers / 2).mean(axis=1).sum(axis=0)}.get(
        goal.get("objective"), means.sum(axis=0)
    )
    if "transmitters" in goal:
        values = capacity(np.moveaxis(fields, -1, 0), goal["noise"])
    if "nulls" in goal:
        allowed = max(means[0].mean() * 10 ** (goal["null_db"] / 10), means[0].min())
        values = means[1] * (means[0] <= allowed)
    with patch("risctl.beamforming.search.MAX_LISTED", 1):  # Otherwise it would try every pattern too.
        states = Solver(table, kernel=kernel).optimise(h0, h, **goal).states
    return values[np.ravel_multi_index(states, [levels] * size)] / values.max()


@cache
def surface_of(size: int) -> Surface:
    return Surface.from_profile("opensourceris", 5.53e9, rows=16, columns=size // 16)


def link(size: int, receivers: int, frequencies: int, taps: int, seed: int):
    values = multipath(np.random.default_rng([seed, taps]), receivers, frequencies, size + 1, taps)
    return values[..., 0].copy(), values[..., 1:].copy()


def band(count: int) -> np.ndarray:
    return np.linspace(5.43e9, 5.63e9, count)


def band_power(size: int, frequencies: int = 64, taps: int = 8, seed: int = 0):
    return partial(surface_of(size).optimise, *link(size, 1, frequencies, taps, seed), frequencies_hz=band(frequencies))


def times_us(*calls) -> np.ndarray:
    """Medians of rounds in which each call is repeated for 10 ms."""
    times = np.zeros((32, len(calls)))
    for turn in np.ndindex(times.shape):
        start, count = time.perf_counter(), 0
        while time.perf_counter() - start < 0.01:
            calls[turn[1]]()
            count += 1
        times[turn] = 1e6 * (time.perf_counter() - start) / count
    return np.median(times[1:], axis=0)


def peak_bytes(call) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def loss_row(label: str, losses: list[float], limit: float) -> None:
    row(label, f"{np.mean(losses):.3f} dB, worst {max(losses):.3f}", f"at most {limit} dB", np.mean(losses) <= limit)


def flipped(channel: np.ndarray, table: np.ndarray, rng, *setting) -> float:
    """The capacity after flipping single elements from a random start, until no flip gains."""
    states = rng.integers(0, 2, channel.shape[-1] - 1)
    field = channel[..., 0] + channel[..., 1:] @ table[states]
    best, before = capacity(field, *setting), 0
    while best > before:
        before = best
        for n, state in enumerate(states):
            tried = field + channel[..., 1 + n] * (table[1 - state] - table[state])
            if (value := capacity(tried, *setting)) > best:
                field, best, states[n] = tried, value, 1 - state
    return best


def mimo(path: str | None) -> None:
    """The SNR is 20 dB under random patterns, both for the capacity and in each packet of CSI."""
    surface, rng = surface_of(256), np.random.default_rng(0)
    cases = np.load(path)["h"] if path else [multipath(rng, 4, 32, 257, 4).reshape(2, 2, 32, 257) for _ in range(6)]
    table, leads, shares = surface.coefficients[0], [], []
    for seed, case in enumerate(cases):
        channel = case.reshape(-1, *case.shape[2:]).astype(complex)
        world = World(surface, [channel], ReceiverModel("csi"), seed)
        world.floor[:] = noise = world.random_powers().mean() / 100
        setting = noise, case.shape[1]
        goal = {"objective": "capacity", "noise": noise, "transmitters": case.shape[1]}
        search = partial(surface.optimise, channel[..., 0], channel[..., 1:], **goal)
        leads.append(round(search().value - max(flipped(channel, table, rng, *setting) for _ in range(5)), 9))
        patterns = design(surface, "csi", 512, seed)
        found = fit(surface, patterns, response=[world.read(states) for states in patterns], kind="csi")
        random = np.mean([capacity(world.field(states), *setting) for states in patterns])
        gain = capacity(world.field(found.optimise(surface, **goal).states), *setting) - random
        shares.append(gain / (search().value - random))
    measured = f"{np.mean(leads):+.3f} bit/s/Hz, worst {min(leads):+.3f}"
    row("Capacity against flipping single elements from five starts", measured, "no worse", np.mean(leads) >= 0)
    measured = f"{np.median(shares):.0%}, worst {min(shares):.0%}"
    row("Share of its gain from 512 patterns of CSI", measured, "80%", np.median(shares) >= 0.8)
    row("Time for capacity", f"{times_us(search)[0] / 1000:.0f} ms")


def main(draws: int = 10, mimo_file: str | None = None) -> None:
    heading(f"Objectives (losses are means of {draws} draws)")
    for name, goal in GOALS.items():
        share = np.mean([share_of_the_best(goal, seed) for seed in range(10 * draws)])
        row(f"Against exhaustive search: {name}", f"{share:.2%}", "99%", share >= 0.99)
    for size, taps in itertools.product((256, 1024), (4, 8, 16)):
        calls = [band_power(size, 64, taps, seed) for seed in range(draws)]
        table = surface_of(size).band(band(64), 64)
        losses = [decibels(annealed(*call.args, table) / call().value) for call in calls]
        loss_row(f"Band power against annealing, N = {size}, {taps} taps", losses, 0.03)

    surface, wide = surface_of(256), band_power(256)
    h0, h = wide.args
    centre = [band_power(256, 64, 8, seed) for seed in range(draws)]
    table, losses = surface.band(band(64), 64)[:, 0], []
    for call in centre:
        states = surface.solve(call.args[0][0, 32], call.args[1][0, 32]).states
        fields = call.args[0][0] + (call.args[1][0] * table[:, states]).sum(axis=1)
        losses.append(decibels(call().value / np.mean(np.abs(fields) ** 2)))
    row("What the centre subcarrier's optimum loses, 8 taps", f"{np.mean(losses):.1f} dB")
    larger = {"elements": band_power(2560), "subcarriers": band_power(256, 640)}
    narrow, base, *times = times_us(partial(surface.solve, h0[0, 0], h[0, 0]), wide, *larger.values())
    measured = f"{base / narrow:.0f}x ({base:.0f} us against {narrow:.1f} us)"
    row("Band power's time against one narrowband solve", measured, "at most 200x", base <= 200 * narrow)
    for (name, call), cost in zip(larger.items(), times, strict=True):
        ratios = cost / base, peak_bytes(call) / peak_bytes(wide)
        row(
            f"Time and memory for ten times the {name}",
            "{:.1f}x and {:.1f}x".format(*ratios),
            "at most 15x",
            max(ratios) <= 15,
        )

    calls = [partial(surface.optimise, *link(256, 4, 1, 1, seed), "worst") for seed in range(draws)]
    losses = [decibels(annealed(*c.args[:2], surface.coefficients, True, 20_000) / c().value) for c in calls]
    loss_row("Worst of 4 receivers against annealing", losses, 0.3)
    nulled = [partial(surface.optimise, *link(256, 2, 1, 1, seed), nulls=[1]) for seed in range(draws)]
    found = [call() for call in nulled]
    losses = [np.inf if one.missed else decibels(one.upper_bound / one.value) for one in found]
    loss_row("One served and one at -40 dB, against the optimum with no null", losses, 0.3)
    hurried = [call(budget_ms=4.5) for call in nulled]
    row(
        "The same null with budget_ms = 4.5",
        f"met in {sum(not one.missed for one in hurried)} of {draws}",
    )
    for count in (2, 3, 4):
        found = [
            surface.optimise(*link(256, 1 + count, 1, 1, seed), nulls=range(1, 1 + count)) for seed in range(draws)
        ]
        shallowest = max(one.depths_db[1:].max() for one in found)
        loss = np.mean([decibels(one.upper_bound / one.value) for one in found])
        met = sum(not one.missed for one in found)
        row(
            f"One served and {count} at -40 dB",
            f"met in {met} of {draws}, worst {shallowest:.0f} dB; costs {loss:.2f} dB",
        )
    row(
        "Time for the worst of 4, and for the null",
        "{:.0f} ms and {:.0f} ms".format(*times_us(calls[0], nulled[0]) / 1000),
    )
    mimo(mimo_file)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
