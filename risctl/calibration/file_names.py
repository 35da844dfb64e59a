"""What the names of sweep files say: the state, its voltage, and which files repeat a sweep."""

import re
from collections import defaultdict
from collections.abc import Sequence

from risctl.errors import InputError
from risctl.files.notes import Note, Understood

_VOLTAGE = re.compile(r"(?i)(.*?)([+-]?\d+(?:[.,p]\d+)?)[ _]?(m?v)?")
_RUN = "(?:r|rep|repeat|run|sweep|take|trial|meas)[_ -]?"
_REPEAT = re.compile(rf"(?i)(.+?)(?:[_ -](?:{_RUN})?| ?\()(\d{{1,4}})\)?")


def repeats(names: Sequence[str]) -> dict[str, list[int]]:
    """The places of each state's files, if names such as 5V_1 or run2_5V count repeats. Otherwise nothing."""
    places = defaultdict(list)
    counts = defaultdict(list)
    for at, name in enumerate(names):
        match = _REPEAT.fullmatch(re.sub(rf"(?i)^({_RUN}\d+)[_ ](.+)", r"\2_\1", name))
        state = match[1] if match else name
        places[state].append(at)
        counts[state].append(int(match[2]) if match else 1)
    # 1_0, 1_1, 1_2 may be tenths of a volt.
    tenths = all(re.fullmatch(r"[^.]*\d_\d+", name) for name in names)
    starts = (1,) if tenths else (0, 1)
    counted = all(
        len(set(numbers)) == 1 or any(sorted(numbers) == list(range(n, n + len(numbers))) for n in starts)
        for numbers in counts.values()
    )
    minus_signs = any(re.search(r"-\d+$", name) for name in names) and not all(map(_REPEAT.fullmatch, names))
    return places if counted and not minus_signs and 1 < len(places) < len(names) else {}


def labelled(names: Sequence[str], note: Note) -> dict[str, str]:
    """The label for each name. Names that hold a number come in numerical order, others in the order given."""
    matches = [_VOLTAGE.fullmatch(name) for name in names]
    found = [match for match in matches if match]
    # With unlike beginnings, the last number need not be the whole voltage: bias_6V, bias_19_8V.
    if len(found) < len(names) or len({match[1].lower() for match in found}) != 1:
        note(Understood(f"the states follow the order of the files: {', '.join(names)}"))
        return {name: name for name in names}
    start = found[0][1]
    # In cell-5V the hyphen may be a minus sign, in bias_1_5V the underscore a point, and 01 and 10 may be bits.
    hyphens = start[-1:].isalnum() and all(match[2].startswith("-") for match in found)
    bits = len(names) > 2 and all(re.fullmatch(f"[01]{{{len(names[0])}}}", name) for name in names)
    if unclear := hyphens or bits or re.search(r"(?<![a-z\d])v?\d+_$", start.lower()):
        note("the file names give no certain voltage, so they are the labels; names such as bias_-1.5V would")
    numbered: dict[float, tuple[str, str]] = {}
    for name, match in zip(names, found, strict=True):
        number = float(re.sub("[,pP]", ".", match[2])) / (1000 if (match[3] or "").lower() == "mv" else 1)
        number = -number if hyphens else number
        if number in numbered:
            raise InputError(f"{name} and {numbered[number][0]} are both named for {number:g}; give one for each state")
        in_volts = not unclear and (match[3] or re.fullmatch(r"(?i)(v|.*bias|.*voltage)?[_ =]?", start))
        numbered[number] = (name, f"{number:.10g} V" if in_volts else name)
    return dict(numbered[number] for number in sorted(numbered))
