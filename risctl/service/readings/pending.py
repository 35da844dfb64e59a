"""Keeping readings from the strategy until a marker has shown that the delay still held when they were made."""

from collections import deque
from collections.abc import Callable
from weakref import WeakSet

import numpy as np

from risctl.arrays import Ints
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.dwells import Dwell, Settle, power_of
from risctl.service.readings.markers import Marker, Markers

MARKER_EVERY = 32
"""Dwells. A marker has three, so it takes a tenth of the time."""
RECHECK_DWELLS = 4
"""Until the next marker after a sign of trouble: as many as a marker is made from."""
MARKER_BUDGET_DB = 4 * 3
"""A marker costs about 3 dB for one dwell, and may take a quarter of what probing is allowed."""
MAX_WITHHELD = 4 * MARKER_EVERY
"""Dwells. It bounds the wait where markers are rare, or keep lacking a reading."""
MAX_WITHHELD_S = 1.5
"""Where markers are further apart than this, the strategy waits for them only after a sign of trouble."""
MAX_FAILURES = 3
"""Noise, a stall or a change of channel can each spoil one marker."""
PASSES_AFTER_TROUBLE = 2
"""In a row, before readings are trusted again. Misplaced readings can show one shallow dip by chance."""
PROBLEM_DWELLS = 200
"""Dwells, beyond one for each group, for which the strategy may have a problem before the delay is blamed."""
MAX_TRIES = 8
"""To make a marker after a sign of trouble. Misplaced readings can themselves be why none can be made."""


class PendingReadings:
    """It lasts as long as one delay does. `tell` gets the dwells to learn from, and `settle` the other readings."""

    def __init__(self, markers: Markers, update_s: float, tell: Callable[[Dwell], None], settle: Settle) -> None:
        self._proof = 0
        """The markers in a row that a remembered delay must pass. 0 once it has."""
        self._unverified = 0
        """Dwells since a marker last passed."""
        self.markers = markers
        self._update_s = update_s
        self._tell = tell
        self._settle = settle
        self._withheld: list[Dwell] = []
        self._planned: deque[Dwell] = deque()
        self._being_read: Marker | None = None
        self._until_marker = MARKER_EVERY
        self._changes = 0
        self._last_asked: Ints | None = None
        self._failures = 0
        self._passes = 0
        self._tries = 0
        self._suspect = False
        self._skips_marker = False
        self._fresh = WeakSet[Marker]()
        """Markers that were planned since the trouble began. Earlier ones cannot show that it did no harm."""
        self._waiver = object()
        """What a dwell carries in place of a marker. A sign of trouble voids those that are still on their way."""

    @property
    def failed(self) -> bool:
        return self._failures >= MAX_FAILURES

    @property
    def shows_marker(self) -> bool:
        return bool(self._planned)

    @property
    def has_told_early(self) -> bool:
        return any(dwell.told_early for dwell in self._withheld)

    def overdue(self, groups: int) -> bool:
        return self._unverified > PROBLEM_DWELLS + groups

    def demand_proof(self, passes: int) -> None:
        """Treat the delay as if a marker had just been missed, and judge the next ones closely."""
        self._proof = passes
        self._failures = 1
        self.suspect_delay()

    def next_marker(
        self, strategy: ActiveStrategy, receiver: int, dwell_s: float, max_probe_db: float | None
    ) -> Dwell | None:
        """A part of this receiver's marker, if one is due."""
        self._until_marker -= 1
        if self._until_marker <= 0 and not self._planned:
            self._until_marker = max(MARKER_EVERY, int(MARKER_BUDGET_DB / max_probe_db) if max_probe_db else 0)
            skipped = not self._plan_marker(strategy, receiver, dwell_s)
            if skipped and self._suspect and self._tries < MAX_TRIES:
                self._tries += 1
                self._check_soon()
            elif skipped and self._failures:  # A miss that no marker can clear: seek the delay again.
                self._failures = MAX_FAILURES
            else:
                self._tries = 0
                self._skips_marker = skipped
        return self._planned.popleft() if self._planned else None

    def note_asked(self, dwell: Dwell) -> None:
        """The strategy's next pattern, before it is shown."""
        self._changes += self._last_asked is None or not np.array_equal(dwell.states, self._last_asked)
        self._last_asked = dwell.states
        if self._skips_marker:
            dwell.waivers.append(self._waiver)
        self._skips_marker = False

    def add(self, dwell: Dwell) -> None:
        """A dwell with all its readings."""
        if self._being_read and dwell.marker is not self._being_read:
            self._being_read = None
            self._check_soon()  # It lacks its last reading.
        self._withheld.append(dwell)
        self._unverified += 1
        if MARKER_EVERY * max(dwell.dwell_s, self._update_s) > MAX_WITHHELD_S and not self._suspect:
            dwell.told_early = True
            self._tell(dwell)
        power = power_of(dwell.mean())
        if dwell.marker is None:
            self.markers.note(dwell.states, power)
        elif dwell.marker.maker is self.markers:
            dwell.marker.measured[dwell.place] = power
            self._being_read = dwell.marker if dwell.place < 2 else None
            if dwell.place == 2:
                passed = self.markers.judge(dwell.marker, closely=self._proof > 0)
                self._conclude(None if passed and dwell.marker not in self._fresh else passed)
        if skips_marker := self._waiver in dwell.waivers:
            self._suspect = False
        if len(self._withheld) > MAX_WITHHELD or skips_marker:
            self.empty(trusted=skips_marker or not self._failures)

    def withhold(self, dwell: Dwell) -> None:
        """Until the next marker, with no part in it."""
        self._withheld.append(dwell)

    def suspect_delay(self) -> None:
        """Check soon, and pass nothing on until then."""
        if not self._suspect:
            self._passes = 0
            self._fresh.clear()
        self._suspect, self._waiver = True, object()
        self._check_soon()

    def interrupt(self) -> None:
        self._planned.clear()

    def give_up_waiting(self) -> None:
        """No marker is coming, as readings have stopped, the surface is held, or the daemon stops."""
        self.empty(trusted=not self._suspect)

    def empty(self, trusted: bool) -> None:
        for dwell in self._withheld:
            if trusted and not dwell.told_early:
                self._tell(dwell)
            else:
                dwell.end("used" if trusted else "doubtful", self._settle)
        self._withheld = []

    def _check_soon(self) -> None:
        self._until_marker = min(self._until_marker, RECHECK_DWELLS)

    def _plan_marker(self, strategy: ActiveStrategy, receiver: int, dwell_s: float) -> bool:
        changes = self._changes
        self._changes = 0
        if self._suspect:  # The readings that wait may be of earlier patterns.
            changes += len({dwell.states.tobytes() for dwell in self._withheld}) > 1
        # With one pattern standing, no reading can be misplaced.
        if not changes and not self._failures:
            self._unverified = 0
            return False
        level = 10 ** ((strategy.levels_db(receiver)[0] or 0) / 10)
        marker = self.markers.make(strategy.channel(receiver), level, strategy.is_null(receiver))
        if marker:
            self._fresh.add(marker)
            for place, states in enumerate(marker.patterns):
                weakened = marker.from_model and place == 1
                self._planned.append(Dwell(states, dwell_s, marker=marker, place=place, weakened=weakened))
        return marker is not None

    def _conclude(self, passed: bool | None) -> None:
        if passed is not None:
            self._passes = self._passes + 1 if passed else 0
        in_doubt = self._suspect or self._failures
        if passed is None or (passed and in_doubt and self._passes < (self._proof or PASSES_AFTER_TROUBLE)):
            self._check_soon()
            return
        if passed and self.markers.have_shifted(closely=self._proof > 0):
            passed, self._failures = False, MAX_FAILURES
        self.empty(trusted=passed)
        if passed:
            self._proof = self._failures = self._unverified = 0
            self._suspect = False
        else:
            self._failures += 1
            self.suspect_delay()
