"""One receiver's readings: their rate, delay and silences, and the showing that each of them measured."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from risctl.arrays import Array
from risctl.config.settings import ReadingsSettings
from risctl.service.readings.bursts import Bursts
from risctl.service.readings.cadence import Cadence
from risctl.service.readings.delay import Timing
from risctl.service.readings.delay_search import DelaySearch
from risctl.service.readings.dwells import PERIOD_ERROR, Dwell, Reading, Settle, power_of, split
from risctl.service.readings.given_delay import GivenDelay
from risctl.service.readings.markers import Markers
from risctl.service.readings.pending import PendingReadings
from risctl.service.readings.timeline import Timeline
from risctl.surfaces.surface import Surface

MIN_DWELL_S = 0.002
"""Twice the millisecond in which the loop's thread can time a wait."""
DWELL_PERIODS = 1.05
"""A dwell has room for one period of the receiver, and 5% for the error in that period."""
SLOW_S = 0.05
"""From this period up, a host can time a pattern to the receiver's next window."""
GUARD_PERIODS = 0.1
"""How long such a pattern outlasts that window, for a reading that comes late."""
STEADY_READINGS = 16
"""The mean of so many readings hardly falls for a marker or a check."""
LEVEL_S = 0.25
"""Status shows the mean level over this time, which is quick enough to follow by eye."""
OUTLIER_RATIO = 10
"""In that mean, a power counts as at most 10 dB above the median."""
SILENT_PERIODS = 2.5
"""A slow receiver is silent once it has missed two readings."""
SLIP_S, SLIP_PERIODS = 0.03, 0.1
"""A gap of more than their sum is longer than a busy host explains. The delay may have grown by it."""
HOST_BURST_S = 0.015
"""A busy host gathers a steady sender's messages into bursts of up to a few time slices. A marker can check those."""
SAME_RATE = (0.4, 1.8)
"""The period over that at which the delay was found. Twice as slow is another receiver, with another window."""
PROOF_MARKERS = {"slow": 3, "fast": 8}
"""For a remembered delay. A fast receiver's windows fall anywhere in a dwell, so a marker may miss a small change."""
UNHEARD_SHARE = 0.25
"""A report that a receiver with a threshold left out is taken to be 6 dB below the weakest that it sent."""
MOST_UNHEARD = 16
"""After more patterns in a row with no report, the receiver may have stopped for a while."""
SAME_RECEIVER = 0.1
"""The share by which its period may differ from the last run's."""


class Matcher:
    """It chooses no pattern. Dwells that may be learned from gather in `to_tell`, and `settle` gets the rest."""

    def __init__(
        self,
        surface: Surface,
        timeline: Timeline[Dwell],
        settings: ReadingsSettings,
        update_s: float,
        settle: Settle,
        has_problem: Callable[[], bool],
        number: int,
    ) -> None:
        self.number = number
        """The receiver's place in the config's list."""
        self.rests_until = -math.inf
        """After a search in vain, the other receivers have the surface until then."""
        self.timing: Timing | None = None
        self.remembered: Timing | None = None
        """From the last run. It is tried once, in place of a search."""
        self.search: DelaySearch | None = None
        self.pending: PendingReadings | None = None
        self.to_tell: deque[Dwell] = deque()
        self.held = False
        self._held_at = -math.inf
        self.silent = True
        self.heard = -math.inf
        self.searches = 0
        self.cadence = Cadence()
        self.given = GivenDelay(settings, self.cadence.clock)
        self._surface = surface
        self._timeline = timeline
        self._silent_after_s = settings.silent_after_s
        self._update_s = update_s
        self._settle = settle
        self._has_problem = has_problem
        self._rng = np.random.default_rng(0)
        self._bursts = Bursts()
        self._levels: deque[tuple[float, float]] = deque(maxlen=1000)
        self._unplaced: deque[Reading] = deque()
        self._filling: Dwell | None = None
        self._readings: list[Reading] = []
        """Of that dwell, so far."""
        self._breaks = (0, 0)
        """The counts of the clock's steps and of changes in how readings come, for which the timing holds."""
        self._slipped_s = 0.0
        self._last_due = -math.inf
        self._last_heard = self._weakest = math.inf

    @property
    def delay_s(self) -> float | None:
        if self.given.holds or self.timing is None:
            return self.given.delay_s
        return max(0, self.timing.delay_s)

    def silent_after_s(self) -> float:
        return max(self._silent_after_s, SILENT_PERIODS * (self.cadence.period_s or 0))

    def level_db(self) -> float | None:
        """The mean of the latest readings, whatever they measured."""
        if self.silent or not self._levels:
            return None
        powers = np.array([power for at, power in self._levels if at >= self._levels[-1][0] - LEVEL_S])
        return 10 * math.log10(max(np.minimum(powers, OUTLIER_RATIO * np.median(powers)).mean(), 1e-300))

    def own_level_db(self) -> float | None:
        """`level_db`, if it is of many readings, and none of them measured a held pattern."""
        if self.held or len(self._levels) < STEADY_READINGS:
            return None
        latest = self._levels[-1][0]
        many = self._levels[-STEADY_READINGS][0] >= latest - LEVEL_S
        return self.level_db() if many and latest - self._held_at > (self.delay_s or 0) + 2 * LEVEL_S else None

    def dwell_s(self, start: float | None = None) -> float:
        """Long enough for one whole window, wherever it falls. From a known `start`, a slow receiver needs less."""
        timing, period_s, spread_s = self.timing, self.cadence.period_s, self.cadence.spread_s
        assert timing and period_s
        anywhere_s = max(MIN_DWELL_S, timing.width_s + DWELL_PERIODS * period_s + spread_s)
        if start is None or period_s < SLOW_S or not self.cadence.is_steady:
            return anywhere_s
        ahead_s = start + timing.far_s - self._last_due
        error_s = spread_s + PERIOD_ERROR * abs(ahead_s)
        due = self._last_due + period_s * math.ceil((ahead_s + error_s) / period_s)
        return min(anywhere_s, due - timing.near_s + error_s + GUARD_PERIODS * period_s - start)

    def start_again(self, surface: Surface, timeline: Timeline[Dwell]) -> None:
        self.discard()
        self._surface, self._timeline = surface, timeline
        self.remembered = None
        if self.timing:
            self._adopt(replace(self.timing, extremes=()))

    def interrupt(self) -> None:
        """Something else had the surface, or a board failed, so a search or marker under way has a hole in it."""
        self._end_search()
        if self.pending:
            self.pending.interrupt()

    def take(self, values: Array, arrived: float, stamp: float | None, time: float | None) -> None:
        self.heard = arrived
        if stamp is not None or self.cadence.has_gaps:
            self._take(values, arrived, stamp, time)
            return
        for batch, at in self._bursts.add(values, arrived):
            self._take(batch, at)

    def advance(self, now: float) -> None:
        """Place the readings whose windows are known by now."""
        for batch, at in self._bursts.ended(now):
            self._take(batch, at)
        self._watch_silence(now)
        if (breaks := (self.cadence.clock.steps, self._bursts.changes)) != self._breaks:
            stepped, self._breaks = breaks[0] != self._breaks[0], breaks
            if stepped or self._bursts.length_s > max(HOST_BURST_S, self.timing.width_s if self.timing else 0):
                self._lose_timing()
            elif self.pending:
                self.pending.suspect_delay()
        while not self.timing and self._unplaced and self._unplaced[0].is_firm(now):
            self._give_to_search(self._unplaced.popleft())
        if not self.silent and (period_s := self.cadence.period_s):
            self._keep_timing(period_s)
        while self.timing and self._unplaced and self._is_known(self._unplaced[0], self.timing, now):
            self._place(self._unplaced.popleft(), self.timing)
        if self.silent and not self._unplaced:
            self._close_dwell()
        if self.pending and (self.held or (self.silent and not self._unplaced and not self.cadence.has_gaps)):
            self.pending.give_up_waiting()

    def flush(self) -> None:
        """The daemon stops."""
        for batch, at in self._bursts.ended(math.inf):
            self._take(batch, at)
        if self.pending and self.pending.has_told_early:
            self.pending.give_up_waiting()

    def discard(self) -> None:
        """End every reading that has no outcome yet."""
        self._end_search()
        while self._unplaced:
            self._settle(self._unplaced.popleft(), "doubtful", None)
        if self.pending:
            self.pending.empty(trusted=False)
        for dwell in self.to_tell:
            if not dwell.told_early:
                dwell.end("doubtful", self._settle)
        for reading in self._readings:
            self._settle(reading, "doubtful", None)
        self.to_tell.clear()
        self._filling, self._readings = None, []

    def _take(self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None) -> None:
        span = self.cadence.place(arrived, len(values), stamp)
        self._last_due = span.earliest if span else self._last_due
        for reading in split(values, arrived, time, span, self.cadence.period_s or 0.0, self.number):
            self._levels.append((arrived, power_of(reading.value)))
            self._held_at = arrived if self.held else self._held_at
            if span and (self.timing or self.search):
                self._unplaced.append(reading)
            else:
                self._settle(reading, "held" if self.held else "timing", None)

    def _watch_silence(self, now: float) -> None:
        silent = now - self.heard > self.silent_after_s()
        if silent and not self.silent:
            self.cadence.pause()
            self._bursts.pause()
            self.interrupt()
        elif self.silent and not silent and self.pending and not self.cadence.has_gaps:
            self.pending.suspect_delay()  # It may be another receiver now.
        self.silent = silent

    def _give_to_search(self, reading: Reading) -> None:
        if self.search and not self.held and reading.arrived > self.rests_until:
            self.search.add(reading, self.cadence.spread_s)
        else:
            self._settle(reading, "held" if self.held else "timing", None)

    def _keep_timing(self, period_s: float) -> None:
        slip_s = self.cadence.slipped_s - self._slipped_s
        self._slipped_s = self.cadence.slipped_s
        longest_slip_s = SLIP_S + SLIP_PERIODS * period_s
        if self.timing and self.pending:
            if not SAME_RATE[0] < period_s / self.timing.period_s < SAME_RATE[1]:
                self._lose_timing()
            elif slip_s > min(self.dwell_s(), longest_slip_s):
                self.pending.suspect_delay()
        elif self.remembered and abs(period_s / self.remembered.period_s - 1) < SAME_RECEIVER:
            self._adopt(self.remembered).demand_proof(PROOF_MARKERS["slow" if period_s >= SLOW_S else "fast"])
        elif self.search and not SAME_RATE[0] < period_s / self.search.period_s < SAME_RATE[1]:
            self._end_search()
        elif self.search and not self.held:
            if slip_s > longest_slip_s:
                self.search.release()
            self._follow_search(self.search, period_s)

    def _follow_search(self, search: DelaySearch, period_s: float) -> None:
        if found := search.attempt(period_s):
            self.given.check(found)
            self.searches += not self.given.holds
            self._tell_kept(search, found)
            self._adopt(found)
        elif search.failed and (given := self.given.timing(period_s)):
            self._adopt(replace(given, noise=search.noise())).suspect_delay()
        elif search.failed:
            search.release()

    def _tell_kept(self, search: DelaySearch, timing: Timing) -> None:
        """What was read during the search, with one dwell for each pattern, however often that was shown."""
        dwells: dict[bytes, Dwell] = {}
        while search.kept:
            reading = search.kept.popleft()
            earliest, latest = reading.times()
            showing = self._timeline.during(earliest - timing.far_s, latest - timing.near_s)
            if showing and showing.what.seeks_delay and showing.end <= self._timeline.sure_until(self.heard):
                what = showing.what
                dwells.setdefault(what.states.tobytes(), replace(what, readings=[])).readings.append(reading)
            else:
                self._settle(reading, "timing", None)
        self.to_tell += dwells.values()

    def _adopt(self, timing: Timing) -> PendingReadings:
        self._end_search()
        self.timing, self.remembered = self.given.widened(timing), None
        markers = Markers(self._surface, timing, self.cadence, self._rng)
        self.pending = PendingReadings(markers, self._update_s, self.to_tell.append, self._settle)
        return self.pending

    def _end_search(self) -> None:
        if self.search:
            self.search.release()
        self.search = None

    def _lose_timing(self) -> None:
        self.discard()
        self.timing = self.pending = None

    def _is_known(self, reading: Reading, timing: Timing, now: float) -> bool:
        return reading.is_firm(now) and reading.times()[1] - timing.near_s <= self._timeline.sure_until(now)

    def _place(self, reading: Reading, timing: Timing) -> None:
        earliest, latest = reading.times()
        end = latest - timing.near_s
        if self.pending:
            self.pending.markers.note_reading((earliest + latest) / 2, power_of(reading.value))
        if self.cadence.has_gaps and not isinstance(reading.value, complex) and reading.packet is None:
            self._note_unheard(reading, timing)
        showing = self._timeline.during(earliest - timing.far_s, end)
        dwell = showing.what if showing else None
        if dwell is None:
            outcome = "held" if self.held else "failed" if self._timeline.broken_at(end) else "mixed"
        else:
            outcome = "timing" if dwell.seeks_delay else "held" if not dwell.dwell_s else ""
        if outcome != "mixed" and dwell is not self._filling:
            self._close_dwell()
        if showing is None or outcome or self.timing is None:
            self._settle(reading, outcome or "doubtful", None)
            return
        self._filling = showing.what
        self._readings.append(reading)
        if timing.period_s >= SLOW_S and self.cadence.is_steady and showing.end < end + timing.period_s / 2:
            self._close_dwell()  # No other reading can fit, so the strategy need not wait for one.

    def _note_unheard(self, reading: Reading, timing: Timing) -> None:
        """The receiver is still there, so the patterns that it skipped since its last report were too weak."""
        moment = reading.times()[0] - (timing.near_s + timing.far_s) / 2
        last, self._last_heard = self._last_heard, moment
        self._weakest = min(self._weakest, power_of(reading.value))
        skipped = self._timeline.within(last - timing.period_s, moment + timing.period_s)
        if len(skipped) > MOST_UNHEARD:
            return
        for showing in skipped:
            if showing.what.asked and not (showing.what.seeks_delay or showing.broken) and self.pending:
                self.pending.withhold(replace(showing.what, unheard=UNHEARD_SHARE * self._weakest, readings=[]))

    def _close_dwell(self) -> None:
        if self._filling is None:
            return
        dwell = replace(self._filling, readings=self._readings)
        self._filling, self._readings = None, []
        assert self.pending
        self.pending.add(dwell)
        if self.pending.failed or (self.pending.overdue(self._surface.group_count) and self._has_problem()):
            self._lose_timing()
