"""The readings of a sweep or a sounding, as arrays for MATLAB and numpy."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from risctl.errors import InputError, import_lab
from risctl.files.output import replacing
from risctl.logs.sounding_format import FORMAT, TITLE, as_number, check_format, read_saved

MARK = "risctl_readings"
"""A variable that holds the format's version."""


def is_saved(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(TITLE)) == TITLE.encode() and check_format(path) == FORMAT


def export_saved(source: Path, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        raise InputError(f"{source} is a CSV file already, with two lines of comment at its head; write .npz or .mat")
    saved = read_saved(source)
    labels, positions, repeats, references = zip(*saved.tags, strict=True)
    values = saved.values.ravel() if saved.values[0].size == 1 else saved.values
    arrays: dict[str, Any] = {
        "time": saved.times,
        "label": np.array(labels),
        "repeat": np.array(repeats),
        "reference": np.array(references),
        "states": saved.states,
        "response" if values.dtype.kind == "c" else "power_db": values,
    }
    if any(positions):
        numbers = {text: as_number(text) for text in positions}
        if None in numbers.values() or len(set(numbers.values())) < len(numbers):
            numbers = {text: float(place) for place, text in enumerate(numbers)}
        arrays |= {"position": np.array([numbers[text] for text in positions]), "position_text": np.array(positions)}
    if saved.frequencies_hz is not None:
        arrays["frequencies_hz"] = saved.frequencies_hz
    about: dict[str, Any] = {MARK: FORMAT, "setup": json.dumps(saved.head.get("setup"))}
    with replacing(path) as draft:
        if path.suffix.lower() == ".npz":
            np.savez(draft, **arrays, **about)
        else:
            cells = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U"}
            import_lab("scipy.io", "Writing a .mat file").savemat(draft, arrays | cells | about, oned_as="column")
