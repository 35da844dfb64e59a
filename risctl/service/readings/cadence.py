"""When each reading would have arrived, had it come alone and with nothing in its way."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

from risctl.service.readings.sender_clock import WAIT_S, SenderClock, Span

HISTORY_S = 3.0
CHUNKS = 5
"""The period is the median of so many parts of the history, so two stalls in it change nothing."""
LEEWAY = 0.08
"""A sender may fall behind its mean rate by this share without being thought to have stalled."""
BLOCK_S = 0.006
"""Lateness is judged in blocks this long. Until it is taken for a pause it widens every span, which wastes patterns."""
MISSED_PERIODS = 1.5
"""A longer gap has room for a reading that was not sent."""
STEADY_SHARE = 0.05
"""Of a period. A steady sender's last few gaps are all within this of it."""
MEASURE_S, LEAST_HISTORY_S = 0.05, 0.25
"""The period is measured this often, once there is this much history."""
BEST_RATE_SHARE = 0.8
"""Of the period: no sender is taken to be quicker than this."""
HINDSIGHT_S = 0.1
"""How long a burst may yet show that what looked like a pause was a backlog."""


class Cadence:
    """Untimed readings are taken to be made at a steady rate. One that comes later than that rate says may have
    waited in a queue, or its sender may have paused, so it is given a span of time that covers both."""

    def __init__(self) -> None:
        self.period_s: float | None = None
        self.spread_s = 0.0
        """The usual length of a reading's span."""
        self.slipped_s = 0.0
        """The total of the gaps that no burst has made up for. A delay that grows leaves such a gap."""
        self.is_steady = False
        """One reading a message, each about a period after the last."""
        self.has_gaps = False
        """The receiver reports only above a threshold, so a gap is neither a backlog nor a slower rate."""
        self.clock = SenderClock()
        self._history: deque[tuple[float, int]] = deque()
        self._spreads: deque[Span] = deque(maxlen=200)
        self._count = 0
        self._measured = -math.inf
        self._expected = math.inf
        self._shortest_s = 0.0
        self._last_arrived = -math.inf
        self._block_began = -math.inf
        self._block: list[float] = []
        self._least_before = math.inf
        self._firm_at = -math.inf
        self._spans: deque[Span] = deque(maxlen=256)  # In a flood, each new one may move them all.

    def place(self, arrived: float, count: int, stamp: float | None = None) -> Span | None:
        """None for an unknown rate, or a stray stamp."""
        self._count += count
        gap_s = arrived - self._last_arrived
        self._last_arrived = arrived
        self._history.append((arrived, self._count))
        if arrived - self._measured > MEASURE_S:
            self._measure(arrived)
        if stamp is not None:
            if span := self.clock.place(arrived, stamp, self.period_s or 0):
                self._spreads.append(span)
            return span if self.period_s else None
        if self.period_s is None:
            return None
        # A burst is taken at the sender's best rate. Any slower would date its last readings after they were made.
        step_s = max(count * self._shortest_s, (1 + LEEWAY) * min(gap_s, count * self.period_s))
        if self.has_gaps and gap_s > MISSED_PERIODS * count * self.period_s:
            step_s = math.inf
        self._expected = min(arrived, self._expected + step_s)
        least_s = count * self._shortest_s
        span = Span(self._expected, arrived, self._firm_at, least_s if gap_s < least_s / 2 else min(gap_s, least_s))
        self._look_back(span)
        self._spreads.append(Span(span.earliest, arrived))
        self._accept_pause(arrived)
        return span

    def pause(self) -> None:
        """The sender has stopped, and may come back at another rate, or with another clock."""
        if len(self._history) > 2:  # Fewer may be from a sender so slow that every gap looks like a pause.
            self._history.clear()

    def _measure(self, now: float) -> None:
        history = self._history
        while len(history) > 2 * CHUNKS + 1 and history[0][0] < now - HISTORY_S:
            history.popleft()
        if len(history) < 3 or now - history[0][0] < LEAST_HISTORY_S:
            return
        self._measured, before_s = now, self.period_s
        # Chunks of equal counts, and their median, so that one stall or pause does not count.
        chunks = min(CHUNKS, len(history) - 1)
        marks = [history[k * (len(history) - 1) // chunks] for k in range(chunks + 1)]
        periods = [(b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(marks)]
        period_s = median(periods)
        mean_s = (now - history[0][0]) / (self._count - history[0][1])
        self.period_s = period_s if period_s > mean_s / 4 else mean_s  # Else the chunks lie within bursts.
        if self.has_gaps:
            gaps = sorted((b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(history))
            self.period_s = (
                min(gaps[len(gaps) // 2], before_s or math.inf) if len(gaps) < CHUNKS else gaps[len(gaps) // 4]
            )
        last = [history[-k][0] for k in range(1, min(len(history), CHUNKS + 1) + 1)]
        self.is_steady = all(abs(a - b - self.period_s) < STEADY_SHARE * self.period_s for a, b in pairwise(last))
        self._shortest_s = max(min(*periods, self.period_s), BEST_RATE_SHARE * self.period_s)
        spreads = [span.latest - span.earliest for span in self._spreads]
        self.spread_s = min(median(spreads or [0.0]), max(WAIT_S, self.period_s))  # A step is no reason to slow down.

    def _look_back(self, span: Span) -> None:
        """Readings are not made in bursts, so those before a burst were made earlier than it."""
        spans = self._spans
        while spans and spans[0].latest < span.latest - HINDSIGHT_S:
            spans.popleft()
        later = span
        for earlier in reversed(spans):
            if earlier.earliest <= (bound := later.earliest - later.least_step_s):
                break
            earlier.earliest = bound
            later = earlier
        spans.append(span)

    def _accept_pause(self, arrived: float) -> None:
        """A backlog drains faster than time passes. Lateness that stays is a pause, and the rate starts anew."""
        elapsed_s = arrived - self._block_began
        if len(self._block) >= 2 and elapsed_s > BLOCK_S:
            least = min(*self._block, arrived - self._expected)
            if abs(least - self._least_before) < min(elapsed_s, least) / 2:
                self._expected += least
                self.slipped_s += least
                self._firm_at = arrived + HINDSIGHT_S
                least = 0
            self._least_before = least
            self._block = []
        if not self._block:
            self._block_began = arrived
        self._block.append(arrived - self._expected)
