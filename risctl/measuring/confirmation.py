"""Reading the pattern that a sounding chose, and failing the sounding if it is no better than random patterns."""

from collections.abc import Callable

import numpy as np

from risctl.arrays import Array, Floats, Ints, decibels
from risctl.estimation.csi_fitting import FEWEST_VALUES
from risctl.estimation.fitting import POOR_EXPLAINED, Fit, reading_powers

MAX_GAIN_ERROR_DB = 3
"""A measured gain that is further than this from the predicted one does not confirm the model."""
DEEP_NULL_DB = -20
"""A null may be predicted far below the meter's noise, so one as deep as this agrees with any deeper prediction."""
NOTHING_EXPLAINED = 0.05
LITTLE_EXPLAINED = 0.25
"""The fit of a small surface can explain this much by chance."""
PAIRS = 24
"""In doubt, the pattern is read so many times, in turn with patterns of the sounding. Drift then affects both alike."""
ROUNDS = 4
"""Of `PAIRS`, while the pattern leads but not clearly."""
CLEAR_LEAD = 0.5
"""Comparisons won less those lost, as a share of one round's. That is three standard deviations of a deaf meter's."""
SURE_LEAD = 0.9
REPEATABLE = 0.6
"""The correlation of two readings of the same patterns. That too is three standard deviations above 0."""
STEADY_DB = 2.5
"""Two readings of noise alone differ by a median of 4.8 dB."""
USE_POWER = (
    "use --kind power. That takes the size of what a command prints as 0.1-0.2j; "
    "in place of pairs of re, im, or from a function, give dB"
)


def confirm(
    found: Fit,
    states: Ints,
    predicted_db: Floats,
    last: Array,
    served: Array,
    sounded: tuple[Ints, Array],
    read_all: Callable[[list[Ints]], Array],
    enough: bool,
) -> tuple[Floats, str | None]:
    """The gains of `states` (receivers,), read again if its `last` readings leave doubt, and why it failed, if so.

    `sounded` is the patterns and their readings, and `enough` says that there were as many as a good fit needs. One of
    the `served` receivers that gains is a success, since another may be out of reach.
    """
    # A mean of responses sheds noise, and a mean of powers cannot.
    powers = reading_powers(last.mean(axis=0)) if np.iscomplexobj(last) else reading_powers(last).mean(axis=0)
    measured_db: Floats = decibels(powers.mean(axis=1)) - found.baselines_db
    explained = np.asarray(found.explained_each)
    modelled = served & (explained >= POOR_EXPLAINED)
    aim = np.maximum(predicted_db, DEEP_NULL_DB)
    # Beside a strong direct path the whole gain may be a fraction of a dB.
    if (modelled & (_miss_db(aim, measured_db) <= np.minimum(MAX_GAIN_ERROR_DB, np.abs(aim) / 2))).any():
        return measured_db, None

    patterns, values = sounded
    order = np.resize(np.random.default_rng(0).permutation(len(patterns)), ROUNDS * PAIRS)
    readings = values[:0]
    for rounds, rows in enumerate(order.reshape(ROUNDS, PAIRS), 1):
        readings = np.concatenate([readings, read_all([one for row in rows for one in (patterns[row], states)])])
        again, chosen = (reading_powers(readings[first::2]).mean(axis=2) for first in (0, 1))
        # Ranks and medians, because any of these readings may be an outlier.
        lead = np.sign(aim) * np.sign(chosen[:, None] - again).mean(axis=(0, 1))
        clear = lead >= CLEAR_LEAD / np.sqrt(rounds)
        if clear[served].any() or (lead[served] <= 0).all():
            break
    measured_db = np.asarray(decibels(np.median(chosen, axis=0)) - found.baselines_db)
    earlier, repeated = values[order[: len(again)]], readings[::2]
    before = reading_powers(earlier).mean(axis=2)
    follows = _correlated(_ranks(before), _ranks(again))
    if np.iscomplexobj(values) and np.ptp(before):  # The surface may change little but the phase.
        follows |= _correlated(earlier, repeated)
    steady = np.median(np.abs(decibels(again) - decibels(before)), axis=0) < STEADY_DB
    # Two readings of a pattern are in phase if the mean cosine between them is near 1, and unrelated at 0.
    in_phase = np.cos(np.angle(repeated * earlier.conj())).mean(axis=(0, 2)) > 0.5
    random_phase = np.iscomplexobj(values) & (steady | follows) & ~in_phase & ~modelled

    unexplained = explained < NOTHING_EXPLAINED
    # With a meter that repeats itself, half of all patterns beat the median by luck.
    beats_luck = (explained >= LITTLE_EXPLAINED) | (~unexplained & ~random_phase & (lead >= SURE_LEAD))
    lucky = (random_phase | (follows & enough)) & ~beats_luck
    agrees = modelled & follows & (_miss_db(aim, measured_db) <= MAX_GAIN_ERROR_DB)
    better = clear | (follows & ~random_phase & (lead > 0))
    judged = served & (~unexplained | unexplained[served].all())
    if (judged & ~lucky & (better | agrees)).any():
        return measured_db, None

    if not np.ptp(reading_powers(values[:, served]), axis=0).any() and not random_phase[served].any():
        cause = "Every reading was the same: check that the meter measures anew each time, and is not at its limit"
    elif random_phase[served].any():
        cause = ("The phase differs between readings of one pattern, as in Wi-Fi CSI or with no shared clock: ") + (
            "use --kind csi" if values.shape[2] >= FEWEST_VALUES else USE_POWER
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
        return measured_db, f"the fit explains nothing, so no pattern is held. {cause}"
    return measured_db, f"the fit's pattern reads no better than random ones can, so it is not held. {cause}"


def _ranks(powers: Floats) -> Floats:
    return np.asarray(np.sign(powers[:, None] - powers).sum(axis=1))[..., None]


def _correlated(first: Array, second: Array) -> Array:
    """For each receiver, of readings (patterns, receivers, frequencies)."""
    a, b = first - first.mean(axis=0), second - second.mean(axis=0)
    ab, aa, bb = ((x * y.conj()).real.sum(axis=(0, 2)) for x, y in ((a, b), (a, a), (b, b)))
    return np.asarray(ab > REPEATABLE * np.sqrt(aa * bb))


def _miss_db(aim: Floats, measured_db: Floats) -> Floats:
    return np.abs(np.maximum(measured_db, DEEP_NULL_DB) - aim)
