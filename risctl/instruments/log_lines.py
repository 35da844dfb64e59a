"""Readings in the lines that another program prints, such as a base station's log."""

import cmath
import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from risctl.errors import InputError, RisctlError
from risctl.instruments.command import parse_reading

# With "(0 meas)" OAI prints an RSRP of 0, which is no data and would pass for a very strong signal.
OAI = r"UE (?:RNTI )?(?P<ue>[0-9a-fA-F]{4})\b.*?average RSRP (?P<value>-?\d+(?:\.\d+)?) \([1-9]\d* meas\)"
SRSRAN_KEY = "pusch_snr_db"
MAX_UES = 64
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_UE_KEYS = ("rnti", "ue")


@dataclass(frozen=True)
class Found:
    text: str
    ue: str | None = None


Finder = Callable[[str], list[Found]]


def whole_line(line: str) -> list[Found]:
    return [Found(line)]


def by_regex(expression: str) -> Finder:
    """The reading is the group named `value`, else the only group beside `ue`, else the whole match."""
    try:
        pattern = re.compile(expression)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"--regex {expression}: {error}") from None
    names = pattern.groupindex
    groups = (
        [names["value"]] if "value" in names else [n + 1 for n in range(pattern.groups) if n + 1 != names.get("ue")]
    )
    if len(groups) > 1:
        raise InputError(f"--regex {expression}: it has {len(groups)} groups; write the reading's as (?P<value>...)")
    group = groups[0] if groups else 0
    return lambda line: [Found(match[group] or "", match.groupdict().get("ue")) for match in pattern.finditer(line)]


def by_key(key: str) -> Finder:
    """`key` may lie at any depth. Dots join it to the keys above it, and lists on the way are searched whole."""

    def find(line: str) -> list[Found]:
        with suppress(ValueError, RecursionError):
            document = json.JSONDecoder().raw_decode(line, line.index("{"))[0]
            return [found for path, found in _leaves(document, "", None) if path.endswith(f".{key}")]
        return []

    return find


def _leaves(node: Any, path: str, ue: str | None) -> Iterator[tuple[str, Found]]:
    if isinstance(node, dict):
        name = next((node[key] for key in _UE_KEYS if isinstance(node.get(key), int | str)), ue)
        ue = f"0x{name:04x}" if isinstance(node.get("rnti"), int) else None if name is None else str(name)
        for key, value in node.items():
            yield from _leaves(value, f"{path}.{key}", ue)
    elif isinstance(node, list) and any(isinstance(item, dict | list) for item in node):
        for item in node:
            yield from _leaves(item, path, ue)
    else:  # A list of numbers may be [re, im].
        yield path, Found(";".join(map(str, node)) if isinstance(node, list) else str(node), ue)


class LineReader:
    """Follows one UE: the one asked for, or else the first that gives a reading. `warn` hears of each other one."""

    def __init__(self, find: Finder, kind: str, linear: bool, ue: str | None, warn: Callable[[str], None]) -> None:
        self._find = find
        self._kind = kind
        self._linear = linear
        self._asked = ue
        self._warn = warn
        self._followed: str | None = None
        self._warned: set[str | None] = set()

    def read(self, line: str) -> complex | None:
        """A power in dB or a complex response, or None if the line has none."""
        found = [(item.ue, self._value(item.text)) for item in self._find(_COLOUR.sub("", line).strip())]
        values = [value for ue, value in found if value is not None and self._follows(ue)]
        if len(values) > 1:
            self._warn_once(
                None, f"a line holds {len(values)} readings; such lines are skipped. Narrow --regex or --key"
            )
        return values[0] if len(values) == 1 else None

    def _value(self, text: str) -> complex | None:
        try:
            value = parse_reading(text.strip(), self._kind)
        except RisctlError:
            return None
        if not cmath.isfinite(value):
            return None
        if self._kind == "complex":
            return complex(value)
        if isinstance(value, complex):
            return None
        if self._linear:
            return 10 * math.log10(value) if value > 0 else None
        return value

    def _follows(self, ue: str | None) -> bool:
        if ue is None:
            if self._asked:
                self._warn_once(None, "--ue is given, so readings that name no UE are skipped")
            return not (self._asked or self._followed)
        if self._followed is None and (self._asked is None or self._asked.lower() in _spellings(ue)):
            self._followed = ue
        if ue != self._followed:
            self._warn_once(
                ue, f"skipping UE {ue:.40}, and following {self._followed or self._asked}; choose with --ue"
            )
        return ue == self._followed

    def _warn_once(self, about: str | None, text: str) -> None:
        if about not in self._warned and len(self._warned) < MAX_UES:
            self._warned.add(about)
            self._warn(text)


def _spellings(ue: str) -> set[str]:
    """An RNTI is hexadecimal in logs, with or without 0x, and decimal in srsRAN's JSON."""
    ue = ue.lower()
    decimal = {str(int(ue, 16))} if re.fullmatch(r"0x[0-9a-f]{1,8}", ue) else set()
    digits = ue.removeprefix("0x")
    return {prefix + name for prefix in ("", "0x") for name in (digits, digits.lstrip("0"))} | decimal
