"""Archives: what their errors say, and their limits."""

import io
import tarfile
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.io.formats.limits import LIMITS

SAMPLES = ["WT_1", "WT_2", "G1_KO_1", "G1_KO_2"]


def archive(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as zipped:
            for name, content in files.items():
                zipped.writestr(name, content)
        return path
    with tarfile.open(path, "w") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return path


def test_a_tar_that_ends_in_a_workbook_is_no_zip(tmp_path):
    files = {}
    for number, sample in enumerate(SAMPLES):
        counts = pd.DataFrame({"gene": [f"G{n}" for n in range(30)], "count": range(100 + number, 130 + number)})
        counts.to_excel(workbook := io.BytesIO(), index=False)
        files[f"{sample}.xlsx"] = workbook.getvalue()
    assert rt.read(archive(tmp_path / "raw.tar", files)).values.shape == (4, 30)


@pytest.mark.parametrize("name", ["raw.tar", "raw.zip"])
def test_an_error_names_the_archive_and_no_temporary_folder(name, tmp_path):
    path = archive(tmp_path / name, {"a.tsv": b"%PDF", "b.tsv": b"%PDF"})
    with pytest.raises(rt.InputError) as raised:
        rt.read(path)
    assert str(raised.value).startswith(str(path / "a.tsv"))


@pytest.mark.parametrize("name", ["raw.tar", "raw.zip"])
def test_too_many_files_are_refused(name, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "files in an archive", 3)
    with pytest.raises(rt.InputError, match="limit of 3 files"):
        rt.read(archive(tmp_path / name, dict.fromkeys(SAMPLES, b"")))


def test_a_full_disk_is_not_blamed_on_the_download(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    path = archive(tmp_path / "raw.tar", {"a.tsv": b"x"})
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(rt.InputError, match=r"No space.*TMPDIR"):
        rt.read(path)
