"""Measuring the channel through a live daemon: show patterns, read a meter, fit, and apply the optimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from risctl.arrays import Ints, decibels
from risctl.errors import InputError
from risctl.estimation.designs import default_count, design
from risctl.estimation.fitting import MAX_VALUES, MIN_READINGS, Fit, check_unknowns, fit
from risctl.files.output import check_output
from risctl.instruments.measuring import LEASE_S, measure
from risctl.instruments.meter import Meter, Stage
from risctl.logs.sounding_file import SoundingFile

SURPRISE_DB = 3


@dataclass(frozen=True, eq=False)
class Sounding:
    """What a sounding found: the `fit`, and the best `states` (N,), which the surface now holds.

    Gains are in dB over `baseline_db`, the mean power of the sounding's own patterns. Of its `readings`, `resumed` came
    from an earlier run.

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


def sound(
    client: Stage,
    meter: Meter,
    *,
    kind: Literal["power", "complex"] = "power",
    readings: int | None = None,
    settle_s: float = 0,
    seed: int = 0,
    save: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sounding:
    """Show a sequence of patterns, read `meter` for each, fit the channel, and hold the best pattern.

    `meter()` gives a power in dB, or a complex response with `kind="complex"`, and is called `settle_s` seconds after
    each pattern is confirmed. `readings` defaults to 4 an element for power and 2 for complex; `seed` chooses the
    patterns. Readings go to the CSV file `save` as they come, and a second call resumes from it.
    `progress(done, total)` follows each.

    >>> result = client.sound(lambda: client.simulate(2, [1, 1, 1, -1, -1, -1]), kind="complex", readings=32)
    >>> result.readings, result.warnings
    (32, ())
    """
    if kind not in ("power", "complex") or not 0 <= settle_s <= 3600 or seed < 0:
        raise InputError('kind is "power" or "complex", settle_s is 0 to 3600, and seed is not negative')
    if save:
        check_output(Path(save), suffixes=(".csv", ".txt"))
    surface = client.surface()
    count = default_count(surface, kind) if readings is None else readings
    check_unknowns(surface.group_count)
    if not MIN_READINGS <= count <= MAX_VALUES // surface.size:
        raise InputError(f"this surface takes {MIN_READINGS} to {MAX_VALUES // surface.size} readings; got {count}")
    patterns = design(surface, kind, count, seed)

    read = partial(measure, client, meter, kind, settle_s)

    # Readings hold for another profile, but not for another frequency or wiring, or a real meter after a simulated one.
    keys = {"frequency_hz", "transpose", "flip", "rotate", "invert"}
    setup = [hasattr(meter, "simulated"), *(board.mounting.model_dump(include=keys) for board in surface.boards)]
    with client.held(LEASE_S):
        file = SoundingFile(Path(save), kind, patterns, setup) if save else None
        taken = file.readings if file else []
        resumed = len(taken)
        for states in patterns[resumed:]:
            (file.add if file else taken.append)(read(states))
            if progress:
                progress(len(taken), count)
        values = np.array(taken) if kind == "complex" else np.real(taken)
        found = fit(
            surface.coefficients, patterns, progress=None, **{"response" if kind == "complex" else "power_db": values}
        )
        best = found.best(surface)
        last = read(best.states)
    if file:
        file.finish()
    client.push(best.states)  # The lease gave the surface back as it was; this hold outlasts the script.

    baseline = found.baseline_db
    predicted = float(decibels(best.power)) - baseline
    measured = float(decibels(abs(last) ** 2) if kind == "complex" else last.real) - baseline
    warnings = list(found.warnings)
    if abs(predicted - measured) > SURPRISE_DB:
        warnings.append(
            f"the measured gain is {measured - predicted:+.1f} dB from the predicted one; "
            "the channel has moved, the meter saturates, or the fit is poor"
        )
    if file and file.moved_to:
        warnings.append(f"{file.path} held a finished sounding, which is now {file.moved_to}")
    return Sounding(found, best.states, baseline, predicted, measured, count, resumed, tuple(warnings))
