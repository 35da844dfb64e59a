"""The pattern files that labs keep: hex lines, RIS_patterns.json, CSV grids, rows of bits, .npy, .npz and .mat."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array, Ints, pattern_array
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.fields import Fields
from risctl.files.headings import Column, advice_keeping, classify, renaming
from risctl.files.lines import is_comment
from risctl.files.notes import Note, Understood, about, line_numbers
from risctl.files.restated import JSON_LINES, whole_matrix
from risctl.files.selection import Selection, dimensions, listing
from risctl.files.storage import exists, inner_name, open_binary
from risctl.files.table import Row, Table
from risctl.files.text import parse_json, read_text, uncommented
from risctl.schema import located
from risctl.surfaces import codebook_file
from risctl.surfaces.hex_lines import holds_hex, read_hex_lines
from risctl.surfaces.pattern_columns import (
    HEX_NEEDS_NO_VALUES,
    holds_states,
    id_columns,
    numbered_columns,
    state_grid,
    whole_pattern_columns,
    whole_patterns,
)
from risctl.surfaces.patterns import NAMED, Pattern, from_hex, hex_digits, named
from risctl.surfaces.state_values import StateCells, as_states
from risctl.surfaces.surface import Surface

MAX_TEXT_BYTES = 64 << 20
_PATTERN_NAME = re.compile(r"(?i)(beam|pattern|config|codeword|cw)[ _#-]?\d+")
_JSON = re.compile(r'\s*(\{|\[\s*[\[{"])')


@dataclass(frozen=True)
class PatternOptions:
    """What the user said about the file."""

    variable: str | None = None
    fields: str | None = None
    state_values: str | None = None


def read_patterns(
    text: str,
    surface: Surface,
    directory: Path = Path(),
    options: PatternOptions | None = None,
    note: Note = lambda text: None,
) -> list[Pattern]:
    """From a name, a file or hex. Every pattern is checked before any is returned."""
    if (states := named(text, surface)) is not None:
        return [Pattern(text, states)]
    path = directory / os.path.expanduser(text)
    if exists(path):
        return read_pattern_file(path, surface, options or PatternOptions(), note)
    if re.fullmatch(r"(?i)!?0x\w+([\s,]+!?0x\w+)*|!?[0-9a-f]+", text.strip()):
        return [Pattern("hex", from_hex(text, surface))]
    raise InputError(f"{text!r:.100} is no file, no hex, and none of the names {', '.join(NAMED)} and all-STATE")


def read_pattern_file(path: Path, surface: Surface, options: PatternOptions, note: Note) -> list[Pattern]:
    with about(path), advice_keeping(options.fields), open_binary(path) as file:
        if file.read(6) == b"RISCBK":
            raise InputError(
                "this is a binary .cbk codebook, whose order of elements is not published; export it from the program "
                "that made it as CSV or as hex lines"
            )
        return (_from_arrays if array_format(path) else _from_text)(path, surface, options, note)


def one_pattern(text: str, surface: Surface, directory: Path = Path()) -> Ints:
    try:
        patterns = read_patterns(text, surface, directory)
    except InputError as error:
        advice = ". That option is for `risctl push`; here, give hex, or a file of plain states" * (" --" in str(error))
        raise InputError(f"{error}{advice}") from None
    if len(patterns) > 1:
        raise InputError(f"{text} holds {len(patterns)} patterns; give a file with one")
    return patterns[0].states


def stacked(values: Array, surface: Surface) -> Array:
    """An array of one pattern or many as (patterns, elements). The patterns may be along its first or last axis."""
    if not values.size:
        raise InputError("it holds no patterns")
    layouts = {tuple(n for n in shape if n > 1) for shape in surface.shapes}
    shape = tuple(n for n in values.shape if n > 1)
    values = values.reshape(shape)
    if shape in layouts:
        return values.reshape(1, -1)
    first, last = shape[1:] in layouts, shape[:-1] in layouts
    if first and last and len(shape) == 3:
        raise InputError(f"{dimensions(shape)}: any axis could count the patterns; save them as patterns x elements")
    if not (first or last):
        wanted = " or ".join(map(dimensions, surface.shapes))
        raise InputError(f"it has {dimensions(shape)} states; the surface takes {wanted}, or a stack of those")
    return (values if first else np.moveaxis(values, -1, 0)).reshape(-1, surface.size)


def _numbered(path: Path, rows: Array, surface: Surface, options: PatternOptions) -> list[Pattern]:
    states = as_states(rows, surface, options.state_values, lambda number: f"{path}, pattern {number}")
    return [Pattern(str(number), pattern) for number, pattern in enumerate(states)]


def _from_arrays(path: Path, surface: Surface, options: PatternOptions, note: Note) -> list[Pattern]:
    if options.fields:
        raise InputError(f"{path} holds arrays, and --fields is for tables; name the array with --variable")
    variables = open_variables(path)
    fitting = [n for n, v in variables.items() if not v.is_complex and math.prod(v.shape) % surface.size == 0]
    candidates = ["states"] if "states" in variables else fitting or list(variables)
    if options.variable is None and len(candidates) > 1:
        raise InputError(f"{path} holds {listing(variables)}; name the patterns with --variable")
    selection = Selection(variables, options.variable or candidates[0])
    values = selection.read()
    with located(f"{selection.text}: "):
        rows = pattern_array(stacked(values, surface))
    patterns = _numbered(path, rows, surface, options)
    note(Understood(f"{path}: {len(patterns)} pattern(s) from {selection} (--variable changes this)"))
    return patterns


def _from_text(path: Path, surface: Surface, options: PatternOptions, note: Note) -> list[Pattern]:
    text = re.sub(r"(?m)^[ \t]*```.*$", "", read_text(path, MAX_TEXT_BYTES))
    if text.startswith(codebook_file.TITLE):
        return codebook_file.from_csv(path, text, surface)
    bare = uncommented(text)
    if options.fields or JSON_LINES.match(bare):
        return _from_table(path, surface, options, note)
    try:
        document = parse_json(bare.encode())
    except InputError:
        if whole_matrix(bare):
            return _from_table(path, surface, options, note)
        if inner_name(path).suffix.lower() == ".json" or _JSON.match(bare):
            raise
    else:
        if isinstance(document, list | dict):
            return _from_json(path, document, surface, options, note)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    comments = [line for line in lines if is_comment(line[1]) and not re.match(r"(?i)\s*#0x", line[1])]
    lines = sorted(set(lines) - set(comments))
    if _are_digit_rows(rows := [line.strip() for _, line in lines], surface):
        patterns = _from_grid(path, np.array(list(map(list, rows)), dtype=np.float64), surface, options)
        note(Understood(f"{path}: {len(patterns)} pattern(s), with a digit for each element"))
    elif not holds_hex(lines, surface):
        return _from_table(path, surface, options, note)
    elif options.state_values:
        raise InputError(HEX_NEEDS_NO_VALUES)
    else:
        patterns = read_hex_lines(path, lines, comments, surface, note)
    data = re.compile(rf"(?i)[#%\s!]*(\d+\W+)?(0x\w+|[0-9a-f]{{{sum(hex_digits(surface))},}}\b|[01]{{4,}}\s*$)")
    if hidden := [number for number, line in comments if data.match(line)]:
        note(f"{path}: left out as a comment, though it looks like a pattern: {line_numbers(hidden)}")
    return patterns


def _are_digit_rows(rows: Sequence[str], surface: Surface) -> bool:
    """Such as 0110, for a row of the surface or for all of it."""
    width = len(rows[0]) if rows else 0
    if width not in (shape[-1] for shape in surface.shapes) or width == 1:
        return False
    if not all(re.fullmatch(rf"[0-9]{{{width}}}", row) for row in rows):
        return False
    if width != sum(hex_digits(surface)):
        return True
    if width < surface.size and not len(rows) * width % surface.size and int(max("".join(rows))) < surface.levels.max():
        raise InputError(
            "each line could be a pattern in hex or a row of states; put 0x in front of hex, or spaces between states"
        )
    return False


def _from_json(path: Path, document: Any, surface: Surface, options: PatternOptions, note: Note) -> list[Pattern]:
    codebook_file.check_version(_key(document, codebook_file.JSON_KEY) or codebook_file.FORMAT)
    if not (found := _listed(document, surface)):
        return _from_table(path, surface, options, note)
    entries, marks = found
    if not any(isinstance(entry, str) for entry in entries):
        patterns = _numbered(path, stacked(pattern_array(entries), surface), surface, options)
    elif options.state_values:
        raise InputError(HEX_NEEDS_NO_VALUES)
    else:
        patterns = []
        for number, digits in enumerate(entries):
            with located(f"{path}, pattern {number}: "):
                if not isinstance(digits, str):
                    raise InputError("its hex is missing, or is not text")
                patterns.append(Pattern(str(number), from_hex(digits, surface)))
    for at, mark in enumerate(marks):
        if mark is not None:  # An ID under PATTERNS is also the pattern's name.
            patterns[at] = Pattern(str(mark if _key(document, "PATTERNS") else at), patterns[at].states, str(mark))
    note(Understood(f"{path}: {len(patterns)} pattern(s) from JSON"))
    return patterns


def _listed(document: Any, surface: Surface) -> tuple[list[Any], list[Any]] | None:
    """The states or the hex of a JSON document, and any IDs. None means other records or columns: a table."""
    if isinstance(book := _key(document, "PATTERNS"), list) and any(_key(entry, "HEX") for entry in book):
        return [_key(entry, "HEX") for entry in book], [_key(entry, "ID") for entry in book]
    if isinstance(document, dict):
        if all(isinstance(value, str) and "0x" in value for value in document.values()):
            return list(document.values()), list(document)
        lists = {key: np.array(value, dtype=object) for key, value in document.items() if isinstance(value, list)}
        are_whole = all(value.shape in surface.shapes for value in lists.values())
        if len(lists) > 1 and are_whole and not id_columns([classify(0, key) for key in lists]):
            return [value.ravel().tolist() for value in lists.values()], list(lists)
        if len(lists) != 1:
            return None
        document = document[next(iter(lists))]
    if all(isinstance(entry, str) for entry in document) and _are_digit_rows(document, surface):
        return [list(map(int, row)) for row in document], []
    return None if any(isinstance(entry, dict) for entry in document) else (document, [])


def _key(table: Any, key: str) -> Any:
    return next((v for k, v in table.items() if k.strip().upper() == key), None) if isinstance(table, dict) else None


def _from_table(path: Path, surface: Surface, options: PatternOptions, note: Note) -> list[Pattern]:
    cells = StateCells(surface, options.state_values)
    table = Table(path, words=cells.words)
    rows = list(table)
    fields = Fields(table, options.fields, rows)
    widths = [shape[-1] for shape in surface.shapes]
    ids = id_columns(fields.columns)
    beams = [column for column in fields.columns if _PATTERN_NAME.fullmatch(column.name)]
    by_column = len(rows) == surface.size != len(beams) > 1 and all(holds_states(fields, c, cells) for c in beams)
    columns = beams if by_column else numbered_columns(fields.columns, widths)
    if not by_column and (places := _row_and_column(fields, surface)):
        rows.sort(key=lambda row: [table.real(row, column.at) for column in places])
        by_column, columns, ids = True, [c for c in fields.of(None, "state") if c not in places], []
    whole = [column for column in fields.of("pattern") if not holds_states(fields, column, cells)]
    whole = whole or [c for c in fields.of(None, "state") if re.match(r"\[.*[ ,]", rows[0].cells[c.at])]
    if whole and not columns:
        columns = whole_pattern_columns(fields, whole, surface) or whole[:1]
        states = whole_patterns(fields, columns, surface, options.state_values)
        patterns = [Pattern(str(number), pattern) for number, pattern in enumerate(states)]
    else:
        columns = columns or [column for column in fields.columns if column.role != "skip" and column not in ids]
        grid = state_grid(fields, columns, cells)
        if not by_column and len(columns) > surface.levels.max() and (grid[0] == np.arange(len(columns))).all():
            table.remarks.append(f"line {rows.pop(0).line} numbers the columns")
            grid = grid[1:]
        are_alike = len({column.role for column in columns}) == 1 and not _counts_rows(grid)
        if by_column or (len(grid) == surface.size and len(columns) not in (1, *widths) and are_alike):
            _check_order(ids, rows)
            patterns = _numbered(path, grid.T, surface, options)
            note(fields.understood({f"{len(patterns)} pattern(s), one a column,": columns}))
            return [pattern._replace(mark=c.name or None) for pattern, c in zip(patterns, columns, strict=True)]
        patterns = _from_grid(path, grid, surface, options)
    used = {f"{len(patterns)} pattern(s)": columns}
    ids += [c for c in fields.of(None, "pattern", "state") if c not in columns and _are_names(fields.cells(c))]
    if len(patterns) < len(rows):
        _check_order([c for c in ids if c not in columns], rows[: len(rows) // len(patterns)])
    elif ids:
        patterns = [pattern._replace(mark=row.cells[ids[0].at]) for pattern, row in zip(patterns, rows, strict=True)]
        used["marks"] = ids[:1]
    note(fields.understood(used))
    return patterns


def _row_and_column(fields: Fields, surface: Surface) -> list[Column]:
    """The two columns that place each row's element, in a table with a row for each."""
    places = [c for name in ("row", "col(umn)?") for c in fields.columns if re.fullmatch(name, c.name.lower())]
    named = len(places) == 2 < len(fields.columns)
    numbers = [fields.numbers(column) for column in (places if named else fields.columns[:2])]
    shape = tuple(len(set(values)) for values in numbers)
    is_whole = len(set(zip(*numbers, strict=False))) == len(fields.rows) == math.prod(shape) == surface.size
    if named and not (is_whole and shape in surface.shapes):
        raise fields.error(f"row and column must name each of {dimensions(surface.shapes[0])} elements once")
    if is_whole and not named and len(fields.columns) == 3 and min(shape) > 1:
        raise fields.error("it has a row for each element; pass --fields row,column,state or --fields column,row,state")
    return places if named else []


def _counts_rows(grid: Array) -> bool:
    return len(grid) > 2 and bool((np.diff(grid[:, 0]) == 1).all())


def _are_names(cells: list[str]) -> bool:
    return len({cell for cell in cells if re.fullmatch(r"\w+|\S*[A-Za-z/].*", cell)}) == len(cells) > 1


def _check_order(counters: Sequence[Column], rows: Sequence[Row]) -> None:
    """`rows` make up one pattern."""
    for column in counters:
        numbers = [int(cell) for row in rows if re.fullmatch(r"\d{1,9}", cell := row.cells[column.at])]
        # The axis beside a grid may be numbered from the bottom, but one named row or index says where rows belong.
        is_axis = column.role != "counter" or not column.name
        in_order = numbers == sorted(numbers) or (is_axis and numbers == sorted(numbers, reverse=True))
        if len(set(numbers)) == len(rows) and not in_order:
            raise InputError(
                f"the rows are not in the order of column {column.at + 1}; sort them, or to take them as they "
                f"stand, pass {renaming([column], 'skip')}"
            )


def _from_grid(path: Path, grid: Array, surface: Surface, options: PatternOptions) -> list[Pattern]:
    widths = [1, *(shape[-1] for shape in surface.shapes)]
    if grid.shape[1] not in widths or grid.size % surface.size or not grid.size:
        wanted = " or ".join(map(dimensions, surface.shapes))
        counts_rows = grid.shape[1] - 1 in widths and _counts_rows(grid)
        has_header = len(grid) == surface.size + 1 and (grid[0] == np.arange(grid.shape[1])).all()
        raise InputError(
            f"it has {dimensions(grid.shape)} states; the surface takes {wanted} for each pattern"
            + ". If the first column numbers the rows, pass --fields 1=index" * counts_rows
            + ". If the first line is pandas' header, remove it, or save with header=False" * bool(has_header)
        )
    return _numbered(path, grid.reshape(-1, surface.size), surface, options)
