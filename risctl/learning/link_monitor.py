"""Judging a receiver from a model's prediction errors: whether it responds to the surface, has stepped or jumped."""

import math
from collections import deque

import numpy as np

# Whether the readings respond is a sequential likelihood-ratio test (A. Wald, 1945) on contrasts: the change from one
# reading to the next, against the change that was predicted. Drift is too slow to show in those. Evidence is in nats.
CONFIRMED = 10.0
"""Chance reaches this about once in e^10 tries."""
MOST_EVIDENCE = 11.0
"""So that one check which fails brings more."""
REFUTED = 1.0
MOST_A_CONTRAST = 2.0
"""A check gives two contrasts, so it takes three checks to confirm or refute."""
CLEAR_CONTRAST = 5.0
"""In standard errors. Once the response is confirmed, smaller contrasts count only at a check."""
ERROR_READINGS = 16
"""The standard error of a contrast is a running mean of so many."""

WINDOW = 8
OUTLIERS_IN_WINDOW = 6
"""So many outliers among the last few readings are no accident."""
SAME_RATIO = 0.1
"""Outliers whose ratios to their predictions agree within this share are a step in the receiver's gain."""


class LinkMonitor:
    """It is given amplitudes, and knows nothing of the model that predicted them."""

    def __init__(self) -> None:
        self.responds = False
        self.refuted = False
        """It did respond, and has stopped."""
        self.error = 0.0
        """The standard error of a predicted contrast."""
        self._evidence = 0.0
        self._contrasts = 0
        self._ratios: deque[complex | None] = deque(maxlen=WINDOW)

    @property
    def sure(self) -> bool:
        """If not, a check would tell."""
        return self._evidence >= CONFIRMED

    @property
    def in_doubt(self) -> bool:
        """It did respond, but that has to be shown again."""
        return self.responds and not self.sure

    def contrast(self, measured: float, predicted: float, least_error: float, check: bool) -> None:
        """`predicted` must come from a model that had seen neither of the two readings."""
        missed = abs(measured - predicted)
        error = max(self.error, least_error) if self._contrasts else max(missed, least_error)
        self._contrasts += 1
        self.error = error + (min(missed, 3 * error) - error) / min(self._contrasts, ERROR_READINGS)
        if self.responds and not check and abs(predicted) < CLEAR_CONTRAST * error:
            return
        # Student's t with three degrees of freedom, whose long tails make an outlier count for neither side.
        # It counts half, because each reading is in two contrasts.
        ratio = math.log((3 + (measured / error) ** 2) / (3 + (missed / error) ** 2))
        self._evidence += min(max(ratio, -MOST_A_CONTRAST), MOST_A_CONTRAST)
        self._evidence = min(max(self._evidence, 0), MOST_EVIDENCE)
        self.refuted = self.responds and self._evidence < REFUTED
        self.responds = self.sure or (self.responds and not self.refuted)

    def change(self, ratio: complex | None) -> tuple[complex, bool] | None:
        """Takes an outlier's ratio to its prediction, or None for a reading that fits.

        Once most readings are outliers, it gives their mean ratio, and whether they agree.
        """
        self._ratios.append(ratio)
        outliers = [ratio for ratio in self._ratios if ratio is not None]
        if len(outliers) < OUTLIERS_IN_WINDOW:
            return None
        self._ratios.clear()
        mean = complex(np.mean(outliers))
        return mean, bool(np.std(outliers) < SAME_RATIO * abs(mean))

    def question(self, gain: float = 1) -> None:
        """Ask for new proof of the response, as after the level has changed by `gain`."""
        self._evidence = min(self._evidence, CONFIRMED / 2)
        self.error *= gain

    def resume(self) -> None:
        """The focus has come back after a blockage."""
        self.responds = True
        self.refuted = False
        self._evidence = CONFIRMED
        self._ratios.clear()
