"""``rids effects`` and a fit write their folders by one mechanism, and no output replaces an input."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.cli import main
from rids_torch.output.folder import OutputFolder, add_report

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def study(gene):
    counts = np.random.default_rng(len(gene)).poisson(200, (6, 12))
    table = pd.DataFrame(counts, columns=[f"G{n}" for n in range(12)])
    return table.assign(sample=[f"s{n}" for n in range(6)], perturbation=["control", f"{gene}_KO"] * 3)


@pytest.fixture(scope="module")
def results():
    return {"old": rt.differential_expression(study("G1")), "new": rt.differential_expression(study("G10"))}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if not file.name.startswith(".")}


def status(command):
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    return stopped.value.code


def test_whenever_effects_are_interrupted_the_folder_is_old_or_new_or_unfinished_and_can_be_replaced(
    results, monkeypatch
):
    """The folder is copied before each change to it, which is what a kill would leave."""
    for name, result in results.items():
        result.save(name)
    old, new, states = contents("old"), contents("new"), []
    Path("old/report.html").write_text("of the old effects")

    def with_snapshot(change):
        def call(*arguments, **options):
            states.append(shutil.copytree("old", f"state-{len(states)}"))
            return change(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, with_snapshot(getattr(os, name)))
        results["new"].save("old", force=True)
    assert contents("old") == new and len(states) > 15
    for state in states:
        found = contents(state)
        if found.pop("report.html", None):
            assert found == old
        assert "effects.json" not in found or found in (old, new)
        results["old"].save(state, force=True)
        assert contents(state) == old and {file.name for file in Path(state).glob(".*")} == {".lock"}


def test_a_failure_while_writing_leaves_the_old_effects(results, monkeypatch):
    results["old"].save("out")
    before = contents("out")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("rids_torch.output.effects_folder.write_side_files", full_disk)
    with pytest.raises(rt.InputError, match="No space"):
        results["new"].save("out", force=True)
    assert contents("out") == before


def test_effects_respect_the_lock_and_a_report_goes_only_beside_its_own_tables(results):
    with OutputFolder(Path("out")), pytest.raises(rt.InputError, match="is writing"):
        results["old"].save("out")
    results["new"].save("out")
    with pytest.raises(rt.InputError, match="replaced"):
        add_report(Path("out"), results["old"].info, results["old"].report)
    assert "report.html" not in contents("out")


def test_a_forced_fit_leaves_nothing_of_the_effects_that_were_there(results):
    results["old"].save("out")
    fitted = rt.fit(study("G10"), steps=1, out="out", force=True)
    assert "effects.json" not in contents("out") and not list(Path("out").glob("rids-*"))
    assert list(pd.read_table("out/perturbations.tsv")["perturbation"]) == list(fitted.perturbations["perturbation"])


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("a.tsv", "check a.tsv --write-design a.tsv --force"),
        ("a.tsv", "check link.tsv --write-design ./a.tsv --force"),
        ("a.tsv", "check other.tsv --design a.tsv --write-design a.tsv --force"),
        ("effects.tsv", "effects effects.tsv --out . --force"),
        ("effects.tsv", "effects other.tsv --gene-sets effects.tsv --out . --force"),
        ("edges.tsv", "fit other.tsv --prior edges.tsv --out . --force"),
        ("edges.tsv", "fit other.tsv --binding G1=edges.tsv --out . --force"),
        ("a.h5ad", "export run --adata a.h5ad --out a.h5ad --force"),
    ],
)
def test_no_command_replaces_its_input(name, command, capsys):
    for file in (name, "other.tsv"):
        study("G1").to_csv(file, sep="\t", index=False)
    Path("link.tsv").symlink_to(name)
    before = contents(".")
    assert status(command) == 2 and "is an input" in capsys.readouterr().err
    assert contents(".") == before


def test_a_result_remembers_its_inputs():
    study("G1").to_csv("effects.tsv", sep="\t", index=False)
    result = rt.differential_expression(rt.read("effects.tsv").select(np.arange(6)))
    for write in (lambda: result.save(".", force=True), lambda: result.report("effects.tsv")):
        with pytest.raises(rt.InputError, match="is an input"):
            write()


def test_a_table_of_ours_that_serves_as_the_design_stays(results):
    results["old"].save("out")
    before = contents("out")["samples.tsv"]
    other_counts = study("G10").drop(columns="perturbation")
    rt.differential_expression(other_counts, design="out/samples.tsv").save("out", force=True)
    assert contents("out")["samples.tsv"] == before != contents("out")["rids-samples.tsv"]


def test_a_name_stays_text_in_the_methods():
    name = "<b>dose</b> *mg* [x](y) _a_ cell_line"
    rt.differential_expression(study("G1").assign(**{name: [1.5, 2, 7, 4, 2, 1]}), covariate=name).save("out")
    written = "&#60;b&#62;dose&#60;/b&#62; &#42;mg&#42; &#91;x&#93;(y) &#95;a&#95; cell_line"
    assert written in Path("out/methods.md").read_text(encoding="utf-8")
