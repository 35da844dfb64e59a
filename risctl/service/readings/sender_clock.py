"""Turning a sender's time stamps into our own time, though its clock drifts and may be set."""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median

FLOOR_S = 1.0
FLOOR_MESSAGES = 32
"""Among the messages of that time, and at least so many, one is taken to have met no queue."""
WAIT_S = 0.3
"""How long a late message waits for a prompt one. It outlasts a sender that flushes five times a second."""
PROMPT_S = 0.0003
"""A message this near the floor met no queue: the jitter of our own time stamps."""
MAX_DRIFT = 600e-6
"""NTP slews a clock by up to 500 ppm, and a crystal is off by up to 100."""
STEP_S = 0.002
STEP_PERIODS = 0.05
"""A shift of the floor is a step if it is more than both of these, on top of the floor's own scatter."""
STRAY_S = (-0.1, 5.0)
"""A transit that is further than this from the floor is not from the same clock."""
STRAYS_FOR_A_STEP = 3


@dataclass(slots=True)
class Span:
    """When a message's last reading was due. Until `firm_at`, it may still change."""

    earliest: float
    latest: float
    firm_at: float = -math.inf
    least_step_s: float = 0.0
    """The least time between the making of the message before and of this one."""


class SenderClock:
    """A transit is arrival less stamp. Queues only add to it, so its floor follows the offset between the clocks.

    A late message may have queued, or be the first after a step. Its span covers the floors before and after it.
    """

    def __init__(self) -> None:
        self.floor_s: float | None = None
        self.steps = 0
        """A step of the clock looks just like a change of the delay, so after one the delay is not known."""
        self._transits: deque[tuple[float, float]] = deque()
        self._lowest: deque[tuple[float, float]] = deque()
        """Those of the transits that may yet become the floor, in rising order."""
        self._waiting: deque[tuple[Span, float, float, float]] = deque(maxlen=512)  # Each new one may move them all.
        self._drifted_s = 0.0
        """Where drift alone can have taken the floor."""
        self._scatters: deque[float] = deque(maxlen=FLOOR_MESSAGES)
        """From the floor to the lower quartile. A step raises too few of them to move their median."""
        self._scatter_s = math.inf
        self._judged = -math.inf
        self._strays = 0

    def place(self, arrived: float, stamp: float, period_s: float) -> Span | None:
        """None for a stray stamp."""
        transit_s = arrived - stamp
        if self.floor_s is not None and not STRAY_S[0] - period_s < transit_s - self.floor_s < STRAY_S[1]:
            self._strays += 1
            if self._strays < STRAYS_FOR_A_STEP:
                return None
            self.steps += 1
            self._scatter_s = math.inf
            for queue in (self._transits, self._lowest, self._waiting):
                queue.clear()
        self._strays = 0
        floor_s = self._follow_floor(arrived, transit_s)
        self._watch_for_step(arrived, floor_s, period_s)
        span = Span(stamp + floor_s, arrived, arrived + WAIT_S)
        waiting = self._waiting
        waiting.append((span, stamp, floor_s, span.firm_at))
        while waiting[0][3] < arrived:
            waiting.popleft()
        for earlier, its_stamp, its_floor_s, _ in waiting:
            earlier.earliest = min(earlier.earliest, its_stamp + transit_s)
            earlier.latest = min(earlier.latest, its_stamp + max(its_floor_s, transit_s))
        if transit_s - floor_s < PROMPT_S:
            while waiting:
                waiting.pop()[0].firm_at = arrived
        return span

    def _follow_floor(self, arrived: float, transit_s: float) -> float:
        transits, lowest = self._transits, self._lowest
        transits.append((arrived, transit_s))
        while len(transits) > FLOOR_MESSAGES and transits[0][0] < arrived - FLOOR_S:
            transits.popleft()
        while lowest and lowest[-1][1] >= transit_s:
            lowest.pop()
        lowest.append((arrived, transit_s))
        while lowest[0][0] < transits[0][0]:
            lowest.popleft()
        self.floor_s = lowest[0][1]
        return self.floor_s

    def _watch_for_step(self, now: float, floor_s: float, period_s: float) -> None:
        elapsed_s = now - self._judged
        shift_s = floor_s - self._drifted_s
        stepped = abs(shift_s) > max(STEP_S, STEP_PERIODS * period_s) + self._scatter_s + MAX_DRIFT * elapsed_s
        self.steps += stepped
        if stepped or self._scatter_s == math.inf:
            self._drifted_s = floor_s
        elif elapsed_s < FLOOR_S / 10:
            return
        else:
            self._drifted_s += math.copysign(min(abs(shift_s), MAX_DRIFT * elapsed_s), shift_s)
        self._judged = now
        if len(self._transits) >= FLOOR_MESSAGES / 4:
            ranked = sorted(transit_s for _, transit_s in self._transits)
            self._scatters.append(ranked[len(ranked) // 4] - floor_s)
            self._scatter_s = median(self._scatters)
