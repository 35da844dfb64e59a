"""Decides what to show next and for how long, and tells the strategy what was read."""

import math

import numpy as np

from risctl.arrays import Array, Ints
from risctl.config.settings import ReadingsSettings
from risctl.learning.registry import Factory
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.beam_search import UNHEARD, BeamSearch
from risctl.service.readings.delay_search import DelaySearch, varied
from risctl.service.readings.dwells import Dwell, Settle, as_reading, power_of, split
from risctl.service.readings.matcher import Matcher
from risctl.service.readings.timeline import Showing, Timeline
from risctl.surfaces.surface import Surface

PREPARE_S = 0.1
"""The next pattern is chosen no earlier than this before it is due, so that it follows from the newest readings."""
UNHEARD_DWELLS = (2, 32)
"""While a receiver with a threshold has been unheard for between so many, it is shown patterns like its loudest.

The learner is never told of a pattern that was too weak, and would else go on asking for the like of it."""
LOUDEST_KEPT = 0.85


class Scheduler:
    """`update_s` is the slowest link's."""

    def __init__(
        self, surface: Surface, settings: ReadingsSettings, factory: Factory, update_s: float, settle: Settle
    ) -> None:
        self.settings = settings
        self.expects_readings = True
        """False while no sender is there, or all that it sends is refused. No beam can help then."""
        self.timeline = Timeline[Dwell]()
        self.matcher = Matcher(
            surface, self.timeline, settings, update_s, settle, lambda: self.strategy.learns_nothing()
        )
        self._update_s = update_s
        self._settle = settle
        self._rng = np.random.default_rng(0)
        self._last_shown: Showing[Dwell] | None = None
        self._now = -math.inf
        self._expected_since = math.inf
        self.start_again(surface, factory)

    @property
    def state(self) -> str:
        state = self.strategy.status()["state"]
        if self.strategy.failure:
            return state
        return "no readings" if self.matcher.silent else "finding the delay" if self.matcher.timing is None else state

    @property
    def problem(self) -> str | None:
        matcher = self.matcher
        if matcher.silent or self.strategy.failure:
            return self.strategy.failure or (UNHEARD if self._seeks_receiver else None)
        if matcher.search:
            return matcher.search.problem
        return "; ".join(filter(None, [matcher.given.problem, self.strategy.status()["problem"]])) or None

    @property
    def has_learned(self) -> bool:
        return self.told > 0 or self.strategy.restored

    def random_level_db(self) -> float | None:
        status = self.strategy.status()
        level_db, gain_db = status["level_db"], status["gain_db"]
        return None if level_db is None or gain_db is None else level_db - gain_db

    def start_again(self, surface: Surface, factory: Factory) -> None:
        """Other boards, wiring or strategy: what was learned is void, but the receiver is as late as before."""
        self._surface = surface
        self._beams = BeamSearch()
        self.strategy = ActiveStrategy(factory, surface, self.settings)
        self.told = 0
        self._loudest: tuple[float, Ints | None] = (0, None)
        self.timeline = Timeline[Dwell]()
        self.matcher.start_again(surface, self.timeline)

    def change_limits(self, settings: ReadingsSettings) -> None:
        self.settings = settings
        self.strategy.limit(settings)

    def finish(self) -> None:
        """Give an outcome to every reading that has none."""
        self.matcher.flush()
        while self.learn():
            pass
        self.matcher.discard()

    def stands(self, dwell: Dwell, at: float) -> None:
        last = self._last_shown
        self.timeline.stands(dwell, at)
        self._began(dwell, at, last.end if last else at)

    def goes_on(self, dwell: Dwell, at: float) -> None:
        """Its pattern stands already."""
        self.timeline.goes_on(dwell, at)
        self._began(dwell, at, at)

    def take(self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None) -> None:
        """One message's readings, with NaN for those refused. `stamp` is its `time` on our clock."""
        if self.strategy.failure:
            self.matcher.heard = arrived
            for reading in split(values, arrived, time, None, 0):
                self._settle(reading, "failed", None)
            return
        if self.matcher.silent:
            self._beams.heard(arrived)
            self.matcher.cadence.has_gaps |= self._beams.found is not None
        self.matcher.take(values, arrived, stamp, time)

    def advance(self, now: float) -> None:
        self._now = now
        self._expected_since = min(self._expected_since, now) if self.expects_readings else math.inf
        if self.strategy.failure:
            self.matcher.discard()
        self.matcher.advance(now)

    def learn(self) -> bool:
        """Tell the strategy of one dwell. False if there is none."""
        if not self.matcher.to_tell:
            return False
        dwell = self.matcher.to_tell.popleft()
        outcome = "timing" if dwell.seeks_delay else "used"
        # Another strategy may take a marker for its own trial.
        if dwell.asked or (self.strategy.is_learner and not dwell.weakened):
            outcome = self.strategy.tell(dwell.states, as_reading(dwell.mean()))
            self.told += outcome == "used"
            self._loudest = max(self._loudest, (power_of(dwell.mean()), dwell.states), key=lambda entry: entry[0])
        if not dwell.told_early:
            dwell.end(outcome, self._settle)
        return True

    def next(self) -> Dwell | None:
        """None while there is nothing to measure with."""
        matcher, period_s = self.matcher, self.matcher.cadence.period_s
        if self.strategy.failure:
            return None
        if matcher.timing and matcher.cadence.has_gaps and self.strategy.is_learner:
            unheard = (self._now - matcher.heard - matcher.timing.far_s) / max(matcher.dwell_s(), self._update_s)
            if UNHEARD_DWELLS[0] < unheard < UNHEARD_DWELLS[1]:
                return Dwell(varied(self._surface, self._loudest[1], LOUDEST_KEPT, self._rng), matcher.dwell_s())
        if matcher.silent and not self._seeks_receiver:
            return None
        if matcher.pending:
            return matcher.pending.next(self.strategy, matcher.dwell_s(), self.settings.max_probe_db)
        if matcher.silent:
            return self._beams.next(self.strategy, self._now)
        if period_s is None:
            return None
        if matcher.search is None:
            has_gaps = matcher.cadence.has_gaps
            focus = self.strategy.best() if self.has_learned else None
            focus = self._beams.found if self._beams.found is not None and not self.has_focus else focus
            matcher.search = DelaySearch(
                self._surface, focus, has_gaps, period_s, self._update_s, self._rng, self._settle
            )
        return matcher.search.next(self.strategy.ask)

    @property
    def has_focus(self) -> bool:
        return self.strategy.status()["state"] == "tracking"

    @property
    def _seeks_receiver(self) -> bool:
        """One that was heard under any pattern has no threshold, so its silence is a stop."""
        if self._now - self._expected_since < self.settings.silent_after_s or self.has_focus:
            return False
        return self.matcher.cadence.has_gaps or not (self.has_learned or self.matcher.timing)

    def _began(self, dwell: Dwell, at: float, previous_end: float) -> None:
        self._last_shown = self.timeline.standing
        if dwell.marker:
            dwell.marker.switched[dwell.place] = (at + previous_end) / 2
        if dwell.finder:
            dwell.finder.shown(dwell.place, at, previous_end)
        elif dwell.dwell_s and not dwell.seeks_delay and self.matcher.timing:
            dwell.dwell_s = self.matcher.dwell_s(at)
