"""A channel estimate from patterns and their readings."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from risctl.arrays import Array, Complexes, Floats, Ints, decibels
from risctl.beamforming import search
from risctl.beamforming.links import Links, check_size
from risctl.beamforming.objectives import Objective, Optimum
from risctl.beamforming.solver import Solution, Solver
from risctl.errors import InputError
from risctl.estimation import csi_fitting
from risctl.estimation.band_fitting import fit_links, profile_is_off
from risctl.estimation.coverage import Coverage
from risctl.estimation.reading_limits import usable

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

MIN_READINGS = 10
MAX_UNKNOWNS = 4096
MAX_VALUES = 1 << 26
POOR_EXPLAINED = 0.5
WRONG_PROFILE = (
    "the profile does not fit: the states reflect otherwise than it says, which costs gain; "
    "check its phases, their order and the frequency"
)
_NEGLIGIBLE = 1e-10
_DIRECTIONS = 720


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted channel, `h0` and `h` (N,), with its errors on patterns that the fit predicting them had not seen.

    Of readings with several values, `h0` is (receivers, frequencies) and `h` (receivers, frequencies, N).
    `nmse_db` is the squared error over the readings' power, `median_error_db` the typical error of a predicted level,
    and `explained` the share of the variation that is predicted. Read `warnings` before trusting it.

    >>> states = np.random.default_rng(0).integers(0, 2, (40, 4))
    >>> found = risctl.fit([1, -1], states, response=1 + (1 - 2 * states) @ [1, 2, 3j, 4])
    >>> round(found.explained, 3), found.warnings
    (1.0, ())
    """

    h0: Any
    h: Complexes
    nmse_db: float
    """Squared error over the readings' power: of the complex value, or of the amplitude for power readings."""
    median_error_db: float
    explained: float
    """The share of the variation between readings that is predicted: 1 is all, and 0 or less is none."""
    warnings: tuple[str, ...]
    patterns: int = 0
    """How many distinct patterns were read."""
    baseline_db: float = 0
    """Their mean power."""
    allowed: NDArray[np.bool_] | None = None
    """(N, K): the states of each element whose effect the readings tell. None allows all."""
    frequencies_hz: Floats | None = None
    """(frequencies,), if they were given."""
    baselines_db: Floats | None = None
    """(receivers,): each one's mean power."""
    explained_each: Floats | None = None
    """(receivers,): each one's `explained`."""
    by_paths: bool = False
    """Whether it was fitted as a few paths, and not element by element."""
    direction: tuple[float, float] | None = None
    """The receiver's azimuth and elevation in degrees, given `tx_m`."""
    path_sines: tuple[float, float] | None = None
    """Without `tx_m`: the strongest path, as the sum of the two antennas' sines, to the right and upwards."""
    direction_note: str | None = None
    """Why there is neither, or why it is in doubt."""

    def optimise(self, surface: Surface, start: Ints | None = None, **goal: Any) -> Optimum:
        """As `surface.optimise`, among the states that are `allowed`. With a `start` (N,), it only climbs from there.

        `goal` is any of `objective`, `weights`, `nulls`, `null_db`, `noise` and `transmitters`.

        >>> surface = risctl.Surface.from_profile("ideal-1bit", rows=1, columns=3)
        >>> states = np.random.default_rng(0).integers(0, 2, (40, 3))
        >>> response = 1 + (1 - 2 * states) @ np.array([[1, 2, 1], [1, -2, 2]]).T
        >>> risctl.fit(surface, states, response=response).optimise(surface, nulls=[1]).states
        array([1, 0, 0])
        """
        h0 = np.atleast_2d(self.h0)
        h = self.h.reshape(*h0.shape, -1)
        allowed = np.ones(surface.coefficients.shape, dtype=bool) if self.allowed is None else self.allowed
        if allowed.shape != surface.coefficients.shape or h.shape[2] != surface.size:
            raise InputError(f"the fit is for {allowed.shape} elements and states, and this surface has others")
        objective = Objective(len(h0), **goal)
        if allowed.all() and start is None:
            return surface.search(h0, h, objective, self.frequencies_hz)
        shared = np.ones((surface.group_count, allowed.shape[1]), dtype=bool)
        np.logical_and.at(shared, surface.groups, allowed)
        stand_ins = _stand_ins(shared)
        table = surface.band(self.frequencies_hz, h.shape[1])
        table = np.broadcast_to(table, (len(table), *allowed.shape))
        table = np.take_along_axis(table, stand_ins[surface.groups][None], axis=2)
        links = Links(h0, h, table, surface.groups, surface.levels[surface.leaders])
        guide = Solver(surface.group_coefficients(table[len(table) // 2]), kernel="numpy")
        found = search.optimise(links, objective, guide, start=None if start is None else start[surface.leaders])
        return replace(found, states=surface.spread(stand_ins[np.arange(len(shared)), found.states]))

    def best(self, surface: Surface) -> Solution:
        """As `surface.solve(h0, h)`, among the states that are `allowed`: `states` (N,) and their linear `power`.

        >>> surface = risctl.Surface.from_profile("ideal-1bit", rows=1, columns=5)
        >>> states = np.random.default_rng(0).integers(0, 2, (40, 5)) | [0, 0, 0, 0, 1]
        >>> found = risctl.fit(surface.coefficients, states, response=20 + (1 - 2 * states) @ [1, -2, 3, 4, 5])
        >>> found.best(surface).states
        array([0, 1, 0, 0, 1])
        """
        if self.h.ndim > 1:
            raise InputError("this fit has several receivers or frequencies; choose its pattern with optimise()")
        if self.allowed is None or self.allowed.all():
            return surface.solve(self.h0, self.h)
        found = self.optimise(surface)
        return Solution(found.states, found.powers.item())


def fit_elements(
    coefficients: ArrayLike | Surface,
    states: ArrayLike,
    response: ArrayLike | None,
    power_db: ArrayLike | None,
    frequencies_hz: ArrayLike | None,
    progress: Callable[[int, int], None] | None,
    kind: str | None = None,
) -> Fit:
    """As `risctl.fit`, with each element an unknown of its own."""
    if (response is None) == (power_db is None):
        raise InputError("give either response or power_db")
    is_complex, is_csi = response is not None, kind == "csi"
    if kind not in (None, *(("complex", "csi") if is_complex else ("power",))):
        raise InputError(f'kind is "complex" or "csi" for responses, and "power" for powers; got {kind!r:.40}')
    if is_csi and np.asarray(response).ndim == 2:
        response = np.asarray(response)[:, None]
    surface: Any = coefficients if hasattr(coefficients, "band") else None
    if frequencies_hz is not None and not surface:
        raise InputError("frequencies_hz needs each frequency's coefficients; give a Surface in their place")
    table, patterns = _checked_patterns(surface.coefficients if surface else coefficients, states)
    readings = _checked_readings(response if is_complex else power_db, len(patterns), is_complex, frequencies_hz)
    receivers, count = readings.shape[1:]
    several = receivers * count > 1 or frequencies_hz is not None
    if several:
        check_size((receivers, count, len(table)), table.shape[1])
    tables = np.broadcast_to(surface.band(frequencies_hz, count) if surface else table, (count, *table.shape))
    coverage = Coverage(tables[count // 2], patterns, is_complex)
    check_unknowns(coverage.unknowns)
    moving, packets = coverage.moving, readings
    features = tables[count // 2, moving][np.arange(moving.sum()), patterns[:, moving]] if is_csi else table
    if is_csi:
        csi_fitting.check_packet(np.abs(packets).max(axis=0))
        readings = csi_fitting.in_phase(features, packets, progress)
    # Each receiver has its own scale, so that a weak one counts in the errors as much as a strong one.
    scales = np.abs(readings).max(axis=(0, 2))[:, None]
    rows, means = coverage.averaged(readings / scales)

    h = np.zeros((receivers, count, len(table)), dtype=np.complex128)
    h0, h[..., moving], predicted, outliers = fit_links(tables[:, moving], patterns[rows][:, moving], means, progress)
    if not several:
        h[0, 0] = _leaning(h0.item(), h[0, 0], table, coverage)
    kept = np.ma.masked_array(means, outliers)
    baselines = coverage.mean_powers(readings)
    if outliers.any():
        baselines = np.asarray((np.abs(kept) ** 2).mean(axis=(0, 2))) * scales[:, 0] ** 2
    variances = np.asarray(kept.var(axis=0).real.mean(axis=1))
    judged = means
    if is_csi:
        judged = packets[rows] / scales
        predicted, mean = (one / scales for one in csi_fitting.tested(features[rows], packets[rows], means * scales))
        variances = np.mean(np.abs(mean - judged) ** 2, axis=(0, 2), where=~np.isnan(mean) & ~outliers)
    held_out = ~np.isnan(predicted) & ~outliers
    errors = np.mean(np.abs(predicted - judged) ** 2, axis=(0, 2), where=held_out)
    explained, explained_each = float(_explained(errors.mean(), variances.mean())), _explained(errors, variances)

    warnings = coverage.shortage()
    link = explained_each.argmax(), count // 2
    good = ~outliers[:, *link]
    if coverage.tests_profile and profile_is_off(
        tables[link[1]], patterns[rows][good], means[good, *link], h0[link], h[link]
    ):
        warnings.append(WRONG_PROFILE)
    if explained < POOR_EXPLAINED:
        warnings.append(unexplained(explained))
    if not is_complex and readings.min() > 1 and scales.max() < 10 ** (1 / 20):
        warnings.append("every reading is between 0 and 1 dB; if they are linear powers, give 10 log10 of them")
    if outliers.any():
        warnings.append(f"{outliers.sum()} of {outliers.size} values were left out as outliers; look for interference")
    unread = coverage.unread.any(axis=1)
    if unread.any() and not several:
        unread = coverage.unread[
            np.arange(len(table)), _best_allowed(h0.item(), h[0, 0, :, None] * table, coverage.allowed)
        ]
    if unread.any():
        warnings.append(
            f"the best pattern {'may put' if several else 'puts'} {unread.sum()} element(s) in states that were never "
            "read, so its gain rests on the profile alone; take readings of every state"
        )
    predicted, powers = predicted[held_out], np.abs(judged[held_out]) ** 2
    return Fit(
        h0=h0 * scales if several else (h0 * scales).item(),
        h=h * scales[..., None] if several else h[0, 0] * scales[0],
        nmse_db=float(decibels(errors.mean() / powers.mean())),
        median_error_db=float(np.median(np.abs(decibels(np.abs(predicted) ** 2) - decibels(powers))[powers > 0])),
        explained=explained,
        warnings=(*warnings, *coverage.blind_spots()),
        patterns=coverage.distinct,
        baseline_db=float(decibels(baselines.mean())),
        baselines_db=decibels(baselines),
        frequencies_hz=None if frequencies_hz is None else np.array(frequencies_hz, dtype=np.float64, ndmin=1),
        allowed=coverage.allowed,
        explained_each=explained_each,
    )


def unexplained(explained: float) -> str:
    return (
        f"the model does not explain the readings: it predicts {max(explained, 0):.0%} of their variation. Look "
        "for noise, drift, readings out of step with the patterns, a wrong profile, or too few readings"
    )


def _explained(error: Any, variance: Any) -> Floats:
    return np.where(variance > 1e-24, 1 - error / np.maximum(variance, 1e-24), 0.0)


def _stand_ins(allowed: NDArray[np.bool_]) -> Ints:
    """Each state itself, or in place of one that is not allowed, the first that is."""
    return np.where(allowed, np.arange(allowed.shape[1]), allowed.argmax(axis=1)[:, None])


def _best_allowed(h0: complex, fields: Complexes, allowed: NDArray[np.bool_]) -> Ints:
    """`fields` (N, K) is what each state adds to h0."""
    stand_ins = _stand_ins(allowed)
    solver = Solver(np.take_along_axis(fields, stand_ins, axis=1), kernel="numpy")
    states: Ints = stand_ins[np.arange(len(fields)), solver.solve(h0, np.ones(len(fields))).states]
    return states


def _leaning(h0: complex, h: Complexes, table: Complexes, coverage: Coverage) -> Complexes:
    """An idle element's share is in h0, which holds only while it stays as it was.

    With an h of 0, a solver would move it to state 0. So it gets a negligible h that favours the measured state.
    """
    if not coverage.idle.any():
        return h
    fields = h[:, None] * table
    total = h0 + fields[np.arange(len(h)), _best_allowed(h0, fields, np.ones_like(coverage.allowed))].sum()
    turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    h = h.copy()
    for element in np.flatnonzero(coverage.idle):
        leads = table[element, coverage.allowed[element].argmax()] - table[element]
        margins = (turns[:, None] * leads[leads != 0]).real.min(axis=1)
        h[element] = _NEGLIGIBLE * total * turns[margins.argmax()]
    return h


def check_unknowns(count: int) -> None:
    if count > MAX_UNKNOWNS:
        raise InputError(f"{count} elements switch on their own; the limit is {MAX_UNKNOWNS}, so group them")


def reading_powers(readings: Array) -> Array:
    """Complex responses, or real powers in dB, as linear power."""
    return np.abs(readings) ** 2 if np.iscomplexobj(readings) else 10 ** (readings / 10)


def _checked_patterns(coefficients: Any, states: ArrayLike) -> tuple[Complexes, Ints]:
    try:
        table, patterns = np.asarray(coefficients, dtype=np.complex128), np.asarray(states, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("coefficients and states must be regular arrays of numbers") from None
    if patterns.ndim != 2:
        raise InputError(f"states must be (M, N) with at least {MIN_READINGS} readings; got {patterns.shape}")
    if len(patterns) < MIN_READINGS:
        raise InputError(
            f"a fit needs at least {MIN_READINGS} readings, and a good one 2 to 4 patterns an element; "
            f"got {len(patterns)} for {patterns.shape[1]} elements"
        )
    if patterns.size > MAX_VALUES:
        raise InputError(f"readings x elements is {patterns.size}; the limit is {MAX_VALUES}")
    if table.ndim not in (1, 2) or table.shape[:-1] not in ((), patterns.shape[1:]) or not np.isfinite(table).all():
        raise InputError(f"coefficients must be finite, of shape (K,) or ({patterns.shape[1]}, K); got {table.shape}")
    if (wrong := np.argwhere(~np.isin(patterns, np.arange(table.shape[-1])))).size:
        raise InputError(f"states{wrong[0].tolist()} is not a state from 0 to {table.shape[-1] - 1}")
    return np.broadcast_to(table, (patterns.shape[1], table.shape[-1])), patterns.astype(np.intp)


def _checked_readings(
    values: ArrayLike | None, count: int, is_complex: bool, frequencies_hz: ArrayLike | None
) -> Array:
    """Responses or amplitudes, (M, receivers, frequencies)."""
    name, readings = "response" if is_complex else "power_db", np.asarray(values)
    if np.squeeze(readings).shape == (count,):
        readings = readings.reshape(count, 1, 1)
    elif readings.ndim == 2:
        readings = readings[:, None] if np.size(np.asarray(frequencies_hz)) > 1 else readings[..., None]
    numeric = readings.size and readings.dtype.kind in "iuf" + "c" * is_complex
    if readings.ndim != 3 or len(readings) != count or not numeric:
        raise InputError(
            f"{name} must hold {count} {'complex' if is_complex else 'real'} numbers, one a pattern, "
            f"or be ({count}, receivers, frequencies)"
        )
    if (wrong := np.argwhere(~usable(readings, is_complex, stored=True))).size:
        raise InputError(f"{name}[{wrong[0, 0]}] is {readings[tuple(wrong[0])]}; remove that reading and its pattern")
    if is_complex and (silent := np.flatnonzero(~readings.any(axis=(0, 2)))).size:
        where = f" at receiver {silent[0]}" * (readings.shape[1] > 1)
        raise InputError(f"every response is 0{where}; check the instrument")
    return readings.astype(np.complex128) if is_complex else 10 ** (readings.astype(np.float64) / 20)


def __getattr__(name: str) -> Any:
    """`fit` was here in an earlier release, and programs may import it from here."""
    if name != "fit":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from risctl import fit

    return fit
