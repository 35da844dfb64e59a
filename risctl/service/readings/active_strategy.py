"""The strategy that the daemon runs. A fault in it becomes a state, where `Runner` raises an error."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.config.settings import ReadingsSettings
from risctl.errors import InputError, RisctlError
from risctl.journal import log
from risctl.learning.learner import Learner
from risctl.learning.registry import Factory
from risctl.learning.runner import Runner, StrategyFailed
from risctl.learning.strategy import Status
from risctl.service.readings.markers import Channel
from risctl.surfaces.surface import Surface

T = TypeVar("T")


class ActiveStrategy:
    """It is built at its first use, on the thread that uses it. After a `failure`, it gives no more patterns."""

    def __init__(self, factory: Factory, surface: Surface, settings: ReadingsSettings, goal: dict[str, Any]) -> None:
        self.factory = factory
        self.goal = goal
        self.refusal: str | None = None
        """Why the last reading was not taken."""
        self.failure: str | None = None
        self.last_asked: Ints | None = None
        self.busy = False
        """A call to a user's class is under way. It has a time limit of its own."""
        self._surface = surface
        self._settings = settings
        self._runner: Runner | None = None
        self._saved: Learner | None = None
        self._status: Status | None = None

    @property
    def is_learner(self) -> bool:
        return self._settings.strategy == "learner"

    @property
    def learner(self) -> Learner | None:
        return self._runner.learner if self._runner else None

    @property
    def restored(self) -> bool:
        return self._saved is not None

    def start_from(self, saved: Learner | None) -> None:
        """What an earlier run learned. Call it before the first use."""
        self._saved = saved

    def limit(self, settings: ReadingsSettings) -> None:
        self._settings = settings
        if self.learner:
            self.learner.limit(settings.max_probe_db, settings.rest_drop_db)

    def ask(self) -> Ints | None:
        if (states := self._call(Runner.ask)) is not None:
            self.last_asked = states
        return states

    def tell(self, states: Ints, reading: complex | Complexes, receiver: int) -> str:
        """Returns the reading's outcome."""
        self._status = self.refusal = None
        try:
            self._call(lambda runner: runner.tell(states, reading, receiver if "receivers" in self.goal else None))
        except InputError as error:
            self.refusal = f"the strategy refuses the readings: {error}"
            if self._saved and np.ndim(reading):  # It was learned from other subcarriers.
                self._saved = self._runner = None
            return "rejected"
        return "failed" if self.failure else "used"

    def best(self) -> Ints | None:
        return self._call(Runner.best)

    def status(self) -> Status:
        if self._status is None:
            self._status = self._call(Runner.status)
        if self.failure or self._status is None:
            return Status(state="failed", problem=self.failure, level_db=None, gain_db=None, gains_db=None)
        return self._status

    def learns_nothing(self) -> bool:
        """A wrong delay may be why. A problem beside a confirmed focus, such as saturation, is not of that kind."""
        status = self.status()
        return bool(status["problem"]) and status["state"] != "tracking"

    def levels_db(self, receiver: int) -> tuple[float | None, float | None]:
        """The receiver's level, and its gain over random patterns."""
        status = self.status()
        if "receivers" not in self.goal:
            return status["level_db"], status["gain_db"]
        levels, gains = status.get("levels_db"), status.get("gains_db")
        return levels[receiver] if levels else None, gains[receiver] if gains else None

    def is_null(self, receiver: int) -> bool:
        return receiver in self.goal.get("nulls", ())

    def channel(self, receiver: int) -> Channel | None:
        """Only the learner has one, and only once it has focused."""
        learner = self.learner
        if not learner or learner.state != "tracking":
            return None
        try:
            h0, h = learner.channel()
        except RisctlError:  # It has just started again.
            return None
        h0 = np.reshape(h0, (self.goal.get("receivers", 1), -1))
        h = h.reshape(*h0.shape, -1)
        return (h0[receiver], h[receiver]) if h[receiver].any() else None

    def _call(self, call: Callable[[Runner], T]) -> T | None:
        if self.failure:
            return None
        self.busy = not self.factory.__module__.startswith("risctl.learning.")
        try:
            if self._runner is None:
                settings = self._settings
                self._runner = Runner(
                    self.factory, self._surface, settings.kind, name=settings.strategy, tx_m=settings.tx_m, **self.goal
                )
                self._runner.learner = self._saved or self._runner.learner
                self.limit(settings)
            return call(self._runner)
        except RisctlError as error:
            if self._runner and not isinstance(error, StrategyFailed):
                raise
            self.failure = f"{error}; `risctl reload` tries it again"
            log.error("strategy failed", reason=self.failure)
            return None
        finally:
            self.busy = False
