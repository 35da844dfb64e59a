"""Writing rows of named values as .npy, .npz, .mat or CSV, without holding them in memory."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from risctl.arrays import Array
from risctl.errors import InputError, import_lab
from risctl.files.output import replacing, write_csv
from risctl.files.variable import MAX_IN_MEMORY_BYTES

EXPORT_MARK = "risctl_export"
"""A variable that holds the format's version, and tells the log reader that time is the first axis."""
EXPORT_FORMAT = 1
LINKS_FORMAT = 2
"""Written only for channels with axes for receivers and frequencies."""
Record = Mapping[str, Array]
"""One row. A name has the same shape and dtype in every row."""
_CSV_STEMS = {"h": "element", "states": "state"}


def check_export_format(version: float) -> float:
    if version not in (EXPORT_FORMAT, LINKS_FORMAT):
        raise InputError(f"export format {version:g} is unknown; this risctl reads up to {LINKS_FORMAT}")
    return version


def write_records(path: Path, records: Iterator[Record], version: int = EXPORT_FORMAT) -> None:
    """The suffix chooses the format. A .npy file takes records of one name."""
    if (first := next(records, None)) is None:
        raise InputError(f"there is nothing to write to {path}")
    records, suffix = chain([first], records), path.suffix.lower()
    if suffix == ".csv":
        header = [title for name, value in first.items() for title in _titles(name, value)]
        write_csv(path, header, ([cell for value in record.values() for cell in _cells(value)] for record in records))
        return
    with replacing(path) as draft, ExitStack() as cleanup:
        spools = {name: cleanup.enter_context(tempfile.TemporaryFile(dir=draft.parent)) for name in first}
        count = 0
        for record in records:
            count += 1
            for name, value in record.items():
                spools[name].write(value.tobytes())
        if suffix == ".npy":
            ((name, value),) = first.items()
            _write_npy(cleanup.enter_context(open(draft, "wb")), spools[name], count, value)
        elif suffix == ".npz":
            archive = cleanup.enter_context(zipfile.ZipFile(draft, "w"))
            for name, value in first.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_npy(member, spools[name], count, value)
            with archive.open(f"{EXPORT_MARK}.npy", "w") as member:
                np.save(member, version)
        else:
            _write_mat(draft, spools, count, first, version)


def _write_npy(target: IO[bytes], spool: IO[bytes], count: int, row: Array) -> None:
    header = {"descr": row.dtype.str, "fortran_order": False, "shape": (count, *row.shape)}
    np.lib.format.write_array_header_1_0(target, header)
    spool.seek(0)
    shutil.copyfileobj(spool, target)


def _write_mat(path: Path, spools: Mapping[str, IO[bytes]], count: int, first: Record, version: int) -> None:
    if sum(spool.tell() for spool in spools.values()) > MAX_IN_MEMORY_BYTES:
        raise InputError(f"a .mat file holds at most {MAX_IN_MEMORY_BYTES >> 30} GiB; write .npz")
    arrays: dict[str, Any] = {EXPORT_MARK: version}
    for name, row in first.items():
        spools[name].seek(0)
        values = np.frombuffer(spools[name].read(), row.dtype).reshape(count, *row.shape)
        arrays[name] = values.astype(object) if row.dtype.kind == "U" else values  # Text as a cell array.
    import_lab("scipy.io", "Writing a .mat file").savemat(path, arrays, oned_as="column")


def _titles(name: str, value: Array) -> Iterable[str]:
    stems = [f"{_CSV_STEMS.get(name, name)}{n}" for n in range(value.size)] if value.ndim else [name]
    return [f"{stem}_{part}" for stem in stems for part in ("re", "im")] if value.dtype.kind == "c" else stems


def _cells(value: Array) -> Iterable[Any]:
    flat = value.ravel()
    cells = (flat.view(np.float64) if value.dtype.kind == "c" else flat).tolist()
    return ["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells]
