"""The arrays of a channel log with a name for each axis: as the user gave them, or as their shapes show."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.selection import Selection, dimensions
from risctl.logs.channel_options import LogOptions, width_advice

ORDER = ("time", "receiver", "frequency", "tap", "row", "column", "element")
EXPORTED_AXES = "time,receiver,frequency,element"
_ELEMENTS = ("row", "column", "element")
_CHOICES = "time, receiver, frequency or tap, and element or row and column"


def naming_advice(option: str) -> str:
    return f"name each axis in order with {option} (from {_CHOICES})"


class Part:
    """One array, which stands for every place along the axes that it lacks. Taps give `frequencies` frequencies."""

    def __init__(self, selection: Selection, names: Sequence[str], frequencies: int | None = None) -> None:
        self.selection = selection
        self.names = list(names)
        shape = selection.full_shape if len(selection.full_shape) == len(names) else selection.shape
        self.sizes = dict(zip(names, shape, strict=True))
        self.stored = [name for name in names if self.sizes[name] > 1]
        self.width = math.prod(self.sizes.get(name, 1) for name in _ELEMENTS)
        self._points = self.sizes.get("tap", self.sizes.get("frequency", 1))
        if "tap" in names:
            if not frequencies or frequencies < self._points:
                raise InputError(
                    f"{selection} has {self._points} taps; say how many frequencies to work out from them, "
                    "at least as many, with --frequencies"
                )
            self.sizes["frequency"] = frequencies

    def __str__(self) -> str:
        return f"{self.selection} as {', '.join(self.names) or 'one value'}"

    def rows(self, start: int, stop: int) -> Array:
        """(time, receivers, frequencies, width), with 1 for what it lacks."""
        time = self.stored.index("time") if "time" in self.stored else None
        values = self.selection.read(time, start, stop).astype(np.complex128)
        values = values.transpose([self.stored.index(name) for name in ORDER if name in self.stored])
        values = values.reshape(-1, self.sizes.get("receiver", 1), self._points, self.width)
        if "tap" in self.names:
            return np.fft.fftshift(np.fft.fft(values, self.sizes["frequency"], axis=2), axes=2)
        return values


def _named(selection: Selection, axes: str, option: str, frequencies: int | None) -> Part:
    names = [name.strip().lower() for name in axes.split(",")]
    if len(set(names)) < len(names) or not set(names) <= set(ORDER) or {"frequency", "tap"} <= set(names):
        raise InputError(f"{option} {axes:.80}: use each name once, from {_CHOICES}")
    if len(names) not in (len(selection.full_shape), len(selection.shape)):
        raise InputError(
            f"{option} names {len(names)} axes, but {selection} has {len(selection.shape)}; name each, or slice "
            f"away any other with a number in its place, as in '{selection.name}[:,0]'"
        )
    return Part(selection, names, frequencies)


def named_hop(
    selection: Selection, axes: str | None, option: str, shapes: Sequence[tuple[int, int]], frequencies: int | None
) -> Part:
    """`axes` is what the user gave as `option`."""
    if axes is None:
        raise InputError(f"{selection}: {naming_advice(option)}")
    part = _named(selection, axes, option, frequencies)
    if (named := [name for name in _ELEMENTS if name in part.names]) not in (["element"], ["row", "column"]):
        raise InputError(f"{option} {axes:.80}: name the axis of elements, as element or as row and column")
    if named != ["element"] and [grid := (part.sizes["row"], part.sizes["column"])] != list(shapes):
        wanted = " and ".join(map(dimensions, shapes))
        raise InputError(f"{part}: that is {dimensions(grid)} rows by columns, and the surface is {wanted}")
    return part


def unnamed_hop(
    selection: Selection, option: str, shapes: Sequence[tuple[int, int]], inline: bool, options: LogOptions, plain: bool
) -> Part:
    """One link: the elements, flat or as a grid, with time before or after them.

    With `inline`, h0 stands in front of the elements. A `plain` file has time first, unless the user says otherwise.
    """
    size, shape, wanted = sum(map(math.prod, shapes)), selection.shape, options.time_axis
    forms = [(size + inline,), *shapes[: len(shapes) == 1 and not inline]]
    layouts = {tuple(n for n in form if n > 1) for form in forms}
    elements = {0: [], 1: ["element"], 2: ["row", "column"]}
    if shape in layouts and (len(shape) < 2 or wanted is None):
        return Part(selection, elements[len(shape)])
    fits = [end for end, rest in (("first", shape[1:]), ("last", shape[:-1])) if rest in layouts]
    # N + 1 by N could also be a log without h0 that happens to have N + 1 rows.
    is_clear = len(fits) == 1 and not (inline and size in shape and not options.has_h0)
    wanted = wanted or ("first" if plain else None)
    if wanted in fits or (wanted is None and is_clear):
        names = elements[len(shape) - 1]
        return Part(selection, ["time", *names] if (wanted or fits[0]) == "first" else [*names, "time"])
    if fits and wanted is None:
        problem = "either axis could be time; pass --time-axis first or --time-axis last"
    elif fits:
        problem = f"it fits only with time as its {fits[0]} axis; pass --time-axis {fits[0]}"
        problem += ", or --no-h0 if its rows have no h0" * (inline and size in shape)
    elif inline and len(shapes) == 1 and shapes[0] in (shape[1:], shape[:-1]):
        problem = "rows by columns leave no place for h0; name it with --h0, or pass --no-h0"
    elif len(shape) > 2:
        problem = f"to keep several receivers or frequencies, {naming_advice('--axes')}. Otherwise "
        problem += _slice_advice(selection, option, layouts, size, inline)
    else:
        found = next((n for n in shape if abs(n - size) <= 1), shape[-1] if shape else 1)
        problem = width_advice(found, size, inline) + ", or name it with --h0" * (inline and found == size)
    raise InputError(f"{selection}: {problem}")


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


def direct_part(selection: Selection, hops: Sequence[Part], options: LogOptions) -> Part:
    """Unless told otherwise, h0 is one value, or has the axes of a hop less the elements."""
    if options.h0_axes:
        part = _named(selection, options.h0_axes, "--h0-axes", options.frequencies)
        if set(part.names) & set(_ELEMENTS):
            raise InputError("--h0-axes: the direct channel has no elements")
        return part
    for hop in hops:
        outer = {name: n for name, n in zip(hop.stored, hop.selection.shape, strict=True) if name not in _ELEMENTS}
        if selection.shape in ((), tuple(outer.values())):
            return Part(selection, list(outer) if selection.shape else [], options.frequencies)
    fix = naming_advice("--h0-axes") if options.axes else "slice it down to one value an estimate with --h0"
    raise InputError(f"h0 from {selection} is not shaped like {hops[0]}; {fix}")


def common_sizes(parts: Sequence[Part]) -> Iterator[int]:
    """The numbers of estimates, receivers and frequencies."""
    for axis in ("time", "receiver", "frequency"):
        sizes = [part.sizes.get(axis, 1) for part in parts]
        if len(set(sizes) - {1}) > 1:
            lengths = ", ".join(f"{part.selection.text} has {size}" for part, size in zip(parts, sizes, strict=True))
            raise InputError(f"the lengths of the {axis} axis differ: {lengths}")
        yield max(sizes)
