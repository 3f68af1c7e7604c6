import signal
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("name", "function", "call", "kept"),
    [
        ("SIGKILL", "os.fsync", 3, 1),  # the second checkpoint is written, but not yet in place
        ("SIGKILL", "rids_torch.output.folder.RunFolder._clear_checkpoints", 2, 3),
        ("SIGINT", "rids_torch.features.regression.message_passing.Block.update", 5, 0),
        ("SIGINT", "rids_torch.output.folder.write_board", 1, 3),
        ("SIGTERM", "rids_torch.training.adam.solve_adam", 3, 2),
    ],
)
def test_resume_after_a_signal_gives_the_unbroken_run(
    name, function, call, kept, rids, fit_command, signalled, unbroken_run, run_files, tmp_path
):
    command = [sys.executable, signalled, name, function, str(call), *fit_command]
    stopped = subprocess.run(command, capture_output=True, text=True, timeout=300)
    if name == "SIGKILL":
        assert stopped.returncode == -signal.SIGKILL
    else:
        assert stopped.returncode == 128 + signal.Signals[name]
        assert stopped.stderr.endswith("run the same command with --resume\n")
    assert "Traceback" not in stopped.stderr
    assert len(list(tmp_path.glob("run/rids-checkpoints/*.part"))) == kept

    assert rids(*fit_command, "--resume").status == 0
    assert run_files(tmp_path / "run") == run_files(unbroken_run)
    assert (tmp_path / "run/report.html").exists()
    assert not (tmp_path / "run/rids-checkpoints").exists()
