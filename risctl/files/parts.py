"""Complex arrays that were saved as their real and imaginary parts."""

import re
from collections.abc import Mapping

from risctl.arrays import Array
from risctl.files.variable import Index, Variable

_REAL_PART = re.compile(r"(?i)(.*?)(_?)(re|real)")


def with_parts_joined(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Adds `x` for each `x_re` with an `x_im`, and `h` for a bare `re` and `im`."""
    joined, by_lower_case = dict(variables), {name.lower(): variable for name, variable in variables.items()}
    for name, real in variables.items():
        if match := _REAL_PART.fullmatch(name):
            partner = match[1] + match[2] + ("im" if len(match[3]) == 2 else "imag")
            imaginary = by_lower_case.get(partner.lower())
            if imaginary and imaginary.shape == real.shape and not (real.is_complex or imaginary.is_complex):
                joined.setdefault(match[1] or "h", _joined(real, imaginary))
    return joined


def joined_name(name: str) -> str:
    """The array that this one would be a part of."""
    return re.sub(r"(?i)_?(re|real|im|imag)$", "", name) or "h"


def _joined(real: Variable, imaginary: Variable) -> Variable:
    return Variable(real.shape, True, lambda index: real.read(index) + 1j * imaginary.read(index))


def from_last_axis(variable: Variable) -> Variable:
    """For a real array whose last axis is re, im."""

    def read(index: Index) -> Array:
        pairs = variable.read((*index, slice(None)))
        return pairs[..., 0] + 1j * pairs[..., 1]

    return Variable(variable.shape[:-1], True, read)
