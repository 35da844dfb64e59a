"""Exported tables that have a row for each receiver and frequency of each estimate."""

from collections.abc import Iterable, Iterator

import numpy as np

from risctl.beamforming.links import check_size
from risctl.errors import InputError
from risctl.files.columns import EXPORT_MARK, check_export_format
from risctl.files.fields import Fields
from risctl.files.headings import Column
from risctl.files.notes import Note
from risctl.files.table import Row
from risctl.messages.estimate import Estimate
from risctl.messages.several import Axes, checked_band, read_axes
from risctl.schema import located

_NEEDED = (EXPORT_MARK, "receivers", "frequencies", "receiver", "point")


def link_columns(fields: Fields) -> dict[str, Column]:
    """None at all in any other table, whose rows are each an estimate."""
    found = {column.name: column for column in fields.columns if column.name in (*_NEEDED, "frequency_hz")}
    if EXPORT_MARK not in found:
        return {}
    for row in fields.rows[:1]:
        check_export_format(fields.table.real(row, found[EXPORT_MARK].at))
    if missing := [name for name in _NEEDED if name not in found]:
        raise InputError(f"this export has lost its column {missing[0]}; export it again")
    return found


def gathered(
    fields: Fields, columns: dict[str, Column], rows: Iterable[tuple[Row, Estimate]], note: Note
) -> Iterator[Estimate]:
    path = fields.table.path
    links: list[Estimate] = []
    listed: list[float] = []
    for row, link in rows:
        cells = {name: fields.table.real(row, column.at) for name, column in columns.items()}
        with located(f"{path}, line {row.line}: "):
            if not links:
                axes = read_axes(cells) or Axes(1, 1, None)
                check_size((axes.receivers, axes.frequencies, link.values.size - 1), 1)
            receiver, point = divmod(len(links), axes.frequencies)
            if (cells["receiver"], cells["point"], link.seq) != (receiver, point, (links or [link])[0].seq):
                raise InputError(
                    f"receiver {receiver}, point {point} of seq {(links or [link])[0].seq} should come here; "
                    "keep every row of an estimate, in the order of the export"
                )
            links.append(link)
            listed += [cells["frequency_hz"]] if "frequency_hz" in cells and not receiver else []
            if len(links) < axes.links:
                continue
            band = checked_band(listed) if listed else None
        values = np.reshape([link.values for link in links], (axes.receivers, axes.frequencies, -1))
        yield Estimate(values, link.seq, link.time, band)
        links, listed = [], []
    if links:
        note(f"{path}: the last estimate is cut short; those before it are used")
