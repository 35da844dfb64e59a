"""What a replay adds up to: a summary, and the comparison of algorithms behind its report."""

import math
from collections import Counter, defaultdict

import numpy as np

from risctl.analysis.streams import Stream
from risctl.arrays import Ints, decibels
from risctl.beamforming.solver import ALGORITHMS
from risctl.recordings.replay import Step

MAX_PATTERNS = 8


def ratio_db(power: float, reference: float) -> float:
    return float(decibels(power) - decibels(reference)) if power > 0 and reference > 0 else math.nan


def signed_db(value: float) -> str:
    return f"{value:+.2f} dB" if math.isfinite(value) else "undefined"


class Summary:
    def __init__(self) -> None:
        self.count = self.switches = 0
        self.algorithms: Counter[str] = Counter()
        self.matches: Counter[bool | None] = Counter()
        self.switched_share = 0.0
        """Of the elements, in the latest step."""
        self.unconfigured = 0.0
        """The power with every element in state 0, in the latest step."""
        self._sums = np.zeros(4)
        self._states: Ints | None = None

    def add(self, step: Step) -> None:
        values = step.estimate.values
        self.count += 1
        self.algorithms[step.algorithm] += 1
        self.matches[step.matches] += 1
        self.switched_share = 0.0 if self._states is None else float((self._states != step.states).mean())
        self.switches += self.switched_share > 0
        self.unconfigured = step.bench.measure(values, 0 * step.states)
        self._sums += (step.power, step.simulated_power, self.unconfigured, np.abs(values).sum() ** 2)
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
        return lines


class Comparison:
    """Every algorithm on every estimate, measured on the simulated board. Times are kept in dB of a millisecond."""

    def __init__(self) -> None:
        self.gain: defaultdict[str, Stream] = defaultdict(Stream)
        self.distance: defaultdict[str, Stream] = defaultdict(Stream)
        self.latency: defaultdict[str, Stream] = defaultdict(Stream)
        self.switching = Stream()
        self.patterns: list[Step] = []
        self._spacing = 1

    def add(self, step: Step, summary: Summary) -> None:
        values, bench = step.estimate.values, step.bench
        ideal = float(np.abs(values).sum() ** 2)
        for name in ALGORITHMS:
            power = bench.measure(values, bench.surface.solve(values[0], values[1:], name).states)
            self.gain[name].add(ratio_db(power, summary.unconfigured))
            self.distance[name].add(ratio_db(ideal, power))
        self.switching.add(100 * summary.switched_share if summary.count > 1 else math.nan)
        times: dict[str, float | None] = {"solve, in this replay": step.solve_ms}
        if entry := step.entry:
            times |= {"recorded: ready": entry.ready_ms, "recorded: wire": entry.wire_ms}
            times |= {"recorded: total": entry.total_ms}
        for name, milliseconds in times.items():
            self.latency[name].add(ratio_db(milliseconds or 0, 1))
        if (summary.count - 1) % self._spacing == 0:
            self.patterns.append(step)
            if len(self.patterns) > MAX_PATTERNS:
                self.patterns, self._spacing = self.patterns[::2], 2 * self._spacing
