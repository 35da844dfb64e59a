"""The thread that runs the scheduler against the real boards and the real clock."""

import math
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

from risctl.arrays import Complexes, Ints
from risctl.boards.doorbell import Doorbell
from risctl.config.assembly import Assembly
from risctl.decisions.controller import Controller
from risctl.decisions.ticket import Ticket, unix_time
from risctl.errors import InputError
from risctl.journal import Throttle
from risctl.learning.registry import Factory
from risctl.learning.strategy import Status
from risctl.messages.reading_wire import Batch, ReadingDecoder
from risctl.recordings.writer import Recorder
from risctl.service.control.owner import Owner
from risctl.service.link_status import measured_band
from risctl.service.readings.delay import Timing
from risctl.service.readings.dwells import OUTCOMES, Dwell, Reading, as_reading
from risctl.service.readings.matcher import Matcher
from risctl.service.readings.saved_learning import SavedLearning
from risctl.service.readings.scheduler import PREPARE_S, SILENT, Scheduler
from risctl.service.readings.senders import MERGED, Senders
from risctl.surfaces.surface import Surface

IDLE_S = 0.02
"""The longest that a reading waits to be looked at, as its arrival wakes nobody."""
PUBLISH_S = 0.05
"""Status and the best pattern are renewed once for each tick of the control thread."""
MAX_WAITING = 20_000
"""Messages: 20 s of a receiver that sends 1,000 a second. Any more are skipped, which bounds the memory."""
SAVE_S = 30.0
"""A crash loses no more than this much learning, and an SD card bears a small write this often."""
TELLS_A_ROUND = 2
"""A round asks for one pattern, so two for each receiver catch up with a backlog and still keep the boards busy."""


class ReadingsLoop(threading.Thread):
    """The socket reader's consumer, the owner's follower and the boards' witness. Their calls only leave it notes."""

    def __init__(self, owner: Owner, assembly: Assembly, recorder: Recorder | None) -> None:
        super().__init__(name="learner", daemon=True)
        settings, factory, goal = assembly.settings.readings, assembly.strategy, assembly.settings.goal
        assert settings and factory
        self.settings = settings
        self._reloads: deque[Assembly] = deque()
        self._beat = time.monotonic()
        self._epoch = unix_time(0)
        """Taken once, so that setting this host's wall clock does not move the stamps."""
        self._stopping = False
        self._owner = owner
        self._recorder = recorder
        self._controller = owner.controller
        self._update_s = max(worker.driver.update_s for worker in owner.boards.workers)
        self._scheduler = Scheduler(owner.surface, settings, factory, self._update_s, self._settle, goal)
        matchers = self._scheduler.matchers
        self.connected: Callable[[], int] = lambda: 1
        """How many senders are."""
        self._senders = Senders(settings)
        self._saved = SavedLearning(owner.file.path, settings.receivers)
        self._saved_timings: dict[int, Timing] = {}
        self._saved_at = (-math.inf, 0)
        """The time, and the count of dwells told."""
        for matcher in matchers if settings.delay_ms == "auto" else ():
            matcher.remembered = self._saved.timing(owner.surface, matcher.number)
        if self._scheduler.strategy.is_learner:
            self._scheduler.strategy.start_from(self._saved.learner(owner.surface, settings, goal))
        self._decoder = ReadingDecoder(settings.format, settings.kind, settings.scale)
        self._bell = Doorbell()
        self._inbox: deque[tuple[Batch, float, int]] = deque()
        self._notes: deque[tuple[str, Ticket | None, float]] = deque()
        self._counters = dict.fromkeys(("received", *OUTCOMES), 0)
        self._used = [0] * len(matchers)
        self._recorded: dict[int, Ints | None] = {}
        """Each receiver's pattern whose CSI was last recorded."""
        self._packets: dict[int, Complexes | None] = {}
        """Each receiver's newest CSI."""
        self.problems: dict[str, str] = {}
        """What keeps it from learning, by place. Silence and rejected messages are judged by `Problems`."""
        self._counting = threading.Lock()
        self._rejection: tuple[str, float] | None = None
        self._problems = Throttle()
        self._ready: tuple[Dwell, Ticket] | None = None
        self._sent: tuple[Dwell, Ticket] | None = None
        self._due = 0.0
        self._parked = not self._scheduler.has_learned
        self._best: tuple[Controller, Ints] | None = None
        self._best_after = -1
        self._published = 0.0
        self._summary = self._summarise(started=False)
        # The learner warns of its problem, and status already shows that.
        warnings.filterwarnings("ignore", module=r"risctl\.service\.readings")
        owner.followers.append(self)
        owner.boards.witness = self

    @property
    def beat(self) -> float:
        """When it last made progress. A wait for a user's strategy counts, as that has its own time limit."""
        return time.monotonic() if self._scheduler.strategy.busy else self._beat

    def status(self) -> dict[str, Any]:
        with self._counting:
            counters = dict(self._counters)
        return self._summary | {
            "counters": counters,
            "pending": counters["received"] - sum(counters[outcome] for outcome in OUTCOMES),
            "last_rejection": self._rejection and self._rejection[0],
            "unknown_receivers": self._senders.unknown,
        }

    def silent_after_s(self) -> float:
        """The stream is silent once even its slowest receiver is overdue."""
        return max(matcher.silent_after_s() for matcher in self._scheduler.matchers)

    def stop(self) -> None:
        self._stopping = True
        self._bell.ring()
        self.join(0.2)

    def unsaved(self) -> bool:
        return self.is_alive() or self._saved.unsaved()

    def reloaded(self, assembly: Assembly) -> None:
        self._reloads.append(assembly)
        self._bell.ring()

    # On the socket reader's thread.

    def take(self, frames: list[bytes], arrived: float) -> None:
        try:
            batch = self._decoder.decode(frames)
            receiver = self._senders.number(batch, frames, arrived)
        except InputError as error:
            self._reject(1, str(error), arrived)
            return
        if batch.refused:
            self._reject(batch.refused, batch.reason, arrived)
        if not (count := len(batch.values) - batch.refused):
            return
        if len(self._inbox) < MAX_WAITING:
            self._count(count, "received")
            self._inbox.append((batch, arrived, receiver))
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
            self._beat = time.monotonic()
            if (wait_s := self._round()) > 0:
                self._bell.wait(wait_s)
        self._scheduler.finish()
        self._save(math.inf)

    def _round(self) -> float:
        """Returns how long there is nothing to do."""
        scheduler = self._scheduler
        self._read_notes()
        self._show_next()
        now = time.perf_counter()
        self._read_notes()  # After `now` is taken, so that the timeline has all that happened before it.
        for _ in range(len(self._inbox)):
            batch, arrived, receiver = self._inbox.popleft()
            stamp = None if batch.time is None else batch.time - self._epoch
            scheduler.take(batch.values, arrived, stamp, batch.time, receiver)
        scheduler.advance(now)
        left_s = self._sent[0].dwell_s if self._sent else self._due - now
        if self._ready is None and not scheduler.matcher.held and left_s < PREPARE_S:
            self._prepare()
        self._show_next()
        busy = all(scheduler.learn() for _ in range(TELLS_A_ROUND * len(scheduler.matchers)))
        if now - self._published > PUBLISH_S:
            self._published = now
            self._publish()
            self._save(now)
        left_s = self._due - time.perf_counter() if self._ready and scheduler.timeline.standing else IDLE_S
        if 0 < left_s < 0.001 and not busy:  # The doorbell's timeout is in whole milliseconds.
            time.sleep(left_s)
        return 0 if busy else math.floor(1000 * min(left_s, IDLE_S)) / 1000

    def _read_notes(self) -> None:
        scheduler, owner = self._scheduler, self._owner
        if owner.controller is not self._controller:
            self._adopt(owner.controller)
        while self._reloads:
            self._reload(self._reloads.popleft())
        for matcher in scheduler.matchers:
            matcher.held = owner.held
        while self._notes:
            what, ticket, at = self._notes.popleft()
            if what == "leaves":
                scheduler.timeline.leaves(at)
            elif ticket is not None and ticket.states is not None:
                # After a fault the same ticket stands again, and that is no dwell of ours.
                dwell = self._sent[0] if self._sent and self._sent[1] is ticket else Dwell(ticket.states)
                self._sent = None
                scheduler.stands(dwell, at)
                self._due = at + dwell.dwell_s - self._owner.boards.lead_s()
            else:
                if what == "breaks":
                    scheduler.timeline.breaks(at)
                    self._sent = None
                for matcher in scheduler.matchers:
                    matcher.interrupt()
                self._ready = None
                self._due = 0.0
                self._parked = not scheduler.has_learned

    def _adopt(self, controller: Controller) -> None:
        if controller.surface.description() != self._controller.surface.description():
            self._start_again(controller.surface, self._scheduler.strategy.factory, self._scheduler.strategy.goal)
        elif self._best:
            self._best = (controller, self._best[1])
        self._controller = controller
        self._ready = None

    def _reload(self, assembly: Assembly) -> None:
        """A user's file was run afresh, so its class is a new one. Ours keep what they have learned."""
        settings, factory, strategy = assembly.settings.readings, assembly.strategy, self._scheduler.strategy
        assert settings and factory
        self.settings = settings
        self._scheduler.change_limits(settings)
        if strategy.failure or factory is not strategy.factory or assembly.settings.goal != strategy.goal:
            self._start_again(self._controller.surface, factory, assembly.settings.goal)

    def _start_again(self, surface: Surface, factory: Factory, goal: dict[str, Any]) -> None:
        self._scheduler.start_again(surface, factory, goal)
        self._best = self._sent = self._ready = None
        self._best_after = 0

    def _prepare(self) -> None:
        scheduler = self._scheduler
        began = time.perf_counter()
        dwell = scheduler.next()
        if dwell is not None:
            self._parked = False
        elif self._parked or (scheduler.heard and not scheduler.strategy.failure):
            return
        else:
            while scheduler.learn():
                pass
            self._parked = True
            best = scheduler.strategy.best()
            # After a fault, its last good pattern stands, and not a marker's dip.
            if (states := scheduler.strategy.last_asked if best is None else best) is None:
                return
            dwell = Dwell(states)
        ticket = Ticket(dwell.states, self._controller.surface.encode(dwell.states), source="probe")
        ticket.controller = self._controller
        ticket.algorithm = "optimal" if dwell.asked and scheduler.strategy.is_learner else None
        ticket.arrived = ticket.decoded = ticket.started = began
        ticket.ready = time.perf_counter()
        self._ready = (dwell, ticket)

    def _show_next(self) -> None:
        owner, timeline = self._owner, self._scheduler.timeline
        now = time.perf_counter()
        if self._ready is None or (now < self._due and self._ready[0].dwell_s):
            return
        dwell, ticket = self._ready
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
                self._sent = (dwell, ticket)
                return
        self._scheduler.goes_on(dwell, now)
        self._due = now + max(dwell.dwell_s, self._update_s)

    def _publish(self) -> None:
        scheduler = self._scheduler
        if scheduler.has_learned and scheduler.told > self._best_after:
            self._best_after = scheduler.told
            if (best := scheduler.strategy.best()) is not None:
                self._best = (self._controller, best)
        scheduler.expects_readings = self.connected() > 0 and not (self._rejection and scheduler.matcher.heard < 0)
        self._summary = self._summarise(started=True)

    def _save(self, now: float) -> None:
        """Only what was confirmed is worth starting from."""
        scheduler, surface = self._scheduler, self._controller.surface
        for number, timing in enumerate(matcher.timing for matcher in scheduler.matchers):
            if timing and timing.extremes and timing is not self._saved_timings.get(number):
                self._saved_timings[number] = timing
                self._saved.save_timing(timing, surface, number)
        learner = scheduler.strategy.learner
        at, told = self._saved_at
        if learner and now - at > SAVE_S and scheduler.told != told and scheduler.has_focus:
            self._saved_at = (now, scheduler.told)
            self._saved.save_learner(learner)

    def _summarise(self, started: bool) -> dict[str, Any]:
        """Until this thread has `started`, the strategy is left alone: a user's code must run on no other."""
        scheduler, rejection, now = self._scheduler, self._rejection, time.perf_counter()
        own, problem = (scheduler.strategy.status(), scheduler.problem) if started else (Status(), None)
        places: dict[str, str] = {}
        for name, text in scheduler.problems if started else ():
            if text != SILENT:
                places.setdefault(f"receiver {name}" if name else "learning", text)
        lately = rejection and now - rejection[1] < self.settings.silent_after_s
        if rejection and lately and not scheduler.heard and not scheduler.strategy.failure:
            problem = f"every reading is rejected: {rejection[0]}"
        elif doubt := self._senders.problem(self.connected(), now):
            problem = "; ".join(filter(None, [doubt, problem]))
            places |= {"senders": doubt} if doubt == MERGED else {}
        self.problems = places
        receivers = [self._describe(matcher, started) for matcher in scheduler.matchers]
        return receivers[scheduler.matcher.number] | {
            "strategy": self.settings.strategy,
            "state": scheduler.state,
            "problem": problem,
            "advice": own.get("advice"),
            "direction": own.get("direction"),
            "direction_note": own.get("direction_note"),
            "receivers": [
                {
                    "name": name,
                    "null": scheduler.strategy.is_null(m.number),
                    "state": scheduler.state_of(m),
                    "used": used,
                }
                | keys
                for name, m, used, keys in zip(
                    self.settings.receivers, scheduler.matchers, self._used, receivers, strict=False
                )
            ],
        }

    def _describe(self, matcher: Matcher, started: bool) -> dict[str, Any]:
        level_db, delay_s = matcher.level_db(), matcher.delay_s
        told_db, gain_db = self._scheduler.strategy.levels_db(matcher.number) if started else (None, None)
        return {
            "level_db": level_db,
            "gain_db": None if level_db is None or told_db is None or gain_db is None else level_db - told_db + gain_db,
            "level_age_s": time.perf_counter() - matcher.heard if math.isfinite(matcher.heard) else None,
            "band": None if matcher.silent else measured_band(self._packets.get(matcher.number)),
            "delay_ms": None if delay_s is None else round(1000 * delay_s, 2),
            "window_ms": matcher.timing and round(1000 * matcher.timing.width_s, 2),
            "delays_found": matcher.searches,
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
        self._packets[reading.receiver] = reading.packet
        packet = None
        if states is not None:
            self._used[reading.receiver] += reading.count
            if states is not self._recorded.get(reading.receiver):  # One packet for each showing bounds the recording.
                self._recorded[reading.receiver], packet = states, reading.packet
        if self._recorder:
            self._recorder.add_reading(
                self._controller,
                arrival_time=unix_time(reading.arrived),
                time=reading.time,
                reading=as_reading(reading.value),
                outcome=outcome,
                states=states,
                receiver=self.settings.receivers[reading.receiver] if self.settings.receivers else None,
                csi=packet,
            )
