"""`risctl.fit`: a channel fitted element by element, or as a few paths where readings are too few for that."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, decibels
from risctl.errors import InputError
from risctl.estimation.coverage import Coverage
from risctl.estimation.fitting import POOR_EXPLAINED, Fit, fit_elements, unexplained
from risctl.estimation.geometry import Place
from risctl.learning.bearing import NO_PATH, STANDS_OUT, Bearing, bearing
from risctl.learning.control_lines import ControlLines
from risctl.learning.path_fit import PathFit, Readings
from risctl.learning.path_search import PathSearch
from risctl.learning.waves import Waves
from risctl.surfaces.surface import Surface

MOST_PATTERNS = 512
"""That paths are fitted to, as the time grows with the cube of their number."""
FOLDS, REFITTED = 5, 750
"""Few patterns can spare none, so they get more folds: as many as fit this number of readings in all."""
LEAST_EXPLAINED = 0.2
"""Of held-out variation. Below it, the strongest path of the fit may be chance."""
ROUNDS = 8
"""Of choosing the paths and their powers. Each may take in one more path."""


def fit(
    coefficients: ArrayLike | Surface,
    states: ArrayLike,
    *,
    response: ArrayLike | None = None,
    power_db: ArrayLike | None = None,
    frequencies_hz: ArrayLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    tx_m: ArrayLike | None = None,
    kind: str | None = None,
) -> Fit:
    """Fit h0 and h to `states` (M, N) with M complex `response` values, or M values of `power_db`.

    `coefficients` is (K,) or (N, K), as for Solver. The readings of one pattern are averaged, and count as one.
    Elements that always switch together share their sum equally. `progress(done, total)` follows a fit of powers.

    Readings may be (M, receivers, frequencies) or (M, receivers); with `frequencies_hz`, (M, frequencies) too. Give a
    Surface as `coefficients` then, and each frequency has the profile's coefficients there. With `kind="csi"`, a
    response is a packet, (subcarriers,) or (links, subcarriers), whose phase and slope mean nothing.

    A Surface with a pitch and a frequency lets one link be fitted as a few paths, from far fewer readings. With `tx_m`,
    the transmitter's position, the result then has the receiver's `direction`.

    >>> states = np.random.default_rng(0).integers(0, 2, (40, 4))
    >>> risctl.fit([1, -1], states, response=1 + (1 - 2 * states) @ [1, 2, 3, 4]).h.real.round(3)
    array([1., 2., 3., 4.])
    """
    transmitter = None if tx_m is None else Place.of("transmitter", None, tx_m)
    found = fit_elements(coefficients, states, response, power_db, frequencies_hz, progress, kind)
    try:
        if not isinstance(surface := coefficients, Surface) or found.h.ndim > 1:
            raise InputError("it takes a Surface, and one receiver at one frequency")
        lines = ControlLines(surface)
        waves = Waves(surface, lines.grids(), transmitter)
    except InputError as error:
        return replace(found, direction_note=f"no direction: {error}" if transmitter else None)
    patterns, is_complex = np.asarray(states).astype(np.intp), response is not None
    coverage = Coverage(surface.coefficients, patterns, is_complex)
    if not (coverage.too_few and (patterns == patterns[:, surface.leaders][:, surface.groups]).all()):
        located = found
    else:
        read = np.asarray(response, np.complex128) if is_complex else 10 ** (np.asarray(power_db, np.float64) / 20)
        rows, values = coverage.averaged(read.ravel())
        features = lines.table[np.arange(lines.size), patterns[rows][:, surface.leaders]]
        located = _by_paths(found, coverage, lines, waves, features, values)
    if not (transmitter or located.by_paths):
        return found
    chosen = located if located.explained > max(found.explained, 0) else found
    return replace(chosen, **_direction(located, surface, lines, waves, lines.has_mirror and not is_complex))


def _by_paths(found: Fit, coverage: Coverage, lines: ControlLines, waves: Waves, features: Array, values: Array) -> Fit:
    """Each fold searches afresh, so it has seen none of the patterns that it predicts."""
    used = np.random.default_rng(0).permutation(len(values))[:MOST_PATTERNS]
    scale = np.abs(values).max()
    features, values = features[used], values[used] / scale
    if len(values) < 2 * FOLDS or not np.ptp(np.abs(values)):
        return found
    fields = np.empty(len(values), dtype=np.complex128)
    folds = max(FOLDS, REFITTED // len(values))
    for fold in range(min(folds, len(values))):
        held = np.arange(len(values)) % folds == fold
        channel = _paths(waves, features[~held], values[~held])
        fields[held] = channel[0] + features[held] @ channel[1:]
    error = np.mean(np.abs((fields if np.iscomplexobj(values) else np.abs(fields)) - values) ** 2)
    explained = float(1 - error / values.var())
    h0, h = lines.channel(scale * _paths(waves, features, values))
    poor = [*coverage.shortage(), unexplained(explained)] if explained < POOR_EXPLAINED else []
    return replace(
        found,
        h0=h0,
        h=h,
        by_paths=True,
        nmse_db=float(decibels(error / np.mean(np.abs(values) ** 2))),
        median_error_db=float(np.median(np.abs(decibels(np.abs(fields) ** 2) - decibels(np.abs(values) ** 2)))),
        explained=explained,
        explained_each=np.array([explained]),
        warnings=(*poor, *coverage.blind_spots()),
    )


def _paths(waves: Waves, features: Array, values: Array) -> Complexes:
    """The channel, as `ControlLines` has it."""
    readings = Readings(1, features.shape[1], len(values), np.iscomplexobj(values))
    for row, value in zip(features, values, strict=True):
        readings.add(row[None], value[None])
    search = PathSearch(waves)
    search.update(readings)
    paths = PathFit(readings, waves, search.likeliest())
    paths.solve()
    for _ in range(ROUNDS):
        paths.adapt(None)
    return np.append(paths.direct, paths.lines / np.sqrt(features.shape[1]))


def _direction(found: Fit, surface: Surface, lines: ControlLines, waves: Waves, mirrored: bool) -> dict[str, Any]:
    channel = np.append(0, (found.h / lines.channel(np.ones(1 + lines.size, np.complex128))[1])[surface.leaders])
    channel[0] = found.h0 - lines.channel(channel)[0]
    seen = lines.at_focus(channel)[2] if mirrored else channel[1:]
    explains = found.explained >= LEAST_EXPLAINED
    if waves.hinted:
        towards = bearing(waves, seen, mirrored) if explains else Bearing(None, NO_PATH)
        return {"direction": towards.degrees, "direction_note": towards.note}
    strongest = np.array([np.abs(waves.fields(waves.lenses * seen.conj())).argmax()])
    _, tilts, gain = waves.refined(waves.wave(strongest)[0], seen, shapes=2)
    sines = (waves.slopes(strongest)[0] + tilts / np.maximum(waves.places.std(axis=1), 1e-6)) / waves.wavenumber
    note = "its mirror image, with both signs changed, may fit as well" if mirrored else None
    if not explains or abs(gain) ** 2 * (1 + mirrored) < STANDS_OUT * np.mean(np.abs(seen) ** 2):
        note = "no path stands out, so this one may be chance"
    return {"path_sines": tuple(sines.tolist()), "direction_note": note}
