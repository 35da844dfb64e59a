"""`risctl track`: a strategy with a meter that is asked for each reading."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from risctl.cli.diverted_output import stdout_to_stderr
from risctl.cli.meter_options import MeterOptions
from risctl.cli.objective_options import Goal
from risctl.cli.options import Json, Remote, numbers
from risctl.cli.sound_commands import print_result
from risctl.cli.terminal import PLAIN_PROGRESS_S, note, warn

if TYPE_CHECKING:
    from risctl.measuring.tracking import Progress

REDRAW_S = 0.1
READINGS_AN_ELEMENT = 4
FEWEST_READINGS = 200
"""What a good pattern takes. A surface with few groups needs more than its share."""
PATH_READINGS = 64
"""What it takes in a room, if the surface has a pitch and a frequency."""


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
    tx_m: Annotated[str | None, Option(metavar="X,Y,Z", help="The transmitter's position, in metres.")] = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Keep readings here, and go on from them.")] = None,
    as_json: Json = False,
) -> None:
    """Focus with a meter and keep following the channel, until Ctrl-C. It ends holding the best pattern.

    With --simulate and no limit, it stops after 4 readings an element, or 64 in a --room.
    """
    wanted = goal.arguments()
    with source.open(daemon, "track") as (client, surface, meter), _level_shown() as show, stdout_to_stderr():
        enough = max(FEWEST_READINGS, READINGS_AN_ELEMENT * surface.group_count)
        if source.simulate and not (readings or seconds):
            readings = PATH_READINGS if source.room else enough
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
            tx_m=numbers("--tx-m", tx_m),
            save=save,
            progress=show,
            **wanted,
        )
    if result.state == "learning":
        advice = f"a good pattern takes about {enough} readings" if strategy == "learner" else "give it more readings"
        if strategy == "learner" and all(board.pitch_mm and board.device.frequency_hz for board in surface.boards):
            advice += f" in rich scattering, and {PATH_READINGS // 2} to {PATH_READINGS} in a room"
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
        ("readings", f"{result.readings} in {result.seconds:.1f} s{skipped}" + f"; {result.resumed} old" * bool(save)),
        ("level", _level(result)),
        ("surface", "held in this pattern until `risctl resume`"),
    ]
    print_result(surface, result.states, as_json, vars(result) | {"strategy": strategy}, rows)


def _level(now: "Progress") -> str:
    if now.level_db is None:
        return "not known yet"
    gain = "" if now.gain_db is None else f", {now.gain_db:+.1f} dB over random patterns"
    if now.gains_db and len(now.gains_db) > 1:
        gain = f"; by receiver {', '.join(f'{one:+.1f}' for one in now.gains_db)} dB over random patterns"
    towards = f"towards {','.join(f'{angle:.0f}' for angle in now.direction)} degrees" if now.direction else ""
    return "; ".join(filter(None, [f"{now.level_db:.1f} dB{gain}", towards, now.direction_note]))


@contextmanager
def _level_shown() -> Iterator[Callable[["Progress"], None]]:
    """On stderr: one line that is redrawn, or off a terminal a line every few seconds and at each change of state."""
    terminal = sys.stderr.isatty()
    due = 0.0
    state = ""
    warned: set[str | None] = {None}

    def show(now: "Progress") -> None:
        nonlocal due, state
        if now.warning not in warned:
            warned.add(now.warning)
            print("\r\x1b[K" * terminal, end="", file=sys.stderr)
            warn(str(now.warning))
        if time.monotonic() < due and now.state == state:
            return
        due = time.monotonic() + (REDRAW_S if terminal else PLAIN_PROGRESS_S)
        state = now.state
        line = f"reading {now.readings}: {now.state}, level {_level(now)}"
        if terminal:
            print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            note(line)

    try:
        yield show
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
