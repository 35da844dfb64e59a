"""A variable of a file, or a slice of one, as users name it: `H`, or `H[0,:,:32]`."""

import math
import re
from collections.abc import Mapping

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.files.notes import first_few
from risctl.files.variable import MAX_IN_MEMORY_BYTES, Variable


def dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "1"


def listing(variables: Mapping[str, Variable]) -> str:
    names = [f"{name} ({dimensions(v.shape)}{', complex' * v.is_complex})" for name, v in variables.items()]
    return first_few(names, 30)


class Selection:
    """`shape` leaves out every axis of length 1, since MATLAB has no vectors without one."""

    def __init__(self, variables: Mapping[str, Variable], text: str) -> None:
        self.text = text
        match = None if text in variables else re.fullmatch(r"(.*?)\[([^\]]*)\]", text.strip())
        name = (match[1] or next(iter(variables)) * (len(variables) == 1)) if match else text
        name = name.removeprefix("/")  # As h5py prints it.
        if name not in variables and (dotted := re.sub(r"/value\b", "", name).replace("/", ".")) in variables:
            name = dotted  # And as it prints the structs of MATLAB and Octave.
        if name not in variables:
            hint = "; slices are written H[0,:], counting from 0" if "(" in name else ""
            raise InputError(f"no array is named {name!r}; it holds {listing(variables)}{hint}")
        self.name = name
        self._variable = variable = variables[name]
        self.is_complex = variable.is_complex
        parts = match[2].split(",") if match else []
        parts += [":"] * (len(variable.shape) - len(parts))
        self._parts = parts
        try:
            self._ranges = [_span(part, size) for part, size in zip(parts, variable.shape, strict=True)]
        except (ValueError, IndexError, TypeError):
            raise InputError(
                f"{text} does not fit {name} ({dimensions(variable.shape)}); for each axis give a number "
                "counting from 0, a colon, or START:STOP"
            ) from None
        if not all(self._ranges):
            raise InputError(f"{text} is empty; it holds {listing(variables)}")
        self._axes = [axis for axis, span in enumerate(self._ranges) if len(span) > 1]
        self.shape = tuple(len(self._ranges[axis]) for axis in self._axes)
        self.full_shape = tuple(len(span) for span, part in zip(self._ranges, parts, strict=True) if ":" in part)
        """With the axes of length 1 that no number picked."""

    def __str__(self) -> str:
        return f"{self.text} ({dimensions(self.shape)})"

    def narrowed(self, spans: Mapping[int, str]) -> str:
        """The text that selects only these spans, such as "0" or "1:", of some axes of `shape`."""
        parts = [
            part.strip() if len(span) > 1 else str(span[0])
            for part, span in zip(self._parts, self._ranges, strict=True)
        ]
        for axis, text in spans.items():
            span = self._ranges[self._axes[axis]]
            inner = _span(text, len(span))
            first, last = span[inner[0]], span[inner[-1]]
            step = f":{span.step}" * (span.step > 1)
            parts[self._axes[axis]] = str(first) if first == last else f"{first}:{last + 1}{step}"
        return f"{self.name}[{','.join(parts)}]"

    def read(self, axis: int | None = None, start: int = 0, stop: int | None = None) -> Array:
        """All of it, or from `start` to `stop` along one axis."""
        ranges = self._ranges.copy()
        if axis is not None:
            ranges[self._axes[axis]] = ranges[self._axes[axis]][start:stop]
        if 16 * math.prod(map(len, ranges)) > MAX_IN_MEMORY_BYTES:
            raise InputError(f"{self} is over the limit of {MAX_IN_MEMORY_BYTES >> 30} GiB; slice it")
        values = self._variable.read(tuple(slice(span.start, span.stop, span.step) for span in ranges))
        return values.reshape([len(ranges[axis]) for axis in self._axes])


def _span(text: str, size: int) -> range:
    if ":" not in text:
        return range(position := range(size)[int(text)], position + 1)
    span = range(size)[slice(*(int(part) if part.strip() else None for part in text.split(":")))]
    if span.step < 0:
        raise ValueError("steps run forwards")
    return span
