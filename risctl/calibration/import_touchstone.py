"""Calibration from one Touchstone file for each state."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from risctl.arrays import Complexes, Floats
from risctl.calibration.measurements import Measurements
from risctl.errors import InputError, import_lab
from risctl.files.notes import Note
from risctl.files.text import read_text

MAX_BYTES = 64 << 20
_VOLTAGE = re.compile(r"(?i)(.*?)([+-]?\d+(?:[.,p]\d+)?)[ _]?(m?v)?")


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def import_touchstone(
    paths: Sequence[Path], metal: Path | None, background: Path | None, parameter: str | None, note: Note
) -> Measurements:
    """With references, gamma = -(S - background) / (metal - background): a metal plate reflects -1."""
    references = [path.resolve() for path in (metal, background) if path]
    labelled = _labelled([path for path in paths if path.resolve() not in references], note)
    if not labelled:
        raise InputError("give a Touchstone file for each state, besides the references")
    first = labelled[0][1]
    frequencies, first_values = _sweep(first, parameter)

    def read(path: Path) -> Complexes:
        own, values = _sweep(path, parameter)
        if own.shape != frequencies.shape or not np.allclose(own, frequencies, rtol=1e-7, atol=0):
            raise InputError(
                f"{path} has {own.size} points from {own[0]:g} to {own[-1]:g} Hz, but {first} has {frequencies.size} "
                f"from {frequencies[0]:g} to {frequencies[-1]:g}; export every file with the same sweep"
            )
        return values[:, None]

    empty = read(background) if background else 0
    values = np.hstack([first_values[:, None], *(read(path) for _, path in labelled[1:])]) - empty
    if metal:
        plate = read(metal) - empty
        if not plate.all():
            raise InputError(f"{metal}: it equals the background, so nothing can be divided by it; check both files")
        values = -values / plate
    return Measurements([label for label, _ in labelled], frequencies, values).within(1e-9, np.inf)


def _labelled(paths: Sequence[Path], note: Note) -> list[tuple[str, Path]]:
    """Files named by number, in numerical order. Others in the order given."""
    matches = [_VOLTAGE.fullmatch(path.stem) for path in paths]
    if stray := [path for path in paths if re.search(r"(?i)metal|nodut|background|empty", path.stem)]:
        raise InputError(f"{stray[0]} looks like a reference; pass it with --metal or --background, or leave it out")
    found = [match for match in matches if match]
    # With unlike beginnings, the last number need not be the whole voltage: bias_6V, bias_19_8V.
    if len(found) < len(paths) or len({match[1].lower() for match in found}) != 1:
        note(f"the states follow the order of the files: {', '.join(path.stem for path in paths)}")
        return [(path.stem, path) for path in paths]
    start = found[0][1]
    # In cell-5V the hyphen may be a minus sign, in bias_1_5V the underscore a point, and 01 and 10 may be bits.
    hyphens = start[-1:].isalnum() and all(match[2].startswith("-") for match in found)
    bits = len(paths) > 2 and all(re.fullmatch(f"[01]{{{len(paths[0].stem)}}}", path.stem) for path in paths)
    if unclear := hyphens or bits or re.search(r"(?<![a-z\d])v?\d+_$", start.lower()):
        note("the file names give no certain voltage, so they are the labels; names such as bias_-1.5V would")
    numbered: dict[float, tuple[str, Path]] = {}
    for path, match in zip(paths, found, strict=True):
        number = float(re.sub("[,pP]", ".", match[2])) / (1000 if (match[3] or "").lower() == "mv" else 1)
        number = -number if hyphens else number
        if number in numbered:
            raise InputError(f"{path} and {numbered[number][1]} are both named for {number:g}; give one for each state")
        in_volts = not unclear and (match[3] or re.fullmatch(r"(?i)(v|.*bias|.*voltage)?[_ =]?", start))
        numbered[number] = (f"{number:.10g} V" if in_volts else path.stem, path)
    return [numbered[number] for number in sorted(numbered)]


def _sweep(path: Path, parameter: str | None) -> tuple[Floats, Complexes]:
    touchstone = import_lab("skrf.io.touchstone", "Reading Touchstone files")
    # skrf.Network would try to unpickle the file first.
    content = re.sub(r"(?m)^[ \t]*(```.*)?\n|^[ \t]+", "", read_text(path, MAX_BYTES) + "\n")
    text = io.StringIO(re.sub(r"(?m)^[-+.\d][^!\n]*", lambda line: _decimal_points(line[0]), content))
    text.name = f"sweep{path.suffix.lower()}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frequencies, matrices = touchstone.Touchstone(text).get_sparameter_arrays()
    except Exception as error:  # scikit-rf lets its parser's own errors through.
        raise InputError(f"{path}: not valid Touchstone ({str(error)[:160]}); export it again") from None
    if not re.search(r"(?m)^#", content):
        raise InputError(f"{path}: the option line is missing; add one such as `# Hz S DB R 50`")
    declared = re.search(r"(?im)^\[number of frequencies\]\s*(\d{1,9})", content)
    if not len(frequencies) or (declared and int(declared[1]) != len(frequencies)):
        raise InputError(f"{path}: it is cut short, with {len(frequencies)} points; export it again")
    ports = matrices.shape[1]
    if parameter is None and ports > 1:
        raise InputError(f"{path} has {ports} ports; choose one with --parameter, such as S11 or S21")
    match = re.fullmatch(r"(?i)s?([1-9])([1-9])", parameter or "S11")
    if not match or max(int(match[1]), int(match[2])) > ports:
        raise InputError(f"--parameter {parameter}: {path} has S11 to S{ports}{ports}")
    values = matrices[:, int(match[1]) - 1, int(match[2]) - 1]
    if not (np.isfinite(values).all() and (np.diff(frequencies) > 0).all()):
        raise InputError(f"{path}: frequencies must rise and every value be finite; export it again")
    return frequencies, values


def _decimal_points(line: str) -> str:
    """Instruments in some locales write decimal commas."""
    return line if "." in line else line.replace(",", ".")
