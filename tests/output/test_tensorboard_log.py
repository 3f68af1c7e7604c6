import os
import socket
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from tensorboard.util.tensor_util import make_ndarray

import rids_torch as rt
from rids_torch.output.tensorboard_log import EventWriter
from rids_torch.training import per_gene as training


def curve(events, tag):
    return [(point.step, point.value) for point in events.Scalars(tag)]


def test_the_events_hold_the_whole_run(unbroken_run):
    result, events = rt.load(unbroken_run), EventAccumulator(str(unbroken_run)).Reload()
    info, last = result.info, {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    expected = {
        "effects/responding": result.perturbations["responding"].sum(),
        "effects/perturbations_flagged": sum(map(bool, result.perturbations["flag"])),
        "loss/total": info["convergence"]["objective"],
        "through/edges": info["convergence"]["nonzero_weights"],
        "convergence/converged_share": info["convergence"]["genes_converged"] / 12,
        "steady_state/settled_share": info["steady_state"]["settled"] / 10,
        "steady_state/residual": info["steady_state"]["residual"],
        "steady_state/distance": info["steady_state"]["distance"],
        "accuracy/auroc": info["accuracy"]["auroc"],
        "accuracy/aupr": info["accuracy"]["aupr"],
    }
    assert {tag: last[tag] for tag in expected} == pytest.approx(expected, rel=1e-5)
    assert last["loss/residual"] + last["loss/l1"] + last["loss/l2"] == pytest.approx(last["loss/total"])
    assert 0 < last["convergence/gap"] <= info["convergence"]["gap"]
    assert events.Histograms("network/weights")[0].histogram_value.num == last["through/edges"]
    assert events.Histograms("network/b1")[0].histogram_value.sum == pytest.approx(result.network.b.sum().item())

    true, false, _, missed, precision, recall = make_ndarray(events.Tensors("accuracy/pr_curve")[0].tensor_proto)
    np.testing.assert_allclose(precision, true / (true + false), atol=1e-5)
    np.testing.assert_allclose(recall, true / (true + missed), atol=1e-5)
    assert recall[0] == 1 > recall[-1]

    hparams = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]).hparams
    assert set(hparams) == {name for name, value in info["settings"].items() if value is not None}
    assert (hparams["steps"].number_value, hparams["solver"].string_value) == (20, "adam")


def test_tensorboard_sees_one_run_during_and_after_the_fit(fit_small, tmp_path, monkeypatch):
    watcher, seen, tell = EventAccumulator(str(tmp_path)), [], training._tell

    def watched(*arguments):
        tell(*arguments)
        seen.append(len(watcher.Reload().Scalars("live/loss")))

    monkeypatch.setattr(training, "_tell", watched)
    fit_small(out=tmp_path)
    assert 0 < seen[0] < seen[1] < seen[2]
    assert watcher.Reload().Scalars("loss/total")
    assert curve(EventAccumulator(str(tmp_path)).Reload(), "live/loss") == curve(watcher, "live/loss")
    assert {file.parent for file in tmp_path.rglob("*tfevents*")} == {tmp_path}


def test_event_files_do_not_name_the_machine(unbroken_run):
    names = [file.name for file in unbroken_run.glob("*tfevents*")]
    assert names
    assert all(socket.gethostname() not in name.split(".") for name in names)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_an_error_in_the_caller(tmp_path):
    writer = EventWriter(tmp_path / "events")
    writer.path = Path("/dev/full")
    with pytest.raises(rt.InputError, match="No space left"):
        writer.log(1, {"loss": 1.0})
