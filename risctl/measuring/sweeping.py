"""A reading for each pattern of a codebook, at each position of a turntable or a rail, through a live daemon."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError, RisctlError
from risctl.estimation.fitting import reading_powers
from risctl.files.notes import first_few
from risctl.files.output import check_output
from risctl.instruments import processes
from risctl.instruments.meter import Meter, Stage
from risctl.learning.reading import Kind
from risctl.logs.sounding_file import SoundingFile
from risctl.logs.sounding_format import Tag
from risctl.measuring.bench import Bench, leased
from risctl.measuring.series import read_series
from risctl.measuring.significance import DEAF_METER, patterns_differ
from risctl.schema import located
from risctl.surfaces.pattern_files import one_pattern, read_patterns
from risctl.surfaces.patterns import Pattern
from risctl.surfaces.surface import Surface

MAX_READINGS = 1_000_000
MAX_VALUES = 100_000_000
MAX_TEXT = 200
REFERENCE_EVERY = 20
DRIFT_WARNING_DB = 1
TIE_STANDARD_ERRORS = 2
RECHECK_PAIRS = (4, 12)
"""How often the best and the worst pattern are read again: first a few times, and more if that leaves doubt."""
Codebook = str | Path | Mapping[str, ArrayLike] | Iterable[Any]


@dataclass(frozen=True, eq=False)
class Swept:
    """What a sweep measured. Without positions, `positions` is empty and their axes have length 1.

    `values` is (positions, repeats, patterns, receivers, frequencies), and `levels_db` (positions, patterns, receivers)
    is their mean power. `best` (positions,) numbers the best pattern at each, and `states` (N,) is that of the last,
    where the table stands. `drift_db` and `drift_deg` are the furthest that the reference strayed from its first
    reading at a position. Of all `readings`, `resumed` came from an earlier run; `retaken` more were spoilt by a board.
    If the meter did not tell the patterns apart, `problem` says so: `best` then means nothing, and nothing is held.

    >>> result = client.sweep({"off": [0] * 6, "on": [1] * 6}, lambda: client.simulate(1, [1] * 6), kind="complex")
    >>> result.labels[result.best[0]], result.levels_db.shape
    ('off', (1, 2, 1))
    """

    labels: tuple[str, ...]
    positions: tuple[str, ...]
    frequencies_hz: Floats | None
    values: Array
    levels_db: Floats
    best: Ints
    states: Ints
    drift_db: float | None
    drift_deg: float | None
    readings: int
    resumed: int
    retaken: int
    warnings: tuple[str, ...]
    problem: str | None = field(default=None, kw_only=True)


class _NothingToHold(Exception):
    """Leaves the lease in the way that gives the surface back."""


def sweep(
    client: Stage,
    codebook: Codebook,
    meter: Meter,
    *,
    save: str | Path | None = None,
    kind: Kind = "power",
    repeats: int = 1,
    settle_s: float = 0,
    reference: str | ArrayLike | None = None,
    reference_every: int = REFERENCE_EVERY,
    positions: Iterable[Any] | None = None,
    move: Callable[[Any], object] | Sequence[str] | None = None,
    move_timeout_s: float = 600,
    hold: bool = True,
    recheck: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **goal: Any,
) -> Swept:
    """The body of `Client.sweep`, which describes it."""
    if not all(isinstance(count, int | np.integer) and count > 0 for count in (repeats, reference_every)):
        raise InputError("repeats and reference_every are whole numbers from 1")
    if save:
        check_output(Path(save), [Path(codebook)] if isinstance(codebook, str | Path) else [], (".csv", ".txt"))
    places = _places(positions, move)
    bench = Bench(client, meter, kind, settle_s)
    surface = bench.surface
    book = _labelled(codebook, surface)
    with located("the reference: "):
        given = one_pattern(str(reference), surface) if isinstance(reference, str | Path) else reference
        fixed = None if given is None else surface.checked(given)
    patterns, tags = _plan(book, list(places) or [""], repeats, fixed, reference_every)
    frequencies_hz = bench.meter.frequencies_hz
    setup = bench.setup() | {
        "profile": [board.device.profile.name for board in surface.boards],
        "codebook": {"patterns": len(book), "sha256": _checksum(book)},
        "repeats": int(repeats),
        "settle_s": float(settle_s),
        "reference": None if fixed is None else {"every": int(reference_every), "states": fixed.tolist()},
        "positions": list(places),
        "move": None if move is None or callable(move) else list(map(str, move)),
    }

    def check_shape(reading: Array) -> None:
        Objective(len(reading), **goal).check_phases(False)  # Patterns are compared by their powers.
        if reading.size * len(patterns) > MAX_VALUES:
            raise InputError(f"a sweep holds at most {MAX_VALUES} values; split it, or take fewer frequencies")

    go_to = partial(_move, move, places, move_timeout_s) if move else None
    opened = SoundingFile(Path(save), bench.spec.kind, patterns, setup, frequencies_hz, tags) if save else nullcontext()
    with opened as file:
        if file:
            file.start()
        resumed = len(file.readings) if file else 0
        lease = leased(client, keep=hold) if hold or resumed < len(patterns) else nullcontext()
        with suppress(_NothingToHold), lease:
            taken = read_series(bench, patterns, file, progress, check_shape, [tag.position for tag in tags], go_to)
            is_reference = np.array([tag.reference for tag in tags])
            stops, shape = len(places) or 1, taken.shape[1:]
            values = taken[~is_reference].reshape(stops, repeats, len(book), *shape)
            each_power, objective = bench.spec.powers(values), Objective(shape[0], **goal)
            powers = each_power.mean(axis=1)
            best, warnings = _best(powers, objective)
            states = book[best[-1]].states.astype(np.intp)
            problem = _no_difference(book, values, each_power)
            if hold and problem:
                raise _NothingToHold
            if recheck and repeats == 1 and resumed < len(patterns) and not problem:
                warnings += _recheck(bench, book, powers[-1], objective)
            if hold:
                bench.show(states)

    drift_db, drift_deg = (None, None) if fixed is None else _drift(taken[is_reference].reshape(stops, -1, *shape))
    drift_deg = None if bench.spec.kind == "csi" else drift_deg
    if drift_db is not None and abs(drift_db) > DRIFT_WARNING_DB:
        warnings.append(
            f"the reference moved by {drift_db:+.1f} dB, so smaller differences between patterns mean little"
        )
    if file:
        warnings += file.warnings
    warnings += [problem] if problem else _ties(book, best[-1], each_power[-1], objective)
    return Swept(
        labels=tuple(pattern.name for pattern in book),
        positions=tuple(places),
        frequencies_hz=frequencies_hz,
        values=values,
        levels_db=decibels(powers.mean(axis=-1)),
        best=best,
        states=states,
        drift_db=drift_db,
        drift_deg=drift_deg,
        readings=len(taken),
        resumed=resumed,
        retaken=bench.retaken,
        warnings=tuple(warnings),
        problem=problem,
    )


def _one_line(thing: object) -> str:
    text = "".join(character if character.isprintable() else " " for character in str(thing))
    if len(text) > MAX_TEXT:
        raise InputError(f"{text!r:.40}...: a label or a position has at most {MAX_TEXT} characters")
    return text


def _labelled(codebook: Codebook, surface: Surface) -> list[Pattern]:
    """Each pattern is named as its file marks it, or else by its place."""
    entries = read_patterns(str(codebook), surface) if isinstance(codebook, str | Path) else codebook
    book = []
    for key, entry in entries.items() if isinstance(entries, Mapping) else enumerate(entries):
        label, states = (entry.mark or entry.name, entry.states) if isinstance(entry, Pattern) else (key, entry)
        with located(f"pattern {label!s:.40}: "):
            book.append(Pattern(_one_line(label), surface.checked(states).astype(np.uint8)))
    if not book:
        raise InputError("the codebook holds no patterns")
    return book


def _checksum(book: list[Pattern]) -> str:
    digest = hashlib.sha256()
    for pattern in book:
        digest.update(json.dumps(pattern.name).encode() + pattern.states.astype("<u2").tobytes())
    return digest.hexdigest()


def _places(positions: Iterable[Any] | None, move: object) -> dict[str, Any]:
    """Each position as the file spells it, and as it was given."""
    if isinstance(positions, str) or isinstance(move, str):
        raise InputError('positions is a list, and move a function or a list of words such as ["python", "turn.py"]')
    given = [] if positions is None else list(positions)
    if bool(given) != bool(move):
        raise InputError("give both the positions and the command that moves to one (--positions and --move)")
    places = {_one_line(position): position for position in given}
    if len(places) < len(given) or "" in places:
        raise InputError("a position is empty or is listed twice; for more readings at each, use repeats")
    return places


def _move(move: Callable[[Any], object] | Sequence[str], places: dict[str, Any], timeout_s: float, name: str) -> None:
    if callable(move):
        move(places[name])
        return
    words = [os.fspath(word) for word in move]
    try:
        processes.run([*words, name], timeout_s, f"the move to {name}", "--move-timeout")
    except OSError as error:
        raise InputError(f"cannot run the move command {words[0]!r}: {error.strerror}") from None


def _plan(
    book: list[Pattern], positions: list[str], repeats: int, reference: Ints | None, every: int
) -> tuple[list[Ints], list[Tag]]:
    """Repeats are whole passes, so that drift favours no pattern. The reference opens and closes each position."""
    count = len(book) * repeats
    references = 0 if reference is None else 1 + -(-count // every)
    if (total := (count + references) * len(positions)) > MAX_READINGS:
        raise InputError(f"this sweep has {total} readings, and the limit is {MAX_READINGS}; split it")
    steps = []
    for position in positions:
        for number in range(count):
            repeat, place = divmod(number, len(book))
            if reference is not None and number % every == 0:
                steps.append((reference, Tag("reference", position, repeat, reference=True)))
            steps.append((book[place].states, Tag(book[place].name, position, repeat)))
        if reference is not None:
            steps.append((reference, Tag("reference", position, repeats - 1, reference=True)))
    return [states for states, _ in steps], [tag for _, tag in steps]


def _ranking(powers: Floats, objective: Objective) -> Ints:
    """The best first, for `powers` (patterns, receivers, frequencies). Nulls are judged against the codebook's mean."""
    return np.lexsort(objective.rank(powers, powers.mean(axis=(0, 2)))[::-1])


def _best(powers: Floats, objective: Objective) -> tuple[Ints, list[str]]:
    """The best pattern at each position, and the nulls that it misses at the last."""
    best = np.array([_ranking(one, objective)[0] for one in powers])
    depths = decibels(powers[-1, best[-1]].mean(axis=-1)) - decibels(powers[-1].mean(axis=(0, 2)))
    return best, [
        f"the null at receiver {receiver} is {depths[receiver]:.1f} dB against the codebook's mean, "
        f"not {objective.null_db:g} dB"
        for receiver in np.flatnonzero(objective.null & (depths > objective.null_db))
    ]


def _no_difference(book: list[Pattern], values: Array, powers: Floats) -> str | None:
    """Why no pattern is best at any position, if so. A codebook of one pattern asks for no choice."""
    if all(np.array_equal(pattern.states, book[0].states) for pattern in book):
        return None
    if any(map(patterns_differ, values, powers)):
        return None
    if (values == values[:, :, :1]).all():
        return f"the meter gave the same reading for every pattern, so none is best; {DEAF_METER}"
    return f"the patterns differ no more than their repeats do, so none is best; take more repeats, or {DEAF_METER}"


def _recheck(bench: Bench, book: list[Pattern], powers: Floats, objective: Objective) -> list[str]:
    """A warning if the best and the worst pattern read alike when they are read again: then noise chose them."""
    best, *rest = (book[n] for n in _ranking(powers, objective))
    if not (others := [pattern for pattern in rest if not np.array_equal(pattern.states, best.states)]):
        return []
    pairs: list[Array] = []
    for count in RECHECK_PAIRS:
        try:
            pairs += [bench.read_all([best.states, others[-1].states]) for _ in range(count)]
        except RisctlError as error:  # The sweep itself is whole.
            return [f"{best.name} could not be read again, so noise may have made it the best: {error}"]
        values = np.array(pairs)
        if patterns_differ(values, bench.spec.powers(values)):
            return []
    return [
        f"{best.name} is no clear best: read again, it does not differ from the worst pattern, {others[-1].name}; "
        f"take repeats, or {DEAF_METER}"
    ]


def _ties(book: list[Pattern], best: int, powers: Floats, objective: Objective) -> list[str]:
    """A warning if others read as well as the best, for `powers` (repeats, patterns, receivers, frequencies)."""
    scores = objective.value(powers)
    means = scores.mean(axis=0)
    variances = scores.var(axis=0) / max(1, len(scores) - 1)  # Of the means; 0 without repeats.
    tied = np.abs(means - means[best]) <= TIE_STANDARD_ERRORS * np.sqrt(variances + variances[best])
    if not objective.minimises:
        misses, _ = objective.rank(powers.mean(axis=0), powers.mean(axis=(0, 1, 3)))
        tied &= misses <= misses[best]
    names = [book[n].name for n in np.flatnonzero(tied) if not np.array_equal(book[n].states, book[best].states)]
    if not names:
        return []
    return [f"{book[best].name} is no clear best: the readings do not tell it from {first_few(names)}"]


def _drift(readings: Array) -> tuple[float, float | None]:
    """In dB and degrees, for the reference's `readings` (positions, count, receivers, frequencies)."""

    def furthest(changes: Array) -> float:
        return float(changes.flat[np.abs(changes).argmax()])

    levels = decibels(reading_powers(readings).mean(axis=-1))
    turns = np.angle((readings * readings[:, :1].conj()).sum(axis=-1), deg=True)
    return furthest(levels - levels[:, :1]), furthest(turns) if readings.dtype.kind == "c" else None
