"""Faulty samples are named, and so is what the design leaves out."""

import anndata
import numpy as np
import pandas as pd
import pytest

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def flagged(result):
    flags = result.samples.set_index("sample")["flag"]
    assert all(name in " ".join(result.info["warnings"]) for name in flags.index[flags != ""][:6])
    return flags[flags != ""].to_dict()


def test_a_sound_study_has_no_flag_and_its_groups_lie_apart(lab):
    counts, sheet = lab.study(
        [(label, mean * depth) for (label, mean), depth in zip(lab.pair(n=3), [1, 2, 4] * 2, strict=True)]
    )
    result = lab.analyse(counts, sheet)
    samples = result.samples
    assert result.info["warnings"] == [] and samples["reads"].tolist() == counts.sum().tolist()
    np.testing.assert_allclose(samples["size_factor"], [0.5, 1, 2] * 2, rtol=0.04)
    np.testing.assert_allclose(result.normalised, counts / samples["size_factor"].to_numpy())
    assert samples["PC1"][:3].max() < 0 < samples["PC1"][3:].min()


@pytest.mark.parametrize(
    ("fault", "flag"),
    [
        (lambda lab: lab.mutant / 50, "failed: "),
        (lambda lab: lab.mutant * lab.drift(1), "outlier: "),
        (lambda lab: lab.wild, "mislabelled: resembles the controls"),
    ],
)
def test_one_faulty_sample_is_named(lab, fault, flag):
    flags = flagged(lab.analyse(*lab.study([*lab.pair(n=3)[:5], ("G0X", fault(lab))])))
    assert list(flags) == ["S06"] and flags["S06"].startswith(flag)


def test_swapped_copied_and_resequenced_samples_are_named(lab):
    counts, sheet = lab.study(lab.pair(n=3))
    swapped = flagged(lab.analyse(counts.rename(columns={"S03": "S04", "S04": "S03"}), sheet))
    assert sorted(swapped) == ["S03", "S04"] and all(flag.startswith("mislabelled") for flag in swapped.values())
    assert flagged(lab.analyse(counts.assign(S02=counts["S01"]), sheet)) == {"S02": "copy of S01"}
    lane = lab.rng.binomial(counts["S01"], 0.5)
    lanes = counts.assign(S01=lane, S02=counts["S01"] - lane)
    assert flagged(lab.analyse(lanes, sheet)) == {"S02": "technical replicate of S01"}
    assert flagged(lab.analyse(lanes, sheet.assign(unit=list("aabcde")))) == {}


def test_a_sample_that_is_left_out_has_its_row(lab):
    counts, sheet = lab.study(lab.pair(n=3))
    samples = lab.analyse(counts, sheet[:5]).samples
    assert samples["sample"].tolist() == list(counts) and samples["flag"].iloc[-1].startswith("left out: ")


def test_the_table_of_samples_reads_back_as_a_design(lab):
    counts, sheet = lab.study(lab.pair(n=2) * 2, context=np.repeat(["a", "b"], 4), unit=list("klmnopqr"))
    first = lab.analyse(counts, sheet)
    second = lab.analyse(counts, first.samples)
    pd.testing.assert_frame_equal(first.effects, second.effects)
    assert second.info["warnings"] == []


def test_two_kinds_of_control_are_named_only_if_they_differ(lab):
    def warnings(transfected):
        rows = [("WT", lab.wild)] * 3 + [("scrambled", lab.wild * transfected)] * 3 + [("G0X", lab.mutant)] * 3
        return " ".join(lab.analyse(*lab.study(rows)).info["warnings"])

    assert "(wt, scrambled) differ" in warnings(lab.drift(0.4)) and warnings(1) == ""


def test_a_batch_on_which_the_effects_depend_is_named(lab):
    rows = [*lab.pair(n=3), *[("control", lab.wild)] * 3, *[("G0X", np.append(lab.mutant[0], lab.wild[1:]))] * 3]
    assert "--context" in " ".join(lab.analyse(*lab.study(rows, batch=np.repeat(["a", "b"], 6))).info["warnings"])


@pytest.mark.parametrize("share", [1, 2])
def test_spike_ins_report_a_shift_of_all_transcripts(lab, share):
    counts, sheet = lab.study(lab.pair(n=3))
    spikes = lab.rng.poisson(np.geomspace(50, 5000, 30)[:, None] * np.repeat([1, share], 3))
    spikes = pd.DataFrame(spikes, [f"ERCC-{number:05}" for number in range(30)], counts.columns)
    said = " ".join(lab.analyse(pd.concat([counts, spikes]), sheet).info["warnings"])
    assert said == "" if share == 1 else "spike-ins" in said and ("-0.9" in said or "-1.0" in said)


@pytest.mark.parametrize(
    ("males", "named"), [([0, 0, 1, 1, 1, 1], True), ([0, 1, 1, 0, 1, 1], False), ([1] * 6, False)]
)
def test_an_uneven_sex_is_named_unless_it_is_adjusted_for(lab, males, named):
    counts, sheet = lab.study(lab.pair(n=3), sex=np.where(males, "m", "f"))
    on_y = pd.DataFrame(lab.rng.poisson(np.outer([300, 80], males) + 0.5), ["Ddx3y", "Uty"], counts.columns)
    counts = pd.concat([counts, on_y])
    said = " ".join(lab.analyse(counts, sheet).info["warnings"])
    assert ("3 of 3 samples of G0X_KO and 1 of 3 controls" in said) == named == ("sex is uneven" in said)
    if named:
        assert "sex is" not in " ".join(lab.analyse(counts, sheet, covariate="sex").info["warnings"])


def test_a_failed_control_check_names_the_samples_and_their_context(lab):
    other = lab.wild * lab.drift(0.5)
    sound = [("control", lab.wild)] * 4 + [("G0X", lab.mutant)] * 2
    rows = [*sound, *[("control", lab.wild), ("control", other)] * 2, *sound[4:]]
    result = lab.analyse(*lab.study(rows, context=np.repeat(["mock", "treated"], 6)))
    check = result.info["control_check"]
    assert (check["context"], check["samples"], check["against"]) == ("treated", ["S08", "S10"], ["S07", "S09"])
    assert "in treated, S08, S10 against S07, S09" in " ".join(result.info["warnings"])


@pytest.mark.parametrize(("share", "cells"), [(0.2, 300), (0.2, 3000), (0.5, 300)])
def test_a_screen_names_an_unused_column_only_if_it_confounds(share, cells):
    rng = np.random.default_rng(0)
    target = np.repeat(["control", "G0"], cells)
    second_line = rng.random(2 * cells) < np.where(target == "G0", 1 - share, share)
    means = 3 * np.where(second_line[:, None] & (np.arange(60) >= 40), 3, 1)
    obs = pd.DataFrame({"perturbation": target, "line": np.where(second_line, "b", "a")}).rename(index=str)
    obs["harmless"] = (
        np.where(rng.random(2 * cells) < np.where(target == "G0", 0.7, 0.3), "x", "y") if share == 0.5 else ""
    )
    screen = anndata.AnnData(rng.poisson(means).astype(float), obs, pd.DataFrame(index=[f"G{n}" for n in range(60)]))
    found = [each for each in rt.read(screen).decisions if each.topic == "confounder"]
    assert ["--covariate line" in each for each in found] == ([True] if share != 0.5 else [])
    assert not [each for each in rt.read(screen, covariate="line").decisions if each.topic == "confounder"]
