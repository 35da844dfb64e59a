"""Keeping readings from the learner until a marker has shown that the delay still held when they were made."""

from collections import deque
from collections.abc import Callable

import numpy as np

from risctl.arrays import Ints
from risctl.errors import RisctlError
from risctl.learning.learner import Learner
from risctl.service.readings.dwells import Settle, Turn, power_of
from risctl.service.readings.markers import Marker, Markers

MARKER_EVERY = 32
SOON = 4
MAX_WITHHELD_S = 1.5
"""Where markers are further apart than this, the learner waits for them only after a sign of trouble."""
MAX_FAILURES = 3
"""Noise, a stall or a change of channel can each spoil one marker."""
MAX_TRIES = 8
"""To make a marker after a sign of trouble. Misplaced readings can themselves be why none can be made."""


class Escrow:
    """It lasts as long as one delay does. `tell` gets the turns to learn from, and `settle` the other readings."""

    def __init__(self, markers: Markers, update_s: float, tell: Callable[[Turn], None], settle: Settle) -> None:
        self.unvouched = 0
        """Turns since a marker last passed."""
        self._markers = markers
        self._update_s = update_s
        self._tell = tell
        self._settle = settle
        self._withheld: list[Turn] = []
        self._planned: deque[Turn] = deque()
        self._being_read: Marker | None = None
        self._until_marker = MARKER_EVERY
        self._changes = 0
        self._last_asked: Ints | None = None
        self._failures = 0
        self._tries = 0
        self._suspect = False

    @property
    def failed(self) -> bool:
        return self._failures >= MAX_FAILURES

    @property
    def lends(self) -> bool:
        return any(turn.lent for turn in self._withheld)

    def next(self, learner: Learner, dwell_s: float, max_probe_db: float | None) -> Turn:
        """What the learner asks for, with a marker now and then."""
        self._until_marker -= 1
        vouches = False
        if self._until_marker <= 0 and not self._planned:
            # A marker costs about 3 dB for one turn, and may take a quarter of what probing is allowed.
            self._until_marker = max(MARKER_EVERY, int(12 / max_probe_db) if max_probe_db else 0)
            vouches = not self._plan_marker(learner, dwell_s)
            if vouches and self._suspect and self._tries < MAX_TRIES:
                self._tries += 1
                vouches = False
                self._check_soon()
            else:
                self._tries = 0
        if self._planned:
            return self._planned.popleft()
        states = learner.ask()
        self._changes += self._last_asked is None or not np.array_equal(states, self._last_asked)
        self._last_asked = states
        return Turn(states, dwell_s, vouches=vouches, asked=True)

    def add(self, turn: Turn) -> None:
        """A turn with all its readings."""
        if self._being_read and turn.marker is not self._being_read:
            self._being_read = None
            self._check_soon()  # It lacks its last reading.
        self._withheld.append(turn)
        self.unvouched += 1
        if MARKER_EVERY * max(turn.dwell_s, self._update_s) > MAX_WITHHELD_S and not self._suspect:
            turn.lent = True
            self._tell(turn)
        power = power_of(turn.mean())
        if turn.marker:
            turn.marker.measured[turn.place] = power
            self._being_read = turn.marker if turn.place < 2 else None
            if turn.place == 2:
                self._conclude(self._markers.judge(turn.marker))
        else:
            self._markers.note(turn.states, power)
        if turn.vouches:
            self._suspect = False
        if len(self._withheld) > 4 * MARKER_EVERY or turn.vouches:
            self.empty(trusted=turn.vouches or not self._failures)

    def be_wary(self) -> None:
        """Check soon, and pass nothing on until then."""
        self._suspect = True
        self._check_soon()

    def interrupt(self) -> None:
        self._planned.clear()

    def give_up_waiting(self) -> None:
        """No marker is coming, as readings have stopped, the surface is held, or the daemon stops."""
        self.empty(trusted=not self._suspect)

    def empty(self, trusted: bool) -> None:
        for turn in self._withheld:
            if trusted and not turn.lent:
                self._tell(turn)
            else:
                turn.end("used" if trusted else "doubtful", self._settle)
        self._withheld = []

    def _check_soon(self) -> None:
        self._until_marker = min(self._until_marker, SOON)

    def _plan_marker(self, learner: Learner, dwell_s: float) -> bool:
        changes = self._changes
        self._changes = 0
        # With one pattern standing, no reading can be misplaced.
        if changes < (1 if self._suspect else 3) and not self._failures:
            self.unvouched = 0
            return False
        try:
            channel = learner.channel() if learner.state == "tracking" else None
        except RisctlError:  # It has just started again.
            channel = None
        marker = self._markers.make(channel, 10 ** ((learner.level_db or 0) / 10))
        if marker:
            self._planned += [Turn(s, dwell_s, marker=marker, place=k) for k, s in enumerate(marker.patterns)]
        return marker is not None

    def _conclude(self, passed: bool | None) -> None:
        if passed is None:
            self._check_soon()
            return
        self.empty(trusted=passed)
        if passed:
            self._failures = self.unvouched = 0
            self._suspect = False
        else:
            self._failures += 1
            self.be_wary()
