"""However a file is stored, its reader gets the same content, and messages keep its name."""

import bz2
import gzip
import lzma
import os
import subprocess
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from risctl.errors import InputError
from risctl.files import storage, workbook
from risctl.files.table import Table
from risctl.files.text import parse_json, read_text, read_toml

TEXT = b"state,gain\noff,-1.5\non,2\n"
CELLS = [["off", "-1.5"], ["on", "2"]]


def cells(path):
    return [row.cells for row in Table(Path(path))]


def write_book(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {number}")
        for row in rows:
            sheet.append(row)
    book.save("a.xlsx")


def zipped(name):
    with zipfile.ZipFile("a", "w") as archive:
        archive.writestr(name, TEXT)


def tarred():
    Path("b").write_bytes(TEXT)
    with tarfile.open("a", "w:gz") as archive:
        archive.add("b")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_can_be_read_again(pack):
    reading, writing = os.pipe()
    os.write(writing, pack(TEXT))
    os.close(writing)
    assert cells(f"/dev/fd/{reading}") == cells(f"/dev/fd/{reading}") == CELLS
    os.close(reading)


def test_standard_input_leaves_no_copy(spawn):
    Path("copies").mkdir()
    arguments = ["-m", "risctl", "export", "-", "--rows", 1, "--columns", 1, "-o", "a.npz"]
    process = spawn(*arguments, stdin=subprocess.PIPE, env=os.environ | {"TMPDIR": str(Path("copies").resolve())})
    process.communicate("1+2i,3-4i\n")
    with np.load("a.npz") as file:
        assert file["h"].tolist() == [[3 - 4j]]
    assert not list(Path("copies").iterdir())


def test_gzip_that_is_cut_short_is_refused():
    Path("a.gz").write_bytes(gzip.compress(TEXT * 9000)[:-9])
    with pytest.raises(InputError, match=r"a\.gz: the gzip file is damaged or cut short"):
        cells("a.gz")


def test_limits_count_what_a_file_unpacks_to(monkeypatch):
    monkeypatch.setattr(storage, "MAX_COPY_BYTES", 3000)
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 100_000)
    Path("one.gz").write_bytes(gzip.compress(TEXT * 200))
    Path("many.gz").write_bytes(gzip.compress(TEXT * 50) * 4)  # Its last bytes give the size of one part only.
    write_book([["x" * 30_000 + str(n)] for n in range(5)])
    for name in ("one.gz", "many.gz"):
        with pytest.raises(InputError, match=f"{name}: over the limit"):
            storage.plain_file(Path(name))
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(Path("one.gz"), 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        cells("a.xlsx")


def test_a_workbook_reads_like_its_sheet_and_keeps_its_row_numbers():
    write_book([[], ["state", "gain\n(dB)"], ["off", -1.5], [], ["on, high", 2]])
    table = Table(Path("a.xlsx"))
    assert table.header == ["state", "gain (dB)"]
    assert [(row.line, row.cells) for row in table] == [(3, ["off", "-1.5"]), (5, ["on, high", "2"])]


def test_a_sheet_of_notes_is_passed_over():
    write_book([["Measured on bench 2"]], [[1, 2]])
    assert cells("a.xlsx") == [["1", "2"]]


def test_several_sheets_are_ambiguous():
    write_book([[1, 2]], [[0, 0]])
    with pytest.raises(InputError, match=r"several sheets \('run 0', 'run 1'"):
        cells("a.xlsx")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (bz2.compress(TEXT), "bzip2"),
        (lzma.compress(TEXT), "xz"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls workbook"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"TDSm\x0e\0", "TDMS"),
        (b"Octave-1-L\0", "save -v7"),
        (lambda: zipped("a.csv"), "zip archive"),
        (lambda: zipped("content.xml"), ".ods"),
        (tarred, "tar archive"),
    ],
)
def test_a_format_that_is_left_out_is_named(cli, content, words):
    content() if callable(content) else Path("a").write_bytes(content)
    assert words in cli("export a --rows 1 --columns 1 -o a.npz", code=2).err


def test_cp1252_is_read_and_said():
    Path("a.csv").write_text("state,phase (°)\ngrößer,1\n€,2\n", encoding="cp1252")
    table = Table(Path("a.csv"))
    assert table.header[1] == "phase (°)" and cells("a.csv") == [["größer", "1"], ["€", "2"]]
    assert "cp1252" in table.remarks[0]


@pytest.mark.parametrize(("encoding", "word"), [("cp932", "パターン表"), ("cp1251", "привет"), ("gbk", "状态和相位")])
def test_other_code_pages_are_not_taken_for_it(encoding, word):
    Path("a.csv").write_text(f"{word},1\n{word},2\n", encoding=encoding)
    assert "UTF-8" in Table(Path("a.csv")).remarks[0]


def test_json_and_toml_in_a_code_page_get_advice():
    Path("a.json").write_text('{"name": "パターン表x"}', encoding="cp932")
    Path("a.toml").write_text('name = "zurück"', encoding="cp1252")
    with pytest.raises(InputError, match="as UTF-8"):
        parse_json(read_text(Path("a.json"), 99).encode())
    with pytest.raises(InputError, match="as UTF-8"):
        read_toml(Path("a.toml"))
