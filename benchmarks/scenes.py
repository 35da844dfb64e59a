"""Simulated links for the learner, and the methods that it is compared with. The tests use these too."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from risctl import Solver, Surface, fit
from risctl.arrays import decibels, gaussian
from risctl.estimation.geometry import Aperture, Place


@dataclass(frozen=True)
class Scene:
    """Rayleigh fading unless `degrees` is given. Noise is 20 dB below a random pattern's power; gain jitters 0.1 dB."""

    side: int = 16
    profile: str = "opensourceris"
    kind: str = "power"
    direct: float = 1
    half_life: float = np.inf
    """Readings in which the channel's correlation halves."""
    jump_at: int | None = None
    whole_db: bool = False
    degrees: float = 0
    """A line of sight to a receiver that moves this far at each reading, to and fro between 10 and 60 degrees."""
    transmitter_m: float | None = None
    """Its distance on that line of sight, if it is near."""
    scattered: bool = False
    """The transmitter's wave comes by many paths, so only the receiver is in sight."""
    flawed: bool = False
    """Unknown to the profile: each state 30 degrees off (RMS), 5% of elements stuck, and neighbours coupled by 0.15."""

    @cached_property
    def surface(self) -> Surface:
        return Surface.from_profile(self.profile, 5.53e9, rows=self.side, columns=self.side, pitch_mm=(20, 13))


class Link:
    """One draw of a scene. Each reading moves the channel on."""

    def __init__(self, scene: Scene, seed: int) -> None:
        self.scene, self.surface, self.count = scene, scene.surface, 0
        self._rng = rng = np.random.default_rng([seed, 11])
        size = self.surface.size
        self._scale = np.append(scene.direct, np.ones(size))
        self._draw()
        self.table = self.surface.coefficients.copy()
        if scene.flawed:
            self.table *= np.exp(1j * np.radians(30) * rng.normal(size=self.table.shape))
            stuck = rng.choice(size, size // 20, replace=False)
            self.table[stuck] = self.table[stuck, :1]
        self._noise = np.sqrt(np.mean(np.abs(self.table) ** 2) * size / 100)
        if scene.degrees:
            self._aperture = Aperture(self.surface)
            self._lit = self._aperture.path(Place(*rng.uniform(-20, 0, 2), scene.transmitter_m)) * np.exp(
                2j * np.pi * rng.random()
            )
            if scene.scattered:
                self._lit = self._fading[1:].copy()
            self._start, self._elevation = rng.uniform(0, 100), rng.uniform(-15, 15)
        self._move()

    def channel(self) -> tuple[complex, np.ndarray]:
        """As the elements' own states meet it. Coupling passes on a share of each reflection to four neighbours."""
        h = self._fading[1:]
        if self.scene.flawed:
            grid = np.pad(h.reshape(self.scene.side, -1), 1)
            h = h + 0.15j * (grid[:-2, 1:-1] + grid[2:, 1:-1] + grid[1:-1, :-2] + grid[1:-1, 2:]).ravel()
        return self._scale[0] * self._fading[0], h

    def field(self, states: np.ndarray) -> complex:
        h0, h = self.channel()
        reflection = self.table[np.arange(h.size), states]
        if self.scene.flawed:  # And a neighbour in another state detunes an element, which no linear model can hold.
            grid = np.pad(states.reshape(self.scene.side, -1), 1, mode="edge")
            beside = (grid[:-2, 1:-1], grid[2:, 1:-1], grid[1:-1, :-2], grid[1:-1, 2:])
            reflection = reflection * np.exp(0.15j * sum(other != grid[1:-1, 1:-1] for other in beside).ravel())
        return h0 + h @ reflection

    def read(self, states: np.ndarray) -> complex:
        value = (self.field(states) + self._noise * gaussian(self._rng, 1)[0]) * 10 ** (0.005 * self._rng.normal())
        self.count += 1
        self._move()
        level = float(decibels(abs(value) ** 2))
        return value if self.scene.kind == "complex" else round(level) if self.scene.whole_db else level

    def loss_db(self, states: np.ndarray) -> float:
        """Against the exact optimum. With flaws that is unknown, so against the optimum of their linear part."""
        solver = Solver(self.table) if self.scene.flawed else self.surface
        return float(decibels(solver.solve(*self.channel()).power / abs(self.field(states)) ** 2))

    def _draw(self) -> None:
        self._fading = gaussian(self._rng, len(self._scale))
        self._fading[0] /= abs(self._fading[0])

    def _move(self) -> None:
        scene = self.scene
        if self.count == scene.jump_at:
            self._draw()
        if scene.half_life < np.inf:
            kept = 0.5 ** (1 / scene.half_life)
            self._fading = kept * self._fading + np.sqrt(1 - kept**2) * gaussian(self._rng, len(self._fading))
        if scene.degrees:
            azimuth = 10 + abs((self._start + scene.degrees * self.count) % 100 - 50)
            self._fading[1:] = self._lit * self._aperture.path(Place(azimuth, self._elevation))


def mean_loss_db(method, link: Link, first: int, last: int) -> float:
    """The mean loss in dB of the patterns shown from reading `first` to `last`, probes included."""
    losses = []
    for count in range(last):
        states = method.ask()
        if count >= first and (last - first <= 1024 or count % 7 == 0):
            losses.append(link.loss_db(states))
        method.tell(states, link.read(states))
    return float(np.mean(losses))


def _power_db(reading: complex) -> float:
    return float(decibels(abs(reading) ** 2)) if isinstance(reading, complex) else reading


class ToggleAndKeep:
    """Change one element, and keep that if the reading rises. It reads its pattern again now and then, for drift."""

    def __init__(self, surface: Surface, kind: str, seed: int) -> None:
        self._levels, self._rng = surface.levels, np.random.default_rng(seed)
        self._states, self._level, self._count, self._next = 0 * surface.levels, -np.inf, 0, 0

    def ask(self) -> np.ndarray:
        states, n = self._states.copy(), self._next % len(self._states)
        if self._count % 8:
            states[n] = (states[n] + self._rng.integers(1, self._levels[n])) % self._levels[n]
            self._next += 1
        return states

    def tell(self, states: np.ndarray, reading: complex) -> None:
        if self._count % 8 == 0 or _power_db(reading) > self._level:
            self._states, self._level = states, _power_db(reading)
        self._count += 1


class RepeatedSounding:
    """Random patterns as `risctl sound` takes them, a fit, and then its optimum for three times as long."""

    def __init__(self, surface: Surface, kind: str, seed: int) -> None:
        self._surface, self._kind, self._rng = surface, kind, np.random.default_rng(seed)
        self._needed = surface.size * (2 if kind == "complex" else 3)
        self._taken, self._best = [], None

    def ask(self) -> np.ndarray:
        return self._rng.integers(0, self._surface.levels) if len(self._taken) < self._needed else self._best

    def tell(self, states: np.ndarray, reading: complex) -> None:
        self._taken.append((states, reading))
        if len(self._taken) == self._needed:
            patterns, readings = map(np.array, zip(*self._taken, strict=True))
            name = "response" if self._kind == "complex" else "power_db"
            found = fit(self._surface.coefficients, patterns, **{name: readings})
            self._best = self._surface.solve(found.h0, found.h).states
        elif len(self._taken) == 4 * self._needed:
            self._taken.clear()
