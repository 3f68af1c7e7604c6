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


@pytest.mark.parametrize(
    ("patterns", "mutant", "contexts"),
    [
        (["WT-LPS_{}", "WT+LPS_{}", "KO-LPS_{}", "KO+LPS_{}"], "KO", ["noLPS", "LPS"]),
        (["shCtrl_-Dox_{}", "shCtrl_+Dox_{}", "shTet3_-Dox_{}", "shTet3_+Dox_{}"], "Tet3", ["noDox", "Dox"]),
        (["WT_{}", "WT+LPS_{}", "KO_{}", "KO+LPS_{}"], "KO", ["none", "LPS"]),
        (["siCtrl_{}", "siCtrl_IL4_{}", "siTet3_{}", "siTet3_IL4_{}"], "Tet3", ["none", "IL4"]),
        (["Ctrl_{}", "Ctrl_IL4_{}", "KD_{}", "KD_IL4_{}"], "KD", ["none", "IL4"]),
        (["WT{}_PBS", "WT{}_LPS", "KO{}_PBS", "KO{}_LPS"], "KO", ["PBS", "LPS"]),
        (
            [f"MCF7, {sirna}, {drug}, rep {{}}" for sirna in ("siControl", "siTet3") for drug in ("vehicle", "E2")],
            "Tet3",
            ["vehicle", "E2"],
        ),
        (["Tet3+/y_{}", "Tet3-/y_{}"], "Tet3", [""]),
    ],
)
def test_signs_commas_and_reagents_tell_the_genotype_from_the_treatment(patterns, mutant, contexts):
    expected = [(label, context) for label in ("control", mutant) for context in contexts for _ in range(3)]
    assert groups(rt.read(table(replicated(*patterns)))) == expected


@pytest.mark.parametrize(
    "patterns",
    [
        ["WT_{}", "KO_{}", "KO+WT_{}"],
        ["WT_{}", "Trp53_KO_{}", "Trp53_KO+Trp53_{}"],
        ["WT_{}", "Trp53KO_EV_{}", "Trp53KO_Trp53_{}"],
        ["WT_EV_{}", "KO_EV_{}", "KO_Trp53_{}"],
        ["Tet3 fl/fl {}", "Tet3 fl/fl; Alb-Cre {}"],
        ["WT_{}", "Tet3_fl/fl_{}", "Tet3_fl/fl_Vav1Cre_{}"],
        ["Cre-_{}", "Cre+_{}"],
        ["C{}", "KO{}"],
    ],
)
def test_rescues_floxed_alleles_and_codes_are_asked_about(patterns):
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated(*patterns), [*GENES, "C2", "C3"]))
    rest = refusal.value.proposal.drop(columns="sample")
    assert list(rest.groupby(list(rest), sort=False).ngroup()) == list(np.repeat(range(len(patterns)), 3))
    assert "" in set(rest["perturbation"])


@pytest.mark.parametrize("labels", [["Tet3", "Tet3+Trp53"], ["FALSE", "TRUE"], ["Irrel_kd", "Tet3_kd"]])
def test_groups_of_which_one_is_likely_the_control_are_asked_about(labels):
    sheet = pd.DataFrame({"sample": list("abcdef"), "genotype": np.repeat(labels, 3)})
    with pytest.raises(rt.InputError, match="which samples are the controls"):
        rt.read(table(list("abcdef")), design=sheet)


def test_a_filled_sheet_keeps_a_rescue_and_a_treated_knockout_apart():
    labels = ["control", "KO", "KO+WT", "KO_drug"]
    sheet = pd.DataFrame({"sample": list("abcdefgh"), "perturbation": np.repeat(labels, 2)})
    assert [label for label, _ in groups(rt.read(table(list("abcdefgh")), design=sheet))[::2]] == labels


def test_times_keep_their_decimals():
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated("WT_0.5h_{}", "WT_1.5h_{}", "KO_0.5h_{}", "KO_1.5h_{}")))
    assert set(refusal.value.proposal["time"]) == {"0.5h", "1.5h"}


def test_the_lanes_of_a_library_are_one_unit():
    libraries = replicated("WT_{}", "KO_{}")
    data = rt.read(table([f"{library}_L00{lane}" for library in libraries for lane in (1, 2)]))
    assert list(data.sheet["unit"]) == list(np.repeat(libraries, 2))


def test_samples_may_be_named_like_decimals():
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated("1.{}", "2.{}")))
    assert list(refusal.value.proposal["sample"]) == replicated("1.{}", "2.{}")


def test_two_symbols_need_no_control_but_numbered_codes_do():
    assert rt.read(table(replicated("EGFR_{}", "SPI1_{}")), genes_in="rows").perturbed == ("EGFR", "SPI1")
    with pytest.raises(rt.InputError, match="A sample sheet settles it"):
        rt.read(table(replicated("WTLPS{}", "KOLPS{}")))


def test_the_likely_control_is_left_open_in_a_proposal():
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated("Irrel_kd_{}", "Tet3_kd_{}")))
    assert list(refusal.value.proposal["perturbation"]) == [""] * 3 + ["Tet3"] * 3


@pytest.mark.parametrize(
    "patterns",
    [
        ["NC{}", "si{}"],
        ["NC_{}", "sh1_{}", "sh2_{}"],
        ["EV_{}", "WT_{}", "R175H_{}"],
        ["WT_{}", "Trp53_WT_{}", "Trp53_KO_{}"],
        ["Trp53_WT_{}", "Trp53_{}"],
        ["Tet3_DMSO_{}", "Tet3_dTAG_{}"],
        ["WT_{}", "Tet3_dTAG_{}"],
        ["WT_{}", "KD_10_{}", "KD_50_{}"],
    ],
)
def test_names_that_mean_different_things_in_different_labs_are_left_open(patterns):
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated(*patterns)))
    assert "" in set(refusal.value.proposal["perturbation"])


def test_a_ligand_against_its_vehicle_is_asked_about_unless_its_mrna_falls():
    counts = table(replicated("PBS_{}", "IL4_{}")).set_index("gene")
    with pytest.raises(rt.InputError, match="ligand") as refusal:
        rt.read(counts)
    assert list(refusal.value.proposal["perturbation"]) == ["control"] * 3 + ["IL4"] * 3
    assert rt.read(counts, mode="activation").conditions[-1] == (("IL4", "activation"),)
    counts.loc["IL4", counts.columns[3:]] = 0
    assert rt.read(counts).conditions[-1] == (("IL4", "knockout"),)


@pytest.mark.parametrize("clone", ["KO_clone{}", "KO{}", "KO#{}"])
def test_the_cultures_of_a_clone_are_one_unit(clone):
    data = rt.read(table(replicated("WT_{}", *(f"Tet3_{clone.format(number)}_rep{{}}" for number in (1, 2)))))
    assert list(pd.factorize(data.sheet["unit"])[0]) == [0] * 3 + [1] * 3 + [2] * 3 and not data.sheet["unit"][0]


@pytest.mark.parametrize("pattern", ["{}_{}_{{}}", "{}.{}.{{}}", "{}_{{}}_{}"])
def test_a_decimal_is_no_replicate(pattern):
    names = replicated(*(pattern.format(genotype, age) for age in ("E13", "E13.5") for genotype in ("WT", "KO")))
    if pattern.startswith("{}."):  # where E13.1 is a replicate, only other ages can be told apart
        names = [name.replace("E13.", "E14.5.") if "E13.5" not in name else name for name in names]
    assert list(rt.read(table(names)).sheet["context"].value_counts()) == [6, 6]


def test_a_replicates_number_is_no_entrez_id():
    genes = [str(number) for number in (7157, *range(1, 300))]
    data = rt.read(table(replicated("WT_{}", "7157_KO_{}"), genes), genes_in="rows")
    assert groups(data) == [("control", "")] * 3 + [("7157", "")] * 3


def test_proposed_times_leave_out_the_replicates_number():
    with pytest.raises(rt.InputError) as refusal:
        rt.read(table(replicated("WT_0_{}", "WT_24_{}", "KO_0_{}", "KO_24_{}")))
    assert set(refusal.value.proposal["time"]) == {"0", "24"}


@pytest.mark.parametrize("transform", [lambda counts: counts, lambda counts: np.log2(counts + 1)])
def test_libraries_of_unlike_cell_lines_stay_samples(transform):
    genes = [*GENES[:2], *(f"Gene{number}" for number in range(30_000))]
    counts = table([f"{group}_{number}" for group in ("WT", "Tet3") for number in range(1, 31)], genes).set_index(
        "gene"
    )
    counts.iloc[15_000:] = 0
    for line in range(3):
        counts.iloc[1000 * line + 2 : 1000 * (line + 1), line::3] = 0
    assert rt.read(transform(counts), genes_in="rows").cells is None


def test_deep_cells_are_pooled_but_not_quietly():
    counts = table([f"{group}_{number}" for group in ("WT", "Tet3") for number in range(1, 31)]).set_index("gene") * 20
    data = rt.read(counts * (np.random.default_rng(0).random(counts.shape) > 0.2))
    assert len(data.cells) == 2 and any(each.doubtful and each.topic == "pooling" for each in data.decisions)
