"""The one place where text is decoded, and where TOML and JSON are parsed within limits."""

import codecs
import io
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from risctl.errors import InputError
from risctl.files.notes import Note
from risctl.files.storage import open_binary

MAX_TOML_BYTES = 16 << 20
MAX_LINE_CHARACTERS = 32 << 20
MAX_JSON_DEPTH = 8

_JUDGED_BYTES = 1 << 18
# Western words have few accents in a row, and none of these bytes, with which Japanese characters begin.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{4}|[\udc81-\udc83\udc86-\udc89\udc8b\udc8d\udc8f\udc90\udc98\udc9d]")
_COMMENT = re.compile(r"(?m)^[ \t]*(?:[#%]|//|```).*")
_DECODER = json.JSONDecoder()
_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def code_page(path: Path) -> Literal["cp1252", "unknown"] | None:
    """The legacy code page of text that is not Unicode, judged on its start."""
    with open_binary(path) as file:
        head = file.read(_JUDGED_BYTES)
    if _encoding(head[:64]) != "utf-8-sig":
        return None
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head, final=len(head) < _JUDGED_BYTES)
    return "unknown" if _NOT_WESTERN.search(text) else "cp1252" if re.search("[\udc80-\udcff]", text) else None


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("risctl-cp1252", _as_cp1252)


def open_text(path: Path, cp1252: bool = True) -> io.TextIOWrapper:
    """Open text in UTF-8, -16 or -32 or in cp1252, with any line ending.

    Bytes of another code page become U+FFFD: harmless in a title or a comment, and never part of a number.
    """
    with open_binary(path) as file:
        encoding = _encoding(file.read(64))
    errors = "risctl-cp1252" if cp1252 and code_page(path) == "cp1252" else "replace"
    return io.TextIOWrapper(open_binary(path), encoding=encoding, errors=errors)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, each with its line ending if it has one."""
    with open_text(path) as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), 1):
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS} characters")
            if "\0" in line.rstrip("\0\n"):
                raise InputError(f"{path}, line {number}: this is not a text file; save it as CSV or plain text")
            # Joined files carry a byte-order mark in the middle; DOS tools and crashes leave ^Z and NUL at the end.
            yield number, line.lstrip("\ufeff").rstrip("\x1a\0")


def read_text(path: Path, limit: int, cp1252: bool = True) -> str:
    with open_text(path, cp1252) as text:
        content = text.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit >> 20} MiB")
    return content.lstrip("\ufeff").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES, cp1252=False)  # A wrong guess would change a path or a name.
    try:
        document = tomllib.loads(text)
        damaged = "\ufffd" in text and "\ufffd" in repr(document)
    except RecursionError:
        raise InputError(f"{path}: tables or arrays are nested too deeply") from None
    except ValueError as error:
        hint = ""
        if any(character in text for character in "\u201c\u201d\u2018\u2019\u2212\u00a0"):
            hint = "; the file has typographic quotes, minus signs or spaces, so retype them as plain ones"
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    if damaged:
        raise InputError(f"{path}: a value has characters in a legacy code page; save the file as UTF-8")
    return document


def parse_json(data: bytes) -> Any:
    too_deep = f"JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"
    try:
        # Not json.loads, whose two regular expressions add 5% to an estimate's way to the wire.
        text = data.decode("utf-8").strip("\ufeff \t\r\n")
        document, end = _DECODER.raw_decode(text)
        if end < len(text):
            raise json.JSONDecodeError("Extra data", text, end)
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        hint = "; it has characters in a legacy code page, so save it as UTF-8" * ("\ufffd".encode() in data)
        raise InputError(f"not valid JSON ({str(error)[:120]}){hint}") from None
    if data.count(b"[") + data.count(b"{") > MAX_JSON_DEPTH:
        outside_strings = b"".join(data.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
        brackets = outside_strings.translate(_BRACKETS, _NOT_BRACKETS)
        for _ in range(MAX_JSON_DEPTH):
            brackets = brackets.replace(b"[]", b"")
        if brackets:
            raise InputError(too_deep)
    return document


def uncommented(text: str) -> str:
    """Without the lines of comment that may stand in JSON. The others keep their numbers."""
    return _COMMENT.sub("", text)


def filled_lines(path: Path) -> Iterator[tuple[int, str]]:
    return ((number, text) for number, line in read_lines(path) if (text := uncommented(line).strip()))


def json_lines(path: Path, on_cut: Note | None = None) -> Iterator[tuple[int, Any]]:
    """With `on_cut`, a last line that was cut short is reported to it and left out. Without, it is an error."""
    lines = filled_lines(path)
    for count, (number, text) in enumerate(lines):
        try:
            document = parse_json(text.removesuffix(",").encode())
        except InputError as error:
            if on_cut and count and next(lines, None) is None:
                on_cut(f"{path}, line {number}: the last row is cut short; the rows before it are used")
                return
            raise InputError(f"{path}, line {number}: {error}; write one whole object on each line") from None
        yield number, document
