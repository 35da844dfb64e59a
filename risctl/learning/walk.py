"""Following one path while an antenna walks, with an extended Kalman filter.

A step of a few millimetres hardly changes the path's direction, but it turns each of the direct channel's own paths
against it, at that path's Doppler shift. So the field is a sum of Doppler bins, plus a real gain times the pattern's
response to the wave. The bins' powers are learned as it goes. Powers cannot show which way the direct channel has
turned, until patterns are solved for either side of it.
"""

import numpy as np

from risctl.arrays import Complexes, Floats
from risctl.learning.kalman import CLIP_SIGMAS
from risctl.learning.waves import Waves

# Amplitudes are shares of the focus's, and times are readings. These were tuned on built-in and ray-traced walks.
BINS = 33
MOST_DOPPLER = 1.3
"""In radians a reading: twice the wavenumber times a step of 6 mm, at 5.3 GHz."""
SLOW_DOPPLER, SLOW_SHARE = 0.2, 0.85
"""At first, the bins below about that have this much more of the power, as most walks are slow or oblique."""
BIN_WIDTH = 0.2
"""How fast a bin forgets, as a share of the gap to the next."""
SPECTRUM_READINGS = 16
LEAST_POWER = 0.02
"""The share of the direct channel's power that is spread over all bins, for paths yet to come."""
UNSEEN = 1.5
"""A bin's power over that of its estimate, which always falls short."""
GAIN_NOISE = 0.015
TILT_NOISE, TILTING_NOISE, FIRST_TILTING = 0.003, 5e-4, 0.008
"""In radians at a typical line, for a board 30 cm wide. The last two are rates."""
UPWARDS = 0.3
"""People walk level, so the wave tilts this much less up than across."""
TYPICAL_M = 0.09
MISMATCH = 0.03
"""By how much one wave misses the true channel."""
PHASE_PROBE_RAD, TILT_PROBE_RAD = 0.6, 0.3
"""At full exploration."""
FIRST_DIRECT, FIRST_GAIN, FIRST_ERROR = 0.3, 0.1, 0.05
"""Standard deviations at the start: of paths that cancel in the direct channel, of the gain, and of all else."""

_GAIN = 2 * BINS
_TILT = slice(_GAIN + 1, _GAIN + 3)
_TILTING = slice(_GAIN + 3, _GAIN + 5)


class Walk:
    """The state holds the bins' real and imaginary parts, the gain, two tilts and their rates."""

    def __init__(
        self, waves: Waves, direct: complex, lines: Complexes, focus: float, noise: float, rng: np.random.Generator
    ) -> None:
        """`lines` is the wave times its gain, and `focus` the amplitude that it gives. `noise` is a variance."""
        self._rng = rng
        self._unit = focus
        self._lines = lines / focus
        self._noise = noise / focus**2 + MISMATCH**2
        self._tilts = waves.shapes[:2]
        self._probes = 0
        steps = np.linspace(-1, 1, BINS)
        self._dopplers = MOST_DOPPLER * steps * (0.3 + 0.7 * np.abs(steps))  # Closer together near 0.
        self._kept = np.exp(-BIN_WIDTH * np.gradient(self._dopplers))
        slow = np.exp(-((self._dopplers / SLOW_DOPPLER) ** 2))
        shares = SLOW_SHARE * slow / slow.sum() + (1 - SLOW_SHARE) / BINS
        self._seen = shares * (abs(direct / focus) ** 2 + FIRST_DIRECT**2)
        """The recent power of each bin's estimate."""

        sizes = waves.places.std(axis=1) / TYPICAL_M * (1, UPWARDS)
        self._changes = np.r_[GAIN_NOISE, TILT_NOISE * sizes, TILTING_NOISE * sizes] ** 2
        self._state = np.zeros(_TILTING.stop)
        self._state[_GAIN] = 1
        others = np.r_[FIRST_GAIN, FIRST_ERROR, FIRST_ERROR, FIRST_TILTING * sizes]
        self._covariance = np.diag(np.append(np.repeat(self._seen / 2, 2), others**2))
        self._transition = np.eye(len(self._state))
        self._transition[_TILT, _TILTING] = np.eye(2)
        for at, turn in zip(range(0, _GAIN, 2), self._kept * np.exp(1j * self._dopplers), strict=True):
            self._transition[at : at + 2, at : at + 2] = [[turn.real, -turn.imag], [turn.imag, turn.real]]
        for axis in (1, 1j):  # The bins' sum is known.
            self._measure(self._slopes(axis), (direct / focus / axis).real, FIRST_ERROR**2)
        self._move()

    @property
    def gain(self) -> float:
        """Of the path, against what it was at first."""
        return float(self._state[_GAIN])

    def mean(self, ahead: int = 0) -> Complexes:
        direct = self._bins @ (self._kept * np.exp(1j * self._dopplers)) ** ahead
        channel: Complexes = np.append(direct, self.gain * self._lines)
        channel *= self._unit
        return channel

    def sample(self, exploration: float, ahead: int) -> Complexes:
        """The mean, turned to either side in turn, and tilted at random."""
        self._probes += 1
        turn = exploration * PHASE_PROBE_RAD * (-1) ** self._probes
        tilt = exploration * TILT_PROBE_RAD * self._rng.choice([-1, 1], 2) * (1, 0.5)
        channel = self.mean(ahead)
        channel[1:] *= np.exp(1j * (turn + tilt @ self._tilts))
        return channel

    def update(self, features: Complexes, amplitude: float) -> float:
        """Returns the amplitude that was predicted."""
        terms = features * self._lines
        response = terms.sum()
        field = self._bins.sum() + self.gain * response
        phase = np.exp(1j * np.angle(field))
        slopes = self._slopes(phase)
        slopes[_GAIN] = (response / phase).real
        slopes[_TILT] = -self.gain * (self._tilts @ terms / phase).imag
        self._measure(slopes, amplitude / self._unit - abs(field), self._noise)
        self._move()
        return float(abs(field)) * self._unit

    @property
    def _bins(self) -> Complexes:
        return self._state[:_GAIN].view(np.complex128)

    def _slopes(self, phase: complex) -> Floats:
        """Of the direct channel's part along this phase."""
        slopes = np.zeros(len(self._state))
        slopes[:_GAIN].view(np.complex128)[:] = phase
        return slopes

    def _measure(self, slopes: Floats, error: float, noise: float) -> None:
        spread = self._covariance @ slopes
        variance = float(slopes @ spread) + noise
        variance = max(variance, error**2 / CLIP_SIGMAS**2)  # So an outlier moves the state less than a small error.
        self._state += spread * (error / variance)
        self._covariance -= np.outer(spread, spread / variance)

    def _move(self) -> None:
        self._seen += (np.abs(self._bins) ** 2 - self._seen) / SPECTRUM_READINGS
        powers = UNSEEN * self._seen + LEAST_POWER * (UNSEEN * self._seen.sum() + FIRST_DIRECT**2) / BINS
        self._state = self._transition @ self._state
        self._covariance = self._transition @ self._covariance @ self._transition.T
        changes = np.append(np.repeat((1 - self._kept**2) * powers / 2, 2), self._changes)
        np.einsum("ii->i", self._covariance)[:] += changes
        self._lines = self._lines * np.exp(1j * (self._state[_TILT] @ self._tilts))
        self._state[_TILT] = 0
