"""`risctl track`: a strategy with a meter that is asked for each reading."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

from typer import Option

from risctl.cli.diverted_output import stdout_to_stderr
from risctl.cli.meter_options import MeterOptions
from risctl.cli.objective_options import Goal
from risctl.cli.options import Json, Remote
from risctl.cli.sound_commands import print_result
from risctl.cli.terminal import PLAIN_PROGRESS_S, note, warn

if TYPE_CHECKING:
    from risctl.measuring.tracking import Progress

REDRAW_S = 0.1
READINGS_AN_ELEMENT = 4
FEWEST_READINGS = 200
"""What a good pattern takes. A surface with few groups needs more than its share."""


def track(
    daemon: Remote,
    source: MeterOptions,
    goal: Goal,
    strategy: Annotated[
        str,
        Option(metavar="NAME", help="What chooses patterns: toggle, beams, conditional-mean, random or FILE.py:Class."),
    ] = "learner",
    readings: Annotated[int | None, Option(min=1, help="Stop after this many.")] = None,
    seconds: Annotated[float | None, Option(min=0.001, metavar="S", help="Stop after this long.")] = None,
    max_probe_db: Annotated[float | None, Option(min=0, help="The most that probing may cost, on average.")] = None,
    rest_drop_db: Annotated[
        float | None, Option(min=0, help="Stop probing once focused, until the level falls by this much.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Focus with a meter and keep following the channel, until Ctrl-C. It ends holding the best pattern.

    With --simulate and no limit, it stops after 4 readings an element.
    """
    wanted = goal.arguments()
    with source.open(daemon, "track") as (client, surface, meter), _level_shown() as show, stdout_to_stderr():
        enough = max(FEWEST_READINGS, READINGS_AN_ELEMENT * surface.group_count)
        if source.simulate and not (readings or seconds):
            readings = enough
        if not (readings or seconds):
            note("tracking until Ctrl-C")
        result = client.track(
            meter,
            strategy=strategy,
            kind=source.kind.value,
            readings=readings,
            seconds=seconds,
            settle_s=source.settle,
            max_probe_db=max_probe_db,
            rest_drop_db=rest_drop_db,
            seed=source.seed,
            progress=show,
            **wanted,
        )
    if result.state == "learning":
        advice = f"a good pattern takes about {enough} readings" if strategy == "learner" else "give it more readings"
        warn(f"it was still learning; {advice}")
    null_db = wanted.get("null_db", -40)
    for receiver in wanted.get("nulls", ()):
        if result.gains_db and result.gains_db[receiver] > null_db:
            warn(
                f"null {receiver} read {result.gains_db[receiver]:.1f} dB while probing, not {null_db:g} dB; "
                "`risctl sound` with the same options finishes a null by measuring"
            )
    skipped = f", and {result.skipped} that failed" if result.skipped else ""
    rows = [
        ("readings", f"{result.readings} in {result.seconds:.1f} s{skipped}"),
        ("level", _level(result)),
        ("surface", "held in this pattern until `risctl resume`"),
    ]
    print_result(surface, result.states, as_json, vars(result) | {"strategy": strategy}, rows)


def _level(now: "Progress") -> str:
    if now.level_db is None:
        return "not known yet"
    if now.gains_db and len(now.gains_db) > 1:
        gains = ", ".join(f"{gain:+.1f}" for gain in now.gains_db)
        return f"{now.level_db:.1f} dB; by receiver {gains} dB over random patterns"
    return f"{now.level_db:.1f} dB" + ("" if now.gain_db is None else f", {now.gain_db:+.1f} dB over random patterns")


@contextmanager
def _level_shown() -> Iterator[Callable[["Progress"], None]]:
    """On stderr: one line that is redrawn, or off a terminal a line every few seconds and at each change of state."""
    terminal = sys.stderr.isatty()
    due = 0.0
    state = ""

    def show(now: "Progress") -> None:
        nonlocal due, state
        if time.monotonic() < due and now.state == state:
            return
        due = time.monotonic() + (REDRAW_S if terminal else PLAIN_PROGRESS_S)
        state = now.state
        line = f"reading {now.readings}: {now.state}, level {_level(now)}"
        if terminal:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            note(line)

    try:
        yield show
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
