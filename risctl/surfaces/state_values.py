"""The values that stand for states in a file: 0, 1, ... unless `--state-values` lists others."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from risctl.arrays import Array, Ints, pattern_array
from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.units import parse_measure
from risctl.surfaces.surface import Surface

# Spreadsheets write these in their user's language.
_TRUTHS = dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0)
_TRUTHS |= dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), 1.0)
_NO_NUMBER = -1e9  # Listed words stand for numbers from here down, which no file has.


class StateCells:
    """The number that a cell holds, for `as_states`. A word counts if it is listed, or else is a state's label."""

    def __init__(self, surface: Surface, state_values: str | None) -> None:
        self._is_listed = bool(state_values)
        levels = int(surface.levels.max())
        self.usual: Sequence[float | None] = range(-1, levels + 1)
        """What the states are written as, however they are counted."""
        if state_values:
            names = state_values.lower().split(",")
            words = {name.strip(): _NO_NUMBER - at for at, name in enumerate(names) if not parse_measure(name)}
            self._values = words | _TRUTHS
            self.usual = self._listed(state_values, levels)
        else:
            self._values = _TRUTHS | _labels(surface)
        self.words = {*self._values, "on", "off"} - {""}

    def parse(self, cell: str) -> float | None:
        number, unit = parse_measure(cell) or (None, None)
        if isinstance(number, complex) and not number.imag:  # Beside a response, MATLAB writes a state as 1+0i.
            number = number.real
        value = self._values.get(cell.strip().lower(), None if unit and not self._is_listed else number)
        return value if isinstance(value, float) else None

    def _listed(self, text: str, levels: int) -> list[float | None]:
        span = re.fullmatch(r"(\d{1,3})\.\.(\d{1,3})", text)
        cells = map(str, range(int(span[1]), int(span[2]) + 1)) if span else text.split(",")
        values = [self.parse(cell) for cell in cells]
        if None in values or not len(set(values)) == len(values) == levels:
            raise InputError(
                f"--state-values {text:.60}: list {levels} different values, that of state 0 first, as in 1..{levels}"
            )
        return values


def _labels(surface: Surface) -> dict[str, float]:
    """The states by their labels, if all boards have the same. A bare number is always the state itself."""
    first, *others = ([label.lower() for label in board.device.profile.labels or ()] for board in surface.boards)
    if any(other != first for other in others) or len(set(first)) < len(first):
        return {}
    return {label: float(state) for state, label in enumerate(first) if label and parse_number(label) is None}


def as_states(rows: Array, surface: Surface, state_values: str | None, place: Callable[[int], str]) -> Ints:
    """(patterns, elements or groups) as checked states for each element. `place` names a row for an error."""
    rows = pattern_array(rows).astype(np.float64)
    rows = rows if rows.shape[1] == surface.size else rows[:, surface.groups]
    states = rows
    if state_values:
        states = np.full(rows.shape, -1.0)
        values = np.array(StateCells(surface, state_values).usual, dtype=np.float64)
        # As 3.1416 stands for pi. A whole number stands for no other.
        for state, value in enumerate(values):
            states[np.isclose(rows, value, rtol=1e-4 * bool(value % 1), atol=0)] = state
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
