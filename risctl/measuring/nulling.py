"""Finishing a null by measuring. A fit's small errors add up over the elements, and fill a null that it predicts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints, decibels
from risctl.beamforming.links import fields_of
from risctl.beamforming.objectives import Objective, Optimum
from risctl.estimation.fitting import Fit
from risctl.surfaces.surface import Surface

ROUNDS = 8
PROBES = 24
"""Patterns read in each round: the candidate, and neighbours of it."""
DEEPEST_NULL_DB = -300
"""The least that `Objective` takes."""
MARGIN_DB = 3
"""A correction aims this much deeper than was asked, to leave room for its own error."""
KEPT_SHARE = 0.8
"""Of the first pattern's value. With few elements, a climb to the nearest null can give up the served receiver."""
_NEWTON_STEPS = 8


def finish_nulls(
    found: Fit, surface: Surface, best: Optimum, read_all: Callable[[list[Ints]], Array], goal: dict[str, Any]
) -> Optimum:
    """Near one pattern the fit's error is nearly constant. Measure it there, add it to h0, and search again.

    The pattern returned is the best of those that were measured.
    """
    h0 = np.atleast_2d(found.h0)
    h = found.h.reshape(*h0.shape, -1)
    objective = Objective(len(h0), **goal)
    deeper: dict[str, Any] = goal | {"null_db": max(DEEPEST_NULL_DB, objective.null_db - MARGIN_DB)}
    table = surface.band(found.frequencies_hz, h.shape[1])
    baselines = 10 ** (np.asarray(found.baselines_db) / 10)
    rng = np.random.default_rng(0)
    tried: list[tuple[float, Optimum]] = []
    for _ in range(ROUNDS):
        probes = [best.states, *(_neighbour(best.states, surface, rng) for _ in range(PROBES - 1))]
        fields = np.array([fields_of(h0, h, table, states) for states in probes])
        error = _offset(fields, read_all(probes))
        depths = decibels((np.abs(fields[0] + error) ** 2).mean(axis=1) / baselines)
        tried.append((float(depths[objective.null].max()), best))
        if tried[-1][0] <= objective.null_db:
            break
        corrected = replace(found, h0=h0 + error, h=h)
        nearby = corrected.optimise(surface, best.states, **deeper)
        if np.array_equal(nearby.states, best.states):
            best = corrected.optimise(surface, **deeper)
        elif not objective.minimises and nearby.value < KEPT_SHARE * tried[0][1].value:
            best = max(nearby, corrected.optimise(surface, **deeper), key=lambda one: one.value)
        else:
            best = nearby
    return min(tried, key=lambda entry: entry[0])[1]


def _neighbour(states: Ints, surface: Surface, rng: np.random.Generator) -> Ints:
    """One group in another state: a known step, which shows the error's phase even to a power meter."""
    groups = states[surface.leaders]
    levels = surface.levels[surface.leaders]
    group = rng.integers(len(groups))
    groups[group] = (groups[group] + 1) % levels[group]
    return surface.spread(groups)


def _offset(fields: Complexes, readings: Array) -> Complexes:
    """(R, F): what to add to the predicted `fields` (probes, R, F) to explain the responses, or powers in dB."""
    if np.iscomplexobj(readings):
        return np.asarray((readings - fields).mean(axis=0))
    amplitudes = 10 ** (readings / 20)
    # Differences of powers are linear in the offset, which gives a start that needs no guess.
    excess = amplitudes**2 - np.abs(fields) ** 2
    offset = _along(2 * (fields - fields.mean(axis=0)), excess - excess.mean(axis=0))
    for _ in range(_NEWTON_STEPS):
        offset = offset + _along(np.exp(1j * np.angle(fields + offset)), amplitudes - np.abs(fields + offset))
    return offset


def _along(directions: Complexes, lengths: Floats) -> Complexes:
    """The least-squares z of Re(conj(directions) z) = lengths, over the first axis."""
    rows = np.moveaxis(np.stack([directions.real, directions.imag], axis=-1), 0, -2)
    parts = np.linalg.pinv(rows) @ np.moveaxis(lengths, 0, -1)[..., None]
    return np.asarray(parts[..., 0, 0] + 1j * parts[..., 1, 0])
