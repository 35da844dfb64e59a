"""The lines of a table, and the cells of a line."""

import csv
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from risctl.files.cells import has_thousands
from risctl.files.restated import table_lines
from risctl.files.text import MAX_LINE_CHARACTERS
from risctl.files.units import parse_measure

MAX_LINES_IN_A_CELL = 1000
NUMBERED_LABEL = re.compile(r"#\d")

_COMMENT = re.compile(r"\s*+(#(?![A-Z/0]{3,}[!?,;\t])|%|```|(?=[-=|:\s]*+$).*[-=]{3}|\"?sep=.\"?\s*$)")
_TRACE = r"\[ *[-+.\d][-+.\deEij]*[,; ][-+.,;\deEijnaf ]*\]"
_OTHER_VALUE = re.compile(
    rf"(?i)!?0x[0-9a-f]+( +!?0x[0-9a-f]+)*|0b[01]+|true|false|[-+]?\d( [-+]?\d){{3,}}|{_TRACE}"
    r"|\[(\[|true|false)[\w ,\[\]]+\]"
)
_PAIR = re.compile(r"(?<![\w)])\( ?(-?\d[-+.\deE]*), ?(-?\d[-+.\deE]*) ?\)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"((?:[^"]|"")*+)$')
_CLOSING_QUOTE = re.compile(r'((?:[^"]|"")*+)"(?=[,;\t|\s]|$)')

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))  # A cell may hold a whole trace.


class Row(NamedTuple):
    line: int
    cells: list[str]
    ended: bool = True


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def read_rows(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell runs over several."""
    lines = table_lines(path)
    ahead: deque[tuple[int, str]] = deque()
    while line := ahead.popleft() if ahead else next(lines, None):
        number, text = line
        while text.count('"') % 2 and not is_comment(text) and (opened := _OPEN_QUOTE.search(text)):
            # Only the last of the lines held back can have a quote, since reading ahead stops there.
            while len(ahead) < MAX_LINES_IN_A_CELL and not (ahead and '"' in ahead[-1][1].replace('""', "")):
                if not (following := next(lines, None)):
                    break
                ahead.append(following)
            rest = [part for _, part in ahead]
            if len(text) > MAX_LINE_CHARACTERS or not _continues(opened[1], rest):
                break
            text = re.sub(r"\n(?!\Z)", " ", "".join([text, *rest]))
            ahead.clear()
        yield number, text


def _continues(start: str, following: list[str]) -> bool:
    """A stray quote must not swallow the rows below it."""
    if not (following and (closed := _CLOSING_QUOTE.match(following[-1]))):
        return False
    inside = (
        re.split(r"[,;\t|]" if re.search(r"[,;\t|]", part) else " +", part) for part in [*following[:-1], closed[1]]
    )
    return start.startswith("[") or not any(len(cells) > 1 and share(cells) > 0.5 for cells in inside)


def split(text: str, separator: str) -> list[str]:
    text = text.strip("\n")
    # C++ writes (re,im). Whole numbers that never repeat, as in (1,1) (1,2), more likely name rows and columns.
    if "(" in text and (len(set(pairs := _PAIR.findall(text))) < len(pairs) or re.search(r"[-.]", str(pairs))):
        text = _PAIR.sub(r"(\1+\2j)", text)
    if "[" in text and '"' not in text:
        text = re.sub(rf"(?<={re.escape(separator)}) *({_TRACE})", r'"\1"', text)
    if separator == " ":  # MATLAB prints "1 + 2i", and people write "phase [deg]" or "bias (V)".
        text = re.sub(r" ([+-]) (?=\S)| (?=\[|\([^\d()]{1,8}\))", lambda match: match[1] or "", " ".join(text.split()))
    cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def share(cells: Sequence[str], words: Collection[str] = ()) -> float:
    """How many of a row's cells are values, judged on its first and last. `words`, in lower case, count as such."""
    filled = [cell for cell in (cells if len(cells) <= 64 else [*cells[:32], *cells[-32:]]) if cell]
    return sum(cell.lower() in words or _is_value(cell) for cell in filled) / max(1, len(filled))


def _is_value(cell: str) -> bool:
    return cell not in "ijIJ" and bool(parse_measure(cell) or _OTHER_VALUE.fullmatch(cell) or has_thousands(cell))


def find_separator(lines: Sequence[str], words: Collection[str]) -> str:
    data = [text for text in lines if not is_comment(text) or NUMBERED_LABEL.match(text)][-10:]

    def score(separator: str) -> float:
        try:
            return sum(share(cells, words) for text in data if len(cells := split(text, separator)) > 1)
        except csv.Error:
            return 0

    scores = {separator: score(separator) for separator in "\t;|, "}
    # Split at its commas, "ON;1,5;2,5" also yields a number or two, so the rarer separators come first.
    return next(separator for separator, value in scores.items() if value >= 0.6 * max(scores.values()))
