"""Files of patterns with what was measured for each."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Ints
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.parts import with_parts_joined
from risctl.files.selection import Selection, listing
from risctl.files.table import Note, Table
from risctl.logs.channel_tables import in_order, named_values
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


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


def _from_table(
    path: Path, surface: Surface, note: Note, states: str | None, power_db: str | None, response: str | None
) -> tuple[Array, Array]:
    check_format(path)
    table = Table(path, note)
    if not table.header:
        raise InputError(f"{path}: add a header row that names the state columns, and power_db or response")
    columns = named_values(table, [at for at, name in enumerate(table.header) if name])
    if columns is None:
        raise InputError(f"{path}: two columns have the same name; give each its own")
    stems = {_plain(stem): stem for stem in columns}
    wanted = [_plain(response or power_db or "")] if response or power_db else ["response", "", "powerdb", "powerdbm"]
    key = next((key for key in wanted if key in stems), None)
    if key is None:
        raise InputError(
            f"{path}: name the column of readings with --power-db or --response; "
            f"the columns are {', '.join(table.header[:4])} ... {', '.join(table.header[-4:])}"
        )
    reading = columns.pop(stems[key])
    is_complex = bool(response) or (not power_db and key in ("response", ""))
    in_hex = next((stems[key] for key in [_plain(states or "states"), "pattern", "hex"] if key in stems), None)
    chosen = [] if in_hex else in_order(list(columns), surface.group_count)
    if not in_hex and len(chosen) not in (surface.size, surface.group_count):
        raise InputError(
            f"{path}: {len(chosen)} state columns for {surface.size} elements; "
            "for a surface of another size, pass --rows and --columns"
        )
    patterns, values = [], []
    for row in table:
        if in_hex:
            with located(f"{table.place(row, columns[in_hex][0])}: "):
                patterns.append(from_hex(row.cells[columns[in_hex][0]], surface).tolist())
        else:
            patterns.append([table.real(row, columns[stem][0]) for stem in chosen])
        if len(reading) == 2:
            values.append(complex(table.real(row, reading[0]), table.real(row, reading[1])))
        else:
            values.append(complex(table.number(row, reading[0])) if is_complex else table.real(row, reading[0], "dbm?"))
    return np.array(patterns), np.array(values)
