"""A channel estimate from patterns and their readings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, Ints, decibels
from risctl.errors import InputError
from risctl.estimation.regression import fit_complex, fit_magnitudes

MIN_READINGS = 10
MAX_UNKNOWNS = 4096
MAX_VALUES = 1 << 26
POOR_EXPLAINED = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted channel, `h0` and `h` (N,), with its errors on readings that the fit predicting them had not seen.

    `nmse_db` is the squared error over the readings' power, `median_error_db` the typical error of a predicted level,
    and `explained` the share of the variation that is predicted. Read `warnings` before trusting it.

    >>> states = np.random.default_rng(0).integers(0, 2, (40, 4))
    >>> found = risctl.fit([1, -1], states, response=1 + (1 - 2 * states) @ [1, 2, 3j, 4])
    >>> round(found.explained, 3), found.warnings
    (1.0, ())
    """

    h0: complex
    h: Complexes
    nmse_db: float
    """Squared error over the readings' power: of the complex value, or of the amplitude for power readings."""
    median_error_db: float
    explained: float
    """The share of the variation between readings that is predicted: 1 is all, and 0 or less is none."""
    warnings: tuple[str, ...]


def fit(
    coefficients: ArrayLike, states: ArrayLike, *, response: ArrayLike | None = None, power_db: ArrayLike | None = None
) -> Fit:
    """Fit h0 and h to `states` (M, N) with M complex `response` values, or M values of `power_db`.

    `coefficients` is (K,) or (N, K), as for Solver. Elements that always switch together share their sum equally.

    >>> states = np.random.default_rng(0).integers(0, 2, (40, 4))
    >>> risctl.fit([1, -1], states, response=1 + (1 - 2 * states) @ [1, 2, 3, 4]).h.real.round(3)
    array([1., 2., 3., 4.])
    """
    if (response is None) == (power_db is None):
        raise InputError("give either response or power_db")
    is_complex = response is not None
    table, patterns = _checked_patterns(coefficients, states)
    readings = _checked_readings(response if is_complex else power_db, len(patterns), is_complex)
    features = table[np.arange(len(table)), patterns]
    moving = (features != features[0]).any(axis=0)
    unknowns = np.unique(patterns[:, moving], axis=1).shape[1]
    if not unknowns:
        raise InputError("every pattern reflects the same, so the readings say nothing about the elements")
    check_unknowns(unknowns)

    scale = np.abs(readings).max()
    readings = readings / scale
    h0, found, predicted = (fit_complex if is_complex else fit_magnitudes)(features[:, moving], readings)
    h = np.zeros(len(table), dtype=np.complex128)
    h[moving] = found * scale
    error = np.mean(np.abs(predicted - readings) ** 2)
    explained = float(1 - error / np.var(readings)) if np.var(readings) > 1e-24 else 0.0

    warnings = []
    needed = unknowns + 1 if is_complex else 3 * unknowns
    if len(readings) < needed:
        warnings.append(
            f"too few readings: {len(readings)} for {unknowns} unknown elements. Take at least {needed}, and "
            f"{(2 if is_complex else 4) * unknowns} for a good pattern, or group the elements"
        )
    if explained < POOR_EXPLAINED:
        warnings.append(
            f"the model does not explain the readings: it predicts {max(explained, 0):.0%} of their variation. Look "
            "for noise, drift, readings out of step with the patterns, a wrong profile, or too few readings"
        )
    if not is_complex and readings.min() * scale > 1 and scale < 10 ** (1 / 20):
        warnings.append("every reading is between 0 and 1 dB; if they are linear powers, give 10 log10 of them")
    idle = ~moving & (table != table[:, :1]).any(axis=1)
    if idle.any():
        warnings.append(f"{idle.sum()} element(s) never changed state; their h is set to 0 and their share is in h0")
    median_error_db = float(np.median(np.abs(decibels(np.abs(predicted) ** 2) - decibels(np.abs(readings) ** 2))))
    nmse_db = float(decibels(error / np.mean(np.abs(readings) ** 2)))
    return Fit(complex(h0 * scale), h, nmse_db, median_error_db, explained, tuple(warnings))


def check_unknowns(count: int) -> None:
    if count > MAX_UNKNOWNS:
        raise InputError(f"{count} elements switch on their own; the limit is {MAX_UNKNOWNS}, so group them")


def reading_powers(readings: Array) -> Array:
    """Complex responses, or real powers in dB, as linear power."""
    return np.abs(readings) ** 2 if np.iscomplexobj(readings) else 10 ** (readings / 10)


def gain_db(power: float, readings: Array) -> float:
    """A power over the mean power of some readings."""
    return float(decibels(power) - decibels(reading_powers(readings).mean()))


def _checked_patterns(coefficients: ArrayLike, states: ArrayLike) -> tuple[Complexes, Ints]:
    try:
        table, patterns = np.asarray(coefficients, dtype=np.complex128), np.asarray(states, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("coefficients and states must be regular arrays of numbers") from None
    if patterns.ndim != 2 or len(patterns) < MIN_READINGS:
        raise InputError(f"states must be (M, N) with at least {MIN_READINGS} readings; got {patterns.shape}")
    if patterns.size > MAX_VALUES:
        raise InputError(f"readings x elements is {patterns.size}; the limit is {MAX_VALUES}")
    if table.ndim not in (1, 2) or table.shape[:-1] not in ((), patterns.shape[1:]) or not np.isfinite(table).all():
        raise InputError(f"coefficients must be finite, of shape (K,) or ({patterns.shape[1]}, K); got {table.shape}")
    if (wrong := np.argwhere(~np.isin(patterns, np.arange(table.shape[-1])))).size:
        raise InputError(f"states{wrong[0].tolist()} is not a state from 0 to {table.shape[-1] - 1}")
    return np.broadcast_to(table, (patterns.shape[1], table.shape[-1])), patterns.astype(np.intp)


def _checked_readings(values: ArrayLike | None, count: int, is_complex: bool) -> Array:
    name, readings = "response" if is_complex else "power_db", np.squeeze(np.asarray(values))
    if readings.shape != (count,) or readings.dtype.kind not in "iuf" + "c" * is_complex:
        raise InputError(f"{name} must hold {count} {'complex' if is_complex else 'real'} numbers, one a pattern")
    if (wrong := np.flatnonzero(~(np.abs(readings) < np.float64(1e100 if is_complex else 1000)))).size:
        raise InputError(f"{name}[{wrong[0]}] is {readings[wrong[0]]}; remove that reading and its pattern")
    if is_complex and not readings.any():
        raise InputError("every response is 0; check the instrument")
    return readings.astype(np.complex128) if is_complex else 10 ** (readings.astype(np.float64) / 20)
