"""The examples in the docstrings run, and print what they show."""

import doctest
import inspect
import warnings
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import rids_torch as rt

PACKAGE = Path(rt.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text(encoding="utf-8")
]


@pytest.fixture(scope="module")
def given():
    """What every example may use without defining it."""
    study = rt.simulate(12, 9, degree=2, noise=0.02, signed=True)
    classifier, handed = rt.EdgeClassifier.load(), []
    classifier.register_forward_pre_hook(lambda module, inputs: handed.extend(inputs))
    with warnings.catch_warnings(action="ignore"):
        return {"study": study, "result": rt.fit(study.expression, classifier=classifier), "features": handed[0]}


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_of_a_module(module, given, tmp_path_factory, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # A public class gives its public path as its module, so doctest would take it for an import.
    names = [name for name, home in rt._HOMES.items() if f"rids_torch.{home}" == module]
    classes = {getattr(rt, name) for name in names if inspect.isclass(getattr(rt, name))}
    finder = doctest.DocTestFinder()
    found = finder.find(import_module(module), globs={})
    found += [example for cls in classes for example in finder.find(cls, module=False, globs={})]
    for example in found:
        if example.examples:
            monkeypatch.chdir(tmp_path_factory.mktemp("example"))
            example.globs = {"rt": rt, "np": np, "pd": pd, "torch": torch} | deepcopy(given)
            runner.run(example)
    assert runner.tries and not runner.failures
