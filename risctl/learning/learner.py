"""Learning the channel from one reading a pattern, while the link stays up. docs/reference/method.md explains how."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.beamforming.objectives import Objective
from risctl.errors import InputError, RisctlError
from risctl.estimation.csi import turned_to
from risctl.estimation.geometry import Place
from risctl.learning.band import Band
from risctl.learning.bearing import Bearing, bearing
from risctl.learning.control_lines import ControlLines
from risctl.learning.element_model import OPENING, ElementModel
from risctl.learning.levels import Levels, Rest, known
from risctl.learning.model import ChannelModel, Purpose, Snapshot
from risctl.learning.probing import Prober
from risctl.learning.problems import CONSTANT
from risctl.learning.reading import Kind, ReadingSpec
from risctl.learning.receiver import Receiver
from risctl.learning.room_model import RoomModel
from risctl.learning.strategy import Status
from risctl.learning.waves import Waves

if TYPE_CHECKING:
    from risctl.surfaces.surface import Surface

PROBE_DB = {"learning": 2.5, "tracking": 0.7}
"""The most that probes may cost on average, unless the user allows less."""
REMEMBERED = 1024
"""Patterns that were asked for, and may still be told."""
SILENT_PATTERNS = 96
"""A receiver that has answered none of so many, while another has, is not waited for."""
LIVE = 0.1
"""A frequency with less than this share of the strongest one's amplitude is too weak to give the direction."""
LOCATE_EVERY = 4
"""Readings between two searches for the direction, which each take as long as a reading does."""


class Learner:
    """Finds the best pattern from a receiver's readings alone, and follows it as the channel changes.

    Show what `ask` gives, and `tell` what was read: a power in dB against any reference, or with `kind="complex"` a
    complex response. It finds the noise, the scale and the rate of change by itself. In a room, expect a focus after
    about 32 readings if the surface has a pitch and a frequency, and else after three for each element or group.
    `tx_m` is the transmitter's position, and only a hint. `limit` explains its two arguments. Not for several threads.

    A reading may also be (receivers,) or (receivers, frequencies), or a plain sweep if `frequencies_hz` is given. The
    arguments from `objective` on then mean what they do for `Surface.optimise`. It takes up to 16 receivers, and uses
    an even spread of up to 16 frequencies, or 32 values in all. If they report apart, give their number as `receivers`.

    With `kind="csi"`, a reading is one packet's complex values, (subcarriers,) or (receivers, subcarriers), with 0 for
    dead ones. Its phase and slope may be anything. Scale it to the packet's RSSI, as gain control hides the level.

    >>> surface = risctl.Surface.from_profile("ideal-1bit", rows=4, columns=4)
    >>> h = np.exp(1j * np.arange(16) ** 2)  # The true channel, which only the receiver sees.
    >>> learner = risctl.Learner(surface)
    >>> for _ in range(200):
    ...     states = learner.ask()
    ...     learner.tell(states, 10 * np.log10(surface.power(2, h, states)))
    >>> surface.power(2, h, learner.best()) / surface.solve(2, h).power > 0.8
    True
    """

    def __init__(
        self,
        surface: Surface,
        kind: Kind = "power",
        seed: int = 0,
        *,
        max_probe_db: float | None = None,
        rest_drop_db: float | None = None,
        objective: str = "power",
        weights: ArrayLike | None = None,
        nulls: Sequence[int] = (),
        null_db: float = -40,
        noise: ArrayLike | None = None,
        frequencies_hz: ArrayLike | None = None,
        tx_m: ArrayLike | None = None,
        receivers: int | None = None,
        transmitters: int = 1,
    ) -> None:
        if not hasattr(surface, "group_coefficients"):
            raise InputError("a Learner takes a Surface; get one from risctl.Surface.from_profile or Client.surface")
        if seed < 0 or not (receivers is None or (isinstance(receivers, int) and receivers > 0)):
            raise InputError("seed is not negative, and receivers is a count of them")
        self._surface = surface
        self._rng = np.random.default_rng(seed)
        self._spec = ReadingSpec(kind, None, frequencies_hz)
        goal: dict[str, Any] = {"objective": objective, "weights": weights, "nulls": nulls, "null_db": null_db}
        self._goal = goal = goal | {"noise": noise, "transmitters": transmitters}
        self._settings: dict[str, Any] = goal | {"frequencies_hz": frequencies_hz, "tx_m": tx_m, "receivers": receivers}
        self._transmitter = None if tx_m is None else Place.of("transmitter", None, tx_m)
        self._waves: Waves | None = None
        with suppress(InputError):  # It has no pitch or frequency.
            self._waves = Waves(surface, ControlLines(surface).grids(), self._transmitter)
        self._located = (-LOCATE_EVERY, Bearing(None))
        self._ahead = 0
        """How many patterns were asked for after the one that was last told."""
        self._asked: dict[int, tuple[Purpose, int]] = {}
        """The latest patterns' purposes and numbers, by their hashes."""
        self._count = 0
        self._rest = Rest(surface.group_count)
        self._expected = receivers
        self._packet: Complexes | None = None
        """What CSI is turned to: the first packet, and later the one that is predicted."""
        self._told = [0] * (receivers or 1)
        """For each receiver, the number of the last pattern that it answered."""
        # The first reading will say how many links there are.
        self._begin(ReadingSpec(kind), Objective(receivers, **goal) if receivers else Objective(1))
        self.limit(max_probe_db, rest_drop_db)

    def limit(self, max_probe_db: float | None = None, rest_drop_db: float | None = None) -> None:
        """Limit probing, keeping what was learned. None lifts a limit.

        `max_probe_db` is how far below the best pattern probes may lie on average; less is slower. With `rest_drop_db`,
        probing stops once focused, and starts again when the level has fallen by that much.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).limit(max_probe_db=0.2, rest_drop_db=1)
        """
        if not all(value is None or 0 < value < 1000 for value in (max_probe_db, rest_drop_db)):
            raise InputError("max_probe_db and rest_drop_db are in dB, and above 0")
        self._prober.max_probe_db = max_probe_db or math.inf
        self._prober.overspent_db = 0.0
        self._settings |= {"max_probe_db": max_probe_db, "rest_drop_db": rest_drop_db}
        self._rest.drop_db = rest_drop_db
        self._rest.pattern = self._rest.pattern if rest_drop_db else None

    def ask(self) -> Ints:
        """The states (N,) to show next. Ask as far ahead of `tell` as you like.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).ask().shape
        (256,)
        """
        pattern, purpose = self._rest.pattern, Purpose.PROBE
        if pattern is None:
            pattern, purpose = self._prober.next(PROBE_DB[self.state], self._ahead)
        states = self._surface.spread(pattern)
        self._count += 1
        self._asked.pop(key := hash(states.tobytes()), None)
        self._asked[key] = purpose, self._count
        if len(self._asked) > REMEMBERED:
            del self._asked[next(iter(self._asked))]
        return states

    def tell(self, states: ArrayLike, reading: ArrayLike, receiver: int | None = None) -> None:
        """What was read with `states`, (N,) or (rows, columns): any pattern, asked for or not, and late is fine.

        With `receiver`, it is that one's reading alone. A reading that cannot be meant raises InputError, and changes
        nothing.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -41.2)
        """
        values = self._checked(reading, receiver)
        states = self._surface.checked(states)
        if self._spec.shape is None:
            self._take_shape((self._expected or len(values), values.shape[1]))
        features = self._band.features(states[self._surface.leaders])
        purpose, number = self._asked.get(hash(states.tobytes()), (Purpose.RANDOM, self._count))
        self._ahead = self._count - number
        holds_nulls = purpose in (Purpose.PROBE, Purpose.CHECK) and not (self._coherent or self._prober.starting())
        rows = self._as_modelled(values, features)
        for at, row in zip(range(len(rows)) if receiver is None else [receiver], rows, strict=True):
            self._told[at] = self._count
            if holds_nulls and self._band.objective.null[at]:
                self._receivers[at].listen(row)
            else:
                self._receivers[at].tell(features, row, purpose, self._ahead)
        for one, told in zip(self._receivers, self._told, strict=True):
            one.silent = told < self._count - SILENT_PATTERNS
        if self._rest.drop_db:
            sure = self.state == "tracking" and not any(one.now.monitor.in_doubt for one in self._receivers)
            self._rest.follow(sure, self._levels(), self._best)

    def best(self) -> Ints:
        """The best states (N,) known, with no probing. Before any are, all are 0. It warns while there is a `problem`.

        >>> int(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).best().sum())
        0
        """
        self._warn()
        return self._surface.spread(self._best())

    def channel(self) -> tuple[Any, Array]:
        """The channel as learned: h0, and h (N,), in the readings' own scale as amplitudes.

        It predicts patterns like those that were read; powers near a focus say little of other patterns. Several
        links give (receivers, frequencies used) and (receivers, frequencies used, N), or no axis for one frequency.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=2), "complex")
        >>> for _ in range(100):
        ...     learner.tell(states := learner.ask(), 3 + (1 - 2 * states) @ [1, 2j])
        >>> round(learner.channel()[0].real)
        3
        """
        self._warn()
        if (channel := self._best_channel()) is None:
            raise RisctlError(self.problem or f"the channel is not known before {OPENING} readings of varied patterns")
        h0, h = self._band.elements(channel)
        if self._band.is_exact:
            return h0.item(), h[0, 0]
        return (h0[:, 0], h[:, 0]) if h.shape[1] == 1 else (h0, h)

    def direction(self) -> tuple[float, float] | None:
        """The receiver's azimuth and elevation in degrees, seen from the surface. It needs `tx_m`, and a focus.

        None if no path stands out. It warns if another direction, such as the mirror image, fits as well. With several
        receivers, it is that of the first one served.

        >>> surface = risctl.Surface.from_profile("opensourceris", 5.53e9)
        >>> beam = risctl.steer(surface, tx_m=(0.3, 0, 1), rx_deg=(-25, 10))
        >>> learner = risctl.Learner(surface, tx_m=(0.3, 0, 1))
        >>> for _ in range(64):
        ...     learner.tell(states := learner.ask(), 10 * np.log10(surface.power(50, beam.h, states)))
        >>> [5 * round(angle / 5) for angle in learner.direction()]
        [-25, 10]
        """
        found = self._bearing()
        if found.degrees and found.note:
            warnings.warn(found.note, stacklevel=2)
        return found.degrees

    def save(self, path: str | Path) -> None:
        """Write what was learned, and the settings, to a JSON file. A failure leaves an earlier file as it was.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).save("learned.json")
        """
        self._writer()(Path(path))

    @classmethod
    def load(cls, path: str | Path, surface: Surface, **settings: Any) -> Learner:
        """The learner that `save` wrote. `settings` are keyword arguments of Learner, in place of the saved ones.

        It starts from the saved focus, and is "learning" until a few readings have confirmed that, or set it aside.
        A damaged file, or one for another surface, raises InputError.

        >>> surface = risctl.Surface.from_profile("ideal-1bit")
        >>> risctl.Learner(surface).save("learned.json")
        >>> risctl.Learner.load("learned.json", surface).state
        'learning'
        """
        from risctl.learning import saved

        found = saved.read(Path(path), surface)
        if settings.setdefault("kind", found.kind) != found.kind:
            raise InputError(f"{path}: it was learned from {found.kind} readings, not {settings['kind']}; learn afresh")
        try:
            learner = cls(surface, **found.settings | settings)
            if found.shape:
                if learner._expected not in (None, found.shape[0]):
                    raise InputError(f"it has {found.shape[0]} receivers, not {learner._expected}; learn afresh")
                learner._take_shape(found.shape)
                memories = found.memories((len(learner._band.kept), 1 + surface.group_count))
                for receiver, memory in zip(learner._receivers, memories, strict=True):
                    if memory:
                        receiver.remember(learner._new_model(memory.snapshot), memory)
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}: {error}") from None
        return learner

    @property
    def state(self) -> str:
        """ "learning" from a start or a jump until a focus is confirmed, and then "tracking".

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).state
        'learning'
        """
        formed = [one.now.focused for one in self._served() if not one.silent]
        return "tracking" if 0 < len(formed) <= 2 * sum(formed) and not self._prober.starting() else "learning"

    @property
    def problem(self) -> str | None:
        """What is wrong, if anything: the receiver is constant, or does not respond to the surface.

        While "tracking", it says that the receiver saturates, or that there is under 1 dB to gain.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> for _ in range(30):
        ...     learner.tell(learner.ask(), -90)
        >>> learner.problem
        'the receiver gives the same reading for every pattern; ...'
        """
        # A receiver that is not served may well be out of the surface's reach, but none may be constant.
        for number, receiver in enumerate(self._receivers):
            if receiver.problem == CONSTANT and len(self._receivers) > 1:
                return f"receiver {number}: {CONSTANT}"
        problems = [receiver.problem for receiver in self._served()]
        return problems[0] if all(problems) else None

    @property
    def level_db(self) -> float | None:
        """The mean power of about the last 16 readings, at the receivers served. None before the first.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit"))
        >>> learner.tell(learner.ask(), -40)
        >>> round(learner.level_db)
        -40
        """
        return self._levels().level_db()

    @property
    def gain_db(self) -> float | None:
        """`level_db` over random patterns: None until the first are read, and from powers good to about 1 dB.

        >>> print(risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).gain_db)
        None
        """
        return self._levels().gain_db()

    @property
    def gains_db(self) -> Floats | None:
        """As `gain_db` for each receiver, (receivers,). For a null, that is its depth with probes and noise in it.

        >>> learner = risctl.Learner(risctl.Surface.from_profile("ideal-1bit", rows=1, columns=8), "complex", nulls=[1])
        >>> h = np.exp(1j * np.arange(16) ** 2).reshape(2, 8)
        >>> for _ in range(100):
        ...     learner.tell(states := learner.ask(), 1 + h @ (1 - 2 * states))
        >>> bool(learner.gains_db[1] < -10)
        True
        """
        gains = self._levels().gains_db
        return gains if np.isfinite(gains).all() else None

    def status(self) -> Status:
        """The properties together, and more: each receiver's `levels_db`, any `advice`, and the `direction`.

        `direction_note` says why that is None or in doubt. A receiver that is not known yet has None in the lists.

        >>> risctl.Learner(risctl.Surface.from_profile("ideal-1bit")).status()["state"]
        'learning'
        """
        levels, found = self._levels(), self._bearing()
        return Status(
            state=self.state,
            problem=self.problem,
            level_db=levels.level_db(),
            gain_db=levels.gain_db(),
            gains_db=known(levels.gains_db),
            levels_db=known(levels.levels_db),
            advice=levels.advice() if self.state == "tracking" else None,
            direction=found.degrees,
            direction_note=found.note,
        )

    @property
    def _coherent(self) -> bool:
        """Whether the models get phases. Only capacity needs those of CSI."""
        return self._spec.kind == "complex" or (self._spec.kind == "csi" and self._goal["objective"] == "capacity")

    def _writer(self) -> Callable[[Path], None]:
        """What saves it as it is now. The daemon calls that on another thread, while this learner goes on."""
        from risctl.learning import saved

        memories = [receiver.trusted.memory() for receiver in self._receivers]
        spec, settings = self._spec, dict(self._settings)
        return lambda path: saved.write(path, self._surface, spec.kind, settings, spec.shape, memories)

    def _checked(self, reading: ArrayLike, receiver: int | None) -> Array:
        spec, expected = self._spec, self._expected or len(self._receivers)
        if receiver is None:
            values = spec.check(reading)
            if len(values) != (self._expected or len(values)):
                raise InputError(f"a reading has {len(values)} receivers, not {expected}; or name its `receiver`")
            return values
        if not (isinstance(receiver, int | np.integer) and 0 <= receiver < expected):
            raise InputError(f"receiver is from 0 to {expected - 1}; give the Learner their number as `receivers`")
        if expected > 1 and self._goal["objective"] == "capacity":
            raise InputError("capacity needs all the links of a reading together")
        values = (spec.with_shape((1, spec.shape[1])) if spec.shape else spec).check(reading)
        if len(values) > 1:
            raise InputError(f"the reading of receiver {receiver} has {len(values)} rows; give it one")
        return values

    def _as_modelled(self, values: Array, features: Complexes) -> Array:
        """Amplitudes or responses, at the frequencies that are kept."""
        band = self._band
        if self._spec.kind != "csi":
            return values[:, band.kept] if self._coherent else 10 ** (values[:, band.kept] / 20)
        if not self._coherent:
            return np.sqrt(band.pooled(np.abs(values) ** 2))
        channel = self._prober.channel([one.now.mean for one in self._receivers])
        if self._packet is None:
            self._packet = values
        elif channel is not None and not self._prober.starting():
            self._packet = (channel * features).sum(axis=2)[:, band.sub_bands]
        return band.pooled(turned_to(values, self._packet))

    def _take_shape(self, shape: tuple[int, ...]) -> None:
        spec = self._spec.with_shape(shape)
        first = self._receivers[0].now.model  # It knows whether the patterns so far went unanswered.
        alone = shape == (1, 1) and spec.frequencies_hz is None
        self._begin(spec, Objective(shape[0], **self._goal), first if alone else None)
        self._spec = spec
        self._told = [self._count] * shape[0]

    def _bearing(self) -> Bearing:
        receiver = self._served()[0]
        if self._transmitter is None or not receiver.now.focused or receiver.now.mean is None:
            return Bearing(None)
        if self._waves is None:
            return Bearing(None, "a direction needs the surface's pitch and frequency")
        if abs(receiver.now.count - self._located[0]) >= LOCATE_EVERY:
            mirrored = self._band.lines.has_mirror and not self._coherent
            sizes = np.linalg.norm(receiver.now.mean, axis=1)
            live = receiver.now.mean[sizes >= LIVE * sizes.max()]
            lines = live[len(live) // 2]
            seen = self._band.lines.at_focus(lines)[2] if mirrored else lines[1:]
            self._located = receiver.now.count, bearing(self._waves, seen, mirrored)
        return self._located[1]

    def _begin(self, spec: ReadingSpec, objective: Objective, first: ChannelModel | None = None) -> None:
        objective.check_phases(spec.is_complex)
        self._band = Band(self._surface, spec, objective)
        self._receivers = [
            Receiver(self._new_model, self._band.lines.size, self._coherent, first) for _ in objective.weights
        ]
        self._prober = Prober(self._band, self._receivers, self._coherent, self._waves is not None, self._rng)
        self._prober.max_probe_db = self._settings.get("max_probe_db") or math.inf

    def _new_model(self, snapshot: Snapshot | None = None) -> ChannelModel:
        lines = self._band.lines
        elements = ElementModel(lines.grids(), self._rng)
        if snapshot:
            elements.start_from(snapshot, self._coherent)
        return RoomModel(self._waves, lines, self._rng, elements if snapshot else None) if self._waves else elements

    def _served(self) -> list[Receiver]:
        return [self._receivers[at] for at in np.flatnonzero(self._band.objective.weights)]

    def _best_channel(self) -> Complexes | None:
        return self._prober.channel([receiver.trusted.mean for receiver in self._receivers])

    def _best(self) -> Ints:
        channel = self._best_channel()
        return np.zeros(self._band.lines.size, dtype=np.intp) if channel is None else self._prober.best(channel)

    def _warn(self) -> None:
        if problem := self.problem:
            warnings.warn(problem, stacklevel=3)

    def _levels(self) -> Levels:
        return Levels([receiver.now for receiver in self._receivers], self._band.objective)
