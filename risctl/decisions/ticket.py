"""The record of one estimate or pushed pattern, from arrival to outcome."""

import time
from dataclasses import dataclass

from risctl.arrays import Ints
from risctl.boards.worker import Order
from risctl.decisions.controller import Controller
from risctl.decisions.searching import Findings
from risctl.messages.estimate import Estimate
from risctl.system.clock import unix_now

STAGES = ("decode", "queue", "solve", "ready", "board_wait", "wire", "total")


@dataclass(slots=True, eq=False)
class Ticket(Order):
    source: str = "estimate"
    """estimate, or why else a pattern was sent: probe, best, push, resume, reload, restart, park."""
    estimate: Estimate | None = None
    number: int = 0
    controller: Controller | None = None
    algorithm: str | None = None
    power: float | None = None
    findings: Findings | None = None
    previous: Ints | None = None
    """The pattern that a minimum gain was measured against."""
    awaited: bool = False
    """A control request waits for this ticket."""
    lease: str | None = None
    """The token of the script that asked for it."""
    arrived: float = 0.0
    decoded: float | None = None
    started: float | None = None
    ready: float | None = None

    def stages_ms(self) -> dict[str, float]:
        """The time of each stage that this ticket completed."""
        spans = (
            (self.arrived, self.decoded),
            (self.decoded, self.started),
            (self.started, self.ready),
            (self.arrived, self.ready),
            (self.ready, self.sent),
            (self.sent, self.confirmed),
            (self.arrived, self.confirmed),
        )
        return {name: 1000 * (end - start) for name, (start, end) in zip(STAGES, spans, strict=True) if start and end}


def unix_time(moment: float) -> float:
    """A reading of time.perf_counter as Unix seconds."""
    return unix_now() - (time.perf_counter() - moment)
