"""Channel logs in a table: which columns hold the channel, and in what order."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from risctl.errors import InputError
from risctl.files.cells import parse_number
from risctl.files.fields import VALUE_ROLES, Fields, Quantity, columns_of, numbered
from risctl.files.headings import Column, renaming
from risctl.files.notes import Note
from risctl.files.table import Row, Table
from risctl.logs.channel_links import gathered, link_columns
from risctl.logs.channel_options import width_advice
from risctl.messages.estimate import Arrangement, Estimate
from risctl.schema import located

_DIRECT = re.compile(r"h[0d]|h?direct(channel|path|link)?")
_WIDEST_LONG_TABLE = 5


def read_table(path: Path, arrangement: Arrangement, given: str | None, note: Note) -> Iterator[Estimate]:
    table = Table(path, note)
    fields = Fields(table, given)
    links = link_columns(fields)
    columns = [column for column in fields.of(*VALUE_ROLES) if column not in links.values()]
    if not (table.header or given) and _has_index(table):
        columns = columns[1:]
    channel = _channel(fields, columns, arrangement, note)
    _check_for_a_time(fields, channel, note)
    # A time column may hold dates, which give no pace but are no error either.
    stamps = {
        "time" if column.role == "time" else "seq": column
        for column in fields.columns
        if ((column.role == "time" and not column.stem) or column.name.lower() == "seq")
        and all(parse_number(cell or "0") is not None for cell in fields.cells(column))
    }
    carriers = [] if links else fields.of("frequency")

    def estimates() -> Iterator[tuple[Row, Estimate]]:
        for count, row in enumerate(table):
            raw = np.array([fields.value(row, quantity) for quantity in channel], dtype=np.complex128)
            with located(f"{path}, line {row.line}: "):
                values = arrangement.arrange(raw)
            if count == 0:
                meanings = {"h0": columns_of(direct), f"{len(elements)} elements": columns_of(elements)}
                note(fields.understood(meanings | {key: [column] for key, column in (stamps | links).items()}))
            for column in [c for c in carriers if row.cells[c.at] != fields.rows[0].cells[c.at]]:
                note(f"{path}: the rows are of several frequencies ({column.name}), yet are solved as if of one")
                carriers.remove(column)
            filled = {key: fields.real(row, column) for key, column in stamps.items() if row.cells[column.at]}
            yield row, Estimate(values, int(filled.get("seq", count)), filled.get("time"))

    direct, elements = channel[: arrangement.has_h0], channel[arrangement.has_h0 :]
    return gathered(fields, links, estimates(), note) if links else (estimate for _, estimate in estimates())


def _channel(fields: Fields, columns: list[Column], arrangement: Arrangement, note: Note) -> list[Quantity]:
    """h0 if there is one, and then the elements."""
    found = fields.quantities(columns)
    stems = [quantity.stem for quantity in found]
    halved = len(found) % 2 == 0 and all(_is_plain_and_real(fields, quantity) for quantity in found)
    _refuse_unknown_halves(fields, found, arrangement.width)
    if len(set(stems)) == len(stems) and len(chosen := _in_order(found, arrangement)) == arrangement.width:
        _refuse_a_stray_column(fields, chosen, arrangement)
    elif halved and len(found) == 2 * arrangement.width:
        if form := _polar_form(fields, columns):
            advice = ", or ".join(_as_pairs(fields, columns, one) for one in (form, "re+im"))
            raise fields.error(f"the pairs look like magnitude and phase; pass {advice}")
        note(
            f"{fields.table.path}: the columns are read as pairs: re, im, re, im, ...; name magnitudes and phases as "
            f"{_as_pairs(fields, columns, 'db+deg').removeprefix('--fields ')}, or if all the real parts come first, "
            f"pass {_as_pairs(fields, columns, 're,im')}"
        )
        pairs = zip(columns[::2], columns[1::2], strict=True)
        return [Quantity((replace(real, role="re"), replace(imaginary, role="im"))) for real, imaginary in pairs]
    elif len(found) == arrangement.width:
        chosen = found
    else:
        _refuse_a_row_an_element(fields, arrangement)
        count = len(found) // 2 if halved else len(found) if len(set(stems)) < len(stems) else len(chosen)
        advice = width_advice(count, arrangement.size, arrangement.has_h0)
        # With no names, a counter or a time beside the channel looks like one more value.
        if not fields.table.header and len(found) - 1 in (arrangement.width, 2 * arrangement.width):
            advice += "; if one column is no part of the channel, leave it out with --fields N=skip, counting from 1"
        raise fields.error(f"a row has {count} values; {advice}")
    alone = {quantity.first.role: quantity.first.name for quantity in found if not quantity.is_pair}
    if {"amplitude", "phase"} <= set(alone):
        raise fields.error(
            f"columns {alone['amplitude']!r} and {alone['phase']!r} have no partners of their "
            "own name; name each pair alike with --fields, as in h1_db and h1_deg"
        )
    halves = [q.first for q in chosen if not q.is_pair and q.first.role in ("amplitude", "phase")]
    if halves and len(halves) < len(chosen):
        missing = "phase" if halves[0].role == "amplitude" else "magnitude"
        raise fields.error(f"column {halves[0].name!r} has no {missing} beside it; add that column")
    return chosen


def _refuse_a_row_an_element(fields: Fields, arrangement: Arrangement) -> None:
    """Such a table has a column that numbers the elements, and few others: a time, re and im."""
    for column in fields.columns if len(fields.columns) <= _WIDEST_LONG_TABLE else []:
        numbers = set(fields.numbers(column))
        counts_elements = len(numbers) in (arrangement.size, arrangement.size + 1) and len(numbers) < len(fields.rows)
        if re.fullmatch(r"(?i)el(em(ent)?)?", column.name) or (
            counts_elements and numbers <= {*range(len(numbers) + 1)}
        ):
            raise fields.error(
                f"there is a row for each element (column {column.at + 1}); save a row for each estimate, with columns "
                "h0_re, h0_im, h1_re, ..., as pandas' pivot makes"
            )


def _as_pairs(fields: Fields, columns: list[Column], form: str) -> str:
    """The option that names adjacent columns as halves: in turns for a form such as re+im, in blocks for re,im."""
    names = re.sub(r"\w+", rf"h0..{len(columns) // 2 - 1}_\g<0>", form)
    return f"--fields {'skip,' * columns[0].at}{names}{',skip' * (len(fields.columns) - columns[-1].at - 1)}"


def _polar_form(fields: Fields, columns: list[Column]) -> str | None:
    """Such as db+deg, if the values show it. Real and imaginary parts spread alike, and have both signs."""
    sizes, angles = (np.array(fields.numbers(*columns[half:128:2])) for half in (0, 1))
    if min(len(sizes), len(angles)) < 40:
        return None
    widest, is_linear = np.abs(angles).max(), sizes.min() >= 0
    if 90 < widest <= 360 and angles.std() > 5 * sizes.std():
        return "linear+deg" if is_linear else "db+deg"
    return "linear+rad" if is_linear and 3 < widest < 6.3 and angles.std() > 1.5 else None


def _check_for_a_time(fields: Fields, channel: list[Quantity], note: Note) -> None:
    """With no names, a time can stand in the place of h0 and make up the right number of columns."""
    first, last = channel[0].first, channel[-1].first
    if first.name or len(fields.rows) <= 5 or not fields.only_rises(first):
        return
    steps, leave_out = np.diff(fields.numbers(first)), renaming(channel[0].columns, "skip")
    problem = f"{fields.table.path}: column {first.at + 1} only rises; if it is a time, pass {leave_out} --no-h0"
    is_even = np.ptp(steps) < 1e-6 * steps[0] and all(map(fields.only_rises, channel[0].columns))
    if (is_even or fields.has_complex_cells(last)) and not fields.only_rises(last):
        as_it_is = _as_pairs(fields, columns_of(channel), "re+im") if first.role else renaming([first], "h0")
        raise InputError(f"{problem}, and if it is part of the channel, {as_it_is}")
    note(problem)


def _in_order(found: list[Quantity], arrangement: Arrangement) -> list[Quantity]:
    # Beside a column named "direct", h0 is element 0.
    direct = sorted((q for q in found if _DIRECT.fullmatch(q.stem)), key=lambda q: q.stem.endswith("0"))[:1]
    others = [quantity for quantity in found if quantity not in direct]
    alike = [others[at] for at in numbered([quantity.stem for quantity in others], arrangement.column_major)]
    return direct + (alike if len(found) > arrangement.width or len(alike) == len(others) else others)


def _refuse_a_stray_column(fields: Fields, chosen: list[Quantity], arrangement: Arrangement) -> None:
    """One among the elements would shift them all."""
    alike = set(numbered([quantity.stem for quantity in chosen]))
    if not 1 < len(alike) == len(chosen) - 1:
        return
    at = next(at for at in range(len(chosen)) if at not in alike)
    odd = chosen[at]
    if not (arrangement.has_h0 and at == 0 and (not _is_plain_and_real(fields, odd) or _DIRECT.fullmatch(odd.stem))):
        names = ",".join(f"{c.at + 1}={c.name.replace(odd.label, 'direct')}" for c in odd.columns)
        raise fields.error(
            f"column {odd.label!r} is unlike the other {len(alike)}; if it is the direct channel, "
            f"pass --fields {names}, and if there is none, --no-h0"
        )


def _refuse_unknown_halves(fields: Fields, found: list[Quantity], width: int) -> None:
    """Names such as a0, p0, a1, p1 are of two kinds, which need not be re and im. Neither is the channel alone."""
    singles = [q.first for q in found if not q.is_pair and not fields.has_complex_cells(q.first)]
    forms = [re.sub(r"\d+", "#", column.name) for column in singles]
    kinds = [form for form, count in Counter(forms).items() if count == width]
    if len(kinds) == 2 and len(found) - len(singles) < width:
        start = min(map(forms.index, kinds))
        halves = singles[start:][: 2 * width]
        form = "re,im" if forms[start] == forms[start + 1] else _polar_form(fields, halves) or "re+im"
        raise fields.error(
            f"the names do not say what each pair of columns is; say so as with "
            f"{_as_pairs(fields, halves, form)}, from _re and _im, or _db, _linear or _power_linear and _deg or _rad"
        )


def _is_plain_and_real(fields: Fields, quantity: Quantity) -> bool:
    return quantity.first.role is None and not fields.has_complex_cells(quantity.first)


def _has_index(table: Table) -> bool:
    """A first column that counts up in whole numbers, beside others that do not, is no h0."""
    first = [row.cells[0] for row in table.sample]
    if len(first) < 2 or not all(cell.isdecimal() and len(cell) < 19 for cell in first):
        return False
    counting = [int(cell) - int(first[0]) for cell in first] == list(range(len(first)))
    return counting and not all(cell.lstrip("-").isdecimal() for row in table.sample for cell in row.cells)
