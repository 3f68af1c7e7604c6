import json
import pickle

import pandas as pd
import pytest
import torch

import rids_torch as rt
from rids_torch.io.formats.writing import digest
from rids_torch.output.run import FORMAT

FILES = ("run.json", "model.safetensors", "edges.tsv", "effects.tsv")


def edit_record(run, change):
    info = json.loads((run / "run.json").read_bytes())
    change(info)
    (run / "run.json").write_text(json.dumps(info))


@pytest.mark.parametrize("options", [{"response": "spline", "b": "shared"}, {"preset": "paper-yeast"}, {"fdr": 0.0}])
def test_a_saved_run_comes_back_the_same(fit_small, tmp_path, options):
    result = fit_small(chunk=12, **options)
    result.save(tmp_path)
    loaded = rt.load(tmp_path)
    assert loaded.info == result.info
    pd.testing.assert_frame_equal(loaded.edges, result.edges)
    pd.testing.assert_frame_equal(loaded.steady_states, result.steady_states)
    pd.testing.assert_frame_equal(loaded.predict("G1+G2"), result.predict("G1+G2"), check_exact=True)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "one digit"])
def test_a_damaged_file_is_refused_by_name(run_copy, name, damage):
    file = run_copy / name
    content = file.read_bytes()
    file.unlink()
    if damage != "missing":
        file.write_bytes({"empty": b"", "cut": content[:-20], "one digit": content.replace(b"1", b"3", 1)}[damage])
    with pytest.raises(rt.InputError, match=name):
        rt.load(run_copy)


@pytest.mark.parametrize("key", ["format", "files", "settings", "warnings"])
def test_a_record_that_lacks_a_section_is_refused(run_copy, key):
    edit_record(run_copy, lambda info: info.pop(key))
    with pytest.raises(rt.InputError, match=r"run.json is damaged"):
        rt.load(run_copy)


def test_the_layout_of_the_record_does_not_matter(run_copy, unbroken_run):
    edit_record(run_copy, lambda info: info.update(settings=dict(sorted(info["settings"].items()))))
    assert rt.load(run_copy).info == rt.load(unbroken_run).info


def test_a_newer_format_is_refused(run_copy):
    edit_record(run_copy, lambda info: info.update(format=FORMAT + 1))
    with pytest.raises(rt.InputError, match=f"format {FORMAT + 1}.*upgrade"):
        rt.load(run_copy)


def test_a_pickle_in_place_of_the_model_is_not_run(run_copy, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (run_copy / "model.safetensors").write_bytes(pickle.dumps(Marker()))
    edit_record(run_copy, lambda info: info["files"].update({FILES[1]: digest(run_copy / FILES[1])}))
    with pytest.raises(rt.InputError, match="damaged"):
        rt.load(run_copy)
    assert not (tmp_path / "ran").exists()


def test_a_custom_response_loads_without_its_code(fit_small, tmp_path):
    class Custom(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.log_knee = torch.nn.Parameter(torch.zeros(()))

        def forward(self, x):
            return x / (self.log_knee.exp() + x)

    result = fit_small(response=Custom(), out=tmp_path, chunk=12)
    expected = result.predict("G1+G2")
    pd.testing.assert_frame_equal(rt.load(tmp_path, response=Custom()).predict("G1+G2"), expected)
    del Custom.forward
    pd.testing.assert_frame_equal(rt.load(tmp_path).predict("G1+G2"), expected, atol=1e-3)
