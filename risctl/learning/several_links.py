"""What the learner shows when a reading has a value for each receiver and frequency: a filter each, one objective."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, Ints, decibels
from risctl.beamforming import search
from risctl.beamforming.links import Links
from risctl.beamforming.objectives import Objective, Optimum
from risctl.errors import InputError
from risctl.learning.link_monitor import CONSTANT, OPENING, Listener, varied_needed
from risctl.learning.one_link import CHECK_EVERY, SMALL
from risctl.learning.unknowns import Unknowns

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

MAX_RECEIVERS = 16
MAX_FREQUENCIES = 16
MAX_FILTERS = 32
"""Each costs as much as a learner of one link. Frequencies beyond these limits are thinned out evenly."""
SEARCH_EVERY = 128
"""Readings between two whole searches. In between, the best pattern is only improved."""


class SeveralLinks:
    """Patterns here have a state for each group. `shape` is that of a reading: receivers by frequencies."""

    def __init__(
        self,
        surface: "Surface",
        shape: tuple[int, ...],
        objective: Objective,
        frequencies_hz: ArrayLike | None,
        coherent: bool,
        rng: np.random.Generator,
    ) -> None:
        receivers, frequencies = shape
        if receivers > MAX_RECEIVERS:
            raise InputError(
                f"a reading has {receivers} receivers, and the learner takes {MAX_RECEIVERS}; "
                "for one receiver's sweep, give it the shape (1, frequencies)"
            )
        count = min(frequencies, MAX_FREQUENCIES, MAX_FILTERS // receivers)
        self._kept = ((np.arange(count) + 0.5) * frequencies / count).astype(np.intp)
        tables = surface.band(frequencies_hz, frequencies)
        self._unknowns = [Unknowns(surface, tables[at % len(tables)]) for at in self._kept]
        self._tables = np.array([unknowns.table for unknowns in self._unknowns])
        self._middle = self._unknowns[count // 2]
        grids = self._middle.grids()
        self.listeners = np.array([[Listener(grids, rng, alone=False) for _ in self._kept] for _ in range(receivers)])
        self.weights = objective.weights
        self.null = objective.null
        # Powers teach a filter fast only while they rise, so a null's are first fitted to random patterns.
        surveys = not coherent and (objective.null.any() or self._middle.size <= SMALL)
        self.survey = varied_needed(self._middle.size) + 8 - OPENING if surveys else 0
        self._objective = objective
        self._rng = rng
        self._best: Optimum | None = None
        self._heard = 0
        self._improved = 0
        self._searched = 0

    @property
    def problem(self) -> str | None:
        """A receiver that is not served may well be out of the surface's reach, but none may be constant."""
        for receiver, row in enumerate(self.listeners):
            if all(listener.problem == CONSTANT for listener in row):
                return f"receiver {receiver}: {CONSTANT}"
        problems = [listener.problem for listener in self.listeners[self.weights > 0].flat]
        return problems[0] if all(problems) else None

    def hear(self, pattern: Ints, values: Array) -> None:
        for column, unknowns, at in zip(self.listeners.T, self._unknowns, self._kept, strict=True):
            features = unknowns.features(pattern)
            for listener, value in zip(column, values[:, at].tolist(), strict=True):
                listener.hear(features, value)
        self._heard += 1

    def best(self) -> Ints | None:
        if self._improved < self._heard and (means := self._means()) is not None:
            self._improved = self._heard
            links = self._links(means)
            found = [self._search(links, self._best.states)] if self._best else []
            if not found or self._heard >= self._searched + SEARCH_EVERY:
                self._searched = self._heard
                found.append(self._search(links, None))
            self._best = min(found, key=lambda one: self._objective.rank(links.powers(one.states), links.random_powers))
        return self._best.states if self._best else None

    def channel(self) -> tuple[Complexes, Complexes] | None:
        if (means := self._means()) is None:
            return None
        channels = [[unknowns.channel(z) for unknowns, z in zip(self._unknowns, row, strict=True)] for row in means]
        return np.array([[h0 for h0, _ in row] for row in channels]), np.array(
            [[h for _, h in row] for row in channels]
        )

    def probe(self, asked: int, boldness: float) -> tuple[Ints, float | None]:
        """A pattern, and its expected cost in dB if the boldness chose it."""
        means, listeners = self._means(), self.listeners.ravel()
        if means is None or max(one.count for one in listeners) < self.survey or (best := self.best()) is None:
            return self._middle.random(self._rng), None
        if any(listener.checks for listener in listeners) or asked % CHECK_EVERY == 0:
            for listener in listeners:
                listener.checks = max(0, listener.checks - 1)
            return self._middle.far_from(best, self._rng), None
        if not boldness:
            return best, 0
        errors = np.zeros_like(means)
        for at, listener in np.ndenumerate(self.listeners):
            errors[at] = listener.belief.draw(self._rng) * listener.belief.unit if listener.belief else 0
        errors[..., 0] = 0
        errors[self.weights == 0] = 0  # Probing for the others moves the field at a null enough.
        pattern = self._search(self._links(means + boldness * errors), best).states
        values = [self._objective.value(self._powers(means, states)) for states in (best, pattern)]
        return pattern, 0 if self._objective.minimises else float(decibels(values[0]) - decibels(values[1]))

    def _means(self) -> Complexes | None:
        """(R, F, 1 + groups). A single frequency may stay unknown, as an unused subcarrier does."""
        means = np.zeros((*self.listeners.shape, 1 + self._middle.size), dtype=np.complex128)
        for at, listener in np.ndenumerate(self.listeners):
            if listener.belief:
                means[at] = listener.belief.mean * listener.belief.unit
            elif listener.problem != CONSTANT:
                return None
        return means if means.any(axis=(1, 2)).all() else None

    def _powers(self, means: Complexes, pattern: Ints) -> Array:
        features = np.array([unknowns.features(pattern) for unknowns in self._unknowns])
        powers: Array = np.abs((means * features).sum(axis=2)) ** 2
        return powers

    def _links(self, means: Complexes) -> Links:
        return Links(means[..., 0], means[..., 1:], self._tables, levels=self._middle.levels)

    def _search(self, links: Links, start: Ints | None) -> Optimum:
        return search.optimise(links, self._objective, self._middle.solver, start=start)
