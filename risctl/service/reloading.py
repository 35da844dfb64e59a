"""Taking new profiles and solver settings while the boards stay connected."""

import threading
from collections.abc import Callable
from concurrent.futures import Future

from risctl.errors import CommandError, InputError
from risctl.schema import located
from risctl.service.controller import Controller
from risctl.service.holding import Holding
from risctl.service.logs import log
from risctl.service.notify import Notifier
from risctl.service.setup import Setup, load_setup, needs_restart
from risctl.service.tracker import Tracker


class Reloader:
    """Files are read and the solver warmed up on another thread; `poll` swaps them in on the control thread."""

    def __init__(
        self, setup: Setup, tracker: Tracker, holding: Holding, notifier: Notifier, wake: Callable[[], None]
    ) -> None:
        self.setup = setup
        self.error: str | None = None
        self._tracker, self._holding, self._notifier, self._wake = tracker, holding, notifier, wake
        self._next: Future[list[str]] | None = None
        self._running: tuple[Future[tuple[Setup, Controller]], Future[list[str]]] | None = None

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
                log.info("reloaded", warnings=self.setup.warnings)
                answer.set_result(self.setup.warnings)
            self._notifier.send("READY=1")  # Also after a refusal, or systemd would wait for ever.
        if self._next and not self._running:
            self._notifier.reloading()
            self._running, self._next = (Future(), self._next), None
            threading.Thread(target=self._prepare, args=(self._running[0],), name="reload", daemon=True).start()

    def _prepare(self, prepared: "Future[tuple[Setup, Controller]]") -> None:
        try:
            setup = load_setup(self.setup.path)
            if changes := needs_restart(self.setup, setup):
                raise InputError(f"{setup.path}: changing {', '.join(changes)} needs a restart")
            controller = Controller(setup.surface, setup.settings.solver)
            controller.warm_up()
            prepared.set_result((setup, controller))
        except Exception as error:
            prepared.set_exception(error)
        self._wake()

    def _adopt(self, setup: Setup, controller: Controller) -> None:
        tracker, lease = self._tracker, self._holding.lease
        with tracker.lock:
            pattern = tracker.pattern()
            with located("the held pattern does not fit the new profile, so resume first: "):
                for kept in (pattern if tracker.held else None, lease.previous if lease else None):
                    if kept is not None:
                        setup.surface.checked(kept)
            self.setup, tracker.controller = setup, controller
            if pattern is not None:
                # The wiring or the codes may have changed, so the same states can mean other bytes.
                try:
                    tracker.show(setup.surface.checked(pattern), "reload")
                except InputError:
                    if estimate := tracker.followed and tracker.followed.estimate:
                        tracker.show(controller.decide(estimate.values, algorithm="optimal").states, "reload")
                    else:
                        setup.warnings.append("the pattern does not fit the new boards, so they show state 0")
                        tracker.show(pattern * 0, "reload")
            if not tracker.held:
                tracker.resume("reload")
