import signal

import pytest


@pytest.mark.parametrize(
    ("name", "function", "call", "checkpoints"),
    [
        ("SIGKILL", "os.fsync", 3, 1),  # the second checkpoint is written, but not yet in place
        ("SIGKILL", "rids_torch.output.run_folder.RunFolder._clear_checkpoints", 2, 4),
        ("SIGINT", "rids_torch.features.regression.message_passing.Block.update", 5, 0),
        ("SIGINT", "rids_torch.output.run_folder.write_events", 1, 4),
        ("SIGTERM", "rids_torch.paper.solvers.dispatch.solve_adam", 3, 2),
    ],
)
def test_resume_after_a_signal_gives_the_same_run_as_no_interruption(
    name,
    function,
    call,
    checkpoints,
    rids,
    fit_command,
    forked_python,
    signal_script,
    unbroken_run,
    run_files,
    tmp_path,
):
    status, stderr = forked_python(signal_script, name, function, str(call), *fit_command)
    if name == "SIGKILL":
        assert status == -signal.SIGKILL
    else:
        assert status == 128 + signal.Signals[name]
        assert stderr.endswith("run the same command with --resume\n")
    assert "Traceback" not in stderr
    assert len(list(tmp_path.glob("run/rids-checkpoints/*.part"))) == checkpoints

    assert rids(*fit_command, "--resume").status == 0
    assert run_files(tmp_path / "run") == run_files(unbroken_run)
    assert (tmp_path / "run/report.html").exists()
    assert not (tmp_path / "run/rids-checkpoints").exists()
