"""What a replay adds up to: a summary, and the comparison of algorithms behind its report."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from risctl.analysis.experiments import NAMES
from risctl.analysis.streams import Stream
from risctl.arrays import Array, Floats, Ints, decibels
from risctl.beamforming.objectives import Objective
from risctl.beamforming.solver import ALGORITHMS
from risctl.recordings.replay import Search, Step

MAX_PATTERNS = 8
MAX_RECEIVERS_DRAWN = 8
SEARCHED = "search"
ONE_LINK = "one link alone"
UNCONFIGURED = "unconfigured"


def ratio_db(power: float, reference: float) -> float:
    return float(decibels(power) - decibels(reference)) if power > 0 and reference > 0 else math.nan


def signed_db(value: float) -> str:
    return f"{value:+.2f} dB" if math.isfinite(value) else "undefined"


@dataclass
class _Receiver:
    """Sums over the estimates."""

    count: int = 0
    simulated: float = 0
    random: float = 0
    missed: int = 0
    shallowest_db: float = -math.inf


@dataclass
class Totals:
    """Sums over the searches for one kind of objective."""

    objective: Objective
    count: int = 0
    value: float = 0
    upper_bound: float = 0
    exact: bool = True
    effective_rank: float = 0


class Searches:
    """Each receiver's share of a replay. A recording's objective can change, so a receiver may be in both roles."""

    def __init__(self) -> None:
        self.totals: dict[tuple[str, bool], Totals] = {}
        self._cut_short = 0
        self._receivers: defaultdict[tuple[int, bool], _Receiver] = defaultdict(_Receiver)

    def add(self, search: Search, simulated: Floats) -> None:
        found, objective = search.findings, search.findings.objective
        totals = self.totals.setdefault((objective.name, objective.minimises), Totals(objective))
        totals.count += 1
        totals.value += found.value
        totals.upper_bound += search.upper_bound or 0
        totals.effective_rank += found.effective_rank or 0
        totals.exact &= found.exact
        self._cut_short += not found.finished
        # A board that is not as the controller believes fills a null that the search met.
        seen = replace(found, powers=simulated.mean(axis=1))
        missed, depths_db = seen.missed, seen.depths_db
        for number, null in enumerate(objective.null.tolist()):
            receiver = self._receivers[number, null]
            receiver.count += 1
            receiver.simulated += seen.powers[number]
            receiver.random += found.random_powers[number]
            receiver.missed += number in missed
            if number in missed:
                receiver.shallowest_db = max(receiver.shallowest_db, depths_db[number])

    def lines(self) -> list[tuple[str, str]]:
        lines = [("searches that the budget ended", str(self._cut_short))] * bool(self._cut_short)
        mimo = [sums for sums in self.totals.values() if sums.effective_rank]
        lines += [("mean effective rank", f"{sums.effective_rank / sums.count:.2f}") for sums in mimo]
        for (number, null), receiver in sorted(self._receivers.items()):
            power, gain = (signed_db(ratio_db(receiver.simulated, by)) for by in (receiver.count, receiver.random))
            text = f"{power}, {gain} against random patterns" if receiver.simulated else "no power"
            if receiver.missed:
                text += f"; missed in {receiver.missed} of {receiver.count}, at worst {receiver.shallowest_db:+.2f} dB"
            lines.append((f"{'null' if null else 'receiver'} {number}, simulated board", text))
        return lines


class Summary:
    def __init__(self) -> None:
        self.count = self.switches = 0
        self.algorithms: Counter[str] = Counter()
        self.matches: Counter[bool | None] = Counter()
        self.switched_share = 0.0
        """Of the elements, in the latest step."""
        self.unconfigured = 0.0
        """The power with every element in state 0, in the latest step."""
        self.searches = Searches()
        self._sums = np.zeros(4)
        self._states: Ints | None = None

    def add(self, step: Step) -> None:
        self.count += 1
        self.algorithms[step.algorithm] += 1
        self.matches[step.matches] += 1
        self.switched_share = 0.0 if self._states is None else float((self._states != step.states).mean())
        self.switches += self.switched_share > 0
        self.unconfigured = step.served(step.under(0 * step.states))
        self._sums += (step.power, step.simulated_power, self.unconfigured, step.ideal_power)
        if step.search:
            self.searches.add(step.search, step.simulated)
        self._states = step.states

    def lines(self) -> list[tuple[str, str]]:
        predicted, seen, unconfigured, ideal = self._sums / max(1, self.count)
        lines = [
            ("estimates", f"{self.count} ({', '.join(f'{n} {name}' for name, n in self.algorithms.items())})"),
            ("mean power, predicted", signed_db(ratio_db(predicted, 1))),
            ("mean power, simulated board", signed_db(ratio_db(seen, 1))),
            ("against an unconfigured surface", signed_db(ratio_db(seen, unconfigured))),
            ("against an ideal surface", signed_db(ratio_db(seen, ideal))),
            ("pattern changes", str(self.switches)),
        ]
        if decided := self.matches[True] + self.matches[False]:
            lines.append(("same pattern as recorded", f"{self.matches[True]} of {decided} decisions"))
        return lines + self.searches.lines()


@dataclass
class Band:
    """Powers (receivers, frequencies) under each pattern: of the first estimate, and summed over those like it."""

    frequencies_hz: Floats | None
    null: Array
    first: dict[str, Floats]
    sums: dict[str, Floats]
    count: int = 0

    def add(self, frequencies_hz: Floats | None, null: Array, seen: dict[str, Floats]) -> None:
        same_axis = np.array_equal(np.asarray(frequencies_hz), np.asarray(self.frequencies_hz))
        if same_axis and np.array_equal(null, self.null) and seen[SEARCHED].shape == self.first[SEARCHED].shape:
            self.count += 1
            for name, powers in seen.items():
                self.sums[name] += powers


class Comparison:
    """Every algorithm on every estimate, measured on the simulated board. Times are kept in dB of a millisecond."""

    def __init__(self) -> None:
        self.gain: defaultdict[str, Stream] = defaultdict(Stream)
        self.distance: defaultdict[str, Stream] = defaultdict(Stream)
        self.latency: defaultdict[str, Stream] = defaultdict(Stream)
        self.receivers: defaultdict[str, Stream] = defaultdict(Stream)
        self.band: Band | None = None
        self.switching = Stream()
        self.patterns: list[Step] = []
        self._spacing = 1

    def add(self, step: Step, summary: Summary) -> None:
        place = summary.count - 1
        seen = {name: step.under(states) for name, states in _rivals(step).items()}
        for name, powers in seen.items():
            self.gain[name].add_at(place, ratio_db(step.served(powers), summary.unconfigured))
            self.distance[name].add_at(place, ratio_db(step.ideal_power, step.served(powers)))
        if step.search:
            self._add_links(place, step.search, seen | {UNCONFIGURED: step.under(0 * step.states)})
        self.switching.add(100 * summary.switched_share if place else math.nan)
        times: dict[str, float | None] = {"solve, in this replay": step.solve_ms}
        if entry := step.entry:
            times |= {"recorded: ready": entry.ready_ms, "recorded: wire": entry.wire_ms}
            times |= {"recorded: total": entry.total_ms}
        for name, milliseconds in times.items():
            self.latency[name].add(ratio_db(milliseconds or 0, 1))
        if place % self._spacing == 0:
            self.patterns.append(step)
            if len(self.patterns) > MAX_PATTERNS:
                self.patterns = self.patterns[::2]
                self._spacing = 2 * self._spacing

    def _add_links(self, place: int, search: Search, seen: dict[str, Floats]) -> None:
        found, frequencies_hz = search.findings, search.problem.frequencies_hz
        for number, powers in enumerate(seen[SEARCHED][:MAX_RECEIVERS_DRAWN]):
            name = f"{'null' if found.objective.null[number] else 'receiver'} {number}"
            self.receivers[name].add_at(place, ratio_db(powers.mean(), found.random_powers[number]))
        if self.band is None and seen[SEARCHED].shape[1] > 1:
            self.band = Band(frequencies_hz, found.objective.null, seen, {name: 0 * seen[name] for name in seen})
        if self.band:
            self.band.add(frequencies_hz, found.objective.null, seen)


def _rivals(step: Step) -> dict[str, Ints]:
    """The pattern of each algorithm. A search is compared with solving one link and ignoring the rest."""
    values, surface = step.estimate.values, step.bench.surface
    if step.search is None:
        return {NAMES[name]: surface.solve(values[0], values[1:], name).states for name in ALGORITHMS}
    task = step.search.problem
    receiver, centre = int(task.objective.weights.argmax()), task.h.shape[1] // 2
    link = (slice(receiver, receiver + 1), slice(centre, centre + 1))
    frequency_hz = None if task.frequencies_hz is None else task.frequencies_hz[link[1]]
    alone = surface.search(task.h0[link], task.h[link], Objective(1), frequency_hz)
    return {SEARCHED: step.states, ONE_LINK: alone.states}
