"""The pattern files that labs keep: hex lines, RIS_patterns.json, CSV grids, .npy, .npz and .mat."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from risctl.arrays import Array, Ints
from risctl.errors import InputError
from risctl.files.array_files import array_format, open_variables
from risctl.files.selection import Selection, dimensions, listing
from risctl.files.table import Table
from risctl.files.text import parse_json, read_text
from risctl.schema import located
from risctl.surfaces.patterns import NAMED, Pattern, from_hex, hex_digits, named
from risctl.surfaces.surface import Surface

MAX_TEXT_BYTES = 64 << 20


def read_patterns(text: str, surface: Surface, directory: Path = Path(), variable: str | None = None) -> list[Pattern]:
    """From a name, a file or hex. Every pattern is checked before any is returned."""
    if (states := named(text, surface)) is not None:
        return [Pattern(text, states)]
    path = directory / os.path.expanduser(text)
    if os.path.exists(path):
        return _from_arrays(path, surface, variable) if array_format(path) else _from_text(path, surface)
    if re.fullmatch(r"!?(0[xX]\w+|[0-9a-fA-F]+)", text.strip()):
        return [Pattern("hex", from_hex(text, surface))]
    raise InputError(f"{text!r:.100} is no file, no hex, and none of the names {', '.join(NAMED)} and all-STATE")


def one_pattern(text: str, surface: Surface, directory: Path = Path()) -> Ints:
    patterns = read_patterns(text, surface, directory)
    if len(patterns) > 1:
        raise InputError(f"{text} holds {len(patterns)} patterns; give a file with one")
    return patterns[0].states


def stacked(values: Array, surface: Surface) -> Array:
    """An array of one pattern or many as (patterns, elements). The patterns may be along its first or last axis."""
    layouts = {tuple(n for n in shape if n > 1) for shape in surface.shapes}
    shape = tuple(n for n in values.shape if n > 1)
    values = values.reshape(shape)
    if shape in layouts:
        return values.reshape(1, -1)
    first, last = shape[1:] in layouts, shape[:-1] in layouts
    if first and last and len(shape) == 3:
        raise InputError(f"{dimensions(shape)}: any axis could count the patterns; save them as patterns x elements")
    if not (first or last):
        wanted = " or ".join(map(dimensions, surface.shapes))
        raise InputError(f"it has {dimensions(shape)} states; the surface takes {wanted}, or a stack of those")
    return (values if first else np.moveaxis(values, -1, 0)).reshape(-1, surface.size)


def _numbered(path: Path, rows: Any, surface: Surface) -> list[Pattern]:
    patterns = []
    for number, row in enumerate(rows):
        with located(f"{path}, pattern {number}: "):
            patterns.append(Pattern(str(number), surface.checked(row)))
    return patterns


def _from_arrays(path: Path, surface: Surface, name: str | None) -> list[Pattern]:
    variables = open_variables(path)
    fitting = [n for n, v in variables.items() if not v.is_complex and math.prod(v.shape) % surface.size == 0]
    candidates = ["states"] if "states" in variables else fitting or list(variables)
    if name is None and len(candidates) > 1:
        raise InputError(f"{path} holds {listing(variables)}; name the patterns with --variable")
    selection = Selection(path, variables, name or candidates[0])
    values = selection.read()
    with located(f"{path}: {selection.text}: "):
        rows = stacked(values, surface)
    return _numbered(path, rows, surface)


def _from_text(path: Path, surface: Surface) -> list[Pattern]:
    text = re.sub(r"(?m)^\s*```.*$", "", read_text(path, MAX_TEXT_BYTES))
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        with located(f"{path}: "):
            return _from_json(parse_json(text.encode()), surface)
    # A bare token counts as hex if it is too long to be a state or an index, or stands alone at the right length.
    digits = sum(hex_digits(surface))
    token = re.compile(
        rf"\b0[xX]\w*|(?<![\w.])(?=\w*[0-9]|[a-fA-F]{{8}})\w{{{max(8, digits // 2)},}}|^\s*[0-9a-fA-F]{{{digits}}}\s*$"
    )
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not re.match(r"\s*(#(?!0[xX])|%|$)", line)]
    if not any(token.search(line) and re.search(rf"0[xX]|[0-9a-fA-F]{{{min(digits, 16)}}}", line) for _, line in lines):
        return _from_grid(path, surface)
    patterns: list[Pattern] = []
    for number, line in lines:
        found = token.findall(line)
        with located(f"{path}, line {number}: "):
            if len(found) == 1:
                patterns.append(Pattern(str(len(patterns)), from_hex(found[0], surface)))
            elif found or (patterns and line.strip(',;" \t')):
                raise InputError(f"expected one pattern of {digits} hex digits; start a remark with #")
    return patterns


def _from_json(document: Any, surface: Surface) -> list[Pattern]:
    if isinstance(document, list):
        return [Pattern("0", surface.checked(document))]
    entries = _key(document, "PATTERNS")
    if not isinstance(entries, list) or not entries:
        raise InputError('expected {"PATTERNS": [{"ID": "1", "HEX": "0x..."}, ...]}, or one list of states')
    patterns = []
    for index, entry in enumerate(entries):
        with located(f"PATTERNS[{index}]: "):
            if not isinstance(digits := _key(entry, "HEX"), str):
                raise InputError("HEX is missing, or is not text")
            name = index if _key(entry, "ID") is None else _key(entry, "ID")
            patterns.append(Pattern(str(name), from_hex(digits, surface)))
    return patterns


def _key(table: Any, key: str) -> Any:
    return next((v for k, v in table.items() if k.strip().upper() == key), None) if isinstance(table, dict) else None


def _from_grid(path: Path, surface: Surface) -> list[Pattern]:
    table = Table(path)
    header = table.header or []
    columns = list(range(bool(header and not header[0]), table.width))  # pandas leaves its index unnamed.
    if "state0" in header:  # An export or a sounding, which have other columns too.
        places = {name: at for at, name in enumerate(header)}
        columns = [places[name] for n in range(table.width) if (name := f"state{n}") in places]
    grid = np.array([[table.real(row, column) for column in columns] for row in table])
    if len(columns) > surface.levels.max() and (grid[0] == np.arange(len(columns))).all():
        grid = grid[1:]
    if len(columns) not in (1, *(shape[-1] for shape in surface.shapes)) or grid.size % surface.size or not grid.size:
        wanted = " or ".join(map(dimensions, surface.shapes))
        raise InputError(f"{path}: it has {dimensions(grid.shape)} states; the surface takes {wanted} for each pattern")
    return _numbered(path, grid.reshape(-1, surface.size), surface)
