"""Estimates and a recording's entries and readings as rows for export. docs/recordings.md lists the names."""

from collections.abc import Iterator

import numpy as np

from risctl.arrays import Array
from risctl.messages.estimate import Estimate
from risctl.recordings.reader import Reading, Recording


def _number(value: float | None) -> Array:
    return np.array(np.nan if value is None else value, dtype=np.float64)


def estimate_record(estimate: Estimate) -> dict[str, Array]:
    stamps = {"seq": np.array(estimate.seq, dtype=np.int64), "time": _number(estimate.time)}
    return stamps | {"h0": np.array(estimate.values[0]), "h": estimate.values[1:]}


def reading_record(reading: Reading) -> dict[str, Array]:
    """With the names that `fit` looks for."""
    return {
        "arrival_time": _number(reading.arrival_time),
        "time": _number(reading.time),
        "response" if isinstance(reading.value, complex) else "power_db": np.array(reading.value),
        "states": reading.states.astype(np.int16),
    }


def recorded(recording: Recording, pushes: bool) -> Iterator[dict[str, Array]]:
    for entry in recording:
        if (entry.estimate is None) != pushes:
            continue
        record = {name: np.array(getattr(entry, name) or "", dtype="U12") for name in ("source", "outcome")}
        record |= {name: _number(getattr(entry, name)) for name in ("arrival_time", "ready_ms", "wire_ms", "total_ms")}
        states = entry.states
        if entry.estimate:
            record |= {"algorithm": np.array(entry.algorithm or "", dtype="U12"), "power": _number(entry.power)}
            record |= estimate_record(entry.estimate)
            states = np.full(entry.estimate.values.size - 1, -1) if states is None else states
        yield record | {"states": np.array(states, dtype=np.int16)}
