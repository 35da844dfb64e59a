"""The frequencies that the learner uses, and its objective over them and the receivers."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.beamforming import search
from risctl.beamforming.links import Links
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError
from risctl.learning.control_lines import ControlLines
from risctl.learning.reading import ReadingSpec

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

MAX_RECEIVERS = 16
MAX_FREQUENCIES = 16
MAX_SUB_BANDS = 8
"""For CSI. Those of an 80 MHz channel are 10 MHz wide, well within a room's coherence bandwidth."""
MAX_LINKS = 32
"""Each costs as much as a learner of one link. Beyond these limits, a sweep is thinned out and CSI is pooled."""


class Band:
    """Patterns here have a state for each control line, and channels are (receivers, frequencies, 1 + lines)."""

    def __init__(self, surface: "Surface", spec: ReadingSpec, objective: Objective) -> None:
        receivers, frequencies = spec.shape or (len(objective.weights), 1)
        if receivers > MAX_RECEIVERS:
            raise InputError(
                f"a reading has {receivers} receivers, and the learner takes {MAX_RECEIVERS}; "
                "for one receiver's sweep, give it the shape (1, frequencies)"
            )
        count = min(frequencies, MAX_SUB_BANDS if spec.kind == "csi" else MAX_FREQUENCIES, MAX_LINKS // receivers)
        self.kept = ((np.arange(count) + 0.5) * frequencies / count).astype(np.intp)
        self.sub_bands = np.arange(frequencies) * count // frequencies
        """The kept frequency that each one is nearest to."""
        tables = surface.band(spec.frequencies_hz, frequencies)
        self._each = [ControlLines(surface, tables[at % len(tables)]) for at in self.kept]
        self._tables = np.array([lines.table for lines in self._each])
        self.lines = self._each[count // 2]
        """At the middle frequency."""
        self.objective = objective
        self.is_exact = receivers == count == 1 and not objective.minimises
        """Whether Algorithm 1 gives the optimum, with no search."""

    def pooled(self, values: Array) -> Array:
        """The mean of each sub-band's live subcarriers, for (receivers, subcarriers)."""
        members = self.sub_bands[:, None] == np.arange(len(self.kept))
        means: Array = values @ members / np.maximum((values != 0).astype(float) @ members, 1)
        return means

    def features(self, pattern: Ints) -> Complexes:
        """(frequencies, 1 + lines)"""
        features = np.ones((len(self.kept), 1 + len(pattern)), dtype=np.complex128)
        features[:, 1:] = self._tables[:, np.arange(len(pattern)), pattern]
        return features

    def fields(self, channel: Complexes, pattern: Ints) -> Complexes:
        """(receivers, frequencies)"""
        fields: Complexes = (channel * self.features(pattern)).sum(axis=2)
        return fields

    def value(self, channel: Complexes, pattern: Ints) -> float:
        return float(self._objective_for(channel).value(self.fields(channel, pattern)))

    def rank(self, channel: Complexes, pattern: Ints) -> tuple[float, float]:
        """The better pattern has the lower."""
        random_powers: Floats = (np.abs(channel) ** 2).sum(axis=2).mean(axis=1)
        return self._objective_for(channel).rank(self.fields(channel, pattern), random_powers)

    def solve(self, channel: Complexes, start: Ints | None = None) -> Ints:
        """The best pattern that is found. A search only climbs from `start`, if there is one."""
        if self.is_exact:
            return self.lines.solver.solve(channel.item(0), channel[0, 0, 1:]).states
        links = Links(channel[..., 0], channel[..., 1:], self._tables, levels=self.lines.levels)
        return search.optimise(links, self._objective_for(channel), self.lines.solver, start=start).states

    def elements(self, channel: Complexes) -> tuple[Complexes, Complexes]:
        """h0 (receivers, frequencies), and h (receivers, frequencies, N)."""
        pairs = [[lines.channel(z) for lines, z in zip(self._each, row, strict=True)] for row in channel]
        return np.array([[h0 for h0, _ in row] for row in pairs]), np.array([[h for _, h in row] for row in pairs])

    def _objective_for(self, channel: Complexes) -> Objective:
        """A receiver whose channel is all 0 is not known yet, and is left out."""
        if (known := channel.any(axis=(1, 2))).all():
            return self.objective
        objective = copy.copy(self.objective)
        objective.weights = objective.weights * known
        objective.score = objective.score._replace(weights=objective.weights)
        objective.null = objective.null & known
        objective.has_nulls = bool(objective.null.any())
        return objective
