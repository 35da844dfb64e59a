"""The ways in which a channel changes, and how fast, as the readings tell it.

The constants were tuned on benchmarks/learning.py.
"""

from dataclasses import dataclass

import numpy as np

from risctl.arrays import Complexes, Floats
from risctl.learning.motion import Motion

WAYS = ("fading", "gain", "phase", "tilt", "beam")
FIRST_RATES = np.array([1e-4, 1e-7, 1e-7, 1e-6, 1e-4])
LEAST_RATES = np.array([3e-6, 1e-8, 1e-8, 1e-7, 1e-6])
MOST_RATES = np.array([5e-3, 1e-4, 1e-1, 1e-2, 3e-2])
_GAIN = WAYS.index("gain")
_TILT = WAYS.index("tilt")
_COMMON = np.array([[way in ("gain", "phase")] for way in WAYS])
BEAMS = 18
"""The strongest plane waves, which may change faster than the rest."""
LINE_OF_SIGHT = 0.4
"""They count in full once they hold this share of the power."""
TILT_IN_MOTION = 5e-4
"""The least rate of tilt where an antenna may be moving. Left to itself the rate dies out, as only a filter that allows
for tilt learns enough of the phases to see it. Under fading, allowing for it costs up to 0.2 dB."""
GAIN_RATE_IN_MOTION = (3e-5, 6e-5)
"""A filter that cannot keep up with a moving antenna blames the receiver's gain, at about these rates."""
MEMORY = 1000
"""Readings over which a trace fades."""

# A rate's logarithm moves, at each reading, by these multiples of:
STEP = 0.02  # how well its trace foresaw the error;
BOOST = 0.3  # the cube of that over a hundred readings, to catch up with a sudden move;
SLACK = 0.005  # how far the errors are smaller than expected;
PULL = np.array([0, 1e-3, 1e-3, 1e-3, 1e-3])  # and one, downwards, so that a way with no evidence dies out.


@dataclass(frozen=True)
class Grid:
    """Where one board's unknowns lie."""

    part: slice
    shape: tuple[int, int]
    places: Floats
    """(2, unknowns), right and up, in any unit that all boards share."""


class Drift:
    """The filter's process noise. Rates are variances a reading, as shares of an element's power.

    Every element may fade by itself. The receiver's gain and phase may wander. A moving antenna tilts the phase across
    the surface, and near a line of sight it changes only the plane waves beside the strongest.

    A filter whose rates are right makes errors that cannot be foreseen. So for each way, a trace sums what recent
    corrections would have been had its rate been higher. If the trace foresees the errors, that rate is too low.
    """

    def __init__(self, size: int, grids: list[Grid], coherent: bool) -> None:
        self.rates = FIRST_RATES.copy()
        self._grids = grids
        self._least = LEAST_RATES.copy()
        self._most = np.where([coherent or way != "phase" for way in WAYS], MOST_RATES, LEAST_RATES)
        self._places = np.zeros((2, size))
        for grid in grids:
            self._places[:, grid.part] = grid.places
        self._places /= max(np.sqrt((self._places**2).mean()), 1e-300)
        self._motion = Motion(self._places[:, 1:])
        self._directions = np.zeros((4 + 2 * BEAMS * bool(grids), 2 * size))
        self._ways = np.eye(len(WAYS))[:, [1, 2, 3, 3, *[4] * (len(self._directions) - 4)]]
        self._traces = np.zeros((len(WAYS), 2 * size))
        self._sizes = np.full(len(WAYS), 1e-300)
        self._trend = np.zeros(len(WAYS))
        self._count = 0
        self._misfit = 1.0

    def carry(self, mean: Complexes, readings: int) -> None:
        """Move `mean` on, in place, by the part of its change that can be foreseen."""
        if self._grids:
            self._motion.carry(mean[1:], readings)

    def directions(self, mean: Complexes, readings: int) -> Complexes:
        """Rows along which the channel has moved in this many readings, each as long as its standard deviation."""
        rows = [mean[None], 1j * mean[None], 1j * self._places * mean]
        if self._grids:
            waves = self._strongest_waves(mean)
            rows += [waves, 1j * waves]
        self._directions = np.vstack(rows).view(np.float64)
        lengths: Floats = np.sqrt(readings * self.rates @ self._ways)
        scaled: Complexes = (lengths[:, None] * self._directions).view(np.complex128)
        return scaled

    def observe(self, direction: Complexes, novel: Complexes, gain: Complexes, error: float, variance: float) -> None:
        """One measurement, the filter's gain for it, and the error that it made with this expected variance."""
        whole, part = direction.view(np.float64), novel.view(np.float64)
        seen = np.where(_COMMON, whole, part)
        foreseen = (self._traces * seen).sum(axis=1)
        self._count += 1
        self._misfit += (error**2 / variance - self._misfit) / 50
        self._sizes += (foreseen**2 / variance - self._sizes) / min(self._count, 50)
        agreement = error * foreseen / (variance * np.sqrt(self._sizes + 1e-300))
        self._trend += (agreement - self._trend) / 100
        self.rates *= np.exp(STEP * agreement + BOOST * self._trend**3 - PULL + SLACK * min(0.0, self._misfit - 0.8))
        self.rates.clip(self._least, self._most, out=self.rates)

        pushes = (self._ways * (seen @ self._directions.T)) @ self._directions
        pushes[0] = part
        self._traces *= 1 - 1 / MEMORY
        self._traces += pushes * (error / variance) - (self._traces @ whole)[:, None] * gain.view(np.float64)

    def _strongest_waves(self, mean: Complexes) -> Complexes:
        """(BEAMS, unknowns): plane waves, each as strong as it is in the channel."""
        # Twice as many waves as elements along each axis, so that a lobe's neighbours count too.
        spectra = [np.fft.fft2(mean[g.part].reshape(g.shape), [2 * n for n in g.shape]) for g in self._grids]
        sizes = np.concatenate([np.abs(spectrum).ravel() for spectrum in spectra])
        least = np.sort(sizes)[-min(BEAMS, sizes.size)]
        waves, found = np.zeros((BEAMS, len(mean)), dtype=np.complex128), 0
        for grid, spectrum in zip(self._grids, spectra, strict=True):
            down, across = (index[: BEAMS - found] for index in np.nonzero(np.abs(spectrum) >= least))
            vertical, horizontal = (
                np.exp(1j * np.pi * np.outer(index, np.arange(n)) / n)
                for index, n in zip((down, across), grid.shape, strict=True)
            )
            vertical *= np.abs(spectrum[down, across, None]) / spectrum.size
            both = vertical[:, :, None] * horizontal[:, None]
            waves[found : found + len(down), grid.part] = both.reshape(len(down), spectrum.size // 4)
            found += len(down)
        # Under fading this ratio is 2, give or take about 3 / sqrt(N).
        peakiness = np.mean(sizes**4) / (np.mean(sizes**2) ** 2 + 1e-300) - 2 - 5 / np.sqrt(len(mean))
        signs = peakiness / 0.7, self._motion.certainty, np.interp(self.rates[_GAIN], GAIN_RATE_IN_MOTION, (0, 1))
        self._least[_TILT] = np.interp(max(signs), (0, 1), (LEAST_RATES[_TILT], TILT_IN_MOTION))
        # Some waves are strongest by chance. Only a line of sight puts much of the channel's power into a few.
        share = (np.sort(sizes)[-BEAMS:] ** 2).sum() / ((sizes**2).sum() + 1e-300)
        weighted: Complexes = 2 * min(1, share / LINE_OF_SIGHT) ** 2 * waves
        return weighted
