"""When each reading would have arrived, had it come alone and with nothing in its way."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

HISTORY_S = 3.0
CHUNKS = 5
"""The period is the median of so many parts of the history, so two stalls in it change nothing."""
LEEWAY = 0.08
"""A sender may fall behind its mean rate by this share without being thought to have stalled."""
BLOCK_S = 0.006
"""Lateness is judged in blocks this long. Until it is taken for a pause it widens every span, which wastes patterns."""
CLOCK_STEP_S = 5.0
EARLY_STEP_S = 0.1
"""A stamp that is this much newer than any could be is from another clock, as is one that is CLOCK_STEP_S older."""
STRAYS_FOR_A_STEP = 3
HINDSIGHT_S = 0.1
"""How long a burst may yet show that what looked like a pause was a backlog."""


@dataclass(slots=True)
class Span:
    """When a message's last reading was due. Until `firm_at`, `earliest` may still move back."""

    earliest: float
    latest: float
    firm_at: float = -math.inf
    least_step_s: float = 0.0
    """The least time between the making of the message before and of this one."""


class Cadence:
    """Untimed readings are taken to be made at a steady rate. One that comes later than that rate says may have
    waited in a queue, or its sender may have paused, so it is given a span of time that covers both."""

    def __init__(self, fixed_delay_s: float | None = None) -> None:
        self.period_s: float | None = None
        self.spread_s = 0.0
        """The usual length of a reading's span."""
        self.slipped_s = 0.0
        """The total of the gaps that no burst has made up for. A delay that grows leaves such a gap."""
        self.extra_transit_s = 0.0
        """How much longer timed readings take to come than the spans say."""
        self.clock_steps = 0
        self._fixed_delay_s = fixed_delay_s
        self._history: deque[tuple[float, int]] = deque()
        self._spreads: deque[float] = deque(maxlen=200)
        self._count = 0
        self._measured = -math.inf
        self._expected = math.inf
        self._transit_s: float | None = None
        self._shortest_s = 0.0
        self._strays = 0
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
        if arrived - self._measured > 0.05:
            self._measure(arrived)
        if stamp is not None:
            moment = self._by_stamp(arrived, stamp)
            self._spreads.append(0)
            return Span(moment, moment) if self.period_s and moment is not None else None
        if self.period_s is None:
            return None
        # A burst is taken at the sender's best rate. Any slower would date its last readings after they were made.
        step_s = max(count * self._shortest_s, (1 + LEEWAY) * min(gap_s, count * self.period_s))
        self._expected = min(arrived, self._expected + step_s)
        least_s = count * self._shortest_s
        span = Span(self._expected, arrived, self._firm_at, least_s if gap_s < least_s / 2 else min(gap_s, least_s))
        self._look_back(span)
        self._spreads.append(arrived - self._expected)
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
        if len(history) < 3 or now - history[0][0] < 0.25:
            return
        self._measured = now
        # Chunks of equal counts, and their median, so that one stall or pause does not count.
        chunks = min(CHUNKS, len(history) - 1)
        marks = [history[k * (len(history) - 1) // chunks] for k in range(chunks + 1)]
        periods = [(b[0] - a[0]) / (b[1] - a[1]) for a, b in pairwise(marks)]
        period_s = median(periods)
        mean_s = (now - history[0][0]) / (self._count - history[0][1])
        self.period_s = period_s if period_s > mean_s / 4 else mean_s  # Else the chunks lie within bursts.
        self._shortest_s = max(min(*periods, self.period_s), 0.8 * self.period_s)
        self.spread_s = median(self._spreads or [0.0])

    def _by_stamp(self, arrived: float, stamp: float) -> float | None:
        """The sender's clock need not agree with ours: one offset is fixed at the start, and the delay has the rest."""
        transit_s = arrived - stamp
        if self._transit_s is None or (self.period_s is None and transit_s < self._transit_s):
            self._transit_s = transit_s
        elif not -EARLY_STEP_S < transit_s - self._transit_s < CLOCK_STEP_S:
            self._strays += 1
            if self._strays < STRAYS_FOR_A_STEP:
                return None
            self._transit_s = transit_s
            self.clock_steps += 1
        self._strays = 0
        offset_s = self._transit_s
        if self._fixed_delay_s is not None and 0 < offset_s < CLOCK_STEP_S:
            offset_s = min(offset_s, self._fixed_delay_s)  # A stamp older than the given delay knows better.
        self.extra_transit_s += 0.1 * (transit_s - offset_s - self.extra_transit_s)
        return stamp + offset_s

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
