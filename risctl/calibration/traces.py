"""How instruments and simulators name a trace, and the settings that they swept."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from risctl.errors import InputError
from risctl.files.frequency import parse_frequency

# S21, S2,1, HFSS's S(Port1:1,Port1:1), and CST's SZmax(1),Zmax(1).
_TRACE = re.compile(r"(?i)(?<![a-z])S(?:[1-9],?[1-9](?!\d)|t?\([^()]+,[^()]+\)|\w+\(\d+\),\w+\(\d+\))")
_FREQUENCY = re.compile(r"(\d+(?:\.\d+)? ?[kMG]Hz)")
_SETTING = re.compile(r"([^\W\d]\w{0,40}) ?= ?(?:'([^']*)'|([^\s;(){}\"]+))")


def trace_in(name: str) -> str:
    """The S-parameter that a name mentions, or nothing."""
    match = _TRACE.search(name[:500])
    return match[0] if match else ""


def chosen_trace(path: Path, names: Sequence[str], parameter: str | None) -> list[bool]:
    """Which of the named columns or blocks to read. Different traces are never different states."""
    traces = [trace_in(name) for name in names]
    offered = {_plain(trace): trace for trace in traces if trace}
    choices = " or ".join(f"--parameter {t}" if t.isalnum() else f'--parameter "{t}"' for t in offered.values())
    if parameter is None:
        if len(offered) > 1 and not any(re.search(r"(?i)\bs0", name) for name in names):  # S00 to S11 are states.
            raise InputError(
                f"{path}: {', '.join(offered.values())} are traces of one state, and no states; choose the one that "
                f"shows the surface, with {choices}, and give a file or rows for each state"
            )
        return [True] * len(names)
    if _plain(parameter) not in offered:
        raise InputError(f"{path} has no trace {parameter}; " + (f"use {choices}" if offered else "omit --parameter"))
    # The "Phase" of "S21 (dB), Phase" names no trace, and belongs to the one before.
    for at in range(1, len(traces)):
        traces[at] = traces[at] or traces[at - 1]
    return [_plain(trace) == _plain(parameter) for trace in traces]


def settings_in(text: str) -> dict[str, str]:
    return {name: quoted or bare.rstrip(",") for name, quoted, bare in _SETTING.findall(text)}


def frequencies_in(names: Sequence[str]) -> list[float]:
    """In Hz, if the names differ by a frequency and by nothing else. Otherwise none."""
    parts = [_FREQUENCY.split(name) for name in names]
    if len(names) < 2 or any(len(part) != 3 for part in parts) or len({(part[0], part[2]) for part in parts}) > 1:
        return []
    found = [parse_frequency(part[1]) for part in parts]
    return found if len(set(found)) == len(found) else []


def swept_labels(settings: Sequence[Mapping[str, str]]) -> list[str]:
    """The value of the setting that varies; where several do, each with its name."""
    names = dict.fromkeys(name for one in settings for name in one)
    swept = [name for name in names if len({one.get(name) for one in settings}) > 1]
    return [" ".join(f"{name}=" * (len(swept) > 1) + one.get(name, "") for name in swept) for one in settings]


def _plain(trace: str) -> str:
    return re.sub(r"\W", "", trace.lower()).removeprefix("s")
