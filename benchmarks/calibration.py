"""Calibrating simulated boards over the air, from powers. Name cases to run only those, as in `64 256`."""

import sys
import time
from itertools import count, islice

import numpy as np

from report import heading, row
from risctl import RisctlError, Solver, Surface
from risctl.arrays import decibels
from risctl.estimation.designs import design
from risctl.estimation.geometry import Aperture, Place
from risctl.measuring.diagnosis import diagnose
from risctl.measuring.wiring import TURNS
from risctl.simulation.rooms import Room

RUNS = 10
NOISE_DB = 0.1
DEAD_SHARE = 0.02
BOARD = {"profile": "ideal-2bit", "frequency_hz": 5.3e9, "pitch_mm": (28, 28)}
OFF_AXIS = 0.2
"""In the sum of the antennas' sines: how far from the board's axes and diagonals the manual asks for."""
CASES = {  # The side, readings an element, the direct channel over a random pattern's field in dB, and which rooms.
    "64": (8, 8, 0, "placed"),
    "256": (16, 8, 0, "placed"),
    "64-any": (8, 8, 0, "any"),
    "256-any": (16, 8, 0, "any"),
    "10dB": (8, 8, 10, "placed"),
    "20dB": (8, 8, 20, "placed"),
    "20dB-more": (8, 64, 20, "placed"),
}


def rooms(surface, which):
    """Any, or those that are "placed" off the axes, with a line of sight that brings most of the surface's power."""
    aperture = Aperture(surface)
    for seed in count():
        room = Room(surface, seed)
        places = Place.of("tx", None, room.tx_m), Place.of("rx", None, room.rx_m()[0])
        channel, line = room.channel()[0, 0], aperture.path(places[0]) * aperture.path(places[1])
        in_sight = abs(np.vdot(line, channel[1:])) ** 2 > 0.5 * np.vdot(line, line).real * surface.size
        across, up = np.abs(sum(place / np.linalg.norm(place) for place in (room.tx_m, room.rx_m()[0])))[:2]
        if which == "any" or (in_sight and min(across, up, abs(across - up)) > OFF_AXIS):
            yield seed, channel, places


def trial(surface, seed, channel, places, per_element, direct_db):
    rng, board = np.random.default_rng(seed), surface.boards[0]
    w = rng.permutation(rng.uniform(0.5, 1, 4) * np.exp(1j * np.radians(90 * np.arange(4) + rng.uniform(-30, 30, 4))))
    keys = TURNS[rng.integers(len(TURNS))] | {"alternate_rows": bool(rng.integers(2))}
    truth = Surface.from_profile(**BOARD, rows=board.shape[0], columns=board.shape[1], **keys).boards[0]
    h = channel[1:][np.argsort(truth.own_index)]
    dead = rng.choice(h.size, round(DEAD_SHARE * h.size), replace=False)
    c = np.exp(1j * np.angle(channel[0])) * np.linalg.norm(h) * w.std() * 10 ** (direct_db / 20)
    c = c if direct_db else c * min(1, abs(channel[0] / c))
    c += h[dead] @ w[rng.integers(4, size=dead.size)]
    h[dead] = 0
    patterns = design(surface, "power", per_element * h.size, seed)
    readings = np.abs(c + w[patterns] @ h) * 10 ** (NOISE_DB * rng.normal(size=len(patterns)) / 20)
    started = time.process_time()
    try:
        found = diagnose(board, patterns, readings[:, None], None, places)
    except RisctlError:
        return None
    seconds = time.process_time() - started
    # Where the result says that it may be the mirror image, it is judged as the better of the two.
    images = [found.coefficients, *[found.coefficients.conj()] * bool(found.warnings)]
    errors = []
    for image in images:
        basis = np.column_stack([image, np.ones(4)])
        errors.append(np.abs(basis @ np.linalg.lstsq(basis, w)[0] - w).max())
    chosen = Solver(found.fit.w).solve(found.fit.c, found.fit.h).states
    loss = decibels(Solver(w).solve(c, h).power / abs(c + w[chosen] @ h) ** 2)
    told = found.wiring is not None
    right = told and found.wiring == {key: value for key, value in keys.items() if value}
    hits = np.isin(found.dead, dead)
    return min(errors), loss, hits.sum() / dead.size, (~hits).sum(), right, told and not right, seconds


def main():
    for name in sys.argv[1:] or CASES:
        side, per_element, direct_db, which = CASES[name]
        surface = Surface.from_profile(**BOARD, rows=side, columns=side)
        runs = [trial(surface, *room, per_element, direct_db) for room in islice(rooms(surface, which), RUNS)]
        heading(f"{name}: N = {side**2}, {per_element} N powers, direct channel {direct_db:+} dB")
        row("Refused", f"{runs.count(None)} of {RUNS}")
        if not any(runs):
            continue
        error, loss, found, false, right, wrong, seconds = np.array(list(filter(None, runs)), dtype=float).T
        row(
            "Largest error of a state",
            f"{np.median(error):.3f}, worst {error.max():.3f}",
            "0.03",
            np.median(error) <= 0.03,
        )
        row("Loss", f"{np.median(loss):.3f} dB, worst {loss.max():.3f}", "0.2 dB", np.median(loss) <= 0.2)
        row("Dead elements found", f"{found.mean():.0%} of all", "95%", found.mean() >= 0.95)
        row("False ones", f"{false.sum():.0f} in all", "at most 1 a run", false.max() <= 1)
        row("Wiring", f"{right.sum():.0f} right, {wrong.sum():.0f} wrong", "9 right", right.sum() >= 9)
        row("CPU time of the fit", f"{np.median(seconds):.1f} s", "30 s", np.median(seconds) < 30)


if __name__ == "__main__":
    main()
