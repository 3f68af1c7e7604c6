"""Imports run one way: a room uses only those before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rids_torch"
ORDER = [
    *("errors", "version", "wording", "parallel", "settings"),
    *("formats", "study", "model", "solvers", "evidence", "judge", "simulation", "analysis", "theory"),
    *("output", "evaluation", "result", "fitting", "cli"),
]


def rooms_used(source, package):
    """However an import is spelt. The front door leads to every room, and counts as ``cli``."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    rooms = set()
    for name in names:
        top, room, *_ = f"{name}.".split(".")
        if top == "rids_torch":
            rooms.add(room if room in ORDER else "cli")
    return rooms


def files_of(room):
    return [*PACKAGE.glob(f"{room}.py"), *PACKAGE.glob(f"{room}/**/*.py")]


def test_every_file_is_in_a_room_and_no_room_is_empty():
    housed = {file for room in ORDER for file in files_of(room)}
    assert set(PACKAGE.rglob("*.py")) - housed == {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}
    assert [room for room in ORDER if not files_of(room)] == []


@pytest.mark.parametrize("room", ORDER)
def test_a_room_imports_from_no_later_one(room):
    later = set(ORDER[ORDER.index(room) + 1 :])
    wrong = {}
    for file in files_of(room):
        package = ".".join(file.relative_to(PACKAGE.parent).parent.parts)
        if used := rooms_used(file.read_bytes(), package) & later:
            wrong[file.name] = used
    assert wrong == {}


@pytest.mark.parametrize(
    ("source", "room"),
    [
        ("import rids_torch.study.read", "study"),
        ("from rids_torch import study", "study"),
        ("def late():\n    from rids_torch.study.read import read", "study"),
        ("from ..study import read", "study"),
        ("from . import names", "formats"),
        ("import rids_torch as rt", "cli"),
        ("from rids_torch import fit", "cli"),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, room):
    assert rooms_used(source, "rids_torch.formats") == {room}
