"""The strategies that papers compare with. Each maximises the mean power over receivers and frequencies."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Floats, Ints
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture, Place
from risctl.learning.reading import Kind, ReadingSpec
from risctl.surfaces.surface import Surface

REMEMBERED = 1024
"""Patterns that are kept track of, which is far more than a late receiver has under way."""
REREAD_EVERY = 8
"""Toggle reads its own pattern this often. Otherwise one lucky reading, or a fading channel, would stop it for good."""
BEAMS_A_ROUND = 24
BEAMS_FOLLOWED = 2
"""Beams refines after so many coarse beams, so that it has an answer early, and tries all phases of so many of them."""
BEAMS_REMEMBERED = 64
"""A little over a round, in which the best is read again. Once the receiver has moved, older readings mislead."""


class _Baseline:
    def __init__(self, surface: Surface, kind: Kind = "power", seed: int = 0) -> None:
        self._surface = surface
        self._spec = ReadingSpec(kind)
        self._rng = np.random.default_rng(seed)
        self._levels = surface.levels[surface.leaders]
        self._best = surface.spread(0 * self._levels)

    def best(self) -> Ints:
        return self._best.copy()

    def _power(self, reading: ArrayLike) -> float:
        return float(self._spec.powers(self._spec.check(reading)).mean())

    def _key(self, states: ArrayLike) -> int:
        return hash(self._surface.checked(states).tobytes())

    def _random(self) -> Ints:
        return self._surface.spread(self._rng.integers(0, self._levels))


def _remember(memory: dict[int, Any], key: int, value: Any, most: int = REMEMBERED) -> None:
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > most:
        del memory[next(iter(memory))]


class BestRandom(_Baseline):
    """Shows random patterns, and keeps the one that read highest."""

    _highest = -np.inf

    def ask(self) -> Ints:
        return self._random()

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        if (power := self._power(reading)) > self._highest:
            self._best = self._surface.checked(states)
            self._highest = power


class ConditionalMean(_Baseline):
    """Shows random patterns, and gives each element the state in which the mean power was highest.

    This is the conditional sample mean of Ren and others (arXiv 2112.02285). It needs a direct channel to align with.
    """

    def __init__(self, surface: Surface, kind: Kind = "power", seed: int = 0) -> None:
        super().__init__(surface, kind, seed)
        self._sums = np.zeros((surface.group_count, self._levels.max()))
        self._counts = np.zeros_like(self._sums)

    def ask(self) -> Ints:
        return self._random()

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        shown = np.arange(len(self._sums)), self._surface.checked(states)[self._surface.leaders]
        self._sums[shown] += self._power(reading)
        self._counts[shown] += 1

    def best(self) -> Ints:
        return self._surface.spread((self._sums / np.maximum(self._counts, 1)).argmax(axis=1))


class Toggle(_Baseline):
    """Changes one element or group, and keeps the change unless the reading falls.

    Most changes do not move a reading in whole dB, so keeping only those that raise it would stop the search.
    A change is judged against the pattern that it was made to, which with a late receiver may no longer be the best.
    """

    def __init__(self, surface: Surface, kind: Kind = "power", seed: int = 0) -> None:
        super().__init__(surface, kind, seed)
        table = surface.group_coefficients()
        self._movable = np.flatnonzero((table != table[:, :1]).any(axis=1))
        self._asked = self._changes = 0
        self._powers: dict[int, float | None] = {}
        """By pattern. None while its first reading is under way."""
        self._trials: dict[int, tuple[int, int, int]] = {}
        """By pattern: the pattern that it was made from, the group that was changed, and that group's old state."""

    def ask(self) -> Ints:
        base = self._key(self._best)
        due = self._asked % REREAD_EVERY == 0
        self._asked += 1
        if due or base not in self._powers or not self._movable.size:
            _remember(self._powers, base, self._powers.get(base))
            return self.best()
        lap, place = divmod(self._changes, self._movable.size)
        self._changes += 1
        group = self._movable[place]
        states = self._best[self._surface.leaders]
        old, levels = states[group], self._levels[group]
        states[group] = (old + 1 + lap % (levels - 1)) % levels
        trial = self._surface.spread(states)
        _remember(self._trials, self._key(trial), (base, group, old))
        return trial

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        key, power = self._key(states), self._power(reading)
        if key not in self._trials:
            earlier = self._powers.get(key)  # Averaging takes some of the noise out of what changes are judged against.
            _remember(self._powers, key, power if earlier is None else (earlier + power) / 2)
            return
        _remember(self._powers, key, power)
        base, group, old = self._trials.pop(key)
        before = self._powers.get(base)
        members = self._surface.groups == group
        if before is not None and power >= before and self._best[members][0] == old:
            self._best[members] = self._surface.checked(states)[members]


class Beams(_Baseline):
    """Sweeps beams a beamwidth apart, from broadside outwards, and refines the best: its angles, focus and phase.

    A beam is four numbers: its tilts across and up in beamwidths, its curvature, and its phase against the direct
    channel in half turns. With `tx_m`, only the receiver's direction is unknown, so there are fewer beams to try.
    """

    def __init__(self, surface: Surface, kind: Kind = "power", seed: int = 0, tx_m: ArrayLike | None = None) -> None:
        super().__init__(surface, kind, seed)
        try:
            aperture = Aperture(surface)
        except InputError as error:
            raise InputError(f"strategy beams steers by geometry, and {error}") from None
        self._arriving = 1 if tx_m is None else aperture.path(Place.of("transmitter", None, tx_m))
        sizes = np.bincount(surface.groups)
        places = [(np.bincount(surface.groups, axis) / sizes)[surface.groups] for axis in aperture.positions.T[:2]]
        # A tilt is the sine of an angle, or without tx_m the sum of two.
        across, up = (_tilts(axis * aperture.wavenumber, 2 if tx_m is None else 1) for axis in places)
        radii = sum((axis - axis.mean()) ** 2 for axis in places) + np.zeros(surface.size)
        curvature = np.pi * (radii - radii.mean()) / (np.ptp(radii) + 1e-9)
        self._phases = np.array([across[0], up[0], curvature, np.full(surface.size, np.pi)])
        """(4, N): each element's phase, for one unit of each of a beam's numbers."""
        grid = [(x, y) for x in across[1] for y in up[1]]
        if tx_m is None and self._levels.max() == 2:  # Two states make each beam and its mirror image at once.
            grid = [beam for beam in grid if beam >= (0, 0)]
        # Antennas are mostly at about the surface's height, so a tilt upwards counts double.
        grid.sort(key=lambda beam: np.hypot(beam[0] * across[2], 2 * beam[1] * up[2]))
        self._grid = np.pad(np.array(grid, dtype=np.float64), ((0, 0), (0, 2)))
        self._beams: dict[int, tuple[Floats, bool]] = {}
        """By pattern: the beam, and whether it is one of the coarse sweep."""
        self._read: dict[int, tuple[float, Floats]] = {}
        self._coarse: dict[int, tuple[float, Floats]] = {}
        """By pattern: the amplitude and the beam. `_coarse` has those whose other phases were not tried yet."""
        self._plan = self._rounds()

    def ask(self) -> Ints:
        beam, coarse = next(self._plan)
        states = self._pattern(beam)
        _remember(self._beams, self._key(states), (beam, coarse))
        return states

    def tell(self, states: ArrayLike, reading: ArrayLike) -> None:
        key, amplitude = self._key(states), self._power(reading) ** 0.5
        if key not in self._beams:
            return
        beam, coarse = self._beams[key]
        if coarse:
            _remember(self._coarse, key, (amplitude, beam), BEAMS_REMEMBERED)
        earlier = self._read[key][0] if key in self._read else amplitude
        _remember(self._read, key, ((earlier + amplitude) / 2, beam), BEAMS_REMEMBERED)

    def best(self) -> Ints:
        return self._pattern(self._strongest()) if self._read else super().best()

    def _strongest(self) -> Floats:
        return max(self._read.values(), key=lambda entry: entry[0], default=(0, self._grid[0]))[1]

    def _pattern(self, beam: Floats) -> Ints:
        # An overwhelming direct channel fixes the phase that the elements line up with.
        return self._surface.solve(1e3 * self._surface.size, self._arriving * np.exp(1j * beam @ self._phases)).states

    def _rounds(self) -> Iterator[tuple[Floats, bool]]:
        """It goes by whatever has been told so far, and never waits for a reading."""
        steps = np.eye(4)[self._phases.any(axis=1)]
        for lap in count():
            # Later laps fall between the beams of the first, at other phases.
            shifted = self._grid + (self._rng.uniform(-0.5, 0.5, 4) * (1, 1, 0, 2) if lap else 0)
            for first in range(0, len(shifted), BEAMS_A_ROUND):
                yield from ((beam, True) for beam in shifted[first : first + BEAMS_A_ROUND])
                for beam in self._outstanding():
                    yield from ((beam + turn * steps[-1], False) for turn in (1, 0.5, 1.5))
                for size in self._rng.uniform(0.3, 0.5) * np.array([1, 0.5]):
                    for step in steps:
                        centre = self._strongest()
                        yield from ((centre + side * size * step, False) for side in (1, -1))
                    yield self._strongest(), False

    def _outstanding(self) -> list[Floats]:
        """The coarse beams furthest from the usual level. A dip is as good as a peak: only its phase is wrong."""
        usual = np.median([amplitude for amplitude, _ in self._coarse.values()] or [0])
        keys = sorted(self._coarse, key=lambda key: -abs(self._coarse[key][0] - usual))
        return [self._coarse.pop(key)[1] for key in keys[:BEAMS_FOLLOWED]]


def _tilts(places_rad: Floats, most_sine: float) -> tuple[Floats, range, float]:
    """Along one axis: the phases for a tilt of one beamwidth, the distinct tilts, and a beamwidth as a sine."""
    lines = np.unique(places_rad.round(6))
    if len(lines) == 1:
        return 0 * places_rad, range(1), 0
    pitch = np.diff(lines).min()
    beamwidth = 2 * np.pi / (np.ptp(lines) + pitch)
    most = round(min(most_sine, np.pi / pitch) / beamwidth)  # Beyond pi / pitch, the patterns repeat.
    return (places_rad - places_rad.mean()) * beamwidth, range(-most, most + 1), beamwidth
