"""Channel state information: each packet has a phase, and a slope of it across the subcarriers, that mean nothing."""

import numpy as np

from risctl.arrays import Complexes

OVERSAMPLING = 8
"""Of the slopes that are tried first. The best is then within 0.2 rad of the truth at the band's edge."""


def turned_to(packet: Complexes, reference: Complexes) -> Complexes:
    """`packet` with the phase and slope at which it is most like `reference`.

    Both are (..., links, subcarriers), with the subcarriers evenly spaced and any dead ones 0. All links turn together.
    """
    products = (packet * reference.conj()).sum(axis=-2)
    count = products.shape[-1]
    places = np.arange(count) - (count - 1) / 2
    slopes = 2 * np.pi * np.fft.fftfreq(OVERSAMPLING * count)
    slope = slopes[np.abs(np.fft.fft(products, len(slopes))).argmax(axis=-1)][..., None]
    # What is left is small enough for a straight line through the angles.
    left = products * np.exp(-1j * slope * places)
    left *= np.exp(-1j * np.angle(left.sum(axis=-1, keepdims=True)))
    weights = np.abs(left) + 1e-300
    offsets = places - (weights * places).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    moment = (weights * offsets**2).sum(axis=-1, keepdims=True) + 1e-300
    slope += (left.imag * offsets).sum(axis=-1, keepdims=True) / moment
    ramp = np.exp(-1j * slope * places)
    turn = ramp * np.exp(-1j * np.angle((products * ramp).sum(axis=-1, keepdims=True)))
    turned: Complexes = packet * turn[..., None, :]
    return turned
