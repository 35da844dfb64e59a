"""The readings of a sweep or a sounding, as arrays for MATLAB and numpy."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError, import_lab
from risctl.files.output import replacing
from risctl.files.text import read_lines
from risctl.logs.sounding_format import FORMAT, as_number, is_title, read_saved

MARK = "risctl_readings"
"""A variable that holds the format's version."""
CSI_MARK = "is_csi"
"""A variable that is there if each response has a phase and a slope of its own."""


def is_saved(path: Path) -> bool:
    with suppress(InputError):  # It is no text.
        return path.is_file() and is_title(next((text for _, text in read_lines(path)), ""))
    return False


def export_saved(source: Path, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        raise InputError(f"{source} is a CSV file already, with comments at its head; write .npz or .mat")
    saved = read_saved(source)
    labels, positions, repeats, references = zip(*saved.tags, strict=True)
    values = saved.values.ravel() if saved.values[0].size == 1 else saved.values
    arrays: dict[str, Any] = {"states": saved.states, "response" if values.dtype.kind == "c" else "power_db": values}
    if "setup" in saved.head:  # Format 1 has no more.
        arrays |= {
            "time": saved.times,
            "label": np.array(labels),
            "repeat": np.array(repeats),
            "reference": np.array(references),
        }
    if any(positions):
        numbers = {text: as_number(text) for text in positions}
        if None in numbers.values() or len(set(numbers.values())) < len(numbers):
            numbers = {text: float(place) for place, text in enumerate(numbers)}
        arrays |= {"position": np.array([numbers[text] for text in positions]), "position_text": np.array(positions)}
    if saved.frequencies_hz is not None:
        arrays["frequencies_hz"] = saved.frequencies_hz
    about: dict[str, Any] = {MARK: FORMAT, "setup": json.dumps(saved.head.get("setup"))}
    about |= {CSI_MARK: 1} if saved.head["kind"] == "csi" else {}
    with replacing(path) as draft:
        if path.suffix.lower() == ".npz":
            np.savez(draft, **arrays, **about)
        else:
            cells = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U"}
            import_lab("scipy.io", "Writing a .mat file").savemat(draft, arrays | cells | about, oned_as="column")
