"""Decides what to show next and for how long, and gives each reading its fate."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from risctl.arrays import Array, Ints
from risctl.config.settings import ReadingsSettings
from risctl.errors import InputError, RisctlError
from risctl.estimation.learner import Learner
from risctl.service.readings.cadence import Cadence
from risctl.service.readings.delay import MAX_DELAY_S, PATTERNS, DelayFinder, Timing
from risctl.service.readings.markers import Marker, Markers
from risctl.service.readings.timeline import Showing, Timeline
from risctl.surfaces.surface import Surface

MARKER_EVERY = 32
MAX_WITHHELD_S = 1.5
"""Readings wait for the next marker before the learner gets them, unless markers are further apart than this."""
FINEST_S = 0.0005
"""Readings of one message that are closer than this are averaged."""
MIN_DWELL_S = 0.002
LEVEL_S = 0.25


@dataclass(slots=True, eq=False)
class Reading:
    value: complex
    """A linear power, or a response."""
    count: int
    arrived: float
    time: float | None
    earliest: float = 0.0
    latest: float = 0.0


@dataclass(slots=True, eq=False)
class Turn:
    """One showing of a pattern. A turn with no `dwell_s` is somebody else's: a push, say."""

    states: Ints
    dwell_s: float = 0.0
    search: DelayFinder | None = None
    marker: Marker | None = None
    place: int = 0
    """Which of the search's or the marker's patterns it is."""
    vouches: bool = False
    """No marker could be made here, so what waits for one goes on without."""
    asked: bool = False
    """The learner chose it."""
    readings: list[Reading] = field(default_factory=list)

    def mean(self) -> complex:
        return sum(r.value * r.count for r in self.readings) / sum(r.count for r in self.readings)


class Pilot:
    """`settle(reading, outcome, states)` is called once for each reading. `update_s` is the slowest link's."""

    def __init__(
        self,
        surface: Surface,
        settings: ReadingsSettings,
        update_s: float,
        settle: Callable[[Reading, str, Ints | None], None],
    ) -> None:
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
        self._cadence = Cadence(self._fixed_delay_s)
        self._heard = -math.inf
        self._levels: deque[tuple[float, float]] = deque(maxlen=1000)
        self._unplaced: deque[Reading] = deque()
        self._filling: Turn | None = None
        self._withheld: list[Turn] = []
        self._to_tell: deque[Turn] = deque()
        self._planned: deque[Turn] = deque()
        self._search: DelayFinder | None = None
        self._search_patterns: list[Ints] = []
        self._search_problem: str | None = None
        self._last_shown: Showing[Turn] | None = None
        self._markers: Markers | None = None
        self._marker: Marker | None = None
        self._until_marker = MARKER_EVERY
        self._changes = 0
        self._last_asked: Ints | None = None
        self._failures = 0
        self._suspect = False
        self._found_with = (0.0, 0)
        """The period, and the count of the sender's clock steps, for which the timing holds."""
        self._slipped_s = 0.0
        self._unvouched = 0
        self.change_surface(surface)

    @property
    def state(self) -> str:
        return "no readings" if self.silent else "finding the delay" if self.timing is None else self.learner.state

    @property
    def problem(self) -> str | None:
        return None if self.silent else self._search_problem if self.timing is None else self.learner.problem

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
        limits = {"max_probe_db": self.settings.max_probe_db, "rest_drop_db": self.settings.rest_drop_db}
        self.learner = Learner(surface, self.settings.kind, **limits)  # type: ignore[arg-type]
        self.told = 0
        self.timeline = Timeline[Turn]()
        self._markers = self._markers and Markers(surface, self.timing.noise if self.timing else 0, self._rng)
        self.interrupt()

    def change_limits(self, settings: ReadingsSettings) -> None:
        self.settings = settings
        self.learner.limit(settings.max_probe_db, settings.rest_drop_db)

    def interrupt(self) -> None:
        """Something else had the surface, or a board failed, so a search or marker under way has a hole in it."""
        self._search = None
        self._planned.clear()

    def finish(self) -> None:
        """Give a fate to every reading that has none."""
        while self.learn():
            pass
        self._discard()

    def stands(self, turn: Turn, at: float) -> None:
        last = self._last_shown
        self._last_shown = self.timeline.stands(turn, at)
        if self._search and turn.search is self._search:
            self._search.shown(turn.place, at, last.end if last else at)

    def goes_on(self, turn: Turn, at: float) -> None:
        """Its pattern stands already."""
        self.timeline.goes_on(turn, at)
        self._last_shown = self.timeline.standing
        if self._search and turn.search is self._search:
            self._search.shown(turn.place, at, at)

    def take(self, values: Array, arrived: float, stamp: float | None = None, time: float | None = None) -> None:
        """One message's readings, with NaN for those refused. `stamp` is its `time` on our clock."""
        span = self._cadence.place(arrived, values.size, stamp)
        period_s = self._cadence.period_s or 0.0
        size = max(1, int(FINEST_S / period_s), values.size // 2000) if span else values.size
        for first in range(0, values.size, size):
            part = values[first : first + size]
            good = part[~np.isnan(part)] if values.size > 1 else part
            if not good.size:
                continue
            reading = Reading(good.mean().item() if good.size > 1 else good.item(), good.size, arrived, time)
            self._heard = arrived
            self._levels.append((arrived, self._power(reading.value)))
            if span is None:
                self._settle(reading, "held" if self.held else "timing", None)
                continue
            # The period is an estimate, so the further back in the message, the wider the span.
            reading.earliest = span[0] - (values.size - 1 - first) * period_s * 1.02
            reading.latest = span[1] - (values.size - first - part.size) * period_s * 0.98
            self._route(reading, span[1] - span[0])

    def advance(self, now: float) -> None:
        """Place the readings whose windows are known by now."""
        self._watch_cadence(now)
        if self._search and not self.held:
            self._attempt(self._search)
        sure = self.timeline.sure_until(now)
        while self.timing and self._unplaced and self._unplaced[0].latest - self.timing.near_s <= sure:
            self._place(self._unplaced.popleft(), self.timing)
        if not self._unplaced and self.silent:
            self._close_turn()
        if (self.silent or self.held) and not self._unplaced:
            self._release("doubtful" if self._suspect else None)

    def learn(self) -> bool:
        """Tell the learner of one turn. False if there is none."""
        if not self._to_tell:
            return False
        turn = self._to_tell.popleft()
        mean = turn.mean()
        try:
            self.learner.tell(turn.states, mean if self.settings.kind == "complex" else 10 * math.log10(mean.real))
        except InputError:
            self._end(turn, "rejected")
            return True
        self.told += 1
        self._unvouched += 1
        self._end(turn, "used")
        return True

    def next(self) -> Turn | None:
        """None while there is nothing to measure with."""
        period_s = self._cadence.period_s
        if self.silent or period_s is None:
            return None
        if self.timing is None:
            search = self._search or self._begin_search(period_s, self._update_s)
            place, dwell_s = search.next()
            return Turn(self._search_patterns[place], dwell_s, search, place=place)
        dwell_s = self._dwell_s()
        self._until_marker -= 1
        vouches = False
        if self._markers and self._until_marker <= 0 and not self._planned:
            vouches = not self._plan_marker(self._markers, dwell_s)
        if self._planned:
            return self._planned.popleft()
        states = self.learner.ask()
        self._changes += not np.array_equal(states, self._last_asked)  # type: ignore[arg-type]
        self._last_asked = states
        return Turn(states, dwell_s, vouches=vouches, asked=True)

    def _dwell_s(self) -> float:
        """Long enough for one whole window, wherever it falls."""
        assert self.timing and self._cadence.period_s
        return max(MIN_DWELL_S, self.timing.width_s + 1.05 * self._cadence.period_s + self._cadence.doubt_s)

    def _power(self, value: complex) -> float:
        return abs(value) ** 2 if self.settings.kind == "complex" else value.real

    def _route(self, reading: Reading, doubt_s: float) -> None:
        if self.timing:
            self._unplaced.append(reading)
            return
        if self._search and doubt_s <= 1.5 * self._cadence.doubt_s + self._search.chip_s / 8:
            self._search.add((reading.earliest + reading.latest) / 2, reading.value)
        self._settle(reading, "held" if self.held else "timing", None)

    def _watch_cadence(self, now: float) -> None:
        cadence = self._cadence
        period_s = cadence.period_s
        silent = now - self._heard > max(self.settings.silent_after_s, 2.5 * (period_s or 0))
        if silent and not self.silent:
            cadence.pause()
            self.interrupt()
        elif self.silent and not silent:
            self._be_wary()  # It may be another receiver now.
        self.silent = silent
        if period_s is None or silent:
            return
        if self._fixed_delay_s is not None:
            self.timing = self._fixed_timing(self._fixed_delay_s, period_s)
        elif self._search and not 0.5 < period_s / self._search.period_s < 2:
            self._search = None
        elif self.timing:
            found_period_s, clock_steps = self._found_with
            if cadence.clock_steps != clock_steps or not 0.4 < period_s / found_period_s < 1.8:
                self._lose_timing()
            elif cadence.slipped_s - self._slipped_s > self._dwell_s():
                self._be_wary()
            self._slipped_s = cadence.slipped_s

    def _fixed_timing(self, delay_s: float, period_s: float) -> Timing:
        window_s = period_s if self.settings.window_ms == "auto" else self.settings.window_ms / 1000
        margin_s = 0.001 + 0.02 * period_s
        return Timing(delay_s - margin_s, delay_s + window_s + margin_s + 0.001, delay_s)

    def _begin_search(self, period_s: float, chip_s: float) -> DelayFinder:
        surface = self._surface
        draws = self._rng.random((PATTERNS, surface.group_count))[:, surface.groups]
        patterns = (draws * surface.levels).astype(np.intp)
        if self.told:  # Keep some of the focus, for the link's sake. It also gives the levels a wide range.
            kept = self._rng.random(surface.group_count)[surface.groups] < np.linspace(1, 0.2, PATTERNS)[:, None]
            patterns = np.where(kept, self.learner.best(), patterns)
        self._search_patterns = list(patterns)
        self._search = DelayFinder(period_s, chip_s, self._rng)
        return self._search

    def _attempt(self, search: DelayFinder) -> None:
        timing = search.attempt()
        self._search_problem = search.problem or self._search_problem
        period_s = self._cadence.period_s or search.period_s
        if timing:
            window_s = 0 if self.settings.window_ms == "auto" else self.settings.window_ms / 1000
            self.timing = Timing(
                timing.near_s, max(timing.far_s, timing.delay_s + window_s), timing.delay_s, timing.noise
            )
            self.searches += 1
            self._search = self._search_problem = None
            self._found_with = (period_s, self._cadence.clock_steps)
            self._slipped_s = self._cadence.slipped_s
            self._markers = Markers(self._surface, timing.noise, self._rng)
            self._until_marker = MARKER_EVERY
            self._failures = self._unvouched = 0
            self._suspect = False
        elif search.spent:
            # A receiver that smooths its readings shows nothing of short patterns.
            slower_s = 4 * search.chip_s if search.chip_s < MAX_DELAY_S / 30 else self._update_s
            self._begin_search(period_s, search.wanted_chip_s or slower_s)

    def _lose_timing(self) -> None:
        self.timing = self._markers = None
        self._discard()
        self.interrupt()

    def _discard(self) -> None:
        while self._unplaced:
            self._settle(self._unplaced.popleft(), "doubtful", None)
        for turn in filter(None, [*self._to_tell, *self._withheld, self._filling]):
            self._end(turn, "doubtful")
        self._to_tell.clear()
        self._withheld = []
        self._filling = self._marker = None

    def _be_wary(self) -> None:
        """Check soon, and use nothing until then."""
        if self._markers:
            self._suspect = True
            self._until_marker = min(self._until_marker, 4)

    def _plan_marker(self, markers: Markers, dwell_s: float) -> bool:
        learner, limit_db = self.learner, self.settings.max_probe_db
        # A marker costs about 3 dB for one turn, and may take a quarter of what probing is allowed.
        self._until_marker = max(MARKER_EVERY, int(12 / limit_db) if limit_db else 0)
        changes, self._changes = self._changes, 0
        if changes < 3 and not self._failures:  # With one pattern standing, no reading can be misplaced.
            self._unvouched = 0
            return False
        focused = learner.state == "tracking"
        try:
            channel = learner.channel() if focused else None
        except RisctlError:  # It has just started again.
            channel = None
        marker = markers.make(channel, 10 ** ((learner.level_db or 0) / 10))
        if marker:
            self._planned += [Turn(s, dwell_s, marker=marker, place=k) for k, s in enumerate(marker.patterns)]
        return marker is not None

    def _place(self, reading: Reading, timing: Timing) -> None:
        end = reading.latest - timing.near_s
        showing = self.timeline.during(reading.earliest - timing.far_s, end)
        if showing is None:
            outcome = "held" if self.held else "failed" if self.timeline.broken_at(end) else "mixed"
        elif showing.what.search:
            outcome = "timing"
        elif not showing.what.dwell_s:
            outcome = "held"
        else:
            outcome = None
        if outcome != "mixed" and (showing is None or showing.what is not self._filling):
            self._close_turn()
        if self.timing is None:
            self._settle(reading, "doubtful", None)
        elif outcome or showing is None:
            self._settle(reading, outcome or "mixed", None)
        else:
            self._filling = showing.what
            showing.what.readings.append(reading)

    def _close_turn(self) -> None:
        turn, self._filling = self._filling, None
        if turn is None:
            return
        if self._markers is None:
            self._to_tell.append(turn)
            return
        if self._marker and turn.marker is not self._marker:
            self._marker = None
            self._until_marker = min(self._until_marker, 4)  # It lacks its last reading.
        self._withheld.append(turn)
        power = self._power(turn.mean())
        if turn.marker:
            turn.marker.measured[turn.place] = power
            self._marker = turn.marker if turn.place < 2 else None
            if turn.place == 2:
                self._conclude(self._markers.judge(turn.marker))
        else:
            self._markers.note(turn.states, power)
        slow = MARKER_EVERY * max(turn.dwell_s, self._update_s) > MAX_WITHHELD_S
        if turn.vouches:
            self._suspect = False
        if len(self._withheld) > 4 * MARKER_EVERY or turn.vouches or (slow and not self._suspect):
            self._release("doubtful" if self._failures and not turn.vouches else None)
        if self.timing and self.learner.problem and self._unvouched > 200 + self._surface.group_count:
            self._lose_timing()

    def _conclude(self, passed: bool | None) -> None:
        if passed is None:
            self._until_marker = min(self._until_marker, 4)
        elif passed:
            self._release(None)
            self._failures = self._unvouched = 0
            self._suspect = False
        else:
            self._release("doubtful")
            self._failures += 1
            self._be_wary()
            if self._failures >= 3:  # Noise, a stall or a change of channel can each spoil one.
                self._lose_timing()

    def _release(self, outcome: str | None) -> None:
        """Pass the withheld turns to the learner, or end them with this outcome."""
        for turn in self._withheld:
            if outcome:
                self._end(turn, outcome)
            else:
                self._to_tell.append(turn)
        self._withheld = []

    def _end(self, turn: Turn, outcome: str) -> None:
        for reading in turn.readings:
            self._settle(reading, outcome, turn.states if outcome == "used" else None)
        turn.readings = []
