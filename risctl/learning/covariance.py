"""The covariance of a filter's errors in the complex unknowns z, of which z[0] is common to every pattern.

A complex vector d also stands for the real measurement Re(d^H z). Both forms have the same methods.
"""

import numpy as np

from risctl.arrays import Array, Complexes, Floats

_PENDING = 32
"""Updates that are applied together."""
USUAL_PATTERN_RATE = 1 / 24
"""The usual pattern is a running mean, over about as many readings as the first random patterns."""


class Full:
    """Every pair of real parts: exact, at a cost of N squared."""

    def __init__(self, variances: Floats) -> None:
        self._matrix = np.diag(np.repeat(variances / 2, 2))
        # One matrix product for many updates costs a fraction of an outer product for each.
        self._rows = np.empty((_PENDING, len(self._matrix)))
        self._weights = np.empty(_PENDING)
        self._pending = 0

    def times(self, direction: Complexes) -> Complexes:
        """The covariance of z with a measurement."""
        flat, rows = direction.view(np.float64), self._rows[: self._pending]
        spread: Complexes = (self._matrix @ flat - (rows @ flat * self._weights[: len(rows)]) @ rows).view(
            np.complex128
        )
        return spread

    def subtract(self, spread: Complexes, weight: float) -> None:
        if self._pending == _PENDING:
            self._fold()
        self._rows[self._pending] = spread.view(np.float64)
        self._weights[self._pending] = weight
        self._pending += 1

    def age(self, keep: float, variances: Floats, directions: Complexes) -> None:
        """Keep a share of the covariance, and add these variances and a unit one along each row."""
        self._fold(directions.view(np.float64))
        self._matrix *= keep
        self._matrix.ravel()[:: len(self._matrix) + 1] += np.repeat(variances / 2, 2)

    def moments(self) -> tuple[Floats, Complexes]:
        """Each error's variance, and its expected square, which says along which axis it lies."""
        self._fold()
        diagonal, beside = self._matrix.diagonal(), self._matrix.diagonal(1)[::2]
        return diagonal[::2] + diagonal[1::2], diagonal[::2] - diagonal[1::2] + 2j * beside

    def follow(self, features: Complexes) -> None:
        """Only the diagonal form needs to know the usual pattern."""

    def _fold(self, added: Array | None = None) -> None:
        rows, weights = self._rows[: self._pending], self._weights[: self._pending]
        if added is not None:
            rows, weights = np.vstack([rows, added]), np.append(weights, np.full(len(added), -1.0))
        if len(rows):
            self._matrix -= (rows.T * weights) @ rows
        self._pending = 0


class Diagonal:
    """Each unknown by itself, at a cost of N.

    Patterns near a focus are nearly alike, so their readings tie all the errors together. Measured from the usual
    pattern they differ at random, and then those ties are weak enough to drop. So z[0] is kept as that pattern's field.
    """

    def __init__(self, variances: Floats) -> None:
        self._variances = variances.copy()
        self._squares = np.zeros(len(variances), dtype=np.complex128)
        """The expected square of each error, which says along which axis it lies."""
        self._centre = np.zeros(len(variances), dtype=np.complex128)

    def times(self, direction: Complexes) -> Complexes:
        centred = direction - direction[0] * self._centre.conj()
        spread: Complexes = (self._variances * centred + self._squares * centred.conj()) / 2
        spread[0] -= spread @ self._centre
        return spread

    def subtract(self, spread: Complexes, weight: float) -> None:
        centred = spread.copy()
        centred[0] += spread @ self._centre
        self._variances -= weight * (centred.real**2 + centred.imag**2)
        self._squares -= weight * centred**2

    def age(self, keep: float, variances: Floats, directions: Complexes) -> None:
        level = directions[:, 0] + directions @ self._centre
        self._variances = keep * (self._variances + (np.abs(directions) ** 2).sum(axis=0)) + variances
        self._variances[0] += variances @ np.abs(self._centre) ** 2 + (np.abs(level) ** 2).sum()
        self._squares *= keep

    def moments(self) -> tuple[Floats, Complexes]:
        return self._variances, self._squares

    def follow(self, features: Complexes) -> None:
        step = USUAL_PATTERN_RATE * (features - self._centre)
        step[0] = 0
        self._centre += step
        self._variances[0] += 4 * self._variances @ (step.real**2 + step.imag**2)
