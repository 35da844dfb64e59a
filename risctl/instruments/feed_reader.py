"""From a line or a packet to readings: which numbers are readings, and whose are wanted."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from risctl.arrays import Complexes
from risctl.errors import RisctlError
from risctl.estimation.reading_limits import MAX_PRINTED_DB, is_mark
from risctl.instruments import csi_packets
from risctl.instruments.command import parse_reading
from risctl.instruments.feed_preset import FeedPreset
from risctl.instruments.log_lines import ByKey, Finder, Found, by_regex
from risctl.learning.reading import ReadingSpec
from risctl.messages.reading_wire import MAX_NAME_CHARACTERS

MAX_WARNINGS = 64
MISSED_REPORTS = 3
"""A base station reports on its UEs in turn. One that misses this many turns has left."""
MARKED = "marked as no reading"
BROKEN = "cut or of a wrong size"
OTHERS = "from others"
FOREIGN = "with no match"
AMBIGUOUS = "with several readings"
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


@dataclass(frozen=True)
class Reading:
    ue: str | None
    value: complex | None
    """A power in dB or a complex response. Beside CSI it is the RSSI, if there is one."""
    csi: Complexes | None = None


class Follower:
    """Follows one UE: the one asked for, or else the first that gives a reading. `warn` hears of each other one.

    If names are RNTIs, and the one followed was the only one, a new one takes its place when it leaves.
    """

    def __init__(self, asked: str | None, rnti: bool, warn: Callable[[str], None]) -> None:
        self._asked = asked
        self._warn = warn
        self._may_return = rnti and not asked
        self._followed: str | None = None
        self._former: str | None = None
        self._other: str | None = None
        self._missed = 0

    def seen(self, ues: set[str], is_everyone: bool) -> None:
        names = set(map(_name, ues))
        for name in names - {self._followed, self._former} if self._followed else ():
            self._may_return &= self._other in (None, name)
            self._other = name
        if self._followed in names:
            self._missed = 0
        elif is_everyone:
            self._missed = MISSED_REPORTS

    def left(self, ue: str) -> None:
        if _name(ue) == self._followed:
            self._missed = MISSED_REPORTS

    def follows(self, ue: str | None) -> bool:
        """Call it for each reading."""
        if ue is None:
            if self._asked:
                self._warn(f"readings that name no UE are skipped, since {self._asked} was asked for")
            return not (self._asked or self._followed)
        name = _name(ue)
        if self._followed is None and (self._asked is None or self._asked.lower() in _spellings(ue)):
            self._followed = name
        if name == self._former and self._may_return:
            self._warn(f"UE {name} had not left; following it again")
            self._followed, self._may_return = name, False
        if name == self._followed:
            self._may_return &= self._other is None
            return True
        self._missed += 1
        if self._may_return and self._missed >= MISSED_REPORTS:
            self._warn(f"UE {self._followed} has left; following {name}, taken to be the same one under a new RNTI")
            self._former, self._followed, self._other, self._missed = self._followed, name, None, 0
            return True
        advice = "" if self._asked else "; choose with --ue, or send each with --all"
        self._warn(f"skipping UE {name:.40}, and following {self._followed or self._asked}{advice}")
        return False


class FeedReader:
    """`ue` is the one to follow, unless `everyone` is wanted. What gives no reading is counted in `skipped`."""

    def __init__(
        self, preset: FeedPreset, kind: str, linear: bool, ue: str | None, everyone: bool, warn: Callable[[str], None]
    ) -> None:
        self.skipped: Counter[str] = Counter()
        self.example = ""
        """A line that gave nothing: the last that matched, or else the longest."""
        self._preset = preset
        self._kind = kind
        self._spec = ReadingSpec("complex" if kind == "complex" else "power")
        self._linear = linear
        self._everyone = everyone
        self._warn = lru_cache(MAX_WARNINGS)(warn)  # Each is said once.
        self._follower = Follower(ue, preset.rnti, self._warn)
        self._finders: list[Finder] = [by_regex(expression, preset.key) for expression in preset.regex]
        if preset.key:
            self._finders.append(ByKey(preset.key))
        if preset.packets == "esp32":
            self._finders.append(csi_packets.esp32)

    def read(self, line: bytes) -> list[Reading]:
        """The wanted readings in a line, or in a packet of nexmon's."""
        text = _COLOUR.sub("", line.decode(errors="replace")).removeprefix("\ufeff")
        try:
            found = csi_packets.nexmon(line) if self._preset.packets == "nexmon" else self._find(text)
        except (ValueError, OverflowError):
            self._skip(BROKEN, text)
            return []
        self._follower.seen({item.ue for item in found if item.ue}, any(item.listed for item in found))
        readings = [(item.ue, reading) for item in found if (reading := self._reading(item))]
        wanted = [reading for ue, reading in readings if self._everyone or self._follower.follows(ue)]
        if not wanted:
            self._skip(OTHERS if readings else MARKED if found else FOREIGN, text)
        if self._preset.gone and (gone := self._preset.gone.search(text)):
            self._follower.left(gone[gone.lastindex or 0])
        if len({reading.ue for reading in wanted}) < len(wanted):
            self._warn(f"a line holds {len(wanted)} readings that cannot be told apart; such lines are skipped")
            self._skip(AMBIGUOUS, text)
            return []
        return wanted

    def tally(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.skipped.most_common())

    def _skip(self, reason: str, text: str) -> None:
        self.skipped[reason] += 1
        if reason != FOREIGN or (len(self.skipped) == 1 and len(text) > len(self.example)):
            self.example = text

    def _find(self, text: str) -> list[Found]:
        if self._finders:
            return [item for find in self._finders for item in find(text)]
        return [] if self._number(text) is None else [Found(text)]

    def _reading(self, found: Found) -> Reading | None:
        ue, value = _name(found.ue) if found.ue else None, self._value(found.text)
        if found.csi is None or self._kind != "csi":
            return None if value is None else Reading(ue, value)
        if not found.csi.any() or (value is None and found.text):
            return None
        if value is None:
            self._warn("these packets have no RSSI, so gain control hides their level; use a build that sends it")
        return Reading(ue, value, found.csi)

    def _number(self, text: str) -> complex | None:
        try:
            return parse_reading(text.strip(), self._spec.kind)
        except RisctlError:
            return None

    def _value(self, text: str) -> complex | None:
        if (value := self._number(text)) is None:
            return None
        if self._spec.is_complex:
            return complex(value) if self._spec.usable(np.asarray(value)) else None
        value = math.nan if isinstance(value, complex) else self._preset.level(value)
        if not self._linear:
            return value if abs(value) < MAX_PRINTED_DB else None
        value = 10 * math.log10(value) if value > 0 and not is_mark(value) else math.nan
        return value if self._spec.usable(np.asarray(value)) else None


def _name(ue: str) -> str:
    """One spelling for each: an RNTI as 4601, and an address in lower case."""
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,8}|[0-9a-f]{4}|([0-9a-f]{2}:){5}[0-9a-f]{2}", ue):
        return ue.lower().removeprefix("0x")
    return "".join(c if c.isprintable() else "?" for c in ue[:MAX_NAME_CHARACTERS])


def _spellings(ue: str) -> set[str]:
    """An RNTI is hexadecimal in logs, with or without 0x, and decimal in srsRAN's JSON."""
    ue = ue.lower()
    is_decimal_too = re.fullmatch(r"0x[0-9a-f]{1,8}|[3-9a-f][0-9a-f]{3}", ue)  # Five digits are never hexadecimal.
    decimal = {str(int(ue, 16))} if is_decimal_too else set()
    digits = ue.removeprefix("0x")
    return {prefix + name for prefix in ("", "0x") for name in (digits, digits.lstrip("0"))} | decimal
