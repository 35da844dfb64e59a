"""Learning the channel from one reading a pattern, while the link stays up. docs/method.md explains how."""

import math
import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Complexes, Ints, decibels
from risctl.errors import InputError, RisctlError
from risctl.estimation.belief import Belief
from risctl.estimation.listener import OPENING, Listener, varied_needed
from risctl.estimation.unknowns import Unknowns

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

BOLDNESS = 0.7
"""Probes differ from the best pattern as a channel would that is wrong by this share of its standard deviation."""
PROBE_DB = {"learning": 2.5, "tracking": 0.7}
"""The most that probes may cost on average, unless the user allows less."""
SMALL = 32
"""Up to this many unknowns, random patterns come first."""
CHECK_EVERY = 256
"""Patterns between two that are far from the focus, to see that the receiver is alive."""
RECALL_EVERY = 24
"""Patterns between two tries of a focus that was lost, in case a blockage has passed."""
STAY = 0.3
"""The share of the focus's field that is added to the direct path when a probe is chosen."""


class Learner:
    """Finds the best pattern from a receiver's readings alone, and follows it as the channel changes.

    Show what `ask` gives, and `tell` what was read: a power in dB against any reference, or with `kind="complex"` a
    complex response. It finds the noise, the scale and the rate of change by itself. Expect a focus after about three
    readings for each element, or group of elements. `limit` explains the last two arguments. Not for several threads.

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
        surface: "Surface",
        kind: Literal["power", "complex"] = "power",
        seed: int = 0,
        *,
        max_probe_db: float | None = None,
        rest_drop_db: float | None = None,
    ) -> None:
        if not hasattr(surface, "group_coefficients"):
            raise InputError("a Learner takes a Surface; get one from risctl.Surface.from_profile or Client.surface")
        if kind not in ("power", "complex") or seed < 0:
            raise InputError('kind is "power" or "complex", and seed is not negative')
        self._surface = surface
        self._coherent = kind == "complex"
        self._rng = np.random.default_rng(seed)
        self._unknowns = Unknowns(surface)
        self._listener = Listener(self._unknowns.grids(), self._rng)
        self._asked = 0
        self._boldness = 0.2
        self._overspent_db = 0.0
        """What probes have cost beyond `max_probe_db`, summed."""
        self._rest: tuple[Ints, float] | None = None
        """The pattern and the power at which probing stopped."""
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

    def tell(self, states: ArrayLike, reading: complex) -> None:
        """What was read with `states`, (N,) or (rows, columns): any pattern, asked for or not, and late is fine.

        A reading that cannot be meant raises InputError, and changes nothing.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -41.2)
        """
        value = self._checked(reading)
        pattern = self._surface.checked(states)[self._surface.leaders]
        self._listener.hear(self._unknowns.features(pattern), value)
        if self._rest_drop_db:
            self._rest_or_wake(self._rest_drop_db)

    def best(self) -> Ints:
        """The best states (N,) known, with no probing. Before any are, all are 0. It warns while there is a `problem`.

        >>> int(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).best().sum())
        0
        """
        belief = self._known()
        pattern = self._focus(belief) if belief else np.zeros(self._unknowns.size, dtype=np.intp)
        return self._surface.spread(pattern)

    def channel(self) -> tuple[complex, Complexes]:
        """The channel as learned: h0, and h (N,), in the readings' own scale as amplitudes.

        It predicts patterns like those that were read. Powers read near a focus say little of other patterns.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=2), "complex")
        >>> for _ in range(100):
        ...     learner.tell(states := learner.ask(), 3 + (1 - 2 * states) @ [1, 2j])
        >>> round(learner.channel()[0].real)
        3
        """
        if (belief := self._known()) is None:
            raise RisctlError(self.problem or f"the channel is not known before {OPENING} readings of varied patterns")
        return self._unknowns.channel(belief.mean * belief.unit)

    @property
    def state(self) -> str:
        """ "learning" from a start or a jump until the focus has formed, and then "tracking".

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).state
        'learning'
        """
        listener = self._listener
        return "tracking" if listener.responds and listener.count >= 2 * self._unknowns.size + OPENING else "learning"

    @property
    def problem(self) -> str | None:
        """Why nothing can be learned, if so: the receiver is constant, or does not respond to the surface.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> for _ in range(30):
        ...     learner.tell(learner.ask(), -90)
        >>> learner.problem
        'the receiver gives the same reading for every pattern; ...'
        """
        return self._listener.problem

    @property
    def level_db(self) -> float | None:
        """The mean power of about the last 16 readings, or None before the first.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -40)
        >>> round(learner.level_db)
        -40
        """
        power = self._listener.power
        return None if power is None else float(decibels(power))

    @property
    def gain_db(self) -> float | None:
        """`level_db` over the random patterns with which learning began, good to about 1 dB. None until those are read.

        >>> print(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).gain_db)
        None
        """
        gain = self._listener.gain
        return None if gain is None else float(decibels(gain))

    @property
    def misfit(self) -> float:
        """Recent squared errors over their expected size: about 1, and more if readings are beside the wrong patterns.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).misfit
        1.0
        """
        return self._listener.misfit

    def _known(self) -> Belief | None:
        listener = self._listener
        if listener.problem:
            warnings.warn(listener.problem, stacklevel=3)
        return listener.belief if listener.responds else listener.former or listener.belief

    def _focus(self, belief: Belief) -> Ints:
        return self._unknowns.solve(belief.mean.item(0), belief.mean[1:])

    def _probe(self) -> Ints:
        listener, unknowns, rng = self._listener, self._unknowns, self._rng
        if listener.former and self._asked % RECALL_EVERY == 0:
            return self._focus(listener.former)
        # Few elements have several foci of unlike strength, and few random patterns show them all.
        surveying = unknowns.size <= SMALL and listener.count + OPENING < varied_needed(unknowns.size) + 8
        if (belief := listener.belief) is None or (surveying and not self._coherent):
            return unknowns.random(rng)
        mean, best = belief.mean, self._focus(belief)
        field = complex(unknowns.features(best) @ mean)
        if listener.checks or self._asked % CHECK_EVERY == 0:
            listener.checks = max(0, listener.checks - 1)
            return np.where(rng.random(unknowns.size) < 0.4, unknowns.random(rng), best)
        if self._asked % CHECK_EVERY == CHECK_EVERY // 2 and abs(mean[0]) < abs(field) / 4:
            # Beside a weak direct path there is a second focus, opposite the first. Only a look says which is better.
            return unknowns.solve(mean[0] - field, mean[1:])
        if self._overspent_db > 4 * self._max_probe_db:  # Costs have a long tail, which the boldness is too slow for.
            self._overspent_db -= self._max_probe_db
            return best
        # Thompson sampling: only doubtful elements change. The pull towards the focus keeps probes on one side of it.
        pattern = unknowns.solve(mean[0] + STAY * field, mean[1:] + self._boldness * belief.draw(rng)[1:])
        cost_db = 20 * math.log10((abs(field) + 1e-30) / (abs(unknowns.features(pattern) @ mean) + 1e-30))
        self._overspent_db = max(0.0, self._overspent_db + cost_db - self._max_probe_db)
        limit_db = min(self._max_probe_db, PROBE_DB[self.state])
        room = max(-3.0, min(1.0, 1 - cost_db / limit_db))
        self._boldness = min(BOLDNESS, self._boldness * math.exp(0.1 * room))
        return pattern

    def _rest_or_wake(self, drop_db: float) -> None:
        listener = self._listener
        belief, power = listener.belief, listener.power or 0
        if self._rest is None:
            self._woken += 1
            if belief and self.state == "tracking" and self._woken >= 4 * self._unknowns.size + 4 * OPENING:
                self._rest = (self._focus(belief), power)
        elif belief is None or listener.checks or power < self._rest[1] * 10 ** (-drop_db / 10):
            self._rest, self._woken = None, 0

    def _checked(self, reading: complex) -> complex:
        value = np.asarray(reading)
        if value.size != 1 or value.dtype.kind not in "iuf" + "c" * self._coherent:
            wanted = "one complex number" if self._coherent else 'one power in dB, unless kind is "complex"'
            raise InputError(f"a reading is {wanted}; got {reading!r:.60}")
        number: complex = value.item()
        # SCPI instruments answer 9.9e37 for "out of range".
        if not abs(number) < (1e30 if self._coherent else 1000):
            raise InputError(f"{number} is no reading; check the receiver's range and units")
        return complex(number) if self._coherent else 10 ** (number / 20)
