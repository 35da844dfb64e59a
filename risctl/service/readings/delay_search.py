"""What is shown while the delay is sought, in one attempt after another."""

import numpy as np

from risctl.arrays import Ints
from risctl.service.readings.delay import MAX_DELAY_S, PATTERNS, DelayFinder, Timing
from risctl.service.readings.dwells import Dwell
from risctl.surfaces.surface import Surface


class DelaySearch:
    """`focus` is the best pattern known, if any, and `update_s` is the slowest link's."""

    def __init__(
        self, surface: Surface, focus: Ints | None, period_s: float, update_s: float, rng: np.random.Generator
    ) -> None:
        self._surface = surface
        self._focus = focus
        self._update_s = update_s
        self._rng = rng
        self.problem: str | None = None
        self.attempts = 0
        """That have found nothing."""
        self._begin(period_s, update_s)

    def next(self) -> Dwell:
        place, dwell_s = self.finder.next()
        return Dwell(self.patterns[place], dwell_s, self.finder, place=place)

    def attempt(self, period_s: float) -> Timing | None:
        finder = self.finder
        timing = finder.attempt()
        self.problem = finder.problem or self.problem
        if timing is None and finder.spent:
            self.attempts += finder.wanted_chip_s is None
            # A receiver that smooths its readings shows nothing of short patterns.
            slower_s = 4 * finder.chip_s if finder.chip_s < MAX_DELAY_S / 30 else self._update_s
            self._begin(period_s, finder.wanted_chip_s or slower_s)
        return timing

    def _begin(self, period_s: float, chip_s: float) -> None:
        surface = self._surface
        draws = self._rng.random((PATTERNS, surface.group_count))[:, surface.groups]
        patterns = (draws * surface.levels).astype(np.intp)
        if self._focus is not None:  # Keep some of it, for the link's sake. It also gives the levels a wide range.
            kept = self._rng.random(surface.group_count)[surface.groups] < np.linspace(1, 0.2, PATTERNS)[:, None]
            patterns = np.where(kept, self._focus, patterns)
        self.patterns = list(patterns)
        self.finder = DelayFinder(period_s, chip_s, self._rng)
