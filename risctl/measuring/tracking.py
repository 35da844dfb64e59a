"""Following the channel with a meter that must be asked: show a pattern, read, learn, and again."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import itertools
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError, RisctlError
from risctl.files.output import check_output
from risctl.instruments.meter import Meter, Stage
from risctl.learning.problems import CONSTANT, DEAF
from risctl.learning.reading import Kind, ReadingSpec
from risctl.learning.registry import Factory
from risctl.learning.runner import Runner, StrategyFailed
from risctl.logs.sounding_format import Tag
from risctl.logs.track_file import TRACKED, TrackFile, earlier, is_tracked
from risctl.measuring.bench import ATTEMPTS, Bench, leased
from risctl.measuring.significance import DEAF_METER, reads_higher

CHECK_PAIRS = 8
"""In a round of the closing check. With fewer, even a clean win could be chance."""
CHECK_ROUNDS = 4
MOST_UNHEARD = 1000
"""Patterns in a row with no reading, while searching: about one for each beam of a 32 x 32 surface."""
UNHEARD = "the meter gave no reading for {} patterns in a row; check the transmitter, or lower the meter's threshold"


@dataclass(frozen=True, eq=False)
class Progress:
    """How a run stands after so many `readings` and `seconds`; `skipped` more readings failed.

    `state` is "learning" or "tracking", or "running" for a strategy that does not say. `level_db` is the recent level,
    probing included, and `gain_db` its gain over random patterns. Both are None until known. `gains_db` has the gain
    of each receiver. `direction` and `direction_note` are as in `Learner.status`. `warning` names what limits a focus,
    such as saturation.
    """

    readings: int
    skipped: int
    seconds: float
    state: str
    level_db: float | None
    gain_db: float | None
    gains_db: tuple[float, ...] | None = field(default=None, kw_only=True)
    direction: tuple[float, ...] | None = field(default=None, kw_only=True)
    direction_note: str | None = field(default=None, kw_only=True)
    warning: str | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Tracked(Progress):
    """How a run ended: its last Progress, the best `states` (N,), now held, and the readings `resumed` from a file."""

    states: Ints
    resumed: int = field(default=0, kw_only=True)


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
    tx_m: ArrayLike | None = None,
    save: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    **goal: Any,
) -> Tracked:
    """The body of `Client.track`, which describes it."""
    if seed < 0:
        raise InputError(f"seed must not be negative; got {seed}")
    if not all(limit is None or limit > 0 for limit in (readings, seconds)):
        raise InputError("readings and seconds must be above 0; leave them out to go on until Ctrl-C")
    bench = Bench(client, meter, kind, settle_s)
    options: dict[str, Any] = goal | {"max_probe_db": max_probe_db, "rest_drop_db": rest_drop_db, "tx_m": tx_m}
    runner = Runner(strategy, bench.surface, bench.spec.kind, seed, frequencies_hz=bench.spec.frequencies_hz, **options)
    file, resumed = _resume(Path(save), bench, runner, seed) if save else (None, 0)
    bench.may_be_silent = runner.learner is not None
    numbers = itertools.takewhile(lambda number: number < (readings or math.inf) + bench.skipped, itertools.count())
    now = Progress(0, 0, 0, "learning", None, None)
    ending: BaseException | None = None
    focus: Ints | None = None
    silence, patience = 0, MOST_UNHEARD
    with file or nullcontext(), leased(client, keep=True):
        best = runner.best()  # This also loads the solver, before the clock starts.
        started = time.monotonic()
        try:
            for reading in bench.read_each((runner.ask() for _ in numbers), adaptive=True):
                silence = 0 if reading.values.size else silence + 1
                if silence >= patience:
                    raise RisctlError(UNHEARD.format(silence))
                if not silence:
                    if file:
                        file.record(*reading)
                    runner.tell(reading.states, reading.values)
                status: dict[str, Any] = dict(runner.status())
                taken, problem = now.readings + (not silence), status.pop("problem")
                advice = status.pop("advice")
                del status["levels_db"]
                if None in (status["gains_db"] or ()):
                    status["gains_db"] = None
                only_limits = status["state"] == "tracking" or runner.learner  # Saturation, or little to gain.
                if problem and (not only_limits or CONSTANT in problem or DEAF in problem):
                    raise RisctlError(f"after {taken} readings: {problem}")
                best = runner.best()  # Not left to the end: Ctrl-C may catch the strategy half way through a reading.
                now = Progress(taken, bench.skipped, time.monotonic() - started, **status, warning=problem or advice)
                if now.state != "learning":
                    if focus is None and not bench.skipped:  # It has no threshold, so silence will mean a failure.
                        patience = ATTEMPTS
                    focus = best
                if progress:
                    progress(now)
                if now.readings >= (readings or math.inf) or now.seconds >= (seconds or math.inf):
                    break
        except (KeyboardInterrupt, SystemExit, StrategyFailed) as stop:
            if not now.readings:
                raise
            ending = stop
        except Exception as error:
            if focus is None:
                raise
            ending, best = error, focus  # A focus is worth keeping when the meter fails.
        if not (runner.learner and now.state == "tracking") and isinstance(ending, KeyboardInterrupt | None):
            _check_against_random(bench, best, runner.name, seed, goal)
        bench.show(best)
    if isinstance(ending, RisctlError):
        raise RisctlError(f"{ending}. The best pattern so far is held until `risctl resume`") from ending
    if ending and not isinstance(ending, KeyboardInterrupt):
        raise ending
    return Tracked(**vars(now), states=best, resumed=resumed)


def _resume(path: Path, bench: Bench, runner: Runner, seed: int) -> tuple[TrackFile, int]:
    """The file for new readings, and how many old ones the learner was told. Another command's file is only read."""
    check_output(path, suffixes=(".csv", ".txt"))
    surface, kind, axis, told = bench.surface, bench.spec.kind, bench.meter.frequencies_hz, 0
    expected = {"kind": kind, "elements": surface.size, "frequencies_hz": None if axis is None else axis.tolist()}
    while path.is_file() and path.stat().st_size:
        if saved := earlier(path, expected | bench.setup(), bench.sounding_setup()):
            bench.spec = bench.spec.with_shape(saved.values.shape[1:])
            for states, values, tag in zip(saved.states, saved.values, saved.tags, strict=True):
                if runner.learner and tag.position == saved.tags[-1].position:  # Each position has its own channel.
                    runner.tell(states, values)
                    told += 1
        if is_tracked(path):
            break
        path = path.with_stem(f"{path.stem}.track")
    if runner.learner and told:
        with TemporaryDirectory() as folder:  # A learner that is loaded takes nothing as confirmed.
            runner.learner.save(Path(folder, "learned.json"))
            runner.learner = runner.learner.load(Path(folder, "learned.json"), surface, seed=seed)
    return TrackFile(path, kind, np.zeros((1, surface.size), np.intp), bench.setup() | TRACKED, axis, [Tag()]), told


def _score(values: Array, spec: ReadingSpec, goal: dict[str, Any]) -> float:
    """Higher is better. No reading counts as no power."""
    if not values.size:
        return 0
    objective = Objective(len(values), **goal)
    value = float(objective.value(values if spec.is_complex else spec.powers(values)))
    return -value if objective.minimises else value


def _check_against_random(bench: Bench, best: Ints, strategy: str, seed: int, goal: dict[str, Any]) -> None:
    """Raise unless `best` serves the goal better than random patterns. They take turns, so drift favours neither."""
    random = np.random.default_rng([seed, 1])  # Not the patterns that a strategy drew from this seed.
    surface = bench.surface
    goal = {key: value for key, value in goal.items() if value is not None}
    powers: list[float] = []
    scores: list[float] = []
    for _ in range(CHECK_ROUNDS):
        others = [surface.spread(random.integers(0, surface.levels[surface.leaders])) for _ in range(CHECK_PAIRS)]
        for reading in bench.read_each((states for other in others for states in (best, other)), adaptive=True):
            powers.append(bench.spec.powers(reading.values).mean() if reading.values.size else 0)
            scores.append(_score(reading.values, bench.spec, goal))
        of_best, of_random = np.reshape(powers, (-1, 2)).T
        if reads_higher(np.array(scores[::2]), np.array(scores[1::2]), CHECK_ROUNDS):
            return
    if not max(powers):
        raise RisctlError(UNHEARD.format(len(powers)))
    if min(powers) == max(powers):
        raise RisctlError(f"the meter gave the same reading for every pattern, so none is held; {DEAF_METER}")
    raise RisctlError(
        f"the best pattern of strategy {strategy} read {decibels(of_best.mean()):.1f} dB, not clearly above random "
        f"patterns at {decibels(of_random.mean()):.1f} dB, so it is not held; give it more readings, or {DEAF_METER}"
    )
