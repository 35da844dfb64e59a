"""Measuring the channel through a live daemon: show patterns, read a meter, fit, and apply the optimum."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.links import check_size
from risctl.beamforming.objectives import Objective, Optimum
from risctl.errors import InputError, RisctlError
from risctl.estimation.csi_fitting import check_packet
from risctl.estimation.designs import default_count, design
from risctl.estimation.fitting import (
    MAX_VALUES,
    MIN_READINGS,
    POOR_EXPLAINED,
    WRONG_PROFILE,
    Fit,
    check_unknowns,
    reading_powers,
)
from risctl.files.output import check_output
from risctl.instruments.command import FLOOR_DB
from risctl.instruments.meter import Meter, Stage
from risctl.learning.fitting import fit
from risctl.learning.reading import Kind
from risctl.logs.sounding_file import SoundingFile
from risctl.measuring.bench import Bench, leased
from risctl.measuring.confirmation import MAX_GAIN_ERROR_DB, confirm
from risctl.measuring.nulling import finish_nulls
from risctl.measuring.series import read_series

NULL_READINGS = 16
"""A null lies near the meter's noise, so its depth is a mean of so many."""


@dataclass(frozen=True, eq=False)
class Sounding:
    """What a sounding found: the `fit`, and the best `states` (N,), which the surface now holds.

    Gains are in dB over `baseline_db`, the mean power of the sounding's own patterns. Of its `readings`, `resumed` came
    from an earlier run. With several receivers, those gains are of the served ones together, or of all if none is
    served. `predicted_gains_db` and `measured_gains_db` (receivers,) have each one's gain, or its null's depth.

    >>> result = client.sound(lambda: client.simulate(2, [1, 1, 1, -1, -1, -1]), kind="complex")
    >>> abs(result.measured_gain_db - result.predicted_gain_db) < 0.1
    True
    """

    fit: Fit
    states: Ints
    baseline_db: float
    predicted_gain_db: float
    measured_gain_db: float
    readings: int
    resumed: int
    warnings: tuple[str, ...]
    predicted_gains_db: Floats | None = None
    """(receivers,)"""
    measured_gains_db: Floats | None = None
    """(receivers,)"""
    missed: tuple[int, ...] = ()
    """The nulls that were measured above `null_db`."""
    optimum: Optimum | None = None
    """The search's own result; None for one tone at one receiver, whose pattern is exact for the fit."""
    confirmed: bool = False
    """Whether the model predicted both the held-out readings and the gain. If not, a better pattern may exist."""


def sound(
    client: Stage,
    meter: Meter,
    *,
    kind: Kind = "power",
    readings: int | None = None,
    settle_s: float = 0,
    seed: int = 0,
    save: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
    **goal: Any,
) -> Sounding:
    """Show a sequence of patterns, read `meter` for each, fit the channel, and hold the best pattern.

    `meter()` gives a power in dB, or a complex response if `kind` or the meter's own attribute `kind` is
    "complex". For "csi" it gives a packet, as for `fit`. It is called `settle_s` seconds after each pattern is
    confirmed. `readings` defaults to 4 an element, or 2 for complex; `seed` chooses the patterns. Readings go to the
    CSV file `save` as they come, and a second call resumes from it. `progress(done, total)` follows each.

    If the pattern proves no better than random ones, the surface is given back, and RisctlError names the likely cause.

    A meter may give (receivers, frequencies) values, and name the latter in its attribute `frequencies_hz`. `goal` is
    any of `Surface.optimise`'s `objective`, `weights`, `nulls`, `null_db`, `noise` and `transmitters`. Nulls take up
    to 208 more readings, which correct the fit around the chosen pattern.

    >>> result = client.sound(lambda: client.simulate(2, [1, 1, 1, -1, -1, -1]), kind="complex", readings=32)
    >>> result.readings, result.warnings
    (32, ())
    """
    if save:
        check_output(Path(save), suffixes=(".csv", ".txt"))
    bench = Bench(client, meter, kind, settle_s)
    surface = bench.surface
    kind = bench.spec.kind
    frequencies_hz = bench.meter.frequencies_hz
    count = default_count(surface, kind) if readings is None else readings
    check_unknowns(surface.group_count)
    if not MIN_READINGS <= count <= MAX_VALUES // surface.size:
        raise InputError(f"this surface takes {MIN_READINGS} to {MAX_VALUES // surface.size} readings; got {count}")
    patterns = design(surface, kind, count, seed)

    def check_shape(reading: Array) -> None:
        """Refuse at once what the fit or the search would refuse at the end."""
        Objective(len(reading), **goal).check_phases(bench.spec.is_complex)
        check_size((*reading.shape, surface.size), surface.coefficients.shape[1])
        surface.band(frequencies_hz, reading.shape[1])
        if kind == "csi":
            check_packet(reading)

    def comparable(values: Array) -> Array:
        """Packets of CSI share no phase, so the checks of a pattern go by their powers."""
        return np.maximum(decibels(np.abs(values) ** 2), FLOOR_DB) if kind == "csi" else values

    def read_all(shown: list[Ints]) -> Array:
        return comparable(bench.read_all(shown))

    setup = bench.sounding_setup()
    earlier = design(surface, kind, count, seed, every_state=False)
    opened = SoundingFile(Path(save), kind, patterns, setup, frequencies_hz, None, earlier) if save else nullcontext()
    with opened as file, leased(client, keep=True):
        if file:
            file.start()
            patterns = np.asarray(file.patterns)
        resumed = len(file.readings) if file else 0
        values = read_series(bench, patterns, file, progress, check_shape)
        named = {"power_db" if kind == "power" else "response": values}
        found = fit(surface, patterns, frequencies_hz=frequencies_hz, progress=None, kind=kind, **named)
        objective = Objective(values.shape[1], **goal)
        optimum = found.optimise(surface, **goal) if goal or found.h.ndim > 1 else None
        if optimum and objective.null.any():
            optimum = finish_nulls(found, surface, optimum, read_all, goal)
        best = optimum or found.best(surface)
        last = read_all([best.states] * (NULL_READINGS if objective.null.any() else 1))
        baselines, served = np.asarray(found.baselines_db), objective.weights > 0
        expected = decibels(best.powers if isinstance(best, Optimum) else np.array([best.power])) - baselines
        if file:  # Even if the check fails, so that the next run does not resume from a broken meter's readings.
            file.finish()
        enough = count >= default_count(surface, kind)
        sounded = patterns, comparable(values)
        gains, problem = confirm(found, best.states, expected, last, served, sounded, read_all, enough)
        if problem:
            raise RisctlError(problem + f". The readings are in {save}" * bool(save))

    baseline, predicted, measured = (
        float(decibels(reading_powers(baselines + gain)[served].mean())) for gain in (0, expected, gains)
    )
    predicted, measured = predicted - baseline, measured - baseline
    missed = tuple(np.flatnonzero(objective.null & (gains > objective.null_db)).tolist())
    warnings = list(found.warnings)
    # What two states do at another frequency is only another channel, which the fit finds.
    tuned = any(board.levels > 2 and len(board.device.profile.measured) > 1 for board in surface.boards)
    if tuned and frequencies_hz is None and values.shape[2] > 1:
        warnings.append(
            "the meter names no frequencies, so the states are taken to reflect alike at all; --band names them"
        )
    for receiver in missed:
        warnings.append(
            f"the null at receiver {receiver} was measured at {gains[receiver]:.1f} dB, not {objective.null_db:g} dB"
            + "; a power meter reads no lower than its own noise" * (kind != "complex")
        )
    agrees = abs(predicted - measured) <= MAX_GAIN_ERROR_DB or objective.minimises
    if not agrees:
        causes = "the channel has moved, the meter saturates, or the fit is poor"
        if WRONG_PROFILE in warnings:
            causes = "the profile is the likely cause"
        elif surface.coefficients.shape[1] > 2:
            causes = f"the profile is wrong, {causes}"
        warnings.append(f"the measured gain is {measured - predicted:+.1f} dB from the predicted one; {causes}")
    poor = served & (np.asarray(found.explained_each) < POOR_EXPLAINED)
    if poor.any() and not poor[served].all():
        warnings.append(f"the model does not explain receiver(s) {np.flatnonzero(poor).tolist()}: out of reach?")
    if file:
        warnings += file.warnings
    return Sounding(
        found,
        best.states,
        baseline,
        predicted,
        measured,
        count,
        resumed,
        tuple(warnings),
        expected,
        gains,
        missed,
        optimum,
        confirmed=bool(agrees and not poor.any() and WRONG_PROFILE not in warnings),
    )
