"""Decides what to show next and for how long, and gives each reading its fate."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from risctl.arrays import Array
from risctl.config.settings import ReadingsSettings
from risctl.errors import InputError
from risctl.learning.learner import Learner
from risctl.service.readings.cadence import Cadence
from risctl.service.readings.delay import Timing
from risctl.service.readings.delay_search import DelaySearch
from risctl.service.readings.dwells import Reading, Settle, Turn, power_of, split
from risctl.service.readings.markers import Markers
from risctl.service.readings.pending import Escrow
from risctl.service.readings.timeline import Showing, Timeline
from risctl.surfaces.surface import Surface

MIN_DWELL_S = 0.002
LEVEL_S = 0.25
SLIP_S = 0.03
PATIENCE = 200
"""Turns, beyond one for each group, for which the learner may have a problem before the delay is blamed."""


class Pilot:
    """`update_s` is the slowest link's."""

    def __init__(self, surface: Surface, settings: ReadingsSettings, update_s: float, settle: Settle) -> None:
        self.timeline = Timeline[Turn]()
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
        self._cadence = Cadence(self._fixed_delay_s)
        self._heard = -math.inf
        self._levels: deque[tuple[float, float]] = deque(maxlen=1000)
        self._unplaced: deque[Reading] = deque()
        self._filling: Turn | None = None
        self._to_tell: deque[Turn] = deque()
        self._search: DelaySearch | None = None
        self._escrow: Escrow | None = None
        self._last_shown: Showing[Turn] | None = None
        self._found_with = (0.0, 0)
        """The period, and the count of the sender's clock steps, for which the timing holds."""
        self._slipped_s = 0.0
        self.change_surface(surface)

    @property
    def state(self) -> str:
        return "no readings" if self.silent else "finding the delay" if self.timing is None else self.learner.state

    @property
    def problem(self) -> str | None:
        if self.silent:
            return None
        return self._search.problem if self._search else self.learner.problem

    @property
    def delay_s(self) -> float | None:
        if self.timing is None or self._fixed_delay_s is not None:
            return self._fixed_delay_s
        return max(0, self.timing.delay_s + self._cadence.extra_transit_s)

    def level_db(self) -> float | None:
        """The mean of the latest readings, whatever they measured."""
        if self.silent or not self._levels:
            return None
        powers = np.array([power for at, power in self._levels if at >= self._heard - LEVEL_S])
        return 10 * math.log10(max(np.minimum(powers, 10 * np.median(powers)).mean(), 1e-300))

    def random_level_db(self) -> float | None:
        level_db, gain_db = self.learner.level_db, self.learner.gain_db
        return None if level_db is None or gain_db is None else level_db - gain_db

    def change_surface(self, surface: Surface) -> None:
        """Other boards, or other wiring: what was learned is void, but the receiver is as late as before."""
        self._discard()
        self._surface = surface
        self.learner = Learner(surface, self.settings.kind)
        self.change_limits(self.settings)
        self.told = 0
        self.timeline = Timeline[Turn]()
        if self.timing and self._escrow:
            self._escrow = self._new_escrow(self.timing)
        self.interrupt()

    def change_limits(self, settings: ReadingsSettings) -> None:
        self.settings = settings
        self.learner.limit(settings.max_probe_db, settings.rest_drop_db)

    def interrupt(self) -> None:
        """Something else had the surface, or a board failed, so a search or marker under way has a hole in it."""
        self._search = None
        if self._escrow:
            self._escrow.interrupt()

    def finish(self) -> None:
        """Give a fate to every reading that has none."""
        if self._escrow and self._escrow.lends:
            self._escrow.give_up_waiting()
        while self.learn():
            pass
        self._discard()

    def stands(self, turn: Turn, at: float) -> None:
        last = self._last_shown
        self._last_shown = self.timeline.stands(turn, at)
        if turn.finder:
            turn.finder.shown(turn.place, at, last.end if last else at)

    def goes_on(self, turn: Turn, at: float) -> None:
        """Its pattern stands already."""
        self.timeline.goes_on(turn, at)
        self._last_shown = self.timeline.standing
        if turn.finder:
            turn.finder.shown(turn.place, at, at)

    def take(self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None) -> None:
        """One message's readings, with NaN for those refused. `stamp` is its `time` on our clock."""
        span = self._cadence.place(arrived, values.size, stamp)
        for reading in split(values, arrived, time, span, self._cadence.period_s or 0.0):
            self._heard = arrived
            self._levels.append((arrived, power_of(reading.value)))
            if span and self.timing:
                self._unplaced.append(reading)
                continue
            finder = self._search.finder if self._search else None
            if span and finder and span.latest - span.earliest <= 1.5 * self._cadence.doubt_s + finder.chip_s / 8:
                finder.add(sum(reading.times()) / 2, reading.value)
            self._settle(reading, "held" if self.held else "timing", None)

    def advance(self, now: float) -> None:
        """Place the readings whose windows are known by now."""
        self._watch_silence(now)
        if not self.silent and (period_s := self._cadence.period_s):
            self._keep_timing(period_s)
        while self.timing and self._unplaced and self._is_known(self._unplaced[0], self.timing, now):
            self._place(self._unplaced.popleft(), self.timing)
        if self.silent and not self._unplaced:
            self._close_turn()
        if self._escrow and (self.held or (self.silent and not self._unplaced)):
            self._escrow.give_up_waiting()

    def learn(self) -> bool:
        """Tell the learner of one turn. False if there is none."""
        if not self._to_tell:
            return False
        turn = self._to_tell.popleft()
        mean = turn.mean()
        try:
            self.learner.tell(turn.states, mean if self.settings.kind == "complex" else 10 * math.log10(mean.real))
        except InputError:
            fate = "rejected"
        else:
            self.told += 1
            fate = "used"
        if not turn.lent:
            turn.end(fate, self._settle)
        return True

    def next(self) -> Turn | None:
        """None while there is nothing to measure with."""
        period_s = self._cadence.period_s
        if self.silent or period_s is None:
            return None
        if self._escrow:
            return self._escrow.next(self.learner, self._dwell_s(), self.settings.max_probe_db)
        if self.timing:
            return Turn(self.learner.ask(), self._dwell_s(), asked=True)
        if self._search is None:
            focus = self.learner.best() if self.told else None
            self._search = DelaySearch(self._surface, focus, period_s, self._update_s, self._rng)
        return self._search.next()

    def _dwell_s(self) -> float:
        """Long enough for one whole window, wherever it falls."""
        assert self.timing and self._cadence.period_s
        return max(MIN_DWELL_S, self.timing.width_s + 1.05 * self._cadence.period_s + self._cadence.doubt_s)

    def _watch_silence(self, now: float) -> None:
        silent = now - self._heard > max(self.settings.silent_after_s, 2.5 * (self._cadence.period_s or 0))
        if silent and not self.silent:
            self._cadence.pause()
            self.interrupt()
        elif self.silent and not silent and self._escrow:
            self._escrow.be_wary()  # It may be another receiver now.
        self.silent = silent

    def _keep_timing(self, period_s: float) -> None:
        cadence = self._cadence
        if self._fixed_delay_s is not None:
            window_s = period_s if self._window_s is None else self._window_s
            self.timing = Timing.given(self._fixed_delay_s, window_s, period_s)
        elif self._search and not 0.5 < period_s / self._search.finder.period_s < 2:
            self._search = None
        elif self._search and not self.held and (found := self._search.attempt(period_s)):
            self.timing = replace(found, far_s=max(found.far_s, found.delay_s + (self._window_s or 0)))
            self.searches += 1
            self._search = None
            self._escrow = self._new_escrow(found)
            self._found_with = (period_s, cadence.clock_steps)
        elif self._escrow:
            found_period_s, clock_steps = self._found_with
            if cadence.clock_steps != clock_steps or not 0.4 < period_s / found_period_s < 1.8:
                self._lose_timing()
            elif cadence.slipped_s - self._slipped_s > min(self._dwell_s(), SLIP_S + period_s / 10):
                self._escrow.be_wary()
        self._slipped_s = cadence.slipped_s

    def _new_escrow(self, timing: Timing) -> Escrow:
        return Escrow(
            Markers(self._surface, timing.noise, self._rng), self._update_s, self._to_tell.append, self._settle
        )

    def _lose_timing(self) -> None:
        self._discard()
        self.timing = self._escrow = None

    def _discard(self) -> None:
        while self._unplaced:
            self._settle(self._unplaced.popleft(), "doubtful", None)
        if self._escrow:
            self._escrow.empty(trusted=False)
        for turn in filter(None, [*(turn for turn in self._to_tell if not turn.lent), self._filling]):
            turn.end("doubtful", self._settle)
            turn.readings = []
        self._to_tell.clear()
        self._filling = None

    def _is_known(self, reading: Reading, timing: Timing, now: float) -> bool:
        firm = reading.span is not None and reading.span.firm_at <= now
        return firm and reading.times()[1] - timing.near_s <= self.timeline.sure_until(now)

    def _place(self, reading: Reading, timing: Timing) -> None:
        earliest, latest = reading.times()
        end = latest - timing.near_s
        showing = self.timeline.during(earliest - timing.far_s, end)
        turn = showing.what if showing else None
        if turn is None:
            fate = "held" if self.held else "failed" if self.timeline.broken_at(end) else "mixed"
        else:
            fate = "timing" if turn.finder else "held" if not turn.dwell_s else ""
        if fate != "mixed" and turn is not self._filling:
            self._close_turn()
        if turn is None or fate or self.timing is None:
            self._settle(reading, fate or "doubtful", None)
        else:
            self._filling = turn
            turn.readings.append(reading)

    def _close_turn(self) -> None:
        if self._filling is None:
            return
        turn = replace(self._filling)  # A copy, as a reading that comes out of order opens the turn again.
        self._filling.readings = []
        self._filling = None
        if (escrow := self._escrow) is None:
            self._to_tell.append(turn)
            return
        escrow.add(turn)
        if escrow.failed or (self.learner.problem and escrow.unvouched > PATIENCE + self._surface.group_count):
            self._lose_timing()
