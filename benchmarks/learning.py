"""The learner's loss against the true channel's optimum, probing included, beside two other methods.

Usage: python learning.py [DRAWS]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import numpy as np

from report import heading, row
from risctl import Learner, Solver, Surface, fit
from risctl.analysis.comparison import compare
from risctl.arrays import gaussian
from risctl.estimation.geometry import Aperture, Place
from risctl.simulation.fading import faded
from risctl.simulation.world import ReceiverModel, World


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


class Link(World):
    """One draw of a scene."""

    def __init__(self, scene: Scene, seed: int) -> None:
        self.scene = scene
        rng, size = np.random.default_rng([seed, 11]), scene.surface.size
        super().__init__(scene.surface, self._moving(rng), ReceiverModel(scene.kind, step_db=scene.whole_db), rng)
        if scene.flawed:
            self.table = self._flawed[None]
            self._solver = Solver(self._flawed)
        self.floor[:] = np.mean(np.abs(self.table) ** 2) * size / 100  # The same for every draw.

    def field(self, states: np.ndarray) -> np.ndarray:
        if not self.scene.flawed:
            return super().field(states)
        # A neighbour in another state detunes an element, which no linear model can hold.
        unlike = sum(other != states for other in self._neighbours(states, "edge"))
        reflection = self.table[0, np.arange(states.size), states] * np.exp(0.15j * unlike)
        return self.channel[..., 0] + self.channel[..., 1:] @ reflection

    def optimal_powers(self) -> np.ndarray:
        """With flaws the optimum is unknown, so that of their linear part stands in."""
        if not self.scene.flawed:
            return super().optimal_powers()
        return np.array([[self._solver.solve(self.channel[0, 0, 0], self.channel[0, 0, 1:]).power]])

    def _neighbours(self, values: np.ndarray, beyond_the_edge: str) -> list[np.ndarray]:
        grid = np.pad(values.reshape(self.scene.side, -1), 1, mode=beyond_the_edge)
        return [part.ravel() for part in (grid[:-2, 1:-1], grid[2:, 1:-1], grid[1:-1, :-2], grid[1:-1, 2:])]

    def _moving(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        scene = self.scene

        def drawn() -> np.ndarray:
            fading = gaussian(rng, scene.surface.size + 1)
            return np.append(fading[0] / abs(fading[0]), fading[1:])

        fading = drawn()
        if scene.flawed:
            table = scene.surface.coefficients
            self._flawed = table * np.exp(1j * np.radians(30) * rng.normal(size=table.shape))
            stuck = rng.choice(len(table), len(table) // 20, replace=False)
            self._flawed[stuck] = self._flawed[stuck, :1]
        if scene.degrees:
            aperture = Aperture(scene.surface)
            lit = aperture.path(Place(*rng.uniform(-20, 0, 2), scene.transmitter_m)) * np.exp(2j * np.pi * rng.random())
            lit = fading[1:].copy() if scene.scattered else lit
            start, elevation = rng.uniform(0, 100), rng.uniform(-15, 15)
        for reading in count():
            if reading == scene.jump_at:
                fading = drawn()
            if scene.half_life < np.inf:
                fading = faded(fading, 0.5 ** (1 / scene.half_life), rng)
            h = fading[1:]
            if scene.degrees:
                h = lit * aperture.path(Place(10 + abs((start + scene.degrees * reading) % 100 - 50), elevation))
            if scene.flawed:  # Coupling passes on a share of each reflection to four neighbours.
                h = h + 0.15j * sum(self._neighbours(h, "constant"))
            yield np.append(scene.direct * fading[0], h)


class RepeatedSounding:
    """Random patterns as `risctl sound` takes them, a fit, and then its optimum for three times as long."""

    time_limit_s = 300
    """A fit takes seconds, and more on a busy host."""

    def __init__(self, surface: Surface, kind: str, seed: int) -> None:
        self._surface, self._kind, self._rng = surface, kind, np.random.default_rng(seed)
        self._needed = surface.size * (2 if kind == "complex" else 3)
        self._taken, self._best = [], 0 * surface.levels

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

    def best(self) -> np.ndarray:
        return self._best


SLOW = Scene(half_life=8000)
MOVING = (1536, 4608)
"""Readings from a cold start: one whole round of the repeated sounding, which takes 3,072."""
CASES = [
    ("Still, readings 768 to 1,024", Scene(), (768, 1024), 1.0),
    ("The same after a jump", Scene(jump_at=1536), (1536 + 768, 1536 + 1024), 1.0),
    ("Still, readings 5,000 to 5,512", Scene(), (5000, 5512), 0.4),
    *((f"Halves in 8,000, direct path {n}", replace(SLOW, direct=n), MOVING, 1.0) for n in (0, 10, 30)),
    ("Halves in 8,000, four states", replace(SLOW, profile="paper-limited-range"), MOVING, 1.0),
    ("Halves in 8,000, complex readings", replace(SLOW, kind="complex"), MOVING, 0.7),
    ("Halves in 8,000, whole dB", replace(SLOW, whole_db=True), MOVING, 1.5),
    ("Halves in 2,000", Scene(half_life=2000), MOVING, 1.6),
    *((f"Line of sight, {step} degrees a reading", Scene(degrees=step), MOVING, 1.3) for step in (0.01, 0.05)),
    ("The same, with the transmitter at 0.3 m", Scene(degrees=0.05, transmitter_m=0.3), MOVING, 1.3),
    ("The same, with the transmitter out of sight", Scene(degrees=0.05, scattered=True), MOVING, None),
    ("N = 4,096, still, readings 3N to 4N", Scene(side=64), (12288, 16384), 1.5),
    ("Halves in 8,000, a flawed board", replace(SLOW, flawed=True), MOVING, None),
]


def losses_db(strategies: list, scene: Scene, span: tuple[int, int], seed: int) -> list[float]:
    """Each one's mean loss over the patterns shown in this span of readings."""
    scores = compare(strategies, [partial(Link, scene, seed)], [span[1]], seed=seed)
    return [score.shown_db[0, span[0] :].mean() for score in scores]


def draw(scene: Scene, span: tuple[int, int], seed: int) -> list[float]:
    # A fit of 4,096 elements to their powers takes many minutes.
    return losses_db(["learner", "toggle", RepeatedSounding][: 3 if scene.side == 16 else 2], scene, span, seed)


def times_s(learner: Learner, link: World, readings: int) -> np.ndarray:
    """How long it takes to ask and tell, for each reading."""
    times = np.zeros(readings)
    for number in range(readings):
        start = time.perf_counter()
        states = learner.ask()
        asked = time.perf_counter()
        reading = link.read(states)
        read = time.perf_counter()
        learner.tell(states, reading)
        times[number] = time.perf_counter() - read + asked - start
    return times


def reading_times_us() -> np.ndarray:
    """The mean time to ask and tell at N = 256 and 4,096, taking turns, as the median of five rounds."""
    pairs = [(Learner(scene.surface), Link(scene, 0)) for scene in (Scene(), Scene(side=64))]
    times = [[1e6 * times_s(*pair, 200).mean() for pair in pairs] for _ in range(6)]
    return np.median(times[1:], axis=0)


def main(draws: int = 10) -> None:
    heading(f"Learner (mean loss in dB, median of {draws} draws; toggle-and-keep and repeated sounding in brackets)")
    small, large = reading_times_us()
    measured = f"{large / small:.1f}x ({large:.0f} us against {small:.0f} us)"
    row("Time for a reading, N = 4,096 against 256", measured, "at most 20x", large <= 20 * small)
    with ProcessPoolExecutor() as pool:
        for label, scene, span, limit in CASES:
            losses = np.array(list(pool.map(draw, [scene] * draws, [span] * draws, range(draws))))
            ours, *others = np.median(losses, axis=0)
            measured = f"{ours:.2f}, worst {losses[:, 0].max():.2f} ({', '.join(f'{loss:.1f}' for loss in others)})"
            row(label, measured, f"at most {limit}" if limit else "ahead of toggling", ours <= (limit or others[0]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
