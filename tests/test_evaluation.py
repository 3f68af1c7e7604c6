import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import rids_torch as rt

GOLD = pd.DataFrame({"source": list("AAAA"), "target": list("BCDE"), "edge": [1, 0, 1, 0]})
EDGES = GOLD[["source", "target"]]


def write_gold(folder, gold_name, densities):
    """Write a gold standard and uniform null densities."""
    GOLD.to_csv(folder / gold_name, sep="\t", header=False, index=False)
    (folder / densities).mkdir(exist_ok=True)
    for area in ("AUROC", "AUPR"):
        savemat(folder / densities / f"Network3_{area}.mat", {"X": np.linspace(0, 1, 1001), "Y": np.ones(1001)})
    return folder / gold_name


@pytest.mark.parametrize(
    ("network", "counts", "areas", "p_values"),
    [
        (1, (4012, 278392, 86225), (0.027128, 0.681817), (0.9999, 0.6268)),
        (3, (2066, 152280, 12032), (0.027424, 0.599660), (0.9992, 2.533e-4)),
        (4, (3940, 227202, 12305), (0.019338, 0.515037), (0.9129, 0.1197)),
    ],
)
def test_the_organisers_sample_submissions(real_data, network, counts, areas, p_values):
    stem = real_data / "dream5" / f"net{network}"
    scores = rt.evaluate(f"{stem}_sample_submission.tsv.gz", f"{stem}_gold_standard.tsv.gz", top=100_000)
    assert (scores["positives"], scores["pairs"], scores["listed"]) == counts
    assert (scores["aupr"], scores["auroc"]) == pytest.approx(areas, abs=1e-6)
    assert (scores["p_aupr"], scores["p_auroc"]) == pytest.approx(p_values, rel=5e-4)
    assert scores["score"] == pytest.approx(-np.log10(p_values).mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "densities"),
    [("net3_gold_standard.tsv", "null_densities"), ("DREAM5_NetworkInference_GoldStandard_Network3.tsv", ".")],
)
def test_null_densities_are_found_beside_the_gold_standard(tmp_path, name, densities):
    scores = rt.evaluate(EDGES, write_gold(tmp_path, name, densities))
    assert scores["auroc"] == 0.75
    assert (scores["p_auroc"], scores["p_aupr"]) == pytest.approx((0.25, 1 - scores["aupr"]), abs=2e-3)


@pytest.mark.parametrize("name", ["gold.tsv", "net1_gold_standard.tsv", "net3_gold_standard_signed.tsv", "net3.tsv"])
def test_another_gold_standard_gets_p_values_only_on_request(tmp_path, name):
    gold = write_gold(tmp_path, name, ".")
    assert "p_auroc" not in rt.evaluate(EDGES, gold)
    assert "p_auroc" in rt.evaluate(EDGES, gold, null=tmp_path / "Network3")


def test_p_values_for_a_longer_list_than_the_challenge_took_come_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="--top 100000"):
        rt.evaluate(EDGES.loc[np.arange(100_001) % 4], write_gold(tmp_path, "net3_gold_standard.tsv", "."))


@pytest.mark.parametrize("content", [None, b"", b"not a MATLAB file" * 20])
def test_a_bad_null_density_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "null_AUROC.mat").write_bytes(content)
    with pytest.raises(rt.InputError, match=r"null_AUROC.mat"):
        rt.evaluate(EDGES, GOLD, null=tmp_path / "null")
