"""The learner on CSI: each packet has a random phase and slope, and its level is rounded to whole dB.

Usage: python csi.py [BANDS.npz]

The channels are built-in rooms, or a file's `h`: (cases, receiving antennas, transmitting antennas, subcarriers, 257).
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys

import numpy as np

from report import heading, row
from risctl import Learner
from risctl.arrays import decibels
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World
from rooms import surface

BAND_HZ = 5.3e9 + 1.25e6 * (np.arange(32) - 15.5)


def packet(world: World, states: np.ndarray) -> np.ndarray:
    values = np.atleast_2d(world.read(states))
    phase, slope = world.rng.uniform(0, 2 * np.pi), 0.2 * world.rng.normal()
    level_db = decibels(np.mean(np.abs(values) ** 2))
    return (
        values * np.exp(1j * (phase + slope * np.arange(values.shape[1]))) * 10 ** ((round(level_db) - level_db) / 20)
    )


def learned(world: World, patterns: int, **goal) -> np.ndarray:
    learner = Learner(world.surface, "csi", **goal)
    for _ in range(patterns):
        learner.tell(states := learner.ask(), packet(world, states))
    return learner.best()


def band_loss_db(links: np.ndarray, seed: int, patterns: int = 64) -> float:
    world = World(surface(16), [links[None]], ReceiverModel("complex"), seed)
    return decibels(world.optimal_powers().mean() / np.mean(np.abs(world.field(learned(world, patterns))) ** 2))


def capacity_share(on, links: np.ndarray, seed: int, patterns: int = 512) -> float:
    """Of the gain over random patterns that the true channel allows, at 20 dB of SNR. `links` is (2, 2, F, 1 + N)."""
    world = World(on, [links.reshape(4, *links.shape[2:])], ReceiverModel("complex"), seed)
    goal = {"objective": "capacity", "transmitters": 2, "noise": world.random_powers().mean() / 100}

    def capacity(states: np.ndarray) -> float:
        h = world.field(states).T.reshape(-1, 2, 2)
        return np.log2(np.linalg.det(np.eye(2) + h @ h.conj().swapaxes(1, 2) / (2 * goal["noise"])).real).mean()

    random = np.mean([capacity(states) for states in world.rng.integers(0, 2, (100, on.size))])
    best = on.optimise(world.channel[..., 0], world.channel[..., 1:], **goal).states
    return (capacity(learned(world, patterns, **goal)) - random) / (capacity(best) - random)


def main(file: str | None = None) -> None:
    heading("Learner on CSI")
    rooms = (Room(surface(16), seed, 4, BAND_HZ).channel().reshape(2, 2, len(BAND_HZ), -1) for seed in range(6))
    cases = np.load(file)["h"].astype(complex) if file else np.array(list(rooms))
    losses = [band_loss_db(links, seed) for seed, links in enumerate(cases.reshape(-1, *cases.shape[3:]))]
    median = np.median(losses)
    row("Band power after 64 patterns", f"loses {median:.2f} dB, worst {max(losses):.2f}", "at most 0.6", median <= 0.6)
    shares = [capacity_share(surface(16), links, seed) for seed, links in enumerate(cases)]
    median = np.median(shares)
    row("2 x 2 capacity after 512", f"{median:.0%} of the gain, least {min(shares):.0%}", "80%", median >= 0.8)


if __name__ == "__main__":
    main(*sys.argv[1:])
