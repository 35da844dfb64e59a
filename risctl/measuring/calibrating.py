"""Calibrating a board through a live daemon: show random patterns, read a meter, diagnose, and check the result."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Ints, decibels
from risctl.beamforming.solver import Solver
from risctl.errors import InputError, RisctlError
from risctl.estimation.designs import design
from risctl.estimation.fitting import MAX_VALUES
from risctl.estimation.geometry import Aperture, Place
from risctl.estimation.regression import fit_quickly
from risctl.files.notes import Note
from risctl.files.output import check_output
from risctl.instruments.meter import Meter, Stage
from risctl.learning.reading import Kind
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.logs.sounding_file import SoundingFile, digest
from risctl.logs.sounding_format import FORMAT, TITLE, check_format, read_saved
from risctl.measuring.bench import Bench, leased, wiring_of
from risctl.measuring.confirmation import MAX_GAIN_ERROR_DB
from risctl.measuring.diagnosis import Calibration, diagnose, fewest_readings, nominal_states
from risctl.measuring.series import read_series
from risctl.measuring.significance import reads_higher
from risctl.surfaces.board import Board
from risctl.surfaces.surface import Surface

CHECKS = 16
"""The check reads the old profile's pattern, the new one's and a random one so many times, in turn."""
WORSE_DB = 1
"""A new profile that gains this much less than the old one is refused."""


def _chosen(
    surface: Surface, name: str | None, tx_m: ArrayLike | None, rx_m: ArrayLike | None
) -> tuple[Board, slice, tuple[Place, Place] | None]:
    """The board to calibrate, its part of a pattern, and the antennas' places."""
    if name is None and len(surface.boards) > 1:
        raise InputError(f"name the board to calibrate, with --board: {', '.join(b.name for b in surface.boards)}")
    number = 0 if name is None else surface.index_of(name)
    if (tx_m is None) != (rx_m is None):
        raise InputError("testing the wiring takes both antennas' places: --tx-m and --rx-m")
    places = None
    if tx_m is not None:
        Aperture(surface.part(name))  # It names what the config lacks, before any reading is taken.
        places = Place.of("transmitter", None, tx_m), Place.of("receiver", None, rx_m)
    return surface.boards[number], surface.slices[number], places


def _first_receiver(values: Array, is_csi: bool) -> Array:
    """Responses or magnitudes (M, frequencies). Packets of CSI share no phase."""
    values = values[:, 0] if values.ndim == 3 else values.reshape(len(values), -1)[:, :1]
    return np.abs(values) if is_csi else values if np.iscomplexobj(values) else 10 ** (values / 20)


def calibrate(
    client: Stage,
    meter: Meter,
    *,
    kind: Kind = "power",
    readings: int | None = None,
    board: str | None = None,
    tx_m: ArrayLike | None = None,
    rx_m: ArrayLike | None = None,
    name: str = "calibrated",
    settle_s: float = 0,
    seed: int = 0,
    save: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """See `Client.calibrate`."""
    if save:
        check_output(Path(save), suffixes=(".csv", ".txt"))
    bench = Bench(client, meter, kind, settle_s)
    surface, kind, frequencies_hz = bench.surface, bench.spec.kind, bench.meter.frequencies_hz
    own, part, places = _chosen(surface, board, tx_m, rx_m)
    alone = Surface([own])
    fewest, most = fewest_readings(own, kind == "complex"), MAX_VALUES // surface.size
    count = min(2 * fewest, most) if readings is None else readings
    if not fewest <= count <= most:
        raise InputError(f"this board takes {fewest} to {most} readings; got {count}")

    def on_surface(patterns: Ints) -> Ints:
        """Other boards stay in state 0, and so are a part of the direct channel."""
        return np.pad(patterns, ((0, 0), (part.start, surface.size - part.stop)))

    drawn = design(alone, "power", count + CHECKS, seed)
    patterns, shown = drawn[:count], on_surface(drawn[:count])
    # A file with no frequencies keeps only a digest of this, which must be checked later without the meter.
    setup = bench.sounding_setup()[: 1 + len(surface.boards) if frequencies_hz is None else None]
    setup += ["csi"] * (kind == "csi")  # Its columns are named as those of responses.
    opened = SoundingFile(Path(save), kind, shown, setup, frequencies_hz) if save else nullcontext()
    with opened as file, leased(client):
        if file:
            file.start()
        values = read_series(bench, shown, file, progress, lambda one: alone.band(frequencies_hz, one.shape[1]))
        values = _first_receiver(values, kind == "csi")
        try:
            found = diagnose(own, patterns, values, frequencies_hz, places, name, progress)
        except RisctlError:
            if file:  # So that the next run does not resume from a broken meter's readings.
                file.finish()
            raise

        # The old profile gets the pattern that a sounding with these readings would choose.
        old, fit = nominal_states(own, found.frequency_hz), found.fit
        old_best = Solver(old, kernel="numpy").solve(
            *fit_quickly(old[patterns[:, alone.leaders]], values[:, found.link])
        )
        new_best = Solver(fit.w, kernel="numpy").solve(fit.c, fit.h)
        chosen = [best.states[alone.groups] for best in (old_best, new_best)]
        check = bench.read_all(on_surface(np.array([one for fresh in drawn[count:] for one in (fresh, *chosen)])))
        if file:  # Only now: a run that was stopped in the fit or the check resumes with all its readings.
            file.finish()

    powers = np.abs(_first_receiver(check, kind == "csi")[:, found.link]).reshape(CHECKS, -1).T ** 2
    baseline = np.mean(np.abs(values[:, found.link]) ** 2)
    old_db, new_db, predicted_db = decibels(np.array([*np.median(powers[1:], axis=1), new_best.power]) / baseline)
    if not reads_higher(powers[2], powers[0], 1) or new_db < old_db - WORSE_DB:
        raise RisctlError(
            f"the new profile fails its check: its pattern gains {new_db:+.1f} dB, where {predicted_db:+.1f} dB was "
            f"predicted and the old profile's gains {old_db:+.1f} dB. Keep the room and the meter steady, and try again"
        )
    warnings = [*found.warnings, *(file.warnings if file else ())]
    if abs(new_db - predicted_db) > MAX_GAIN_ERROR_DB:
        warnings.append(
            f"the gain is {new_db - predicted_db:+.1f} dB from the predicted one; "
            "the channel has moved, the meter saturates, or the elements couple"
        )
    return replace(found, old_gain_db=float(old_db), new_gain_db=float(new_db), warnings=tuple(warnings))


def calibrate_from_file(
    path: Path,
    surface: Surface,
    is_csi: bool,
    note: Note,
    *,
    board: str | None,
    tx_m: ArrayLike | None,
    rx_m: ArrayLike | None,
    name: str,
    progress: Callable[[int, int], None],
) -> Calibration:
    own, part, places = _chosen(surface, board, tx_m, rx_m)
    data = read_readings(path, surface, ReadingOptions(), note).gathered(True)
    if not _has_same_wiring(path, surface):
        raise InputError(
            f"{path} was taken with another wiring or frequency, or by `sound` with an instrument; "
            "give --config as it was then, or take new readings"
        )
    patterns = data.states if data.states.shape[1] == surface.size else data.states[:, surface.groups]
    values = _first_receiver(data.values, is_csi or data.is_csi)
    return diagnose(own, patterns[:, part], values, data.axis_hz, places, name, progress)


def _has_same_wiring(path: Path, surface: Surface) -> bool:
    """Once the config is mended, the saved patterns no longer mean the elements that they meant."""
    wirings = [wiring_of(board) for board in surface.boards]
    with open(path, "rb") as file:
        title = file.readline(200).decode("latin-1")
    if not title.startswith(TITLE):
        return True
    if check_format(path) != FORMAT:
        return any(digest([simulated, *wirings]) in title for simulated in (False, True))
    setup = read_saved(path).head.get("setup")
    return not isinstance(setup, list) or setup[1 : 1 + len(wirings)] == wirings
