"""List all that a program can name in the package. Run as a script, record a release in a new folder of fixtures."""

import inspect
import json
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
import typer

import rids_torch as rt
from rids_torch.cli import app

FIXTURES = Path(__file__).parents[1] / "fixtures"
STUDY = FIXTURES / "release-3/study"
STUDY_FILES = {
    "design": STUDY / "samples.csv",
    "gene_map": STUDY / "genes.tsv",
    "prior": STUDY / "prior.tsv",
    "gene_sets": STUDY / "sets.gmt",
}
TABLES = ("edges", "effects", "interactions", "perturbations", "samples", "activities", "evidence")
MADE_BY_THE_PACKAGE = ("Dataset", "Result", "DifferentialExpression", "InputError")  # no program calls these


def fit_study(**options):
    return rt.fit(STUDY / "counts.tsv", **STUDY_FILES, steps=30, threads=1, **options)


def arguments_of(function):
    """Name each argument. One that may be given by position is listed by its name alone, and with its position."""
    names = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            names.append(parameter.name)
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            names.append(f"{parameter.name} at {position}")
    return names


def paths_in(record):
    """List the keys of nested dictionaries, joined by dots."""
    paths = list(record)
    for key, value in record.items():
        if isinstance(value, dict):
            paths += [f"{key}.{path}" for path in paths_in(value)]
    return paths


def members_of(value):
    if inspect.ismodule(value):
        return list(value.__all__)
    if not inspect.isclass(value) or issubclass(value, Exception):
        return []
    inherited = set(dir(torch.nn.Module)) - {"forward"}
    return [name for name in dir(value) if not name.startswith("_") and name not in inherited]


def interface(result):
    """Map each place, such as ``Result``, ``fit()``, ``rids fit`` or ``table edges``, to the names that it offers."""
    places = {"rt": list(rt.__all__)}
    for name in rt.__all__:
        value = getattr(rt, name)
        places[name] = members_of(value)
        if callable(value) and name not in MADE_BY_THE_PACKAGE:
            places[f"{name}()"] = arguments_of(value)
        for member in places[name]:
            if inspect.isfunction(function := getattr(value, member)):
                places[f"{name}.{member}()"] = arguments_of(function)
    for name, command in typer.main.get_command(app).commands.items():
        places[f"rids {name}"] = [flag for parameter in command.params for flag in parameter.opts]
    for name in TABLES:
        places[f"table {name}"] = list(getattr(result, name))
    places["run.json"] = paths_in(result.info)
    return {place: names for place, names in places.items() if names}


def record_release(folder):
    """Save the interface, a run, its predictions, and modules with what they compute."""
    folder.mkdir()
    result = fit_study(top=300)  # which keeps the files small
    with TemporaryDirectory() as scratch:
        result.save(scratch)
        shutil.copytree(scratch, folder / "run", ignore=shutil.ignore_patterns("events.*", ".lock"))
    lines = [f" {json.dumps(place)}: {json.dumps(names)}" for place, names in interface(result).items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    result.predict(["ZNF1", "ZNF1=0.5x"]).to_csv(folder / "predictions.tsv", sep="\t")

    model = result.to_model()
    networks, x = [result.network, model.network], model.controls.detach()
    clamp = torch.full_like(x[:1], torch.nan).index_fill(1, torch.tensor([0]), 0)
    with torch.no_grad():
        modules = {"networks": networks, "x": x, "productions": [network(x) for network in networks]}
        modules |= {"model": model, "clamp": clamp, "steady_state": model(clamp).x}
    modules |= {"loss": rt.RobustLoss(0.1), "optimizer": rt.ProximalAdam(model.parameter_groups(rho=0.1))}
    torch.save(modules, folder / "modules.pt")


if __name__ == "__main__":
    record_release(FIXTURES / f"release-{int(sys.argv[1])}")
