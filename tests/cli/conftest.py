import multiprocessing
import runpy
import sys
from pathlib import Path

import pytest


@pytest.fixture
def fit_command(small_study):
    """The arguments that give ``unbroken_run``, in the folder ``run``."""
    files = [str(small_study / "expression.tsv"), "--gold", str(small_study / "gold.tsv")]
    return ["fit", *files, "--steps", "20", "--chunk", "4", "--device", "cpu", "--out", "run"]


@pytest.fixture
def signal_script():
    """The path of the script that runs the command and sends itself a signal partway through."""
    if sys.platform == "win32":
        pytest.skip("needs POSIX signals")
    return str(Path(__file__).with_name("run_and_signal.py"))


@pytest.fixture
def forked_python(tmp_path_factory):
    """A function that runs a script, or ``-m`` and a module, in a new process, and returns its status and stderr.

    The process is forked from a server that has already imported PyTorch, which takes longer than a small fit.
    """
    if sys.platform == "win32":
        pytest.skip("needs fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["rids_torch.cli", "rids_torch.fitting.fit", "torch._dynamo"])

    def run(*arguments):
        stderr = tmp_path_factory.mktemp("forked") / "stderr"
        given = {"ARGUMENTS": list(arguments), "STDERR": stderr}
        process = context.Process(target=runpy.run_path, args=(str(Path(__file__).with_name("forked.py")), given))
        process.start()
        process.join(timeout=600)
        status = process.exitcode
        process.kill()
        assert status is not None, "the process did not end in time"
        return status, stderr.read_text(encoding="utf-8")

    return run
