"""Channel logs in .npy, .npz, .mat and HDF5 files."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Floats
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.columns import EXPORT_MARK, LINKS_FORMAT, check_export_format
from risctl.files.notes import Note, Understood
from risctl.files.parts import from_last_axis, part_of, with_parts_joined
from risctl.files.selection import Selection, listing
from risctl.files.variable import Variable
from risctl.logs.channel_axes import EXPORTED_AXES, NamedAxes, naming_advice
from risctl.logs.channel_options import Log, LogOptions, width_advice
from risctl.messages.estimate import Arrangement, Estimate
from risctl.schema import located

CHUNK_VALUES = 1 << 16
_H0 = re.compile(r"(?i)(.*[./]|)h0")  # Also in a struct or a group.


class _Series:
    """A selection as rows over time. One with no time axis stands for every row."""

    def __init__(self, selection: Selection, axis: int | None) -> None:
        self.selection = selection
        self.axis = axis
        self.length = 1 if axis is None else selection.shape[axis]
        self.is_grid = len(selection.shape) - (axis is not None) == 2

    def rows(self, start: int, stop: int) -> Array:
        if self.axis is None:
            return self.selection.read().reshape(1, -1)
        values = np.moveaxis(self.selection.read(self.axis, start, stop), self.axis, 0)
        return values.reshape(len(values), -1)


def read_arrays(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    stored = open_variables(path, note)
    variables = with_parts_joined(stored)
    size = sum(map(math.prod, shapes))
    h_name, h0_name = options.h or _find_channel(path, variables, size), options.h0
    version = Selection(path, variables, EXPORT_MARK).read().max().item() if EXPORT_MARK in variables else None
    if version and check_export_format(path, version) == LINKS_FORMAT and not (options.h or options.axes):
        options = replace(options, axes=EXPORTED_AXES)
    axis_count = options.axes.count(",") + 1 if options.axes else 2
    if (whole := variables.get(h_name)) and not whole.is_complex and whole.shape[axis_count:] == (2,):
        note(f"{path}: the last axis of {h_name} is read as re, im")
        variables[h_name] = from_last_axis(whole)
    h = Selection(path, variables, h_name)
    if not h.is_complex and part_of(h.name)[1] == "amplitude" and (part_of(h.name)[0], "phase") in map(part_of, stored):
        raise InputError(f"{path}: {h.name} is half of a channel; save it with its phase as one complex array")
    if options.axes:
        return _read_named(path, stored, NamedAxes(path, variables, h, shapes, options), shapes, options, note)
    if options.h0_axes or options.h2_axes or options.band or options.frequencies:
        raise InputError(f"{path}: {h}: to read receivers or frequencies, {naming_advice('--axes')}")
    if h0_name is None and options.has_h0 is not False:
        h0_name = _find_direct(variables, h, size)
    inline = options.has_h0 is not False and h0_name is None
    layouts = {
        tuple(n for n in shape if n > 1) for shape in [(size + inline,), *shapes[: len(shapes) == 1 and not inline]]
    }
    plain = array_format(path) == "npy" or EXPORT_MARK in variables

    def over_time(selection: Selection) -> _Series:
        shape = selection.shape
        if shape in layouts and (len(shape) < 2 or options.time_axis is None):
            return _Series(selection, None)
        fits = [end for end, rest in (("first", shape[1:]), ("last", shape[:-1])) if rest in layouts]
        wanted = options.time_axis or ("first" if plain else None)
        if wanted in fits:
            return _Series(selection, 0 if wanted == "first" else -1)
        # N + 1 by N could also be a log without h0 that happens to have N + 1 rows.
        if wanted is None and len(fits) == 1 and not (inline and size in shape and not options.has_h0):
            if fits == ["last"]:
                note(f"{path}: {selection} fits only with time as its last axis, so it is read that way")
            return _Series(selection, 0 if fits == ["first"] else -1)
        if fits and wanted is None:
            problem = "either axis could be time; pass --time-axis first or --time-axis last"
        elif fits:
            problem = f"it fits only with time as its {fits[0]} axis; pass --time-axis {fits[0]}"
            problem += ", or --no-h0 if its rows have no h0" * (inline and size in shape)
        elif inline and len(shapes) == 1 and shapes[0] in (shape[1:], shape[:-1]):
            problem = "rows by columns leave no place for h0; name it with --h0, or pass --no-h0"
        elif len(shape) > 2:
            problem = f"to keep several receivers or frequencies, {naming_advice('--axes')}. Otherwise "
            problem += _slice_advice(selection, "--h" if selection is h else "--h2", layouts, size, inline)
        else:
            found = next((n for n in shape if abs(n - size) <= 1), shape[-1] if shape else 1)
            problem = width_advice(found, size, inline) + ", or name it with --h0" * (inline and found == size)
        holds = f". The file holds {listing(variables)}" * (not plain or len(shape) > 2)
        raise InputError(f"{path}: {selection}: {problem}{holds}")

    if options.h2 and inline:
        raise InputError(f"{path}: with two hops, name the direct channel with --h0 or pass --no-h0")
    hops = [over_time(h), *([over_time(Selection(path, variables, options.h2))] if options.h2 else [])]
    direct = _direct(path, Selection(path, variables, h0_name)) if h0_name else None
    series = [*hops, *([direct] if direct else [])]
    length = max(hop.length for hop in hops)
    if any(part.length not in (1, length) for part in series):
        lengths = ", ".join(f"{part.selection.text} has {part.length}" for part in series)
        raise InputError(f"{path}: the number of estimates differs: {lengths}")
    if options.column_major and any(hop.is_grid for hop in hops):
        raise InputError(f"{path}: {h} is rows by columns already, so leave out --column-major")
    stamps = _stamps(path, variables, length)
    arrangement = Arrangement(shapes, inline or direct is not None, options.column_major)
    sources = " times ".join(str(hop.selection) for hop in hops)
    said = [f"{'h0 and ' * inline}{size} elements from {sources}"]
    said += [f"h0 from {direct.selection}" if direct else "no h0"] * (not inline)
    said += [
        f"{length} estimates along the {'last' if hop.axis else 'first'} axis" for hop in hops if hop.axis is not None
    ][:1]
    said += _remarks(stored, stamps, {part.selection.name for part in series})
    note(Understood(f"{path}: {'; '.join(said)} (--h, --h0 and --time-axis change this)"))
    rest = f"--h '{h.narrowed({0 if hops[0].axis != 0 else 1: '1:'})}' " if inline else ""
    advice = (
        f"pass {rest}--no-h0" if inline or not options.h0 else "name another with --h0, or pass --no-h0 in its place"
    )

    def rows(start: int, stop: int) -> Array:
        values = hops[0].rows(start, stop).astype(np.complex128)
        values = values * hops[1].rows(start, stop) if len(hops) > 1 else values
        return np.hstack([np.broadcast_to(direct.rows(start, stop), (len(values), 1)), values]) if direct else values

    return Log(_estimates(path, rows, stamps, length, arrangement), length, advice)


def _read_named(
    path: Path,
    stored: Mapping[str, Variable],
    named: NamedAxes,
    shapes: Sequence[tuple[int, int]],
    options: LogOptions,
    note: Note,
) -> Log:
    if options.time_axis:
        raise InputError(f"{path}: its axes are named ({options.axes}), so leave out --time-axis")
    stamps = _stamps(path, stored, named.length)
    used = {part.selection.name for part in named.parts} | ({named.band.name} if named.band else set())
    said = named.said() + _remarks(stored, stamps, used)
    note(Understood(f"{path}: {'; '.join(said)} (--h, --h0, --axes and --band change this)"))
    arrangement = Arrangement(shapes, column_major=options.column_major)
    links = named.receivers * named.frequencies
    estimates = _estimates(path, named.rows, stamps, named.length, arrangement, links, named.frequencies_hz)
    return Log(estimates, named.length, "slice it away with --h, and pass --no-h0")


def _stamps(path: Path, variables: Mapping[str, Variable], length: int) -> dict[str, _Series]:
    return {
        name: _Series(selection, 0 if selection.shape else None)
        for name in ("seq", "time")
        if name in variables and not variables[name].is_complex
        if math.prod((selection := Selection(path, variables, name)).shape) == length and len(selection.shape) < 2
    }


def _remarks(stored: Mapping[str, Variable], stamps: Mapping[str, _Series], used: set[str]) -> list[str]:
    used = used | set(stamps) | {EXPORT_MARK}
    parts = {(name, role) for name in used for role in ("re", "im")}
    left = {name: variable for name, variable in stored.items() if name not in used and part_of(name) not in parts}
    return [f"{name} from {name}" for name in stamps] + [f"ignored: {listing(left)}"] * bool(left)


def _slice_advice(selection: Selection, option: str, layouts: set[tuple[int, ...]], size: int, inline: bool) -> str:
    """The axes that fit the surface are kept, and so is the longest other one, as time."""
    shape = selection.shape
    for form in [*sorted(layouts, key=len), (size,)]:
        for start in (at for at in range(len(shape)) if shape[at : at + len(form)] == form):
            others = [axis for axis in range(len(shape)) if not start <= axis < start + len(form)]
            time = max(others, key=lambda axis: shape[axis])
            text = selection.narrowed({axis: "0" for axis in others if axis != time})
            more = f"--time-axis {'first' if time < start else 'last'}" + " --no-h0" * (form not in layouts)
            return f"slice it down to time and {size} elements, as in {option} '{text}' {more}"
    return f"no axis fits: {width_advice(0, size, inline)}"


def _find_channel(path: Path, variables: Mapping[str, Variable], size: int) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    wide = [n for n, v in variables.items() if v.is_complex and not _H0.fullmatch(n) and math.prod(v.shape) >= size]
    candidates = [name for name in wide if name == "h"] or wide
    if len(candidates) != 1:
        raise InputError(
            f"{path} holds {listing(variables)}. Name the channel with --h, a second hop with --h2 and the direct "
            "channel with --h0; each may be a slice such as 'H[0,:,:]'. Say where time runs with --time-axis, "
            f"or for several receivers or frequencies {naming_advice('--axes')}"
        )
    return candidates[0]


def _find_direct(variables: Mapping[str, Variable], h: Selection, size: int) -> str | None:
    """An h0 of its own, unless the rows hold it already. An axis of N + 1 is time if h0 is that long."""
    name = next((n for n in variables if (found := _H0.fullmatch(n)) and h.name.startswith(found[1])), None)
    if name is None or size + 1 not in h.shape:
        return name
    return name if size * math.prod(variables[name].shape) == math.prod(h.shape) == size * (size + 1) else None


def _direct(path: Path, selection: Selection) -> _Series:
    if len(selection.shape) > 1:
        raise InputError(f"{path}: h0 is one value an estimate, so slice {selection} down to its time axis with --h0")
    return _Series(selection, 0 if selection.shape else None)


def _estimates(
    path: Path,
    read: Callable[[int, int], Array],
    stamps: dict[str, _Series],
    length: int,
    arrangement: Arrangement,
    links: int = 1,
    band: Callable[[int], Floats | None] = lambda row: None,
) -> Iterator[Estimate]:
    step = max(1, CHUNK_VALUES // (arrangement.width * links))
    for start in range(0, length, step):
        stop = min(start + step, length)
        with np.errstate(all="ignore"):  # The check of each row names the place.
            rows = read(start, stop)
        seqs, times = (stamps[name].rows(start, stop)[:, 0] if name in stamps else None for name in ("seq", "time"))
        for offset, row in enumerate(rows):
            frequencies_hz = band(start + offset)
            one_link = links == 1 and frequencies_hz is None
            with located(f"{path}, row {start + offset}: "):
                values = arrangement.arrange(row.ravel()) if one_link else arrangement.arrange_rows(row)
            seq = int(seqs[offset]) if seqs is not None and np.isfinite(seqs[offset]) else start + offset
            time = float(times[offset]) if times is not None and np.isfinite(times[offset]) else None
            yield Estimate(values, seq, time, frequencies_hz)
