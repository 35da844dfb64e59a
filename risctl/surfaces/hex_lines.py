"""Text with a pattern in hex on each line, and perhaps a number and a remark beside it."""

import re
from collections.abc import Sequence
from pathlib import Path

from risctl.errors import InputError
from risctl.files.headings import Column, classify
from risctl.files.lines import find_separator, split
from risctl.files.notes import Note, Understood, line_numbers
from risctl.schema import located
from risctl.surfaces.pattern_columns import id_columns
from risctl.surfaces.patterns import Pattern, from_hex, hex_digits
from risctl.surfaces.surface import Surface

Line = tuple[int, str]
_SURELY_HEX_DIGITS = 16
_REMNANT = re.compile(r"(?i)(?=.*\d|.{4})[0-9a-f]+")  # Spreadsheets turn 00...0 into 0, and 12...9 into 1.2E+63.


def holds_hex(lines: Sequence[Line], surface: Surface) -> bool:
    """Bare digits count if they are too many to be a state, or have a letter, or stand alone at the right length."""
    digits = sum(hex_digits(surface))
    bare = rf"[0-9a-f]{{{max(8, min(digits, _SURELY_HEX_DIGITS))}}}|^\s*!?[0-9a-f]{{{digits}}}\s*$"
    marked = rf"|^\s*\d+[\s,;:]+(?=\d*[a-f])(?!\d+e\d)[0-9a-f]{{{digits}}}\s*$" * (digits > 2)
    is_named = len(lines) > 1 and "hex" in _words(lines[0][1].lower())
    marked += rf"|[,;\t] *[0-9a-f]{{{digits}}}\s*$" * is_named
    return any(re.search(rf"(?i)\b0x|(?<![\w.])(?:{bare}){marked}", text) for _, text in lines)


def read_hex_lines(
    path: Path, lines: Sequence[Line], comments: Sequence[Line], surface: Surface, note: Note
) -> list[Pattern]:
    rows = [(number, text, _words(text)) for number, text in lines]
    prefixed = any(word[:2].lower() == "0x" for _, _, words in rows for word in words)
    usual = next((words for _, _, words in rows if _hex_places(words, surface, prefixed)), [])
    patterns: list[Pattern] = []
    titles = []
    names = [board.name for board in surface.boards]
    hex_words = {words[at].lower() for _, _, words in rows[-10:] for at in _hex_places(words, surface, prefixed)}
    separator = find_separator([text for _, text in lines], hex_words)
    above = (_names(text) for number, text in comments if number < lines[0][0])
    order = next(filter(None, (_order(cells, names) for cells in above)), names)
    header: list[Column] = []
    for number, text, words in rows:
        cells = split(text, separator)
        named = [cells[c.at] for c in header if c.role == "pattern"] if len(cells) == len(header) else []
        if len(named) == len(names) == 1 and _hex_places(_words(named[0]), surface, prefixed):
            words = _words(named[0])  # A label may look like hex.
        found = _hex_places(words, surface, prefixed)
        with located(f"{path}, line {number}: "):
            if len(found) in (1, len(surface.boards)):
                order = _order(re.findall(r"(?<![\w-])([\w-]++) ?[=:]", text), names) or order
                in_order = [found[order.index(name)] for name in names] if len(found) > 1 else found
                states = from_hex(" ".join(words[at] for at in in_order), surface)
                patterns.append(Pattern(str(len(patterns)), states, _mark(text, separator, header, words[found[0]])))
            elif found:
                raise InputError(
                    f"{len(found)} patterns for {len(surface.boards)} board(s); give one, or one for each board in the "
                    "config's order. Start a remark with #, or name a table's columns with --fields, as pattern,skip"
                )
            elif words and (patterns or _is_damaged(text, words, usual)):
                raise InputError(
                    f"expected one pattern of {sum(hex_digits(surface))} hex digits; restore it, with 0x in front so "
                    "that spreadsheets keep it, or start a remark with #"
                )
            elif words:
                titles.append(number)
                order = _order(cells, names) or _order(_names(text), names) or order
                header = [classify(at, cell) for at, cell in enumerate(cells)]
    parts = [f"{len(patterns)} pattern(s) in hex, one a line"]
    parts += [f"boards in the order {', '.join(order)}"] * (len(surface.boards) > 1)
    parts += [f"skipped as a title: {line_numbers(titles)}"] * bool(titles)
    note(Understood(f"{path}: {'; '.join(parts)}"))
    marks = [pattern.mark for pattern in patterns]
    if not header and len(set(marks)) < len(marks):  # Such as a date in front of each.
        return [pattern if (pattern.mark or "").isdecimal() else pattern._replace(mark=None) for pattern in patterns]
    return patterns


def _mark(text: str, separator: str, header: list[Column], pattern: str) -> str | None:
    """The cell under an ID's name, or a number in brackets, or the number or the cell in front of the pattern."""
    cells = split(text, separator)
    ids = id_columns(header) + [column for column in header if column.name.lower() in ("name", "label")]
    is_header = any(column.role == "pattern" and column not in ids for column in header)  # And no title.
    own = "".join(cells[ids[0].at :][:1]) if ids and is_header else ""
    bracketed = re.search(r"\[ *(\d+) *\]", text)
    if bracketed and own in ("", bracketed[0]):
        return bracketed[1]
    if own and "0x" not in own.lower():
        return own
    if (leading := re.match(r'[\s"]*(\d+)\b(?![./_-]\w)', text)) and leading[1] != pattern:
        return leading[1]
    return cells[0] if separator != " " and cells[0] and pattern not in cells[0] else None


def _order(cells: list[str], names: list[str]) -> list[str]:
    """The boards as the cells name them, if they name each once."""
    if len(cells) < len(names) or len(names) == 1:
        return []
    boards = {classify(0, name).stem or name: name for name in names} | {name: name for name in names}
    found = [name for cell in cells if (name := boards.get(cell) or boards.get(classify(0, cell).stem))]
    return found if sorted(found) == sorted(names) else []


def _names(text: str) -> list[str]:
    return re.findall(r"[\w.-]+", text)


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", re.split(r"(?i)\s#(?!0x)", text)[0])


def _hex_places(words: list[str], surface: Surface, prefixed: bool) -> list[int]:
    """The surest sign wins: 0x, then the right length, then a long word that is mostly hex digits."""
    counts = hex_digits(surface)
    # Beside other words, a short one may be a year in a title, or an index whose pattern is lost.
    is_plain = len(words) == 1 or (not prefixed and all(_hex_share(word) == 1 for word in words))
    signs = (
        lambda word: word[:2].lower() == "0x",
        lambda word: len(word) == sum(counts) and _hex_share(word) == 1 and (len(word) >= 8 or is_plain),
        lambda word: len(word) in counts and _hex_share(word) == 1 and (len(word) >= 8 or is_plain),
        lambda word: len(word) >= max(8, min(counts) // 2) and _hex_share(word) > 0.8,
    )
    return next((found for sign in signs if (found := [at for at, word in enumerate(words) if sign(word)])), [])


def _hex_share(word: str) -> float:
    return len(re.findall("[0-9a-fA-F]", word)) / len(word)


def _is_damaged(text: str, words: list[str], usual_words: list[str]) -> bool:
    """Whether a line above the first pattern is a row like the others, and no title. pandas heads a series with ,0."""
    if re.fullmatch(r"[,;\t]0\s*", text):
        return False
    remnants = [bool(_REMNANT.fullmatch(word)) for word in words]
    return all(remnants) or (remnants[0] and len(usual_words) > 1)
