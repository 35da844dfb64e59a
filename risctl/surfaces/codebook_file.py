"""The codebooks that risctl writes, and their labels, such as az-30_el0."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from risctl.errors import InputError
from risctl.files.output import replacing
from risctl.schema import located
from risctl.surfaces.patterns import Pattern, from_hex, to_hex
from risctl.surfaces.surface import Surface

FORMAT = 1
TITLE = "# risctl codebook, format "
JSON_KEY = "RISCTL_CODEBOOK"
_COORDINATE = re.compile(r"(az|el|x|y|z)(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def label_of(coordinates: Mapping[str, float]) -> str:
    return "_".join(f"{name}{value:.12g}" for name, value in coordinates.items())


def coordinates_of(label: str) -> dict[str, float]:
    """Empty for a label of any other kind."""
    found = [_COORDINATE.fullmatch(part) for part in label.split("_")]
    return {match[1]: float(match[2]) for match in found if match} if all(found) else {}


def check_version(version: object) -> None:
    if str(version) != str(FORMAT):
        raise InputError(f"codebook format {version!s:.20} is unknown; this risctl reads {FORMAT}, so upgrade it")


def write_codebook(path: Path, patterns: Sequence[Pattern], surface: Surface) -> None:
    entries = [(pattern.name, to_hex(pattern.states, surface)) for pattern in patterns]
    if path.suffix.lower() == ".json":
        listed = [{"ID": label, "HEX": digits} for label, digits in entries]
        text = json.dumps({JSON_KEY: FORMAT, "PATTERNS": listed}, indent=1)
    else:
        text = "\n".join([f"{TITLE}{FORMAT}", "label,hex", *map(",".join, entries)])
    with replacing(path) as draft:
        draft.write_text(text + "\n", "utf-8")


def from_csv(path: Path, text: str, surface: Surface) -> list[Pattern]:
    title, *lines = text.split("\n")
    check_version(title.removeprefix(TITLE).strip(", \r"))
    patterns: list[Pattern] = []
    for number, line in enumerate(map(str.strip, lines), 2):
        if line not in ("", "label,hex") and not line.startswith("#"):
            label, _, digits = line.rpartition(",")
            name = label.strip('"') or str(len(patterns))
            with located(f"{path}, line {number}: "):
                patterns.append(Pattern(name, from_hex(digits, surface), name))
    if not patterns:
        raise InputError(f"{path} holds no patterns")
    return patterns
