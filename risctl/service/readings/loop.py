"""The thread that runs the pilot against the real boards and the real clock."""

import math
import threading
import time
import warnings
from collections import deque
from typing import Any

from risctl.arrays import Ints
from risctl.boards.doorbell import Doorbell
from risctl.config.assembly import Assembly
from risctl.config.settings import ReadingsSettings
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket, unix_time
from risctl.errors import InputError
from risctl.journal import Throttle
from risctl.messages.reading_wire import Batch, ReadingDecoder
from risctl.recordings.writer import Recorder
from risctl.service.control.owner import Owner
from risctl.service.readings.dwells import FATES, Reading, Turn
from risctl.service.readings.scheduler import Pilot

IDLE_S = 0.02
PUBLISH_S = 0.05
MAX_WAITING = 20_000
TELLS_A_ROUND = 2


class ReadingsLoop(threading.Thread):
    """The inlet's consumer, the owner's follower and the boards' witness. Their calls only leave it notes."""

    def __init__(self, owner: Owner, settings: ReadingsSettings, recorder: Recorder | None) -> None:
        super().__init__(name="learner", daemon=True)
        self.settings = settings
        self.beat = time.monotonic()
        self._stopping = False
        self._owner = owner
        self._recorder = recorder
        self._controller = owner.controller
        self._update_s = max(worker.driver.update_s for worker in owner.boards.workers)
        self._pilot = Pilot(owner.surface, settings, self._update_s, self._settle)
        self._decoder = ReadingDecoder(settings.format, settings.kind, settings.scale)
        self._bell = Doorbell()
        self._inbox: deque[tuple[Batch, float]] = deque()
        self._notes: deque[tuple[str, Ticket | None, float]] = deque()
        self._counters = dict.fromkeys(("received", *FATES), 0)
        self._counting = threading.Lock()
        self._rejection: tuple[str, float] | None = None
        self._problems = Throttle()
        self._ready: tuple[Turn, Ticket] | None = None
        self._sent: tuple[Turn, Ticket] | None = None
        self._due = 0.0
        self._parked = True
        self._best: tuple[Controller, Ints] | None = None
        self._best_after = 0
        self._published = 0.0
        self._summary = self._summarise()
        # The learner warns of its problem, and status already shows that.
        warnings.filterwarnings("ignore", module=r"risctl\.service\.readings")
        owner.followers.append(self)
        owner.boards.witness = self

    def status(self) -> dict[str, Any]:
        with self._counting:
            counters = dict(self._counters)
        return self._summary | {
            "counters": counters,
            "pending": counters["received"] - sum(counters[fate] for fate in FATES),
            "last_rejection": self._rejection and self._rejection[0],
        }

    def stop(self) -> None:
        self._stopping = True
        self._bell.ring()
        self.join(0.2)

    def reloaded(self, assembly: Assembly) -> None:
        self.settings = assembly.settings.readings or self.settings

    # On the inlet's thread.

    def take(self, frames: list[bytes], arrived: float) -> None:
        try:
            batch = self._decoder.decode(frames)
        except InputError as error:
            self._reject(1, str(error), arrived)
            return
        if batch.refused:
            self._reject(batch.refused, batch.reason, arrived)
        if not (count := batch.values.size - batch.refused):
            return
        if len(self._inbox) < MAX_WAITING:
            self._count(count, "received")
            self._inbox.append((batch, arrived))
        else:
            self.skipped(count)

    def skipped(self, count: int) -> None:
        self._count(count, "received", "skipped")

    def work(self) -> None:
        """The thread looks in between patterns. Waking it for each reading would only take time from the boards."""

    # With the owner's lock held.

    def cancel(self, outcome: str) -> None:
        self._note("interrupted")

    def restart(self, source: str) -> None:
        self._note("restarted")

    def stand_in(self, controller: Controller) -> Ints | None:
        return None

    def parting(self) -> Ints | None:
        target, best = self._owner.boards.target, self._best
        ours = target is not None and target.source == "probe"
        return best[1] if ours and best and best[0] is self._owner.controller else None

    def leaves(self, at: float) -> None:
        self._notes.append(("leaves", None, at))

    def stands(self, order: Ticket, at: float) -> None:
        self._notes.append(("stands", order, at))
        self._bell.ring()

    def breaks(self) -> None:
        self._note("breaks")

    def _note(self, what: str) -> None:
        self._notes.append((what, None, time.perf_counter()))
        self._bell.ring()

    # On its own thread.

    def run(self) -> None:
        while not self._stopping:
            self.beat = time.monotonic()
            if (wait_s := self._round()) > 0:
                self._bell.wait(wait_s)
        self._pilot.finish()

    def _round(self) -> float:
        """Returns how long there is nothing to do."""
        pilot = self._pilot
        self._read_notes()
        self._show_next()
        now = time.perf_counter()
        self._read_notes()  # After `now` is taken, so that the timeline has all that happened before it.
        for _ in range(len(self._inbox)):
            batch, arrived = self._inbox.popleft()
            stamp = None if batch.time is None else batch.time - unix_time(0)
            pilot.take(batch.values, arrived, stamp, batch.time)
        pilot.advance(now)
        if self._ready is None and not pilot.held:
            self._prepare()
        self._show_next()
        busy = all(pilot.learn() for _ in range(TELLS_A_ROUND))
        if now - self._published > PUBLISH_S:
            self._published = now
            self._publish()
        left_s = self._due - time.perf_counter() if self._ready and pilot.timeline.standing else IDLE_S
        if 0 < left_s < 0.001 and not busy:  # The doorbell's timeout is in whole milliseconds.
            time.sleep(left_s)
        return 0 if busy else math.floor(1000 * min(left_s, IDLE_S)) / 1000

    def _read_notes(self) -> None:
        pilot, owner = self._pilot, self._owner
        if owner.controller is not self._controller:
            self._adopt(owner.controller)
        if self.settings is not pilot.settings:
            pilot.change_limits(self.settings)
        pilot.held = owner.held
        while self._notes:
            what, ticket, at = self._notes.popleft()
            if what == "leaves":
                pilot.timeline.leaves(at)
            elif ticket is not None and ticket.states is not None:
                # After a fault the same ticket stands again, and that is no turn of ours.
                turn = self._sent[0] if self._sent and self._sent[1] is ticket else Turn(ticket.states)
                self._sent = None
                pilot.stands(turn, at)
                self._due = at + turn.dwell_s - self._owner.boards.lead_s()
            else:
                if what == "breaks":
                    pilot.timeline.breaks(at)
                    self._sent = None
                pilot.interrupt()
                self._ready = None
                self._parked = not pilot.told

    def _adopt(self, controller: Controller) -> None:
        if controller.surface.description() != self._controller.surface.description():
            self._pilot.change_surface(controller.surface)
            self._best = self._sent = None
            self._best_after = 0
        elif self._best:
            self._best = (controller, self._best[1])
        self._controller = controller
        self._ready = None

    def _prepare(self) -> None:
        pilot = self._pilot
        began = time.perf_counter()
        turn = pilot.next()
        if turn is not None:
            self._parked = False
        elif self._parked or not pilot.silent:
            return
        else:
            while pilot.learn():
                pass
            turn = Turn(pilot.learner.best())
            self._parked = True
        ticket = Ticket(turn.states, self._controller.surface.encode(turn.states), source="probe")
        ticket.controller = self._controller
        ticket.algorithm = "optimal" if turn.asked else None
        ticket.arrived = ticket.decoded = ticket.started = began
        ticket.ready = time.perf_counter()
        self._ready = (turn, ticket)

    def _show_next(self) -> None:
        owner, timeline = self._owner, self._pilot.timeline
        now = time.perf_counter()
        if self._ready is None or (now < self._due and not self._pilot.silent):
            return
        turn, ticket = self._ready
        with owner.lock:
            boards = owner.boards
            # Nothing can be measured while a board is down, so the others show the best that is known.
            if boards.any_down():
                if (best := self.parting()) is not None and not owner.held:
                    owner.show(best, "best")
                return
            if self._notes or owner.held or owner.controller is not self._controller:
                return
            if boards.target is not None and not boards.stands(boards.target):
                return
            self._ready = None
            ticket.number = next(owner.numbers)
            ticket.force = timeline.standing is None  # The timeline needs a confirmation to start from.
            owner.propose(ticket)
            if ticket.outcome != "unchanged":
                self._sent = (turn, ticket)
                return
        self._pilot.goes_on(turn, now)
        self._due = now + max(turn.dwell_s, self._update_s)

    def _publish(self) -> None:
        pilot = self._pilot
        if pilot.told > self._best_after:
            self._best_after = pilot.told
            self._best = (self._controller, pilot.learner.best())
        self._summary = self._summarise()

    def _summarise(self) -> dict[str, Any]:
        pilot, rejection = self._pilot, self._rejection
        level_db = pilot.level_db()
        random_db = pilot.random_level_db()
        delay_s = pilot.delay_s
        refusing = pilot.silent and rejection and time.perf_counter() - rejection[1] < self.settings.silent_after_s
        return {
            "state": pilot.state,
            "problem": f"every reading is rejected: {rejection[0]}" if refusing and rejection else pilot.problem,
            "level_db": level_db,
            "gain_db": None if level_db is None or random_db is None else level_db - random_db,
            "delay_ms": None if delay_s is None else round(1000 * delay_s, 2),
            "window_ms": pilot.timing and round(1000 * pilot.timing.width_s, 2),
            "delays_found": pilot.searches,
        }

    def _count(self, count: int, *names: str) -> None:
        with self._counting:
            for name in names:
                self._counters[name] += count

    def _reject(self, count: int, reason: str, arrived: float) -> None:
        self._count(count, "received", "rejected")
        self._rejection = (reason, arrived)
        self._problems.log("warning", "reading rejected", reason=reason)

    def _settle(self, reading: Reading, outcome: str, states: Ints | None) -> None:
        self._count(reading.count, outcome)
        if self._recorder:
            value = reading.value if self.settings.kind == "complex" else 10 * math.log10(reading.value.real)
            self._recorder.add_reading(
                self._controller,
                arrival_time=unix_time(reading.arrived),
                time=reading.time,
                reading=value,
                outcome=outcome,
                states=states,
            )
