"""Arrays of a channel log whose axes have been named, as those with receivers and frequencies must be."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from risctl.arrays import Array, Floats
from risctl.beamforming.links import check_size
from risctl.errors import InputError
from risctl.files.selection import Selection, dimensions
from risctl.files.variable import Variable
from risctl.logs.channel_options import LogOptions, even_band, width_advice
from risctl.messages.several import checked_band
from risctl.schema import located

ORDER = ("time", "receiver", "frequency", "tap", "row", "column", "element")
EXPORTED_AXES = "time,receiver,frequency,element"
BAND_VARIABLE = "frequencies_hz"
_ELEMENTS = ("row", "column", "element")
_CHOICES = "time, receiver, frequency or tap, and element or row and column"


def naming_advice(option: str) -> str:
    return f"name each axis in order with {option} (from {_CHOICES})"


class _Part:
    """One array, which stands for every place along the axes that it lacks."""

    def __init__(self, selection: Selection, names: Sequence[str], option: str, frequencies: int | None) -> None:
        self.selection = selection
        self.names = list(names)
        if len(set(names)) < len(names) or not set(names) <= set(ORDER) or {"frequency", "tap"} <= set(names):
            raise InputError(f"{option} {','.join(names):.80}: use each name once, from {_CHOICES}")
        shape = next((s for s in (selection.full_shape, selection.shape) if len(s) == len(names)), None)
        if shape is None:
            raise InputError(
                f"{option} names {len(names)} axes, but {selection} has {len(selection.shape)}; name each, or slice "
                f"away any other with a number in its place, as in '{selection.name}[:,0]'"
            )
        self.sizes = dict(zip(names, shape, strict=True))
        self.stored = [name for name in names if self.sizes[name] > 1]
        self._padded = [self.sizes.get(name, 1) for name in ORDER]
        if "tap" in names:
            if not frequencies or frequencies < self.sizes["tap"]:
                raise InputError(
                    f"{selection} has {self.sizes['tap']} taps; say how many frequencies to work out from them, "
                    "at least as many, with --frequencies"
                )
            self.sizes["frequency"] = frequencies
        self.width = math.prod(self.sizes.get(name, 1) for name in _ELEMENTS)

    def __str__(self) -> str:
        return f"{self.selection} as {', '.join(self.names) or 'one value'}"

    def rows(self, start: int, stop: int) -> Array:
        """(time, receivers, frequencies, width), with 1 for what it lacks."""
        time = self.stored.index("time") if "time" in self.stored else None
        values = self.selection.read(time, start, stop).astype(np.complex128)
        values = values.transpose([self.stored.index(name) for name in ORDER if name in self.stored])
        values = values.reshape(-1, self._padded[1], self._padded[2] * self._padded[3], self.width)
        if "tap" in self.names:
            return np.fft.fftshift(np.fft.fft(values, self.sizes["frequency"], axis=2), axes=2)
        return values


class NamedAxes:
    """A log's arrays, checked against each other and against the boards' `shapes`."""

    def __init__(
        self,
        path: Path,
        variables: Mapping[str, Variable],
        h: Selection,
        shapes: Sequence[tuple[int, int]],
        options: LogOptions,
    ) -> None:
        self._path = path
        self._options = options
        size = sum(map(math.prod, shapes))
        second = Selection(path, variables, options.h2) if options.h2 else None
        h0_name = options.h0
        with located(f"{path}: "):
            self._hops = [self._hop(h, options.axes, "--axes", shapes)]
            self._hops += [self._hop(second, options.h2_axes, "--h2-axes", shapes)] if second else []
        if h0_name is None and options.has_h0 is not False and self._hops[0].width == size:
            h0_name = next((name for name in variables if name.lower() == "h0"), None)
        direct = Selection(path, variables, h0_name) if h0_name else None
        self.inline = options.has_h0 is not False and direct is None
        with located(f"{path}: "):
            if second and self.inline:
                raise InputError("with two hops, name the direct channel with --h0 or pass --no-h0")
            for hop in self._hops:
                if hop.width != size + self.inline:
                    more = ", or name it with --h0" * (self.inline and hop.width == size)
                    raise InputError(f"{hop}: {width_advice(hop.width, size, self.inline)}{more}")
            self._direct = self._direct_part(direct) if direct else None
            self.parts = [*self._hops, *filter(None, [self._direct])]
            self.length, self.receivers, self.frequencies = map(self._common, ("time", "receiver", "frequency"))
            check_size((self.receivers, self.frequencies, size), 1)
            if options.frequencies and not any("tap" in part.names for part in self.parts):
                raise InputError("--frequencies is for an axis of taps; leave it out")
            if options.h0_axes and not direct:
                raise InputError("--h0-axes goes with --h0")
        self.band = self._band_variable(variables)
        self._even = even_band(options.band, self.frequencies) if options.band and not self.band else None

    def rows(self, start: int, stop: int) -> Array:
        """(time, receivers, frequencies, N or N + 1)"""
        shape = (stop - start, self.receivers, self.frequencies)
        parts = [self._direct.rows(start, stop)] if self._direct else []
        parts.append(math.prod(hop.rows(start, stop) for hop in self._hops))  # type: ignore[arg-type]
        return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)

    def frequencies_hz(self, row: int) -> Floats | None:
        if self.band is None:
            return self._even
        by_row = math.prod(self.band.shape) > self.frequencies
        listed = self.band.read(0, row, row + 1) if by_row else self.band.read()
        with located(f"{self._path}: {self.band}: "):
            return checked_band(listed.ravel())

    def said(self) -> list[str]:
        said = [f"{'h0 and ' * self.inline}the elements from {' times '.join(map(str, self._hops))}"]
        said += [f"h0 from {self._direct}" if self._direct else "no h0"] * (not self.inline)
        said.append(f"estimates x receivers x frequencies: {self.length} x {self.receivers} x {self.frequencies}")
        return said + [f"frequencies from {self.band}"] * bool(self.band)

    def _hop(self, selection: Selection, axes: str | None, option: str, shapes: Sequence[tuple[int, int]]) -> _Part:
        if axes is None:
            raise InputError(f"{selection}: {naming_advice(option)}")
        part = _Part(selection, _names(axes), option, self._options.frequencies)
        if (named := [name for name in _ELEMENTS if name in part.names]) not in (["element"], ["row", "column"]):
            raise InputError(f"{option} {axes:.80}: name the axis of elements, as element or as row and column")
        if named != ["element"]:
            if [grid := (part.sizes["row"], part.sizes["column"])] != list(shapes):
                wanted = " and ".join(map(dimensions, shapes))
                raise InputError(f"{part}: that is {dimensions(grid)} rows by columns, and the surface is {wanted}")
            if self._options.column_major:
                raise InputError(f"{selection} is rows by columns already, so leave out --column-major")
        return part

    def _direct_part(self, selection: Selection) -> _Part:
        """Unless told otherwise, h0 has the axes of h less the elements."""
        if self._options.h0_axes:
            names = _names(self._options.h0_axes)
            if set(names) & set(_ELEMENTS):
                raise InputError("--h0-axes: the direct channel has no elements")
        else:
            first = self._hops[0]
            names = [name for name in first.stored if name not in _ELEMENTS]
            lengths = [n for name, n in zip(first.stored, first.selection.shape, strict=True) if name in names]
            if not selection.shape:
                names = []
            elif list(selection.shape) != lengths:
                raise InputError(f"h0 from {selection} is not shaped like {first}; {naming_advice('--h0-axes')}")
        return _Part(selection, names, "--h0-axes", self._options.frequencies)

    def _common(self, axis: str) -> int:
        sizes = {part.sizes.get(axis, 1) for part in self.parts}
        if len(sizes - {1}) > 1:
            lengths = ", ".join(f"{part.selection.text} has {part.sizes.get(axis, 1)}" for part in self.parts)
            raise InputError(f"the lengths of the {axis} axis differ: {lengths}")
        return max(sizes)

    def _band_variable(self, variables: Mapping[str, Variable]) -> Selection | None:
        name = self._options.band
        if name is None and BAND_VARIABLE in variables and any("frequency" in part.sizes for part in self.parts):
            name = BAND_VARIABLE
        if name is None or (":" in name and "[" not in name and name not in variables):
            return None
        band = Selection(self._path, variables, name)
        fitting = [tuple(n for n in shape if n > 1) for shape in ([self.frequencies], [self.length, self.frequencies])]
        if band.is_complex or band.shape not in fitting:
            raise InputError(
                f"{self._path}: {band} is not the channel's {self.frequencies} frequencies; name those with --band, "
                "or give --band LOW:HIGH"
            )
        return band


def _names(axes: str) -> list[str]:
    return [name.strip().lower() for name in axes.split(",")]
