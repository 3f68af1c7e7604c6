"""A file's content as UTF-8 text, however it was packed and encoded."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.workbook import sheet_as_text

HDF5 = b"\x89HDF\r\n\x1a\n"
_SMALLER = "keep fewer genes, or save single cells as .h5ad, which is streamed"
_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FOREIGN = {
    HDF5: "an HDF5 file; only expression data can be one, and it must not be compressed as a whole",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as a plain .xlsx or as CSV",
    b"%%MatrixMarket": "a Matrix Market file; only expression data can be one, named *.mtx or *.mtx.gz",
    b"PAR1": "a Parquet file; save it as CSV, or load it with pandas and pass the DataFrame",
    b"X\n\0\0\0": "an R object; write its table with write.csv, or its cells as .h5ad",
    b"RDX3\n": "an R workspace; write its table with write.csv, or its cells as .h5ad",
    b"%PDF": "a PDF; give the table as CSV, TSV or .xlsx",
}
# Western text has lone accented letters. Runs of them mean another alphabet, and the last pattern is UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5\xce\xcf][\x80-\xbf]")
_RECODE = "save it as UTF-8, or give --encoding for an expression or design file"
_BLOCK = 2**22  # bytes read between checks of the limits
_PROBE = 400  # bytes searched for the NULs of unmarked UTF-16


def load_text(path: Path, options: ReadOptions, notes: list[str]) -> bytes:
    """UTF-8 with Unix line ends. The content tells the format; the extension plays no part."""
    data = _unpacked(path)
    if data.startswith(b"PK\x03\x04"):
        return sheet_as_text(data, path.name, options.sheet, notes)
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}")
    data = _as_utf8(data, path.name, options.encoding, notes)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _unpacked(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            opener = next((opener for magic, opener in _PACKED.items() if start.startswith(magic)), None)
            if opener is None:
                check_size(path.name, path.stat().st_size, "bytes of text", _SMALLER)
                data = _bounded(file, path.name)
            else:
                data = _bounded(opener(file), path.name)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
            check_size(path.name, sum(member.file_size for member in members), "bytes of text", _SMALLER)
            if len(members) == 1:
                return _bounded(archive.open(members[0]), path.name)
        return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name the files in it") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}); copy or download it again") from None


def _bounded(stream: Any, name: str) -> bytes:
    """Read to the end, but stop as soon as the text or one line of it is over the limit."""
    content, line, rows = io.BytesIO(), 0, 0
    while block := stream.read(_BLOCK):
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        line = line + len(block) if end < 0 else len(block) - end
        check_size(name, line, "bytes in one line", "it cannot be a table")
        check_size(name, content.tell() + len(block), "bytes of text", _SMALLER)
        rows += max(block.count(b"\n"), block.count(b"\r"))
        check_size(name, rows, "rows", _SMALLER)
        content.write(block)
    return content.getvalue()


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16 every other byte of Latin text is NUL. Half as many will do, to allow for other letters."""
    if start.count(0) <= len(start) / 4:
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _as_utf8(data: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data[:_PROBE])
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
            raise InputError(f"{name} is not valid {codec} ({error}); {_RECODE}") from None
    if foreign := _NOT_WESTERN.search(data):
        line = data.count(b"\n", 0, foreign.start()) + 1
        raise InputError(f"{name}, line {line}: the encoding is neither UTF-8 nor Windows-1252 throughout; {_RECODE}")
    notes.append(f"{name} is not UTF-8 and was read as Windows-1252; if names look wrong, {_RECODE}.")
    return data.decode("cp1252").encode()
