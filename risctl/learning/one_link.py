"""What the learner shows when a reading is one number."""

import math

import numpy as np

from risctl.arrays import Array, Complexes, Ints
from risctl.learning.kalman import Belief
from risctl.learning.link_monitor import OPENING, Listener, varied_needed
from risctl.learning.unknowns import Unknowns

SMALL = 32
"""Up to this many unknowns, random patterns come first."""
CHECK_EVERY = 256
"""Patterns between two that are far from the focus, to see that the receiver is alive."""
RECALL_EVERY = 24
"""Patterns between two tries of a focus that was lost, in case a blockage has passed."""
STAY = {"two states": 0.3, "more": 0.1}
"""The share of the focus's field that is added to the direct path when a probe is chosen.

More states need each element's whole phase, which only a focus that wanders shows."""


class OneLink:
    """Patterns here have a state for each group. `SeveralLinks` has the same members."""

    def __init__(self, unknowns: Unknowns, coherent: bool, rng: np.random.Generator) -> None:
        self._listener = Listener(unknowns.grids(), rng)
        self._unknowns = unknowns
        self._coherent = coherent
        self._rng = rng
        self._stay = STAY["two states" if unknowns.levels.max() <= 2 else "more"]
        self.listeners = np.array([[self._listener]])
        self.weights = np.ones(1)
        self.null = np.zeros(1, dtype=bool)
        self.survey = 0

    @property
    def problem(self) -> str | None:
        return self._listener.problem

    def hear(self, pattern: Ints, values: Array) -> None:
        self._listener.hear(self._unknowns.features(pattern), values.item())

    def best(self) -> Ints | None:
        belief = self._known()
        return self._focus(belief) if belief else None

    def channel(self) -> tuple[complex, Complexes] | None:
        belief = self._known()
        return self._unknowns.channel(belief.mean * belief.unit) if belief else None

    def probe(self, asked: int, boldness: float) -> tuple[Ints, float | None]:
        """A pattern, and its expected cost in dB if the boldness chose it."""
        listener = self._listener
        unknowns = self._unknowns
        rng = self._rng
        if listener.former and asked % RECALL_EVERY == 0:
            return self._focus(listener.former), None
        # Few elements have several foci of unlike strength, and few random patterns show them all.
        surveying = unknowns.size <= SMALL and listener.count + OPENING < varied_needed(unknowns.size) + 8
        if (belief := listener.belief) is None or (surveying and not self._coherent):
            return unknowns.random(rng), None
        mean, best = belief.mean, self._focus(belief)
        field = complex(unknowns.features(best) @ mean)
        if listener.checks or asked % CHECK_EVERY == 0:
            listener.checks = max(0, listener.checks - 1)
            return unknowns.far_from(best, rng), None
        if asked % CHECK_EVERY == CHECK_EVERY // 2 and abs(mean[0]) < abs(field) / 4:
            # Beside a weak direct path there is a second focus, opposite the first. Only a look says which is better.
            return unknowns.solve(mean[0] - field, mean[1:]), None
        if not boldness:
            return best, 0
        # Thompson sampling: only doubtful elements change. The pull towards the focus keeps probes on one side of it.
        pattern = unknowns.solve(mean[0] + self._stay * field, mean[1:] + boldness * belief.draw(rng)[1:])
        return pattern, 20 * math.log10((abs(field) + 1e-30) / (abs(unknowns.features(pattern) @ mean) + 1e-30))

    def _known(self) -> Belief | None:
        listener = self._listener
        return listener.belief if listener.responds else listener.former or listener.belief

    def _focus(self, belief: Belief) -> Ints:
        return self._unknowns.solve(belief.mean.item(0), belief.mean[1:])
