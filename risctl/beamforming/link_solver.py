"""What the search over several links needs of the exact solver for one link. `Solver` is such a solver."""

from typing import Protocol

import numpy as np

from risctl.arrays import Array, Complexes, Ints


class LinkSolution(Protocol):
    @property
    def states(self) -> Ints: ...
    @property
    def power(self) -> float: ...


class LinkSolver(Protocol):
    table: Complexes

    @property
    def kernel(self) -> str: ...
    @property
    def unit(self) -> np.float64: ...
    def solve(self, h0: complex, h: Array) -> LinkSolution: ...
    def with_table(self, coefficients: Complexes) -> "LinkSolver": ...
