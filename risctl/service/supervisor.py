"""The daemon's own health: the watchdog, systemd's status line, and logs of what changed."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from risctl.journal import Throttle, log
from risctl.service.events import Events
from risctl.service.notify import Notifier
from risctl.service.socket_reader import SocketReader
from risctl.service.tracker import Tracker

if TYPE_CHECKING:
    from risctl.service.readings.loop import ReadingsLoop

_IN_EVENTS = ("state", "problem", "level_db", "gain_db", "delay_ms", "window_ms")


class Supervisor:
    def __init__(
        self,
        tracker: Tracker,
        intake: SocketReader,
        readings: "ReadingsLoop | None",
        events: Events,
        notifier: Notifier,
        status: Callable[[], dict[str, Any]],
        summary_s: float,
    ) -> None:
        self._tracker = tracker
        self._intake = intake
        self._notifier = notifier
        self._status = status
        self._owner = tracker.owner
        self._readings = readings
        self._events = events
        self._readings_seen = ("no readings", None)
        self._summary_s = summary_s
        self._due = {"watchdog": 0.0, "line": 0.0, "level": 0.0, "summary": time.monotonic() + summary_s}
        self._seen: dict[str, str] = {"mode": "tracking", intake.name: "disconnected"}
        self._summarised = 0
        self.problems: Callable[[], list[dict[str, Any]]] = list
        self._changes = Throttle(burst=10)
        self._stalls = Throttle(burst=1)

    def tick(self) -> None:
        if self._notifier.watchdog_s and self._is_due("watchdog", self._notifier.watchdog_s / 4):
            self._feed_watchdog()
        if self._is_due("line", 0.5):
            self._report_changes()
        if self._readings:
            self._report_readings(self._readings.status())
        if self._is_due("summary", self._summary_s):
            self._summarise()

    def _summarise(self) -> None:
        counters = self._readings.status()["counters"] if self._readings else self._owner.statistics.counters
        if counters["received"] != self._summarised:
            status = self._status()
            counters = (status["readings"] or status)["counters"]
            self._summarised = counters["received"]
            misses, total = status["solver"]["budget_misses"], status["latency_ms"]["total"]
            log.info("summary", **counters, budget_misses=misses, total_ms=total)

    def _report_readings(self, readings: dict[str, Any]) -> None:
        now = readings["state"], readings["problem"]
        changed = now != self._readings_seen
        self._readings_seen = now
        if changed or self._is_due("level", 0.5):
            fields = {key: readings[key] for key in _IN_EVENTS}
            self._events.add("readings", None, **fields)
            if changed:
                known = {key: value for key, value in fields.items() if value is not None}
                level = "warning" if readings["problem"] or readings["state"] == "no readings" else "info"
                if readings["strategy"] == "learner":
                    self._changes.log(level, "learner", **known)
                else:
                    self._changes.log(level, "strategy", name=readings["strategy"], **known)

    def _is_due(self, job: str, period_s: float) -> bool:
        now = time.monotonic()
        if now < self._due[job]:
            return False
        self._due[job] = now + period_s
        return True

    def _feed_watchdog(self) -> None:
        """Every loop must be turning. A board that is absent or silent still turns its loop; a hung driver does not."""
        beats = [("intake", self._intake.beat), ("solver", self._tracker.beat)]
        beats += [("learner", self._readings.beat)] if self._readings else []
        beats += [(f"board {worker.name}", worker.beat) for worker in self._owner.boards.workers]
        stuck = [name for name, beat in beats if time.monotonic() - beat > max(1.0, self._notifier.watchdog_s)]
        if stuck:
            self._stalls.log("error", "no progress; not feeding the watchdog", stuck=stuck)
        else:
            self._notifier.send("WATCHDOG=1")

    def _report_changes(self) -> None:
        source = self._intake.name
        now = {"mode": "held" if self._owner.held else "tracking", source: self._intake.status()["state"]}
        for key, value in now.items():
            if self._seen[key] != value:
                self._changes.log("info", key, state=value)
        self._seen = now
        links = ", ".join(f"{w.name} {'up' if w.link == 'up' else 'down'}" for w in self._owner.boards.workers)
        applied = self._owner.statistics.counters["applied"]
        parts = [now["mode"], f"{source} {now[source]}", links, f"{applied} applied"]
        if self._readings:
            readings = self._readings.status()
            parts[0] = "held" if self._owner.held else readings["state"]
            parts[-1] = f"{readings['counters']['used']} used"
            parts += [f"gain {readings['gain_db']:+.1f} dB"] if readings["gain_db"] is not None else []
            parts += [readings["problem"]] if readings["problem"] else []
        for one in self.problems():  # Asking also dates each problem's start, while nobody else asks.
            if one["code"] in ("recording", "reload", "null_missed"):  # The line already tells of the others.
                parts.append(one["text"] if one["code"] == "null_missed" else f"{one['place']} {one['text']}")
                parts.append(one["advice"])
        self._notifier.send(f"STATUS={'; '.join(parts)}")
