"""Files of patterns with what was measured for each."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels, pattern_array
from risctl.errors import InputError
from risctl.estimation.fitting import MIN_READINGS
from risctl.estimation.reading_limits import MAX_PRINTED_DB, usable
from risctl.files.array_files import array_format, open_variables
from risctl.files.headings import LOSS, advice_keeping, classify
from risctl.files.notes import Note, Understood, about, first_few, line_numbers
from risctl.files.parts import with_parts_joined
from risctl.files.selection import Selection, listing
from risctl.files.variable import Variable
from risctl.learning.reading import MAX_READING_VALUES, TOO_MANY_VALUES
from risctl.logs.codebook import look_up
from risctl.logs.reading_options import ReadingOptions, Readings, rows_at
from risctl.logs.reading_tables import read_table
from risctl.logs.sounding_exports import CSI_MARK, MARK
from risctl.logs.sounding_format import FORMAT, check_format, read_saved
from risctl.schema import located
from risctl.surfaces.pattern_files import stacked
from risctl.surfaces.state_values import as_states
from risctl.surfaces.surface import Surface

# Modems and drivers write 99, 127 or 255 for no reading. No pattern gains 60 dB over all the others.
_LEAST_HIGH_MARK_DB = 99
_MARK_GAP_DB = 60
# The floors of srsRAN, Wi-Fi drivers, modems and scripts. They are marks only far below every other reading.
_LOW_MARKS_DB = (-99.9, -127, -128, -140, -MAX_PRINTED_DB)
_LOW_GAP_DB = 30
_MOST_KINDS_OF_MARK = 4  # With more, the column holds something else.


def read_readings(path: Path, surface: Surface, options: ReadingOptions, note: Note) -> Readings:
    """States may be for elements or for groups."""
    if options.power_db and options.response:
        raise InputError("give --power-db or --response, not both")
    if options.first_id is not None and not options.codebook:
        raise InputError("--first-id says how a --codebook is numbered; give that too")
    with about(path), advice_keeping(options.fields):
        if array_format(path):
            data = _from_arrays(path, surface, options, note)
        elif check_format(path) == FORMAT:
            data = _from_sweep(path, surface, options, note)
        else:
            data = read_table(path, surface, options, note)
        data = _without_marks(path, data, note)
        _refuse_what_is_no_reading(path, data.values, note)
    return data


def _at_position(data: Readings, positions: list[str], wanted: str | None) -> Readings:
    return data.only(rows_at(positions, wanted)) if wanted is not None or len(set(positions) - {""}) > 1 else data


def _without_marks(path: Path, data: Readings, note: Note) -> Readings:
    """Leaves out the rows that lack a reading, or have a mark for none."""
    values = data.values
    kept = usable(values, values.dtype.kind == "c", stored=True)
    if values.dtype.kind != "c":
        is_floor = np.isin(values.round(4), _LOW_MARKS_DB)  # Single precision makes -99.9 into -99.9000015.
        usual = values[kept & ~is_floor & (values < _LEAST_HIGH_MARK_DB)]
        if usual.size > values.size / 2:
            kept &= values < max(_LEAST_HIGH_MARK_DB, usual.max() + _MARK_GAP_DB)
            kept &= ~is_floor | (values > usual.min() - _LOW_GAP_DB)
    rows = np.asarray(kept.all(axis=tuple(range(1, kept.ndim))))
    if rows.all():
        return data
    places = f"counting from 0: {first_few(np.flatnonzero(~rows).tolist())}"
    places = places if data.lines is None else line_numbers(data.lines[~rows].tolist())
    marks = np.unique(values[~kept & ~np.isnan(values)])
    example = f", such as {marks[0]:.5g}" if marks.size else ""
    problem = f"{path}: {np.sum(~rows)} of {len(rows)} rows are empty or have a mark for no reading{example} ({places})"
    if not rows.any() or marks.size > _MOST_KINDS_OF_MARK:
        raise InputError(f"{problem}; name what was measured, with --power-db or --response")
    note(f"{problem}, and are left out")
    return data.only(rows)


def _refuse_what_is_no_reading(path: Path, values: Array, note: Note) -> None:
    # Nothing measures 0 dB exactly, again and again, and far above all else. Once, it may be a normalised peak.
    zeros = np.sum(values == 0)
    if values.dtype.kind != "c" and zeros and values.any() and (values[values != 0] < -20).all():
        if zeros > 1:
            raise InputError(f"0 dB is likely a mark for no reading; remove the {zeros} such")
        note(f"{path}: one reading is 0 dB, far above all others; if that is a mark for no reading, remove it")
    if len(values) >= MIN_READINGS and (values == values.flat[0]).all():
        raise InputError(f"every reading is {values.flat[0]:g}; name what was measured, with --power-db or --response")


def _from_sweep(path: Path, surface: Surface, options: ReadingOptions, note: Note) -> Readings:
    if replace(options, position=None, second_axis=None) != ReadingOptions():
        note(f"{path} names its own columns, so the options on how to read it are ignored")
    saved = read_saved(path)
    # With no frequency axis, the surface's frequency decides how each state is taken to reflect.
    with suppress(LookupError, TypeError, ValueError):  # A sounding has no such record.
        for then, board in zip(saved.head["setup"]["boards"], surface.boards, strict=True):
            then_hz, now_hz = then["frequency_hz"], board.mounting.frequency_hz
            if saved.frequencies_hz is None and now_hz and not np.isclose(float(then_hz), now_hz):
                note(f"{path} was swept at {then_hz / 1e9:.9g} GHz, but the surface is set to {now_hz / 1e9:.9g} GHz")
                break
    data = Readings(saved.states, saved.values, axis_hz=saved.frequencies_hz, is_csi=saved.head["kind"] == "csi")
    return _at_position(data, [tag.position for tag in saved.tags], options.position)


def _from_arrays(path: Path, surface: Surface, options: ReadingOptions, note: Note) -> Readings:
    variables = with_parts_joined(open_variables(path))
    if "receiver_number" in variables:  # As `export` writes it.
        raise InputError("it mixes receivers; fit the recording itself, or export one with --receiver NAME")
    name = options.response or options.power_db or next((n for n in ("response", "power_db") if n in variables), None)
    if name is None or options.fields or not (options.states or "states" in variables):
        raise InputError(
            f"{path} holds {listing(variables)}. Name the patterns with --states, and the readings with --power-db "
            "or --response; each may be a slice such as 'A[:,0,:32]'" + ". Leave out --fields" * bool(options.fields)
        )
    readings, patterns = (Selection(variables, text) for text in (name, options.states or "states"))
    is_complex = bool(options.response) or (not options.power_db and name == "response")
    axis = _frequencies(variables, readings.shape[-1]) if len(readings.shape) > 1 else None
    # An export's axes are known, even those of length 1, which a selection drops.
    links = variables[name].shape[1:] if MARK in variables and name in variables else ()
    is_export = len(links) == 2
    if is_export and links[1] == 1:
        axis = Selection(variables, "frequencies_hz").read().ravel() if "frequencies_hz" in variables else None
    # Real columns could be anything, such as times beside powers. Complex ones are a sweep, unless the user says.
    told = is_export or axis is not None or options.second_axis or readings.is_complex
    several = told and len(readings.shape) in (2, 3) and readings.shape[0] in patterns.shape
    if not (len(readings.shape) == 1 or several) or readings.is_complex != is_complex:
        kind = "complex number" if is_complex else "real number in dB"
        advice = f"the file holds {listing(variables)}"
        if counts := [axis for axis, size in enumerate(readings.shape) if size in patterns.shape]:
            one = readings.narrowed({axis: "0" for axis in range(len(readings.shape)) if axis != counts[0]})
            advice += f". Choose them as with {'--response' if readings.is_complex else '--power-db'} '{one}'"
            advice += ", or keep all of (patterns, receivers, frequencies) with --band or --objective"
        raise InputError(f"{name} must hold one {kind} for each pattern; {advice}")
    if not is_export and np.prod(readings.shape[1:]) > MAX_READING_VALUES:
        raise InputError(f"{name}: {TOO_MANY_VALUES}")
    values = readings.read()
    states = _states(path, patterns, len(values), surface, options, note)
    if len(states) != len(values):
        raise InputError(f"{len(states)} patterns but {len(values)} readings; there must be one for each")
    meaning, values = ("response", values) if is_complex else _in_db(readings.name.rpartition(".")[2], values)
    used = f"patterns from {patterns}; {meaning} from {readings}"
    if several and is_export:
        values = values.reshape(-1, *links)
    elif several and values.ndim == 2:
        values = values[..., None] if axis is None and options.second_axis == "receivers" else values[:, None]
    used += f", as {values.shape[1]} receiver(s) at {values.shape[2]} frequencies" if several else ""
    note(Understood(f"{path}: {used} (--states, --power-db and --response change this)"))
    if several:
        if axis is None and values.shape[2] > 1 and options.second_axis != "frequencies":
            note(f"{path} names no frequencies, so the states are taken to reflect alike at all; --band names them")
        data = Readings(states, values, axis_hz=axis, is_csi=CSI_MARK in variables)
    else:
        data = Readings(states, values, _frequencies(variables, len(values)))
    positions: Any = Selection(variables, "position").read().ravel() if {MARK, "position"} <= set(variables) else []
    if len(positions) not in (0, len(values)):
        raise InputError("it is a sweep over positions; choose one with --position, not with a slice")
    return _at_position(data, [f"{number:.12g}" for number in positions], options.position)


def _in_db(name: str, values: Array) -> tuple[str, Array]:
    """What an array of levels is, by its name, and its values as powers in dB."""
    heading = classify(0, name)
    if LOSS.search(name) and values.sum() > 0:
        return "loss in dB", -values
    if heading.role == "power" and heading.unit and not heading.unit.logarithmic and values.min() > 0:
        return f"power ({heading.unit.symbol})", decibels(values * heading.unit.scale)
    if "db" not in name.lower() and 0 < values.min() < values.max() < 1:
        raise InputError(f"{name} lies between 0 and 1, which is unlike dB; save it as power_mw or power_db")
    return "power in dB", values


def _states(path: Path, chosen: Selection, count: int, surface: Surface, options: ReadingOptions, note: Note) -> Ints:
    rows: Array = chosen.read()
    rows = rows if rows.imag.any() else rows.real  # A slice of [states, s21] is complex.
    if options.codebook:
        return look_up([str(value) for value in rows.ravel().tolist()], options.codebook, surface, options, note)
    if rows.shape == (surface.group_count, count) and count != surface.group_count:
        rows = rows.T
    with located(f"{chosen.text}: "):
        try:
            rows = pattern_array(rows) if rows.shape == (count, surface.group_count) else stacked(rows, surface)
        except InputError as error:
            advice = "for a surface of another size, pass --rows and --columns"
            raise InputError(f"{error}; {'if they are IDs, pass --codebook' if rows.ndim == 1 else advice}") from None
    return as_states(rows, surface, options.state_values, lambda number: f"{path}, reading {number}")


def _frequencies(variables: Mapping[str, Variable], count: int) -> Floats | None:
    """An array of `count` frequencies."""
    for name in variables:
        heading = classify(0, name.rpartition(".")[2])
        if heading.role != "frequency" or (found := Selection(variables, name)).shape != (count,):
            continue
        values = found.read().real * (heading.unit.scale if heading.unit else 1.0)
        if (values >= 1e6).all():
            return np.asarray(values, dtype=np.float64)
        if np.ptp(values):
            raise InputError(f"{name} varies, and its unit is unclear; name it as frequency_hz or frequency_ghz")
    return None
