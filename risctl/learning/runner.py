"""Running any strategy for `track`, the daemon and `compare`, so that a fault in it is named and harms nothing else."""

import json
import sys
import warnings
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Ints, decibels
from risctl.errors import InputError, RisctlError
from risctl.learning.guard import Fault, Guard, caught
from risctl.learning.learner import Learner
from risctl.learning.reading import Kind, ReadingSpec
from risctl.learning.registry import Factory, find_strategy
from risctl.learning.strategy import Status
from risctl.surfaces.surface import Surface

LEVEL_READINGS = 16
"""The level is the mean of so many, as the Learner's is."""
TIME_LIMIT_S = 10.0
"""For each call to a user's class, unless it has a `time_limit_s`. It is ten times a slow receiver's period."""
MAX_TEXT_CHARACTERS = 200


class StrategyFailed(RisctlError):
    """A strategy raised, hung or gave a bad pattern. It is not called again."""


class Runner:
    """A strategy whose patterns are checked, and whose readings are.

    `strategy` is a name for `find_strategy`, or a class. `options` are the Learner's keyword arguments, such as
    `nulls`. Any other strategy refuses those that are set, except `frequencies_hz`, which only shapes the readings.
    `name` is what errors call a class. A user's code runs behind a `Guard`, and what it prints goes to stderr.
    """

    def __init__(
        self,
        strategy: str | Factory,
        surface: Surface,
        kind: Kind = "power",
        seed: int = 0,
        *,
        folder: Path = Path(),
        name: str | None = None,
        **options: Any,
    ) -> None:
        factory = find_strategy(strategy, folder) if isinstance(strategy, str) else strategy
        self.name = name or (strategy if isinstance(strategy, str) else getattr(strategy, "__name__", repr(strategy)))
        self._failure: str | None = None
        self._surface = surface
        self._spec = ReadingSpec(kind, None, options.get("frequencies_hz"))
        self._powers: deque[float] = deque(maxlen=LEVEL_READINGS)
        self.learner = Learner(surface, kind, seed, **options) if factory is Learner else None
        """Our own, which has more to offer than a Strategy."""
        unused = [key for key, value in options.items() if value is not None and key != "frequencies_hz"]
        if unused and not self.learner:
            raise InputError(f"{unused[0]} is a setting of the learner, and strategy {self.name} does not take it")
        self._limit_s = getattr(factory, "time_limit_s", TIME_LIMIT_S)
        if not (_is_number(self._limit_s) and self._limit_s > 0):
            raise InputError(f"strategy {self.name}: time_limit_s must be a number of seconds above 0")
        ours = getattr(factory, "__module__", "").startswith("risctl.learning.")
        self._guard = None if ours else Guard()
        # A copy, because code that works on its arrays in place must not change what checks and scores it.
        given = surface if ours else Surface.from_description(surface.description())
        self._strategy: Any = self.learner or self._call("__init__", lambda: factory(given, kind=kind, seed=seed))

    def ask(self) -> Ints:
        return self.learner.ask() if self.learner else self._pattern("ask")

    def tell(self, states: Ints, reading: ArrayLike, receiver: int | None = None) -> None:
        """A reading that is none raises InputError, and the strategy never sees it.

        Only the learner takes one `receiver`'s reading alone. Any other strategy has refused the option `receivers`.
        """
        if self.learner:
            self.learner.tell(states, reading, receiver)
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
        status.update(Status(levels_db=None, advice=None, direction=None, direction_note=None))
        status.update(self._call("status", self._own_status))
        return status

    def _own_status(self) -> Any:
        method = getattr(self._strategy, "status", None)
        return _checked_status(method()) if callable(method) else {}

    def _pattern(self, method: str) -> Ints:
        def checked() -> Ints:
            pattern = getattr(self._strategy, method)()
            try:
                return self._surface.checked(pattern)
            except (ValueError, TypeError) as error:
                raise Fault(f"gave a bad pattern: {'None' if pattern is None else error}") from None

        states: Ints = self._call(method, checked)
        return states

    def _call(self, method: str, call: Callable[[], Any]) -> Any:
        if self._failure:
            raise StrategyFailed(self._failure)
        try:
            if self._guard is None:
                return caught(call)
            return self._guard.call(call, self._limit_s, "if it needs longer, set time_limit_s in its class")
        except Fault as fault:
            self._failure = f"strategy {self.name}: {method}() {fault}"
            raise StrategyFailed(self._failure) from fault


def _checked_status(given: Any) -> dict[str, Any]:
    """The keys of a Status, as plain values. Any others are left out."""
    if not isinstance(given, dict):
        raise Fault(f"must give a dict; got {given!r:.60}")
    try:
        plain = json.loads(json.dumps(given, allow_nan=False, default=_plain))
    except (TypeError, ValueError) as error:
        raise Fault(f"gave what JSON cannot hold: {error}") from None
    status: dict[str, Any] = {}
    for key, value in plain.items():
        if value is None or key not in Status.__annotations__:
            continue
        if key in ("state", "problem", "advice", "direction_note"):
            if not isinstance(value, str):
                raise Fault(f"must give text for {key}; got {value!r:.60}")
            if value:
                status[key] = value[:MAX_TEXT_CHARACTERS]
        elif key in ("gains_db", "levels_db", "direction"):
            if not (isinstance(value, list) and all(map(_is_number, value))):
                raise Fault(f"must give a list of numbers for {key}; got {value!r:.60}")
            status[key] = tuple(map(float, value))
        elif _is_number(value):
            status[key] = float(value)
        else:
            raise Fault(f"must give a number for {key}; got {value!r:.60}")
    return status


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{value!r:.60}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max
