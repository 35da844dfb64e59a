"""Finding readings in the lines that another program prints, such as a base station's log."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from risctl.arrays import Complexes
from risctl.errors import InputError
from risctl.instruments.feed_sources import MAX_LINE_BYTES

_UE_KEYS = ("rnti", "ue")
_BRACE_OR_STRING = re.compile(r"""[{}]|"(?:\\.|[^"\\])*+"?|'[^']*'""")
_PYTHON_AS_JSON = {"'": '"', "True": "true", "False": "false", "None": "null", "nan": "NaN", "inf": "Infinity"}
_PYTHON_WORD = re.compile(r"'|\b(?:True|False|None|nan|inf)\b")


@dataclass(frozen=True)
class Found:
    text: str
    """The level as printed. It is empty for a UE that is there, but has none."""
    ue: str | None = None
    csi: Complexes | None = None
    listed: bool = False
    """Whether it comes from a list of all the UEs that are attached."""


Finder = Callable[[str], list[Found]]


def by_regex(expression: str, key: str | None = None) -> Finder:
    """The reading is the group named `key` or `value`, else the only group beside `ue`, else the whole match.

    A match of `ue` alone names the readings on the lines after it.
    """
    try:
        pattern = re.compile(expression)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"regex {expression}: {error}") from None
    names = pattern.groupindex
    name = key or "value"
    if key and key not in names:
        return lambda line: []
    groups = [names[name]] if name in names else [n + 1 for n in range(pattern.groups) if n + 1 != names.get("ue")]
    if len(groups) > 1:
        raise InputError(f"regex {expression}: it has {len(groups)} groups; write the reading's as (?P<value>...)")
    group = groups[0] if groups else 0
    heading = None

    def find(line: str) -> list[Found]:
        nonlocal heading
        found = []
        for match in pattern.finditer(line.strip()):
            ue = match.groupdict().get("ue")
            if match[group] is None:
                heading = ue or heading
            else:
                found.append(Found(match[group], ue or heading))
        return found

    return find


class ByKey:
    """`key` may lie at any depth. Dots join it to the keys above it, and lists on the way are searched whole.

    An object may be indented over many lines, or be a dict as Python prints it.
    """

    def __init__(self, key: str) -> None:
        self._suffix = f".{key}"
        self._text = ""
        self._depth = 0

    def __call__(self, line: str) -> list[Found]:
        found = []
        for text in self._objects(line):
            with suppress(ValueError, RecursionError):
                for path, leaf, ue in _leaves(_parsed(text), "", None):
                    if path.endswith((self._suffix, ".rnti")):
                        level = leaf if path.endswith(self._suffix) else ""
                        found.append(Found(level, ue, listed=".ue_list." in path))
        return found

    def _objects(self, line: str) -> Iterator[str]:
        """Those that end on this line."""
        starts_anew = "{" in line and line[0] not in ' \t}]"'
        if starts_anew or len(self._text) > MAX_LINE_BYTES:  # The last one was cut short.
            self._text, self._depth = "", 0
        start = 0 if self._depth else max(line.find("{"), 0)
        for token in _BRACE_OR_STRING.finditer(line, start):
            if token[0] == "{":
                start = start if self._depth else token.start()
                self._depth += 1
            elif token[0] == "}" and self._depth:
                self._depth -= 1
                if not self._depth:
                    yield self._text + line[start : token.end()]
                    self._text = ""
        if self._depth:
            self._text += line[start:]


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return json.loads(_PYTHON_WORD.sub(lambda word: _PYTHON_AS_JSON[word[0]], text))


def _leaves(node: Any, path: str, ue: str | None) -> Iterator[tuple[str, str, str | None]]:
    if isinstance(node, dict):
        name = next((node[key] for key in _UE_KEYS if isinstance(node.get(key), int | str)), ue)
        ue = f"0x{name:04x}" if isinstance(node.get("rnti"), int) else None if name is None else str(name)
        for key, value in node.items():
            yield from _leaves(value, f"{path}.{key}", ue)
    elif isinstance(node, list) and any(isinstance(item, dict | list) for item in node):
        for item in node:
            yield from _leaves(item, path, ue)
    else:  # A list of numbers may be [re, im].
        yield path, ";".join(map(str, node)) if isinstance(node, list) else str(node), ue
