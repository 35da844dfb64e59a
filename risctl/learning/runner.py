"""Running any strategy for `track`, the daemon and `compare`, so that a fault in it is named and harms nothing else."""

import traceback
import warnings
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Ints, decibels
from risctl.errors import InputError, RisctlError
from risctl.learning.learner import Learner
from risctl.learning.reading import Kind, ReadingSpec
from risctl.learning.registry import Factory, find_strategy
from risctl.learning.strategy import Status
from risctl.surfaces.surface import Surface

LEVEL_READINGS = 16
"""The level is the mean of so many, as the Learner's is."""


class StrategyFailed(RisctlError):
    """A strategy raised, hung or gave a bad pattern. It is not called again."""


class Runner:
    """A strategy whose patterns are checked, and whose readings are.

    `strategy` is a name for `find_strategy`, or a class. `options` are the Learner's keyword arguments, such as
    `nulls`. Any other strategy refuses those that are set, except `frequencies_hz`, which only shapes the readings.
    """

    def __init__(
        self,
        strategy: str | Factory,
        surface: Surface,
        kind: Kind = "power",
        seed: int = 0,
        *,
        folder: Path = Path(),
        **options: Any,
    ) -> None:
        factory = find_strategy(strategy, folder) if isinstance(strategy, str) else strategy
        self.name = strategy if isinstance(strategy, str) else getattr(strategy, "__name__", repr(strategy))
        self._surface = surface
        self._spec = ReadingSpec(kind, None, options.get("frequencies_hz"))
        self._powers: deque[float] = deque(maxlen=LEVEL_READINGS)
        self.learner = Learner(surface, kind, seed, **options) if factory is Learner else None
        """Our own, which has more to offer than a Strategy."""
        unused = [key for key, value in options.items() if value is not None and key != "frequencies_hz"]
        if unused and not self.learner:
            raise InputError(f"{unused[0]} is a setting of the learner, and strategy {self.name} does not take it")
        self._strategy: Any = self.learner or self._call("__init__", lambda: factory(surface, kind=kind, seed=seed))

    def ask(self) -> Ints:
        return self.learner.ask() if self.learner else self._pattern("ask")

    def tell(self, states: Ints, reading: ArrayLike) -> None:
        """A reading that is none raises InputError, and the strategy never sees it."""
        if self.learner:
            self.learner.tell(states, reading)
            return
        values = self._spec.check(reading)
        self._spec = self._spec.with_shape(values.shape)
        self._powers.append(float(self._spec.powers(values).mean()))
        self._call("tell", lambda: self._strategy.tell(states.copy(), values.item() if values.size == 1 else values))

    def best(self) -> Ints:
        if self.learner is None:
            return self._pattern("best")
        with warnings.catch_warnings(action="ignore"):  # It warns of its problem, which `status` gives.
            return self.learner.best()

    def status(self) -> Status:
        """With every key. A strategy that does not say how it stands is "running"."""
        if self.learner:
            return self.learner.status()
        level_db = float(decibels(np.mean(self._powers))) if self._powers else None
        status = Status(state="running", problem=None, level_db=level_db, gain_db=None, gains_db=None)
        if hasattr(self._strategy, "status"):
            self._call("status", lambda: status.update(self._strategy.status()))
        return status

    def _pattern(self, method: str) -> Ints:
        pattern = self._call(method, getattr(self._strategy, method))
        try:
            return self._surface.checked(pattern)
        except InputError as error:
            raise StrategyFailed(f"strategy {self.name}: {method}() gave a bad pattern: {error}") from None

    def _call(self, method: str, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise StrategyFailed(
                f"strategy {self.name}: {method}() raised {type(error).__name__}: {error} "
                f"({place.filename}, line {place.lineno})"
            ) from error
