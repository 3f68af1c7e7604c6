"""Behaviour that all commands share: help, errors and imports."""

import io
import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import torch
import typer

import rids_torch as rt
from rids_torch.cli import app, main
from rids_torch.io.formats.options import ReadOptions
from rids_torch.settings import Settings

COMMANDS = typer.main.get_command(app).commands
DOCS = Path(__file__).parents[2] / "docs"


def flags(command):
    """Return the flags of a command that are not hidden, in the order of its help."""
    options = [option for option in COMMANDS[command].params if not getattr(option, "hidden", False)]
    return [name for option in options for name in option.opts if name.startswith("-")]


def test_version(rids):
    assert rids("--version") == (0, f"rids-torch {rt.__version__}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_and_the_docs_name_every_flag(rids, command):
    page = "".join(file.read_text(encoding="utf-8") for file in DOCS.rglob("*.md"))
    completed = rids(command, "--help")
    shown = re.sub(r"\x1b\[[\d;]*m", "", completed.out)
    assert completed.status == 0
    assert f"rids {command}" in page
    assert [flag for flag in flags(command) if flag not in shown or not re.search(rf"{flag}\b", page)] == []


def test_the_help_shows_the_classifier_flag_and_hides_its_earlier_name(rids):
    shown = rids("fit", "--help").out
    assert "-classifier" in shown and "judge" not in shown


def test_every_setting_is_a_flag_and_the_few_that_matter_come_first():
    reading, settings = ({"--" + f.name.replace("_", "-") for f in fields(kind)} for kind in (ReadOptions, Settings))
    assert reading | settings <= set(flags("fit"))
    assert reading <= set(flags("check"))
    known = {"--regulators", "--prior", "--gene-sets", "--binding", "--annotation", "--gold"}
    assert set(flags("fit")[:8]) == {"--out", "--design", *known}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"torch", "pandas", "numpy"}),
        (["check", "expression.tsv", "--gold", "gold.tsv"], {"torch"}),
        (["effects", "expression.tsv", "--out", "effects", "--force"], {"torch"}),
        (["evaluate", "weights.tsv", "--gold", "gold.tsv"], {"torch"}),
    ],
)
def test_light_commands_import_no_heavy_library(arguments, unwanted, small_study, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "rids_torch", *arguments]
    done = subprocess.run(
        command, cwd=shutil.copytree(small_study, tmp_path / "study"), capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted


def test_a_closed_pipe_is_quiet(small_study):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "rids_torch", "check", small_study / "expression.tsv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.tsv --out new", "absent.tsv"),
        ("fit DATA --out RUN", "--force"),
        ("fit DATA --out DATA", "is a file"),
        ("fit DATA --out new --preset best", "--preset is one of"),
        ("fit DATA --out new --steps 0", "--steps"),
        ("fit DATA --out new --device cuda:99", "no device 'cuda:99'"),
        ("fit DATA --out new --config absent.toml", "absent.toml"),
        ("check DATA --scale huge", "--scale is one of"),
        ("predict absent --perturb G1", "no finished run"),
        ("predict RUN --perturb G99", "G99"),
        ("suggest RUN -n 0", "1 or more"),
        ("report DATA", "no finished run"),
        ("export RUN --out network.png", ".graphml or .h5ad"),
        ("export RUN --out new.h5ad --adata DATA", "as .h5ad"),
        ("evaluate RUN --gold absent.tsv", "absent.tsv"),
        ("simulate --genes 5 --perturbations 9 --out new", "--perturbations"),
        ("simulate --genes 5 --perturbations 2 --graph ring --out new", "scale-free"),
    ],
)
def test_bad_input_is_one_line_and_status_2(rids, line, cause, small_study, unbroken_run, tmp_path):
    paths = {"DATA": small_study / "expression.tsv", "RUN": unbroken_run}
    status, out, err = rids(*(paths.get(word, word) for word in line.split()))
    assert (status, out) == (2, "")
    assert err.count("error: ") == 1
    assert cause in err.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_an_unknown_flag_is_status_2(rids):
    status, out, err = rids("fit", "data.tsv", "--out", "run", "--regulator", "tfs.txt")
    assert (status, out) == (2, "")
    assert "No such option" in err


def test_a_rank_names_itself_in_an_error(rids, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    assert rids("fit", "data.tsv", "--out", "run", "--device", "cuda:99").err.startswith("rank 1: error: there is no")


def printed_in(encoding, monkeypatch, *arguments):
    """Run the command, and return its exit status and what a console of that encoding shows."""
    console = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(sys, "stdout", console)
        main([str(argument) for argument in arguments])
    console.flush()
    return stop.value.code, console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_is_readable_on_a_narrow_console(command, encoding, monkeypatch):
    status, shown = printed_in(encoding, monkeypatch, *command.split(), "--help")
    assert status == 0
    assert "Usage" in shown
    assert not re.search(r"\\u|\?", shown)


def test_a_narrow_console_keeps_names_apart(fit_small, tmp_path, monkeypatch):
    study = rt.simulate(6, 6, degree=2, noise=0.01).expression
    fit_small(study.assign(IFNβ=study["G1"] + study["G2"], IFNbeta=study["G3"] + study["G4"]), out=tmp_path)
    status, shown = printed_in("cp1252", monkeypatch, "predict", tmp_path, "--perturb", "G1")
    assert status == 0
    assert shown.splitlines()[0].split("\t")[-2:] == [r"IFN\u03b2", "IFNbeta"]


def allocate_too_much():
    torch.empty(2**60, dtype=torch.uint8)


def fill_the_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")


def blame_a_file():
    try:
        allocate_too_much()
    except RuntimeError as error:
        raise rt.InputError("the run is damaged") from error


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (allocate_too_much, "out of memory"),
        (lambda: bytearray(2**60), "out of memory"),
        (blame_a_file, "out of memory"),
        (fill_the_gpu, "out of GPU memory"),
    ],
)
def test_running_out_of_memory_is_one_line_and_status_2(rids, failure, message, monkeypatch):
    monkeypatch.setattr("rids_torch.result.load", lambda run: failure())
    status, out, err = rids("suggest", "run")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith(f"error: {message};")


def test_a_bug_keeps_its_traceback(rids, monkeypatch):
    monkeypatch.setattr("rids_torch.result.load", lambda run: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError, match="size"):
        rids("suggest", "run")
