"""Choosing the next pattern: near the best one known, and different where the estimate is uncertain.

Where a constant gives no other source, it was tuned on benchmarks/learning.py.
"""

import math
from collections.abc import Sequence

import numpy as np

from risctl.arrays import Complexes, Ints, decibels, gaussian
from risctl.learning.band import Band
from risctl.learning.element_model import varied_needed
from risctl.learning.model import WEAK_DIRECT, Purpose
from risctl.learning.receiver import Receiver

MOST_EXPLORATION = 0.7
"""Probes are solved for a channel that is wrong by up to this share of its standard deviation (Thompson sampling)."""
FIRST_EXPLORATION = 0.2
EXPLORATION_STEP = 0.1
"""How fast that share follows what probes cost."""
OVERSPENT_PROBES = 4
"""Probing pauses while its summed loss is this many probes' worth over the user's limit."""
FEW_LINES = 32
"""So few have several foci of unlike strength, and few random patterns show them all. So those come first."""
SURVEY_MARGIN = 8
"""Patterns beyond those that a batch fit needs."""
CHECK_EVERY = 256
"""Patterns between two that are far from the focus, to see that the receiver is alive."""
DOUBTFUL_CHECK_EVERY = 4
"""The same, while its response is not confirmed."""
WALK_CHECK_EVERY, DOUBTFUL_WALK_CHECK_EVERY = 64, 6
"""Those two during a walk."""
PARTIAL_CHECK_EVERY = 3 * DOUBTFUL_CHECK_EVERY
"""Before a first confirmation, checks are random patterns, which a receiver that saturates needs. One with a threshold
reports none of those, so it gets a partly random focus this often."""
REFERENCE_EVERY = 32
"""Patterns between two random ones, while the level of those is not known."""
RECALL_EVERY = 24
"""Patterns between two tries of a focus that was lost, in case a blockage has passed."""
SEARCH_EVERY = 128
"""Readings between two whole searches for several links. In between, the best pattern is only improved."""
PULL = {"two states": 0.3, "more": 0.1}
"""The share of the focus's field that is added to the direct channel for a probe, to keep probes on one side of it.

More states need each element's whole phase, which only a focus that wanders shows."""


class Prober:
    """Patterns here have a state for each control line."""

    def __init__(
        self, band: Band, receivers: Sequence[Receiver], is_complex: bool, has_paths: bool, rng: np.random.Generator
    ) -> None:
        objective, lines = band.objective, band.lines
        self.max_probe_db = math.inf
        self.overspent_db = 0.0
        """What probes have cost beyond `max_probe_db`, summed."""
        self._band = band
        self._receivers = receivers
        self._needed = np.flatnonzero((objective.weights > 0) | objective.null).tolist()
        self._served = (objective.weights > 0) & ~objective.null
        # Powers teach a filter fast only while they rise, so a null's are first fitted to varied patterns.
        surveyed = (objective.null | (lines.size <= FEW_LINES and not has_paths)) & (not is_complex)
        self._surveys = surveyed * (varied_needed(lines.size) + SURVEY_MARGIN)
        self._rng = rng
        self._pull = PULL["two states" if lines.has_mirror else "more"]
        self._exploration = MOST_EXPLORATION if has_paths else FIRST_EXPLORATION
        self._asked = 0
        self._solved: tuple[Complexes, Ints] | None = None
        self._solves = 0

    def starting(self) -> list[int]:
        """The receivers that matter to the objective, and are not yet known well enough to solve for."""
        return [
            at
            for at, one in self._heard().items()
            if one.now.mean is None or one.now.model.searching or one.now.count < self._surveys[at]
        ]

    def channel(self, means: Sequence[Complexes | None]) -> Complexes | None:
        """The receivers' estimates as one array, with 0 for those not known. None if there is nothing to solve for."""
        channel = np.zeros((len(means), len(self._band.kept), 1 + self._band.lines.size), dtype=np.complex128)
        for row, mean in zip(channel, means, strict=True):
            if mean is not None:
                row[:] = mean
        return channel if channel[self._band.objective.weights > 0].any() else None

    def best(self, channel: Complexes) -> Ints:
        band = self._band
        if self._solved and np.array_equal(self._solved[0], channel):
            return self._solved[1]
        known = channel[..., 0] != 0
        start = self._solved[1] if self._solved and np.array_equal(known, self._solved[0][..., 0] != 0) else None
        best = band.solve(channel, start)
        self._solves += 1
        if self._solves % SEARCH_EVERY == 0 and not band.is_exact:
            best = min(best, band.solve(channel), key=lambda pattern: band.rank(channel, pattern))
        self._solved = (channel, best)
        return best

    def next(self, budget_db: float, ahead: int) -> tuple[Ints, Purpose]:
        """A pattern to be read after `ahead` others, and why. Probes may cost `budget_db`."""
        band, heard = self._band, self._heard().values()
        self._asked += 1
        if self._is_due(RECALL_EVERY) and any(one.former_mean is not None for one in heard):
            means = [one.now.mean if one.former_mean is None else one.former_mean for one in self._receivers]
            if (former := self.channel(means)) is not None:
                return band.solve(former), Purpose.PROBE
        channel = self.channel([one.now.mean for one in self._receivers])
        if (starting := self.starting()) or channel is None:
            return self._shared(starting, ahead)
        best = self.best(channel)
        if any(one.moving for one in heard):
            return self._while_walking(channel, best, budget_db, ahead)
        return self._due_check(channel, best) or (self._while_still(channel, best, budget_db, ahead), Purpose.PROBE)

    def _is_due(self, every: int, offset: int = 0) -> bool:
        return self._asked % every == offset

    def _random(self) -> tuple[Ints, Purpose]:
        return self._band.lines.random(self._rng), Purpose.RANDOM

    def _while_walking(self, channel: Complexes, best: Ints, budget_db: float, ahead: int) -> tuple[Ints, Purpose]:
        """The level moves by itself, so only a random pattern is a clear check."""
        sure = all(one.now.monitor.sure for one in self._heard().values() if one.moving)
        if self._is_due(WALK_CHECK_EVERY if sure else DOUBTFUL_WALK_CHECK_EVERY):
            return self._random()
        return self._probe(channel, best, 0, budget_db, ahead), Purpose.PROBE

    def _due_check(self, channel: Complexes, best: Ints) -> tuple[Ints, Purpose] | None:
        """A pattern far from the focus, if one is due: for the level of random patterns, or to see a response."""
        band, heard = self._band, self._heard().values()
        wants_reference = any(one.now.wants_reference for one in heard)
        if wants_reference and self._is_due(REFERENCE_EVERY, 1) and not band.objective.has_nulls:  # It would fill them.
            return self._random()
        if not self._is_due(DOUBTFUL_CHECK_EVERY):
            return None
        doubted = [one for one in heard if one.wants_check(band.features(best))]
        wants_random = any(not one.now.monitor.responds or one.at_ceiling for one in doubted)
        if wants_random and not self._is_due(PARTIAL_CHECK_EVERY):
            return self._random()
        return (self._check(channel, best), Purpose.CHECK) if doubted or self._is_due(CHECK_EVERY) else None

    def _while_still(self, channel: Complexes, best: Ints, budget_db: float, ahead: int) -> Ints:
        band = self._band
        fields = band.fields(channel, best) * self._served[:, None]
        weak_direct = np.linalg.norm(channel[..., 0]) < WEAK_DIRECT * np.linalg.norm(fields)
        if weak_direct and self._is_due(CHECK_EVERY, CHECK_EVERY // 2 + 1) and not band.objective.has_nulls:
            channel = channel.copy()
            channel[..., 0] -= fields
            return band.solve(channel)  # A second focus lies opposite the first, and only a look says which is better.
        return self._probe(channel, best, self._pull * fields, budget_db, ahead)

    def _heard(self) -> dict[int, Receiver]:
        return {at: self._receivers[at] for at in self._needed if not self._receivers[at].silent}

    def _shared(self, starting: list[int], ahead: int) -> tuple[Ints, Purpose]:
        """Each receiver gets a share of the surface, for its focus or for beams. If any needs it, half is random."""
        lines, rng = self._band.lines, self._rng
        wishes, random = [], 0
        for at, one in self._heard().items():
            surveying = one.now.count < self._surveys[at]
            if at not in starting and not self._served[at]:
                continue
            drawn = None if surveying else one.now.model.sample(rng, self._exploration, ahead)
            if drawn is None:
                random += 1
                continue
            fields = drawn[:, 0]
            if at not in starting:
                middle = drawn[len(drawn) // 2]
                fields = self._band.fields(drawn[None], lines.solver.solve(middle.item(0), middle[1:]).states)[0]
            wish = np.exp(-1j * np.angle(fields)) @ drawn[:, 1:]
            wishes.append(wish / (np.linalg.norm(wish) or 1))
        # Beside another's focus, powers may show a null's channel along one phase only. So every other pattern is free.
        if not wishes or (random and self._band.objective.has_nulls and self._asked % 2):
            return self._random()
        mixed = sum(wishes) + math.sqrt(bool(random) * len(wishes) / lines.size) * gaussian(rng, lines.size)
        pattern = lines.solver.solve(lines.size, mixed).states  # The strong direct channel holds the phase at 0.
        return pattern, Purpose.SHARED if random else Purpose.PROBE

    def _check(self, channel: Complexes, best: Ints) -> Ints:
        spoiled = self._band.lines.partly_random(best, self._rng)
        if not self._band.objective.has_nulls or not self._served.any():
            return spoiled
        # The nulls must stand meanwhile, so solve for served channels whose focus is that pattern.
        wanted = channel.copy()
        wanted[self._served] = self._band.features(spoiled).conj()
        return self._band.solve(wanted, spoiled)

    def _drawn(self, ahead: int) -> Complexes | None:
        # Nulls are not explored: probing for the others moves their fields enough.
        return self.channel(
            [
                one.now.model.sample(self._rng, self._exploration, ahead) if weight and not one.silent else one.now.mean
                for one, weight in zip(self._receivers, self._band.objective.weights, strict=True)
            ]
        )

    def _probe(self, channel: Complexes, best: Ints, pull: Complexes | float, budget_db: float, ahead: int) -> Ints:
        band = self._band
        if self.overspent_db > OVERSPENT_PROBES * self.max_probe_db:
            self.overspent_db -= self.max_probe_db
            return best
        drawn = self._drawn(ahead)
        assert drawn is not None
        drawn[..., 0] += pull
        pattern = band.solve(drawn, best)
        if not band.objective.minimises:
            cost_db = float(decibels(band.value(channel, best)) - decibels(band.value(channel, pattern)))
            self.overspent_db = max(0.0, self.overspent_db + cost_db - self.max_probe_db)
            spare = max(-3.0, 1 - max(cost_db, 0) / min(self.max_probe_db, budget_db))
            self._exploration = min(MOST_EXPLORATION, self._exploration * math.exp(EXPLORATION_STEP * spare))
        return pattern
