"""Joining the messages of a sender that saves its readings up, and then sends them one after another."""

import math
from collections import deque

import numpy as np

from risctl.arrays import Array

HISTORY_S, HISTORY_MESSAGES = 2.0, 16
JUDGE_S = 0.1
CLOSE_SHARE, CLOSE_GAP = 0.4, 0.2
"""It sends in bursts if that share of the gaps are under that share of their mean. Pairs give 0.5, chance 0.18."""
STILL_CLOSE_SHARE = 0.22
"""Bursts have ceased only below this, as a busy host makes a steady sender hover about the first share."""
LEAST_BURSTS = 3
"""Fewer long gaps may be stalls of a steady sender."""
END_SHARE = 0.25
"""A burst has ended after this share of the usual time between two."""


class Bursts:
    """A burst becomes one message, which came when its first did. A steady sender's messages pass as they are."""

    def __init__(self) -> None:
        self.changes = 0
        """How often bursts have begun or ceased, which moves the readings' times."""
        self.length_s = 0.0
        """The usual time between two, when that last changed. The times move by no more than this."""
        self._end_s: float | None = None
        self._arrivals: deque[float] = deque()
        self._judged = -math.inf
        self._burst: list[tuple[Array, float]] = []

    def add(self, values: Array, arrived: float) -> list[tuple[Array, float]]:
        whole = self.ended(arrived)
        self._arrivals.append(arrived)
        if arrived - self._judged > JUDGE_S:
            self._judge(arrived)
        self._burst.append((values, arrived))
        return whole + self.ended(arrived)

    def ended(self, now: float) -> list[tuple[Array, float]]:
        burst = self._burst
        if not burst or (self._end_s and now - burst[-1][1] < self._end_s):
            return []
        self._burst = []
        return burst if len(burst) == 1 else [(np.concatenate([values for values, _ in burst]), burst[0][1])]

    def pause(self) -> None:
        self._arrivals.clear()

    def _judge(self, now: float) -> None:
        arrivals = self._arrivals
        while len(arrivals) > HISTORY_MESSAGES and arrivals[0] < now - HISTORY_S:
            arrivals.popleft()
        self._judged = now
        gaps = np.diff(arrivals)
        if gaps.size < 2 * LEAST_BURSTS or not gaps.any():
            return
        end_s = END_SHARE * float(gaps @ gaps / gaps.sum())  # The mean gap by time, in which the long ones count.
        close = (gaps < CLOSE_GAP * gaps.mean()).mean() > (STILL_CLOSE_SHARE if self._end_s else CLOSE_SHARE)
        bursty = close and (self._end_s is not None or (gaps > end_s).sum() >= LEAST_BURSTS)
        if bursty != (self._end_s is not None):
            self.changes += 1
            self.length_s = (self._end_s or end_s) / END_SHARE
        self._end_s = min(end_s, self._end_s or math.inf) if bursty else None
