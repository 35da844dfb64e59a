"""The scheduler with a simulated board and receiver, in simulated time, with the truth at hand."""

import bisect
import heapq
from collections import Counter
from itertools import pairwise

import numpy as np

from risctl import Learner, Surface
from risctl.config.settings import ReadingsSettings
from risctl.service.readings.scheduler import Scheduler

UPDATE_S, LEAD_S, LATCH_S = 0.0063, 0.0053, 0.0059


class Bench:
    """A message has `batch` readings. `stall_s` holds them up twice a second."""

    def __init__(
        self, period=0.001, window=None, delay=0.05, batch=1, stall_s=0, skew=None, side=4, seed=0, **settings
    ):
        self.surface = settings.pop("surface", None) or Surface.from_profile("ideal-1bit", rows=side, columns=side)
        self.channel = [1, 1j] @ np.random.default_rng(seed).normal(size=(2, self.surface.size + 1))
        strategy, goal = settings.pop("strategy", Learner), settings.pop("goal", {})
        self.receivers, self.number = [self], 0
        self.scheduler = Scheduler(
            self.surface,
            ReadingsSettings(**settings),
            strategy,
            UPDATE_S,
            lambda reading, *outcome: self.receivers[reading.receiver].settle(reading, *outcome),
            goal,
        )
        self.noise = 0.05 * self.surface.size**0.5
        self.threshold = 0
        self.period, self.window, self.delay = period, window or period, delay
        self.batch, self.stall_s, self.skew = batch, stall_s, skew
        self.rng = np.random.default_rng(seed)
        self.distort = lambda value: value
        self.clock = lambda read: read + self.skew
        self.held_up_s = lambda read: 0
        self.now = self.due = self.read = self.arrived = 0.0
        self.latches, self.patterns, self.fields = [-1e9], [np.zeros(self.surface.size, int)], [1.0]
        self.outcomes, self.wrong, self.sent, self.dwells = Counter(), 0, 0, 0
        self.ends, self.flying, self.unsent = {}, [], []

    def join(self, **options):
        """Another receiver before the same board. Only this bench is run."""
        other = Bench(surface=self.surface, seed=100 + len(self.receivers), **options)
        other.scheduler, other.number = self.scheduler, len(self.receivers)
        other.latches, other.patterns = self.latches, self.patterns
        self.receivers.append(other)
        return other

    def settle(self, reading, outcome, states):
        self.outcomes[outcome] += reading.count
        if outcome == "used":
            end = self.ends.get((reading.value, reading.arrived)) or self.ends[reading.value]
            self.wrong += sum(s for s, i in self.shares(end) if (self.patterns[i] != states).any()) > 0.1

    def shares(self, end):
        first, last = (bisect.bisect(self.latches, t) - 1 for t in (end - self.window, end))
        edges = pairwise([end - self.window, *self.latches[first + 1 : last + 1], end])
        return [((b - a) / self.window, i) for i, (a, b) in enumerate(edges, first)]

    def measure(self):
        self.read += self.period
        parts = [(share, self.fields[i]) for share, i in self.shares(self.read)]
        noise = self.noise * complex(*self.rng.normal(size=2))
        if self.scheduler.settings.kind == "complex":
            value = sum(share * field for share, field in parts) + noise
        else:
            value = abs(sum(share * abs(field) ** 2 for share, field in parts) ** 0.5 + noise) ** 2
        if abs(value) < self.threshold:
            return
        self.unsent.append(value := self.distort(value))
        self.ends[value] = self.read
        if len(self.unsent) == self.batch:
            at = self.read + self.delay + self.held_up_s(self.read) + self.rng.exponential(0.0001)
            self.arrived = max(self.arrived + 1e-5, at, at // 0.5 * 0.5 + self.stall_s)
            heapq.heappush(self.flying, (self.arrived, self.read, self.unsent))
            self.unsent = []

    def deliver(self, now):
        while self.read + self.period <= now:
            self.measure()
        while self.flying and self.flying[0][0] <= now:
            arrived, read, values = heapq.heappop(self.flying)
            self.sent += len(values)
            if len(values) == 1:  # Rounded values repeat.
                self.ends[values[0], arrived] = read
            stamp = None if self.skew is None else self.clock(read)
            self.scheduler.take(np.array(values), arrived, stamp, None, self.number)

    def run(self, seconds, until=lambda: False):
        scheduler, stop = self.scheduler, self.now + seconds
        while self.now < stop and not until():
            for receiver in self.receivers:
                receiver.deliver(self.now)
            scheduler.advance(self.now)
            while scheduler.learn():
                pass
            if self.now < self.due or (dwell := scheduler.next()) is None:
                wait_s = self.due - self.now if self.due > self.now else self.period
                self.now += min(max(wait_s, 1e-6), max(0.02, self.period / 4))
                continue
            self.dwells += 1
            scheduler.timeline.leaves(self.now + LEAD_S)
            self.latches.append(self.now + LATCH_S)
            self.patterns.append(dwell.states)
            for one in self.receivers:
                one.fields.append(one.channel[0] + one.channel[1:] @ self.surface.coefficients[0, dwell.states])
            self.now += UPDATE_S
            scheduler.stands(dwell, self.now)
            self.due = self.now + dwell.dwell_s - LEAD_S
        return self

    def loss_db(self):
        h0, h = self.channel[0], self.channel[1:]
        return 10 * np.log10(
            self.surface.solve(h0, h).power / self.surface.power(h0, h, self.scheduler.strategy.best())
        )
