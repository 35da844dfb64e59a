"""How a file is stored: plain, piped, gzipped or in a workbook. Readers get its content, and keep the user's name."""

import gzip
import io
import os
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from risctl.errors import InputError
from risctl.files.notes import about
from risctl.files.workbook import sheet_as_csv

MAX_COPY_BYTES = 2 << 30
STANDARD_INPUT = Path("-")

_GZIP, _ZIP = b"\x1f\x8b\x08", b"PK\x03\x04"
_UNPACK, _AS_CSV = "unpack it first, or use gzip", "save it as CSV"
# Each is long enough that neither text nor raw samples begin so by chance.
_LEFT_OUT = {
    _GZIP: "gzip within gzip; unpack it first",
    b"\xd0\xcf\x11\xe0\xa1\xb1": "an .xls workbook, or one with a password; save it as .xlsx or CSV",
    b"PAR1\x15": f"Parquet; {_AS_CSV}",
    b"ARROW1": f"Feather (Arrow); {_AS_CSV}",
    b"TDSm": f"LabVIEW TDMS; {_AS_CSV} or HDF5",
    b"Octave-1-": "Octave's binary format; save it with save -v7",
    b"%PDF-": f"a PDF; copy the table out, and {_AS_CSV}",
    b"\x89PNG": "a PNG image; give the numbers behind it",
    b"\xfd7zXZ\0": f"an xz archive; {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"a zstd archive; {_UNPACK}",
    b"7z\xbc\xaf": f"a 7z archive; {_UNPACK}",
    b"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    **{b"BZh%d1AY" % level: f"a bzip2 archive; {_UNPACK}" for level in range(1, 10)},
}
_TOO_LARGE = "over the limit of {} GiB for what is piped or unpacked; save it as a plain file"
_copies: dict[Hashable, Path] = {}


def exists(path: Path) -> bool:
    """Also true behind a folder that we may not enter, so that opening it gives the real reason."""
    try:
        os.stat(path)
    except (OSError, ValueError) as error:
        return path == STANDARD_INPUT or (isinstance(error, PermissionError) and len(path.parts) > 1)
    return True


def inner_name(path: Path) -> Path:
    """The name less .gz, for its stem and suffix."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def open_binary(path: Path) -> BinaryIO:
    """The content from its start, however often it is opened. Gzip is unpacked only as far as it is read."""
    with about(path):
        try:
            source = _settled(path)
            with _unpacking(path, source) as file:
                head = file.read(512)
            if head.startswith(_ZIP) and _is_workbook(whole := _whole(path, source)):
                return open(_copy((_version(source), "sheet"), lambda: sheet_as_csv(whole)), "rb")
            if kind := _left_out(head):
                raise InputError(f"this is {kind}")
            return _unpacking(path, source)
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from None


def plain_file(path: Path) -> Path:
    """A regular file with the content, for readers that map it, need its size or pass it to a library."""
    with about(path), open_binary(path) as file:
        return _whole(path, Path(file.name))


class _Unpacking(io.RawIOBase):
    """Gzip whose damage is an InputError, wherever a reader meets it."""

    def __init__(self, path: Path, source: Path) -> None:
        self.name = str(source)
        self._path = path
        self._file = gzip.GzipFile(source)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._file.readinto1(buffer)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(
                f"{self._path}: the gzip file is damaged or cut short; `zcat` gives what is left"
            ) from None

    def close(self) -> None:
        self._file.close()
        super().close()


def _is_gzip(source: Path) -> bool:
    with open(source, "rb") as file:
        return file.read(len(_GZIP)) == _GZIP


def _unpacking(path: Path, source: Path) -> BinaryIO:
    return io.BufferedReader(_Unpacking(path, source)) if _is_gzip(source) else open(source, "rb")


def _settled(path: Path) -> Path:
    """A pipe can be read once, and readers look at a file before they read it."""
    source = 0 if path == STANDARD_INPUT else path
    status = os.stat(source)
    if path != STANDARD_INPUT and (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
        return path
    return _copy((status.st_dev, status.st_ino), lambda: _chunks(open(source, "rb", closefd=source != 0)))


def _whole(path: Path, source: Path) -> Path:
    if not _is_gzip(source):
        return source
    with open(source, "rb") as file:
        file.seek(max(0, source.stat().st_size - 4))
        claimed = int.from_bytes(file.read(4), "little")
    # The last bytes give the size, unless the file is cut short. Deflate packs by 1032 to 1 at best.
    if MAX_COPY_BYTES < claimed < 1032 * source.stat().st_size:
        raise InputError(_TOO_LARGE.format(MAX_COPY_BYTES >> 30))
    return _copy(_version(source), lambda: _chunks(_unpacking(path, source)))


def _version(source: Path) -> Hashable:
    status = source.stat()
    return source.resolve(), status.st_ino, status.st_size, status.st_mtime_ns


def _chunks(file: BinaryIO) -> Iterable[bytes]:
    with file:
        yield from iter(lambda: file.read(1 << 20), b"")


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    """Private, and removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="risctl-", ignore_cleanup_errors=True)


def _copy(key: Hashable, content: Callable[[], Iterable[bytes]]) -> Path:
    if key not in _copies:
        with tempfile.NamedTemporaryFile(dir=_folder().name, delete=False) as copy:
            for chunk in content():
                if copy.tell() + len(chunk) > MAX_COPY_BYTES:
                    copy.truncate(0)
                    raise InputError(_TOO_LARGE.format(MAX_COPY_BYTES >> 30))
                copy.write(chunk)
        _copies[key] = Path(copy.name)
    return _copies[key]


def _is_workbook(source: Path) -> bool:
    """Of other zip files, only .npz is read."""
    try:
        with zipfile.ZipFile(source) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("cannot read it as a zip file; it may be damaged or cut short") from None
    if "xl/workbook.xml" in names:
        return True
    if "content.xml" in names or "xl/workbook.bin" in names:
        kind = "an OpenDocument file (.ods)" if "content.xml" in names else "an .xlsb workbook"
        raise InputError(f"this is {kind}; save it as .xlsx or CSV")
    if any(name.endswith(".pkl") for name in names):
        raise InputError("this is a PyTorch file, whose pickle is never loaded; save arrays with numpy.savez")
    if not any(name.endswith(".npy") for name in names):
        raise InputError(f"this is a zip archive; {_UNPACK}")
    return False


def _left_out(head: bytes) -> str | None:
    if head[257:263] in (b"ustar\0", b"ustar "):
        return "a tar archive; unpack it first"
    return next((kind for start, kind in _LEFT_OUT.items() if head.startswith(start)), None)
