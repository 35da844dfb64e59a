"""The patterns that a sounding shows. A longer sequence with the same seed begins with the shorter one."""

from typing import TYPE_CHECKING

import numpy as np

from risctl.arrays import Ints
from risctl.beamforming.theory import best_subset
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface


def default_count(surface: "Surface", kind: str) -> int:
    if kind == "complex":
        return max(16, 1 << (2 * surface.group_count - 1).bit_length())
    return max(64, 4 * surface.group_count)


def design(surface: "Surface", kind: str, count: int, seed: int, every_state: bool = True) -> Ints:
    """(count, N) states. Only readings of every state can show that the profile is wrong.

    Files of earlier releases follow the design without `every_state`, which keeps to the two states of a board that lie
    furthest apart, or four for powers.
    """
    if seed < 0:
        raise InputError(f"seed must not be negative; got {seed}")
    rng, groups = np.random.default_rng(seed), surface.group_count
    if kind == "complex":
        order = 1 << groups.bit_length()
        picks = np.vstack([_hadamard(order, groups, min(order, count - done), rng) for done in range(0, count, order)])
    else:
        picks = rng.integers(0, 12, (count, groups))  # 12 divides evenly among 1 to 4 states.
    parts = []
    for number, (board, part) in enumerate(zip(surface.boards, surface.slices, strict=True)):
        states = best_subset(board.device.coefficients, 2 if kind == "complex" else 4)
        if every_state and states.size < board.levels:
            # In each run of as many patterns as there are states, an element takes each state once.
            draws = np.random.default_rng([seed, 1 + number]).random((-(-count // board.levels), board.levels, groups))
            parts.append(draws.argsort(axis=1).reshape(-1, groups)[:count, surface.groups[part]])
        else:
            parts.append(states[picks[:, surface.groups[part]] % states.size])
    return np.hstack(parts)


def _hadamard(order: int, columns: int, rows: int, rng: np.random.Generator) -> Ints:
    """Sylvester's matrix, shuffled and with columns negated: drift then looks like noise, and no row is all off."""
    chosen = rng.permutation(order)[:rows, None] & (1 + rng.permutation(order - 1)[:columns])
    picks: Ints = (np.bitwise_count(chosen) + rng.integers(0, 2, columns)) % 2
    return picks
