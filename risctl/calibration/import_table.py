"""Calibration from one table: a row, a block of rows or a pair of columns for each state, or one state's sweep."""

import re
from bisect import bisect
from itertools import islice
from pathlib import Path

import numpy as np

from risctl.arrays import Complexes, Floats, Ints, averaged
from risctl.calibration.measurements import Measurements, are_repeats
from risctl.calibration.table_states import States, states_of_rows
from risctl.calibration.table_values import half_of, reflections
from risctl.calibration.traces import chosen_trace, frequencies_in, settings_in, swept_labels, trace_in
from risctl.errors import InputError
from risctl.files.cells import has_thousands
from risctl.files.fields import Fields, Quantity, columns_of, listed
from risctl.files.frequency import likely_unit, radio_frequency
from risctl.files.headings import Column, renaming
from risctl.files.notes import Note, Understood
from risctl.files.table import Row, Table
from risctl.files.text import read_lines
from risctl.schema import located

MAX_ROWS = 200_000
_FRAME = re.compile(r"END|BEGIN( \w+)?|!.*")  # Keysight's lines around the data.
_TOUCHSTONE = re.compile(r"(?i)\s*#\s*[kmg]?hz\s+[syz]\s+(ma|db|ri)\b")


def import_table(path: Path, given: str | None, parameter: str | None, note: Note) -> Measurements:
    """`given` is the user's `--fields`. The sweep of one state has an empty label."""
    table = Table(path)
    blocks = _blocks(path)
    rows = list(islice((r for r in table if r.line not in blocks and not _FRAME.fullmatch(r.cells[0])), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS} rows; export a narrower band")
    if not rows:
        raise InputError(f"{path}: no rows of numbers found; the file is empty or is not a table")
    starts, texts = [0, *blocks], ["", *blocks.values()]
    heads = [texts[bisect(starts, row.line) - 1] for row in rows]
    if len(set(map(trace_in, blocks.values()))) > 1:  # Each block is of one trace, and the header of the first.
        kept = np.flatnonzero(chosen_trace(path, heads, parameter))
        rows = [rows[at] for at in kept]
        heads = [heads[at] for at in kept]
        parameter = None

    fields = Fields(table, given, rows)
    found = reflections(fields, parameter)
    frequencies = _frequencies(fields)
    values = np.array([[fields.value(row, quantity) for quantity in found] for row in rows], dtype=np.complex128)
    across = [] if fields.of("frequency") else frequencies_in([quantity.label for quantity in found])
    if len(found) > 1 and not across:
        states = _states_of_columns(fields, found)
    else:
        distinct = list(dict.fromkeys(heads))
        labels = dict(zip(distinct, swept_labels([settings_in(head) for head in distinct]), strict=True))
        states = states_of_rows(fields, frequencies, found[0].first, [labels[head] for head in heads], note)
    known, at_frequency = np.unique(across or frequencies, return_inverse=True)
    places = at_frequency.reshape((1, -1) if across else (-1, 1)) * len(states.labels)
    places = places + states.of_row.reshape(len(rows), -1)
    grid = _grid(fields, states, known, places, values, note)

    if len(states.labels) > 1 and not given:
        _refuse_radians(fields, [c for c in columns_of(found) if c.unit and c.unit.symbol == "degrees"], grid)

    meaning = half_of(found) or "reflection"
    if any(heads) and any(states.labels):
        note(Understood(f"{path}: a state for each block, named by the parameter that varies"))
    note(fields.understood({"states": states.columns, "frequency": fields.of("frequency"), meaning: columns_of(found)}))
    return Measurements(
        states.labels, known if across or fields.of("frequency") else None, grid, states.codes, half_of(found)
    )


def _blocks(path: Path) -> dict[int, str]:
    """CST starts each block of rows with its parameters and column names. These, by the line on which they start."""
    blocks: dict[int, str] = {}
    start, above = 0, ""
    for number, text in read_lines(path):
        if _TOUCHSTONE.match(text):
            raise InputError(f"{path}: this is Touchstone; name it for its number of ports, as .s1p or .s2p")
        if re.match(r'\s*"?#\s*Parameters\s*=', text):
            start = number
            blocks[start] = text.partition("=")[2]
        elif start and number == start + 1:
            blocks[start] += trace_in(text)
        elif re.fullmatch(r"-{9,}\s*", text) and re.match(r"\s*Frequency\b.*=", above):  # Its older form.
            blocks[number - 1] = above
        above = text
    return blocks


def _frequencies(fields: Fields) -> Floats:
    """Of each row, in Hz; zeros if the table names none."""
    if not (columns := fields.of("frequency")):
        return np.zeros(len(fields.rows))
    first, *others = (np.array([fields.real(row, column) for row in fields.rows]).round(3) for column in columns)
    if not all(np.array_equal(first, other) for other in others):
        raise fields.error(f"the frequencies of {listed(columns)} differ; export one sweep for all")
    lowest, highest = fields.rows[int(first.argmin())], fields.rows[int(first.argmax())]
    if first.min() < 0:
        raise InputError(f"{fields.table.place(lowest, columns[0].at)}: must be above 0")
    named, cell = fields.unit(columns[0]), highest.cells[columns[0].at]
    unit = likely_unit(first.max() / named.scale)
    fix = f"if the column is in {unit}, pass {renaming(columns, f'frequency_{unit.lower()}')}"
    # 5.200 MHz may have a thousands separator, and 5200 GHz is beyond radio.
    is_odd = {"MHz": has_thousands(cell) and first.max() < 1e8, "GHz": first.max() >= 3e12}.get(named.symbol)
    with located(f"{fields.table.place(highest, columns[0].at)}: "):
        radio_frequency(first.max(), fix)
        if is_odd and not fields.given:
            as_named = renaming(columns, f"frequency_{named.symbol.lower()}")
            raise InputError(f"{first.max() / named.scale:g} {named.symbol} is unlikely; {fix}, or else {as_named}")
    return first


def _refuse_radians(fields: Fields, in_degrees: list[Column], grid: Complexes) -> None:
    """States that reflect about as strongly must differ by more than a few degrees."""
    phases, sizes = fields.numbers(*in_degrees), np.abs(grid)
    if phases and np.abs(phases).max() < 6.3 and np.ptp(phases) > 2 and sizes.min() > sizes.max() / 3:
        names = ",".join(f"{column.at + 1}={column.stem}_phase_UNIT".replace("=_", "=") for column in in_degrees)
        advice = ", or else ".join(f"--fields {names.replace('UNIT', unit)}" for unit in ("rad", "deg"))
        raise fields.error(f"no phase is beyond 2 pi, as if in radians; if so, pass {advice}")


def _states_of_columns(fields: Fields, found: list[Quantity]) -> States:
    if by := fields.of("state", "voltage"):
        spare = renaming(columns_of(found[1:]), "skip")
        raise fields.error(
            f"expected one amplitude and one phase column beside {listed(by)}, but there are "
            f"{len(found)}; name the spare ones skip: {spare} keeps {listed(found[0].columns)}"
        )
    labels = swept_labels([settings_in(quantity.label) for quantity in found])
    if len(set(labels)) < len(found):
        labels = [quantity.label.strip() or str(k) for k, quantity in enumerate(found)]
    return States(labels, np.tile(np.arange(len(found)), len(fields.rows)), [])


def _grid(fields: Fields, states: States, known: Floats, places: Ints, values: Complexes, note: Note) -> Complexes:
    """(frequencies, states), with repeats averaged. `places` says where in that each of `values` belongs."""
    path, width = fields.table.path, len(states.labels)
    filled, first, counts = np.unique(places, return_index=True, return_counts=True)
    if filled.size < known.size * width:
        at, state = divmod(int(np.setdiff1d(np.arange(filled.size + 1), filled)[0]), width)
        raise InputError(f"{path}: state {states.labels[state]} has no row at {known[at]:g} Hz; add or drop one")
    means = averaged(places.ravel(), values.ravel())
    grid = means.reshape(known.size, width)
    if counts.max() == 1:
        return grid
    row, column = divmod(int(np.setdiff1d(np.arange(places.size), first)[0]), places.shape[1])
    place = places[row, column]
    twice = f"{path}, line {fields.rows[row].line}: state {states.labels[place % width]}".strip() + " is given twice"
    _refuse_another_sweep(fields, twice, fields.rows[row], fields.rows[first[place] // places.shape[1]])
    # One state's row that comes twice is more likely a slip than a repeat.
    all_repeat = (counts.reshape(grid.shape) > 1).any(axis=0).all() and (width > 1 or not states.columns)
    again = counts[places] > 1
    if not (all_repeat or any(column.counts_repeats for column in fields.columns)):
        raise InputError(f"{twice}; keep one row")
    if not are_repeats(values[again], means[places][again], grid):
        raise InputError(f"{twice}, with values too unlike to be repeats; keep one row, or give each its own state")
    note(Understood(f"{path}: up to {counts.max()} repeats of each point are averaged"))
    return grid


def _refuse_another_sweep(fields: Fields, twice: str, row: Row, earlier: Row) -> None:
    """Rows at two angles of incidence, or two temperatures, are no repeats."""
    for column in fields.of(None, "other"):
        differs = row.cells[column.at] != earlier.cells[column.at]
        if differs and not (column.counts_repeats or fields.has_complex_cells(column)):
            raise InputError(
                f"{twice}, with another {listed([column])}; keep the rows of one, or average them all with "
                f"{renaming([column], 'skip')}"
            )
