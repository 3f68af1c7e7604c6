"""The API page is current, and the docstrings that it is made from are complete."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import rids_torch as rt

ROOT = Path(__file__).parents[1]
api_page = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/api_page.py")))
ENTRIES = [each for entry in api_page.public_api() for each in (entry, *entry.members)]


def names_in(section):
    return {name.strip(" *") for names, _ in api_page.items(section) for name in names.split(",")}


def omissions(entry):
    """List what a docstring lacks. A property needs only a summary, and a class may list its fields as attributes."""
    sections, signature = entry.sections, entry.signature
    found = [] if sections[""] else ["no summary"]
    if entry.kind == "property":
        return found
    arguments, attributes = names_in(sections.get("Args", "")), names_in(sections.get("Attributes", ""))
    found += [f"{name} is not documented" for name in signature.parameters if name not in arguments | attributes]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        found += [f"{name} is not an argument" for name in sorted(arguments - set(signature.parameters))]
    if entry.kind != "class" and signature.return_annotation != "None" and not {"Returns", "Yields"} & set(sections):
        found.append("no Returns")
    if ">>>" not in sections.get("Example", ""):
        found.append("no Example")
    return found


def test_the_page_is_current():
    is_current = api_page.PAGE.read_text(encoding="utf-8") == api_page.render()  # a diff of the two would be slow
    assert is_current, "docs/reference/api.md is out of date; run `python scripts/api_page.py`"


def test_the_page_has_every_public_name_and_nothing_inherited_from_a_library():
    names = {entry.name for entry in ENTRIES}
    assert {f"rt.{name}" for name in rt.__all__} - names == {"rt.Judge", "rt.plot", "rt.theory"}
    assert {"rt.theory.strengths", "Result.predict", "Result.edges", "EdgeClassifier.load"} <= names
    assert not {"Network.state_dict", "SteadyState.count", "InputError.add_note"} & names


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_the_docstring_is_complete(entry):
    assert omissions(entry) == []


def test_each_kind_of_omission_is_found():
    def scale(x, factor):
        """
        Args:
            x: the values,
                factor: a continued line, which documents nothing.
            by: an argument that was renamed.
        """

    assert omissions(api_page.Entry("scale", "function", scale)) == [
        "no summary",
        "factor is not documented",
        "by is not an argument",
        "no Returns",
        "no Example",
    ]
