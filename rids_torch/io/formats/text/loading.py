"""Load a file as UTF-8 text, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.text.workbook import sheet_as_text

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIZE_REMEDY = "keep fewer genes, or save single cells as .h5ad, which is streamed"
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNSUPPORTED_FORMATS = {
    HDF5_SIGNATURE: "an HDF5 file; only expression data can be one, and it must not be compressed as a whole",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as a plain .xlsx or as CSV",
    b"%%MatrixMarket": "a Matrix Market file; only expression data can be one, named *.mtx or *.mtx.gz",
    b"PAR1": "a Parquet file; save it as CSV, or load it with pandas and pass the DataFrame",
    b"X\n\0\0\0": "an R object; write its table with write.csv, or its cells as .h5ad",
    b"RDX3\n": "an R workspace; write its table with write.csv, or its cells as .h5ad",
    b"%PDF": "a PDF; give the table as CSV, TSV or .xlsx",
}
# Western text has lone accented letters. Runs of them mean another alphabet, and the last pattern is UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5\xce\xcf][\x80-\xbf]")
# A whole cell in quotes. The bound keeps two stray quotes from swallowing the rows between them.
_QUOTED_CELL = re.compile(rb'(?<![^\n\t,;])"(?:[^"\t]|""){0,200}"(?![^\n\t,;])')
_ENCODING_REMEDY = "save it as UTF-8, or give --encoding for an expression or design file"
_BLOCK_BYTES = 2**22  # bytes read between checks of the limits
_PROBE_BYTES = 400  # bytes searched for the NULs of unmarked UTF-16


def as_path(source: object) -> Path | None:
    """Return a source as a path with ``~`` expanded, or None if it is no path."""
    return Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None


def load_text(path: Path, options: ReadOptions, notes: list[str]) -> bytes:
    """Load a file as UTF-8 with Unix line ends. Its format is detected from its content, never from its extension."""
    data = _read_decompressed(path)
    if data.startswith(b"PK\x03\x04"):
        return sheet_as_text(data, path.name, options.sheet, notes)
    for magic, what in _UNSUPPORTED_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}")
    data = _as_utf8(data, path.name, options.encoding, notes)
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    return _without_breaks_in_cells(data) if b'"' in data else data


def _without_breaks_in_cells(data: bytes) -> bytes:
    """Replace the line breaks within quoted cells by spaces, so that a line is a row."""
    if not any(line.count(b'"') % 2 for line in io.BytesIO(data)):
        return data
    return _QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", b" "), data)


def _read_decompressed(path: Path) -> bytes:
    """Read a file, and decompress it if it is gzip, bzip2, xz or a zip archive of one file."""
    with opened(path) as file:
        if isinstance(file, io.BufferedReader):
            check_size(path.name, path.stat().st_size, "bytes of text", _SIZE_REMEDY)
        data = _read_within_limits(file, path.name)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
            check_size(path.name, sum(member.file_size for member in members), "bytes of text", _SIZE_REMEDY)
            if len(members) == 1:
                return _read_within_limits(archive.open(members[0]), path.name)
        return data


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a file for reading bytes, through gzip, bzip2 or xz if need be. A failure becomes an ``InputError``."""
    try:
        with path.open("rb") as file:
            start = file.peek(16)
            opener = next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start)), None)
            yield file if opener is None else opener(file)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name the files in it") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}); copy or download it again") from None


def _read_within_limits(stream: Any, name: str) -> bytes:
    """Read a stream to its end, but stop as soon as the text or one line of it is over the limit."""
    content, line, rows = io.BytesIO(), 0, 0
    while block := stream.read(_BLOCK_BYTES):
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        line = line + len(block) if end < 0 else len(block) - end
        check_size(name, line, "bytes in one line", "it cannot be a table")
        check_size(name, content.tell() + len(block), "bytes of text", _SIZE_REMEDY)
        rows += max(block.count(b"\n"), block.count(b"\r"))
        check_size(name, rows, "rows", _SIZE_REMEDY)
        content.write(block)
    return content.getvalue()


def _unmarked_utf16(start: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark, and return its codec.

    In UTF-16 every other byte of Latin text is NUL. Half as many will do, to allow for other letters.
    """
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _as_utf8(data: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    """Recode text as UTF-8: by its byte-order mark or ``encoding``, or else from UTF-16, UTF-8 or Windows-1252."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data[:_PROBE_BYTES])
    if codec is None and b"\0" in data:
        raise InputError(f"{name} holds NUL bytes, so it is not a text table; give CSV, TSV, .xlsx or .h5ad")
    if codec is None and data.isascii():
        return data
    try:
        return data.decode(codec or "utf-8").lstrip("\ufeff").encode()
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known; try utf-8, cp1252, cp1250 or shift_jis") from None
    except UnicodeError as error:
        if codec:
            raise InputError(f"{name} is not valid {codec} ({error}); {_ENCODING_REMEDY}") from None
    if foreign := _NOT_WESTERN.search(data):
        line = data.count(b"\n", 0, foreign.start()) + 1
        raise InputError(
            f"{name}, line {line}: the encoding is neither UTF-8 nor Windows-1252 throughout; {_ENCODING_REMEDY}"
        )
    notes.append(f"{name} is not UTF-8 and was read as Windows-1252; if names look wrong, {_ENCODING_REMEDY}.")
    return data.decode("cp1252").encode()
