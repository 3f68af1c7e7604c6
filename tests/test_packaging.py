import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import rids_torch as rt

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def imports(file):
    nodes = list(ast.walk(ast.parse(file.read_bytes())))
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize("name", rt.__all__)
def test_every_public_name_is_there_and_documented(name):
    assert getattr(rt, name).__doc__


def test_a_type_checker_sees_each_public_name_and_no_other(tmp_path):
    pytest.importorskip("mypy")
    lines = ["import rids_torch as rt", *(f"reveal_type(rt.{name})" for name in rt.__all__), "rt.fitt"]
    (tmp_path / "use.py").write_text("\n".join(lines))
    # Other libraries are left unread, for speed.
    command = [sys.executable, "-m", "mypy", "--no-site-packages"]
    command += ["--ignore-missing-imports", "--follow-imports=silent"]
    env = os.environ | {"MYPYPATH": str(ROOT)}
    output = subprocess.run([*command, "use.py"], cwd=tmp_path, env=env, capture_output=True, text=True).stdout
    types = dict(zip(rt.__all__, re.findall('Revealed type is "(.*)"', output), strict=True))
    assert [name for name, kind in types.items() if kind == "Any"] == []
    assert output.count("error:") == 1
    assert 'no attribute "fitt"' in output


def test_a_type_checker_and_the_program_find_a_name_in_the_same_module():
    tree = ast.parse(Path(rt.__file__).read_bytes())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    static = {}
    exec(ast.unparse(block.body), {}, static)
    assert static == {name: getattr(rt, name) for name in rt.__all__}
    assert set(rt._HOMES) == set(rt.__all__)


def test_theory_is_a_module_to_import():
    assert import_module("rids_torch.theory") is rt.theory


def test_no_message_installs_the_package_by_its_name_which_is_not_published():
    files = (ROOT / "rids_torch").rglob("*.py")
    assert [file.name for file in files if re.search(r"pip install \W*rids", file.read_text(encoding="utf-8"))] == []


def test_every_library_has_a_floor_for_the_test_of_the_oldest_versions():
    lines = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["h5ad"]
    assert [line for line in lines if ">=" not in line] == []


def test_every_library_that_the_package_imports_is_declared():
    extras = PROJECT["optional-dependencies"]
    declared = {Requirement(line).name for line in PROJECT["dependencies"] + extras["h5ad"] + extras["plot"]}
    used = {name.split(".")[0] for file in (ROOT / "rids_torch").rglob("*.py") for name in imports(file)}
    distributions, third_party = packages_distributions(), used - sys.stdlib_module_names - {"rids_torch"}
    assert {
        name for name in third_party if not declared & set(map(canonicalize_name, distributions.get(name, [name])))
    } == set()


def test_the_tested_versions_lie_within_the_stated_ranges():
    lines = (ROOT / "scripts/tested-versions.txt").read_text().splitlines()[1:]
    tested = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    extras = [line for extra in ("h5ad", "test", "lint") for line in PROJECT["optional-dependencies"][extra]]
    wanted = [Requirement(line) for line in PROJECT["dependencies"] + extras if not line.startswith(PROJECT["name"])]
    assert [str(each) for each in wanted if not each.specifier.contains(tested[each.name])] == []
