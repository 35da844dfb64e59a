"""Files of patterns with what was measured for each."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Ints
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.fields import Fields, numbered
from risctl.files.notes import Note
from risctl.files.parts import with_parts_joined
from risctl.files.selection import Selection, listing
from risctl.files.table import Table
from risctl.logs.sounding_file import check_format
from risctl.schema import located
from risctl.surfaces.pattern_files import stacked
from risctl.surfaces.patterns import from_hex
from risctl.surfaces.surface import Surface


@dataclass(frozen=True)
class Readings:
    states: Ints
    values: Array
    """Complex responses, or real powers in dB."""


def read_readings(
    path: Path,
    surface: Surface,
    note: Note,
    states: str | None = None,
    power_db: str | None = None,
    response: str | None = None,
) -> Readings:
    """`states`, `power_db` and `response` name variables or columns. States may be for elements or for groups."""
    if power_db and response:
        raise InputError("give --power-db or --response, not both")
    read = _from_arrays if array_format(path) else _from_table
    patterns, values = read(path, surface, note, states, power_db, response)
    if len(patterns) != len(values):
        raise InputError(f"{path}: {len(patterns)} patterns but {len(values)} readings; there must be one for each")
    if patterns.shape[1] != surface.size:
        patterns = patterns[:, surface.groups]
    checked = []
    for number, pattern in enumerate(patterns):
        with located(f"{path}, reading {number}: "):
            checked.append(surface.checked(pattern))
    return Readings(np.array(checked), values)


def _from_arrays(
    path: Path, surface: Surface, note: Note, states: str | None, power_db: str | None, response: str | None
) -> tuple[Array, Array]:
    variables = with_parts_joined(open_variables(path))
    name = response or power_db or next((name for name in ("response", "power_db") if name in variables), None)
    if name is None or not (states or "states" in variables):
        raise InputError(
            f"{path} holds {listing(variables)}. Name the patterns with --states, and the readings with --power-db "
            "or --response; each may be a slice such as 'A[:,0,:32]'"
        )
    values, patterns = (Selection(path, variables, text).read() for text in (name, states or "states"))
    is_complex = bool(response) or (not power_db and name == "response")
    if values.ndim != 1 or np.iscomplexobj(values) != is_complex:
        kind = "complex number" if is_complex else "real number in dB"
        raise InputError(f"{path}: {name} must hold one {kind} for each pattern; the file holds {listing(variables)}")
    if patterns.shape == (surface.group_count, len(values)) and len(values) != surface.group_count:
        patterns = patterns.T
    if patterns.shape != (len(values), surface.group_count):
        with located(f"{path}: {states or 'states'}: "):
            try:
                patterns = stacked(patterns, surface)
            except InputError as error:
                raise InputError(f"{error}; for a surface of another size, pass --rows and --columns") from None
    return patterns, values


def _from_table(
    path: Path, surface: Surface, note: Note, states: str | None, power_db: str | None, response: str | None
) -> tuple[Array, Array]:
    check_format(path)
    table = Table(path, note)
    if not table.header:
        raise InputError(f"{path}: add a header row that names the state columns, and power_db or response")
    fields = Fields(table)
    wanted = (
        [(response or power_db or "").lower()] if response or power_db else ["response", "", "power_db", "power_dbm"]
    )
    named = {name: q for q in fields.quantities() for name in (q.columns[0].name.lower(), q.stem)}
    reading = next((named[name] for name in wanted if name in named), None)
    if reading is None:
        raise InputError(f"{path}: name the column of readings with --power-db or --response")
    is_complex = bool(response) or len(reading.columns) == 2 or reading.stem == "response"
    in_hex = [c for c in fields.columns if c.name == states] or fields.of("pattern")
    others = [c for c in fields.of("state", None) if c not in reading.columns]
    chosen = [others[at] for at in numbered([c.name for c in others])]
    if not in_hex and len(chosen) not in (surface.size, surface.group_count):
        raise InputError(
            f"{path}: {len(chosen)} state columns for {surface.size} elements; "
            "for a surface of another size, pass --rows and --columns"
        )
    patterns, values = [], []
    for row in table:
        if in_hex:
            with located(f"{table.place(row, in_hex[0].at)}: "):
                patterns.append(from_hex(row.cells[in_hex[0].at], surface).tolist())
        else:
            patterns.append([table.real(row, column.at) for column in chosen])
        values.append(complex(fields.value(row, reading)) if is_complex else fields.level_db(row, reading.columns[0]))
    return np.array(patterns), np.array(values)
