"""From the files that a user names to one calibration: halves joined, repeats averaged, references applied."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.arrays import Complexes, averaged
from risctl.calibration.file_names import labelled, repeats
from risctl.calibration.import_table import import_table
from risctl.calibration.import_touchstone import import_touchstone, is_touchstone
from risctl.calibration.measurements import Measurements, are_repeats
from risctl.calibration.traces import trace_in
from risctl.errors import InputError
from risctl.files.array_files import array_format
from risctl.files.headings import advice_keeping, classify
from risctl.files.notes import Note, Understood
from risctl.files.storage import inner_name

UNMEASURED = 1e-9
"""Instruments fill a trace that they did not measure with 0, or with -200 dB."""
Source = tuple[Path, Measurements]


def import_files(
    paths: Sequence[Path],
    metal: Sequence[Path],
    background: Sequence[Path],
    parameter: str | None,
    fields: Sequence[str],
    note: Note,
) -> Measurements:
    """With references, gamma = -(S - background) / (metal - background): a metal plate reflects -1.

    `fields` has one `--fields` for all files, or one for each, with the references last.
    """
    references = {path.resolve() for path in (*metal, *background)}
    paths = [path for path in paths if path.resolve() not in references]
    if not paths:
        raise InputError("give a Touchstone file for each state, besides the references")
    read = _read([*paths, *metal, *background], parameter, fields, note)
    sources, plates, empties = (_joined([(path, read[path]) for path in part]) for part in (paths, metal, background))
    first = sources[0]
    if len(sources) == 1 and (any(first[1].labels) or (first[1].frequencies is None)):
        measured = first[1]
    elif len(sources) == 1 and not is_touchstone(first[0]) and len(first[1].values) > 1:
        raise InputError(
            f"{first[0]}: it holds one state only; add a state or voltage column, or a file for each state"
        )
    else:
        measured = _a_file_a_state(sources, note)
    if measured.half == "amplitude":
        raise InputError(
            f"{first[0]}: there is an amplitude but no phase; give the file of phases too, or if the table has them, "
            "name their column with --fields, as NUMBER=phase_deg"
        )
    if measured.frequencies is not None and measured.frequencies[0] <= 0:
        note(Understood("the point at 0 Hz is left out"))
    values = measured.values
    empty = _sweeps(empties, first).mean(axis=1, keepdims=True) if empties else 0
    if measured.half and empties:
        raise InputError(f"{first[0]}: a background cannot be taken from phases alone; export the amplitudes too")
    if plates:
        plate = _sweeps(plates, first).mean(axis=1, keepdims=True) - empty
        if not plate.all():
            problem = "equals the background" if empties else "is zero"
            raise InputError(f"{metal[0]}: it {problem}, so nothing can be divided by it; check both files")
    values = -(values - empty) / plate if plates else values - empty
    if measured.half:
        note(f"{first[0]}: there are phases only, so every state is taken as lossless (0 dB)")
        values = np.exp(1j * np.angle(values))
    _check_states(measured, first[0], note)
    measured = _in_order_of_codes(replace(measured, values=values), note)
    return measured if measured.frequencies is None else measured.within(1e-9, np.inf)


def _read(paths: list[Path], parameter: str | None, fields: Sequence[str], note: Note) -> dict[Path, Measurements]:
    if len(fields) not in (0, 1, len(paths)):
        raise InputError(f"give --fields once, with commas between its names, or once for each file ({len(paths)})")
    if fields and all(map(is_touchstone, paths)):
        raise InputError("--fields is for tables; leave it out, and choose a Touchstone trace with --parameter")
    told: defaultdict[str, list[Path]] = defaultdict(list)
    read = {}
    for path, given in zip(paths, fields if len(fields) > 1 else [*(fields or [""])] * len(paths), strict=True):
        if array_format(path):
            raise InputError(
                f"{path} holds arrays, and a calibration is read from a table or Touchstone files; save them as CSV "
                "with a row for each state, and columns such as voltage,amplitude_db,phase_deg"
            )
        notes: list[str] = []
        try:
            if is_touchstone(path):
                read[path] = import_touchstone(path, parameter, notes.append)
            else:
                with advice_keeping(given):
                    read[path] = import_table(path, given or None, parameter, notes.append)
        except InputError as error:
            if len(paths) > 1 and "--fields" in str(error):
                raise InputError(f'{error}. If the files differ, give --fields for each in turn, "" for none') from None
            raise
        for text in notes:
            if isinstance(text, Understood):
                told[text.removeprefix(f"{path}: ")].append(path)
            else:
                note(text)
    for text, alike in told.items():
        note(Understood(f"{alike[0]}{f' and {len(alike) - 1} more' * (len(alike) > 1)}: {text}"))
    return read


def _joined(sources: list[Source]) -> list[Source]:
    """A file of amplitudes and a file of phases become one. Of more than two, those of one name do."""
    if len({measured.half for _, measured in sources}) < 2:
        return sources
    pairs = defaultdict(list)
    for path, measured in sources:
        pairs[classify(0, inner_name(path).stem).label if len(sources) > 2 else ""].append((path, measured))
    joined = []
    for name, pair in pairs.items():
        if sorted(measured.half or "" for _, measured in pair) != ["amplitude", "phase"]:
            raise InputError(
                f"{pair[0][0]}: give amplitude and phase in every file, or in pairs of files named alike, such as "
                "on_magnitude.txt and on_phase.txt"
            )
        (path, one), (other_path, other) = pair
        _check_same_sweep(pair[1], pair[0])
        if sorted(one.labels) != sorted(other.labels) or len(set(one.labels)) < len(one.labels):
            raise InputError(
                f"{path} has states {', '.join(one.labels):.200}, but {other_path} has "
                f"{', '.join(other.labels):.200}; give the same states the same names in both"
            )
        values = one.values * other.values[:, [other.labels.index(label) for label in one.labels]]
        joined.append((path.with_name(name + path.suffix) if name else path, replace(one, values=values, half=None)))
    return joined


def _a_file_a_state(sources: list[Source], note: Note) -> Measurements:
    names = [inner_name(path).stem for path, _ in sources]
    values = _sweeps(sources, sources[0])
    for (path, _), name, trace in zip(sources, names, values.T, strict=True):
        if re.search(r"(?i)metal|nodut|background|empty", name):
            raise InputError(f"{path} looks like a reference; pass it with --metal or --background, or leave it out")
        _refuse_zeros(path, trace)
    if groups := repeats(names):
        state_of = {at: state for state, places in enumerate(groups.values()) for at in places}
        places = np.array([state_of[at] for at in range(len(names))])
        means = averaged(places, values.T).T
        if are_repeats(values, means[:, places], means):
            note(Understood(f"the {len(names)} files are repeats of {len(groups)} states, and are averaged"))
            names, values = list(groups), means
        else:
            note("the files are named like repeats, but differ too much to be averaged, so each is a state")
    if len(set(names)) < len(names):
        names = [f"{path.parent.name}/{name}" for (path, _), name in zip(sources, names, strict=True)]
    if len(set(names)) < len(names):
        raise InputError(f"two files are named {max(names, key=names.count)}; give one for each state")
    labels = labelled(names, note)
    order = [names.index(name) for name in labels]
    return replace(sources[0][1], labels=list(labels.values()), values=values[:, order], codes=None)


def _sweeps(sources: list[Source], first: Source) -> Complexes:
    """(frequencies, files), of files that hold one sweep each."""
    for path, measured in sources:
        if len(measured.labels) > 1:
            raise InputError(
                f"{path} holds {len(measured.labels)} states; give one such table, or a file for each state"
            )
        _check_same_sweep((path, measured), first)
    return np.hstack([measured.values for _, measured in sources])


def _check_same_sweep(source: Source, first: Source) -> None:
    own, wanted = (np.zeros(1) if one.frequencies is None else one.frequencies for _, one in (source, first))
    if own.shape != wanted.shape or not np.allclose(own, wanted, rtol=1e-7, atol=0):
        raise InputError(
            f"{source[0]} has {own.size} points from {own[0]:g} to {own[-1]:g} Hz, but {first[0]} has {wanted.size} "
            f"from {wanted[0]:g} to {wanted[-1]:g}; export every file with the same sweep"
        )


def _refuse_zeros(path: Path, values: Complexes) -> None:
    # Zeros read as dB and degrees give exactly 1, which one ideal state may be, but not all.
    if np.abs(values).max() < UNMEASURED or (values.ndim > 1 and values.shape[1] > 1 and (values == 1).all()):
        raise InputError(
            f"{path}: the trace is all zeros, so it was probably not measured; choose the measured one with "
            "--parameter, or export it again"
        )


def _check_states(measured: Measurements, path: Path, note: Note) -> None:
    _refuse_zeros(path, measured.values)
    if "\ufffd" in "".join(measured.labels):
        note(f"{path}: some labels are in an unknown code page; save the file as UTF-8 to keep them")
    if len(measured.labels) < 2:
        return
    if re.fullmatch(r"(?i)total|sum|mean|average|avg", measured.labels[-1]):
        raise InputError(f"{path}: {measured.labels[-1]} sums up the others, and is no state; remove it")
    if all(map(trace_in, measured.labels)) and len(traces := set(map(trace_in, measured.labels))) > 1:
        raise InputError(f"{', '.join(sorted(traces))} are traces, and no states; give one trace, for each state")
    if (measured.values == measured.values[:, :1]).all():
        note(f"{path}: every state reflects the same; check that this is the trace that shows the surface")


def _in_order_of_codes(measured: Measurements, note: Note) -> Measurements:
    """Boards take 0 for off, and for the state named 0, whichever was measured first."""
    count = len(measured.labels)
    bare = [re.sub(r"(?i)^(state|code|0b|0x|')[ _]?", "", label) for label in measured.labels]
    for counted in ([str(k) for k in range(count)], [f"{k:0{(count - 1).bit_length()}b}" for k in range(count)]):
        if set(bare) == set(counted):
            return measured.only([bare.index(label) for label in counted])
    words = [re.findall(r"(?<![a-z])(on|off|true|false)(?![a-z])", label.lower()) for label in measured.labels]
    if words not in ([["on"], ["off"]], [["true"], ["false"]]) or measured.codes:
        return measured
    on, off = measured.labels
    note(Understood(f"{off} is state 0 and {on} is state 1; if the board takes 0 for {on}, set invert in the config"))
    return measured.only([1, 0])
