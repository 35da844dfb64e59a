"""The one sheet of an .xlsx workbook that holds values, as CSV whose lines are the sheet's rows."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from risctl.errors import InputError, RisctlError, import_lab

MAX_WORKBOOK_BYTES = 256 << 20
_MAX_ROWS = 1 << 20  # Excel's own limit.
_VALUE = re.compile(r"(?i)[-+(\[!.\u2212]*\d|([0-9a-f]+|true|false|on|off)$")


def sheet_as_csv(source: Path) -> Iterator[bytes]:
    """A formula gives the value that was last computed."""
    with zipfile.ZipFile(source) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(f"unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 20} MiB; save it as CSV")
    openpyxl = import_lab("openpyxl", "Reading a workbook")
    try:
        with open(source, "rb") as file, warnings.catch_warnings(action="ignore"):  # They are about styles.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            filled = [sheet for sheet in book.worksheets if any(map(any, _rows(sheet)))]
            filled = [s for s in filled if any(any(map(_VALUE.match, row)) for row in _rows(s))] or filled
            if len(filled) > 1:
                names = ", ".join(repr(sheet.title) for sheet in filled[:12])
                raise InputError(f"it has several sheets ({names}); save the one that you mean as CSV")
            for cells in _rows(filled[0]) if filled else ():
                line = io.StringIO()
                csv.writer(line).writerow(cells)
                yield line.getvalue().encode()
    except RisctlError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each fail in several ways.
        raise InputError(f"cannot read the workbook ({str(error)[:200]}); save it again, or as CSV") from None


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state too few rows, and the rest would be dropped.
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number == _MAX_ROWS:
            raise ValueError(f"more than {_MAX_ROWS} rows")
        yield ["" if cell is None else " ".join(str(cell).split()) for cell in row]
