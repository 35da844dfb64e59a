"""Complex arrays that were saved as their real and imaginary parts."""

import re
from collections.abc import Mapping

from risctl.arrays import Array
from risctl.files.headings import classify
from risctl.files.variable import Index, Variable


def with_parts_joined(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Adds `x` for each `x_re` with an `x_im`, and `h` for a bare `re` and `im`."""
    joined, parts = dict(variables), {part_of(name): v for name, v in variables.items() if not v.is_complex}
    imaginary = {whole.lower(): variable for (whole, role), variable in parts.items() if role == "im"}
    for (whole, role), real in parts.items():
        if role == "re" and (other := imaginary.get(whole.lower())) and other.shape == real.shape:
            joined.setdefault(whole, _joined(real, other))
    return joined


def part_of(name: str) -> tuple[str, str | None]:
    """The array that this one would be a part of, and which part. Arrays are named as columns are, or as Hre."""
    if ending := re.fullmatch(r"(?i)(.*?)_?(re|real|im|imag)", name):
        return ending[1] or "h", ending[2][:2].lower()
    heading = classify(0, name)
    return heading.label or "h", heading.role


def _joined(real: Variable, imaginary: Variable) -> Variable:
    return Variable(real.shape, True, lambda index: real.read(index) + 1j * imaginary.read(index))


def from_last_axis(variable: Variable) -> Variable:
    """For a real array whose last axis is re, im."""

    def read(index: Index) -> Array:
        pairs = variable.read((*index, slice(None)))
        return pairs[..., 0] + 1j * pairs[..., 1]

    return Variable(variable.shape[:-1], True, read)
