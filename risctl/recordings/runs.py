"""What a report shows of a run, from a recording of readings or from a file of `track`, `sound` or `sweep`."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Ints, decibels
from risctl.errors import InputError
from risctl.estimation.fitting import reading_powers
from risctl.logs import sounding_format as spelling
from risctl.logs.reading_options import Readings
from risctl.logs.track_file import is_tracked
from risctl.recordings.reader import Reading, Recording, Window
from risctl.recordings.stretches import Stretch, as_readings, showings

BATCH = 100_000
"""Readings that are in memory at once."""
TIME_STEPS, LEVEL_STEP_DB = 1000, 0.1
"""In a run longer than a batch, readings that lie this close share a dot."""
LAST_PATTERNS = 2048
"""Channels move, so only the end of a run that tracks is fitted."""
LAST_READINGS = 15
"""Enough that those of a marker or a bold probe are always the fewer."""
TYPICAL = f"Probes and markers come and go, so this is the most typical pattern of the last {LAST_READINGS} readings."


@dataclass
class Run:
    what: str
    setup: dict[str, Any]
    """As far as the file holds it."""
    origin: float = math.nan
    """The Unix time of 0 s. Where it is not known, readings are placed by their number."""
    counts: Counter[str] = field(default_factory=Counter)
    dots: dict[str, dict[str, Complexes]] = field(default_factory=dict)
    """By receiver and outcome: seconds as the real part, and the level in dB as the imaginary."""
    events: list[tuple[float, str, str]] = field(default_factory=list)
    """Each has its seconds, its kind and a text."""
    final: Ints | None = None
    final_is: str = "The file does not hold the pattern that was left on the surface."
    links: dict[str, Readings] = field(default_factory=dict)
    """What to fit for each receiver, oldest first."""

    def add(self, receiver: str, outcome: str, seconds: Array, levels_db: Array, step_s: float) -> None:
        self.counts[outcome] += len(seconds)
        if step_s:
            seconds = np.round(seconds / step_s) * step_s
            levels_db = np.round(levels_db / LEVEL_STEP_DB) * LEVEL_STEP_DB
        own = self.dots.setdefault(receiver, {})
        own[outcome] = np.union1d(own.get(outcome, []), seconds + 1j * levels_db)


def from_recording(recording: Recording, stretch: Stretch) -> Run:
    if not recording.readings:
        raise InputError(f"{recording.path} holds no readings; for a report of estimates, run `risctl replay --report`")
    first, last = recording.reading_times(used=False)
    origin, last_used = recording.reading_times(used=recording.used_readings > 0)
    window = stretch.window(origin, last_used)
    run = Run(f"a daemon's recording, format {recording.format}", {}, origin)
    _add_levels(run, recording, window, min(window.end, last) - max(window.start, first))
    if not run.counts:
        raise InputError(
            f"{recording.path}: no reading is of that stretch or receiver; it ends at {last - origin:.1f} s"
        )
    run.dots = {name: run.dots[name] for name in [*run.setup.get("receivers", ()), *run.dots] if name in run.dots}

    # Patterns and readings from before a reload that changed the boards are of another surface.
    alike = {number for number, settings in recording.settings.items() if settings["boards"] == run.setup["boards"]}

    def newest(receiver: str | None, count: int) -> Iterator[Reading]:
        readings = recording.used(window._replace(receiver=receiver), backwards=True)
        return takewhile(lambda reading: reading.settings in alike, islice(readings, count))

    for name in run.dots:
        shown = list(islice(showings(newest(name or None, BATCH)), LAST_PATTERNS))
        run.links[name] = as_readings(shown[::-1], recording.has_csi)
    final_at = -math.inf
    if recent := list(newest(None, LAST_READINGS)):
        run.final, run.final_is = _most_typical(np.array([reading.states for reading in recent])), TYPICAL
        final_at = recent[0].arrival_time
    query = "SELECT arrival_time, source, outcome, states, settings FROM entries WHERE dtype IS NULL AND "
    for at, source, outcome, states, settings in recording.select(query + "arrival_time BETWEEN ? AND ?", window[:2]):
        why = "the best known, in place of a probe" if source == "best" else source
        run.events.append((at - origin, "pattern", f"{outcome} ({why})"))
        if outcome == "applied" and source != "park" and settings in alike and at > final_at:
            final_at, run.final = at, np.frombuffer(states, np.uint8).astype(np.intp)
            run.final_is = f"It was applied at {at - origin:.1f} s ({why})."
    _add_faults(run, recording, window)
    return run


def _add_levels(run: Run, recording: Recording, window: Window, length_s: float) -> None:
    power = "response_re * response_re + response_im * response_im"
    rows = recording.scan(f"arrival_time, power_db, {power}, outcome, settings, id", window)
    step_s = 0.0
    while batch := list(islice(rows, BATCH)):
        if len(batch) == BATCH:
            step_s = length_s / TIME_STEPS
        groups = defaultdict(list)
        for row in batch:
            groups[row["name"] or "", row["outcome"]].append(row[:3])
        for (receiver, outcome), group in groups.items():
            times, given_db, powers = np.array(group, dtype=np.float64).T
            levels_db = np.where(np.isnan(powers), given_db, decibels(powers))
            run.add(receiver, outcome, times - run.origin, levels_db, step_s)
        run.setup = recording.settings[batch[-1]["settings"]]


def _add_faults(run: Run, recording: Recording, window: Window) -> None:
    """A board that stays down is listed once, though each retry may fail in another way."""
    links: dict[str, str] = {}
    for at, text in recording.select("SELECT time, json FROM events WHERE time BETWEEN ? AND ?", window[:2]):
        event = json.loads(text)
        if event["event"] == "link" and links.get(event["board"]) != event["link"]:
            links[event["board"]] = event["link"]
            reason = f": {event['error']['message'].partition('; ')[0]}" if event.get("error") else ""
            run.events.append((at - run.origin, f"link {event['link']}", event["board"] + reason))
        elif event["event"] == "gap":
            run.events.append((at - run.origin, "gap", f"{event['dropped']} rows were not recorded so far"))


def _most_typical(patterns: Ints) -> Ints:
    """The one that differs from the others in the fewest elements; of equals, the first."""
    typical: Ints = patterns[(patterns[:, None] != patterns).sum(axis=(1, 2)).argmin()]
    return typical


def from_file(path: Path) -> Run:
    tracked, lines = is_tracked(path), spelling.whole_lines(path)
    every = None
    if tracked and len(lines) > 3 + LAST_PATTERNS:  # It may be days long, and the states are most of each row.
        kept = lines[2].partition("state1")[0].rstrip(",").count(",") + 1
        every = spelling.parse(path, lines[:2] + [",".join(line.split(",", kept)[:kept]) for line in lines[2:]])
        del lines[3:-LAST_PATTERNS]
    if not (saved := spelling.parse(path, lines)):
        raise InputError(f"{path} holds no readings yet")
    every = every or saved
    named = saved.head["setup"] if isinstance(saved.head.get("setup"), dict) else {}
    if named and sum(math.prod(board["shape"]) for board in named["boards"]) != saved.states.shape[1]:
        raise InputError(f"{path} is damaged: its columns do not fit its boards; go back to a copy that risctl wrote")
    command = named.get("command", "sweep" if named else "sound")
    run = Run(f"{saved.head['kind']} readings of `risctl {command}`", named | {"elements": saved.states.shape[1]})
    run.origin = every.times[0]
    seconds = np.arange(len(every.times)) if np.isnan(run.origin) else every.times - run.origin
    levels = decibels(reading_powers(every.values).mean(axis=2))
    outcomes = np.array(["reference" if tag.reference else "used" for tag in every.tags])
    step_s = np.ptp(seconds) / TIME_STEPS * (len(seconds) > BATCH)
    here = np.array([tag.position == saved.tags[-1].position for tag in saved.tags])  # Each has its own channel.
    for receiver in range(levels.shape[1]):
        name = f"receiver {receiver}" * (levels.shape[1] > 1)
        for outcome in map(str, np.unique(outcomes)):
            run.add(name, outcome, seconds[outcomes == outcome], levels[outcomes == outcome, receiver], step_s)
        states, values = saved.states[here].astype(np.intp), saved.values[here, receiver]
        run.links[name] = Readings(states, values, axis_hz=saved.frequencies_hz, is_csi=saved.head["kind"] == "csi")
    run.counts = Counter(outcomes.tolist())  # One reading holds every receiver.
    for position, steps in groupby(zip(seconds, every.tags, strict=True), lambda step: step[1].position):
        if position:
            run.events.append((float(next(steps)[0]), "position", position))
    if command == "track":
        run.final = _most_typical(saved.states[::-1][:LAST_READINGS])
        run.final_is += f" {TYPICAL}"
    elif command == "sweep" and len(rows := np.flatnonzero(here & (outcomes == "used"))):
        _, firsts, numbers = np.unique(saved.states[rows], axis=0, return_index=True, return_inverse=True)
        powers = np.bincount(numbers.ravel(), reading_powers(levels[rows]).mean(axis=1)) / np.bincount(numbers.ravel())
        best = rows[firsts[powers.argmax()]]
        run.final, tag = saved.states[best], saved.tags[best]
        run.final_is += f" This one, {tag.label}, read highest{f' at position {tag.position}' * bool(tag.position)}: "
        run.final_is += f"{decibels(powers.max()):.1f} dB, as a mean over repeats, receivers and frequencies."
    return run
