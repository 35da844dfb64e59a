"""What the learner needs of a model of the channel."""

from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np

from risctl.arrays import Array, Complexes, Floats, decibels

PHASED = 0.64
"""Of the lines' summed sizes, the share that a focus of two states has: 2 / pi."""
WEAK_DIRECT = 0.25
"""A direct channel is weak below this share of the focus's field."""
UNUSUAL = 0.3
"""The `novelty` from which a pattern is no small change of the usual one. A check has about 0.8."""


class Purpose(Enum):
    """Why a pattern was shown. One that the learner did not ask for counts as RANDOM, if it looks so."""

    RANDOM = 0
    PROBE = 1
    CHECK = 2
    """The focus, with some of its lines set at random."""
    SHARED = 3
    """Steered for some receivers, and varied for one that is starting."""


def novelty(features: Complexes, usual: Complexes) -> float:
    """How unlike the mean of recent patterns this one is: 0 for the same, and 1 or more for a random one."""
    change = (features - usual)[1:]
    return float(np.vdot(change, change).real) / len(change)


@dataclass(frozen=True)
class Residual:
    """How a reading compared with the model's prediction of it."""

    outlier: bool = False
    """It lay so far off that the model left it out."""
    misfit: float = 1.0
    """The recent squared errors, over the variance that the model expected. Near 1 while the model holds."""
    moving: bool = False
    """The channel changes too fast for one estimate to predict two readings."""


@dataclass(frozen=True)
class Snapshot:
    """An estimate and the variance of each unknown, (frequencies, 1 + lines), in the readings' own scale."""

    mean: Complexes
    variances: Floats

    def expected_loss_db(self, settled: float) -> float:
        """Of the mean's focus, against the true one. The share `settled` of the errors is taken not to matter."""
        direct, lines = np.abs(self.mean[:, 0]), np.abs(self.mean[:, 1:])
        true = np.sqrt(lines**2 + (1 - settled) ** 2 * self.variances[:, 1:])
        powers = [np.mean((direct + PHASED * sizes.sum(axis=1)) ** 2) for sizes in (true, lines)]
        return float(decibels(powers[0]) - decibels(powers[1]))

    def random_power(self) -> float:
        """The mean power that random patterns are expected to give."""
        return float(np.mean(np.abs(self.mean[:, 0]) ** 2)) + self.surface_power()

    def surface_power(self) -> float:
        """The part of that which changes from one random pattern to the next."""
        return float((np.abs(self.mean[:, 1:]) ** 2 + self.variances[:, 1:]).sum(axis=1).mean())


class ChannelModel(Protocol):
    """One receiver's channel z, (frequencies, 1 + lines), with all its frequencies together.

    A pattern comes as its `features`, of the same shape, and its field is (features * z).sum(axis=1). A reading has an
    amplitude or a complex response for each frequency. A model only estimates: `LinkMonitor` judges the receiver.
    """

    @property
    def searching(self) -> bool:
        """Its samples are guesses far from its mean, and their patterns are no probes of a focus."""

    def update(self, features: Complexes, values: Array) -> Residual: ...

    def mean(self) -> Complexes | None:
        """None until the readings have shown something. Until then, `snapshot` is not called."""

    def sample(self, rng: np.random.Generator, exploration: float, ahead: int) -> Complexes | None:
        """A channel to choose a probe for, which will be read after `ahead` others. None asks for a random pattern.

        It differs from the mean by `exploration` times as much as the true channel is expected to.
        """

    def snapshot(self) -> Snapshot: ...

    def rescale(self, gain: complex) -> None:
        """The receiver's gain has changed by this factor."""

    def loosen(self, kept: float) -> None:
        """The channel has changed at a stroke, and keeps this correlation with what it was."""
