"""``rids effects``, and the tables that it shares with a fit."""

import subprocess
import sys

import pandas as pd
import pytest

import rids_torch as rt


def test_it_gives_the_tables_of_a_fit_without_importing_torch(small_study, unbroken_run, tmp_path):
    program = "import sys\nfrom rids_torch.cli import main\ntry: main()\nfinally: print('torch' in sys.modules)"
    command = [sys.executable, "-c", program, "effects", small_study / "expression.tsv", "--out", tmp_path]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout.endswith("False\n")
    for name in ("effects.tsv", "samples.tsv", "perturbations.tsv"):
        assert (tmp_path / name).read_bytes() == (unbroken_run / name).read_bytes()


def test_it_replaces_only_its_own_files_and_only_when_forced(rids, small_study, run_copy, tmp_path):
    command = "effects", small_study / "expression.tsv", "--out"
    (tmp_path / "samples.tsv").write_text("mine")
    assert rids(*command, ".").status == 0 and "--force" in rids(*command, ".").err
    assert "rids-samples.tsv" in rids(*command, ".", "--force").out
    assert sorted(path.name for path in tmp_path.glob("*samples.tsv")) == ["rids-samples.tsv", "samples.tsv"]
    assert (tmp_path / "samples.tsv").read_text() == "mine"
    assert "holds a fit" in rids(*command, run_copy, "--force").err


def test_a_run_whose_sheet_was_edited_loads_and_keeps_the_edit(fit_small, run_copy):
    (run_copy / "samples.tsv").write_text("edited")
    assert len(rt.load(run_copy).samples) == 10
    fit_small(out=run_copy, force=True)
    assert (run_copy / "samples.tsv").read_text() == "edited" and len(
        pd.read_table(run_copy / "rids-samples.tsv")
    ) == 10


@pytest.mark.parametrize(
    "flags", [("--batch", "day,sex"), ("--batch", "day", "--batch", "sex"), ("--covariate", "sex")]
)
def test_flags_may_be_repeated(rids, small_study, flags):
    table = pd.concat([pd.read_table(small_study / "expression.tsv")] * 4)
    table.assign(day=[1] * 20 + [2] * 20, sex=([1] * 10 + [2] * 10) * 2).to_csv("study.csv", index=False)
    printed = rids("check", "study.csv", *flags).out
    assert printed.startswith("12 genes") and "adjusted for: sex" in printed
