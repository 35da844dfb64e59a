"""Reading the pattern that a sounding chose, and failing the sounding if it is no better than random patterns."""

from collections.abc import Callable

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.errors import RisctlError
from risctl.estimation.fitting import POOR_EXPLAINED, Fit, reading_powers

MAX_GAIN_ERROR_DB = 3
"""A measured gain that is further than this from the predicted one does not confirm the model."""
DEEP_NULL_DB = -20
"""A null may be predicted far below the meter's noise, so one as deep as this agrees with any deeper prediction."""
NOTHING_EXPLAINED = 0.05
PAIRS = 24
"""In doubt, the pattern is read so many times, in turn with patterns of the sounding. Drift then affects both alike."""
CLEAR_WINS = 0.75
"""The share of comparisons that it must win. A deaf meter gives 0.5, and this is three standard deviations more."""
REPEATABLE = 0.6
"""The rank correlation of two readings of the same patterns. That too is three standard deviations above 0."""
STEADY_DB = 2.5
"""Two readings of noise alone differ by a median of 4.8 dB."""


class Unconfirmed(RisctlError):
    """The readings were taken, but gave no pattern worth holding."""


def gains_db(found: Fit, readings: Array) -> Floats:
    """(receivers,), from readings of one pattern. A mean of responses sheds noise, and a mean of powers cannot."""
    powers = reading_powers(readings.mean(axis=0)) if np.iscomplexobj(readings) else reading_powers(readings).mean(0)
    return np.asarray(decibels(powers.mean(axis=1)) - found.baselines_db)


def confirm(
    found: Fit,
    states: Ints,
    predicted_db: Floats,
    measured_db: Floats,
    served: Array,
    sounded: tuple[Ints, Array],
    read_all: Callable[[list[Ints]], Array],
    enough: bool,
) -> Floats:
    """The gains of `states` (receivers,), read again if `measured_db` leaves doubt. Raises Unconfirmed with the cause.

    `sounded` is the patterns and their readings, and `enough` says that there were as many as a good fit needs. One of
    the `served` receivers that gains is a success, since another may be out of reach.
    """
    explained = np.asarray(found.explained_each)
    modelled = served & (explained >= POOR_EXPLAINED)
    aim = np.maximum(predicted_db, DEEP_NULL_DB)
    # Beside a strong direct path the whole gain may be a fraction of a dB.
    if (modelled & (_miss_db(aim, measured_db) <= np.minimum(MAX_GAIN_ERROR_DB, np.abs(aim) / 2))).any():
        return measured_db

    patterns, values = sounded
    rows = np.resize(np.random.default_rng(0).permutation(len(patterns)), PAIRS)
    readings = read_all([one for row in rows for one in (patterns[row], states)])
    before, again, chosen = (reading_powers(one).mean(axis=2) for one in (values[rows], readings[::2], readings[1::2]))
    # Medians and ranks, because any of these readings may be an outlier.
    measured_db = np.asarray(decibels(np.median(chosen, axis=0)) - found.baselines_db)
    wins = (1 + np.sign(aim) * np.sign(chosen[:, None] - again).mean(axis=(0, 1))) / 2
    old, new = (np.sign(one[:, None] - one).sum(axis=1) for one in (before, again))
    follows = (old * new).sum(axis=0) > REPEATABLE * np.sqrt((old**2).sum(axis=0) * (new**2).sum(axis=0))
    steady = np.median(np.abs(decibels(again) - decibels(before)), axis=0) < STEADY_DB
    # Two readings of a pattern are in phase if the mean cosine between them is near 1, and unrelated at 0.
    in_phase = np.cos(np.angle(readings[::2] * values[rows].conj())).mean(axis=(0, 2)) > 0.5
    random_phase = np.iscomplexobj(values) & (steady | follows) & ~in_phase & ~modelled

    unexplained = explained < NOTHING_EXPLAINED
    # With a meter that repeats itself, half of all patterns beat the median by luck.
    lucky = (unexplained & follows & enough) | (random_phase & (explained < POOR_EXPLAINED / 2))
    agrees = modelled & follows & (_miss_db(aim, measured_db) <= MAX_GAIN_ERROR_DB)
    better = (wins >= CLEAR_WINS) | (follows & ~random_phase & (wins > 0.5))
    judged = served & (~unexplained | unexplained[served].all())
    if (judged & ~lucky & (better | agrees)).any():
        return measured_db

    if not np.ptp(reading_powers(values[:, served]), axis=0).any() and not random_phase[served].any():
        cause = "Every reading was the same: check that the meter measures anew each time, and is not at its limit"
    elif random_phase[served].any():
        cause = (
            "The phase differs between readings of one pattern, as in Wi-Fi CSI or with no shared clock: "
            "use --kind power, and have the meter give each value in dB, as 20 log10 of its magnitude"
        )
    elif modelled.any():
        cause = "The channel or the meter has changed since the readings were taken"
    elif follows[served].any() and not enough:
        cause = "The meter follows the surface, but there were too few readings: raise --readings"
    elif follows[served].any():
        cause = "The meter follows the surface, but not as modelled: check the profile, and that the board has settled"
    else:
        cause = (
            "The meter does not follow the surface, or noise or drift hides it: "
            "check the antennas, the frequency and the cables, and raise --settle if the readings lag"
        )
    if unexplained[served].all():
        raise Unconfirmed(f"the fit explains nothing, so no pattern is held. {cause}")
    raise Unconfirmed(f"the fit's pattern reads no better than random ones, so it is not held. {cause}")


def _miss_db(aim: Floats, measured_db: Floats) -> Floats:
    return np.abs(np.maximum(measured_db, DEEP_NULL_DB) - aim)
