"""Following the channel with a meter that must be asked: show a pattern, read, learn, and again."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risctl.arrays import Ints, decibels
from risctl.errors import InputError, RisctlError
from risctl.instruments.meter import Meter, Stage
from risctl.learning.reading import Kind
from risctl.learning.registry import Factory
from risctl.learning.runner import Runner, StrategyFailed
from risctl.measuring.bench import Bench, leased
from risctl.measuring.significance import DEAF_METER, reads_higher

CHECK_PAIRS = 8
"""In a round of the closing check. With fewer, even a clean win could be chance."""
CHECK_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Progress:
    """How a run stands after so many `readings` and `seconds`; `skipped` more readings failed.

    `state` is "learning" or "tracking", or "running" for a strategy that does not say. `level_db` is the recent level,
    probing included, and `gain_db` its gain over random patterns. Both are None until known. `gains_db` has the gain
    of each receiver.
    """

    readings: int
    skipped: int
    seconds: float
    state: str
    level_db: float | None
    gain_db: float | None
    gains_db: tuple[float, ...] | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Tracked(Progress):
    """How a run ended: its last Progress, and the best `states` (N,), which the surface now holds."""

    states: Ints


def track(
    client: Stage,
    meter: Meter,
    *,
    strategy: str | Factory = "learner",
    kind: Kind = "power",
    readings: int | None = None,
    seconds: float | None = None,
    settle_s: float = 0,
    max_probe_db: float | None = None,
    rest_drop_db: float | None = None,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    **goal: Any,
) -> Tracked:
    """The body of `Client.track`, which describes it."""
    if seed < 0:
        raise InputError(f"seed must not be negative; got {seed}")
    if not all(limit is None or limit > 0 for limit in (readings, seconds)):
        raise InputError("readings and seconds must be above 0; leave them out to go on until Ctrl-C")
    bench = Bench(client, meter, kind, settle_s)
    options: dict[str, Any] = goal | {"max_probe_db": max_probe_db, "rest_drop_db": rest_drop_db}
    runner = Runner(strategy, bench.surface, bench.spec.kind, seed, frequencies_hz=bench.spec.frequencies_hz, **options)
    best = runner.best()  # This also loads the solver, before the clock starts.
    numbers = itertools.takewhile(lambda number: number < (readings or math.inf), itertools.count())
    started = time.monotonic()
    now = Progress(0, 0, 0, "learning", None, None)
    ending: BaseException | None = None
    focus: Ints | None = None
    with leased(client, keep=True):
        try:
            for reading in bench.read_each((runner.ask() for _ in numbers), adaptive=True):
                runner.tell(reading.states, reading.values)
                status = runner.status()
                if status["problem"]:
                    raise RisctlError(f"after {now.readings + 1} readings: {status['problem']}")
                best = runner.best()  # Not left to the end: Ctrl-C may catch the strategy half way through a reading.
                elapsed = time.monotonic() - started
                levels = status["level_db"], status["gain_db"]
                now = Progress(
                    now.readings + 1, bench.skipped, elapsed, status["state"], *levels, gains_db=status["gains_db"]
                )
                if now.state != "learning":
                    focus = best
                if progress:
                    progress(now)
                if elapsed >= (seconds or math.inf):
                    break
        except (KeyboardInterrupt, SystemExit, StrategyFailed) as stop:
            if not now.readings:
                raise
            ending = stop
        except Exception as error:
            if focus is None:
                raise
            ending, best = error, focus  # A focus is worth keeping when the meter fails.
        if not runner.learner and isinstance(ending, KeyboardInterrupt | None):  # The learner checks itself.
            _check_against_random(bench, best, runner.name, seed)
        bench.show(best)
    if isinstance(ending, RisctlError):
        raise RisctlError(f"{ending}. The best pattern so far is held until `risctl resume`") from ending
    if ending and not isinstance(ending, KeyboardInterrupt):
        raise ending
    return Tracked(**vars(now), states=best)


def _check_against_random(bench: Bench, best: Ints, strategy: str, seed: int) -> None:
    """Raise unless `best` reads higher than random patterns. They take turns, so that drift favours neither."""
    random = np.random.default_rng([seed, 1])  # Not the patterns that a strategy drew from this seed.
    surface = bench.surface
    powers: list[float] = []
    for _ in range(CHECK_ROUNDS):
        others = [surface.spread(random.integers(0, surface.levels[surface.leaders])) for _ in range(CHECK_PAIRS)]
        for reading in bench.read_each((states for other in others for states in (best, other)), adaptive=True):
            powers.append(bench.spec.powers(reading.values).mean())
        of_best, of_random = np.reshape(powers, (-1, 2)).T
        if reads_higher(of_best, of_random, CHECK_ROUNDS):
            return
    if min(powers) == max(powers):
        raise RisctlError(f"the meter gave the same reading for every pattern, so none is held; {DEAF_METER}")
    raise RisctlError(
        f"the best pattern of strategy {strategy} read {decibels(of_best.mean()):.1f} dB, not clearly above random "
        f"patterns at {decibels(of_random.mean()):.1f} dB, so it is not held; give it more readings, or {DEAF_METER}"
    )
