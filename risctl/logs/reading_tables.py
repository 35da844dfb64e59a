"""Readings in a table: the pattern, the reading, the frequency and the receiver of each row."""

import re
import shlex
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.objectives import MAX_RECEIVERS
from risctl.errors import InputError
from risctl.estimation.reading_limits import is_mark
from risctl.files.cells import MISSING, parse_number
from risctl.files.fields import Fields, listed
from risctl.files.frequency import likely_unit
from risctl.files.headings import Column, renaming
from risctl.files.notes import Note
from risctl.files.table import Row, Table
from risctl.files.text import read_lines
from risctl.files.units import parse_measure
from risctl.learning.reading import TOO_MANY_VALUES, holds_too_many_values
from risctl.logs.codebook import look_up
from risctl.logs.reading_columns import likely_reading, named_reading, refuse_an_unclear_level
from risctl.logs.reading_options import ReadingOptions, Readings, rows_at
from risctl.logs.sounding_format import check_format
from risctl.surfaces.pattern_columns import (
    holds_states,
    id_columns,
    numbered_columns,
    state_grid,
    whole_pattern_columns,
    whole_patterns,
)
from risctl.surfaces.state_values import StateCells, as_states
from risctl.surfaces.surface import Surface

_RECEIVER = re.compile(r"(?i)(receiver|rx)([ _]?id)?")
_POSITION = re.compile(r"(?i)(pos(ition)?|angle|azimuth|turntable)(?![a-z])")
_UNLIKE = 0.5  # Of the variance. Readings of unrelated channels differ by 2.
_TONE = re.compile(r"(?i)(sub[ _-]?carrier|channel|tone|bin|antenna|ue|user)([ _]?(id|idx|index|no|number))?")
_IDS_ADVICE = "if these are IDs, pass the file of their patterns with --codebook"


def read_table(path: Path, surface: Surface, options: ReadingOptions, note: Note) -> Readings:
    is_sounding = check_format(path)
    for number, text in read_lines(path):  # Before the columns are judged, which takes seconds for a million.
        if holds_too_many_values(text, spare=surface.size):
            raise InputError(f"{path}, line {number}: {TOO_MANY_VALUES}")
    table = Table(path, note, StateCells(surface, options.state_values).words)
    rows = list(table)
    if _may_end_mid_number(rows, surface, bool(is_sounding)):
        note(f"{path}, line {rows.pop().line}: the last row may be cut short, and is left out; to use it, end its line")
    fields = Fields(table, options.fields, rows)
    if options.position is not None:
        rows = _at_position(fields, options.position)
        fields = Fields(table, options.fields, rows)
    fields.columns = [replace(column, role=_role(column, fields.cells(column))) for column in fields.columns]
    wanted = options.response or options.power_db
    if wanted and "," in wanted and wanted.lower() not in (column.name.lower() for column in fields.columns):
        return _column_each(path, surface, options, note, [name.strip() for name in wanted.split(",")])
    reading = named_reading(fields, wanted, bool(options.response)) if wanted else None
    free = [c for c in fields.columns if c.role != "skip" and not (reading and c in reading.columns)]
    pattern_columns, states = _patterns(fields, free, surface, options, note)
    taken = {column.at for column in pattern_columns}
    free = [column for column in free if column.at not in taken]
    labels = [c for c in free if _RECEIVER.fullmatch(c.name) and _are_labels(c, fields.cells(c))][:1]
    free = [column for column in free if column not in labels]
    reading = reading or likely_reading(fields, free)
    first = reading.first
    is_complex = reading.is_pair or first.stem == "response" or (not first.role and fields.has_complex_cells(first))
    is_read = np.array([not any(_is_missing(row.cells[c.at]) for c in reading.columns) for row in rows])
    if not is_read.any():
        raise fields.error(f"{listed(reading.columns)} is empty or has a mark for no reading in every row")
    read = list(compress(rows, is_read))
    values: Array
    if is_complex or options.response:
        meaning, values = "response", np.array([complex(fields.value(row, reading)) for row in read])
        if options.power_db:
            meaning, values = "power", decibels(np.abs(values) ** 2)
    else:
        values = np.array([fields.level_db(row, first) for row in read])
        meaning = f"{'amplitude' if first.role == 'amplitude' else 'power'} ({fields.unit(first).symbol})"
        refuse_an_unclear_level(fields, first, values, bool(options.power_db))
    frequencies, carriers = _frequencies(fields, [column for column in free if column.role == "frequency"])
    used = {"pattern IDs" if options.codebook else "patterns": pattern_columns, meaning: reading.columns}
    note(fields.understood(used | {"frequency": carriers}))
    numbers: dict[str, int] = {}
    receivers = [numbers.setdefault(cell, len(numbers)) for column in labels for cell in fields.cells(column)]
    links = np.column_stack([states, *([] if frequencies is None else [frequencies]), *([receivers] * bool(labels))])
    spare = [c for c in free if c not in reading.columns and c.role not in ("frequency", "time")]
    _refuse_mixed_settings(fields, spare, links[is_read], values, is_read, note)
    with_gaps = np.full(len(rows), np.nan, dtype=values.dtype)
    with_gaps[is_read] = values
    data = Readings(states, with_gaps, frequencies, lines=np.array([row.line for row in rows]))
    if len(numbers) < 2:
        return data
    order = ", ".join(f"{number} is {name!r:.20}" for name, number in numbers.items())
    note(f"{path}: receivers from {labels[0].name}, in order of appearance: {order}")
    return replace(data, receivers=np.array(receivers))


def _is_missing(cell: str) -> bool:
    number, _ = parse_measure(cell) or (0, None)
    return cell.lower() in MISSING or not np.isfinite(number) or bool(is_mark(abs(number.real)))


def _at_position(fields: Fields, wanted: str) -> list[Row]:
    columns = [column for column in fields.columns if column.name.lower() == "position"]
    columns = columns or [column for column in fields.columns if _POSITION.match(column.name)]
    if len(columns) != 1:
        raise fields.error("--position needs one column of positions; name it with --fields NUMBER=position")
    positions = [
        cell.replace(",", ".") if parse_number(cell) is not None else cell for cell in fields.cells(columns[0])
    ]
    return list(compress(fields.rows, rows_at(positions, wanted)))


def _may_end_mid_number(rows: list[Row], surface: Surface, is_sounding: bool) -> bool:
    """What is left of a cut number is still a number: -4 of -41.5, or state 1 of 12."""
    if len(rows) < 2 or rows[-1].ended:
        return False
    if is_sounding:  # Its rows end with a state.
        return bool(surface.levels[-1] > 10)
    *earlier, last = (row.cells[-1] for row in rows)
    if not all(parse_measure(cell) for cell in earlier):
        return False
    decimals = min(len(re.sub(r"^[^.,]*[.,]?", "", cell)) for cell in earlier)
    return len(re.sub(r"^[^.,]*[.,]?", "", last)) < decimals or len(last) < min(map(len, earlier))


def _role(column: Column, texts: list[str]) -> str | None:
    """Beside patterns, a "level" is a reading and no state. Cells such as 5.2 GHz and 5.8 GHz are carriers."""
    if column.role == "state" and column.name.lower().endswith("level"):
        return None
    if column.role is None and texts and texts[0].lower().endswith("hz"):
        cells = [parse_measure(cell) for cell in set(texts)]
        if len(cells) > 1 and all(cell and cell[1] and cell[0].real * cell[1].scale > 1e8 for cell in cells):
            return "frequency"
    return column.role


def _refuse_mixed_settings(
    fields: Fields, columns: list[Column], links: Array, values: Array, is_read: Array, note: Note
) -> None:
    """The rows that `links` has alike are averaged as repeats, which those of two angles, tones or users are not."""
    for column in columns:
        settings, setting = np.unique(np.array(fields.cells(column))[is_read], return_inverse=True)
        is_tone = len(settings) > 1 and _TONE.fullmatch(column.name)
        if not (is_tone or (1 < len(settings) <= len(values) / 8 and _matters(setting, links, values))):
            continue
        problem = f"{fields.table.path}: a pattern's readings differ with {listed([column])}"
        if column.counts_repeats or column.role == "counter":
            note(f"{problem}, yet are averaged; if the channel changed, keep the rows of one")
            continue
        advice = f"{renaming([column], 'receiver')} to fit each by itself and raise their sum"
        if (least := min(fields.numbers(column), default=0)) > 0:
            advice += f", {renaming([column], f'frequency_{likely_unit(least).lower()}')} if it is the carrier"
        one = "" if column.name.lower() == "position" else f"{renaming([column], 'position')} "
        raise InputError(
            f"{problem}. Keep the rows of one; or pass {advice}, or {renaming([column], 'skip')} to average, or "
            f"{one}--position={shlex.quote(settings[0].replace(',', '.'))} to fit one"
        )


def _matters(setting: Ints, links: Array, values: Array) -> bool:
    """Whether a pattern's readings differ much between settings, and more than they do at one."""
    _, firsts, group = np.unique(links, axis=0, return_index=True, return_inverse=True)
    first = firsts[group.ravel()]
    steps, other = np.abs(values - values[first]) ** 2, setting != setting[first]
    noise = steps[~other].sum() / max(1, np.sum(~other) - len(firsts))
    return bool(other.mean() >= 0.25 and steps[other].mean() > max(_UNLIKE * np.var(values), 2 * noise))


def _are_labels(column: Column, cells: list[str]) -> bool:
    """A column named rx may as well hold the received level."""
    are_names = column.name.lower() != "rx" or all(re.fullmatch(r"\w[\w -]*", cell) for cell in cells)
    return are_names and len(set(cells)) <= min(MAX_RECEIVERS, len(cells) // 2)


def _column_each(path: Path, surface: Surface, options: ReadingOptions, note: Note, names: list[str]) -> Readings:
    """The named columns are receivers, unless the options say that they are frequencies."""
    each = (replace(options, response=name) if options.response else replace(options, power_db=name) for name in names)
    parts = [read_table(path, surface, one, note) for one in each]
    values = np.stack([part.values for part in parts], axis=1)
    return replace(parts[0], values=values[:, None] if options.second_axis == "frequencies" else values[..., None])


def _patterns(
    fields: Fields, free: list[Column], surface: Surface, options: ReadingOptions, note: Note
) -> tuple[list[Column], Ints]:
    path, counts = fields.table.path, (surface.size, surface.group_count)
    named = [column for column in free if column.name.lower() == (options.states or "").lower() != ""]
    if options.states and not named and not (free := [c for c in free if c.name.startswith(options.states)]):
        raise InputError(f"no column is named {options.states!r}; there are {listed(fields.columns, 12)}")
    if options.codebook:
        column = _id_column(fields, named or free)
        return [column], look_up(fields.cells(column), options.codebook, surface, options, note)
    cells = StateCells(surface, options.state_values)
    columns = numbered_columns(free, counts) or [c for c in free if not c.role and holds_states(fields, c, cells)]
    are_states = bool(columns) and holds_states(fields, columns[0], cells)  # As MATLAB's pattern_1, pattern_2, ...
    has_whole = any(column.role == "pattern" and not (are_states and column in columns) for column in free)
    if len(columns) in counts and not named and (columns[0].role == "state" or not has_whole):
        grid = state_grid(fields, columns, cells)
        return columns, as_states(grid, surface, options.state_values, lambda n: f"{path}, line {fields.rows[n].line}")
    if not (whole := named or whole_pattern_columns(fields, free, surface)):
        raise InputError(
            f"no column of patterns in hex, and no {surface.size} numbered state columns, among "
            f"{listed(free, 8)}. Name the column with --fields NUMBER=pattern; for a surface of another size, pass "
            "--rows and --columns; for a log of IDs, pass --codebook FILE"
        )
    may_be_ids = all(text.isdecimal() and len(text) < surface.size for text in fields.cells(whole[0]))
    try:
        states = whole_patterns(fields, whole, surface, options.state_values, pad=True)
    except InputError as error:
        are_no_ids = any(re.match(r"(?i)!?0x|[01]{5}|\[.*[ ,]", cell) for cell in fields.cells(whole[0]))
        raise InputError(str(error) if are_no_ids else f"{error}; {_IDS_ADVICE}") from None
    if may_be_ids:
        note(f"{path}: the patterns are read as hex, though none has a letter; {_IDS_ADVICE}")
    return whole, states


def _id_column(fields: Fields, free: list[Column]) -> Column:
    # A negative number, or one with decimals, is a reading.
    wordlike = [c for c in free if all(re.fullmatch(r"\w[\w-]*(\.0+)?", cell) for cell in fields.cells(c))]
    found = (
        [column for column in free if column.role in ("pattern", "state")]
        or [column for column in id_columns(free) if column.role != "counter"]
        or [column for column in wordlike if column.role in (None, "counter") and fields.varies(column)]
        or wordlike
        or id_columns(free)
    )
    if len(found) != 1:
        raise fields.error(
            f"which of {listed(found or free, 8)} holds the IDs? Name it with --states NAME, or "
            "with --fields NUMBER=pattern"
        )
    return found[0]


def _frequencies(fields: Fields, columns: list[Column]) -> tuple[Floats | None, list[Column]]:
    """From the column that varies. One that does not is no obstacle, whatever it holds."""
    varying = [column for column in columns if fields.varies(column)]
    if varying:
        return np.array([fields.real(row, varying[0]) for row in fields.rows]), varying[:1]
    with suppress(InputError):
        if len(columns) == 1:
            return np.full(len(fields.rows), fields.real(fields.rows[0], columns[0])), columns
    return None, []
