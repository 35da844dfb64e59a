"""A daemon's status and patterns as lines of text."""

import math
import shutil
import sys
import textwrap
import time
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from risctl.cli.terminal import columns

Status = Mapping[str, Any]
MAX_DRAWN = 64
NARROWEST = 44  # Characters that the status needs beside a pattern.
FRESH_S = 1.0
"""An older level is shown with its age."""


def pattern_lines(states: Sequence[int], width: int, levels: int) -> list[str]:
    """As seen from the front. Two states are drawn; more are numbered."""
    if max(width, len(states) // width) > MAX_DRAWN:
        return [f"({len(states) // width} x {width} elements are too many to draw)"]
    blocks = sys.stdout.isatty() and (sys.stdout.encoding or "").lower().startswith("utf")
    digits = len(str(levels - 1))
    marks = [f"{k:{digits}} " for k in range(levels)] if levels != 2 else ["· ", "██"] if blocks else [". ", "# "]
    return ["".join(marks[k] for k in states[at : at + width]).rstrip() for at in range(0, len(states), width)]


def _gain_text(channel: Status) -> str:
    if not channel or not channel["predicted_power"] or not channel["unconfigured_power"]:
        return "not known"
    return f"{10 * math.log10(channel['predicted_power'] / channel['unconfigured_power']):+.1f} dB"


def _duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 120 else (60, "min") if seconds < 7200 else (3600, "h")
    return f"{seconds / size:.0f} {unit}"


def _age_text(age_s: float | None) -> str:
    return f" ({_duration(age_s)} old)" if age_s and age_s > FRESH_S else ""


def _problem_rows(status: Status) -> list[tuple[str, Any]]:
    if "problems" not in status:  # An older daemon.
        texts = [(status.get(key) or {}).get("problem") for key in ("readings", "estimates", "search")]
        texts += [status["recording"].get("error"), status["reload_error"]]
        return [("problem", text) for text in dict.fromkeys(texts)]
    rows = []
    for one in status["problems"]:
        rows += [("problem", f"{one['place']}, for {_duration(one['for_s'])}: {one['text']}"), ("", one["advice"])]
    return rows


def _board_text(board: Status, listed: bool) -> str:
    if board["link"] == "down":
        return "down, pattern unknown" + ("" if listed or not board["error"] else f": {board['error']['message']}")
    if not board["confirms"]:
        return "up, pattern unconfirmed (this board does not reply)"
    return "up, pattern confirmed" if board["states"] is not None else "up, no pattern sent yet"


def _level_text(readings: Status) -> str:
    if readings["level_db"] is None:
        return "not known"
    gain = "" if readings["gain_db"] is None else f", {readings['gain_db']:+.1f} dB over random patterns"
    return f"{readings['level_db']:.1f} dB{gain}{_age_text(readings.get('level_age_s'))}"


def _mode_text(status: Status) -> str:
    if lease := status["lease"]:  # An older daemon does not say whose it is.
        since = (
            time.strftime(" (since %Y-%m-%d %H:%M:%S)", time.localtime(lease["since"])) if lease.get("since") else ""
        )
        return f"held by {lease.get('name', 'a script')}{since}"
    readings = status.get("readings")
    return str(readings["state"] if readings and status["mode"] != "held" else status["mode"])


def _direction_text(readings: Status) -> str:
    degrees = readings.get("direction")
    angles = degrees and f"azimuth {degrees[0]:+.0f}, elevation {degrees[1]:+.0f} degrees"
    return "; ".join(filter(None, [angles, readings.get("direction_note")]))


def _delay_text(readings: Status) -> str:
    window = f", each within {readings['window_ms']:.1f} ms" if readings["window_ms"] else ""
    return "not known" if readings["delay_ms"] is None else f"readings are {readings['delay_ms']:.1f} ms late{window}"


def _named_text(receiver: Status) -> str:
    if receiver["state"] in ("no readings", "finding the delay"):
        return str(receiver["state"])
    role = "null; " if receiver["null"] else ""
    return f"{role}{_level_text(receiver)}; {_delay_text(receiver)}; {receiver['used']} used"


def _readings_rows(readings: Status) -> list[tuple[str, Any]]:
    named = [(f"receiver {one['name']}", _named_text(one)) for one in readings.get("receivers", ())]
    return [
        ("strategy", readings.get("strategy")),  # An older daemon lacks some keys.
        ("advice", readings.get("advice")),
        *(named or [("level", _level_text(readings)), ("delay", _delay_text(readings))]),
        ("direction", _direction_text(readings)),
    ]


def _receiver_text(receiver: Status, null_db: float) -> str:
    level = f"{10 * math.log10(receiver['power']):.1f} dB" if receiver["power"] else "no power"
    verdict = f"; null of {null_db:g} dB {'MISSED' if receiver['missed'] else 'met'}" if receiver["null"] else ""
    return f"{level}, {receiver['gain_db']:+.1f} dB against random patterns{verdict}"


def _search_rows(status: Status) -> list[tuple[str, Any]]:
    search, channel = status.get("search"), status["channel"] or {}  # An older daemon has no such key.
    rows: list[tuple[str, Any]] = []
    if channel.get("value") is not None:
        bound = f", and no pattern exceeds {channel['upper_bound']:.4g}" if channel["upper_bound"] else ""
        rows.append(("objective", f"{channel['objective']}: {channel['value']:.4g}{bound}"))
    if "effective_rank" in channel:
        rows.append(("effective rank", f"{channel['effective_rank']:.2f}"))
    if search:
        ending = "finished" if search["finished"] else "stopped by the budget"
        rows.append(("last search", "exact" if search["exact"] else f"{ending}, not proven best"))
    for number, receiver in enumerate(channel.get("receivers") or ()):
        rows.append((f"receiver {number}", _receiver_text(receiver, channel["null_db"])))
    return rows


def status_lines(status: Status) -> list[str]:
    estimates, solver, recording, channel = (status[key] for key in ("estimates", "solver", "recording", "channel"))
    readings = status.get("readings")  # An older daemon has no such key.
    source = readings or status
    counts = source["counters"] | ({"pending": readings["pending"]} if readings else {})
    counters = ", ".join(f"{n} {name}" for name, n in counts.items() if n or name == "received")
    last = f" (last used: {solver['last_algorithm']})" if solver["last_algorithm"] else ""
    old = _age_text(channel and channel.get("age_s"))
    recorded = "{path}: {rows} rows, {dropped} dropped".format(**recording) if recording["state"] == "recording" else ""
    age = "none yet" if estimates["last_age_s"] is None else f"the last {estimates['last_age_s']:.1f} s ago"
    rows = [
        *_problem_rows(status),
        ("mode", _mode_text(status)),
        ("readings" if readings else "estimates", f"{estimates['state']} on {estimates['endpoint']}, {age}"),
        *(_readings_rows(readings) if readings else []),
        ("counters", counters),
        ("last rejection", source["last_rejection"]),
        ("solver", f"{solver['algorithm']}{last}, {solver['kernel']} kernel"),
        ("budget", f"{solver['budget_ms']:g} ms, missed {solver['budget_misses']} times"),
        ("gain", channel and f"{_gain_text(channel)} over an unconfigured surface, predicted{old}"),
        *_search_rows(status),
        *(
            (f"board {board['name']}", "simulated, " * board["simulated"] + _board_text(board, "problems" in status))
            for board in status["boards"]
        ),
        ("recording", "FAILED" if recording["state"] == "failed" else recorded),
    ]
    lines = columns(row for row in rows if row[1])
    if times := {stage: values for stage, values in status["latency_ms"].items() if values}:
        table = [(stage, *(f"{value:.3f}" for value in values.values())) for stage, values in times.items()]
        lines += ["", *columns([("latency, ms", *next(iter(times.values()))), *table])]
    return lines


def board_patterns(status: Status) -> list[str]:
    lines = []
    for board in status["boards"]:
        if states := board["states"] or board["unconfirmed_states"]:
            title = f"{board['name']}, from the front" + " (unconfirmed)" * (not board["confirms"])
            lines += [title, *pattern_lines(states, board["columns"], max(board["levels"], max(states) + 1))]
    return lines


def dashboard(status: Status) -> list[str]:
    """The status is wrapped beside the patterns, or goes above them where the terminal has no room."""
    left, right = board_patterns(status), status_lines(status)
    indent = max(map(len, left), default=-3) + 3
    if (room := shutil.get_terminal_size().columns - indent) < NARROWEST:
        return [*right, "", *left]
    wrapped = [part for line in right for part in textwrap.wrap(line, room, subsequent_indent="    ") or [""]]
    return [(a.ljust(indent) + b).rstrip() for a, b in zip_longest(left, wrapped, fillvalue="")]


def one_line(status: Status) -> str:
    parts = [_mode_text(status)]
    if readings := status.get("readings"):
        parts += [f"readings {readings['link']}", f"{readings['counters']['used']} used"]
        levels = [f"{one['name']} {_level_text(one)}" for one in readings.get("receivers", ())]
        parts += levels or [f"level {_level_text(readings)}"]
        parts += [] if readings["delay_ms"] is None else [f"delay {readings['delay_ms']:.1f} ms"]
    else:
        search, channel, total = status.get("search"), status["channel"] or {}, status["latency_ms"]["total"]
        gains = [f"{one['gain_db']:+.1f}" + " (null MISSED)" * one["missed"] for one in channel.get("receivers") or ()]
        parts += [f"estimates {status['estimates']['state']}", f"{status['counters']['applied']} applied"]
        parts += [f"gain {_gain_text(channel)}{_age_text(channel.get('age_s'))}"]
        parts += [f"receivers {', '.join(gains)} dB against random"] if gains else []
        parts += ["search stopped by the budget"] if search and not search["finished"] else []
        parts += [f"latency {total['p50']:.2f} ms"] if total else []
    parts += [f"problem: {text}" if name else text for name, text in _problem_rows(status) if text]
    return "; ".join([*parts, *(f"{board['name']} {board['link']}" for board in status["boards"])])
