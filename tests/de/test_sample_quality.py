"""Faulty samples are named, and so is what the design leaves out."""

import numpy as np
import pandas as pd
import pytest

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
