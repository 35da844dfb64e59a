"""The rows at the top of a table: which are titles, which name the columns, and where the data starts."""

from collections.abc import Collection

from risctl.files.cells import parse_number
from risctl.files.lines import Row, share
from risctl.files.units import SHORT_UNITS, UNITS, parse_measure

_UNIT_CELLS = {*UNITS, *SHORT_UNITS, "-", ""}


def find_top(
    rows: list[Row], comments: set[int], width: int, words: Collection[str]
) -> tuple[list[str] | None, list[int], int] | None:
    """The header, the lines of titles, and the place in `rows` of the first row of data, if there is one."""
    names_line = _names_line([row for row in rows if row.line not in comments and len(row.cells) >= width], words)
    header: list[str] | None = None
    header_lines: set[int] = set()
    for index, row in enumerate(rows):
        values, wide = share(row.cells, words), len(row.cells) >= width
        following = rows[index + 1].cells if index + 1 < len(rows) else []
        if header and _is_second_level(row.cells, header):
            header = [f"{name} {more}".strip() for name, more in zip(header, row.cells, strict=True)]
            header_lines.add(row.line)
        elif row.line in comments:
            if len(row.cells) == width and not header and values <= 0.5:
                header = row.cells
        elif wide and (not values or (not header and _has_values_as_names(row.cells, following))):
            header, header_lines = row.cells, {row.line}
            if index and (above := rows[index - 1]).line not in comments and _tells_apart(above.cells, header):
                header = _under(above.cells, header)
                header_lines.add(above.line)
        elif values and row.line > names_line and (wide or (values > 0.5 and not _is_caption(row.cells))):
            # A row with one bad cell is data, never a title to skip.
            return header, [title.line for title in rows[:index] if title.line not in comments | header_lines], index
    return None


def _names_line(rows: list[Row], words: Collection[str]) -> int:
    """The line of a header of words, if all above it are notes such as "Frequency, 5.5, GHz". Otherwise 0."""
    kinds = [[bool(share([cell], words)) for cell in row.cells[:64]] for row in rows]
    at = next((at for at, are_values in enumerate(kinds) if not any(are_values)), None)
    if at is None:
        return 0
    data = kinds[at + 1 :]
    return rows[at].line if all(data and not note[0] and note not in data for note in kinds[:at]) else 0


def _is_caption(cells: list[str]) -> bool:
    """Such as "5.53 GHz", alone on its line."""
    return len(cells) == 1 and parse_number(cells[0]) is None and parse_measure(cells[0]) is not None


def _has_values_as_names(cells: list[str], following: list[str]) -> bool:
    """pandas names columns 0, 1, 2, ..., and people 1, 2, 3, ... or 5.2GHz, 5.8GHz, beside a word."""
    numbers = [cell for cell in cells if parse_number(cell) is not None]
    pairs = list(zip(cells, following, strict=False))
    has_a_name = any(not share([cell]) and share([below]) for cell, below in pairs)
    if not numbers:
        units_above_numbers = all(parse_measure(a) and parse_number(b) is not None for a, b in pairs if share([a]))
        return not cells[0] or (has_a_name and units_above_numbers)
    first = int(numbers[0] == "1" and has_a_name and len(numbers) > 2)
    if numbers != [str(first + n) for n in range(len(numbers))]:
        return False
    if len(numbers) < len(cells):
        return not cells[0] or len(numbers) > 2
    return not all(cell.isdecimal() for cell in following)


def _tells_apart(above: list[str], names: list[str]) -> bool:
    """Whether names that repeat stand under others that do not, as "dB, deg, dB, deg" under "ON, , OFF"."""
    is_level = len(above) <= len(names) and 1 < len(set(above) - {""}) < len(names)
    return is_level and len(set(names)) < len(names) == len(set(_under(above, names)))


def _under(above: list[str], names: list[str]) -> list[str]:
    """A merged cell is saved in the first of its columns."""
    joined, upper = [], ""
    for at, name in enumerate(names):
        upper = "".join(above[at : at + 1]) or upper
        joined.append(f"{upper} {name}".strip())
    return joined


def _is_second_level(cells: list[str], header: list[str]) -> bool:
    """A row of units, or pandas' next level of column names, which has nothing above its index."""
    numbered = not (cells[0] or header[0]) and all(cell.isdecimal() for cell in cells[1:])
    return len(cells) == len(header) and (numbered or all(cell.lower().strip("[]()") in _UNIT_CELLS for cell in cells))
