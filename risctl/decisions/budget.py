"""The `auto` policy: Algorithm 1 when its measured cost fits the time left, else EAPQ."""

from collections import deque
from collections.abc import Callable

PROBE_EVERY_S = 1.0
TIMED_RUNS = 3
"""The fewest whose median ignores one stall."""


class Budget:
    def __init__(self, budget_s: float, clock: Callable[[], float]) -> None:
        self.budget_s = budget_s
        self.cost_s = 0.0
        """The median time of the last TIMED_RUNS runs of Algorithm 1."""
        self._clock = clock
        self._costs: deque[float] = deque(maxlen=TIMED_RUNS)
        self._measured = clock()

    def choose(self, arrived: float) -> str:
        return "optimal" if self.cost_s <= self.budget_s - (self._clock() - arrived) else "eapq"

    def observe(self, cost_s: float) -> None:
        self._costs.append(cost_s)
        self.cost_s = sorted(self._costs)[(len(self._costs) - 1) // 2]
        self._measured = self._clock()

    def probe_due(self) -> bool:
        """Whether to time Algorithm 1 on the side. While EAPQ runs, nothing else would show that load has fallen."""
        return self._clock() - self._measured >= PROBE_EVERY_S

    def probed(self, cost_s: float) -> None:
        """The older costs date from before the fallback to EAPQ, so a probe replaces them."""
        self._costs = deque([cost_s], maxlen=TIMED_RUNS)
        self.cost_s = cost_s
        self._measured = self._clock()
