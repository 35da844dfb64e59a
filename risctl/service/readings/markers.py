"""Checking that readings still sit beside their patterns: show high, low, high, and look for the dip in its place."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from risctl.arrays import Complexes, Ints
from risctl.service.readings.cadence import Cadence
from risctl.service.readings.delay import Timing
from risctl.surfaces.surface import Surface

DIP = 0.35
"""The share of the power that is left in a dip made for the purpose."""
RISE = 20
"""A null cannot dip, so its marker rises to this many times its level. Noise rarely halves such a reading."""
LEAST_RECENT, RECENT = 4, 12
"""The dwells from which a marker takes its patterns: few, so that the channel has not moved since."""
CLEAR_SCATTERS = 7
CLEAR_SHARE = 0.1
"""A dip must be this many times the scatter, and this share of the level, so that noise does not fake a miss."""
PASS_SHARE = 0.4
"""Of the expected dip. Somewhat under half, as a dip that is misplaced by half a dwell shows half its depth."""
CLOSE_SHARE = 0.15
"""Of the dip, by which the two strong readings may differ when a remembered delay is checked."""
PASS_SCATTERS = 4
"""By which noise may make the two strong readings differ."""
SHIFT_MARKERS = 8
SHIFT_PERIODS = 0.1
"""The delay has moved if the dips' centres have, by this much more than the window's margin."""
SHIFT_ERRORS = 3
"""Standard errors, of which a delay that has been proven gets the benefit."""


Channel = tuple[Complexes, Complexes]
"""One receiver's h0 (frequencies,) and h (frequencies, N)."""


@dataclass(eq=False)
class Marker:
    maker: "Markers"
    patterns: tuple[Ints, Ints, Ints]
    high: float
    low: float
    """The linear powers that are expected, at the ends and in the middle. For a null, `low` is the higher."""
    from_model: bool
    measured: dict[int, float] = field(default_factory=dict)
    switched: dict[int, float] = field(default_factory=dict)
    """When each pattern came on."""


class Markers:
    def __init__(self, surface: Surface, timing: Timing, cadence: Cadence, rng: np.random.Generator) -> None:
        self._surface = surface
        self._timing = timing
        self._readings: deque[tuple[float, float]] = deque(maxlen=4000)
        self._shifts_s: deque[float] = deque(maxlen=SHIFT_MARKERS)
        self._cadence = cadence
        self._rng = rng
        self._recent: deque[tuple[float, Ints]] = deque(maxlen=RECENT)
        self._scatter = deque([timing.noise] * 3, maxlen=9)

    def note(self, states: Ints, power: float) -> None:
        self._recent.append((power, states))

    def note_reading(self, due: float, power: float) -> None:
        """Any reading. Those that straddle a dip's edges say best where it lies."""
        self._readings.append((due, power))

    def have_shifted(self, closely: bool) -> bool:
        """Whether the dips lie off their places by less than would make one miss, but enough to mix readings."""
        shifts_s, timing = np.array(self._shifts_s), self._timing
        if shifts_s.size < (1 if closely else SHIFT_MARKERS):
            return False
        doubt_s = 0 if closely else SHIFT_ERRORS * shifts_s.std() / math.sqrt(shifts_s.size)
        return bool(abs(shifts_s.mean()) - doubt_s > timing.delay_s - timing.near_s + SHIFT_PERIODS * timing.period_s)

    def make(self, channel: Channel | None, level: float, is_null: bool) -> Marker | None:
        """From the channel if it is trusted, and else from recent readings. None if no dip would be clear."""
        if len(self._recent) < LEAST_RECENT:
            return None
        ranked = sorted(self._recent, key=lambda entry: entry[0])
        high, top = ranked[-2]  # Not the highest, which may be an outlier.
        if channel is None:
            low, bottom = ranked[0]
        elif is_null:
            usual, states = ranked[len(ranked) // 2]
            leaking, power = self._spoil(states, channel, RISE * usual)
            return Marker(self, (states, leaking, states), usual, power, True) if power > RISE * usual / 2 else None
        elif self._recent[-1][0] < level / 2 or ranked[len(ranked) // 2][0] < level / 2:
            return None  # The channel has changed, and the learner has yet to hear of it.
        else:
            bottom, share = self._spoil(top, channel)
            low = high * share
        if self._is_clear(high, low):
            return Marker(self, (top, bottom, top), high, low, channel is not None)
        if channel is None and self._timing.extremes:  # The strategy's own patterns all read alike.
            low, bottom = self._timing.extremes[0]
            if not self._is_clear(high, low):
                high, top = self._timing.extremes[-1]
            if self._is_clear(high, low):
                return Marker(self, (top, bottom, top), high, low, False)
        return None

    def _is_clear(self, high: float, low: float) -> bool:
        return high - low > max(CLEAR_SCATTERS * median(self._scatter), CLEAR_SHARE * high)

    def judge(self, marker: Marker, closely: bool) -> bool | None:
        """Whether the dip was in its place. None if a reading is missing."""
        if self._cadence.has_gaps and marker.measured.keys() == {0, 2}:
            return True  # The dip fell below the receiver's threshold.
        if len(marker.measured) < 3:
            return None
        before, dip, after = (marker.measured[place] for place in range(3))
        if marker.from_model and not closely and max(before, dip, after) < marker.high / 2:
            return True  # A change of delay cannot lower the level, so the channel has changed.
        if marker.low > marker.high and not closely and min(before, dip, after) > 2 * marker.high * RISE**0.5:
            return True  # Nor can it fill a null.
        drop = math.copysign(1, marker.high - marker.low) * ((before + after) / 2 - dip)
        tolerance = max((CLOSE_SHARE if closely else PASS_SHARE) * drop, PASS_SCATTERS * median(self._scatter))
        if passed := drop > PASS_SHARE * abs(marker.high - marker.low) and abs(before - after) < tolerance:
            self._scatter.append(abs(before - after))
            self._locate(marker, (before + after) / 2)
        return passed

    def _locate(self, marker: Marker, high: float) -> None:
        if not {1, 2} <= marker.switched.keys() or self._cadence.has_gaps:
            return
        start, end = marker.switched[1], marker.switched[2]
        dues, powers = np.array(self._readings).T
        offsets_s = dues - (start + end + self._timing.near_s + self._timing.far_s) / 2
        depths = np.clip(high - powers, -high, high) if marker.high > marker.low else powers - high
        depths *= np.abs(offsets_s) <= end - start
        if depths.sum() > 0 and offsets_s[0] < start - end:  # Beside a slow receiver, the dip may outlast our memory.
            self._shifts_s.append(depths @ offsets_s / depths.sum())

    def _spoil(self, states: Ints, channel: Channel, rise_to: float | None = None) -> tuple[Ints, float]:
        """Set groups against the field, in random order, until it has fallen enough. Also the power's share left.

        With `rise_to`, set them with the field until it has about that power. Also the power.
        """
        surface, (h0, h) = self._surface, channel
        terms = np.zeros((surface.group_count, surface.coefficients.shape[1], h0.size), complex)
        np.add.at(terms, surface.groups, h.T[:, None] * surface.coefficients[..., None])
        groups = np.arange(surface.group_count)
        now, levels = np.zeros((2, groups.size), np.intp)
        now[surface.groups] = states
        levels[surface.groups] = surface.levels
        total = h0 + terms[groups, now].sum(axis=0)
        along = (terms @ np.conj(total)).real * (-1 if rise_to else 1)
        worst = np.where(np.arange(terms.shape[1]) < levels[:, None], along, np.inf).argmin(axis=1)
        order = self._rng.permutation(groups)
        steps = (terms[groups, worst] - terms[groups, now])[order]
        powers = (np.abs(total + np.cumsum(steps, axis=0)) ** 2).mean(axis=1)
        if rise_to:
            last = int(np.minimum(powers, rise_to).argmax())
        else:
            powers /= max(np.mean(np.abs(total) ** 2), 1e-300)
            last = int(np.maximum(powers, DIP).argmin())
        turned = order[: last + 1]
        turned = turned[steps[: last + 1].any(axis=1)]  # A stuck element keeps its state.
        now[turned] = worst[turned]
        return now[surface.groups], float(powers[last])
