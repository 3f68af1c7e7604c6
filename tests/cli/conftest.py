import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from rids_torch.cli import main


class Ended(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def rids(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Ended(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def fit_command(small_study):
    """The arguments that give ``unbroken_run``, in the folder ``run``."""
    files = [str(small_study / "expression.tsv"), "--gold", str(small_study / "gold.tsv")]
    return ["fit", *files, "--steps", "20", "--chunk", "4", "--device", "cpu", "--out", "run"]


@pytest.fixture
def signalled():
    """The script that runs the command and sends itself a signal on the way."""
    if sys.platform == "win32":
        pytest.skip("needs POSIX signals")
    return str(Path(__file__).with_name("signalled.py"))
