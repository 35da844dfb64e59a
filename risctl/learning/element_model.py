"""The channel as unrelated elements: a Kalman filter for each frequency."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning.drift import Grid
from risctl.learning.kalman import KalmanFilter
from risctl.learning.model import Residual, Snapshot, novelty

OPENING = 24
"""Random patterns that show the readings' scale, to about 1 dB."""
VARIED = 0.45
"""The mean novelty of patterns that are worth a batch fit. Those that are half a focus have 0.67."""
FIT_READINGS = 5
"""Powers for each unknown that make a batch fit reliable. Four is the least that determines them."""


def varied_needed(unknowns: int) -> int:
    """How many powers of varied patterns are worth a fit."""
    return max(2 * OPENING, FIT_READINGS * unknowns)


class ElementModel:
    """A `ChannelModel`. A frequency whose readings never change, such as an unused subcarrier, gets no filter."""

    searching = False

    def __init__(self, grids: list[Grid], rng: np.random.Generator) -> None:
        self.filters: dict[int, KalmanFilter] = {}
        self._grids = grids
        self._rng = rng
        self._shape: tuple[int, ...] = ()
        self._opening: deque[tuple[Complexes, Array]] = deque(maxlen=OPENING)
        self._varied: list[tuple[Complexes, Array]] = []
        self._novelty = 1.0
        self._fitted = 0
        """How many of those the last batch fit had."""

    def start_from(self, snapshot: Snapshot, is_complex: bool, read: Iterable[tuple[Complexes, Array]] = ()) -> None:
        """`read` are the features and values that it came from, which a batch fit can use again."""
        self._varied = list(read)
        self._shape = snapshot.mean.shape
        for at, (mean, variances) in enumerate(zip(snapshot.mean, snapshot.variances, strict=True)):
            if unit := math.sqrt(np.mean(np.abs(mean[1:]) ** 2 + variances[1:])):
                self.filters[at] = KalmanFilter(mean / unit, variances / unit**2, unit, is_complex, self._grids)

    def update(self, features: Complexes, values: Array) -> Residual:
        if not self.filters:
            self._open(features, values)
            return Residual()
        fits = [one.update(features[at], values[at].item()) for at, one in self.filters.items()]
        if not np.iscomplexobj(values):
            self._collect(features, values)
        misfit = sum(one.misfit for one in self.filters.values()) / len(fits)
        return Residual(2 * sum(fits) < len(fits), misfit)

    def mean(self) -> Complexes | None:
        return self._joined([one.mean * one.unit for one in self.filters.values()]) if self.filters else None

    def sample(self, rng: np.random.Generator, exploration: float, ahead: int) -> Complexes | None:
        if (channel := self.mean()) is not None:
            for at, one in self.filters.items():
                channel[at, 1:] += exploration * one.unit * one.sample(rng)[1:]
        return channel

    def snapshot(self) -> Snapshot:
        mean = self._joined([one.mean * one.unit for one in self.filters.values()])
        return Snapshot(mean, self._joined([one.variances * one.unit**2 for one in self.filters.values()]))

    def rescale(self, gain: complex) -> None:
        for one in self.filters.values():
            one.rescale(gain)

    def loosen(self, kept: float) -> None:
        for one in self.filters.values():
            one.loosen(kept)

    def _joined(self, rows: list[Array]) -> Array:
        joined = np.zeros(self._shape, dtype=rows[0].dtype)
        joined[list(self.filters)] = rows
        return joined

    def _open(self, features: Complexes, values: Array) -> None:
        self._shape = features.shape
        self._opening.append((features, values))
        if len(self._opening) < OPENING:
            return
        patterns, readings = (np.array(part) for part in zip(*self._opening, strict=True))
        if (patterns == features).all():
            return
        for at, column in enumerate(readings.T):
            if np.unique(column, return_counts=True)[1].max() < OPENING - 1:
                self.filters[at] = KalmanFilter.from_readings(patterns[:, at], column, self._grids, self._rng)
        self._varied = list(self._opening)
        self._opening.clear()

    def _collect(self, features: Complexes, amplitudes: Array) -> None:
        """A run of varied patterns shows the whole channel to a batch fit."""
        if not all(one.full for one in self.filters.values()):
            return
        at, one = next(iter(self.filters.items()))
        self._novelty += (novelty(features[at], one.usual) - self._novelty) / OPENING
        if self._novelty < VARIED:
            self._varied.clear()
            self._fitted = 0
            return
        self._varied.append((features, amplitudes))
        needed = varied_needed(features.shape[1] - 1)
        if len(self._varied) >= self._fitted + needed:
            patterns, readings = (np.array(part) for part in zip(*self._varied, strict=True))
            for at, one in self.filters.items():
                one.refit(patterns[:, at], readings[:, at])
            del self._varied[: -3 * needed]
            self._fitted = len(self._varied)
