"""Learning the channel from one reading a pattern, while the link stays up. docs/reference/method.md explains how."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError, RisctlError
from risctl.learning.band import Band
from risctl.learning.element_model import OPENING, ElementModel
from risctl.learning.probing import Prober
from risctl.learning.reading import ReadingSpec
from risctl.learning.receiver import CONSTANT, Receiver
from risctl.learning.strategy import Status

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

PROBE_DB = {"learning": 2.5, "tracking": 0.7}
"""The most that probes may cost on average, unless the user allows less."""
REMEMBERED = 1024
"""Patterns that were asked for, and may still be told."""
REST_AFTER = 4
"""Readings for each line, and for each of the opening's patterns, before a focus is left alone."""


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
        self._rng = np.random.default_rng(seed)
        self._spec = ReadingSpec(kind, None, frequencies_hz)
        self._objective = partial(
            Objective, objective=objective, weights=weights, nulls=nulls, null_db=null_db, noise=noise
        )
        self._max_probe_db = math.inf
        self._steered: deque[int] = deque(maxlen=REMEMBERED)
        self._rest: tuple[Ints, Floats] | None = None
        """The pattern and the levels at which probing stopped."""
        self._since_rest = 0
        self._begin(ReadingSpec(kind), Objective(1))  # The first reading will say how many links there are.
        self.limit(max_probe_db, rest_drop_db)

    def limit(self, max_probe_db: float | None = None, rest_drop_db: float | None = None) -> None:
        """Limit probing, keeping what was learned. None lifts a limit.

        `max_probe_db` is how far below the best pattern probes may lie on average; less is slower. With `rest_drop_db`,
        probing stops once focused, and starts again when the level has fallen by that much.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).limit(max_probe_db=0.2, rest_drop_db=1)
        """
        if not all(value is None or 0 < value < 1000 for value in (max_probe_db, rest_drop_db)):
            raise InputError("max_probe_db and rest_drop_db are in dB, and above 0")
        self._max_probe_db = self._prober.max_probe_db = max_probe_db or math.inf
        self._prober.overspent_db = 0.0
        self._rest_drop_db = rest_drop_db
        self._rest = self._rest if rest_drop_db else None

    def ask(self) -> Ints:
        """The states (N,) to show next. Ask as far ahead of `tell` as you like.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).ask().shape
        (256,)
        """
        pattern, steered = (self._rest[0], True) if self._rest else self._prober.next(PROBE_DB[self.state])
        states = self._surface.spread(pattern)
        if steered:
            self._steered.appendleft(hash(states.tobytes()))
        return states

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        """What was read with `states`, (N,) or (rows, columns): any pattern, asked for or not, and late is fine.

        A reading that cannot be meant raises InputError, and changes nothing.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -41.2)
        """
        values = self._spec.check(reading)
        states = self._surface.checked(states)
        if self._spec.shape is None:
            spec = self._spec.with_shape(values.shape)
            self._begin(spec, self._objective(len(values)))
            self._spec = spec
        values = values[:, self._band.kept]
        features = self._band.features(states[self._surface.leaders])
        steered = hash(states.tobytes()) in self._steered
        for receiver, row in zip(
            self._receivers, values if self._spec.is_complex else 10 ** (values / 20), strict=True
        ):
            receiver.tell(features, row, steered)
        if self._rest_drop_db:
            self._rest_or_wake(self._rest_drop_db)

    def best(self) -> Ints:
        """The best states (N,) known, with no probing. Before any are, all are 0. It warns while there is a `problem`.

        >>> int(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).best().sum())
        0
        """
        self._warn()
        return self._surface.spread(self._best())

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
        if (channel := self._best_channel()) is None:
            raise RisctlError(self.problem or f"the channel is not known before {OPENING} readings of varied patterns")
        h0, h = self._band.elements(channel)
        if self._band.is_exact:
            return h0.item(), h[0, 0]
        return (h0[:, 0], h[:, 0]) if h.shape[1] == 1 else (h0, h)

    @property
    def state(self) -> str:
        """ "learning" from a start or a jump until the focus has formed, and then "tracking".

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).state
        'learning'
        """
        needed = max(2 * self._band.lines.size + 2 * OPENING, self._prober.survey)
        formed = [one.responds and one.count >= needed for one in self._served()]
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
        # A receiver that is not served may well be out of the surface's reach, but none may be constant.
        for number, receiver in enumerate(self._receivers):
            if receiver.problem == CONSTANT and len(self._receivers) > 1:
                return f"receiver {number}: {CONSTANT}"
        problems = [receiver.problem for receiver in self._served()]
        return problems[0] if all(problems) else None

    @property
    def level_db(self) -> float | None:
        """The mean power of about the last 16 readings, at the receivers served. None before the first.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -40)
        >>> round(learner.level_db)
        -40
        """
        powers, weights = self._powers(), self._band.objective.weights
        return None if powers is None else float(decibels(powers @ weights / weights.sum()))

    @property
    def gain_db(self) -> float | None:
        """`level_db` over random patterns: None until the first are read, and from powers good to about 1 dB.

        >>> print(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).gain_db)
        None
        """
        now, before = self._powers(), self._random_powers()
        weights = self._band.objective.weights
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
        now, before = self._powers(), self._random_powers()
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

    def _begin(self, spec: ReadingSpec, objective: Objective) -> None:
        self._band = Band(self._surface, spec, objective)
        new_model = partial(ElementModel, self._band.lines.grids(), self._rng)
        self._receivers = [Receiver(new_model, self._band.lines.size, spec.is_complex) for _ in objective.weights]
        self._prober = Prober(self._band, self._receivers, spec.is_complex, self._rng)
        self._prober.max_probe_db = self._max_probe_db

    def _served(self) -> list[Receiver]:
        return [self._receivers[at] for at in np.flatnonzero(self._band.objective.weights)]

    def _best_channel(self) -> Complexes | None:
        return self._prober.channel([receiver.best_mean for receiver in self._receivers])

    def _best(self) -> Ints:
        channel = self._best_channel()
        return np.zeros(self._band.lines.size, dtype=np.intp) if channel is None else self._prober.best(channel)

    def _warn(self) -> None:
        if problem := self.problem:
            warnings.warn(problem, stacklevel=3)

    def _powers(self) -> Floats | None:
        powers = [receiver.power for receiver in self._receivers]
        return None if None in powers else np.array(powers)

    def _random_powers(self) -> Floats | None:
        powers = [receiver.random_power for receiver in self._receivers]
        return None if None in powers else np.array(powers)

    def _rest_or_wake(self, drop_db: float) -> None:
        powers = self._powers()
        if powers is None or self.state != "tracking" or any(one.in_doubt for one in self._receivers):
            self._since_rest = self._since_rest + 1 if self._rest is None else 0
            self._rest = None
        elif self._rest is None:
            self._since_rest += 1
            if self._since_rest >= REST_AFTER * (self._band.lines.size + OPENING):
                self._rest = (self._best(), decibels(powers))
        else:
            fall_db = self._rest[1] - decibels(powers)
            if (np.where(self._band.objective.null, -fall_db, fall_db) > drop_db).any():  # A null fails by rising.
                self._rest = None
                self._since_rest = 0
