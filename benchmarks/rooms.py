"""The learner in rooms, beside a beam sweep and toggling. All of it runs through `compare`, with default settings.

Usage: python rooms.py [WALKS.npz]

The still cases are those of data/ with 3 dB or more to gain. Walks go through the built-in rooms, or come from a file
like those, whose `h` is (walks, steps of 5 mm, 257).
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from learning import times_s
from report import heading, row
from risctl import Learner, Surface
from risctl.analysis.comparison import compare
from risctl.arrays import decibels
from risctl.estimation.geometry import Place
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World

STRATEGIES = ["learner", "beams", "toggle"]
NOISE_DRAWS = 3
STANDING = 128
"""Readings before a walk begins."""
WALK_MM = 1500


@cache
def surface(side: int) -> Surface:
    pitch_mm = (20, 13) if side == 16 else (28.28, 28.28)
    return Surface.from_profile("opensourceris", 5.3e9, rows=side, columns=side, pitch_mm=pitch_mm)


def gain_db(world: World) -> float:
    return float(decibels(world.optimal_powers().item() / world.random_powers().item()))


def traced(side: int, least_db: float = 3) -> list[dict]:
    """The ray-traced cases with so much to gain."""
    with np.load(Path(__file__).parent / "data" / f"still-{side}.npz") as file:
        cases = [{key: file[key][n] for key in ("h", "tx", "rx", "kind")} for n in range(len(file["h"]))]
    return [case for case in cases if gain_db(world(side, case)) >= least_db]


def world(side: int, case: dict, seed: int = 0, step_db: float = 0, hint: bool = False) -> World:
    receiver = ReceiverModel(step_db=step_db)
    return World(surface(side), [case["h"].astype(complex)], receiver, seed, tx_m=case["tx"] if hint else None)


def still(side: int, marks: list[int], step_db: float = 0, hint: bool = False) -> list[np.ndarray]:
    """Each strategy's losses, (cases, marks)."""
    cases = enumerate(traced(side) * (NOISE_DRAWS if side == 16 else 1))
    worlds = [partial(world, side, case, seed, step_db, hint) for seed, case in cases]
    return [score.best_db for score in compare(STRATEGIES, worlds, marks)]


def walked(channels: np.ndarray, step_mm: int) -> list[float]:
    """Each strategy's mean loss of the patterns shown on the way. `channels` are 5 mm apart."""
    steps = CubicSpline(5 * np.arange(len(channels)), channels)(np.arange(0, WALK_MM, step_mm))
    rows = [steps[0]] * STANDING + list(steps)
    worlds = [partial(World, surface(16), rows, ReceiverModel(), seed) for seed in range(NOISE_DRAWS)]
    return [np.median(score.shown_db[:, STANDING:].mean(axis=1)) for score in compare(STRATEGIES, worlds, [len(rows)])]


def direction_errors_deg() -> list[float]:
    errors = []
    for seed, case in enumerate(case for case in traced(16) if "/los/" in case["kind"]):
        link, learner = world(16, case, seed), Learner(surface(16), tx_m=case["tx"])
        for _ in range(128):
            learner.tell(states := learner.ask(), link.read(states))
        true, found = Place.of("receiver", None, case["rx"]), learner.status()["direction"] or (180, 0)
        errors.append(np.hypot(found[0] - true.azimuth_deg, found[1] - true.elevation_deg))
    return errors


def cost(side: int) -> tuple[float, float, float]:
    """The mean ms to ask and tell over the first 256 readings and over the next 768, and the process's most MB."""
    import resource  # Windows lacks it, and the tests there import this file.

    learner = Learner(surface(side))
    learner.best()
    times = 1e3 * times_s(learner, World(surface(side), Room(surface(side), 0).walk(0), ReceiverModel()), 1024)
    return np.mean(times[1:256]), np.mean(times[256:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def show(label: str, losses: list, limits: list[float]) -> None:
    ours, *others = (", ".join(f"{loss:.2f}" for loss in np.atleast_1d(own)) for own in losses)
    met = bool(np.all(np.array(losses[0]) <= limits))
    row(label, f"{ours} ({'; '.join(others)})", f"at most {', '.join(map(str, limits))}", met)


def main(walks: str | None = None) -> None:
    heading("Learner in rooms (loss in dB; beams and toggle in brackets)")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        small, large = pool.map(cost, (16, 64))
    row("ms a reading at N = 256: first 256, and after", "{:.2f}, {:.2f}".format(*small), "under 6.3", small[0] < 6.3)
    ratios = np.divide(large, small)[:2]
    row("The same at N = 4,096, against that", "{:.1f}x, {:.1f}x".format(*ratios), "at most 20x", ratios.max() <= 20)
    row("Memory at N = 4,096", f"{large[2]:.0f} MB", "under 400 MB", large[2] < 400)

    losses = still(16, [32, 64, 128])
    show("16 x 16, median after 32 and 64", [np.median(own[:, :2], axis=0) for own in losses], [0.6, 0.3])
    show("Its 90th percentile after 128", [np.percentile(own[:, 2], 90) for own in losses], [0.8])
    show("Whole dB, median after 32 and 64", [np.median(own, axis=0) for own in still(16, [32, 64], 1)], [1.0, 0.7])
    show("32 x 32 with tx_m, median after 128", [np.median(own) for own in still(32, [128], hint=True)], [1.0])
    show("The same without, after 256", [np.median(own) for own in still(32, [256])], [1.5])
    error = np.median(direction_errors_deg())
    row("Direction in line of sight, median error after 128", f"{error:.1f} degrees", "at most 3", error <= 3)

    rooms = (Room(surface(16), seed) for seed in range(5))
    own = ([room.channel(mm / 1000)[0, 0] for mm in range(0, WALK_MM + 1, 5)] for room in rooms)
    for number, channels in enumerate(np.load(walks)["h"] if walks else own):
        show(
            f"Walk {number} at 2 and 5 mm a reading", np.transpose([walked(channels, mm) for mm in (2, 5)]), [2.0, 3.0]
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
