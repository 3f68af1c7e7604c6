"""Sample names are read all together: rightly, or with a question, and never as a guess."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt

GENES = ["Trp53", "Tet3", "IL4", "CTRL", *(f"Gene{number}" for number in range(300))]


def table(names, genes=GENES):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(5, 1.5, (len(genes), 1)) * rng.lognormal(0, 0.1, (len(genes), len(names))))
    return pd.DataFrame(counts, pd.Index(genes, name="gene"), names).reset_index()


def replicated(*patterns):
    return [pattern.format(number) for pattern in patterns for number in (1, 2, 3)]


def groups(data):
    labels = ["+".join(gene for gene, _ in condition) or "control" for condition in data.conditions]
    return list(zip(labels, data.sheet["context"], strict=True))


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["WT{}", "KO{}"], [("control", ""), ("KO", "")]),
        (["liver_WT_{}", "liver_Tet3_KO_{}"], [("control", ""), ("Tet3", "")]),
        (["mouse_11{}_WT", "mouse_20{}_Tet3KO"], [("control", ""), ("Tet3", "")]),
        (["Ctrl_{}", "Trp53_{}", "Tet3_{}"], [("control", ""), ("Trp53", ""), ("Tet3", "")]),
        (
            ["WT_DMSO_{}", "WT_drug_{}", "KO_DMSO_{}", "KO_drug_{}"],
            [("control", "DMSO"), ("control", "drug"), ("KO", "DMSO"), ("KO", "drug")],
        ),
        (
            ["WT_mock_{}", "WT_IR_{}", "null_mock_{}", "null_IR_{}"],
            [("control", "mock"), ("control", "IR"), ("null", "mock"), ("null", "IR")],
        ),
        (
            ["WT_PBS_{}", "WT_IL4_{}", "KO_PBS_{}", "KO_IL4_{}"],
            [("control", "PBS"), ("control", "IL4"), ("KO", "PBS"), ("KO", "IL4")],
        ),
    ],
)
def test_each_field_gets_its_role(patterns, expected):
    assert groups(rt.read(table(replicated(*patterns)))) == [group for group in expected for _ in range(3)]


@pytest.mark.parametrize(
    "patterns", [["M{}", "N{}"], ["WT_0h_{}", "WT_6h_{}", "KO_0h_{}", "KO_6h_{}"], ["WT_{}", "KO_{}", "KO_rescue_{}"]]
)
def test_names_that_leave_the_design_open_get_a_proposal_with_the_replicates_grouped(patterns):
    names = replicated(*patterns)
    with pytest.raises(rt.InputError, match="A sample sheet settles it") as refusal:
        rt.read(table(names))
    proposal = refusal.value.proposal
    assert list(proposal["sample"]) == names
    rest = proposal.drop(columns="sample")
    assert list(rest.groupby(list(rest), sort=False).ngroup()) == list(np.repeat(range(len(patterns)), 3))
    assert "order" not in str(refusal.value)


def test_the_gene_ctrl_does_not_turn_a_table_on_its_side():
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated("M{}", "N{}")))
    assert len(refusal.value.proposal) == 6


def test_a_tall_table_of_ids_needs_no_flag():
    ids = [f"ENSG{number:011}" for number in range(2000)]
    data = rt.read(table(replicated("WT{}", "KO{}"), ids).set_index("gene").rename_axis(None))
    assert data.values.shape == (6, 2000) and "--gene-map" not in data.summary()
    assert "--gene-map" in rt.read(table(replicated("WT_{}", "TP53_KO_{}"), ids)).summary()


def test_many_deep_libraries_stay_samples():
    names = [f"{group}_{number}" for group in ("WT", "Tet3") for number in range(48)]
    counts = table(names).set_index("gene") * 20
    data = rt.read(counts.reset_index())
    assert data.cells is None and len(data.values) == 96
