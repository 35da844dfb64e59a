"""Which receiver a message is from, and what to say when that is not clear."""

import math

from risctl.config.settings import ReadingsSettings
from risctl.errors import InputError
from risctl.messages.reading_wire import MAX_NAME_CHARACTERS, Batch

MERGED = (
    'two or more senders are taken as one receiver; name them with receivers = ["desk", "door"] under [readings], '
    'and have each send its name: "receiver" in the message, or `risctl feed --receiver desk`'
)


class Senders:
    def __init__(self, settings: ReadingsSettings) -> None:
        self.unknown = 0
        """Messages with a name that is not listed, or with none where one is needed."""
        self._settings = settings
        self._stranger = ("", -math.inf)
        self._name: str | None = None
        self._alternated = -math.inf
        self._subcarriers: int | None = None

    def number(self, batch: Batch, frames: list[bytes], arrived: float) -> int:
        """The receiver's place in the config's list. A message that fits none raises InputError."""
        names, name = self._settings.receivers, batch.receiver
        if len(names) > 1 and self._settings.format != "risctl" and len(frames) > 1:  # A GNU Radio sink's Key.
            name = frames[0][:MAX_NAME_CHARACTERS].decode(errors="replace")
        if not names:
            if self._name not in (None, name):
                self._alternated = arrived
            self._name = name
        elif name not in names and (name is not None or len(names) > 1):
            self.unknown += 1
            whose = "names no receiver" if name is None else f"is from the unknown receiver {name!r}"
            self._stranger = (f"a message {whose}; readings.receivers has {', '.join(names)}", arrived)
            raise InputError(self._stranger[0])
        if batch.values.ndim > 1:
            self._subcarriers = self._subcarriers or batch.values.shape[1]
            if batch.values.shape[1] != self._subcarriers:
                raise InputError(
                    f"a packet has {batch.values.shape[1]} subcarriers, and the first had {self._subcarriers}; "
                    "send one kind of packet, and restart the daemon to change it"
                )
        return names.index(name) if name in names else 0

    def problem(self, connected: int, now: float) -> str | None:
        lately = now - self._settings.silent_after_s
        if self._stranger[1] > lately:
            return self._stranger[0]
        return MERGED if not self._settings.receivers and (connected > 1 or self._alternated > lately) else None
