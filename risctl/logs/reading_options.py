"""What the user says about a file of readings, and what its readers give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.errors import InputError
from risctl.files.notes import Note, Understood, first_few
from risctl.logs.sounding_format import as_number

_SAME_FREQUENCY = 1e-6


@dataclass(frozen=True)
class ReadingOptions:
    """`states`, `power_db` and `response` name variables or columns."""

    states: str | None = None
    power_db: str | None = None
    response: str | None = None
    fields: str | None = None
    state_values: str | None = None
    codebook: Path | None = None
    first_id: int | None = None
    position: str | None = None
    second_axis: str | None = None
    """Either "receivers" or "frequencies": what an array of readings by something has, if the file does not say."""


@dataclass(frozen=True)
class Readings:
    """A row for each reading."""

    states: Ints
    values: Array
    """Complex responses, or real powers in dB."""
    frequencies_hz: Floats | None = None
    """Of each reading, if the file says."""
    axis_hz: Floats | None = None
    """Of the last axis, where `values` is (readings, receivers, frequencies)."""
    receivers: Ints | None = None
    """Of each reading, if the file says."""
    is_csi: bool = False
    lines: Ints | None = None
    """Of each reading, in a table."""

    def only(self, rows: Array) -> "Readings":
        each = {name: getattr(self, name) for name in ("states", "values", "frequencies_hz", "receivers", "lines")}
        return replace(self, **{name: values[rows] for name, values in each.items() if values is not None})

    def gathered(self, by_frequency: bool) -> "Readings":
        """Rows for several receivers or frequencies, as one row a pattern. Each must have the same patterns."""
        frequencies = self.frequencies_hz if by_frequency else None
        if frequencies is None and self.receivers is None:
            return self
        axis, links = np.unique(np.zeros(len(self.values)) if frequencies is None else frequencies, return_inverse=True)
        receivers = np.zeros_like(links) if self.receivers is None else self.receivers
        links = links + len(axis) * receivers
        counts = np.bincount(links, minlength=len(axis) * (receivers.max() + 1))
        ids = np.unique(self.states, axis=0, return_inverse=True)[1].ravel()
        rows = np.lexsort((ids, links)).reshape(1 if np.ptp(counts) else len(counts), -1)
        if np.ptp(counts) or (ids[rows] != ids[rows[0]]).any():
            raise InputError(
                "the receivers and frequencies were not all read for the same patterns; remove the patterns that some "
                "lack, or choose one frequency with --frequency"
            )
        values = self.values[rows.T]
        if values.ndim > 2:
            raise InputError("give the readings either a column each, or a column that says whose they are; not both")
        values = values.reshape(len(values), -1, len(axis))
        return Readings(self.states[rows[0]], values, axis_hz=None if frequencies is None else axis)

    def at_one_frequency(self, wanted_hz: float | None, how_to_choose: str, note: Note) -> "Readings":
        """Each frequency has a channel of its own. `how_to_choose` is advice, with {} for a frequency in Hz."""
        if self.frequencies_hz is None:
            return self
        found = np.unique(self.frequencies_hz)
        listing = first_few([f"{hz / 1e9:.9g}" for hz in found]) + " GHz"
        if np.isclose(found[0], found[-1], rtol=_SAME_FREQUENCY):
            if wanted_hz and not np.isclose(found[0], wanted_hz, rtol=0.01):
                note(f"the readings are at {listing}, but the surface is set to {wanted_hz / 1e9:.9g} GHz")
            return self
        nearest = found[np.abs(found - (wanted_hz or 0)).argmin()]
        if not wanted_hz or not np.isclose(nearest, wanted_hz, rtol=_SAME_FREQUENCY):
            raise InputError(
                f"the readings are at {len(found)} frequencies ({listing}), each with a channel of its own; choose "
                f"one, as with {how_to_choose.format(f'{nearest:.12g}')}, or fit them all with --all-frequencies; "
                "a table's column that is no carrier "
                "is left out with --fields NAME=skip"
            )
        rows = np.isclose(self.frequencies_hz, nearest, rtol=_SAME_FREQUENCY)
        note(Understood(f"fitting the {rows.sum()} of {len(rows)} readings that are at {nearest / 1e9:.9g} GHz"))
        return self.only(rows)


def rows_at(positions: Sequence[str], wanted: str | None) -> Array:
    """Whether each reading is at the wanted position. Each position has a channel of its own."""
    known = [position for position in dict.fromkeys(positions) if position]
    if not known:
        raise InputError("--position is for a sweep over positions, and this is none")
    number = as_number(wanted or "")
    found = (
        [wanted] if wanted in known else [text for text in known if number is not None and as_number(text) == number]
    )
    if len(found) != 1:
        raise InputError(
            f"it has readings at {len(known)} position(s) ({first_few(known)}), each with a channel of its own; "
            "choose one of them with --position"
        )
    return np.asarray(np.array(positions) == found[0])
