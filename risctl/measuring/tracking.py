"""Following the channel with a meter that must be asked: show a pattern, read, learn, and again."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from risctl.arrays import Ints
from risctl.errors import InputError, RisctlError
from risctl.instruments.meter import Kind, Meter, Stage, kind_of
from risctl.learning.learner import Learner
from risctl.measuring.bench import Bench, axis_of, leased

MAX_FAILURES = 3
"""In a row. A lone one, such as an instrument that changes its range, should not end a run of hours."""


@dataclass(frozen=True, eq=False)
class Progress:
    """How a run stands after so many `readings` and `seconds`; `skipped` more readings failed.

    `state` is "learning" or "tracking". `level_db` is the recent level, probing included, and `gain_db` its gain over
    random patterns. Both are None until known. `gains_db` has the gain of each receiver.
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
    kind = kind_of(meter, kind)
    if kind not in ("power", "complex") or not 0 <= settle_s <= 3600 or seed < 0:
        raise InputError('kind is "power" or "complex", settle_s is 0 to 3600, and seed is not negative')
    if not all(limit is None or limit > 0 for limit in (readings, seconds)):
        raise InputError("readings and seconds must be above 0; leave them out to go on until Ctrl-C")
    surface = client.surface()
    bench = Bench(client, surface, meter, kind, settle_s)
    learner = Learner(
        surface,
        kind,
        seed,
        max_probe_db=max_probe_db,
        rest_drop_db=rest_drop_db,
        frequencies_hz=axis_of(meter),
        **goal,
    )
    best = learner.best()  # This also loads the solver, before the clock starts.
    started = time.monotonic()
    now = Progress(0, 0, 0, learner.state, None, None)
    ending: BaseException | None = None
    focus: Ints | None = None
    with leased(client):
        try:
            while now.readings < (readings or math.inf) and now.seconds < (seconds or math.inf):
                skipped = now.skipped + _learn_one(bench, learner)
                if learner.problem:
                    raise RisctlError(f"after {now.readings + 1} readings: {learner.problem}")
                elapsed = time.monotonic() - started
                gains = None if learner.gains_db is None else tuple(learner.gains_db.tolist())
                now = Progress(
                    now.readings + 1, skipped, elapsed, learner.state, learner.level_db, learner.gain_db, gains_db=gains
                )
                best = learner.best()  # Not left to the end: Ctrl-C may catch the learner half way through a reading.
                focus = best if now.state == "tracking" else focus
                if progress:
                    progress(now)
        except (KeyboardInterrupt, SystemExit) as stop:
            if not now.readings:
                raise
            ending = stop
        except Exception as error:
            if focus is None:
                raise
            ending, best = error, focus  # A focus is worth keeping when the meter fails.
    # The lease gave the surface back as it was; this hold outlasts the script.
    client.push(best)
    if isinstance(ending, RisctlError):
        raise RisctlError(f"{ending}. The best pattern so far is held until `risctl resume`") from ending
    if ending and not isinstance(ending, KeyboardInterrupt):
        raise ending
    return Tracked(**vars(now), states=best)


def _learn_one(bench: Bench, learner: Learner) -> int:
    """Returns how many attempts failed first."""
    states, failures = learner.ask(), 0
    while True:
        try:
            reading = bench.read(states)
            learner.tell(states, reading)
        except RisctlError:
            failures += 1
            if failures == MAX_FAILURES:
                raise
        else:
            return failures
