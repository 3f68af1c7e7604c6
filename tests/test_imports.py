"""Imports run one way: a layer uses only those before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rids_torch"
ORDER = [
    *("compat", "errors", "version", "wording", "stats", "settings", "runtime", "eigenvectors", "notes", "gene_names"),
    *("io.formats", "sheet", "data", "de", "propose.names", "io.layout", "io.knowledge", "propose", "io"),
    *("nn", "ranking", "training", "features", "classifier", "evidence", "simulation", "analysis", "paper", "theory"),
    *("train", "output"),
    *("effects", "evaluation", "result", "plot", "pipeline", "fitting", "cli"),
]
# Earlier layers that a layer must not use either. Detection only proposes a sheet, and nothing past the sheet guesses.
GUESSING = {"propose", "propose.names", "io.layout", "io"}
WALLS = {
    "de": {"io.formats"},
    "propose.names": {"data", "de"},
    "propose": {"data", "de"},
    **dict.fromkeys(["nn", "training", "features", "classifier", "analysis", "paper"], GUESSING),
    "evidence": {*GUESSING, "features", "classifier"},
    "train": {*GUESSING, "classifier", "evidence"},
}


def layers_used(source, package):
    """The layers that a file imports, however it spells the import. The package itself counts as ``cli``."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {layer_of(name) or "cli" for name in names if name.split(".")[0] == "rids_torch"}


def layer_of(module):
    """The innermost layer that holds a module, or None."""
    return max((layer for layer in ORDER if f"{module}.".startswith(f"rids_torch.{layer}.")), key=len, default=None)


def files_of(layer):
    modules = {file: ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts) for file in PACKAGE.rglob("*.py")}
    return [file for file, module in modules.items() if layer_of(module) == layer]


def test_every_file_is_in_a_layer_and_no_layer_is_empty():
    placed = {file for layer in ORDER for file in files_of(layer)}
    assert set(PACKAGE.rglob("*.py")) - placed == {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}
    assert [layer for layer in ORDER if not files_of(layer)] == []


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_from_no_later_one_and_through_no_wall(layer):
    later = set(ORDER[ORDER.index(layer) + 1 :]) | WALLS.get(layer, set())
    wrong = {}
    for file in files_of(layer):
        package = ".".join(file.relative_to(PACKAGE.parent).parent.parts)
        if used := layers_used(file.read_bytes(), package) & later:
            wrong[file.name] = used
    assert wrong == {}


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import rids_torch.io.read", "io"),
        ("from rids_torch import io", "io"),
        ("def late():\n    from rids_torch.io.read import read", "io"),
        ("from .. import read", "io"),
        ("from . import names", "io.formats"),
        ("import rids_torch as rt", "cli"),
        ("from rids_torch import fit", "cli"),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, layer):
    assert layers_used(source, "rids_torch.io.formats") == {layer}
