"""Naming what keeps a receiver from a good focus: it is constant, deaf or saturated, or there is little to gain."""

import math
from collections import deque

import numpy as np

from risctl.learning.element_model import OPENING
from risctl.learning.moving_search import wanders

CONSTANT = "the receiver gives the same reading for every pattern; check that it runs, and is not saturated"
DEAF = (
    "the readings do not respond to the surface; check that the transmitter is on, that both antennas see the surface, "
    "and that each reading is taken after its pattern is in place"
)
STEADY = ". If all that is so, there is under 1 dB to gain here: the direct channel is far stronger than the surface's"
WANDERS = ". The level also wanders by itself; if an antenna moves, keep it still until there is a focus"
LITTLE_TO_GAIN = (
    "there is under 1 dB to gain here, as the direct channel is far stronger than the surface's; "
    "block the direct path, or move an antenna nearer to the surface"
)
SATURATED = "the receiver saturates at {:.1f} dB, so better patterns read no higher; lower its gain, or add attenuation"

STEADY_SPREAD = 0.025
"""Of the amplitude, or 0.2 dB. Random patterns of a few hundred elements that spread less have about 1 dB to gain."""
PILE_UP = OPENING // 3
"""So many different patterns, among the last OPENING, with the same highest reading, may be a ceiling."""
FINE_DB = 0.02
"""If readings come in finer steps than this, that is no accident. Otherwise checks must show it."""
SAME_BEFORE_CHECK = 64
"""Readings that are all alike, after which the receiver must show that it is alive."""
FLAT_CHECKS = 3
FLAT = 0.5
"""A check is flat if it falls by less than this share of what it should."""
CLEAR_FALL = 0.14
"""Of the amplitude: 1.3 dB, which shows in whole dB."""


class Symptoms:
    """What the latest amplitudes say by themselves."""

    def __init__(self) -> None:
        self._repeats = 0
        """How many readings in a row were the same as the one before."""
        self.flat_checks = 0
        """Checks in a row that read nearly as high as a ceiling."""
        self._amplitudes: deque[float] = deque(maxlen=OPENING)
        self._patterns: deque[int] = deque(maxlen=OPENING)
        self._fine = False
        self._lows: deque[float] = deque(maxlen=16 * OPENING)
        self._checked: float | None = None
        """The last ceiling at which a check was read."""
        self._saturated: float | None = None

    def note(self, amplitude: float, pattern: int) -> None:
        """`pattern` is any number that tells patterns apart."""
        self._repeats = self._repeats + 1 if self._amplitudes and amplitude == self._amplitudes[-1] else 0
        if not self._fine and amplitude > 0:
            self._fine = any(1e-9 < abs(one / amplitude - 1) < FINE_DB * math.log(10) / 20 for one in self._amplitudes)
        self._amplitudes.append(amplitude)
        self._patterns.append(pattern)
        self._lows.append(amplitude)

    def forget_lows(self) -> None:
        self._lows.clear()

    def median(self, count: int) -> float:
        return float(np.median(list(self._amplitudes)[-count:]))

    def constant(self) -> bool:
        """All but one, which may be an outlier."""
        return max(map(self._amplitudes.count, list(self._amplitudes)[:2])) >= OPENING - 1

    def steady(self) -> bool:
        return bool(np.std(self._amplitudes) < STEADY_SPREAD * np.mean(self._amplitudes))

    def deafness(self) -> str:
        if self.steady():
            return DEAF + STEADY
        return DEAF + WANDERS if len(self._lows) > OPENING and wanders(self._lows) else DEAF

    def ceiling(self) -> float | None:
        """The highest reading but one, if many patterns give just that, and some have given clearly less."""
        top = sorted(self._amplitudes)[-2:][0]
        if self._amplitudes.count(top) < PILE_UP or min(self._lows, default=top) > (1 - CLEAR_FALL) * top:
            return None
        patterns = {pattern for one, pattern in zip(self._amplitudes, self._patterns, strict=True) if one == top}
        return top if len(patterns) >= PILE_UP else None

    def wants_check(self) -> bool:
        stuck = self._repeats > 0 and self._repeats % SAME_BEFORE_CHECK == 0
        return stuck or (self.ceiling() or 0) > (self._checked or 0)

    def checked(self, amplitude: float, random: float, share: float) -> None:
        """A pattern was read in which this `share` of the focus was set at random. Random patterns give `random`."""
        top = self.ceiling()
        self._checked = top or self._checked
        if top and (fall := share * (top - random)) > CLEAR_FALL * top and top - amplitude < FLAT * fall:
            self.flat_checks += 1
        else:
            self.flat_checks = 0

    def saturation(self) -> str | None:
        """It holds until the readings have left that ceiling."""
        if (top := self.ceiling()) and (self._fine or self.flat_checks >= FLAT_CHECKS):
            self._saturated = top
        elif self._saturated not in self._amplitudes or self.median(OPENING) > (self._saturated or 0):
            self._saturated = None
        return SATURATED.format(20 * math.log10(self._saturated)) if self._saturated else None
