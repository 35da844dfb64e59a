"""What a set of readings says of a board: its states, dead elements and wiring, and the profile that holds them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.calibration.device import Device
from risctl.calibration.measurements import Measurements, to_toml
from risctl.calibration.profile import DEAD_FORMAT, FORMAT, Profile
from risctl.errors import InputError, RisctlError
from risctl.estimation.dead_elements import dead_elements
from risctl.estimation.geometry import Place
from risctl.estimation.states import StateFit, fit_states, order_of, scaled_like, unlike
from risctl.measuring.significance import DEAF_METER
from risctl.measuring.wiring import changed_keys, groups_on, likely_wirings
from risctl.surfaces.board import Board

MAX_GROUPS = 1024
"""The fit's time grows with the cube of their number."""
LEAST_EXPLAINED = 0.7
MAX_STATE_ERROR = 0.07
"""Of the states' spread. That is 4 degrees, and the true error may be twice the estimate."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `Client.calibrate` found. `profile` is the text of the new profile, whose states are `coefficients` (K,).

    State k acts as state `order[k]` of the old profile. `dead` and `undetermined` list elements in the front view of
    the config as it is. `wiring` has the keys to change in the config: none if it is right, and None if that cannot be
    told. The gains are in dB over random patterns.
    """

    profile: str
    coefficients: Complexes
    order: list[int]
    dead: list[int]
    undetermined: list[int]
    wiring: dict[str, Any] | None
    wiring_note: str
    explained: float
    state_error: float
    readings: int
    warnings: tuple[str, ...]
    board: Board
    fit: StateFit
    link: int
    """The frequency that `fit`, `coefficients` and the gains are for, as an index."""
    frequency_hz: float | None
    old_gain_db: float | None = None
    new_gain_db: float | None = None

    @property
    def is_inverted(self) -> bool:
        """Whether inverting every bit on the wire would put the old profile's states in order."""
        codes, old = self.board.device.codes.tolist(), nominal_states(self.board, self.frequency_hz)
        inverse = [code ^ (1 << self.board.device.bits) - 1 for code in codes]
        if self.order == sorted(self.order) or set(inverse) != set(codes):
            return False
        return unlike(old[self.order], old[[codes.index(code) for code in inverse]]) < 1e-6


def fewest_readings(board: Board, is_complex: bool) -> int:
    """Twice as many numbers as there are unknowns, and enough left over to test the fit."""
    groups = int(board.groups.max()) + 1
    if board.levels < 2 or not 2 <= groups <= MAX_GROUPS:
        raise InputError(
            f"calibrating takes 2 to {MAX_GROUPS} elements or groups, with 2 states or more; "
            f"board {board.name} has {groups}, with {board.levels}"
        )
    return max(64, (groups + board.levels) * (2 if is_complex else 4))


def diagnose(
    board: Board,
    patterns: Ints,
    readings: Array,
    frequencies_hz: Floats | None = None,
    places: tuple[Place, Place] | None = None,
    name: str = "calibrated",
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """From the board's patterns (M, N), and responses or magnitudes (M, frequencies). RisctlError if they show none."""
    powers, old = not np.iscomplexobj(readings), board.device.profile
    states = patterns[:, np.unique(board.groups, return_index=True)[1]]
    if len(states) < (fewest := fewest_readings(board, not powers)):
        raise RisctlError(f"{len(states)} readings are too few to calibrate this board; it takes at least {fewest}")
    if unseen := sorted(set(range(board.levels)) - set(np.unique(states).tolist())):
        raise RisctlError(f"no pattern puts board {board.name} in state {unseen[0]}; take readings with `calibrate`")
    usable = np.flatnonzero((readings != readings[0]).any(axis=0))
    if not usable.size:
        raise RisctlError(f"every reading was the same: {DEAF_METER}")
    link, hz = int(readings.std(axis=0).argmax()), board.device.frequency_hz
    if frequencies_hz is not None:
        link = int(usable[np.abs(frequencies_hz[usable] - (hz or frequencies_hz.mean())).argmin()])
        hz = float(frequencies_hz[link])
    fit = fit_states(states, readings[:, link], nominal := nominal_states(board, hz))
    if doubt := _doubt(fit, powers):
        raise RisctlError(doubt)

    warnings = []
    mounted, conjugates, wiring, wiring_note = _wiring(board, fit, places, hz, powers)
    fit = min((fit.conjugate() if flag else fit for flag in conjugates), key=lambda one: unlike(one.w, nominal))
    if len(conjugates) > 1 and board.levels > 2:
        warnings.append(
            "powers do not tell these states from their mirror image, such as an inverted board's, so the one nearer "
            "the old profile was taken. `sound` and `track` work with either, but `steer` does not. "
            "Antennas near the board settle it, given --tx-m and --rx-m"
        )
    if frequencies_hz is None and readings.shape[1] > 1 and board.levels > 2:
        warnings.append(f"the meter names no frequencies, so these are the states at point {link}; --band names them")
    order = order_of(fit.w, nominal)
    dead, undetermined = _dead(board, mounted, fit)

    tables = {hz: scaled_like(fit.w, nominal[order]) if board.levels > 2 else nominal}
    if frequencies_hz is not None and board.levels > 2:
        for side in (usable[usable > link], usable[usable < link][::-1]):
            last = fit  # Starting from the neighbour also keeps to the same one of the two mirror images.
            for at in side:
                if not _doubt(one := fit_states(states, readings[:, at], last.w, any_order=False), powers):
                    last, at_hz = one, float(frequencies_hz[at])
                    tables[at_hz] = scaled_like(one.w, nominal_states(board, at_hz)[order])
                if progress:
                    progress(len(tables), len(usable))
        if left_out := len(frequencies_hz) - len(tables):
            warnings.append(f"{left_out} frequencies are left out, where the readings do not show the states")
        known, carrier = [one or 0 for one in tables], board.mounting.frequency_hz
        if carrier and not min(known) <= carrier <= max(known):
            warnings.append(f"the profile does not cover the board's frequency_hz; set that to {hz!r}")

    # An element that the old profile lists stays listed, unless it has now responded.
    silent = board.own_index[dead | undetermined]
    stuck = {n: {"element": n} for n in board.own_index[dead].tolist()}
    stuck |= {entry.element: dict(entry) for entry in old.stuck if entry.element in silent}
    keys = old.model_dump() | {"name": name, "stuck": [stuck[n] for n in sorted(stuck)]}
    keys["format"] = DEAD_FORMAT if any(entry.get("state") is None for entry in stuck.values()) else FORMAT
    made = f"by `risctl calibrate` on {date.today()}, from {len(states)} {'powers' if powers else 'responses'}"
    keys["description"] = f"The states of {old.name}, with dead elements sought {made}"
    if board.levels > 2:
        axis = sorted(tables, key=lambda one: one or 0)
        found = Measurements([""] * board.levels, np.array(axis) if hz else None, np.array([tables[f] for f in axis]))
        keys |= {"model": None, "credit": "", "measured": found.profile(name=name, rows=1, columns=1).measured}
        keys["description"] = f"Measured over the air {made}. Relative: its scale and offset are those of {old.name}"
    return Calibration(
        to_toml(Profile.parse(keys), warnings),
        tables[hz],
        order.tolist(),
        np.flatnonzero(dead).tolist(),
        np.flatnonzero(undetermined).tolist(),
        wiring,
        wiring_note,
        fit.explained,
        fit.w_error,
        len(states),
        tuple(warnings),
        board,
        fit,
        link,
        hz,
    )


def nominal_states(board: Board, hz: float | None) -> Complexes:
    profile = board.device.profile
    return (Device(profile, hz) if len(profile.measured) > 1 else board.device).coefficients


def _doubt(fit: StateFit, powers: bool) -> str | None:
    """Why the readings do not support this fit, if so."""
    if not fit.explained >= LEAST_EXPLAINED:
        return (
            f"the best fit predicts only {max(0, fit.explained):.0%} of the variation in readings that it has not "
            "seen. Keep the room still, shield the antennas from each other, raise --settle if the readings lag, "
            f"and {DEAF_METER}"
        )
    if not fit.w_error <= MAX_STATE_ERROR:
        direct_db = 20 * np.log10(abs(fit.c + fit.w.mean() * fit.h.sum()) / np.linalg.norm(fit.h) / fit.w.std())
        strong = f". The direct channel is {direct_db:.0f} dB over the surface's: shield it, or measure with a VNA"
        return (
            f"the readings leave the states uncertain by {fit.w_error:.0%}, and {MAX_STATE_ERROR:.0%} is the most "
            "allowed; raise --readings" + strong * bool(powers and direct_db > 6)
        )
    return None


def _wiring(
    board: Board, fit: StateFit, places: tuple[Place, Place] | None, hz: float | None, powers: bool
) -> tuple[Board, set[bool], dict[str, Any] | None, str]:
    """The likeliest mounting, whether the fit may need conjugating, the keys to change, and that in words."""
    either = {False, powers}
    if not places:
        return board, either, None, "not tested; give --tx-m and --rx-m"
    if not (likely := likely_wirings(board, fit.h, *places, hz, powers)):
        return board, either, None, "cannot tell: no wiring matches a line of sight; check the places, and clear it"
    best, conjugates = likely[0], {wiring.conjugate for wiring in likely}
    if any(wiring.board is not best.board for wiring in likely):
        own = any(wiring.board is board for wiring in likely)
        note = "the config's among them" if own else "and the config's is none of them"
        advice = "Move an antenna nearer, and off the board's axes and diagonals"
        count = len({id(wiring.board) for wiring in likely})
        return best.board, conjugates, None, f"cannot tell: these places fit {count} wirings, {note}. {advice}"
    keys = changed_keys(board, best.board)
    verdict = "not as in the config; once mended, it" if keys else "as in the config; it"
    return best.board, conjugates, keys, f"{verdict} matches the line of sight by {best.match:.0%}"


def _dead(board: Board, mounted: Board, fit: StateFit) -> tuple[Array, Array]:
    """Masks (N,) of the dead and the undetermined. Neighbours are those of the board as it is really `mounted`."""
    tall, wide = (size or whole for size, whole in zip(mounted.mounting.group, mounted.shape, strict=True))
    grid = groups_on(mounted, board).reshape(mounted.shape)[::tall, ::wide]
    dead, undetermined = dead_elements(np.abs(fit.h)[grid], np.asarray(fit.h_error)[grid])
    return np.isin(board.groups, grid[dead]), np.isin(board.groups, grid[undetermined])
