"""Unpack a tar or zip archive of several files, such as GEO's archive of a file for each sample."""

from __future__ import annotations

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.text.loading import opened

_WORKBOOK_PART = "[Content_Types].xml"  # which an .xlsx has, being a zip archive itself
_TAR_MARK = slice(257, 262)  # where a tar archive says "ustar"
_REMEDY = "unpack it, and name the files to read"


def unpacked(path: Path, files: ExitStack) -> Path:
    """Return a temporary folder with an archive's files, which lasts while ``files`` is open. Any other path stays."""
    if not is_archive(path):
        return path
    temporary = Path(files.enter_context(TemporaryDirectory()))
    files.enter_context(_named_as_archive(temporary, path))
    folder, total = temporary / path.name, 0
    for name, size, read in _members(path):
        parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part not in ("/", "..")]
        if parts and not any(part.startswith((".", "__MACOSX")) for part in parts):
            check_size(path.name, total := total + size, "bytes of text", _REMEDY)
            _write(folder.joinpath(*parts), read(), path)
    if not folder.exists():
        raise InputError(f"the archive {path} holds no file")
    while folder.is_dir() and len(inside := list(folder.iterdir())) == 1:
        folder = inside[0]
    return folder


def is_archive(path: Path) -> bool:
    """Return whether a file is a tar archive, or a zip archive of several files that is no workbook or Zarr store."""
    if not path.is_file():
        return False
    if _is_tar(path):
        return True
    with opened(path) as file:
        if file.read(2) != b"PK" or not zipfile.is_zipfile(path):
            return False
    with opened(path) as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if any(name.endswith((_WORKBOOK_PART, ".zgroup", "zarr.json")) for name in names):
        return False
    check_size(path.name, len(archive.namelist()), "files in an archive", _REMEDY)
    return len(names) > 1


def _members(path: Path) -> Iterator[tuple[str, int, Callable[[], bytes]]]:
    """Yield each plain file's name and size, and a function that reads it. Links are skipped."""

    def reader(open_member: Callable[[Any], Any], member: Any, size: int) -> Callable[[], bytes]:
        def read() -> bytes:
            with _reporting_damage(path):
                return open_member(member).read(size)

        return read

    with _reporting_damage(path):
        if not _is_tar(path):
            with zipfile.ZipFile(path) as zipped:
                for item in zipped.infolist():
                    if not item.is_dir():
                        yield item.filename, item.file_size, reader(zipped.open, item, item.file_size)
            return
        with tarfile.open(path) as tar:
            listed = 0
            for number, member in enumerate(tar, 1):  # first, so that an archive past a limit unpacks nothing
                check_size(path.name, number, "files in an archive", _REMEDY)
                check_size(path.name, listed := listed + member.size, "bytes of text", _REMEDY)
            for member in tar:
                if member.isfile():
                    yield member.name, member.size, reader(tar.extractfile, member, member.size)


def _is_tar(path: Path) -> bool:
    """Tell a tar archive by its start. One that ends in a workbook would also pass for a zip archive."""
    with opened(path) as file:
        return file.read(_TAR_MARK.stop)[_TAR_MARK] == b"ustar"


def _write(file: Path, content: bytes, archive: Path) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{archive} cannot be unpacked to the temporary folder ({error.strerror}); if that is full, free some "
            "space or set TMPDIR to another, or else unpack the archive yourself"
        ) from None


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"the archive {path} cannot be unpacked ({error}); copy or download it again") from None


@contextmanager
def _named_as_archive(temporary: Path, archive: Path) -> Iterator[None]:
    """Make an error name an unpacked file as ``raw.tar/file``, and not by its temporary folder."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(str(temporary / archive.name), str(archive)),)
        raise
