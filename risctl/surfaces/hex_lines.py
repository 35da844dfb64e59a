"""Text with a pattern in hex on each line, and perhaps a number and a remark beside it."""

import re
from collections.abc import Sequence
from pathlib import Path

from risctl.errors import InputError
from risctl.files.notes import Note, Understood
from risctl.schema import located
from risctl.surfaces.patterns import Pattern, from_hex, hex_digits
from risctl.surfaces.surface import Surface

Line = tuple[int, str]
_SURELY_HEX_DIGITS = 16
_REMNANT = re.compile(r"(?i)(?=.*\d|.{4})[0-9a-f]+")  # Spreadsheets turn 00...0 into 0, and 12...9 into 1.2E+63.


def holds_hex(lines: Sequence[Line], surface: Surface) -> bool:
    """Bare digits count if they are too many to be a state, or have a letter, or stand alone at the right length."""
    digits = sum(hex_digits(surface))
    bare = rf"[0-9a-f]{{{max(8, min(digits, _SURELY_HEX_DIGITS))}}}|^\s*!?[0-9a-f]{{{digits}}}\s*$"
    marked = rf"|^\s*\d+[\s,;]+(?=\d*[a-f])(?!\d+e\d)[0-9a-f]{{{digits}}}\s*$" * (digits > 2)
    return any(re.search(rf"(?i)\b0x|(?<![\w.])(?:{bare}){marked}", text) for _, text in lines)


def read_hex_lines(path: Path, lines: Sequence[Line], surface: Surface, note: Note) -> list[Pattern]:
    split = [(number, text, _words(text)) for number, text in lines]
    prefixed = any(word[:2].lower() == "0x" for _, _, words in split for word in words)
    places = [_hex_places(words, surface, prefixed) for _, _, words in split]
    usual = next((words for (_, _, words), found in zip(split, places, strict=True) if found), [])
    patterns: list[Pattern] = []
    titles = []
    order = names = [board.name for board in surface.boards]
    for (number, text, words), found in zip(split, places, strict=True):
        with located(f"{path}, line {number}: "):
            if len(found) in (1, len(surface.boards)):
                in_order = [found[order.index(name)] for name in names] if len(found) > 1 else found
                states = from_hex(" ".join(words[at] for at in in_order), surface)
                mark = re.search(r"\[ *(\d+) *\]", text) or re.match(r'[\s"]*(\d+)\b', text if found[0] else "")
                patterns.append(Pattern(str(len(patterns)), states, mark[1] if mark else None))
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
                titles.append(str(number))
                headed = [cell for cell in re.split(r'[\s,;"]+', text) if cell in names]
                order = headed if sorted(headed) == sorted(names) else order
    parts = [f"{len(patterns)} pattern(s) in hex, one a line"]
    parts += [f"boards in the order {', '.join(order)}"] * (len(surface.boards) > 1)
    parts += [f"skipped as a title: line {', '.join(titles[:6])}"] * bool(titles)
    note(Understood(f"{path}: {'; '.join(parts)}"))
    return patterns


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
