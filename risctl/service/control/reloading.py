"""Taking new profiles and solver settings while the boards stay connected."""

import threading
from collections.abc import Callable
from concurrent.futures import Future

from risctl.config.assembly import Assembly, assemble, needs_restart
from risctl.decisions.controller import Controller
from risctl.errors import CommandError, InputError
from risctl.journal import log
from risctl.schema import located
from risctl.service.control.holding import Holding
from risctl.service.notify import Notifier
from risctl.service.tracker import Tracker


class Reloader:
    """Files are read and the solver warmed up on another thread; `poll` swaps them in on the control thread."""

    def __init__(
        self, assembly: Assembly, tracker: Tracker, holding: Holding, notifier: Notifier, wake: Callable[[], None]
    ) -> None:
        self.assembly = assembly
        self.error: str | None = None
        self._tracker, self._holding, self._notifier, self._wake = tracker, holding, notifier, wake
        self._next: Future[list[str]] | None = None
        self._running: tuple[Future[tuple[Assembly, Controller]], Future[list[str]]] | None = None

    def request(self) -> "Future[list[str]]":
        """Resolves to the new config's warnings. A reload already under way read the file too early to count."""
        self._next = self._next or Future()
        self._wake()
        return self._next

    def poll(self) -> None:
        if self._running and self._running[0].done():
            (prepared, answer), self._running = self._running, None
            try:
                self._adopt(*prepared.result())
            except Exception as error:
                self.error = str(error) if isinstance(error, InputError) else repr(error)
                log.error("reload refused; the old settings keep running", reason=self.error)
                answer.set_exception(CommandError("invalid_config", f"{self.error}\nThe old settings keep running."))
            else:
                self.error = None
                log.info("reloaded", warnings=self.assembly.warnings)
                answer.set_result(self.assembly.warnings)
            self._notifier.send("READY=1")  # Also after a refusal, or systemd would wait for ever.
        if self._next and not self._running:
            self._notifier.reloading()
            self._running, self._next = (Future(), self._next), None
            threading.Thread(target=self._prepare, args=(self._running[0],), name="reload", daemon=True).start()

    def _prepare(self, prepared: "Future[tuple[Assembly, Controller]]") -> None:
        try:
            assembly = assemble(self.assembly.path)
            if changes := needs_restart(self.assembly, assembly):
                raise InputError(f"{assembly.path}: changing {', '.join(changes)} needs a restart")
            controller = Controller(assembly.surface, assembly.settings.solver)
            controller.warm_up()
            prepared.set_result((assembly, controller))
        except Exception as error:
            prepared.set_exception(error)
        self._wake()

    def _adopt(self, assembly: Assembly, controller: Controller) -> None:
        tracker, lease = self._tracker, self._holding.lease
        with tracker.lock:
            pattern = tracker.pattern()
            with located("the held pattern does not fit the new profile, so resume first: "):
                for kept in (pattern if tracker.held else None, lease.previous if lease else None):
                    if kept is not None:
                        assembly.surface.checked(kept)
            self.assembly, tracker.controller = assembly, controller
            if pattern is not None:
                # The wiring or the codes may have changed, so the same states can mean other bytes.
                try:
                    tracker.show(assembly.surface.checked(pattern), "reload")
                except InputError:
                    if estimate := tracker.followed and tracker.followed.estimate:
                        tracker.show(controller.decide(estimate.values, algorithm="optimal").states, "reload")
                    else:
                        assembly.warnings.append("the pattern does not fit the new boards, so they show state 0")
                        tracker.show(pattern * 0, "reload")
            if not tracker.held:
                tracker.resume("reload")
