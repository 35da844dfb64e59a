"""Estimates from their socket to the tracker."""

from risctl.config.assembly import Assembly
from risctl.errors import InputError
from risctl.messages.estimate import Arrangement
from risctl.messages.wire import Decoder
from risctl.service.inlet import Inlet
from risctl.service.tracker import Tracker


class Intake(Inlet):
    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        super().__init__("estimates", assembly.settings.estimates, assembly.file, _Estimates(assembly, tracker))


class _Estimates:
    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        settings = assembly.settings.estimates
        shapes = [board.shape for board in assembly.surface.boards]
        self._decoder = Decoder(settings.format, Arrangement(shapes, settings.has_h0, settings.order == "column-major"))
        self._tracker = tracker
        self._skipped = 0
        self.work = tracker.work

    def take(self, frames: list[bytes], arrived: float) -> None:
        try:
            estimate, older = self._decoder.decode(frames)
        except InputError as error:
            self._tracker.reject(str(error))
        else:
            self._tracker.offer(estimate, arrived, older + self._skipped)
            self._skipped = 0

    def skipped(self, count: int) -> None:
        """They count as superseded by the next good estimate."""
        self._skipped += count
