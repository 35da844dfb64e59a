"""Following one path while an antenna walks, with a particle filter.

A step of a few millimetres hardly changes the path's direction, but it turns the direct channel against the path by up
to a radian. So the field is taken as direct + gain x (the pattern's response to the wave, tilted), where the gain is
real. Powers cannot show which way the direct channel has turned, until patterns are solved for either side of it.
"""

import math

import numpy as np

from risctl.arrays import Complexes, Floats, gaussian
from risctl.learning.waves import Waves

PARTICLES = 2000
# A speed is the phase of one reading's step, in radians. These were tuned on walks through the built-in rooms.
SPEEDS = (0.03, 0.7)
"""At 5 GHz, from 0.3 mm to 7 mm a reading."""
START, CHANGE, STOP = 0.04, 0.005, 0.003
"""The chances at each reading that a still antenna starts, and that a moving one changes its course, or stops."""
TURN_NOISE = 0.04
FADING = (0.05, 0.8)
"""How much the direct channel's own paths make it fade, from a clear line of sight to none."""
FADING_MEMORY = 0.5
GAIN_NOISE = 0.04
DISTANCE_M = 2.5
"""A typical one from the surface, which says how fast a step tilts the wave."""
TILT_NOISE = 0.15
MISMATCH = 0.04
"""The share of the focus's amplitude by which one wave misses the true channel."""
PHASE_PROBE_RAD, TILT_PROBE_RAD = 0.6, 0.3
"""At full exploration."""
DEEP_PROBE_EVERY, DEEP_PROBE_RAD = 16, 1.3
"""Only a pattern that is well off shows how much of the field is the surface's."""


class Walk:
    """`lines` is the wave, times its gain, and `noise` the variance of an amplitude. Both are for one frequency."""

    def __init__(
        self, waves: Waves, direct: complex, lines: Complexes, focus: float, noise: float, rng: np.random.Generator
    ) -> None:
        """`focus` is the amplitude that the surface gives at best, and the filter's unit."""
        self._rng = rng
        self._unit = focus
        self._lines = lines / focus
        self._noise = noise / focus**2
        self._tilts = waves.shapes[:2]
        x, y = self._tilts
        self._taylor = np.array([np.ones_like(x), 1j * x, 1j * y, -x * x / 2, -y * y / 2, -x * y])
        self._tilt_speeds = waves.places.std(axis=1, keepdims=True) / DISTANCE_M * [[1], [0.3]]  # People walk level.
        self._probes = 0
        self._weights = np.full(PARTICLES, 1 / PARTICLES)
        self._direct = direct / focus + 0.07 * gaussian(rng, PARTICLES)
        self._gain = 1 - (self._direct - direct / focus).real * np.sign(direct.real or 1)
        self._drift = np.zeros(PARTICLES, dtype=np.complex128)
        self._speed, self._turn, self._fading = np.zeros((3, PARTICLES))
        self._tilt, self._tilting = np.zeros((2, 2, PARTICLES))
        self._move()

    @property
    def still(self) -> float:
        """The chance that nothing moves."""
        return float(self._weights @ (self._speed < 1.5 * SPEEDS[0]))

    @property
    def gain(self) -> float:
        """Of the path, against what it was at first."""
        return float(self._weights @ self._gain)

    def mean(self, ahead: int = 0) -> Complexes:
        direct = self._weights @ (self._direct * np.exp(1j * ahead * self._turn) if ahead else self._direct)
        channel: Complexes = np.append(direct, self.gain * self._lines)
        channel *= self._unit
        return channel

    def sample(self, exploration: float, ahead: int) -> Complexes:
        """The mean, turned to either side in turn, and tilted at random."""
        self._probes += 1
        deep = self._probes % DEEP_PROBE_EVERY == 0
        turn = (
            DEEP_PROBE_RAD * self._rng.choice([-1, 1]) if deep else exploration * PHASE_PROBE_RAD * (-1) ** self._probes
        )
        tilt = exploration * TILT_PROBE_RAD * self._rng.choice([-1, 1], 2) * (1, 0.5)
        channel = self.mean(ahead)
        channel[1:] *= np.exp(1j * (turn + tilt @ self._tilts))
        return channel

    def update(self, features: Complexes, amplitude: float) -> float:
        """Returns the amplitude that was predicted."""
        u, v = self._tilt
        terms = self._taylor @ (features * self._lines)
        response = terms[0] + u * (terms[1] + u * terms[3] + v * terms[5]) + v * (terms[2] + v * terms[4])
        predicted = np.abs(self._direct + self._gain * response)
        expected = float(self._weights @ predicted)
        variance = self._noise + MISMATCH**2
        # Student's t with five degrees of freedom, so that an outlier leaves the weights nearly as they were.
        self._weights *= (1 + np.minimum((amplitude / self._unit - predicted) ** 2 / (5 * variance), 1e3)) ** -3
        self._weights /= self._weights.sum()
        if self._weights @ self._weights > 2 / PARTICLES:
            self._resample()
        self._move()
        return expected * self._unit

    def _resample(self) -> None:
        steps = (np.arange(PARTICLES) + self._rng.random()) / PARTICLES
        chosen = np.searchsorted(np.cumsum(self._weights), steps).clip(max=PARTICLES - 1)
        for values in (self._direct, self._drift, self._gain, self._speed, self._turn, self._fading):
            values[:] = values[chosen]
        self._tilt, self._tilting = self._tilt[:, chosen], self._tilting[:, chosen]
        self._weights[:] = 1 / PARTICLES

    def _move(self) -> None:
        rng, speed = self._rng, self._speed
        chance = rng.random(PARTICLES)
        stopping = chance > 1 - STOP
        starting = np.flatnonzero(chance < np.where(speed > 0, CHANGE, START))
        speed[starting] = _log_uniform(rng, SPEEDS, starting.size)
        self._fading[starting] = _log_uniform(rng, FADING, starting.size)
        self._turn[starting] = speed[starting] * rng.uniform(-2, 2, starting.size)
        self._tilting[:, starting] = speed[starting] * self._tilt_speeds * rng.normal(size=(2, starting.size))
        speed[stopping] = self._turn[stopping] = self._drift[stopping] = self._tilting[:, stopping] = 0

        noise = rng.standard_normal((8, PARTICLES), dtype=np.float32)
        self._fading *= 1 + 0.05 * noise[6]
        speed *= 1 + 0.03 * noise[7]
        self._turn += TURN_NOISE * speed * noise[0]
        size = np.maximum(np.abs(self._direct), 0.3 * self._gain)
        self._drift *= 1 - FADING_MEMORY * np.minimum(speed, 1)
        self._drift += self._fading * speed**1.5 * size * (noise[1] + 1j * noise[2])
        rotation = np.exp(1j * self._turn)
        self._direct = (self._direct + self._drift) * rotation
        self._drift *= rotation
        self._gain = np.abs(self._gain + GAIN_NOISE * np.sqrt(speed) * noise[3] * np.maximum(self._gain, 0.3))
        self._tilting += TILT_NOISE * speed**1.5 * self._tilt_speeds * noise[4:6]
        self._tilt += self._tilting
        # The mean tilt goes into the wave, so that each particle's own stays small enough for the Taylor series.
        tilt = self._tilt @ self._weights
        self._lines = self._lines * np.exp(1j * (tilt @ self._tilts))
        self._tilt -= tilt[:, None]


def _log_uniform(rng: np.random.Generator, bounds: tuple[float, float], count: int) -> Floats:
    return np.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1]), count))
