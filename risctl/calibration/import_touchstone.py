"""One trace of one Touchstone file. scikit-rf reads it, after the text is put in the form that it reads correctly."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from risctl.arrays import Complexes, Floats, averaged
from risctl.calibration.measurements import Measurements, are_repeats
from risctl.errors import InputError, import_lab
from risctl.files.frequency import radio_frequency
from risctl.files.notes import Note, Understood
from risctl.files.storage import inner_name
from risctl.files.text import read_text
from risctl.schema import located

MAX_BYTES = 64 << 20
# The first of each is the default.
_OPTIONS = (("GHZ", "HZ", "KHZ", "MHZ"), ("S", "Y", "Z", "G", "H"), ("MA", "DB", "RI"))
_FORMS = {"MA": "magnitude and angle", "DB": "dB and angle", "RI": "real and imaginary parts"}
_OPTION_LINE = re.compile(r"(?m)^#([^!\n]*)")
_TWO_PORT_POINT = re.compile(r"(?m)^[-+.\d][^\s!]*(?:[ \t]+[^\s!]+){8}[ \t]*(?=!|$)")
_NOISE_COLUMNS = 5


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.([syzgh]\d+p|ts)", inner_name(path).suffix.lower()))


def import_touchstone(path: Path, parameter: str | None, note: Note) -> Measurements:
    content = re.sub(r"(?m)^[ \t]*(```.*)?\n|^[ \t]+", "", read_text(path, MAX_BYTES) + "\n")
    content = re.sub(r"(?m)^[-+.\d][^!\n]*", lambda line: _decimal_points(line[0]), content)
    unit, kind, form, ohms = _options(path, content)
    # Version 1 gives Y, Z, G and H already divided by R, so they are those of a system of 1 ohm.
    if kind != "S" and not re.search(r"(?im)^\[version\]\s*2", content):
        ohms = "1"
    frequencies, matrices = _parse(path, _OPTION_LINE.sub(f"# {unit} {kind} {form} R {ohms} ", content))
    with located(f"{path}: "):
        radio_frequency(frequencies.max(), "correct the unit in the option line, which starts with #")

    ports = matrices.shape[1]
    if parameter is None and ports > 1:
        raise InputError(f"{path} has {ports} ports; choose one with --parameter, such as S11 or S21")
    match = re.fullmatch(r"(?i)s?([1-9]),?([1-9])", parameter or "S11")
    if not match or max(int(match[1]), int(match[2])) > ports:
        raise InputError(f"--parameter {parameter}: {path} has S11 to S{ports}{ports}")
    values = matrices[:, int(match[1]) - 1, int(match[2]) - 1, None]
    if not np.isfinite(values).all():
        raise InputError(f"{path}: every value must be finite; export it again")

    known, places, counts = np.unique(frequencies, return_inverse=True, return_counts=True)
    means = averaged(places, values)
    shared = counts[places] > 1
    if shared.any() and not are_repeats(values[shared], means[places][shared], means):
        raise InputError(f"{path}: it gives unlike values at one frequency; export each state to a file of its own")
    parts = [f"S{match[1]}{match[2]} from {kind} data as {_FORMS[form]}, at {known.size} frequencies"]
    if (np.diff(frequencies) <= 0).any():
        parts.append("the points are sorted, and those of one frequency averaged")
    note(Understood(f"{path}: {'; '.join(parts)}" + " (--parameter changes this)" * (ports > 1)))
    return Measurements([""], known, means)


def _options(path: Path, content: str) -> list[str]:
    """The unit, kind of data, form and resistance. The line may give them in any order, or leave them out."""
    if not (line := _OPTION_LINE.search(content)):
        raise InputError(
            f"{path}: the option line is missing; add one such as `# Hz S DB R 50`, with the file's own unit, and MA "
            "or RI in place of DB if it holds magnitude and angle, or real and imaginary parts"
        )
    text = _decimal_points(line[1].upper())
    resistance = re.search(r"\bR((?:\s*[-+.\d(]\S*)+)", text)
    words = (text.replace(resistance[0], " ") if resistance else text).split()
    found = [[word for word in words if word in choices] for choices in _OPTIONS]
    if sum(map(len, found)) < len(words) - words.count("R") or max(map(len, found)) > 1:
        raise InputError(f"{path}: not valid Touchstone (the option line is {line[0]!r:.60}); export it again")
    chosen = [(given or choices)[0] for given, choices in zip(found, _OPTIONS, strict=True)]
    return [*chosen, resistance[1] if resistance else "50"]


def _parse(path: Path, content: str) -> tuple[Floats, Complexes]:
    touchstone = import_lab("skrf.io.touchstone", "Reading Touchstone files")
    suffix = inner_name(path).suffix.lower()
    try:
        if suffix[2:] == "2p":  # Where the frequency steps back, scikit-rf would take the rest for noise data.
            points = iter(sorted(_TWO_PORT_POINT.findall(content), key=lambda point: float(point.split()[0])))
            content = _TWO_PORT_POINT.sub(lambda _: next(points), content)
        text = io.StringIO(content)  # skrf.Network would try to unpickle the file first.
        text.name = f"sweep{suffix}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = touchstone.Touchstone(text)
            frequencies, matrices = parsed.get_sparameter_arrays()
    except Exception as error:  # scikit-rf lets its parser's own errors through.
        raise InputError(f"{path}: not valid Touchstone ({str(error)[:160]}); export it again") from None
    declared = re.search(r"(?im)^\[number of frequencies\]\s*(\d{1,9})", content)
    lost = parsed.noise is not None and parsed.noise.shape[1] != _NOISE_COLUMNS
    if lost or not len(frequencies) or (declared and int(declared[1]) != len(frequencies)):
        raise InputError(f"{path}: it is cut short, with {len(frequencies)} points; export it again")
    if not np.isfinite(frequencies).all():
        raise InputError(f"{path}: every frequency must be finite; export it again")
    return frequencies, matrices


def _decimal_points(line: str) -> str:
    """Instruments in some locales write decimal commas."""
    return line if "." in line else line.replace(",", ".")
