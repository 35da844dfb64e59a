"""The delay and the window that the config gives, and whether the readings bear them out."""

from dataclasses import replace

from risctl.config.settings import ReadingsSettings
from risctl.service.readings.delay import MARGIN_PERIODS, Timing
from risctl.service.readings.sender_clock import STRAY_S, SenderClock

ERROR_S, ERROR_PERIODS = 0.003, 0.25
"""A given delay is wrong if it is further than their sum from the one found. The search is good to about that."""
MARGIN_S = 0.001
"""The user's figures are taken to be good to this."""


class GivenDelay:
    def __init__(self, settings: ReadingsSettings, clock: SenderClock) -> None:
        self.delay_s = None if settings.delay_ms == "auto" else settings.delay_ms / 1000
        self.problem: str | None = None
        self._window_s = None if settings.window_ms == "auto" else settings.window_ms / 1000
        self._clock = clock

    @property
    def holds(self) -> bool:
        return self.delay_s is not None and self.problem is None

    def timing(self, period_s: float) -> Timing | None:
        """To use where a search finds nothing."""
        if not self.holds:
            return None
        delay_s = max(self._meanings())
        window_s = period_s if self._window_s is None else self._window_s
        margin_s = MARGIN_S + MARGIN_PERIODS * period_s
        return Timing(delay_s - margin_s, delay_s + window_s + MARGIN_S + margin_s, delay_s, period_s)

    def widened(self, timing: Timing) -> Timing:
        return replace(timing, far_s=max(timing.far_s, timing.delay_s + (self._window_s or 0)))

    def check(self, found: Timing) -> None:
        allowed_s = ERROR_S + ERROR_PERIODS * found.period_s
        agrees = any(found.near_s - allowed_s < given_s < found.delay_s + allowed_s for given_s in self._meanings())
        self.problem = None
        if self.delay_s is not None and not agrees:
            self.problem = (
                f"readings.delay_ms = {1000 * self.delay_s:g} is wrong: readings are "
                f'{1000 * max(0, found.delay_s):.0f} ms late, and that is used instead; correct it, or write "auto"'
            )

    def _meanings(self) -> list[float]:
        """A stamp that is older than the given delay may know better, unless it is plainly from another clock."""
        if self.delay_s is None:
            return []
        age_s = self._clock.floor_s or 0
        return [self.delay_s, age_s] if self.delay_s < age_s < STRAY_S[1] and not self._clock.steps else [self.delay_s]
