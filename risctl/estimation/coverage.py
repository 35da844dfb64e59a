"""What a set of patterns can tell about a channel, whatever was read for them."""

import math

import numpy as np

from risctl.arrays import Array, Complexes, Ints, averaged
from risctl.errors import InputError
from risctl.estimation.regression import FOLDS

_FEWEST_TO_HOLD_OUT = 3
_SMALL_SURFACE_PATTERNS = 10


class Coverage:
    """Of `patterns` (M, N), for elements that reflect as `table` (N, K) says."""

    def __init__(self, table: Complexes, patterns: Ints, is_complex: bool) -> None:
        self._is_complex = is_complex
        elements = np.arange(len(table))
        features = table[elements, patterns]
        self.moving = (features != features[0]).any(axis=0)
        if not self.moving.any():
            raise InputError("every pattern reflects the same, so the readings say nothing about the elements")
        self.idle = ~self.moving & (table != table[:, :1]).any(axis=1)
        self._features = features[:, self.moving]
        self._pattern_of = _numbered([row.tobytes() for row in self._features])
        self.distinct = int(self._pattern_of.max()) + 1

        shown = np.zeros(table.shape, dtype=bool)
        shown[elements, patterns] = True
        lines = {patterns[:, n].tobytes(): int(shown[n].sum()) for n in np.flatnonzero(self.moving)}
        self.unknowns = len(lines)
        possible = math.prod(lines.values())
        self._needed = min(possible, self.unknowns + 1 if is_complex else 3 * self.unknowns)
        self.too_few = self.distinct < self._needed
        # Where the fit needs every pattern, only repeats can be held out.
        self._is_small = possible < _SMALL_SURFACE_PATTERNS and self.distinct >= self._needed
        self._none_spare = is_complex and self.distinct == self._needed and 2 * self.distinct <= len(patterns)
        if self.distinct < _FEWEST_TO_HOLD_OUT and not (self._is_small or self._none_spare):
            raise InputError(self.shortage()[0])

        # Powers fit a channel and its mirror image alike, and the two disagree on every state off the line.
        self._mirrored = np.zeros_like(self.moving)
        if not is_complex and _on_lines(self._features):
            self._mirrored[self.moving] = [not set(table[n]) <= set(table[n, shown[n]]) for n in elements[self.moving]]
        self.allowed = shown | ~(self.idle | self._mirrored)[:, None]
        # (N, K): states that an answer may use on the profile's word alone.
        self.unread = self.allowed & ~shown & (table != table[elements, patterns[0], None])
        # h0 and h absorb any error in the coefficients of two states.
        self.tests_profile = bool(shown.sum(axis=1).max() > 2)

    def averaged(self, readings: Array) -> tuple[Ints, Array]:
        """For each distinct pattern: the number of its first row, and the mean response or amplitude."""
        rows = self._pattern_of
        if self.distinct == len(rows):  # No repeats, so the rows are in order already.
            return rows, readings
        if self._is_small or self._none_spare:
            turns = np.empty_like(rows)
            turns[np.argsort(rows, kind="stable")] = np.arange(len(rows)) % FOLDS
            rows = _numbered((rows * FOLDS + turns).tolist())
        means = averaged(rows, readings) if self._is_complex else np.sqrt(averaged(rows, readings**2))
        return np.unique(rows, return_index=True)[1], means

    def mean_powers(self, readings: Array) -> Array:
        """(receivers,), of readings (M, receivers, frequencies)."""
        powers: Array = averaged(self._pattern_of, (np.abs(readings) ** 2).mean(axis=2)).mean(axis=0)
        return powers

    def shortage(self) -> list[str]:
        advice = f"{(2 if self._is_complex else 4) * self.unknowns} for a good pattern, or group the elements"
        if self.too_few:
            groups = f" in {self.unknowns} groups" * (self.unknowns < int(self.moving.sum()))
            return [
                f"too few readings: {self.distinct} distinct patterns for {self.moving.sum()} elements{groups}. "
                f"Take at least {self._needed} different ones, and {advice}"
            ]
        if self._none_spare and not self._is_small:
            return [f"no pattern is spare, so the errors are those of repeats and do not test the model. Take {advice}"]
        return []

    def blind_spots(self) -> list[str]:
        warnings = []
        if self.idle.any():
            warnings.append(
                f"{self.idle.sum()} element(s) never changed state; their share is in h0, so they must stay as measured"
            )
        if self._mirrored.any():
            warnings.append(
                f"powers of two states an element cannot predict the others, so {self._mirrored.sum()} element(s) must "
                "keep to the states measured; show a third state, or take complex readings"
            )
        return warnings


def _numbered(keys: list[bytes] | list[int]) -> Ints:
    """Equal keys get one number, in order of first appearance."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _on_lines(features: Complexes) -> bool:
    """Whether each element's reflections lie on a line in the complex plane, as any two do."""
    squares = (features - features.mean(axis=0)) ** 2
    return bool((np.abs(squares.sum(axis=0)) > (1 - 1e-6) * np.abs(squares).sum(axis=0)).all())
