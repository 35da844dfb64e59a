"""Giving packets of CSI the phase and slope at which one channel explains them all. They are then complex readings.

`features` (M, N) is what each element reflects in each pattern, and `packets` is (M, links, subcarriers).
"""

from collections.abc import Callable

import numpy as np

from risctl.arrays import Array, Complexes, Floats
from risctl.errors import InputError
from risctl.estimation.csi import turned_to
from risctl.estimation.regression import FOLDS, STARTS, Basis, fit_complex, fit_magnitude_band

FEWEST_VALUES = 4
"""In a packet. Its phase, slope and level take up much of what fewer could tell."""
HALF_DB = 10 ** (0.5 / 20)
"""The most that an amplitude is off, if its level was rounded to a whole dB."""
# The rest is empirical, from ray-traced rooms and Rayleigh channels.
STEPS = 20
MOMENTUM = 0.9
LEVEL_TRUST = 0.9
"""How far a level moves towards its prediction. At 1, nothing would hold the levels to those that were read."""
CLEARLY_LESS = 0.9
"""Of the error. Otherwise the first start is kept, since it invents no phases where the packets show none."""


def check_packet(packet: Array) -> None:
    if np.count_nonzero(packet) < FEWEST_VALUES:
        raise InputError(f"a packet of CSI needs at least {FEWEST_VALUES} values that are not 0; for fewer, fit powers")


def in_phase(features: Complexes, packets: Complexes, progress: Callable[[int, int], None] | None) -> Complexes:
    """The packets, turned. Beside a strong direct channel, their mean is a good first prediction of each.

    Without one, that start stalls. So the sizes of one subcarrier are fitted too, and the band is widened from there.
    """
    basis = Basis(features).left
    least, best, _ = _settled(basis, packets, _mean_packet(packets))
    powers = (np.abs(packets) ** 2).sum(axis=0)
    link, centre = divmod(int(powers.argmax()), powers.shape[1])
    c, h, _ = fit_magnitude_band(features, np.abs(packets[:, link, [centre]]), progress, STARTS)
    for start in (c + features @ h, (c + features @ h).conj()):  # With two states, sizes fit both alike.
        fields = np.zeros_like(packets)
        fields[:, link, max(centre - 1, 0) : centre + 2] = start
        for reach in 2 ** np.arange(powers.shape[1].bit_length() + 1):
            part = np.s_[..., max(centre - reach, 0) : centre + reach + 1]
            error, turned, fields[part] = _settled(basis, packets[part], fields[part])
        if error < CLEARLY_LESS * least:
            least, best = error, turned
    return best


def tested(features: Complexes, packets: Complexes, fields: Complexes) -> tuple[Complexes, Complexes]:
    """Two predictions of some `packets`, turned to them, and NaN for the rest: the model's, and their mean packet.

    A fit has had a say in its packets' phases, so these are left out of it afresh. `fields` is where that fit starts.
    """
    seen = np.random.default_rng(0).permutation(len(packets)) % FOLDS > 0
    _, turned, _ = _settled(Basis(features[seen]).left, packets[seen], fields[seen])
    c, h, _ = fit_complex(features[seen], turned.reshape(len(turned), -1))
    held = packets[~seen]
    predicted, mean = np.full((2, *packets.shape), np.nan, dtype=np.complex128)
    predicted[~seen] = _matched((c + features[~seen] @ h).reshape(held.shape), held)
    mean[~seen] = _matched(_mean_packet(packets)[~seen], held)
    return predicted, mean


def _settled(basis: Complexes, packets: Complexes, fields: Complexes) -> tuple[float, Complexes, Complexes]:
    """Turn each packet to its prediction, refit, and repeat. Gives the error, the packets, and their predictions."""
    previous = fields
    for step in range(STEPS):
        ahead = fields + MOMENTUM * (1 < step < STEPS - 3) * (fields - previous)
        turned = _matched(packets, ahead) if step else turned_to(packets, ahead)
        mean = turned.mean(axis=0)
        components = basis.conj().T @ (turned - mean).reshape(len(packets), -1)
        previous, fields = fields, mean + (basis @ components).reshape(packets.shape)
    return float(np.linalg.norm(turned - fields)), turned, fields


def _matched(packets: Complexes, references: Complexes) -> Complexes:
    ratios = _sizes(references) / _sizes(packets)
    gains = np.clip((ratios / np.median(ratios)) ** LEVEL_TRUST, 1 / HALF_DB, HALF_DB)
    matched: Complexes = turned_to(packets, references) * gains
    return matched


def _sizes(packets: Complexes) -> Floats:
    sizes: Floats = np.linalg.norm(packets, axis=(1, 2), keepdims=True) + 1e-150
    return sizes


def _mean_packet(packets: Complexes) -> Complexes:
    mean = packets[np.argsort(_sizes(packets).ravel())[len(packets) // 2]]
    for _ in range(2):
        mean = turned_to(packets, mean).mean(axis=0)
    return np.broadcast_to(mean, packets.shape)
