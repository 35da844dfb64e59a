"""Which state each row of a calibration table belongs to."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from risctl.arrays import Floats, Ints
from risctl.calibration.traces import swept_labels
from risctl.files.cells import parse_number
from risctl.files.fields import Fields, numbered
from risctl.files.headings import Column
from risctl.files.notes import Note, Understood


class States(NamedTuple):
    labels: list[str]
    of_row: Ints
    columns: list[Column]
    """Those that gave them."""
    codes: list[int] | None = None


def states_of_rows(fields: Fields, frequencies: Floats, first_value: Column, blocks: list[str], note: Note) -> States:
    """`blocks` has the label of each row's block, in a file that has such."""
    most = len(fields.rows) // len(set(frequencies))  # A column with more values than this follows the frequency.

    def may_be_swept(column: Column) -> bool:
        return 1 < len(set(fields.cells(column))) <= most

    indexes = [c for c in fields.of("counter") if re.search(r"(?i)index|\bk\b", c.name) and may_be_swept(c)]
    voltages, switches = fields.of("voltage"), fields.of("state")
    are_bits = 1 < len(switches) == len(numbered([column.name for column in switches]))  # As bit1, bit0.
    if are_bits and any(map(fields.varies, switches)):
        joint = "" if all(len(row.cells[c.at]) == 1 for row in fields.rows for c in switches) else " "
        return _in_order_of_rows([joint.join(row.cells[c.at] for c in switches) for row in fields.rows], switches)
    if by := (switches or indexes)[:1] + voltages * (len(voltages) == 1):
        return _stated(fields, by, note)
    if any(blocks):
        return _in_order_of_rows(blocks, [])
    varying = [column for column in fields.of(None, "voltage") if column != first_value and may_be_swept(column)]
    # With one frequency, a column behind the values is more likely another result.
    keys = [column for column in varying if column.at < first_value.at] or varying * (most < len(fields.rows))
    if swept := [column for column in keys if not column.counts_repeats]:
        points = {(*(row.cells[c.at] for c in keys), at) for row, at in zip(fields.rows, frequencies, strict=True)}
        labels = swept_labels([{c.label or c.name: row.cells[c.at] for c in swept} for row in fields.rows])
        if len(points) == len(fields.rows) and len(set(labels)) <= most:
            return _in_order_of_rows(labels, swept)
    if most == 1 and len(set(frequencies)) > len(frequencies) / 2:
        return _in_order_of_rows([""] * len(frequencies), [])
    note(Understood(f"{fields.table.path}: no state or voltage column, so the states follow the rows"))
    seen: Counter[float] = Counter()
    labels = []
    for frequency in frequencies:
        labels.append(str(seen[frequency]))
        seen[frequency] += 1
    return _in_order_of_rows(labels, [])


def _in_order_of_rows(labels: list[str], columns: list[Column]) -> States:
    order = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    return States(list(order), np.array([order[label] for label in labels]), columns)


def _stated(fields: Fields, by: list[Column], note: Note) -> States:
    """By a state column, a voltage column or both. The source's own numbers serve as codes where they can."""
    key, named = by[0], by[-1]
    cells = fields.cells(key)
    if key.role != "voltage" and all(cell and parse_number(cell) is None for cell in cells):
        return _in_order_of_rows(cells, [key])
    given = [fields.real(row, key) for row in fields.rows]
    numbers, first, of_row = np.unique(given, return_index=True, return_inverse=True)
    labels = [cells[row] for row in first]
    plain = labels == [f"{number:g}" for number in numbers]  # Not 00, 01, 10.
    usable = key.role != "voltage" and plain and numbers[0] == 0 and not (numbers % 1).any()
    if usable and len(labels) > 2 and not "".join(labels).strip("01"):
        # A spreadsheet drops the leading zeros of 00, 01, 10, 11.
        if labels == [f"{k:b}" for k in range(2 ** len(labels[-1]))]:
            note(f"{fields.table.path}: states {', '.join(labels[:4])} are read as binary, so the codes count from 0")
            labels = [label.zfill(len(labels[-1])) for label in labels]
            usable = False
        else:
            note(
                f"{fields.table.path}: states {', '.join(labels)} are read as decimal; if binary, write them in decimal"
            )
    if named.role == "voltage":
        unit = fields.unit(named)
        labels = [f"{fields.real(fields.rows[row], named) / unit.scale:.10g} {unit.symbol}" for row in first]
    return States(labels, of_row, by, numbers.astype(int).tolist() if usable and numbers[-1] < 256 else None)
