"""Counters and latency percentiles."""

from collections import deque
from typing import Any

from risctl.decisions.controller import SEARCH
from risctl.decisions.ticket import STAGES, Ticket

OUTCOMES = ("applied", "unchanged", "superseded", "stale", "rejected", "held", "failed")
WINDOW = 1000


class Statistics:
    def __init__(self) -> None:
        self.counters = dict.fromkeys(("received", *OUTCOMES), 0)
        self.algorithms = {"optimal": 0, "eapq": 0, "apq": 0, SEARCH: 0}
        self.last_algorithm: str | None = None
        self.budget_misses = 0
        self.searches_cut = 0
        self.totals = {stage: {"count": 0, "sum_ms": 0.0} for stage in STAGES}
        self._times: dict[str, deque[float]] = {stage: deque(maxlen=WINDOW) for stage in STAGES}

    def count(self, outcome: str, number: int = 1) -> None:
        """For estimates whose outcome is known as they arrive."""
        self.counters["received"] += number
        self.counters[outcome] += number

    def close(self, ticket: Ticket) -> None:
        self.counters[ticket.outcome or "failed"] += 1
        self.time(ticket)

    def time(self, ticket: Ticket) -> None:
        if ticket.algorithm and ticket.controller:
            stages = ticket.stages_ms()
            self.algorithms[ticket.algorithm] += 1
            self.last_algorithm = ticket.algorithm
            self.budget_misses += stages["ready"] > ticket.controller.settings.budget_ms
            self.searches_cut += ticket.findings is not None and not ticket.findings.finished
            for stage, value in stages.items():
                self._times[stage].append(value)
                self.totals[stage]["count"] += 1
                self.totals[stage]["sum_ms"] += value

    def pending(self) -> int:
        return self.counters["received"] - sum(self.counters[outcome] for outcome in OUTCOMES)

    def times(self) -> dict[str, list[float]]:
        return {stage: list(values) for stage, values in self._times.items()}


def percentiles(values: list[float]) -> dict[str, Any] | None:
    if not values:
        return None
    ordered = sorted(values)
    shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
    return {name: round(ordered[min(int(share * len(ordered)), len(ordered) - 1)], 4) for name, share in shares.items()}
