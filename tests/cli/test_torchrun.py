import socket
import subprocess
import sys

import pandas as pd
import typer
from torch.distributed.run import parse_args

import rids_torch as rt
from rids_torch.cli import app


def torchrun():
    """Return Python's arguments for torchrun with two ranks, on a free port."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]


def assert_same_network(folder, expected):
    actual, reference = rt.load(folder), rt.load(expected)
    pd.testing.assert_frame_equal(actual.edges, reference.edges, rtol=1e-4, atol=1e-6)
    pd.testing.assert_frame_equal(actual.predict("G1+G2"), reference.predict("G1+G2"), rtol=1e-4)


def test_two_ranks_give_the_result_of_one_process_and_print_once(rids, fit_command, unbroken_run, tmp_path):
    command = [sys.executable, *torchrun(), "-m", "rids_torch", *fit_command]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Report:") == done.stderr.count("12 genes, 10 samples") == 1
    assert done.stderr.count("warning: training did not converge") == 1
    assert len(list(tmp_path.glob("run/events.*"))) == 2
    assert_same_network(tmp_path / "run", unbroken_run)


def test_a_killed_rank_stops_the_job_and_one_process_finishes_it(
    rids, fit_command, forked_python, signal_script, tmp_path
):
    # The second rank dies as it starts the fourth chunk.
    script = [signal_script, "SIGKILL", "rids_torch.training.per_gene._train_chunk", "2"]
    forked_ranks = ["--start-method=fork", "--run-path"]  # so that they need not import PyTorch again
    status, stderr = forked_python(*torchrun(), *forked_ranks, *script, *fit_command, "--chunk=3")
    assert status != 0
    assert "--resume" in stderr
    assert sorted(part.name for part in tmp_path.glob("run/*/*.part")) == ["chunk-0.part", "chunk-1.part"]

    assert rids(*fit_command, "--chunk=3", "--resume").status == 0
    assert rids(*fit_command, "--chunk=3", "--out=whole").status == 0
    assert_same_network(tmp_path / "run", tmp_path / "whole")


def test_torchrun_takes_no_flag_of_fit_for_an_abbreviation_of_its_own():
    flags = [name for flag in typer.main.get_command(app).commands["fit"].params for name in flag.opts]
    assert parse_args(["-m", "rids_torch", "fit", *flags]).training_script_args == ["fit", *flags]
