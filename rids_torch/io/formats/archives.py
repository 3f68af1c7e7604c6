"""Unpack a tar or zip archive of several files, such as GEO's archive of a file for each sample."""

from __future__ import annotations

import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.text.loading import opened

_WORKBOOK_PART = "[Content_Types].xml"  # which an .xlsx has, being a zip archive itself
_TAR_MARK = slice(257, 262)  # where a tar archive says "ustar"


def unpacked(path: Path, files: ExitStack) -> Path:
    """Return a temporary folder with an archive's files, which lasts while ``files`` is open. Any other path stays."""
    if not is_archive(path):
        return path
    folder, total = Path(files.enter_context(TemporaryDirectory()), path.name), 0
    try:
        for name, size, content in _members(path):
            parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part not in ("/", "..")]
            if parts and not any(part.startswith((".", "__MACOSX")) for part in parts):
                check_size(path.name, total := total + size, "bytes of text", "unpack it, and name the files to read")
                folder.joinpath(*parts).parent.mkdir(parents=True, exist_ok=True)
                folder.joinpath(*parts).write_bytes(content.read(size))
    except (OSError, EOFError, RuntimeError, zlib.error, tarfile.TarError, zipfile.BadZipFile) as error:
        raise InputError(f"the archive {path} cannot be unpacked ({error}); copy or download it again") from None
    if not folder.exists():
        raise InputError(f"the archive {path} holds no file")
    while folder.is_dir() and len(inside := list(folder.iterdir())) == 1:
        folder = inside[0]
    return folder


def is_archive(path: Path) -> bool:
    """Return whether a file is a tar archive, or a zip archive of several files that is no workbook or Zarr store."""
    if not path.is_file():
        return False
    with opened(path) as file:
        start = file.read(_TAR_MARK.stop)
    if start[_TAR_MARK] == b"ustar":
        return True
    if not (start.startswith(b"PK") and zipfile.is_zipfile(path)):
        return False
    with opened(path) as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    return len(names) > 1 and not any(name.endswith((_WORKBOOK_PART, ".zgroup", "zarr.json")) for name in names)


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    """Yield the name, the size and the content of each plain file. Links are skipped."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as zipped:
            yield from (
                (item.filename, item.file_size, zipped.open(item)) for item in zipped.infolist() if not item.is_dir()
            )
        return
    with tarfile.open(path) as tar:
        for member in tar:
            if member.isfile() and (content := tar.extractfile(member)):
                yield member.name, member.size, content
