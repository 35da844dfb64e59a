"""Learning the channel from one reading a pattern, while the link stays up. docs/reference/method.md explains how."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError, RisctlError
from risctl.learning.link_monitor import OPENING
from risctl.learning.one_link import OneLink
from risctl.learning.reading import ReadingSpec
from risctl.learning.several_links import SeveralLinks
from risctl.learning.strategy import Status
from risctl.learning.unknowns import Unknowns

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

BOLDNESS = 0.7
"""Probes differ from the best pattern as a channel would that is wrong by this share of its standard deviation."""
PROBE_DB = {"learning": 2.5, "tracking": 0.7}
"""The most that probes may cost on average, unless the user allows less."""


class Learner:
    """Finds the best pattern from a receiver's readings alone, and follows it as the channel changes.

    Show what `ask` gives, and `tell` what was read: a power in dB against any reference, or with `kind="complex"` a
    complex response. It finds the noise, the scale and the rate of change by itself. Expect a focus after about three
    readings for each element, or group of elements. `limit` explains its two arguments. Not for several threads.

    A reading may also be (receivers,) or (receivers, frequencies), or a plain sweep if `frequencies_hz` is given. The
    arguments from `objective` on then mean what they do for `Surface.optimise`. It takes up to 16 receivers, and uses
    an even spread of up to 16 frequencies, or 32 values in all.

    >>> surface = risctl.Surface.from_profile("ideal-1bit", rows=4, columns=4)
    >>> h = np.exp(1j * np.arange(16) ** 2)  # The true channel, which only the receiver sees.
    >>> learner = risctl.Learner(surface)
    >>> for _ in range(200):
    ...     states = learner.ask()
    ...     learner.tell(states, 10 * np.log10(surface.power(2, h, states)))
    >>> surface.power(2, h, learner.best()) / surface.solve(2, h).power > 0.8
    True
    """

    def __init__(
        self,
        surface: Surface,
        kind: Literal["power", "complex"] = "power",
        seed: int = 0,
        *,
        max_probe_db: float | None = None,
        rest_drop_db: float | None = None,
        objective: str = "power",
        weights: ArrayLike | None = None,
        nulls: Sequence[int] = (),
        null_db: float = -40,
        noise: ArrayLike | None = None,
        frequencies_hz: ArrayLike | None = None,
    ) -> None:
        if not hasattr(surface, "group_coefficients"):
            raise InputError("a Learner takes a Surface; get one from risctl.Surface.from_profile or Client.surface")
        if kind not in ("power", "complex") or seed < 0:
            raise InputError('kind is "power" or "complex", and seed is not negative')
        self._surface = surface
        self._coherent = kind == "complex"
        self._rng = np.random.default_rng(seed)
        self._unknowns = Unknowns(surface)
        self._links: OneLink | SeveralLinks = OneLink(self._unknowns, self._coherent, self._rng)
        self._shape: tuple[int, ...] | None = None
        """Of the first reading, which says how many links there are."""
        self._objective = partial(
            Objective, objective=objective, weights=weights, nulls=nulls, null_db=null_db, noise=noise
        )
        self._frequencies_hz = frequencies_hz
        self._asked = 0
        self._boldness = 0.2
        self._overspent_db = 0.0
        """What probes have cost beyond `max_probe_db`, summed."""
        self._rest: tuple[Ints, Floats] | None = None
        """The pattern and the levels at which probing stopped."""
        self._woken = 0
        self.limit(max_probe_db, rest_drop_db)

    def limit(self, max_probe_db: float | None = None, rest_drop_db: float | None = None) -> None:
        """Limit probing, keeping what was learned. None lifts a limit.

        `max_probe_db` is how far below the best pattern probes may lie on average; less is slower. With `rest_drop_db`,
        probing stops once focused, and starts again when the level has fallen by that much.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).limit(max_probe_db=0.2, rest_drop_db=1)
        """
        if not all(value is None or 0 < value < 1000 for value in (max_probe_db, rest_drop_db)):
            raise InputError("max_probe_db and rest_drop_db are in dB, and above 0")
        self._max_probe_db = max_probe_db or math.inf
        self._overspent_db = 0.0
        self._rest_drop_db = rest_drop_db
        self._rest = self._rest if rest_drop_db else None

    def ask(self) -> Ints:
        """The states (N,) to show next. Ask as far ahead of `tell` as you like.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).ask().shape
        (256,)
        """
        self._asked += 1
        return self._surface.spread(self._rest[0] if self._rest else self._probe())

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        """What was read with `states`, (N,) or (rows, columns): any pattern, asked for or not, and late is fine.

        A reading that cannot be meant raises InputError, and changes nothing.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -41.2)
        """
        values = self._checked(reading)
        pattern = self._surface.checked(states)[self._surface.leaders]
        if self._shape is None:
            self._begin(values.shape)
        self._links.hear(pattern, values)
        if self._rest_drop_db:
            self._rest_or_wake(self._rest_drop_db)

    def best(self) -> Ints:
        """The best states (N,) known, with no probing. Before any are, all are 0. It warns while there is a `problem`.

        >>> int(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).best().sum())
        0
        """
        self._warn()
        pattern = self._links.best()
        return self._surface.spread(np.zeros(self._unknowns.size, dtype=np.intp) if pattern is None else pattern)

    def channel(self) -> tuple[Any, Array]:
        """The channel as learned: h0, and h (N,), in the readings' own scale as amplitudes.

        It predicts patterns like those that were read; powers near a focus say little of other patterns. Several
        links give (receivers, frequencies used) and (receivers, frequencies used, N), or no axis for one frequency.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=2), "complex")
        >>> for _ in range(100):
        ...     learner.tell(states := learner.ask(), 3 + (1 - 2 * states) @ [1, 2j])
        >>> round(learner.channel()[0].real)
        3
        """
        self._warn()
        if (found := self._links.channel()) is None:
            raise RisctlError(self.problem or f"the channel is not known before {OPENING} readings of varied patterns")
        h0, h = found
        return (np.ravel(h0), h[:, 0]) if h.ndim == 3 and h.shape[1] == 1 else found

    @property
    def state(self) -> str:
        """ "learning" from a start or a jump until the focus has formed, and then "tracking".

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).state
        'learning'
        """
        needed = max(2 * self._unknowns.size + OPENING, self._links.survey)
        formed = [one.responds and one.count >= needed for one in self._links.listeners[self._links.weights > 0].flat]
        return "tracking" if 2 * sum(formed) >= len(formed) else "learning"

    @property
    def problem(self) -> str | None:
        """Why nothing can be learned, if so: the receiver is constant, or does not respond to the surface.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> for _ in range(30):
        ...     learner.tell(learner.ask(), -90)
        >>> learner.problem
        'the receiver gives the same reading for every pattern; ...'
        """
        return self._links.problem

    @property
    def level_db(self) -> float | None:
        """The mean power of about the last 16 readings, at the receivers served. None before the first.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -40)
        >>> round(learner.level_db)
        -40
        """
        powers, weights = self._powers("power"), self._links.weights
        return None if powers is None else float(decibels(powers @ weights / weights.sum()))

    @property
    def gain_db(self) -> float | None:
        """`level_db` over random patterns: None until the first are read, and from powers good to about 1 dB.

        >>> print(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).gain_db)
        None
        """
        now = self._powers("power")
        before = self._powers("random_power")
        weights = self._links.weights
        return None if now is None or before is None else float(decibels(now @ weights) - decibels(before @ weights))

    @property
    def gains_db(self) -> Floats | None:
        """As `gain_db` for each receiver, (receivers,). For a null, that is its depth with probes and noise in it.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=8), "complex", nulls=[1])
        >>> h = np.exp(1j * np.arange(16) ** 2).reshape(2, 8)
        >>> for _ in range(100):
        ...     learner.tell(states := learner.ask(), 1 + h @ (1 - 2 * states))
        >>> bool(learner.gains_db[1] < -10)
        True
        """
        now, before = self._powers("power"), self._powers("random_power")
        return None if now is None or before is None else decibels(now) - decibels(before)

    def status(self) -> Status:
        """`state`, `problem`, `level_db`, `gain_db` and `gains_db` together.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).status()["state"]
        'learning'
        """
        gains = self.gains_db
        return Status(
            state=self.state,
            problem=self.problem,
            level_db=self.level_db,
            gain_db=self.gain_db,
            gains_db=None if gains is None else tuple(gains.tolist()),
        )

    def _begin(self, shape: tuple[int, ...]) -> None:
        objective = self._objective(shape[0])
        if shape != (1, 1) or objective.minimises:
            self._links = SeveralLinks(self._surface, shape, objective, self._frequencies_hz, self._coherent, self._rng)
        elif self._frequencies_hz is not None:
            unknowns = Unknowns(self._surface, self._surface.band(self._frequencies_hz, 1)[0])
            self._links = OneLink(unknowns, self._coherent, self._rng)
        self._shape = shape

    def _warn(self) -> None:
        if problem := self.problem:
            warnings.warn(problem, stacklevel=3)

    def _powers(self, name: str) -> Floats | None:
        """Each receiver's mean, over the frequencies where it is known."""
        rows = [[power for one in row if (power := getattr(one, name)) is not None] for row in self._links.listeners]
        return np.array([sum(row) / len(row) for row in rows]) if all(rows) else None

    def _probe(self) -> Ints:
        # Costs have a long tail, which the boldness is too slow for.
        saving = self._overspent_db > 4 * self._max_probe_db
        pattern, cost_db = self._links.probe(self._asked, 0 if saving else self._boldness)
        if cost_db is not None:
            self._overspent_db = max(0.0, self._overspent_db + cost_db - self._max_probe_db)
        if cost_db is not None and not saving:
            room = max(-3.0, min(1.0, 1 - cost_db / min(self._max_probe_db, PROBE_DB[self.state])))
            self._boldness = min(BOLDNESS, self._boldness * math.exp(0.1 * room))
        return pattern

    def _rest_or_wake(self, drop_db: float) -> None:
        powers, listeners = self._powers("power"), self._links.listeners.ravel()
        if powers is None or self.state != "tracking" or any(listener.checks for listener in listeners):
            self._woken = self._woken + 1 if self._rest is None else 0
            self._rest = None
        elif self._rest is None:
            self._woken += 1
            if self._woken >= 4 * self._unknowns.size + 4 * OPENING and (best := self._links.best()) is not None:
                self._rest = (best, decibels(powers))
        elif (np.where(self._links.null, -1, 1) * (self._rest[1] - decibels(powers)) > drop_db).any():
            self._rest = None
            self._woken = 0

    def _checked(self, reading: ArrayLike) -> Array:
        """As amplitudes or responses, (receivers, frequencies)."""
        values = ReadingSpec("complex" if self._coherent else "power", self._shape, self._frequencies_hz).check(reading)
        return values if self._coherent else 10 ** (values / 20)
