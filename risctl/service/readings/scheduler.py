"""Decides what to show next and for how long, and gives each reading its outcome."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from risctl.arrays import Array, Ints
from risctl.config.settings import ReadingsSettings
from risctl.learning.registry import Factory
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.cadence import Cadence
from risctl.service.readings.delay import Timing
from risctl.service.readings.delay_search import DelaySearch
from risctl.service.readings.dwells import Dwell, Reading, Settle, as_reading, power_of, split
from risctl.service.readings.markers import Markers
from risctl.service.readings.pending import PendingReadings
from risctl.service.readings.sender_clock import STRAY_S
from risctl.service.readings.timeline import Showing, Timeline
from risctl.surfaces.surface import Surface

MIN_DWELL_S = 0.002
"""Twice the millisecond in which the loop's thread can time a wait."""
DWELL_PERIODS = 1.05
"""A dwell has room for one period of the receiver, and 5% for the error in that period."""
LEVEL_S = 0.25
"""Status shows the mean level over this time, which is quick enough to follow by eye."""
OUTLIER_RATIO = 10
"""In that mean, a power counts as at most 10 dB above the median."""
SILENT_PERIODS = 2.5
"""A slow receiver is silent once it has missed two readings."""
SLIP_S = 0.03
"""A gap in the readings that is longer than a busy host explains. The delay may have grown by it."""
SAME_RATE = (0.4, 1.8)
"""The period over that at which the delay was found. Twice as slow is another receiver, with another window."""
GIVEN_ERROR_S = 0.003
GIVEN_ERROR_PERIODS = 0.25
"""A given delay is wrong if it is further than their sum from the one found. The search is good to about that."""
PROBLEM_DWELLS = 200
"""Dwells, beyond one for each group, for which the strategy may have a problem before the delay is blamed."""


class Scheduler:
    """`update_s` is the slowest link's."""

    def __init__(
        self, surface: Surface, settings: ReadingsSettings, factory: Factory, update_s: float, settle: Settle
    ) -> None:
        self.timeline = Timeline[Dwell]()
        self.timing: Timing | None = None
        self.held = False
        self.silent = True
        self.searches = 0
        self.settings = settings
        self._update_s = update_s
        self._settle = settle
        self._rng = np.random.default_rng(0)
        self._fixed_delay_s = None if settings.delay_ms == "auto" else settings.delay_ms / 1000
        self._window_s = None if settings.window_ms == "auto" else settings.window_ms / 1000
        self._cadence = Cadence()
        self._wrong_delay: str | None = None
        self._clock_steps = 0
        self._heard = -math.inf
        self._levels: deque[tuple[float, float]] = deque(maxlen=1000)
        self._unplaced: deque[Reading] = deque()
        self._filling: Dwell | None = None
        self._to_tell: deque[Dwell] = deque()
        self._search: DelaySearch | None = None
        self._pending: PendingReadings | None = None
        self._last_shown: Showing[Dwell] | None = None
        self._found_period_s = 0.0
        self._trust_given = False
        """The search could not check the given delay, so only markers do."""
        self._slipped_s = 0.0
        self.start_again(surface, factory)

    @property
    def state(self) -> str:
        state = self.strategy.status()["state"]
        if self.strategy.failure:
            return state
        return "no readings" if self.silent else "finding the delay" if self.timing is None else state

    @property
    def problem(self) -> str | None:
        if self.silent or self.strategy.failure:
            return self.strategy.failure
        return self._search.problem if self._search else self.strategy.status()["problem"] or self._wrong_delay

    @property
    def delay_s(self) -> float | None:
        if self.timing is None or (self._fixed_delay_s is not None and not self._wrong_delay):
            return self._fixed_delay_s
        return max(0, self.timing.delay_s)

    def level_db(self) -> float | None:
        """The mean of the latest readings, whatever they measured."""
        if self.silent or not self._levels:
            return None
        powers = np.array([power for at, power in self._levels if at >= self._heard - LEVEL_S])
        return 10 * math.log10(max(np.minimum(powers, OUTLIER_RATIO * np.median(powers)).mean(), 1e-300))

    def random_level_db(self) -> float | None:
        status = self.strategy.status()
        level_db, gain_db = status["level_db"], status["gain_db"]
        return None if level_db is None or gain_db is None else level_db - gain_db

    def start_again(self, surface: Surface, factory: Factory) -> None:
        """Other boards, wiring or strategy: what was learned is void, but the receiver is as late as before."""
        self._discard()
        self._surface = surface
        self.strategy = ActiveStrategy(factory, surface, self.settings)
        self.told = 0
        self.timeline = Timeline[Dwell]()
        if self.timing and self._pending:
            self._pending = self._new_pending(self.timing, [])
        self.interrupt()

    def change_limits(self, settings: ReadingsSettings) -> None:
        self.settings = settings
        self.strategy.limit(settings)

    def interrupt(self) -> None:
        """Something else had the surface, or a board failed, so a search or marker under way has a hole in it."""
        self._search = None
        if self._pending:
            self._pending.interrupt()

    def finish(self) -> None:
        """Give an outcome to every reading that has none."""
        if self._pending and self._pending.has_told_early:
            self._pending.give_up_waiting()
        while self.learn():
            pass
        self._discard()

    def stands(self, dwell: Dwell, at: float) -> None:
        last = self._last_shown
        self._last_shown = self.timeline.stands(dwell, at)
        if dwell.finder:
            dwell.finder.shown(dwell.place, at, last.end if last else at)

    def goes_on(self, dwell: Dwell, at: float) -> None:
        """Its pattern stands already."""
        self.timeline.goes_on(dwell, at)
        self._last_shown = self.timeline.standing
        if dwell.finder:
            dwell.finder.shown(dwell.place, at, at)

    def take(self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None) -> None:
        """One message's readings, with NaN for those refused. `stamp` is its `time` on our clock."""
        span = self._cadence.place(arrived, values.size, stamp)
        for reading in split(values, arrived, time, span, self._cadence.period_s or 0.0):
            self._heard = arrived
            self._levels.append((arrived, power_of(reading.value)))
            if self.strategy.failure:
                self._settle(reading, "failed", None)
                continue
            if span and (self.timing or self._search):
                self._unplaced.append(reading)
            else:
                self._settle(reading, "held" if self.held else "timing", None)

    def advance(self, now: float) -> None:
        """Place the readings whose windows are known by now."""
        self._watch_silence(now)
        if self.strategy.failure:
            self._discard()
            return
        if self._cadence.clock.steps != self._clock_steps:
            self._clock_steps = self._cadence.clock.steps
            self._search = None
            self._lose_timing()
        while not self.timing and self._unplaced and self._unplaced[0].is_firm(now):
            self._give_to_search(self._unplaced.popleft())
        if not self.silent and (period_s := self._cadence.period_s):
            self._keep_timing(period_s)
        while self.timing and self._unplaced and self._is_known(self._unplaced[0], self.timing, now):
            self._place(self._unplaced.popleft(), self.timing)
        if self.silent and not self._unplaced:
            self._close_dwell()
        if self._pending and (self.held or (self.silent and not self._unplaced)):
            self._pending.give_up_waiting()

    def learn(self) -> bool:
        """Tell the strategy of one dwell. False if there is none."""
        if not self._to_tell:
            return False
        dwell = self._to_tell.popleft()
        outcome = "used"
        if dwell.asked or self.strategy.is_learner:  # Another strategy may take a marker for its own trial.
            outcome = self.strategy.tell(dwell.states, as_reading(dwell.mean()))
            self.told += outcome == "used"
        if not dwell.told_early:
            dwell.end(outcome, self._settle)
        return True

    def next(self) -> Dwell | None:
        """None while there is nothing to measure with."""
        period_s = self._cadence.period_s
        if self.silent or period_s is None or self.strategy.failure:
            return None
        if self._pending:
            return self._pending.next(self.strategy, self._dwell_s(), self.settings.max_probe_db)
        if self._search is None:
            focus = self.strategy.best() if self.told else None
            self._search = DelaySearch(self._surface, focus, period_s, self._update_s, self._rng)
        return self._search.next()

    def _dwell_s(self) -> float:
        """Long enough for one whole window, wherever it falls."""
        assert self.timing and self._cadence.period_s
        return max(MIN_DWELL_S, self.timing.width_s + DWELL_PERIODS * self._cadence.period_s + self._cadence.spread_s)

    def _watch_silence(self, now: float) -> None:
        silent = now - self._heard > max(self.settings.silent_after_s, SILENT_PERIODS * (self._cadence.period_s or 0))
        if silent and not self.silent:
            self._cadence.pause()
            self.interrupt()
        elif self.silent and not silent and self._pending:
            self._pending.suspect_delay()  # It may be another receiver now.
        self.silent = silent

    def _give_to_search(self, reading: Reading) -> None:
        finder, span = self._search.finder if self._search else None, reading.span
        if span and finder and span.latest - span.earliest <= 1.5 * self._cadence.spread_s + finder.chip_s / 8:
            finder.add(sum(reading.times()) / 2, reading.value)
        self._settle(reading, "held" if self.held else "timing", None)

    def _keep_timing(self, period_s: float) -> None:
        cadence, search = self._cadence, self._search
        if self._trust_given and (given_s := self._given_s()) is not None:
            self._trust_given = False
            self._adopt(Timing.given(given_s, period_s if self._window_s is None else self._window_s, period_s), [])
            assert self._pending
            self._pending.suspect_delay()
        elif search and not 0.5 < period_s / search.finder.period_s < 2:
            self._search = None
        elif search and not self.held and (found := search.attempt(period_s)):
            self._check_given(found, period_s)
            self.searches += self._fixed_delay_s is None or self._wrong_delay is not None
            far_s = max(found.far_s, found.delay_s + (self._window_s or 0))
            self._adopt(replace(found, far_s=far_s), list(zip(found.powers, search.patterns, strict=True)))
        elif search:
            self._trust_given = search.attempts > 0 and not self._wrong_delay
        elif self._pending:
            if not SAME_RATE[0] < period_s / self._found_period_s < SAME_RATE[1]:
                self._lose_timing()
            elif cadence.slipped_s - self._slipped_s > min(self._dwell_s(), SLIP_S + period_s / 10):
                self._pending.suspect_delay()
        self._slipped_s = cadence.slipped_s

    def _given_s(self) -> float | None:
        """A stamp that is older than the given delay knows better, unless it is plainly from another clock."""
        age_s = self._cadence.clock.floor_s or 0
        if self._fixed_delay_s is None or age_s > STRAY_S[1] or self._clock_steps:
            return self._fixed_delay_s
        return max(self._fixed_delay_s, age_s)

    def _check_given(self, found: Timing, period_s: float) -> None:
        givens = [given_s for given_s in (self._fixed_delay_s, self._given_s()) if given_s is not None]
        allowed_s = GIVEN_ERROR_S + GIVEN_ERROR_PERIODS * period_s
        self._wrong_delay = None
        if givens and not any(found.near_s - allowed_s < given_s < found.delay_s + allowed_s for given_s in givens):
            self._wrong_delay = (
                f"readings.delay_ms = {self.settings.delay_ms:g} is wrong: readings are "
                f'{1000 * max(0, found.delay_s):.0f} ms late, and that is used instead; correct it, or write "auto"'
            )

    def _adopt(self, timing: Timing, known: list[tuple[float, Ints]]) -> None:
        self.timing = timing
        self._search = None
        self._pending = self._new_pending(timing, known)
        self._found_period_s = self._cadence.period_s or 0

    def _new_pending(self, timing: Timing, known: list[tuple[float, Ints]]) -> PendingReadings:
        markers = Markers(self._surface, timing.noise, known, self._rng)
        return PendingReadings(markers, self._update_s, self._to_tell.append, self._settle)

    def _lose_timing(self) -> None:
        self._discard()
        self.timing = self._pending = None

    def _discard(self) -> None:
        while self._unplaced:
            self._settle(self._unplaced.popleft(), "doubtful", None)
        if self._pending:
            self._pending.empty(trusted=False)
        for dwell in filter(None, [*(dwell for dwell in self._to_tell if not dwell.told_early), self._filling]):
            dwell.end("doubtful", self._settle)
            dwell.readings = []
        self._to_tell.clear()
        self._filling = None

    def _is_known(self, reading: Reading, timing: Timing, now: float) -> bool:
        return reading.is_firm(now) and reading.times()[1] - timing.near_s <= self.timeline.sure_until(now)

    def _place(self, reading: Reading, timing: Timing) -> None:
        earliest, latest = reading.times()
        end = latest - timing.near_s
        showing = self.timeline.during(earliest - timing.far_s, end)
        dwell = showing.what if showing else None
        if dwell is None:
            outcome = "held" if self.held else "failed" if self.timeline.broken_at(end) else "mixed"
        else:
            outcome = "timing" if dwell.finder else "held" if not dwell.dwell_s else ""
        if outcome != "mixed" and dwell is not self._filling:
            self._close_dwell()
        if dwell is None or outcome or self.timing is None:
            self._settle(reading, outcome or "doubtful", None)
        else:
            self._filling = dwell
            dwell.readings.append(reading)

    def _close_dwell(self) -> None:
        if self._filling is None:
            return
        dwell = replace(self._filling)  # A copy, as a reading that comes out of order opens the dwell again.
        self._filling.readings = []
        self._filling = None
        pending = self._pending
        assert pending
        pending.add(dwell)
        overdue = pending.unverified > PROBLEM_DWELLS + self._surface.group_count
        if pending.failed or (overdue and self.strategy.status()["problem"]):
            self._lose_timing()
