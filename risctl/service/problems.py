"""What is wrong now, what to do about it, and since when. `status`, `watch` and the page all show this one list."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from risctl.service.link_status import missed_nulls
from risctl.service.tracker import Tracker

if TYPE_CHECKING:
    from risctl.service.readings.loop import ReadingsLoop

LINGER_S = 5.0
"""Long enough to read of a message that was thrown away."""
LINGER_GAPS, LONGEST_GAP_S = 2.5, 60.0
"""If such messages recur, up to this far apart, the problem lasts until two have failed to come."""
CONNECTING_S = 0.25
"""A sender's first message can be read before its connection is reported."""
GONE = "the sender has gone; start it again, or check the network"
FIRST_STEP = "start their sender, or show a pattern with `risctl push chessboard`"


class Found(NamedTuple):
    code: str
    place: str
    message: str | None
    """As our errors are written: what is wrong, and after a semicolon what to do. None if all is well."""
    advice: str
    """For a message that has none of its own."""
    age_s: float = 0.0


class Problems:
    """`parts` gives those keys of the status that are quick to read."""

    def __init__(self, tracker: Tracker, readings: "ReadingsLoop | None", parts: Callable[[], dict[str, Any]]) -> None:
        self._tracker = tracker
        self._readings = readings
        self._parts = parts
        self._lock = threading.Lock()  # The metrics server asks from its own threads.
        self._starts: dict[tuple[str, str], tuple[float, float]] = {}
        """By the monotonic clock, and as Unix time."""
        self._rises: dict[str, tuple[int, float, float]] = {}
        """For a counter: its value, when it last rose, and how long that stays a problem."""

    def present(self) -> list[dict[str, Any]]:
        with self._lock:
            now, unix = time.monotonic(), time.time()
            found = {(one.code, one.place): one for one in self._find(self._parts()) if one.message}
            starts = {key: self._starts.get(key, (now - one.age_s, unix - one.age_s)) for key, one in found.items()}
            self._starts = starts
        problems = []
        for key, one in found.items():
            text, _, advice = str(one.message).partition("; ")
            words = {"code": one.code, "place": one.place, "text": text, "advice": advice or one.advice}
            problems.append(words | {"since": round(starts[key][1], 2), "for_s": now - starts[key][0]})
        return problems

    def _find(self, parts: dict[str, Any]) -> Iterator[Found]:
        tracker, readings = self._tracker, parts["readings"]
        for worker in tracker.owner.boards.workers:
            if worker.link != "up":
                why = str(worker.error or "connecting")
                yield Found("board_down", f"board {worker.name}", why, "check its power and cable; it is being retried")
        source = "readings" if readings else "estimates"
        yield from self._silences(source, parts)
        counters = readings["counters"] if readings else tracker.owner.statistics.counters
        if self._rose_lately("rejected", counters):
            reason = readings["last_rejection"] if readings else tracker.last_rejection
            yield Found("rejected", source, reason and f"rejected: {reason}", "correct what the sender sends")
        if not readings and self._rose_lately("stale", counters):
            yield Found("stale", source, "dropped as older than solver.max_age_ms", "raise that, or check both clocks")
        for place, message in self._readings.problems.items() if self._readings else ():
            yield Found("learning", place, message, "check that the receiver sees the surface")
        if searched := tracker.searched:
            yield Found("null_missed", "search", missed_nulls(searched[1]), "ask for fewer or shallower nulls")
        failed = "failed: " if parts["recording"]["state"] == "failed" else ""
        yield Found("recording", "recording", failed + (parts["recording"].get("error") or ""), "see the log")
        refusal = parts["reload_error"] and f"refused: {parts['reload_error']}"
        yield Found("reload", "reload", refusal, "the old settings run until you correct it and reload")

    def _silences(self, source: str, parts: dict[str, Any]) -> Iterator[Found]:
        socket = parts["estimates"]
        check = f"check the sender and the network; if it is only slow, raise {source}.silent_after_s"
        yield Found("handshake", source, socket["problem"], "check the sender")
        if socket["last_age_s"] is None:
            if not (self._tracker.owner.held or self._tracker.newest):  # Else it is driven through the control socket.
                yield Found("waiting", source, f"none yet on {socket['endpoint']}", FIRST_STEP)
        elif socket["state"] != "receiving" and socket["last_age_s"] > CONNECTING_S:
            why = "the sender is connected, but silent" if socket["state"] == "silent" else GONE
            yield Found("stopped", source, why, check, socket["last_age_s"])
        elif parts["readings"]:
            for one in parts["readings"]["receivers"]:
                if one["level_db"] is None:
                    yield Found("stopped", f"receiver {one['name']}", "no readings", check, one["level_age_s"] or 0)

    def _rose_lately(self, name: str, counters: dict[str, int]) -> bool:
        now = time.monotonic()
        count, rose, linger_s = self._rises.get(name, (0, -math.inf, 0.0))
        if counters[name] > count:
            gap_s = now - rose if now - rose < LONGEST_GAP_S else 0
            count, rose, linger_s = self._rises[name] = (counters[name], now, max(LINGER_S, LINGER_GAPS * gap_s))
        return now - rose < linger_s
