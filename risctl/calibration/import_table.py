"""Calibration from a table of amplitude and phase, by state or voltage, with or without frequency."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from risctl.arrays import Array
from risctl.calibration.measurements import Measurements
from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.notes import Note
from risctl.files.table import Row, Table

MAX_ROWS = 200_000
FIELDS = (
    "state, voltage, frequency_hz (or _khz, _mhz, _ghz), amplitude_db, amplitude_linear, phase_deg, phase_rad, "
    "re, im, skip"
)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# For each role: the words that name it, and the words of each of its units. Earlier roles win.
_ROLES: dict[str, tuple[str, dict[str, str]]] = {
    "frequency": ("f|freq|frequency|frequenz", {unit: unit for unit in _HERTZ}),
    "phase": ("phase|phases|phi|ang|angle|arg", {"deg": "deg|degree|degrees|grad|°", "rad": "rad|radian|radians"}),
    "amplitude": ("amp|ampl|amplitude|mag|magnitude|gain|abs|beta|betrag", {"db": "db", "linear": "lin|linear"}),
    "voltage": ("voltage|bias|vbias|spannung", {"V": "v|volt|volts", "mV": "mv"}),
    "state": ("state|code|level|label|bit|bits|index|k", {}),
    "re": ("re|real", {}),
    "im": ("im|imag|imaginary", {}),
}


@dataclass(frozen=True)
class _Column:
    at: int
    name: str
    role: str | None
    unit: str | None


def import_table(path: Path, fields: str | None, note: Note) -> Measurements:
    """`fields` names the columns in place of the header."""
    table = Table(path)
    names = fields.split(",") if fields else table.header
    if names is None or len(names) != table.width:
        raise InputError(f"{path}: name its {table.width} columns in a header or with --fields, from: {FIELDS}")
    columns = [_classify(at, name.strip()) for at, name in enumerate(names)]
    found = {role: [column for column in columns if column.role == role] for role in _ROLES}
    rows = []
    for row in table:
        rows.append(row)
        if len(rows) > MAX_ROWS:
            raise InputError(f"{path}: more than the limit of {MAX_ROWS} rows; export a narrower band")

    reader = _Reader(table, rows, note)
    polar = bool(found["amplitude"] or found["phase"])
    first, second = (found["amplitude"], found["phase"]) if polar else (found["re"], found["im"])
    by = found["state"][:1] + found["voltage"][:1]
    repeated = any(len(found[role]) > 1 for role in ("frequency", "voltage"))
    if not first or len(first) != len(second) or (len(first) > 1 and by) or repeated:
        raise InputError(
            f"{path}: expected one amplitude and one phase column among {', '.join(names)}; "
            f"name the columns in order with --fields, from: {FIELDS}"
        )
    values = np.array(
        [
            reader.amplitudes(a) * np.exp(1j * reader.phases(b))
            if polar
            else reader.numbers(a) + 1j * reader.numbers(b)
            for a, b in zip(first, second, strict=True)
        ]
    ).T
    frequencies = reader.frequencies(found["frequency"][0]) if found["frequency"] else np.zeros(len(rows))
    known = np.unique(frequencies)
    codes = None
    if len(first) > 1:  # A row for each frequency, with a pair of columns for each state.
        labels = [_without_units(column.name) or str(k) for k, column in enumerate(first)]
        states = np.tile(np.arange(len(first)), (len(rows), 1))
    else:
        labels, numbers, codes = reader.states(by, frequencies)
        states = numbers[:, None]

    grid = np.full((len(known), len(labels)), np.nan, dtype=np.complex128)
    for row, at, row_states, row_values in zip(rows, np.searchsorted(known, frequencies), states, values, strict=True):
        if not np.isnan(grid[at, row_states]).all():
            raise InputError(f"{path}, line {row.line}: state {labels[row_states[0]]} is given twice; keep one row")
        grid[at, row_states] = row_values
    if (gaps := np.argwhere(np.isnan(grid))).size:
        raise InputError(f"{path}: state {labels[gaps[0][1]]} has no row at {known[gaps[0][0]]:g} Hz; add or drop one")
    return Measurements(labels, known if found["frequency"] else None, grid, codes)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+|°", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower())


def _has(words: list[str], choices: str) -> bool:
    return bool(set(words) & set(choices.split("|")))


def _classify(at: int, name: str) -> _Column:
    words = _words(name)
    if _has(words, "loss|attenuation|power|std|error|incidence|delay"):  # Not the coefficient, or of unknown sign.
        return _Column(at, name, None, None)
    by_name = (role for role, (names, _) in _ROLES.items() if _has(words, names) and role != "state")
    by_unit = (role for role, (_, units) in _ROLES.items() if _has(words, "|".join(units.values())))
    role = next(by_name, None) or next(by_unit, None) or ("state" if _has(words, _ROLES["state"][0]) else None)
    units = _ROLES[role][1] if role else {}
    return _Column(at, name, role, next((unit for unit, spelt in units.items() if _has(words, spelt)), None))


def _without_units(name: str) -> str:
    amplitude, units = _ROLES["amplitude"]
    name = re.sub(rf"(?i)(?<![a-z])({amplitude}|{'|'.join(units.values())}|re|real)(?![a-z])", "", name)
    return re.sub(r"\[\s*\]|\(\s*\)", "", name).strip(" _-")


class _Reader:
    """Columns as numbers in our units. A unit that the header leaves out must follow from the values."""

    def __init__(self, table: Table, rows: list[Row], note: Note) -> None:
        self._table, self._rows, self._note = table, rows, note

    def numbers(self, column: _Column) -> Array:
        unit = _ROLES[column.role or ""][1].get(column.unit or "", "")
        return np.array([self._table.real(row, column.at, unit) for row in self._rows])

    def _unit(self, column: _Column, evident: str | None, choices: str) -> str:
        if column.unit is None and evident is None:
            raise InputError(
                f"{self._table.path}: the unit of column {column.name!r} is unclear; "
                f"name it {choices} in the header or with --fields"
            )
        if column.unit is None:
            self._note(f"{self._table.path}: column {column.name!r} names no unit; its values show it is {evident}")
        return column.unit or evident or ""

    def amplitudes(self, column: _Column) -> Array:
        values = self.numbers(column)
        evident = "db" if values.min() < 0 else "linear" if 0 < values.max() <= 1.5 else None
        if self._unit(column, evident, "amplitude_db or amplitude_linear") == "db":
            return 10 ** (np.minimum(values, 1000) / 20)
        if values.min() < 0:
            place = self._table.place(self._rows[values.argmin()], column.at)
            raise InputError(f"{place}: a linear amplitude cannot be negative; is the column in dB?")
        return values

    def phases(self, column: _Column) -> Array:
        values = self.numbers(column)
        unit = self._unit(column, "deg" if np.abs(values).max() > 4 * np.pi else None, "phase_deg or phase_rad")
        return np.radians(values) if unit == "deg" else values

    def frequencies(self, column: _Column) -> Array:
        values = self.numbers(column)
        if values.min() <= 0:
            raise InputError(f"{self._table.place(self._rows[values.argmin()], column.at)}: must be above 0")
        return values * _HERTZ[self._unit(column, "hz" if values.min() >= 3e8 else None, "frequency_hz or _ghz")]

    def states(self, by: list[_Column], frequencies: Array) -> tuple[list[str], Array, list[int] | None]:
        """The labels in order, each row's state, and the source's own numbers if they can serve as codes."""
        if not by:
            if len(set(frequencies)) == len(frequencies) > 1:
                raise InputError(f"{self._table.path}: it holds one state only; add a state or voltage column")
            counters: defaultdict[float, Iterator[int]] = defaultdict(count)
            states = [next(counters[frequency]) for frequency in frequencies]
            self._note(f"{self._table.path}: no state or voltage column, so the states follow the rows")
            return [str(k) for k in range(max(states) + 1)], np.array(states), None
        key, named = by[0], by[-1]
        cells = [row.cells[key.at] for row in self._rows]
        if key.role == "state" and all(cell and parse_number(cell) is None for cell in cells):
            order = {label: k for k, label in enumerate(dict.fromkeys(cells))}
            return list(order), np.array([order[cell] for cell in cells]), None
        numbers, first, inverse = np.unique(self._with_volts(key), return_index=True, return_inverse=True)
        if named.role == "voltage":
            labels = [f"{volts:.10g} {named.unit or 'V'}" for volts in self._with_volts(named)[first]]
        else:
            labels = [cells[row] for row in first]
        plain = all(cells[row] == f"{number:g}" for row, number in zip(first, numbers, strict=True))  # Not 00, 01, 10.
        usable = key.role == "state" and plain and numbers[0] == 0 and numbers[-1] < 256 and not (numbers % 1).any()
        return labels, inverse, numbers.astype(int).tolist() if usable else None

    def _with_volts(self, column: _Column) -> Array:
        return self.numbers(_Column(column.at, column.name, column.role, column.unit or "V"))
