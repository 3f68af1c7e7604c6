"""Pairing a design with the samples, and checking the result against the values."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read

from ..studies import GENES, TARGETS, bulk, cells, doubtful_decisions

TABLE = bulk()
PLAIN = read(TABLE)
ORDER = np.random.default_rng(0).permutation(len(TABLE))


def named(pattern):
    return [pattern.format(i=i, j=len(TABLE) + 1 - i) for i in range(1, len(TABLE) + 1)]


def paired(in_table, in_sheet, heading="library", table=TABLE, labels=TABLE.index):
    sheet = pd.DataFrame({heading: in_sheet, "perturbation": labels}).iloc[ORDER].reset_index(drop=True)
    return read(table.set_axis(in_table).T.rename_axis("gene"), design=sheet)


@pytest.mark.parametrize(
    ("in_table", "in_sheet"),
    [
        ("X{i}.A", "{i}-A"),
        ("S{i}_L001", "S{i}"),
        ("S{i}_S{j}_L002", "S{i}"),
        ("lib{i}", "fastq/lib{i}_S{j}_R1_001.fastq.gz"),
        ("X.run.bam.lib.{i}.sorted.bam", "lib-{i}"),
        ("P12_lib{i}_ACGT{j}", "Lib{i}"),
        ("S{i:03}", "s{i}"),
        ("lib_{i}", "lib {i}"),
    ],
)
def test_names_are_matched_through_their_spellings(assert_same, in_table, in_sheet):
    assert_same(paired(named(in_table), named(in_sheet)), PLAIN)


@pytest.mark.parametrize("heading", ["sample", "library", "Run"])
@pytest.mark.parametrize(("in_table", "in_sheet"), [("S_{i}", "lib_{i}"), ("S{i}_S{j}", "S{i}"), ("S{i}", "10{i}")])
def test_named_samples_are_never_paired_in_order(heading, in_table, in_sheet):
    with pytest.raises(InputError, match="name them alike"):
        paired(named(in_table), named(in_sheet), heading)


def test_samples_of_one_name_are_not_paired_in_order():
    with pytest.raises(InputError, match="several samples are called S2"):
        paired(["S2", *named("S{i}")[1:]], named("S{i}"))


def test_a_misspelt_name_is_flagged():
    data = paired(["Sone", *named("S{i}")[1:]], named("S{i}"))
    assert "Sone and its S1 have no partner" in doubtful_decisions(data)[0]


@pytest.mark.parametrize("pattern", [r"\1", r"lane1_\1-1", r"\1.1"])
def test_barcodes(assert_same, pattern):
    adata = cells()
    plain, calls = read(adata), adata.obs[::-1].reset_index(names="barcode")
    del adata.obs["perturbation"]
    assert_same(read(adata, design=calls.replace({"barcode": {"(.+)-1": pattern}}, regex=True)), plain)


@pytest.mark.parametrize("replicates", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_correct_study_is_not_flagged(seed, replicates):
    assert not doubtful_decisions(read(bulk(seed, replicates)))


@pytest.mark.parametrize("measured", [True, False])
@pytest.mark.parametrize("rows", [(4, 10), (1, 7)])
def test_a_swap_is_named(rows, measured):
    labels = TABLE.index.to_numpy().copy()
    labels[list(rows)] = labels[list(rows[::-1])]
    table = TABLE if measured else TABLE.drop(columns=TARGETS[:-1])
    data = paired(named("S{i}"), named("S{i}"), table=table, labels=labels)
    assert f"samples S{rows[0] + 1} and S{rows[1] + 1} may be swapped" in doubtful_decisions(data)[0]


@pytest.mark.parametrize("measured", [True, False])
def test_a_shuffled_sheet_is_flagged_or_refused_if_paired_in_order(measured):
    table = TABLE if measured else TABLE.drop(columns=TARGETS[:-1])
    assert "shuffled" in doubtful_decisions(table_read := read(table.set_axis(TABLE.index[ORDER])))[0]
    assert table_read.summary().startswith("Check: The labels may be shuffled")
    with pytest.raises(InputError, match="order of the samples"):
        read(table.reset_index(drop=True), design=pd.Series(TABLE.index[ORDER]))


def test_the_wording_of_a_note_does_not_count_as_a_pairing_in_order():
    table = TABLE.set_axis(TABLE.index[ORDER]).assign(**{"paired with the samples in order": "yes"})
    data = read(table)
    assert "paired with the samples in order" in data.summary()
    assert "shuffled" in doubtful_decisions(data)[0]


def test_a_sheet_that_slipped_by_a_row():
    table = bulk(replicates=1)
    assert (
        "shuffled"
        in doubtful_decisions(read(table.set_axis(pd.Index(np.roll(table.index, 1), name="perturbation"))))[0]
    )


def test_fold_changes_the_wrong_way_round():
    changes = np.log2(TABLE[:3] + 1).mean() - np.log2(TABLE[3:] + 1)
    assert "reversed" in doubtful_decisions(read(changes[GENES], mode="knockout", scale="logfc"))[0]


def test_the_column_that_pairs_is_not_called_unused():
    assert "not used" not in paired(named("S{i}_L001"), named("S{i}")).summary()


def test_a_sample_is_not_taken_for_the_gene_names():
    sheet = pd.DataFrame({"library": named("S{i}"), "perturbation": TABLE.index})
    with pytest.raises(InputError, match="starts with the sample S1_L001"):
        read(TABLE.set_axis(named("S{i}_L001")).T.reset_index(drop=True), design=sheet)
