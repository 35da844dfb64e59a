"""What `track`, the daemon and `compare` need of an algorithm that chooses patterns."""

from typing import Any, Protocol, TypedDict

from numpy.typing import ArrayLike


class Strategy(Protocol):
    """It is built as `Class(surface, kind=..., seed=...)`. It may also have `status()`, which gives a `Status`.

    Each call must return within 10 s, or within the class's own `time_limit_s`.
    """

    def ask(self) -> ArrayLike:
        """The states (N,) to show next. With a late receiver, it is asked several patterns ahead of `tell`."""

    def tell(self, states: Any, reading: Any) -> None:
        """What was read with `states` (N,): a power in dB or a complex response, or (receivers, frequencies) of them.

        A pattern that was asked for is never told if its reading was lost.
        """

    def best(self) -> ArrayLike:
        """The best states (N,) known."""


class Status(TypedDict, total=False):
    """How a strategy stands. The keys mean what the Learner's properties of those names do."""

    state: str
    problem: str | None
    level_db: float | None
    gain_db: float | None
    gains_db: tuple[float | None, ...] | None
    levels_db: tuple[float | None, ...] | None
    advice: str | None
    direction: tuple[float, ...] | None
    direction_note: str | None
