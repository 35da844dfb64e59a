"""Commands that talk to a running daemon."""

import json
import sys
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from risctl.cli import status_text
from risctl.cli.options import FieldNames, Json, Remote, StateValues
from risctl.cli.terminal import live_view, note, say, warn
from risctl.errors import InputError, NoAnswer, RisctlError
from risctl.files.output import create_file
from risctl.system.clock import unix_now

if TYPE_CHECKING:
    from risctl.client import Client
    from risctl.surfaces.patterns import Pattern

BoardName = Annotated[str | None, Option(metavar="NAME", help="Only this board.")]
LEASE_S = 10


def status(daemon: Remote, as_json: Json = False) -> None:
    """Show the daemon's mode, counters, links and latency."""
    reply = daemon.connect().status()
    say(*([json.dumps(reply)] if as_json else status_text.status_lines(reply)))


def watch(
    daemon: Remote,
    interval: Annotated[float, Option(min=0.02, max=3600, metavar="S", help="Time between updates.")] = 0.25,
    updates: Annotated[int | None, Option("--count", min=1, help="Stop after this many updates.")] = None,
) -> None:
    """Show the pattern, gain, latency and links live, until Ctrl-C."""
    client = daemon.connect()
    client.status()  # A wrong endpoint is an error. A daemon that goes away later is news.
    with ExitStack() as cleanup, suppress(KeyboardInterrupt):
        draw = cleanup.enter_context(live_view()) if sys.stdout.isatty() else None
        for _ in range(updates) if updates else count():
            try:
                reply = client.status()
            except NoAnswer as error:
                draw([str(error)]) if draw else say(str(error))
                continue
            if draw:
                draw(status_text.dashboard(reply))
            else:
                say(status_text.one_line(reply))
            time.sleep(interval)


def push(
    pattern: Annotated[
        str, Argument(help="A file, hex, or all-off, all-on, all-STATE, chessboard, left-half, top-half.")
    ],
    daemon: Remote,
    board: BoardName = None,
    dwell: Annotated[
        float | None, Option(min=0, max=86400, metavar="S", help="Step through a file, showing each pattern this long.")
    ] = None,
    only: Annotated[
        str | None, Option("--id", help="Only this pattern of a file: its ID, or its place from 0.")
    ] = None,
    mark: Annotated[
        str | None, Option(help="Only the pattern that the file marks so, as 3 for a line with [3] or an index of 3.")
    ] = None,
    repeat: Annotated[int, Option(min=1, help="Go through the patterns this many times.")] = 1,
    variable: Annotated[str | None, Option(help="The array that holds the patterns, or a slice of it.")] = None,
    fields: FieldNames = None,
    state_values: StateValues = None,
) -> None:
    """Hold a pattern, or step through a codebook.

    Prints the Unix time at which the boards confirmed each pattern. The last stays until `risctl resume`.
    """
    from risctl.surfaces.pattern_files import PatternOptions, read_patterns

    client = daemon.connect()
    options = PatternOptions(variable, fields, state_values)
    patterns = read_patterns(pattern, client.surface().part(board), options=options, note=warn)
    patterns = _picked(pattern, patterns, only, mark)
    if len(patterns) > 1 and dwell is None:
        raise InputError(f"{pattern} holds {len(patterns)} patterns; step through them with --dwell, or pick an --id")

    def chosen(status: status_text.Status, key: str) -> dict[str, Any]:
        return {entry["name"]: entry[key] for entry in status["boards"] if board in (None, entry["name"])}

    if simulated := [name for name, flag in chosen(client.status(), "simulated").items() if flag]:
        note(f"simulated, so no hardware changes: {', '.join(simulated)}")
    for name, states, _ in (entry for _ in range(repeat) for entry in patterns):
        confirmed = client.push(states, board)["confirmed"]
        say(f"{unix_now():.3f}  {name}  {'confirmed' if confirmed else 'sent, unconfirmed'}")
        if dwell:
            before = client.status()
            time.sleep(dwell)
            after = client.status()
            disturbed = chosen(after, "counters") != chosen(before, "counters") or after.get("run") != before.get("run")
            if disturbed or after["mode"] != "held":
                raise RisctlError(
                    f"pattern {name} did not stand: a board failed, the daemon restarted, or another client took over"
                )


def _picked(source: str, patterns: list["Pattern"], only: str | None, mark: str | None) -> list["Pattern"]:
    if only is None and mark is None:
        return patterns
    if only is not None and mark is not None:
        raise InputError("give --id or --mark, not both")
    option, wanted = ("--id", only) if mark is None else ("--mark", mark.strip("[]"))
    keys = [entry.name if mark is None else entry.mark for entry in patterns]
    found = [entry for entry, key in zip(patterns, keys, strict=True) if key == wanted]
    by_mark = f"; --mark {only} gives the one marked {only}" * any(e.mark == only != e.name for e in patterns if e.mark)
    if len(found) != 1:
        known = [key for key in keys if key is not None]
        span = f"its {'IDs' if mark is None else 'marks'} run from {known[0]} to {known[-1]}" if known else "use --id"
        raise InputError(f"{option} {wanted}: {source} has {len(found)} such patterns; {span}{by_mark}")
    if found[0].mark not in (None, found[0].name):
        note(f"--id {found[0].name}, which counts from 0, is the line marked [{found[0].mark}]{by_mark}")
    return found


def hold(
    daemon: Remote,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the pattern to this new text file, for `risctl push`.")
    ] = None,
) -> None:
    """Keep the present pattern until `risctl resume`."""
    if save and save.suffix.lower() not in ("", ".txt"):
        raise InputError(f"--save {save}: the pattern is written as a line of hex, so end the name in .txt")
    client = daemon.connect()
    reply = client.hold()
    if reply.get("down"):
        warn(f"down, so the surface changes when they return: {', '.join(reply['down'])}")
    say(reply["mode"])
    if save:
        _save_confirmed(client, save)


def _save_confirmed(client: "Client", path: Path) -> None:
    from risctl.surfaces.patterns import to_hex

    boards = client.status()["boards"]
    if unknown := [board["name"] for board in boards if board["states"] is None]:
        raise RisctlError(f"{path} was not written, since no pattern is confirmed on: {', '.join(unknown)}")
    surface = client.surface()
    states = surface.checked([state for board in boards for state in board["states"]])
    create_file(path, f"{to_hex(states, surface)}\n")
    say(f"wrote {path}; show it again with: risctl push {path}")


def resume(daemon: Remote) -> None:
    """Follow estimates or readings again."""
    say(daemon.connect().resume()["mode"])


def reload(daemon: Remote) -> None:
    """Take new profiles, solver settings and objective. A bad file leaves the old ones running."""
    from risctl.service.address import find_address

    if daemon.config and not daemon.endpoint and (found := find_address(daemon.config)):
        endpoint, key = found
        daemon = Remote(endpoint, None, daemon.server_key or key, daemon.secret_key or key, daemon.timeout)
    for warning in daemon.connect(60).reload()["warnings"]:
        warn(warning)
    say("reloaded")


def identify(
    daemon: Remote,
    board: BoardName = None,
    dwell: Annotated[
        float | None, Option(min=0, max=3600, metavar="S", help="Step by time instead of by the Enter key.")
    ] = None,
    walk: Annotated[bool, Option("--walk", help="Walk through every element, not only the top row.")] = False,
) -> None:
    """Show corner, row and walking patterns, to check each board's wiring against its config."""
    from risctl.surfaces.patterns import wiring_check

    client = daemon.connect()
    surface = client.surface()
    note("Each pattern is drawn as seen from the front. LEDs on the back show its mirror image.")
    with client.held(LEASE_S):
        for chosen in surface.part(board).boards:
            client.push(0 * surface.part(board).levels, board)
            for name, states, _ in wiring_check(chosen, walk):
                client.push(states, chosen.name)
                lines = status_text.pattern_lines(states.tolist(), chosen.shape[1], chosen.levels)
                say(f"{chosen.name}: {name}", *lines)
                if dwell is None and sys.stdin.isatty():
                    note("Enter for the next, Ctrl-C to stop")
                    sys.stdin.readline()
                else:
                    time.sleep(1 if dwell is None else dwell)
