import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import rids_torch as rt

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
ROOMS = ["data", "model", "solvers", "analysis", "output", "fitting", "cli"]


def imports(file):
    nodes = list(ast.walk(ast.parse(file.read_bytes())))
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize("name", rt.__all__)
def test_every_public_name_is_there_and_documented(name):
    assert getattr(rt, name).__doc__


@pytest.mark.parametrize("room", ROOMS)
def test_imports_run_one_way(room):
    later = tuple(f"rids_torch.{other}" for other in ROOMS[ROOMS.index(room) + 1 :])
    files = (ROOT / "rids_torch" / room).rglob("*.py")
    assert [(file.name, name) for file in files for name in imports(file) if name.startswith(later)] == []


def test_every_library_that_the_package_imports_is_declared():
    declared = {Requirement(line).name for line in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["h5ad"]}
    used = {name.split(".")[0] for file in (ROOT / "rids_torch").rglob("*.py") for name in imports(file)}
    homes, foreign = packages_distributions(), used - sys.stdlib_module_names - {"rids_torch"}
    assert {name for name in foreign if not declared & set(map(canonicalize_name, homes.get(name, [name])))} == set()


def test_the_tested_versions_lie_within_the_stated_ranges():
    lines = (ROOT / "scripts/tested-versions.txt").read_text().splitlines()[1:]
    tested = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    extras = [line for extra in ("h5ad", "test", "lint") for line in PROJECT["optional-dependencies"][extra]]
    wanted = [Requirement(line) for line in PROJECT["dependencies"] + extras if not line.startswith(PROJECT["name"])]
    assert [str(each) for each in wanted if not each.specifier.contains(tested[each.name])] == []
