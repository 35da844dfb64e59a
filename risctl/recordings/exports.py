"""Estimates and a recording's entries and readings as rows for export. docs/reference/recordings.md lists the names."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.columns import EXPORT_MARK, LINKS_FORMAT, Record, write_records
from risctl.messages.estimate import Estimate
from risctl.messages.reading_wire import MAX_NAME_CHARACTERS
from risctl.recordings.reader import Reading, Recording


def _number(value: float | None) -> Array:
    return np.array(np.nan if value is None else value, dtype=np.float64)


def estimate_record(estimate: Estimate) -> dict[str, Array]:
    stamps = {"seq": np.array(estimate.seq, dtype=np.int64), "time": _number(estimate.time)}
    band = {} if estimate.frequencies_hz is None else {"frequencies_hz": estimate.frequencies_hz.astype(np.float64)}
    return stamps | band | {"h0": np.array(estimate.values[..., 0]), "h": estimate.values[..., 1:]}


def write_log(path: Path, estimates: Iterable[Estimate]) -> None:
    if path.suffix.lower() == ".npy":
        write_records(path, ({"log": estimate.values} for estimate in estimates))
    else:
        write_export(path, map(estimate_record, estimates))


def write_export(path: Path, records: Iterator[Record]) -> None:
    """In the oldest format that holds them."""
    first = next(records, None)
    records = _of_one_shape(first, records) if first else records
    if not first or "h" not in first or first["h"].ndim == 1:
        write_records(path, records)
    elif path.suffix.lower() == ".csv":
        write_records(path, (row for record in records for row in _link_rows(record)))
    else:
        write_records(path, records, LINKS_FORMAT)


def links_shape(record: Record) -> str:
    """Receivers x frequencies, as `export --shape` takes it."""
    return "x".join(map(str, record["h0"].shape or (1, 1))) + "Hz" * ("frequencies_hz" in record)


def _of_one_shape(first: Record, rest: Iterator[Record]) -> Iterator[Record]:
    for count, record in enumerate(chain([first], rest)):
        if "h0" in record and (shape := links_shape(record)) != links_shape(first):
            raise InputError(
                f"estimate {count} differs from the first in its receivers or frequencies, and an export has one "
                f"shape; write a file for each, with --shape {links_shape(first)} and --shape {shape}"
            )
        yield record


def _link_rows(record: Record) -> Iterator[Record]:
    """A table has a row for each receiver and frequency."""
    receivers, frequencies = record["h0"].shape
    for receiver, point in np.ndindex(receivers, frequencies):
        place = {"receivers": receivers, "frequencies": frequencies, "receiver": receiver, "point": point}
        row = {name: np.array(number) for name, number in ({EXPORT_MARK: LINKS_FORMAT} | place).items()}
        for name, value in record.items():
            if name in ("h0", "h"):
                row[name] = np.asarray(value[receiver, point])
            elif name == "frequencies_hz":
                row["frequency_hz"] = np.asarray(value[point])
            else:
                row[name] = value
        yield row


def reading_record(reading: Reading, receivers: Sequence[str] = ()) -> dict[str, Array]:
    """With the names that `fit` looks for."""
    record = {
        "arrival_time": _number(reading.arrival_time),
        "time": _number(reading.time),
        "response" if isinstance(reading.value, complex) else "power_db": np.array(reading.value),
        "states": reading.states.astype(np.int16),
    }
    if reading.receiver and len(receivers) > 1:
        record["receiver_number"] = np.array(receivers.index(reading.receiver))
        record["receiver"] = np.array(reading.receiver, dtype=f"U{MAX_NAME_CHARACTERS}")
    return record if reading.csi is None else record | {"csi": reading.csi.astype(np.complex128)}


def _as_decided(estimate: Estimate, settings: Mapping[str, Any]) -> Estimate:
    """With the frequencies of [objective] where the message had none, since an export has no config beside it."""
    listed = (settings.get("objective") or {}).get("frequencies_hz")
    values = estimate.values[None, None] if estimate.values.ndim == 1 else estimate.values
    if estimate.frequencies_hz is not None or len(listed or ()) != values.shape[1]:
        return estimate
    return replace(estimate, values=values, frequencies_hz=np.array(listed))


def recorded(recording: Recording, pushes: bool) -> Iterator[dict[str, Array]]:
    for entry in recording:
        if (entry.estimate is None) != pushes:
            continue
        record = {name: np.array(getattr(entry, name) or "", dtype="U12") for name in ("source", "outcome")}
        record |= {name: _number(getattr(entry, name)) for name in ("arrival_time", "ready_ms", "wire_ms", "total_ms")}
        states = entry.states
        if entry.estimate:
            record |= {"algorithm": np.array(entry.algorithm or "", dtype="U12"), "power": _number(entry.power)}
            record |= estimate_record(_as_decided(entry.estimate, recording.settings.get(entry.settings, {})))
            states = np.full(entry.estimate.values.shape[-1] - 1, -1) if states is None else states
        yield record | {"states": np.array(states, dtype=np.int16)}
