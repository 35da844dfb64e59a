"""What is shown while nothing has been heard, in case the receiver reports only above a threshold."""

from collections import deque

from risctl.arrays import Ints
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.delay import MAX_DELAY_S
from risctl.service.readings.dwells import Dwell

DWELLS_S = (0.1, 0.35, 1.2)
"""One for each lap, as the receiver's rate is not known. The last has room for a whole window at two a second."""
LAP = 128
"""About twice the beams of a 16 x 16 surface."""
RETRY_S = MAX_DELAY_S + max(DWELLS_S)
UNHEARD = (
    "nothing is heard; check that the receiver is running. "
    "In case it reports only above a threshold, the surface searches with beams"
)


class BeamSearch:
    """A reading may be of any pattern in the last few seconds. If the readings stop, each of those is tried again."""

    def __init__(self) -> None:
        self.found: Ints | None = None
        """A pattern that brought the readings back."""
        self._count = 0
        self._shown: deque[tuple[float, Ints]] = deque(maxlen=LAP)
        self._suspects: list[Ints] = []
        self._trying: Ints | None = None

    def next(self, strategy: ActiveStrategy, now: float) -> Dwell | None:
        self.found = None
        self._trying = self._suspects.pop() if self._suspects else None
        if self._trying is not None:
            return Dwell(self._trying, RETRY_S, seeks_delay=True)
        if (states := strategy.ask()) is None:
            return None
        self._shown.append((now, states))
        self._count += 1
        return Dwell(states, DWELLS_S[self._count // LAP % len(DWELLS_S)], seeks_delay=True)

    def heard(self, now: float) -> None:
        if self._trying is not None:
            self.found = self._trying
            self._suspects.append(self._trying)
        elif self._shown:
            self._suspects = [states for at, states in self._shown if at > now - RETRY_S]
        self._trying = None
        self._shown.clear()
