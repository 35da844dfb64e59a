"""The values that stand for states in a file: 0, 1, ... unless `--state-values` lists others."""

import re
from collections.abc import Callable

import numpy as np

from risctl.arrays import Array, Ints, pattern_array
from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.surfaces.surface import Surface

TRUTHS = {"false": 0.0, "true": 1.0}


def parse_state(cell: str) -> float | None:
    value = TRUTHS.get(cell.strip().lower(), parse_number(cell))
    return value if isinstance(value, float) else None


def as_states(rows: Array, surface: Surface, state_values: str | None, place: Callable[[int], str]) -> Ints:
    """(patterns, elements or groups) as checked states for each element. `place` names a row for an error."""
    rows = pattern_array(rows).astype(np.float64)
    rows = rows if rows.shape[1] == surface.size else rows[:, surface.groups]
    states = rows
    if state_values:
        states = np.full(rows.shape, -1.0)
        for state, value in enumerate(_listed(state_values, surface)):
            states[rows == value] = state
        if (wrong := np.argwhere(states < 0)).size:
            row, element = wrong[0]
            raise InputError(
                f"{place(row)}: element {element} is {rows[row, element]:g}, which --state-values does not list"
            )
    checked = []
    for number, pattern in enumerate(states):
        try:
            checked.append(surface.checked(pattern))
        except InputError as error:
            raise InputError(f"{place(number)}: {error}{'' if state_values else _advice(rows, surface)}") from None
    return np.array(checked)


def _listed(text: str, surface: Surface) -> list[float | None]:
    levels = int(surface.levels.max())
    span = re.fullmatch(r"(\d{1,3})\.\.(\d{1,3})", text)
    cells = map(str, range(int(span[1]), int(span[2]) + 1)) if span else text.split(",")
    values = [parse_state(cell) for cell in cells]
    if None in values or not len(set(values)) == len(values) == levels:
        raise InputError(
            f"--state-values {text:.60}: list {levels} different values, that of state 0 first, as in 1..{levels}"
        )
    return values


def _advice(rows: Array, surface: Surface) -> str:
    levels, values = int(surface.levels.max()), np.unique(rows)
    if np.isin(values, range(levels)).all():
        return ""
    if np.isin(values, range(1, levels + 1)).all():
        return f". The states seem to count from 1; to subtract 1, pass --state-values 1..{levels}"
    if levels == 2 and np.isin(values, (1, -1)).all():
        return ". If +1 is state 0 and -1 is state 1, pass --state-values 1,-1; for the reverse, --state-values=-1,1"
    if len(values) == levels and np.isfinite(values).all():
        listing = ",".join(repr(value).removesuffix(".0") for value in values.tolist())
        return f". If its values stand for the states in rising order, pass --state-values={listing}"
    return ""
