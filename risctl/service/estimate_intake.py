"""Estimates from their socket to the tracker."""

from risctl.config.assembly import Assembly
from risctl.errors import InputError
from risctl.messages.estimate import Arrangement
from risctl.messages.several import Axes
from risctl.messages.wire import Decoder
from risctl.service.tracker import Tracker


class EstimateIntake:
    """A SocketReader's consumer."""

    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        settings = assembly.settings.estimates
        shapes = [board.shape for board in assembly.surface.boards]
        arrangement = Arrangement(shapes, settings.has_h0, settings.order == "column-major")
        axes = Axes(settings.receivers, settings.frequencies, None) if settings.links > 1 else None
        self._decoder = Decoder(settings.format, arrangement, axes)
        self._tracker = tracker
        self._skipped = 0
        self.work = tracker.work

    def take(self, frames: list[bytes], arrived: float) -> None:
        try:
            estimate, older = self._decoder.decode(frames)
            self._tracker.offer(estimate, arrived, older + self._skipped)
        except InputError as error:
            self._tracker.reject(str(error))
        else:
            self._skipped = 0

    def skipped(self, count: int) -> None:
        """They count as superseded by the next good estimate."""
        self._skipped += count
