"""Taking new profiles, solver settings and an objective while the boards stay connected."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from risctl.config.assembly import Assembly, assemble, needs_restart
from risctl.decisions.controller import Controller
from risctl.errors import CommandError, InputError, RisctlError
from risctl.journal import log
from risctl.service.control.owner import Owner
from risctl.service.notify import Notifier


@dataclass
class _Attempt:
    tokens: set[str | None] = field(default_factory=set)
    """The leases of those who asked."""
    prepared: "Future[tuple[Assembly, Controller]]" = field(default_factory=Future)
    answer: "Future[list[str]]" = field(default_factory=Future)


class Reloader:
    """Files are read and the solver warmed up on another thread; `poll` swaps them in on the control thread."""

    def __init__(self, assembly: Assembly, owner: Owner, notifier: Notifier, wake: Callable[[], None]) -> None:
        self.assembly = assembly
        self.error: str | None = None
        self.count = 0
        self.adopted: Callable[[Assembly], None] | None = None
        self._owner = owner
        self._notifier = notifier
        self._wake = wake
        self._next: _Attempt | None = None
        self._running: _Attempt | None = None

    def request(self, token: str | None = None) -> "Future[list[str]]":
        """Resolves to the new config's warnings. A reload already under way read the file too early to count."""
        self._next = self._next or _Attempt()
        self._next.tokens.add(token)
        self._wake()
        return self._next.answer

    def poll(self) -> None:
        if self._running and self._running.prepared.done():
            self._finish(self._running)
            self._running = None
            self._notifier.send("READY=1")  # Also after a refusal, or systemd would wait for ever.
        if self._next and not self._running:
            self._notifier.reloading()
            self._running, self._next = self._next, None
            threading.Thread(target=self._prepare, args=(self._running.prepared,), name="reload", daemon=True).start()

    def _finish(self, attempt: _Attempt) -> None:
        try:
            assembly, controller = attempt.prepared.result()
            warnings = assembly.warnings + self._owner.adopt(controller, attempt.tokens)
        except Exception as error:
            self.error = str(error) if isinstance(error, RisctlError) else repr(error)
            log.error("reload refused; the old settings keep running", reason=self.error)
            code = error.code if isinstance(error, CommandError) else "invalid_config"
            attempt.answer.set_exception(CommandError(code, f"{self.error}\nThe old settings keep running."))
        else:
            self.assembly = assembly
            self.error = None
            self.count += 1
            if self.adopted:
                self.adopted(assembly)
            log.info("reloaded", warnings=warnings)
            attempt.answer.set_result(warnings)

    def _prepare(self, prepared: "Future[tuple[Assembly, Controller]]") -> None:
        try:
            assembly = assemble(self.assembly.path)
            if changes := needs_restart(self.assembly, assembly):
                raise InputError(f"{assembly.path}: changing {', '.join(changes)} needs a restart")
            controller = Controller(assembly.surface, assembly.settings.solver, objective=assembly.settings.objective)
            controller.warm_up()
            prepared.set_result((assembly, controller))
        except Exception as error:
            prepared.set_exception(error)
        self._wake()
