"""Which pattern is known to have stood on every board, and when."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Generic, TypeVar

T = TypeVar("T")
NOTICE_S = 1.0
"""A driver notices within this time that an idle board has lost its pattern."""
KEPT_S, KEPT_SHOWINGS = 60.0, 256
"""Both are kept: more than the longest delay, and than a slow receiver's search for it."""


@dataclass(slots=True, eq=False)
class Showing(Generic[T]):
    what: T
    start: float
    end: float = math.inf
    broken: bool = False
    """A board failed between its end and the next showing's start."""


class Timeline(Generic[T]):
    def __init__(self) -> None:
        self.standing: Showing[T] | None = None
        self._showings: deque[Showing[T]] = deque()
        self._sure = -math.inf

    def stands(self, what: T, at: float) -> Showing[T]:
        """Every board has confirmed it, which also shows that they were in order until now."""
        self.leaves(at)
        self._sure = max(self._sure, at)
        return self._open(what, at, at)

    def goes_on(self, what: T, at: float) -> None:
        """The pattern that stands is given another dwell, with nothing sent."""
        if last := self.standing:
            last.end = at
            self._open(what, last.start, at)

    def leaves(self, at: float) -> None:
        """A frame is on its way, and no board can have latched it before this time."""
        if self.standing:
            self.standing.end = at
            self.standing = None

    def breaks(self, at: float) -> None:
        """A fault was noticed. It may have come at any time since the boards were last known to be good."""
        self.standing = None
        sure = self.sure_until(at)
        for showing in reversed(self._showings):
            if showing.broken or (showing.end < sure and showing is not self._showings[-1]):
                break
            showing.end = min(showing.end, sure)
            showing.broken = True

    def sure_until(self, now: float) -> float:
        """What is known of the time before this will not change."""
        return max(self._sure, now - NOTICE_S)

    def during(self, begin: float, end: float) -> Showing[T] | None:
        """The showing that covers all of this span."""
        at = bisect_left(self._showings, end, key=lambda showing: showing.end)
        found = self._showings[at] if at < len(self._showings) else None
        return found if found and found.start <= begin else None

    def within(self, begin: float, end: float) -> list[Showing[T]]:
        """The showings that lie wholly in this span."""
        first = bisect_left(self._showings, begin, key=lambda showing: showing.start)
        return list(takewhile(lambda showing: showing.end <= end, islice(self._showings, first, None)))

    def broken_at(self, moment: float) -> bool:
        """Whether a fault is why nothing is known to have stood."""
        return next((s.broken for s in reversed(self._showings) if s.start <= moment), False)

    def _open(self, what: T, start: float, now: float) -> Showing[T]:
        showing = self.standing = Showing(what, start)
        self._showings.append(showing)
        while len(self._showings) > KEPT_SHOWINGS and self._showings[0].end < now - KEPT_S:
            self._showings.popleft()
        return showing
