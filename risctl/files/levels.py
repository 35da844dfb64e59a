"""Keeping a table's levels on one scale: dBW and dBµV become dBm, and what cannot be converted is refused."""

from risctl.errors import InputError
from risctl.estimation.reading_limits import MAX_POWER_DB
from risctl.files.headings import Column
from risctl.files.table import Row, Table
from risctl.files.units import Unit


class Levels:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._first_in_column: dict[int, Unit] = {}
        self._first_absolute: Unit | None = None

    def converted(self, level: float, row: Row, column: Column, own: Unit | None, usual: Unit) -> float:
        """`own` is the cell's unit, and `usual` the column's. A plain dB under a heading in dBm is dBm."""
        unit = own or usual
        if unit.offset_db and not (own or column.unit):
            raise InputError(
                f"{self._table.place(row, column.at)}: no unit, but other levels are in {unit.symbol}; "
                "give it one, or name the unit in the heading"
            )
        if not unit.reference and column.unit:
            unit = column.unit
        first = self._first_in_column.setdefault(column.at, unit)
        if unit.reference and first.reference:
            first = self._first_absolute = self._first_absolute or first
        if unit.reference != first.reference:
            raise InputError(
                f"{self._table.place(row, column.at)}: in {unit.symbol}, but other levels are in {first.symbol}, "
                "and one cannot be converted to the other; give them all in one unit"
            )
        if unit.offset_db and (remark := f"{unit.symbol} is converted to dBm") not in self._table.remarks:
            self._table.remarks.append(remark)
        return level + unit.offset_db if abs(level) < MAX_POWER_DB else level  # A mark must stay one, to be refused.
