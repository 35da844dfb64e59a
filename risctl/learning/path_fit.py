"""The channel as a few paths, plus a part that is independent from line to line, fitted to all readings so far.

Each path's weight and each line's own part has a Gaussian prior, and the readings choose those variances (sparse
Bayesian learning; M. Tipping, JMLR 1, 2001). With M readings, everything is solved in M x M matrices. An amplitude
counts as a measurement of the field along its predicted phase. All frequencies share the paths and their variances.
"""

import math
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, gaussian
from risctl.learning.kalman import along_the_prediction
from risctl.learning.waves import Waves

# Powers are shares of the first path's. These were tuned on built-in and ray-traced rooms.
SHAPE_POWER = 0.03
"""Of each small change to the strongest path: its direction, its curvature, and each board's phase."""
SCATTER_POWER = 0.15
FLOOR_POWER = 0.01
JITTER = 1.3e-4
"""The variance of a gain that jitters by 0.1 dB."""
PRIOR_READINGS = 1.0
"""What those first guesses are worth, in readings."""
JITTER_READINGS, SCATTER_READINGS = 8, 4
"""These two are worth more. Either can explain the same errors at first, and taking scatter for noise ends learning."""
NEW_PATH = 9.0
"""The squared number of standard errors at which another wave is taken in."""
MAX_PATHS = 24
PEAKS = 8
"""Of the errors' spectrum, tried as new paths."""
MOST_TURN_RAD = 0.5
"""In one step, for each change of shape, which is linear only while it is small."""
SUSPECT_SIGMAS = 4.0
"""A reading that lies this far from what the others predict hardly counts, until they come to agree with it."""
ALIKE = 0.04
"""The squared distance between the features of patterns that differ in one line of a hundred."""
GAIN_STEP = 0.6
"""The share of each correction to the readings' levels that is taken, since all are corrected at once."""
BAND_EXPLORATION, BAND_TURN_RAD = 2, 1
"""A band's probes go further, and turn at random, as each frequency's phase against the direct channel must be seen."""
MEDIAN_SQUARE = 0.455
"""Of a standard normal value."""
WHOLE_DB = math.log(10) / 20
"""In nepers. Receivers seldom round to more."""


class Readings:
    """All that was read: `features` (frequencies, M, lines), of unit norm on average, and `values` (frequencies, M)."""

    def __init__(self, frequencies: int, lines: int, most: int, is_complex: bool) -> None:
        self.count = 0
        self.is_complex = is_complex
        self.step = 0.0 if is_complex else WHOLE_DB
        """Between the closest levels seen, in nepers."""
        self._features = np.empty((frequencies, most, lines), dtype=np.complex64)
        self._values = np.empty((frequencies, most), dtype=np.complex128 if is_complex else np.float64)
        self._products = np.empty((frequencies, most, most), dtype=np.complex128)

    def add(self, features: Complexes, values: Array) -> None:
        at = self.count
        self.count += 1
        self._features[:, at] = features / math.sqrt(features.shape[1])
        self._values[:, at] = values
        if not self.is_complex:
            self.step = float(np.diff(np.log(np.unique(self.values) + 1e-300)).min(initial=WHOLE_DB))
        products = (self.features @ self._features[:, at, :, None].conj())[..., 0]
        self._products[:, : self.count, at] = products
        self._products[:, at, : self.count] = products.conj()

    @property
    def rounding(self) -> float:
        """The variance that rounding adds to an amplitude of 1."""
        return self.step**2 / 12

    def repeat_variance(self, least: int) -> float | None:
        """Of the readings' noise, from neighbours whose patterns are nearly the same. None if there are too few."""
        features = self.features[0]
        alike = np.flatnonzero((np.abs(np.diff(features, axis=0)) ** 2).sum(axis=1) < ALIKE)
        return float(np.mean(np.abs(np.diff(self.values)[:, alike]) ** 2)) / 2 if len(alike) >= least else None

    @property
    def features(self) -> Array:
        return self._features[:, : self.count]

    @property
    def values(self) -> Array:
        return self._values[:, : self.count]

    @property
    def products(self) -> Complexes:
        """Of each two patterns' features."""
        return self._products[:, : self.count, : self.count]


class PathFit:
    """The field is direct + features @ lines, where `lines` is (frequencies, lines)."""

    def __init__(self, readings: Readings, waves: Waves, wave: Complexes) -> None:
        self._readings = readings
        self._waves = waves
        self._paths, self.direct, gains = _one_path(readings, wave)
        self.lines: Complexes = gains[:, None] * self._paths
        power = float(np.mean(np.abs(gains) ** 2)) + 1e-30
        self._shapes = waves.shapes
        self._powers = np.append(np.full(len(self._shapes), SHAPE_POWER * power), power)
        """Of the strongest path's changes of shape, and then of each path."""
        self.unexplained = _unexplained(readings, self.direct, self.lines)
        self.first_power = power
        self.scatter = max(SCATTER_POWER * power, self.unexplained)
        self.floor = FLOOR_POWER * power
        self.jitter = JITTER
        self._direct_power = 4 * float(np.mean(np.abs(self.direct) ** 2) + power)
        self._gains = np.zeros(0)
        """The error of each reading's level, in nepers."""
        self._gain_variance = WHOLE_DB**2 / 12
        self._suspect = np.zeros((len(gains), 0))
        """The extra variance of each measurement."""

    def solve(self) -> float:
        """One step of Gauss and Newton. Returns how many sigmas the last reading lay from what the others predict."""
        readings = self._readings
        self._gains = np.append(self._gains, np.zeros(readings.count - len(self._gains)))
        values = readings.values * np.exp(-self._gains)
        fields = self.direct[:, None] + (readings.features @ self.lines[..., None].astype(np.complex64))[..., 0]
        levels = np.abs(fields)
        each = np.arange(readings.count)
        # Each measurement is the part of one reading's field along one phase.
        if readings.is_complex:
            rows = np.repeat(each, 2)
            self._phases = np.tile([1, 1j], values.shape)
            targets = np.ascontiguousarray(values).view(np.float64)
            unsure = np.zeros(targets.shape)
        else:
            # Powers leave a common phase free. The first measurement holds a strong reading's where it is.
            rows = np.append(np.minimum(levels, values).sum(axis=0).argmax(), each)
            self._phases = np.exp(1j * np.angle(fields[:, rows]))
            self._phases[:, 0] *= 1j
            targets, unsure = along_the_prediction(values[:, rows], levels[:, rows], (self.scatter + self.floor) / 2)
            targets[:, 0] = 0
        self._levels = (np.minimum(levels, np.abs(values)) ** 2 + levels**2)[:, rows] / 2
        self._features = readings.features[:, rows]
        self._basis = np.vstack([self._shapes * self._paths[0], self._paths]).astype(np.complex64)

        back = self._phases.conj()[..., None]
        self._responses = back * (self._features @ self._basis.T)
        self._overlaps = (back * readings.products[:, rows[:, None], rows] * self._phases[:, None]).real / 2
        columns = np.concatenate([self._responses, back], axis=2) * np.sqrt(
            np.append(self._powers, self._direct_power) / 2
        )
        covariance = columns.view(np.float64) @ columns.view(np.float64).transpose(0, 2, 1)
        covariance += self.scatter * self._overlaps
        usual = self.floor / 2 + (self.jitter + readings.rounding) * self._levels + unsure
        surprise = self._invert(covariance, usual, targets)
        self.direct, self.lines = self._estimate(self._weights)
        if len(values) > 1 and not readings.is_complex:
            self._find_gains(levels)
        return surprise

    def _find_gains(self, levels: Floats) -> None:
        """A packet's level errs alike at all frequencies, as when it comes from an RSSI in whole dB."""
        matches = (levels * self._weights[:, 1:]).sum(axis=0)
        precisions = (levels**2 * np.einsum("fii->fi", self._inverse)[:, 1:]).sum(axis=0)
        variances = 1 / (precisions + 1 / self._gain_variance)
        self._gains += GAIN_STEP * ((matches + precisions * self._gains) * variances - self._gains)
        self._gain_variance = float(np.mean(self._gains**2 + variances))

    def _invert(self, covariance: Floats, usual: Floats, targets: Floats) -> float:
        """Add the noise to `covariance`, with more for suspect readings, and solve for each measurement's weight."""
        suspect = np.zeros(targets.shape)
        suspect[:, : self._suspect.shape[1]] = self._suspect
        np.einsum("fii->fi", covariance)[:] += usual + suspect
        self._inverse = np.linalg.inv(covariance)
        precisions = np.einsum("fii->fi", self._inverse)
        surprises = []
        for last_round in (False, False, True):
            self._weights = (self._inverse @ targets[..., None])[..., 0]
            errors = (self._weights / precisions) ** 2  # Against a fit to all the other readings.
            ratios = errors / np.maximum(1 / precisions - suspect, usual)
            extra = np.minimum(errors * ratios / SUSPECT_SIGMAS**2, 1e9 * usual)
            surprises.append(math.sqrt(np.median(ratios[:, -1])))
            # One outlier makes its neighbours look wrong too, so they are taken one at a time.
            fresh = np.where((suspect > 0) | (targets == 0), 0, ratios)
            worst = [(at, row) for at, row in enumerate(fresh.argmax(axis=1)) if fresh[at, row] > SUSPECT_SIGMAS**2]
            if last_round or not worst:
                break
            for at, row in worst:
                suspect[at, row] = extra[at, row]
                column = self._inverse[at, row].copy()
                self._inverse[at] -= np.outer(column, column) / (1 / extra[at, row] + column[row])
        self._noise = usual + suspect
        still_suspect = (suspect > 0) & (ratios > (SUSPECT_SIGMAS - 1) ** 2)
        self._suspect = np.where(still_suspect, extra, 0)
        return surprises[0]

    def adapt(self, proposed: Complexes | None) -> None:
        """Choose the variances again by MacKay's rule, and take in any wave that stands out. It follows `solve`."""
        weights, inverse, shapes = self._weights, self._inverse, len(self._shapes)
        matches, precisions = self._matches(self._responses)
        main = self._powers[shapes]
        guesses = np.full(len(self._powers), self.scatter / self.lines.shape[1])
        guesses[:shapes] = SHAPE_POWER * main / 3
        guesses[shapes] = main
        bends = (self._responses.conj() * weights[..., None]).sum(axis=1) * self._powers / 2
        self._powers = _mackay(self._powers, matches / 2, precisions / 2, guesses)
        spread = (weights[:, None] @ self._overlaps @ weights[..., None]).mean()
        guess = max(SCATTER_POWER * main, self.unexplained)
        self.scatter = _mackay(
            self.scatter, spread, (inverse * self._overlaps).sum() / len(weights), guess, SCATTER_READINGS
        )
        diagonal = np.einsum("fii->fi", inverse)
        self.floor = _mackay(self.floor, (weights**2).sum(1).mean() / 2, diagonal.sum(1).mean() / 2, FLOOR_POWER * main)
        levels = self._levels
        self.jitter = _mackay(
            self.jitter, (weights**2 * levels).sum(1).mean(), (diagonal * levels).sum(1).mean(), JITTER, JITTER_READINGS
        )

        # The strongest path takes over the changes of phase that the readings ask of it.
        gains = bends[:, shapes]
        turns = (gains.conj() @ bends[:, :shapes]).imag / (np.vdot(gains, gains).real + 1e-300)
        self._paths[0] *= np.exp(1j * turns.clip(-MOST_TURN_RAD, MOST_TURN_RAD) @ self._shapes)
        self._take_in(proposed)
        powers = self._powers[shapes:]
        order = np.argsort(-powers, kind="stable")[:MAX_PATHS]
        order = order[(powers[order] > 2 * self.scatter / self.lines.shape[1]) | (order == order[0])]
        self._paths, self._powers = self._paths[order], np.append(self._powers[:shapes], powers[order])
        self.solve()

    def sample(self, rng: np.random.Generator) -> Complexes:
        """A random error of `lines`: a draw from the prior, less what readings of that draw would have found of it."""
        lines = np.sqrt(self._powers) * gaussian(rng, len(self._powers)) @ self._basis
        lines += math.sqrt(self.scatter) * gaussian(rng, len(lines))
        # One draw serves all frequencies, at each one's own phase. Separate draws would cancel over the band.
        lines = np.exp(1j * np.angle(self._phases[:, -1:])) * lines
        fields = (self._features @ lines[..., None].astype(np.complex64))[..., 0]
        read = (fields * self._phases.conj()).real + np.sqrt(self._noise) * rng.normal(size=fields.shape)
        error: Complexes = lines - self._estimate((self._inverse @ read[..., None])[..., 0])[1]
        if len(error) > 1:
            error = BAND_EXPLORATION * error + self.lines * (np.exp(1j * BAND_TURN_RAD * rng.normal()) - 1)
        return error

    def _estimate(self, weights: Floats) -> tuple[Complexes, Complexes]:
        turned = weights * self._phases / 2
        back = (turned[:, None].conj().astype(np.complex64) @ self._features)[:, 0].conj()
        amplitudes = (weights[:, None] @ self._responses.conj())[:, 0] * self._powers / 2
        return self._direct_power * turned.sum(axis=1), amplitudes @ self._basis + self.scatter * back

    def _matches(self, responses: Complexes) -> tuple[Floats, Floats]:
        """How well each column of `responses` matches what is left unexplained, and what chance would give."""
        matches = np.abs(self._weights[:, None] @ responses)[:, 0] ** 2
        parts = np.ascontiguousarray(responses).view(np.float64)
        precisions = ((self._inverse @ parts) * parts).sum(axis=1)
        return matches.mean(axis=0), (precisions[:, ::2] + precisions[:, 1::2]).mean(axis=0)

    def _take_in(self, proposed: Complexes | None) -> None:
        """Other paths share an antenna with the strongest, and so much of its curvature."""
        left = ((self._weights * self._phases.conj())[:, None].astype(np.complex64) @ self._features)[:, 0]
        spectrum = (np.abs(self._waves.fields(left * self._paths[0])) ** 2).sum(axis=0).ravel()
        peaks = np.argpartition(-spectrum, min(PEAKS, spectrum.size - 1))[:PEAKS]
        waves = self._waves.plane(peaks) * self._paths[0]
        waves = waves if proposed is None else np.vstack([waves, proposed])
        responses = self._phases.conj()[..., None] * (self._features @ waves.T.astype(np.complex64))
        matches, precisions = self._matches(responses)
        scores = 2 * matches / (precisions + 1e-300)
        best = scores.argmax()
        if scores[best] > 2 + (NEW_PATH - 2) / math.sqrt(min(len(left), 4)):
            self._paths = np.vstack([self._paths, waves[best]])
            self._powers = np.append(self._powers, (scores[best] - 2) / precisions[best])


def _mackay(variance: Any, match: Any, precision: Any, guess: Any, worth: float = PRIOR_READINGS) -> Any:
    """The weights' squared size over the number of them that the readings determine, with a guess mixed in."""
    return (variance**2 * match + worth * guess) / (variance * precision + worth)


def _unexplained(readings: Readings, direct: Complexes, lines: Complexes) -> float:
    """The power of the field that these leave out, from the half of the patterns to which they respond least."""
    responses = (readings.features @ lines[..., None])[..., 0]
    weak = np.argsort(np.abs(responses).sum(axis=0))[: max(readings.count // 2, 4)]
    fields, values = direct[:, None] + responses[:, weak], readings.values[:, weak]
    if readings.is_complex:
        return float(np.median(np.abs(values - fields) ** 2, axis=1).mean() / math.log(2))
    level = np.median(values**2, axis=1).mean()
    variance = np.median((values - np.abs(fields)) ** 2, axis=1).mean() / MEDIAN_SQUARE
    variance = max(variance - (readings.rounding + JITTER) * level, 0)
    # Amplitudes show half of it beside a strong direct channel, and a fifth where they spread by half their size.
    return float(variance * min(2 + 10 * variance / (level or 1), 5))


def _one_path(readings: Readings, wave: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """The wave as (1, lines), and the direct channel and the wave's gain at each frequency that fit best."""
    values = readings.values
    sizes = np.abs(values)
    middle = np.median(sizes, axis=1, keepdims=True)
    weights = 1 / (1 + ((sizes - middle) / (4 * np.median(np.abs(sizes - middle)) + 0.1 * middle + 1e-30)) ** 2)
    found: list[tuple[float, Complexes, Complexes, Complexes]] = []
    for one in (wave, wave.conj()):  # With two states, the search cannot tell a wave from its mirror image.
        fields = readings.features @ one
        if readings.is_complex:
            terms = np.stack([np.ones_like(fields), fields], axis=2)
            direct, gain = (np.linalg.pinv(terms * weights[..., None] ** 0.5) @ (values * weights**0.5)[..., None])[
                ..., 0
            ].T
        else:
            # Of the gain to the direct channel, from a focus that adds half a dB to no direct channel to speak of.
            sizes = np.geomspace(0.1 / math.sqrt(len(one)), 10, 16)
            ratios = np.outer(sizes, np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
            amplitudes = np.abs(1 + fields[..., None] * ratios)
            matches = ((weights * values)[:, None] @ amplitudes)[:, 0]
            scales = matches / (weights[:, None] @ amplitudes**2)[:, 0]
            best = (matches * scales).argmax(axis=1)
            direct = scales[np.arange(len(best)), best] + 0j
            gain = direct * ratios[best]
        predicted = direct[:, None] + gain[:, None] * fields
        errors = np.abs((predicted if readings.is_complex else np.abs(predicted)) - values) ** 2
        found.append(((weights * errors).sum() * (1 + 1e-3 * len(found)), one[None].copy(), direct, gain))
    return min(found, key=lambda fit: fit[0])[1:]
