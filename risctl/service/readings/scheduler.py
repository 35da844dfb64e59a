"""Decides what to show next and for how long, and tells the strategy what was read."""

import math
from typing import Any

import numpy as np

from risctl.arrays import Array, Ints
from risctl.beamforming.objectives import Objective
from risctl.config.settings import ReadingsSettings
from risctl.learning.registry import Factory
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.beam_search import UNHEARD, BeamSearch
from risctl.service.readings.delay_search import DelaySearch, varied
from risctl.service.readings.dwells import Dwell, Settle, power_of, split
from risctl.service.readings.matcher import Matcher
from risctl.service.readings.pending import PendingReadings
from risctl.service.readings.timeline import Showing, Timeline
from risctl.surfaces.surface import Surface

PREPARE_S = 0.1
"""The next pattern is chosen no earlier than this before it is due, so that it follows from the newest readings."""
SILENT = "no readings"
EARLY_STATES = (SILENT, "finding the delay", "learning")
"""In the order in which a receiver passes them."""
UNHEARD_DWELLS = (2, 32)
"""While a receiver with a threshold has been unheard for between so many, it is shown patterns like its loudest.

The learner is never told of a pattern that was too weak, and would else go on asking for the like of it."""
LOUDEST_KEPT = 0.85
REST_SEARCHES = 10
"""After a search in vain for one receiver's delay, the others have the surface for so many times as long."""
CLEAR_CHANGE_DB = 3


class Scheduler:
    """`update_s` is the slowest link's. `goal` is as `Settings.goal`."""

    def __init__(
        self,
        surface: Surface,
        settings: ReadingsSettings,
        factory: Factory,
        update_s: float,
        settle: Settle,
        goal: dict[str, Any],
    ) -> None:
        self.settings = settings
        self.expects_readings = True
        """False while no sender is there, or all that it sends is refused. No beam can help then."""
        self.timeline = Timeline[Dwell]()
        self.matchers = [
            Matcher(surface, self.timeline, settings, update_s, settle, lambda: self.strategy.learns_nothing(), number)
            for number in range(len(settings.receivers) or 1)
        ]
        self._seeking: tuple[Matcher, float] | None = None
        """Whose search for the delay has the surface, and since when."""
        self._update_s = update_s
        self._settle = settle
        self._rng = np.random.default_rng(0)
        self._last_shown: Showing[Dwell] | None = None
        self._now = -math.inf
        self._expected_since = math.inf
        self.start_again(surface, factory, goal)

    @property
    def matcher(self) -> Matcher:
        """That of the first receiver that is served."""
        return self._served[0]

    @property
    def heard(self) -> list[Matcher]:
        return [matcher for matcher in self.matchers if not matcher.silent]

    @property
    def state(self) -> str:
        """That of the served receiver that is furthest on. A null alone shows nothing of the focus."""
        states = [self.state_of(matcher) for matcher in self._served]
        return max(states, key=lambda state: (*EARLY_STATES, state).index(state))

    def state_of(self, matcher: Matcher) -> str:
        if not self.strategy.failure and (matcher.silent or not matcher.timing):
            return SILENT if matcher.silent else "finding the delay"
        state = self.strategy.status()["state"]
        return "learning" if state == "tracking" and self._has_worsened(matcher) else state

    def _has_worsened(self, matcher: Matcher) -> bool:
        """Half of its gain, or its null's depth, is gone. Readings wait for a marker, so the strategy hears it late."""
        now_db, (level_db, gain_db) = matcher.own_level_db(), self.strategy.levels_db(matcher.number)
        if now_db is None or level_db is None or gain_db is None:
            return False
        sign = -1 if self.strategy.is_null(matcher.number) else 1
        return sign * (level_db - now_db) > max(sign * gain_db / 2, CLEAR_CHANGE_DB)

    @property
    def problems(self) -> list[tuple[str | None, str]]:
        """Each with the name of its receiver, where there are several and it is one's alone."""
        found: list[tuple[str | None, str | None]] = []
        if not self.heard or self.strategy.failure:
            found.append((None, self.strategy.failure or (UNHEARD if self._seeks_receiver else None)))
        else:
            for matcher in self.matchers:
                own = SILENT if matcher.silent else (matcher.search or matcher.given).problem
                found.append((self.settings.receivers[matcher.number] if self._several else None, own))
            if not all(matcher.search for matcher in self.heard):
                found += [(None, self.strategy.refusal), (None, self.strategy.status()["problem"])]
        return [(name, text) for name, text in found if text]

    @property
    def problem(self) -> str | None:
        return "; ".join(f"{name}: {text}" if name else text for name, text in self.problems) or None

    @property
    def has_learned(self) -> bool:
        return self.told > 0 or self.strategy.restored

    def start_again(self, surface: Surface, factory: Factory, goal: dict[str, Any]) -> None:
        """Other boards, wiring, strategy or goal: what was learned is void, but each receiver is as late as before."""
        self._surface = surface
        self._beams = BeamSearch()
        self.strategy = ActiveStrategy(factory, surface, self.settings, goal)
        weights = Objective(len(self.matchers), weights=goal.get("weights"), nulls=goal.get("nulls", ())).weights
        self._served = [matcher for matcher in self.matchers if weights[matcher.number]]
        """All of them, where all are nulled."""
        self.told = 0
        self._loudest: tuple[float, Ints | None] = (0, None)
        self.timeline = Timeline[Dwell]()
        for matcher in self.matchers:
            matcher.start_again(surface, self.timeline)

    def change_limits(self, settings: ReadingsSettings) -> None:
        self.settings = settings
        self.strategy.limit(settings)

    def finish(self) -> None:
        """Give an outcome to every reading that has none."""
        for matcher in self.matchers:
            matcher.flush()
            while self.learn():
                pass
            matcher.discard()

    def stands(self, dwell: Dwell, at: float) -> None:
        last = self._last_shown
        self.timeline.stands(dwell, at)
        self._began(dwell, at, last.end if last else at)

    def goes_on(self, dwell: Dwell, at: float) -> None:
        """Its pattern stands already."""
        self.timeline.goes_on(dwell, at)
        self._began(dwell, at, at)

    def take(
        self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None, receiver: int = 0
    ) -> None:
        """One message's readings, with NaN for those refused. `stamp` is its `time` on our clock."""
        matcher = self.matchers[receiver]
        if self.strategy.failure:
            matcher.heard = arrived
            for reading in split(values, arrived, time, None, 0, receiver):
                self._settle(reading, "failed", None)
            return
        if matcher.silent:
            self._beams.heard(arrived)
            matcher.cadence.has_gaps |= self._beams.found is not None
        matcher.take(values, arrived, stamp, time)

    def advance(self, now: float) -> None:
        self._now = now
        self._expected_since = min(self._expected_since, now) if self.expects_readings else math.inf
        for matcher in self.matchers:
            if self.strategy.failure:
                matcher.discard()
            matcher.advance(now)
        if self._seeking:
            matcher, since = self._seeking
            if matcher.search and matcher.search.failed and self._several:
                matcher.rests_until = now + REST_SEARCHES * (now - since)
            if matcher.search is None or matcher.rests_until > now:
                self._seeking = None

    def learn(self) -> bool:
        """Tell the strategy of one dwell. False if there is none."""
        matcher = max(self.matchers, key=lambda matcher: len(matcher.to_tell))
        if not matcher.to_tell:
            return False
        dwell = matcher.to_tell.popleft()
        outcome = "timing" if dwell.seeks_delay else "used"
        # Another strategy may take a marker for its own trial.
        if dwell.asked or (self.strategy.is_learner and not dwell.weakened):
            outcome = self.strategy.tell(dwell.states, dwell.reading(), matcher.number)
            self.told += outcome == "used"
            self._loudest = max(self._loudest, (power_of(dwell.mean()), dwell.states), key=lambda entry: entry[0])
        if not dwell.told_early:
            dwell.end(outcome, self._settle)
        return True

    def next(self) -> Dwell | None:
        """None while there is nothing to measure with."""
        matcher = self.matcher
        if self.strategy.failure:
            return None
        if matcher.timing and matcher.cadence.has_gaps and self.strategy.is_learner:
            unheard = (self._now - matcher.heard - matcher.timing.far_s) / max(matcher.dwell_s(), self._update_s)
            if UNHEARD_DWELLS[0] < unheard < UNHEARD_DWELLS[1]:
                return Dwell(varied(self._surface, self._loudest[1], LOUDEST_KEPT, self._rng), matcher.dwell_s())
        if not self.heard and not self._seeks_receiver:
            return None
        timed = self._timed()
        if not any(pending.shows_marker for _, pending in timed) and (search := self._search(bool(timed))):
            return search.next(self.strategy.ask)
        if timed:
            return self._probe(timed)
        return None if self.heard else self._beams.next(self.strategy, self._now)

    def _timed(self) -> list[tuple[Matcher, PendingReadings]]:
        """The receivers whose readings can be placed, and so set the pace."""
        return [(matcher, matcher.pending) for matcher in self.heard or self.matchers if matcher.pending]

    def _probe(self, timed: list[tuple[Matcher, PendingReadings]]) -> Dwell | None:
        """What the strategy asks for, with a marker for each receiver now and then."""
        dwell_s = max(matcher.dwell_s() for matcher, _ in timed)
        for matcher, pending in sorted(timed, key=lambda pair: not pair[1].shows_marker):
            if dwell := pending.next_marker(self.strategy, matcher.number, dwell_s, self.settings.max_probe_db):
                return dwell
        if (states := self.strategy.ask()) is None:
            return None
        dwell = Dwell(states, dwell_s, asked=True)
        for _, pending in timed:
            pending.note_asked(dwell)
        return dwell

    def _search(self, others_wait: bool) -> DelaySearch | None:
        """One receiver's delay is sought at a time."""
        if self._seeking and self._seeking[0].search:
            return self._seeking[0].search
        untimed = [matcher for matcher in self.heard if not matcher.timing]
        for matcher in sorted(untimed, key=lambda matcher: matcher.rests_until):
            if (period_s := matcher.cadence.period_s) is None or (others_wait and matcher.rests_until > self._now):
                continue
            if matcher.search is None:
                focus = self.strategy.best() if self.has_learned else None
                focus = self._beams.found if self._beams.found is not None and not self.has_focus else focus
                matcher.search = DelaySearch(
                    self._surface, focus, matcher.cadence.has_gaps, period_s, self._update_s, self._rng, self._settle
                )
            self._seeking, matcher.rests_until = (matcher, self._now), -math.inf
            return matcher.search
        return None

    @property
    def _several(self) -> bool:
        return len(self.matchers) > 1

    @property
    def has_focus(self) -> bool:
        return self.strategy.status()["state"] == "tracking"

    @property
    def _seeks_receiver(self) -> bool:
        """One that was heard under any pattern has no threshold, so its silence is a stop."""
        if self._now - self._expected_since < self.settings.silent_after_s or self.has_focus or self._several:
            return False
        return self.matcher.cadence.has_gaps or not (self.has_learned or self.matcher.timing)

    def _began(self, dwell: Dwell, at: float, previous_end: float) -> None:
        self._last_shown = self.timeline.standing
        if dwell.marker:
            dwell.marker.switched[dwell.place] = (at + previous_end) / 2
        if dwell.finder:
            dwell.finder.shown(dwell.place, at, previous_end)
        elif dwell.dwell_s and not dwell.seeks_delay and (timed := self._timed()):
            dwell.dwell_s = max(matcher.dwell_s(at) for matcher, _ in timed)
