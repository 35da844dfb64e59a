"""Channel logs in .npy, .npz, .mat and HDF5 files: which arrays hold the channel, and its estimates."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from risctl.arrays import Array
from risctl.beamforming.links import check_size
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.columns import EXPORT_MARK, LINKS_FORMAT, check_export_format
from risctl.files.notes import Note, Understood
from risctl.files.parts import from_last_axis, part_of, with_parts_joined
from risctl.files.selection import Selection, dimensions, listing
from risctl.files.variable import Variable
from risctl.logs import channel_axes
from risctl.logs.channel_axes import EXPORTED_AXES, Part, named_hop, naming_advice, unnamed_hop
from risctl.logs.channel_options import Log, LogOptions, even_band, width_advice
from risctl.messages.estimate import Arrangement, Estimate
from risctl.messages.several import checked_band
from risctl.schema import located

CHUNK_VALUES = 1 << 16
BAND_VARIABLE = "frequencies_hz"
_H0 = re.compile(r"(?i)(.*[./]|)h0")  # Also in a struct or a group.


def read_arrays(path: Path, shapes: Sequence[tuple[int, int]], options: LogOptions, note: Note) -> Log:
    stored = open_variables(path, note)
    variables = with_parts_joined(stored)
    size = sum(map(math.prod, shapes))
    version = Selection(variables, EXPORT_MARK).read().max().item() if EXPORT_MARK in variables else None
    if version and check_export_format(version) == LINKS_FORMAT and not (options.h or options.axes):
        options = replace(options, axes=EXPORTED_AXES)
    h_name = options.h or _find_channel(variables, size)
    axis_count = options.axes.count(",") + 1 if options.axes else 2
    if (whole := variables.get(h_name)) and not whole.is_complex and whole.shape[axis_count:] == (2,):
        note(f"{path}: the last axis of {h_name} is read as re, im")
        variables[h_name] = from_last_axis(whole)
    plain = array_format(path) == "npy" or EXPORT_MARK in variables
    hops, direct = _find_parts(variables, Selection(variables, h_name), shapes, options, plain)
    parts = [*hops, direct] if direct else hops
    length, receivers, frequencies = channel_axes.common_sizes(parts)
    check_size((receivers, frequencies, size), 1)
    if options.frequencies and not any("tap" in part.names for part in parts):
        raise InputError("--frequencies is for an axis of taps; leave it out")
    band = _band_variable(variables, parts, length, frequencies, options.band)
    stamps = _stamps(variables, length)
    even = even_band(options.band, frequencies) if options.band and not band else None
    inline = hops[0].width > size
    arrangement = Arrangement(shapes, inline, options.column_major)

    sources = [str(part if options.axes else part.selection) for part in parts]
    said = [f"{'h0 and ' * inline}{size} elements from {' times '.join(sources[: len(hops)])}"]
    said += [] if inline else [f"h0 from {sources[-1]}" if direct else "no h0"]
    if options.axes:
        said.append(f"estimates x receivers x frequencies: {dimensions((length, receivers, frequencies))}")
        said += [f"frequencies from {band}"] if band else []
    elif timed := [hop for hop in hops if "time" in hop.names]:
        said.append(f"{length} estimates along the {'first' if timed[0].names[0] == 'time' else 'last'} axis")
        for hop in (hop for hop in timed if hop.names[0] != "time" and not options.time_axis):
            note(f"{path}: {hop.selection} fits only with time as its last axis, so it is read that way")
    used = {selection.name for selection in (band, *(part.selection for part in parts)) if selection}
    said += [f"{name} from {name}" for name in stamps] + _ignored(stored, used | set(stamps))
    note(Understood(f"{path}: {'; '.join(said)} (--h, --h0, --time-axis and --axes change this)"))

    def rows(start: int, stop: int) -> Array:
        """(time, receivers, frequencies, N or N + 1)"""
        blocks = [direct.rows(start, stop)] if direct else []
        blocks.append(reduce(np.multiply, (hop.rows(start, stop) for hop in hops)))
        shape = (stop - start, receivers, frequencies)
        return np.concatenate([np.broadcast_to(block, (*shape, block.shape[-1])) for block in blocks], axis=-1)

    def estimates() -> Iterator[Estimate]:
        step = max(1, CHUNK_VALUES // (receivers * frequencies * size))
        for start in range(0, length, step):
            with np.errstate(all="ignore"):  # The check of each row names the place.
                chunk = rows(start, min(start + step, length))
            for number, row in enumerate(chunk, start):
                with located(f"{path}, row {number}: "):
                    hz = even if band is None else _band_of_row(band, number, frequencies)
                    is_one_link = receivers * frequencies == 1 and hz is None
                    values = arrangement.arrange(row.ravel() if is_one_link else row)
                given = {name: column[number] for name, column in stamps.items() if np.isfinite(column[number])}
                time = float(given["time"]) if "time" in given else None
                yield Estimate(values, int(given.get("seq", number)), time, hz)

    if inline:
        rest = hops[0].selection.narrowed({at: "1:" for at, name in enumerate(hops[0].stored) if name == "element"})
        return Log(estimates(), length, f"pass --h '{rest}' --no-h0")
    advice = "name another with --h0, or pass --no-h0 in its place" if options.h0 else "pass --no-h0"
    return Log(estimates(), length, advice)


def _find_parts(
    variables: Mapping[str, Variable], h: Selection, shapes: Sequence[tuple[int, int]], options: LogOptions, plain: bool
) -> tuple[list[Part], Part | None]:
    """The one or two hops, and the direct channel if it is an array of its own."""
    whole, role = part_of(h.name)
    if not h.is_complex and role == "amplitude" and (whole, "phase") in map(part_of, variables):
        raise InputError(f"{h.name} is half of a channel; save it with its phase as one complex array")
    if options.axes and options.time_axis:
        raise InputError(f"its axes are named ({options.axes}), so leave out --time-axis")
    if not options.axes and (options.h0_axes or options.h2_axes or options.band or options.frequencies):
        raise InputError(f"{h}: to read receivers or frequencies, {naming_advice('--axes')}")
    size = sum(map(math.prod, shapes))
    second = Selection(variables, options.h2) if options.h2 else None
    hops = []
    if options.axes:
        hops = [named_hop(h, options.axes, "--axes", shapes, options.frequencies)]
        hops += [named_hop(second, options.h2_axes, "--h2-axes", shapes, options.frequencies)] if second else []
    h0_name = options.h0
    if h0_name is None and options.has_h0 is not False:
        h0_name = _find_direct(variables, h, size, hops[0].width if hops else None)
    inline = options.has_h0 is not False and h0_name is None
    if second and inline:
        raise InputError("with two hops, name the direct channel with --h0 or pass --no-h0")
    if options.h0_axes and not h0_name:
        raise InputError("--h0-axes goes with --h0")
    try:
        given = {"--h": h, "--h2": second}
        hops = hops or [unnamed_hop(s, option, shapes, inline, options, plain) for option, s in given.items() if s]
    except InputError as error:
        raise InputError(f"{error}. The file holds {listing(variables)}") from None
    for hop in hops:
        if hop.width != size + inline:
            more = ", or name it with --h0" * (inline and hop.width == size)
            raise InputError(f"{hop}: {width_advice(hop.width, size, inline)}{more}")
        if options.column_major and "row" in hop.names:
            raise InputError(f"{hop.selection} is rows by columns already, so leave out --column-major")
    return hops, channel_axes.direct_part(Selection(variables, h0_name), hops, options) if h0_name else None


def _find_channel(variables: Mapping[str, Variable], size: int) -> str:
    if len(variables) == 1:
        return next(iter(variables))
    wide = [n for n, v in variables.items() if v.is_complex and not _H0.fullmatch(n) and math.prod(v.shape) >= size]
    candidates = [name for name in wide if name == "h"] or wide
    if len(candidates) != 1:
        raise InputError(
            f"it holds {listing(variables)}. Name the channel with --h, a second hop with --h2 and the direct "
            "channel with --h0; each may be a slice such as 'H[0,:,:]'. Say where time runs with --time-axis, "
            f"or for several receivers or frequencies {naming_advice('--axes')}"
        )
    return candidates[0]


def _find_direct(variables: Mapping[str, Variable], h: Selection, size: int, width: int | None) -> str | None:
    """An h0 of its own, unless the rows hold it. Their `width` is None if no axis is named."""
    name = next((n for n in variables if (found := _H0.fullmatch(n)) and h.name.startswith(found[1])), None)
    if name and width is None and size + 1 in h.shape:  # An axis of N + 1 is time if h0 is that long.
        return name if size * math.prod(variables[name].shape) == math.prod(h.shape) == size * (size + 1) else None
    return name if width in (None, size) else None


def _band_variable(
    variables: Mapping[str, Variable], parts: Sequence[Part], length: int, count: int, name: str | None
) -> Selection | None:
    """The array of the `count` frequencies. `name` is --band, which may be LOW:HIGH instead."""
    if name is None and BAND_VARIABLE in variables and any("frequency" in part.sizes for part in parts):
        name = BAND_VARIABLE
    if name is None or (":" in name and "[" not in name and name not in variables):
        return None
    band = Selection(variables, name)
    if band.is_complex or band.shape not in [tuple(n for n in shape if n > 1) for shape in ([count], [length, count])]:
        raise InputError(f"{band} is not the channel's {count} frequencies; name those with --band, or give LOW:HIGH")
    return band


def _band_of_row(band: Selection, row: int, count: int) -> Array:
    listed = band.read(0, row, row + 1) if math.prod(band.shape) > count else band.read()
    with located(f"{band}: "):
        return checked_band(listed.ravel())


def _stamps(variables: Mapping[str, Variable], length: int) -> dict[str, Array]:
    found = (Selection(variables, name) for name in ("seq", "time") if name in variables)
    return {s.name: s.read().ravel() for s in found if not s.is_complex and (s.shape or (1,)) == (length,)}


def _ignored(stored: Mapping[str, Variable], used: set[str]) -> list[str]:
    parts = {(name, role) for name in used for role in ("re", "im")}
    left = {n: v for n, v in stored.items() if n not in (*used, EXPORT_MARK) and part_of(n) not in parts}
    return [f"ignored: {listing(left)}"] if left else []
