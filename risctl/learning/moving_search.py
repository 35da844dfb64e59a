"""Finding the strongest path while an antenna walks.

The direct channel then fades, and turns against the path, so a beam at the path may raise the level or lower it. But
it does move the level, and a beam elsewhere does not. So each wave has a Kalman filter of the direct channel's
amplitude and its slope, which expects large errors just where a pattern points at that wave. The filters' likelihoods
rank the waves.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning.model import PHASED
from risctl.learning.path_fit import MEDIAN_SQUARE
from risctl.learning.waves import Waves, drawn

# These were tuned on built-in and ray-traced walks.
WANDERING = 0.4
"""The correlation between successive values' ranks. Among 48 that are unrelated, chance gives it once in 400."""
BEND_SHARE, NOISE_SHARE = 0.25, 0.08
"""The variances of a change in the slope and of a reading's noise, as shares of that of the second differences."""
SLOPE_KEPT = 0.7
RECENT_READINGS = 64
FOCUS_SHARE, FOCUS_SIGMAS = 0.7, 2
"""The focus is taken to have that share of the usual amplitude, or to stand out from the fading by so much."""
DEGREES_OF_FREEDOM = 10
"""Errors follow Student's t, so that one wild reading proves no wave."""
FOUND_EVIDENCE, FOUND_CONTENDERS = 10.0, 12
"""A path is found once the log of its odds is that high, and no more than about this many waves could be it."""
LEAST_BENDS = 1e-4
"""As from a gain that jitters by a few hundredths of a dB."""
KEPT = 0.995
"""Of the evidence, at each reading, as the path's direction moves on."""


def wanders(values: Sequence[float], least: float = WANDERING) -> bool:
    """Whether each of these readings, or errors of prediction, is like the one before."""
    ranks = np.searchsorted(np.sort(values), values)
    centred = ranks - ranks.mean()
    return bool(centred[1:] @ centred[:-1] > least * (centred @ centred))


class MovingSearch:
    def __init__(self, waves: Waves, amplitudes: Sequence[float]) -> None:
        """`amplitudes` are the latest readings, which show how fast the level wanders."""
        self.count = 0
        self._waves = waves
        self._unit = float(np.median(amplitudes)) or 1.0
        self._recent = deque(np.divide(amplitudes, self._unit), maxlen=RECENT_READINGS)
        self._posterior = np.exp(waves.log_prior)
        self._evidence = 0.0
        # The rest have a last axis with a value for each wave, and one more for no wave at all.
        ones = np.ones(len(waves.log_prior) + 1, dtype=np.float32)
        self._states = np.array([[self._recent[-1]], [0]], dtype=np.float32) * ones
        """The amplitude and its slope."""
        self._covariances = np.eye(2, dtype=np.float32)[..., None] * ones
        self._log_likelihoods = 0 * ones
        self._swings = np.zeros_like(self._states)
        """The sums of a regression of the squared errors on the pattern's power towards the wave."""

    @property
    def has_stopped(self) -> bool:
        return self.count > RECENT_READINGS and not wanders(self._recent)

    @property
    def found(self) -> bool:
        return self._evidence > FOUND_EVIDENCE and FOUND_CONTENDERS * (self._posterior @ self._posterior) > 1

    def update(self, features: Complexes, amplitude: float) -> None:
        waves = self._waves
        self.count += 1
        self._recent.append(amplitude / self._unit)
        bends = float(np.median(np.diff(self._recent, 2) ** 2)) / MEDIAN_SQUARE + LEAST_BENDS
        focus = max(FOCUS_SHARE * float(np.median(self._recent)), FOCUS_SIGMAS * math.sqrt(bends))
        fields = waves.fields(waves.lenses * features.astype(np.complex64)).ravel()
        towards: Array = np.append(np.abs(fields / (PHASED * len(features))) ** 2, np.float32(0))

        states, covariances = self._states, self._covariances
        covariances[1, 1] += BEND_SHARE * bends / SLOPE_KEPT**2
        for level, slope in (states, covariances, covariances.swapaxes(0, 1)):  # One step on, in place.
            slope *= SLOPE_KEPT
            level += slope
        errors = np.float32(self._recent[-1]) - states[0]
        expected = covariances[0, 0] + NOISE_SHARE * bends + focus**2 / 2 * towards
        gains = covariances[0] / expected
        states += gains * errors
        covariances -= gains[:, None] * covariances[0]
        surprise = (DEGREES_OF_FREEDOM + 1) * np.log1p(errors**2 / (DEGREES_OF_FREEDOM * expected))
        self._log_likelihoods = KEPT * self._log_likelihoods - (np.log(expected) + surprise) / 2
        self._swings += towards * np.array([errors**2, towards])

        odds = self._log_likelihoods[:-1] - self._log_likelihoods[-1] + waves.log_prior
        likelihoods = np.exp(np.maximum(odds - odds.max(), -40))
        self._posterior = likelihoods / likelihoods.sum()
        self._evidence = float(odds.max() + np.log(likelihoods.sum()))

    def beam(self, rng: np.random.Generator) -> Complexes:
        """A channel, (1 + lines,), whose focus is a likely wave at any phase."""
        wave = self._waves.wave(drawn(self._posterior, 1, rng))[0]
        return np.append(len(wave), wave * np.exp(2j * np.pi * rng.random()))

    def likeliest(self) -> tuple[float, Complexes, float]:
        """The direct channel's amplitude, the wave, and the amplitude of its focus."""
        best = self._posterior.argmax()
        swing = self._swings[0, best] / self._swings[1, best]  # A beam at any phase moves the level by half its power.
        wave = self._waves.wave(np.array([best]))[0]
        return float(self._states[0, best]) * self._unit, wave, math.sqrt(2 * swing) * self._unit
