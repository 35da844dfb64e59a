"""Statistics of a stream of numbers in bounded memory."""

import math
from collections import Counter

import numpy as np

from risctl.arrays import Floats

MAX_POINTS = 1000
RESOLUTION = 0.01


class Stream:
    """Keeps a trace of at most MAX_POINTS means, and a histogram. NaN takes a place in the trace and nothing else."""

    def __init__(self) -> None:
        self.width = 1
        self._length = 0
        self._buckets = np.zeros((MAX_POINTS, 2))  # Sum and count.
        self._histogram: Counter[int] = Counter()

    def __bool__(self) -> bool:
        return bool(self._histogram)

    def add(self, value: float) -> None:
        if self._length == self.width * MAX_POINTS:
            self.width *= 2
            merged = self._buckets.reshape(-1, 2, 2).sum(axis=1)
            self._buckets = np.vstack([merged, np.zeros_like(merged)])
        if math.isfinite(value):
            self._buckets[self._length // self.width] += (value, 1)
            self._histogram[round(value / RESOLUTION)] += 1
        self._length += 1

    def add_at(self, place: int, value: float) -> None:
        """For a measure that not every estimate has."""
        for _ in range(self._length, place):
            self.add(math.nan)
        self.add(value)

    def trace(self) -> tuple[Floats, Floats]:
        used = np.flatnonzero(self._buckets[:, 1])
        return (used * self.width).astype(np.float64), self._buckets[used, 0] / self._buckets[used, 1]

    def cdf(self) -> tuple[Floats, Floats]:
        bins, counts = np.array(sorted(self._histogram.items()), dtype=np.float64).reshape(-1, 2).T
        return bins * RESOLUTION, np.cumsum(counts) / max(1, counts.sum())

    def quantile(self, share: float) -> float:
        values, shares = self.cdf()
        return float(values[min(int(np.searchsorted(shares, share)), values.size - 1)]) if self else math.nan
