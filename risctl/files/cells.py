"""Numbers as MATLAB, numpy, pandas and spreadsheets write them in a cell."""

import re
import unicodedata

_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) ?(?=[+-]))?(?P<signs>(?:[+-] ?){{0,2}})(?:(?P<size>{_UNSIGNED}) ?)?\*?[ij]",
    re.ASCII,
)
# A bare j5 is more often a column's name.
_UNIT_FIRST = re.compile(rf"(?:(?<=[+-])|(?<=[+-] )|^(?=.\d*\.))[ij] ?\*? ?({_UNSIGNED})$", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,.' \u00a0\u202f\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
MAX_CELL_CHARACTERS = 200
MISSING = {"", "-", "--", "na", "n/a", "#n/a", "#nv", "<na>", "none", "null"}
"""How programs write that there is no value, in lower case."""
NO_READING = (
    "cannot be a measured value; it is likely an instrument's mark for no reading, or whole numbers that were read as "
    "floats. Remove the row, or save the file again"
)


def has_thousands(cell: str) -> bool:
    """Whether digits are in groups of three. With one point or comma, the cell is also a decimal number."""
    return bool(_THOUSANDS.fullmatch(cell))


def parse_number(cell: str) -> complex | float | None:
    """The number in a cell, or None. A comma is taken as the decimal mark. NaN and infinity are numbers here."""
    if len(cell) > MAX_CELL_CHARACTERS:
        return None
    if not cell.isascii():
        cell = re.sub("[\u2212\u2013]", "-", cell)
        cell = re.sub("[\uff01-\uff5e\u00a0]", lambda match: unicodedata.normalize("NFKC", match[0]), cell)
    text = cell.strip().lower().replace(",", ".")
    if _REAL.fullmatch(text):
        return float(text)
    text = re.sub(r"(?<=\d)im$", "j", re.sub(r"^np\.complex\d+", "", text))  # Julia, and numpy's repr.
    # Brackets are dropped only round a complex number: round a real one they may be an accountant's minus.
    if text[:1] == "(" and text[-1:] == ")":
        text = text[1:-1].strip()
    if not (match := _COMPLEX.fullmatch(text) or _COMPLEX.fullmatch(_UNIT_FIRST.sub(r"\1j", text))):
        return None
    return complex(float(match["real"] or 0), float(match["size"] or 1) * (-1) ** match["signs"].count("-"))
