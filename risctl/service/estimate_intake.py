"""Estimates from their socket to the tracker."""

from risctl.config.assembly import Assembly
from risctl.errors import InputError
from risctl.messages.estimate import Arrangement
from risctl.messages.several import Axes
from risctl.messages.wire import Decoder
from risctl.service.socket_reader import SocketReader
from risctl.service.tracker import Tracker


class EstimateReader(SocketReader):
    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        super().__init__("estimates", assembly.settings.estimates, assembly.file, _Estimates(assembly, tracker))


class _Estimates:
    def __init__(self, assembly: Assembly, tracker: Tracker) -> None:
        settings = assembly.settings.estimates
        shapes = [board.shape for board in assembly.surface.boards]
        arrangement = Arrangement(shapes, settings.has_h0, settings.order == "column-major")
        axes = Axes(settings.receivers, settings.frequencies, None)
        self._decoder = Decoder(settings.format, arrangement, axes if axes.links > 1 else None)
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
