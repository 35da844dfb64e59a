"""The channel as a few paths: search for the strongest with beams, and then fit the rest around it."""

import math

import numpy as np

from risctl.arrays import Array, Complexes
from risctl.learning.drift import Grid
from risctl.learning.element_model import ElementModel
from risctl.learning.kalman import OUTLIER_SIGMAS
from risctl.learning.model import Residual, Snapshot
from risctl.learning.path_fit import PathFit, Readings
from risctl.learning.path_search import PathSearch
from risctl.learning.waves import Waves

# These were tuned on built-in and ray-traced rooms.
FIRST_RANDOM = 6
"""Random patterns that show the readings' scale."""
BEAMS = 3
"""Shown together while searching. More cover the room sooner, but each is weaker."""
FOUND_EVIDENCE = 6.0
FOUND_CONTENDERS = 8
"""A path is found once the log of its odds is that high, and no more than about this many waves could be it."""
SEARCH_SHARE, FIT_SHARE = 0.75, 0.6
FEWEST, MOST = 64, 320
"""Search and fit each last for at most that share of a reading for each line, within these bounds.

A reading costs the fit more with each one before it, and by then the lines' own parts are all that is left to learn."""
FIT_AT_LEAST = 32
VARIED, VARIED_SHARE = 0.15, 0.2
"""If the unexplained power is that share of the direct channel's, a path would soon show. So the search ends after this
share of a reading for each line."""
WEAK_PATH = 4
"""If a path leaves this many times its own power unexplained, and that is no noise, it is a chance peak of fading."""
WEAK_READINGS = 28
"""Fewer readings show that power too roughly, so a path that is found sooner gets the benefit of the doubt."""
REPEATS = 6
NOISE_MARGIN = 5
"""Noise shows twice in that power, and a few repeats may miss half of it."""
ADAPT_EVERY = 3
"""After the first FEWEST readings, which each adapt the variances."""
UNANSWERED = 16
"""After so many patterns with no reading, the receiver may report only strong signals. So it gets single beams."""


class PathModel:
    """A `ChannelModel`, but for `rescale` and `loosen`. Once it is `done`, `elements` goes on from it."""

    def __init__(self, waves: Waves, rng: np.random.Generator) -> None:
        self._lines = waves.places.shape[1]
        self._waves = waves
        self._rng = rng
        self._last = min(max(round(SEARCH_SHARE * self._lines), FEWEST), MOST)
        """The count of readings at which it is done."""
        self._readings: Readings | None = None
        self._search = PathSearch(waves)
        self._fit: PathFit | None = None
        self._found_at: int | None = None
        self._open = 0
        """Patterns that were asked for, and not told."""
        self._most_open = 0
        self._lateness = 0
        """The most of those that were only late."""
        self._answered: Complexes | None = None
        """The last pattern that was told, if none has been asked for since."""
        self._repeated: Complexes | None = None
        """A channel whose pattern is to be shown a few times, to tell noise from what the path leaves unexplained."""
        self._repeats = 0

    @property
    def searching(self) -> bool:
        return self._found_at is None

    @property
    def done(self) -> bool:
        return self._readings is not None and self._readings.count >= self._last

    @property
    def amplitudes(self) -> list[float]:
        """All that were read, at the first frequency."""
        return list(np.abs(self._readings.values[0])) if self._readings else []

    def update(self, features: Complexes, values: Array) -> Residual:
        if self._readings is None:
            self._readings = Readings(len(features), self._lines, self._last + MOST, np.iscomplexobj(values))
        readings = self._readings
        if self._unchanged(readings) and (values == readings.values[:, -1]).all():
            return Residual()  # It may be the receiver's floor, so this counts as no answer.
        readings.add(features[:, 1:], values)
        self._answered = features[len(features) // 2, 1:]
        self._most_open = max(self._most_open, self._open)
        self._open -= 1
        if readings.count < FIRST_RANDOM:
            return Residual()
        # The search goes on for as long again, in case it first found a weaker path, or a part of one.
        wave = None
        if self._found_at is None or readings.count < 2 * self._found_at + FIT_AT_LEAST:
            self._search.update(readings)
            wave = self._search.likeliest()
        if self._fit is None or self.searching:
            assert wave is not None
            self._fit = PathFit(readings, self._waves, wave)
            found = self._search.evidence > FOUND_EVIDENCE and self._search.contenders() < FOUND_CONTENDERS
            if not found:
                varied = self._fit.unexplained > VARIED * np.mean(np.abs(self._fit.direct) ** 2)
                if varied and readings.count >= max(self._lines * VARIED_SHARE, FIT_AT_LEAST):
                    self._last = readings.count
                return Residual()
            self._found_at = readings.count
            self._last = max(min(max(round(FIT_SHARE * self._lines), FEWEST), MOST), readings.count + FIT_AT_LEAST)
            self._fit.solve()
            if self._is_weak(self._fit):
                self._repeated = self.mean()
        if self._repeated is not None and (noise := readings.repeat_variance(REPEATS // 2)) is not None:
            self._repeated = None
            self._fit.unexplained -= NOISE_MARGIN * noise
            if self._is_weak(self._fit):
                self._found_at = None
                self._last = readings.count
                return Residual()
        surprise = self._fit.solve()
        if readings.count < FEWEST or readings.count % ADAPT_EVERY == 0:
            self._fit.adapt(wave)
        return Residual(surprise > OUTLIER_SIGMAS)

    def mean(self) -> Complexes | None:
        if self._fit is None:
            return None
        return np.column_stack([self._fit.direct, self._fit.lines / math.sqrt(self._lines)])

    def sample(self, rng: np.random.Generator, exploration: float, ahead: int) -> Complexes | None:
        channel = self.mean()
        unanswered = self._unanswered(ahead)
        lost = self._search.rarely_heard and unanswered > UNANSWERED / 2
        if self._fit and channel is not None and not (self.searching or lost):
            if self._repeated is not None and self._repeats < REPEATS:
                self._repeats += 1
                return self._repeated.copy()
            channel[:, 1:] += exploration * self._fit.sample(rng) / math.sqrt(self._lines)
            return channel
        if unanswered > UNANSWERED:
            beams = self._search.untried_beam(rng)[None]
        elif channel is not None or self._search.rarely_heard:
            beams = self._search.beams(1 if self._search.rarely_heard else BEAMS, rng)
        else:
            return None
        direct = channel[:, 0] if channel is not None and channel[:, 0].any() else np.ones(len(beams))
        return np.column_stack([direct, beams * np.abs(direct[:, None]) / self._lines])

    def snapshot(self) -> Snapshot:
        mean = self.mean()
        assert self._fit and mean is not None
        variances = np.full(mean.shape, self._fit.scatter / self._lines)
        variances[:, 0] = self._fit.scatter / FIRST_RANDOM
        return Snapshot(mean, variances)

    def _unanswered(self, ahead: int) -> int:
        """Count one more pattern. Returns how many are open beyond those that a late receiver explains."""
        if self._answered is not None:
            skipped = self._open - ahead
            if skipped > UNANSWERED + self._lateness and self.searching:
                self._search.heard(self._answered)
            self._lateness = max(self._lateness, self._most_open - max(skipped, 0))
            self._open, self._most_open, self._answered = ahead, 0, None
        self._open += 1
        return self._open - self._lateness

    def _is_weak(self, fit: PathFit) -> bool:
        """Chance peaks are lower over a band, as its frequencies fade apart."""
        benefit = max(1, WEAK_READINGS / (self._found_at or 1))
        return fit.unexplained > WEAK_PATH * benefit * min(len(fit.direct), 8) * fit.first_power

    def _unchanged(self, readings: Readings) -> bool:
        return readings.count >= UNANSWERED and bool((readings.values == readings.values[:, :1]).all())

    def elements(self, grids: list[Grid]) -> ElementModel:
        """A model that knows what this one does. If no path was found, it starts afresh."""
        model = ElementModel(grids, self._rng)
        fit, readings = self._fit, self._readings
        assert fit and readings
        patterns = np.insert(readings.features * math.sqrt(self._lines), 0, 1, axis=2).astype(np.complex128)
        read = list(zip(patterns.swapaxes(0, 1), readings.values.T, strict=True))
        if self.searching:
            for features, values in read:
                model.update(features, values)
            return model
        model.start_from(self.snapshot(), readings.is_complex, read)
        for at, one in model.filters.items():
            one.know_noise(fit.floor / 2, fit.jitter, readings.step)
            one.has_seen(patterns[at])
        return model
