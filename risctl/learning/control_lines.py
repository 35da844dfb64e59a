"""A surface as the learner sees it: one unknown for each control line, and one common to every pattern.

A control line is an element, or a group of elements that switch together.
"""

from typing import TYPE_CHECKING

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.errors import InputError
from risctl.learning.drift import Grid

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

PARTLY_RANDOM = 0.4
"""The share of lines that a check sets at random: a fall of about 4 dB, which a live receiver must notice."""


class ControlLines:
    """Patterns here have a state for each line. Their field is z[0] plus the sum of z[1:] times `table`'s entries.

    z[0] is the mean field of random patterns: the direct channel plus the surface's mean reflection.
    """

    def __init__(self, surface: "Surface", coefficients: Complexes | None = None) -> None:
        """`coefficients` (N or 1, K) are those at another frequency than the surface's own."""
        self.size = surface.group_count
        self._surface = surface
        self.levels = surface.levels[surface.leaders]
        table = surface.group_coefficients(coefficients)
        real = np.arange(table.shape[1]) < self.levels[:, None]
        self._centres = np.mean(table, axis=1, where=real)
        table = table - self._centres[:, None]
        self._scale = float(np.sqrt(np.mean(np.abs(table) ** 2, where=real)))
        if self._scale < 1e-9:
            raise InputError("no element of this surface can change what it reflects, so there is nothing to learn")
        self.table = table / self._scale
        self._axis = np.exp(0.5j * np.angle(np.sum(self.table**2, axis=1, where=real)))
        self.has_mirror = bool(self.levels.max() <= 2)
        """With two states, powers cannot tell a channel from its complex conjugate."""
        self.solver = surface.solver.with_table(self.table)

    def random(self, rng: np.random.Generator) -> Ints:
        return rng.integers(0, self.levels)

    def partly_random(self, pattern: Ints, rng: np.random.Generator) -> Ints:
        return np.where(rng.random(self.size) < PARTLY_RANDOM, self.random(rng), pattern)

    def at_focus(self, z: Complexes) -> tuple[complex, float, Complexes]:
        """Turn z so that the surface's field at the focus has phase 0. Gives z[0], that field, and the rest of z.

        With two states, powers near the focus show only the part of each line that adds to it, so the rest is left out.
        """
        pattern = self.solver.solve(z.item(0), z[1:]).states
        focus = complex(self.table[np.arange(self.size), pattern] @ z[1:])
        turned = z * np.exp(-1j * np.angle(focus))
        seen = (turned[1:] * self._axis).real / self._axis if self.has_mirror else turned[1:]
        return turned.item(0), abs(focus), seen

    def channel(self, z: Complexes) -> tuple[complex, Complexes]:
        """h0 and h. The elements of a group get equal shares."""
        sums, groups = z[1:] / self._scale, self._surface.groups
        return complex(z[0] - sums @ self._centres), (sums / np.bincount(groups))[groups]

    def grids(self) -> list[Grid]:
        """Without a pitch, the elements are taken to be evenly spaced: the filter drops what does not help."""
        grids, start = [], 1
        for board in self._surface.boards:
            across = int(board.groups[board.shape[1] - 1]) + 1
            shape = ((int(board.groups.max()) + 1) // across, across)
            row, column = np.indices(shape).reshape(2, -1)
            steps = np.array(board.pitch_mm or (1, 1)) * np.divide(board.shape, shape)[::-1]
            centre = np.array((board.pitch_mm and board.mounting.position_mm) or (0, 0))[:2]
            places = np.array([column - column.mean(), row.mean() - row]) * steps[:, None] + centre[:, None]
            grids.append(Grid(slice(start, start + row.size), shape, places))
            start += row.size
        return grids
