"""The manual's links and paths lead somewhere, and its training script runs."""

import re
from pathlib import Path

import pytest
import torch

from rids_torch import __version__

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_file_and_its_heading(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_file_that_is_named_exists(page):
    paths = re.findall(r"(?<![\w/])(?:rids_torch|scripts|tests)/[\w/-]*(?:\.\w+)?", page.read_text(encoding="utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_guide_for_contributors_maps_every_folder_of_the_package():
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    folders = [file.parent.name for file in (ROOT / "rids_torch").glob("*/__init__.py")]
    assert [folder for folder in folders if f"`{folder}/" not in guide] == []


def test_the_changelog_starts_with_this_version():
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)[0] == __version__


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_snippets_for_training_scripts_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs/training.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    true_weights = torch.tensor(names["study"].system.A.toarray())
    assert names["network"].b[0].item() == pytest.approx(0.5, abs=0.05)
    assert (names["network"].weight - true_weights).abs().max() < 0.1
    assert names["rest"].settled.all() and names["path"].shape == (4, 2, 20)
