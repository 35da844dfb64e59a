"""Tables that are not saved as rows of cells, restated as such: LabVIEW's .lvm, JSON records and printed matrices."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from risctl.errors import InputError
from risctl.files.notes import about
from risctl.files.text import json_lines, open_text, parse_json, read_lines, read_text, uncommented

Lines = Iterator[tuple[int, str]]
MAX_BYTES = 64 << 20
MAX_KEYS = 5000
JSON_LINES = re.compile(r"\s*\{.*\}[ \t]*\n\s*\S")
_RECORDS = re.compile(r'\s*(\[\s*)?\{\s*"')
# As mat2str and numpy print one. Nothing but a bracket follows a row on its line, unlike in "[0 1],-36.5".
_MATRIX_START = re.compile(r"\s*(\w+ ?= ?)?([\w.]+\()?(?=\[)")
_BESIDE_A_MATRIX = re.compile(r"[#%].*|,\s*dtype=[\w.]+")
_MATRIX = re.compile(r"(?i)(?:[-+.,;\s\deij\[]|true|false|\](?=[\]); \t]*+(?:,?\s*\n|\Z))\)?)++")


def table_lines(path: Path) -> Lines:
    """Numbered lines. The rows of a JSON document are numbered by record."""
    with open_text(path) as file:
        head = uncommented(file.read(4096))
    if head.startswith("LabVIEW Measurement"):
        return _labview(read_lines(path))
    if _RECORDS.match(head):
        return _json_rows(path)
    may_be_matrix = _matrix(head[: head.rfind("]") + 1] or head)
    if may_be_matrix and (matrix := whole_matrix(uncommented(read_text(path, MAX_BYTES)))):
        lines = enumerate(matrix.split("\n"), 1)
        return ((number, row.strip(" ,") + "\n") for number, line in lines for row in re.split(r"[;\[\])]", line))
    return read_lines(path)


def whole_matrix(text: str) -> str:
    """The brackets and numbers of a printed matrix, on their own lines. Any other text, or a cut one, gives none."""
    matrix = _matrix(text)
    return matrix if matrix.count("[") == matrix.count("]") else ""


def _matrix(text: str) -> str:
    text = _BESIDE_A_MATRIX.sub("", text)
    start = _MATRIX_START.match(text)
    return "\n" * start[0].count("\n") + text[start.end() :] if start and _MATRIX.fullmatch(text, start.end()) else ""


def _labview(lines: Lines) -> Lines:
    """The file and each segment have a block of settings. Channels with no name are Untitled, Untitled 1, ..."""
    in_settings = False
    for number, text in lines:
        in_settings = in_settings or bool(re.match(r"LabVIEW Measurement|(Channels|Notes)[\t,]", text))
        if not in_settings:
            yield number, re.sub(r"Untitled(?! \d)", "Untitled 0", text)
        in_settings = in_settings and not text.startswith("***End_of_Header***")


def _json_rows(path: Path) -> Lines:
    records = _records(path)
    names = list(dict.fromkeys(name for record in records.values() for name in record))
    if len(names) > MAX_KEYS:
        raise InputError(f"{path}: its objects have more than the limit of {MAX_KEYS} keys")
    yield 0, "\t".join(map(_cell, names)) + "\n"
    for number, record in records.items():
        yield number, "\t".join(_cell(record.get(name)) for name in names) + "\n"


def _records(path: Path) -> dict[int, dict[str, Any]]:
    """From an object on each line, a list of objects, or an object of columns, as pandas' to_json writes."""
    text = uncommented(read_text(path, MAX_BYTES))
    if JSON_LINES.match(text):
        records = dict(json_lines(path))
    else:
        with about(path):
            document = parse_json(text.encode())
        records = dict(enumerate(document if isinstance(document, list) else _by_row(document), 1))
    if wrong := [number for number, record in records.items() if not isinstance(record, dict)]:
        raise InputError(f"{path}: record {wrong[0]} is no object, unlike the first; correct or remove it")
    return records


def _by_row(document: dict[str, Any]) -> list[dict[str, Any]]:
    """An object whose values are not columns of one length is a single record."""
    match document:
        case {"columns": list(names), "data": list(rows)} if all(isinstance(row, list) for row in rows):
            return [dict(zip(map(str, names), row, strict=False)) for row in rows]  # pandas' orient="split".
    lists = [value for value in document.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(lists) == 1:  # The records, beside notes about them.
        return lists[0]
    columns = [dict(enumerate(value)) if isinstance(value, list) else value for value in document.values()]
    if not all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        return [document]
    return [{name: column[row] for name, column in zip(document, columns, strict=True)} for row in columns[0]]


def _cell(value: Any) -> str:
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    return '"' + " ".join(text.replace('"', "'").split()) + '"'
