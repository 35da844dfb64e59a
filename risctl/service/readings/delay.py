"""Finding how late readings come: show a few patterns in random order, and see where their levels appear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from risctl.arrays import Array, Ints

PATTERNS = 5
"""Two arbitrary patterns may give the same level, but hardly five."""
MAX_DELAY_S = 3.0
MAX_EARLY_S = 0.1
MIN_CHIP_S = 0.005
"""A chip is the shortest showing of the search, as in a spreading code. Boards take about this long to switch."""
MAX_CHIPS = 80
"""Showings after which a search has had its chance. A receiver that reports once a second can need most of them."""
MAX_READINGS = 1500
EVIDENCE = 40.0
"""Twice the log of the likelihood ratio against a receiver that does not respond."""
GRID = 121
"""Lags tried for each edge of the window. Over the first five chips, that is 24 to a chip."""
MARGIN_S, MARGIN_PERIODS = 0.0003, 0.02
"""Added at each edge, for the jitter of our own time stamps and of the receiver's."""
CHIP_PERIODS = 0.8
"""A chip is at least this long, so that most showings have a reading."""
FIRST_FIT_S, FIRST_FIT_CHIPS = 0.5, (14, 80)
"""The first fit comes after that time, within those counts. Each later one waits for FIT_GROWTH times the chips."""
FIT_GROWTH = 1.12
LEAST_SEARCH_S = 7.5
"""Long enough for LAG_SHARE of it to reach the longest delay."""
LAG_SHARE = 0.4
"""Delays up to this share of the search's time are tried, which leaves the rest of the readings to fit."""
CONSTANT_S = 1.5
TOLERANCE = 14
"""Of chi squared, for windows that fit as well as the best: 99.9% for two edges."""
LEAST_UNEXPLAINED = 1e-3
"""Of the variance. No fit counts as better, or a receiver with no noise would need no evidence."""
COARSEST_STEP = math.log(10) / 10
"""A whole dB. Levels that are further apart say nothing of how the receiver rounds."""
LONG_WINDOW_CHIPS, SAME_WINDOW = 2.2, 0.3
"""A longer window spans most showings. It is believed once two fits agree on it within that share."""
LOOSE_CHIPS, PATIENT_CHIPS = 0.6, 60
"""While the edges are less sure than that, the search goes on, up to so many showings."""
WRONG_SCATTERS, WRONG_SHARE, TELLING_SCATTERS = 4, 0.15, 6
"""A reading is wrong if it is off by both of the first two, the share being of the step to the next level."""
MOST_PRICE = 40
"""A window is widened to leave out a wrong reading, if that loses no more than so many good ones."""
CONSTANT = "every reading is the same; check that the receiver is running and hears the transmitter"
NO_RESPONSE = (
    "the readings do not respond to the surface; check that the receiver hears it, "
    f"and that they are less than {MAX_DELAY_S:g} s late"
)


@dataclass(frozen=True)
class Timing:
    """A reading placed at t depends only on the field from t - far_s to t - near_s."""

    near_s: float
    far_s: float
    delay_s: float
    """The best estimate of the time since the end of its window. The two edges have margins; this has none."""
    period_s: float
    """The receiver's, when the delay was found."""
    noise: float = 0.0
    """The scatter of one reading's linear power."""
    extremes: Sequence[tuple[float, Ints]] = ()
    """The weakest and the strongest of the search's patterns, each with its linear power."""

    @property
    def width_s(self) -> float:
        return self.far_s - self.near_s


class DelayFinder:
    """One search. Show what `next` says, report with `shown` and `add`, and `attempt` until it is found or `spent`."""

    def __init__(self, period_s: float, chip_s: float, rng: np.random.Generator) -> None:
        self.period_s = period_s
        self.chip_s = max(chip_s, CHIP_PERIODS * period_s, MIN_CHIP_S)
        """The shortest showing. The longest is three times that."""
        self.problem: str | None = None
        self.spent = False
        self.powers: tuple[float, ...] = ()
        """Of each pattern, once the delay is found."""
        self.wanted_chip_s: float | None = None
        """Set if readings turn out to average over more than these showings last."""
        self._rng = rng
        self._long_window_s = 0.0
        self._order: list[int] = []
        self._showings: list[tuple[int, float, float]] = []
        self._readings: list[tuple[float, complex]] = []
        self._due = int(np.clip(FIRST_FIT_S / self.chip_s, *FIRST_FIT_CHIPS))

    def next(self) -> tuple[int, float]:
        """Which of the patterns to show, and for how long."""
        if len(self._order) <= 1:
            fresh = self._rng.permutation(PATTERNS).tolist()
            self._order += fresh[::-1] if self._order == fresh[:1] else fresh
        return self._order.pop(0), self.chip_s * 3 ** self._rng.random()

    def shown(self, index: int, start: float, previous_end: float) -> None:
        self._showings.append((index, start, min(start, previous_end)))

    def add(self, moment: float, value: complex) -> None:
        """A linear power, or a response."""
        self._readings.append((moment, value))

    def ranked(self) -> list[int]:
        """The patterns that were read, from weak to strong, by a first guess at the delay. There may be any number."""
        if not self._readings or not self._showings:
            return []
        index, starts, _ = (np.array(column) for column in zip(*self._showings, strict=True))
        times, values = (np.array(column) for column in zip(*self._readings, strict=True))
        values = (np.abs(values) - np.abs(values).mean())[times > starts[0]]
        times = times[times > starts[0]]

        def levels(lag: float) -> tuple[float, Array, Array]:
            shown = index[np.maximum(np.searchsorted(starts, times - lag) - 1, 0)]
            counts = np.bincount(shown)
            means = np.bincount(shown, values) / np.maximum(counts, 1)
            return float(counts @ means**2), np.flatnonzero(counts), means

        fits = map(levels, np.linspace(0, MAX_DELAY_S + self.period_s, GRID))
        _, read, means = max(fits, key=lambda fit: fit[0])
        return sorted(read.tolist(), key=lambda at: means[at])

    def attempt(self) -> Timing | None:
        chips = len(self._showings)
        if not self._readings or not chips:
            return None
        elapsed_s = self._showings[-1][1] - self._showings[0][1]
        self.spent = elapsed_s > LEAST_SEARCH_S and chips > MAX_CHIPS
        if chips < self._due and not self.spent:
            return None
        self._due = math.ceil(chips * FIT_GROWTH ** (1 if chips < MAX_CHIPS / 2 else 2))
        index, starts, ends = (np.array(column) for column in zip(*self._showings, strict=True))
        longest_s = min(MAX_DELAY_S + self.period_s, LAG_SHARE * elapsed_s)
        times, values = (np.array(column) for column in zip(*self._readings, strict=True))
        inside = np.flatnonzero((times > starts[0] + longest_s) & (times < starts[-1]))
        if inside.size > MAX_READINGS:
            inside = np.sort(self._rng.choice(inside, MAX_READINGS, replace=False))
        if inside.size < 2 * PATTERNS + 2:
            return None
        times, values = times[inside], values[inside]
        if (values == values[0]).all():
            if elapsed_s > CONSTANT_S:
                self.problem = CONSTANT
                self.spent = elapsed_s > MAX_DELAY_S + 1
            return None
        fit = _Fit(index, starts, ends, times, values)
        timing = self._judge(fit, longest_s, chips)
        if timing is None and elapsed_s > MAX_DELAY_S + 1 and chips > MAX_CHIPS:
            self.problem = NO_RESPONSE
        return timing

    def _judge(self, fit: "_Fit", longest_s: float, chips: int) -> Timing | None:
        centre = fit.scan(np.arange(-MAX_EARLY_S, longest_s, self.chip_s / 3))
        span = 2.5 * self.chip_s
        while True:
            lags = np.linspace(centre - span, centre + span, GRID)
            for _ in range(3):
                misfit = fit.windows(lags)
                near, far = lags[list(np.unravel_index(misfit.argmin(), misfit.shape))]
                unexplained = fit.refit(near, far)
            # Readings of one showing share their errors, so they do not each count as evidence.
            free = fit.showings_read((near + far) / 2) - PATTERNS
            tolerance = TOLERANCE / max(min(fit.times.size, 3 * chips) - PATTERNS - 2, 1)
            nears, fars = np.nonzero(misfit <= (max(misfit.min(), fit.rounding) + LEAST_UNEXPLAINED) * (1 + tolerance))
            if nears.min() > 0 and fars.max() < GRID - 1:
                break
            if span > longest_s:
                return None
            span *= 3
        if -free * math.log(max(unexplained, LEAST_UNEXPLAINED)) < EVIDENCE or far > longest_s:
            return None
        if far - near > LONG_WINDOW_CHIPS * self.chip_s:
            # A long window can fit by chance, so it must do so twice before the search slows down for it.
            if abs(far - near - self._long_window_s) < SAME_WINDOW * (far - near):
                self.wanted_chip_s = far - near
                self.spent = True
            self._long_window_s = far - near
            return None
        least, most = lags[nears.min()], lags[fars.max()]
        if (most - least) - (far - near) > LOOSE_CHIPS * self.chip_s and chips < PATIENT_CHIPS:
            return None
        least, most, noise = fit.widen(least, most)
        margin_s = MARGIN_S + (lags[1] - lags[0]) / 2 + MARGIN_PERIODS * self.period_s
        self.powers = fit.powers()
        return Timing(float(least - margin_s), float(most + margin_s), float(near), self.period_s, noise)


class _Fit:
    """Each pattern has a level, and a reading is the mean level over its window."""

    def __init__(self, index: Array, starts: Array, previous_ends: Array, times: Array, values: Array) -> None:
        self.times = times
        self._index = index
        self._starts = starts
        self._ends = np.append(previous_ends[1:], np.inf)
        self._edges = np.append(starts[0], (starts + previous_ends)[1:] / 2)
        size = np.abs(values)
        limit = 2 * np.quantile(size, 0.88)  # One outlier would outweigh all the rest.
        self._values = values * np.minimum(1, limit / np.maximum(size, 1e-300))
        self._centred = self._values - self._values.mean()
        self._total = max(float(np.vdot(self._centred, self._centred).real), 1e-300)
        self._levels: Array = np.zeros(PATTERNS)
        steps = np.diff(np.log(np.unique(size[size > 0])))
        step = min(steps.min(), COARSEST_STEP) if steps.size else 0.0
        self.rounding = float(step**2 / 12 * np.vdot(self._values, self._values).real / self._total)
        """The share of the variance that rounding leaves. It sharpens edges, so a closer fit is no better."""

    def showings_read(self, lag: float) -> int:
        return np.unique(self._showing_at(self.times - lag)).size

    def powers(self) -> tuple[float, ...]:
        return tuple((np.abs(self._levels) ** (2 if np.iscomplexobj(self._levels) else 1)).tolist())

    def scan(self, lags: Array) -> float:
        """The lag at which the patterns best explain the readings, taking each as an instant's."""

        def explained(lag: float) -> float:
            shown = self._index[self._showing_at(self.times - lag)]
            sums = [np.bincount(shown, part, PATTERNS) for part in (self._centred.real, self._centred.imag)]
            return float(((sums[0] ** 2 + sums[1] ** 2) / np.maximum(np.bincount(shown, None, PATTERNS), 1)).sum())

        best = float(max(lags, key=explained))
        self.refit(best, best + 1e-6)
        return best

    def refit(self, near: float, far: float) -> float:
        """Fit the levels for this window. Returns the share of the variance that is left."""
        shares = [np.diff(self._integrals(one, np.array([far, near])), axis=0)[0] for one in np.eye(PATTERNS)]
        design = np.array(shares).T / (far - near)
        self._levels = np.linalg.lstsq(design, self._values, rcond=1e-3)[0]
        return float((np.abs(self._values - design @ self._levels) ** 2).sum() / self._total)

    def windows(self, lags: Array) -> Array:
        """The share of the variance that is left, for each pair of a near and a far edge."""
        # A window's mean is the difference of two integrals, so one Gram matrix scores all the windows.
        integrals = self._integrals((self._levels - self._levels.mean()) / math.sqrt(self._total), lags)
        integrals -= integrals.mean(axis=0)
        integrals -= integrals.mean(axis=1, keepdims=True)
        gram = (integrals.conj() @ integrals.T).real
        overlap = (integrals.conj() @ self._centred).real
        spread = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
        explained = np.maximum(overlap[:, None] - overlap, 0) ** 2 / np.maximum(spread, 1e-30) / self._total
        return np.where(lags[:, None] < lags, np.maximum(1 - explained, 0), np.inf)

    def widen(self, near: float, far: float) -> tuple[float, float, float]:
        """Move each edge out for as long as readings beyond it still show the neighbour's level: jitter has tails."""
        at = self._showing_at(self.times - (near + far) / 2)
        shown = self._index[at]
        since_start, since_end = self.times - self._starts[at], self.times - self._ends[at]
        pure = (since_start >= far) & (since_end <= near)
        errors = np.abs(self._values - self._levels[shown])
        scatter = np.full(PATTERNS, 1.5 * np.median(errors))
        for pattern in range(PATTERNS):
            if (own := pure & (shown == pattern)).sum() >= 8:
                scatter[pattern] = 1.5 * np.median(errors[own])
        early = since_start - far < near - since_end
        neighbour = self._index[np.clip(at + np.where(early, -1, 1), 0, self._index.size - 1)]
        contrast = np.abs(self._levels[neighbour] - self._levels[shown])
        telling = pure & (contrast > TELLING_SCATTERS * scatter[shown])
        wrong = errors > np.maximum(WRONG_SCATTERS * scatter[shown], WRONG_SHARE * contrast)
        price = min(MOST_PRICE, (telling.sum() + 1) / (2 * wrong[telling].sum() + 1))

        def pushed(edge: float, places: Array, side: Array) -> float:
            order = np.argsort(places[side])
            gains = np.cumsum(price * wrong[side][order] - 1)
            return float(places[side][order][gains.argmax()]) if gains.size and gains.max() > 0 else edge

        noise = float(scatter.max() * (2 * np.abs(self._levels).max() if np.iscomplexobj(self._values) else 1))
        return -pushed(-near, -since_end, telling & ~early), pushed(far, since_start, telling & early), noise

    def _showing_at(self, moments: Array) -> Array:
        return np.maximum(np.searchsorted(self._edges, moments) - 1, 0)

    def _integrals(self, levels: Array, lags: Array) -> Array:
        """The level's integral up to each reading's time less each lag: (lags, readings)."""
        knots = np.concatenate([[self._edges[0] - 100], self._edges[1:], [self._edges[-1] + 100]])
        totals = np.append(0, np.cumsum(levels[self._index] * np.diff(knots)))
        integrals: Array = np.interp(self.times - lags[:, None], knots, totals)
        return integrals
