"""Channel logs in CSV: which columns hold the channel, and in what order."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.table import Note, Table
from risctl.logs.channel_options import width_advice
from risctl.messages.estimate import Arrangement, Estimate
from risctl.schema import located

Source = tuple[int, ...]
"""The column of a complex value, or the columns of its real and imaginary parts."""
_BOOKKEEPING = re.compile(r"|unnamed.*|index|idx|row|n|seq|t|time.*|state_?\d+")
_PART = re.compile(r"(?<![a-z])(?:(re|real|i(?![a-z]))|im|imag|imaginary|q)(?![a-z])")
_POLAR = re.compile(r"(?<![a-z])(mag|magnitude|abs|amp|amplitude|phase|angle|arg|deg|rad)(?![a-z])")
_DIRECT = re.compile(r"h_?[0d]|(h_?)?direct(_?(channel|path|link))?")


def read_table(path: Path, arrangement: Arrangement, note: Note) -> Iterator[Estimate]:
    table = Table(path, note)
    names = [name.lower() for name in table.header or []]
    if table.header:
        sources = _by_name(table, arrangement, note)
    else:
        sources = _by_position(table, list(range(_has_index(table), table.width)), arrangement, note)
    # A time column may hold dates, which give no pace but are no error either.
    stamps = {key: names.index(key) for key in ("seq", "time") if key in names}
    stamps = {
        key: at for key, at in stamps.items() if all(parse_number(r.cells[at] or "0") is not None for r in table.sample)
    }

    def estimates() -> Iterator[Estimate]:
        for count, row in enumerate(table):
            raw = [
                table.number(row, at[0]) if len(at) == 1 else complex(table.real(row, at[0]), table.real(row, at[1]))
                for at in sources
            ]
            with located(f"{path}, line {row.line}: "):
                values = arrangement.arrange(np.array(raw, dtype=np.complex128))
            filled = {key: table.real(row, at) for key, at in stamps.items() if row.cells[at]}
            seq, time = filled.get("seq"), filled.get("time")
            yield Estimate(values, count if seq is None else int(seq), time)

    return estimates()


def named_values(table: Table, columns: list[int]) -> dict[str, Source] | None:
    """Columns by name, with `x_re` and `x_im` joined as `x`. None if names repeat."""
    parts: dict[str, dict[str, int]] = {}
    for column in columns:
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", (table.header or [])[column]).lower()
        match = _PART.search(name)
        stem = re.sub(r"\s+", "", _PART.sub("", name, count=1)).strip("_.-()[]")
        part = "whole" if match is None else "real" if match[1] else "imaginary"
        if parts.setdefault(stem, {}).setdefault(part, column) != column:
            return None
    values: dict[str, Source] = {}
    for stem, found in parts.items():
        if set(found) not in ({"whole"}, {"real", "imaginary"}):
            name = (table.header or [])[next(iter(found.values()))]
            raise InputError(f"{table.path}: column {name!r} has no partner; give both a real and an imaginary column")
        values[stem] = (found["whole"],) if "whole" in found else (found["real"], found["imaginary"])
    return values


def in_order(stems: list[str], count: int) -> list[str]:
    """Of more than `count` names, those of the most common form; by number, if they are numbered alike."""
    # Beside a column named "direct", h0 is element 0.
    direct = sorted(filter(_DIRECT.fullmatch, stems), key=lambda stem: stem.endswith("0"))[:1]
    forms = {stem: _form(stem) for stem in stems if stem not in direct}
    if len(stems) > count and forms:
        usual = Counter(forms.values()).most_common(1)[0][0]
        forms = {stem: form for stem, form in forms.items() if form == usual}
    if len(set(forms.values())) == 1 and next(iter(forms.values())).count("#") == 1:
        return direct + sorted(forms, key=lambda stem: int(re.sub(r"\D", "", stem)[:18]))
    return direct + list(forms)


def _form(stem: str) -> str:
    return re.sub(r"\d+", "#", stem)


def _by_name(table: Table, arrangement: Arrangement, note: Note) -> list[Source]:
    header = table.header or []
    columns = [at for at, name in enumerate(header) if not _BOOKKEEPING.fullmatch(name.lower())]
    if sum(bool(_POLAR.search(header[at].lower())) for at in columns) > 1:
        raise InputError(f"{table.path}: the columns are magnitude and phase; save complex cells, or re and im columns")
    values = named_values(table, columns)
    if values is None:  # Such as re, im, re, im.
        parts = [_PART.search(header[at].lower()) for at in columns]
        real = [at for at, part in zip(columns, parts, strict=True) if part and part[1]]
        imaginary = [at for at, part in zip(columns, parts, strict=True) if part and not part[1]]
        if len(real) == len(imaginary) == arrangement.width:
            return list(zip(real, imaginary, strict=True))
        return _by_position(table, columns, arrangement, note)
    chosen = in_order(list(values), arrangement.width)
    if len(chosen) != arrangement.width:
        if any(len(source) > 1 for source in values.values()):
            raise _wrong_width(table, len(chosen), arrangement)
        return _by_position(table, columns, arrangement, note)
    usual, alike = Counter(map(_form, chosen)).most_common(1)[0]
    if 1 < alike == len(chosen) - 1:  # One stray column among the elements would shift them all.
        odd = next(stem for stem in chosen if _form(stem) != usual)
        is_complex = len(values[odd]) == 2 or _has_complex_cells(table, values[odd])
        if not (arrangement.has_h0 and odd == chosen[0] and (is_complex or _DIRECT.fullmatch(odd))):
            raise InputError(
                f"{table.path}: column {odd!r} is unlike the other {alike}; name it direct if it is the direct "
                "channel, or pass --no-h0 if there is none"
            )
    used = set(chosen)
    if ignored := [stem for stem in values if stem not in used]:
        note(f"{table.path}: not part of the channel, so ignored: {', '.join(ignored[:12])}")
    return [values[stem] for stem in chosen]


def _by_position(table: Table, columns: list[int], arrangement: Arrangement, note: Note) -> list[Source]:
    if len(columns) == arrangement.width:
        return [(column,) for column in columns]
    real = not _has_complex_cells(table, columns)
    if real and len(columns) == 2 * arrangement.width:
        note(f"{table.path}: the columns are read as pairs: re, im, re, im, ...")
        return list(zip(columns[::2], columns[1::2], strict=True))
    raise _wrong_width(table, len(columns) // 2 if real and len(columns) % 2 == 0 else len(columns), arrangement)


def _has_complex_cells(table: Table, columns: Sequence[int]) -> bool:
    return any(isinstance(parse_number(row.cells[at]), complex) for row in table.sample[:2] for at in columns)


def _wrong_width(table: Table, found: int, arrangement: Arrangement) -> InputError:
    advice = width_advice(found, arrangement.size, arrangement.has_h0)
    return InputError(f"{table.path}: a row has {found} values; {advice}")


def _has_index(table: Table) -> bool:
    """A first column that counts up in whole numbers, beside others that do not, is no h0."""
    first = [row.cells[0] for row in table.sample]
    if len(first) < 2 or not all(cell.isdecimal() and len(cell) < 19 for cell in first):
        return False
    counting = [int(cell) - int(first[0]) for cell in first] == list(range(len(first)))
    return counting and not all(cell.lstrip("-").isdecimal() for row in table.sample for cell in row.cells)
