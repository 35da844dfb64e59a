"""What the learner needs of a model of the channel."""

from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np

from risctl.arrays import Array, Complexes, Floats

UNUSUAL = 0.3
"""The `novelty` from which a pattern is no small change of the usual one. A check has about 0.8."""


class Purpose(Enum):
    """Why a pattern was shown. One that the learner did not ask for counts as RANDOM, if it looks so."""

    RANDOM = 0
    PROBE = 1
    CHECK = 2
    """The focus, with some of its lines set at random."""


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

    def known_share(self) -> float:
        """Of the surface's power, in the mean and not in the variances."""
        return 1 - float(self.variances[:, 1:].sum(axis=1).mean()) / (self.surface_power() or 1)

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
