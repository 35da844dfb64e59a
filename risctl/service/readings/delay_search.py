"""What is shown while the delay is sought, in one attempt after another, and the readings that are kept meanwhile."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from risctl.arrays import Ints
from risctl.service.readings.delay import CONSTANT, MAX_DELAY_S, PATTERNS, DelayFinder, Timing
from risctl.service.readings.dwells import Dwell, Reading, Settle, power_of
from risctl.surfaces.surface import Surface

SURVEY = 16
MOST_SURVEY = 64
"""Patterns. It goes on past the first number while the readings have fewer than SURVEY_LEVELS values."""
SURVEY_LEVELS = 3
SURVEY_PERIODS = (2.2, 3.4)
"""Each holds a whole window, even with margins. The lengths differ, so that only one delay fits."""
SURVEY_PERIOD_S = 0.07
"""A survey is paced for a receiver at least this slow, so that it outlasts the longest delay."""
LEAST_KEPT = 0.2
"""Of a focus, in the weakest pattern."""
LEAST_KEPT_TO_BE_HEARD = 0.75
THRESHOLD_PERIODS = 0.75
"""A threshold sharpens the edges between levels, so the window is taken to reach this much further each way."""
SLOWER = 4
"""A receiver that smooths its readings shows nothing of short patterns, so each attempt is so much slower."""
SLOWEST_CHIP_S = MAX_DELAY_S / 30
"""Beyond this, attempts start from the quickest again."""
WIDE_SPREADS, WIDE_CHIPS = 1.5, 0.125
"""A reading whose span is longer than their sum says too little of the delay."""
MAX_KEPT = 20_000


def varied(surface: Surface, states: Ints | None, kept: float, rng: np.random.Generator) -> Ints:
    """A random pattern, in which about the share `kept` of the groups is as in `states`."""
    draws, lots = rng.random((2, surface.group_count))[:, surface.groups]
    pattern = (draws * surface.levels).astype(np.intp)
    return pattern if states is None else np.where(lots < kept, states, pattern)


class DelaySearch:
    """Beside a strong direct channel, few patterns differ by the whole dB that a receiver may round to. So a survey
    of the strategy's own patterns comes first, and the finder gets the strongest and the weakest of those.

    `focus` is the best pattern known, if any, and `update_s` is the slowest link's. With a focus, or a fast receiver,
    the first attempt has no survey. `has_gaps` is for a receiver that reports only above a threshold.
    """

    def __init__(
        self,
        surface: Surface,
        focus: Ints | None,
        has_gaps: bool,
        period_s: float,
        update_s: float,
        rng: np.random.Generator,
        settle: Settle,
    ) -> None:
        self.problem: str | None = None
        self.failed = False
        """The last call of `attempt` ended one that found nothing."""
        self.kept: deque[Reading] = deque()
        self._surface = surface
        self._focus = focus
        self._has_gaps = has_gaps
        self._update_s = update_s
        self._rng = rng
        self._settle = settle
        self._begin(period_s, update_s, survey=focus is None and period_s > SURVEY_PERIOD_S)

    def next(self, ask: Callable[[], Ints | None]) -> Dwell | None:
        if self._surveying:
            self._end_survey()
        if not self._surveying:
            place, dwell_s = self._finder.next()
            return self._dwell(self._finder, place, dwell_s)
        place = self._surveyed
        if place == len(self._patterns):
            if (fresh := ask()) is None:
                return None
            self._patterns.append((fresh, True))
        self._surveyed += 1
        dwell_s = max(self.period_s, SURVEY_PERIOD_S, self._finder.chip_s) * self._rng.uniform(*SURVEY_PERIODS)
        return self._dwell(self._survey, place, dwell_s)

    def add(self, reading: Reading, spread_s: float) -> None:
        span = reading.span
        if span and span.latest - span.earliest <= WIDE_SPREADS * spread_s + WIDE_CHIPS * self._finder.chip_s:
            finder = self._survey if self._surveying else self._finder
            finder.add(sum(reading.times()) / 2, reading.value)
        if self._has_gaps and span:
            self._fill_gap(span.latest, reading.value)
        if self._surveying and len(self._levels) < SURVEY_LEVELS:
            self._levels.add(power_of(reading.value))
        self.kept.append(reading)
        self.release(MAX_KEPT)

    def noise(self) -> float:
        """The scatter of a power, were the readings nothing but noise."""
        return float(np.std([power_of(reading.value) for reading in self.kept] or [0]))

    def release(self, keep: int = 0) -> None:
        """Give up the readings that were kept for the strategy."""
        while len(self.kept) > keep:
            self._settle(self.kept.popleft(), "timing", None)

    def attempt(self, period_s: float) -> Timing | None:
        self.failed = False
        finder = self._finder
        timing = finder.attempt()
        self.problem = finder.problem or self.problem
        if timing:
            blur_s = THRESHOLD_PERIODS * period_s * self._has_gaps
            timing = replace(timing, near_s=timing.near_s - blur_s, far_s=timing.far_s + blur_s)
            ranked = sorted(zip(finder.powers, range(PATTERNS), strict=True))
            return replace(timing, extremes=[(power, self._patterns[at][0]) for power, at in (ranked[0], ranked[-1])])
        if finder.spent:
            self.failed = finder.wanted_chip_s is None
            slower_s = SLOWER * finder.chip_s if finder.chip_s < SLOWEST_CHIP_S else self._update_s
            self._begin(period_s, finder.wanted_chip_s or slower_s, survey=not finder.wanted_chip_s)
        return None

    def _dwell(self, finder: DelayFinder, place: int, dwell_s: float) -> Dwell:
        states, asked = self._patterns[place]
        weakened = self._focus is not None and not (asked or self._has_gaps)
        return Dwell(states, dwell_s, seeks_delay=True, finder=finder, place=place, asked=asked, weakened=weakened)

    def _begin(self, period_s: float, chip_s: float, survey: bool) -> None:
        # Keep some of a focus, for the link's sake. It also gives the levels a wide range.
        shares = np.linspace(1, LEAST_KEPT_TO_BE_HEARD if self._has_gaps else LEAST_KEPT, PATTERNS)
        patterns = [varied(self._surface, self._focus, share, self._rng) for share in shares]
        self.period_s = period_s
        self._patterns = [(states, False) for states in patterns]
        """Each with whether the strategy chose it."""
        self._finder = DelayFinder(period_s, chip_s, self._rng)
        self._survey = DelayFinder(period_s, chip_s, self._rng)
        self._surveying = survey and not self._has_gaps
        self._surveyed = 0
        self._last: float | None = None
        self._levels: set[float] = set()

    def _fill_gap(self, moment: float, value: complex) -> None:
        """When a report is missing says as much of the delay as its level would. Only the finder gets these."""
        last, self._last = self._last, moment
        if last is not None and (periods := round((moment - last) / self.period_s)) > 1:
            for missed in np.linspace(last, moment, periods + 1)[1:-1]:
                self._finder.add(missed, 0 * value)

    def _end_survey(self) -> None:
        if self._surveyed >= 2 * SURVEY and len(self._levels) == 1:
            self.problem = CONSTANT
        if self._surveyed < (MOST_SURVEY if len(self._levels) < SURVEY_LEVELS else SURVEY):
            return
        self._surveying = False
        if len(ranked := self._survey.ranked()) >= PATTERNS:
            self._patterns = [self._patterns[at] for at in ranked[: PATTERNS // 2] + ranked[-PATTERNS // 2 :]]
