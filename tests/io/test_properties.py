"""Seeded property tests of the readers and the label parser."""

import contextlib
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rids_torch.errors import InputError
from rids_torch.io.knowledge.lists import read_edges, read_gold, read_prior, read_regulators
from rids_torch.io.read import read
from rids_torch.sheet.grammar import LabelParser, is_control, split_label

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
# The same characters as the default alphabet, which takes seconds to find by encoding each of them as UTF-8.
characters = st.characters(exclude_categories=["Cs"])
names = st.from_regex(r"[A-Z]{1,3}[0-9]{1,2}([-_.][A-Z0-9]{1,2})?", fullmatch=True, alphabet=characters).filter(
    lambda name: not is_control(name)
)
gene_lists = st.lists(names, min_size=2, max_size=6, unique_by=lambda name: name.replace("_", "-").split("-")[0])
dialects = st.sampled_from([(",", "."), ("\t", "."), ("\t", ","), (";", ","), (";", "."), (",", ",")])
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
pieces = ["perturbation", "mode", "batch", "gene", "source", "control", "A", "B", "NA", "1", "0.5", "-2", "1,5", "inf"]
cells = st.sampled_from([*pieces, "", " ", '"', "#", "+", "é"])
junk = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)).encode(),
    st.lists(st.lists(cells, min_size=1, max_size=4), max_size=5),
    st.sampled_from("\t,; "),
)
VALUES = pd.DataFrame({"A": [1.5, 0], "B": [2, 1]})


@pytest.fixture(scope="module")
def study():
    return read(VALUES.assign(perturbation=["control", "A"]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table"


@seeded
@given(gene_lists, st.sampled_from(["+", ",", "_", " + ", ";"]), st.booleans(), st.data())
def test_a_joined_label_splits_into_its_genes(genes, joiner, with_control, data):
    chosen = data.draw(st.lists(st.sampled_from(genes), min_size=1, unique=True))
    assert split_label(joiner.join(chosen + ["ctrl"] * with_control), genes) == tuple(chosen)


@seeded
@given(st.text(characters, max_size=20) | st.text("AB_+-.,() /Δ1", max_size=12))
def test_no_label_is_a_control_by_accident(label):
    targets = LabelParser(["A", "B_1"], [label]).parse(label)
    assert targets != () or any(word in label.casefold() for word in ("wt", "nt", "ctrl", "mock"))
    assert all(gene for gene, _ in targets or ())


@seeded
@given(gene_lists, dialects, encodings, st.booleans(), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_a_table_reads_back(path, assert_same, genes, dialect, encoding, transposed, titled, compressed, seed):
    rng = np.random.default_rng(seed)
    labels = pd.Index(rng.permutation(["control", *rng.choice(genes, rng.integers(1, 6))]), name="perturbation")
    table = pd.DataFrame(rng.lognormal(0, 3, (len(labels), len(genes))), labels, genes)
    text = (table.T if transposed else table).to_csv(sep=dialect[0], decimal=dialect[1])
    content = ("Résumé of the screen\n\n" * titled + text).encode(encoding)
    path.write_bytes(gzip.compress(content) if compressed else content)
    data = read(path)
    assert_same(data, read(table))
    np.testing.assert_array_equal(data.values, table)


@seeded
@given(st.lists(st.tuples(names, names, st.booleans()), min_size=1, unique_by=lambda e: e[:2]), dialects, st.booleans())
def test_a_gold_standard_reads_back(path, edges, dialect, header):
    table = pd.DataFrame(edges, columns=["source", "target", "edge"]).astype({"edge": int})
    table.to_csv(path, sep=dialect[0], header=header, index=False)
    assert read_gold(path).iloc[:, :3].to_numpy().tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("label", ["mutant", "NTRK1", "WTAP", "CNTRL", "CTRL1A", "controller", "MOCK2B"])
def test_a_label_that_only_contains_a_word_for_control_is_a_gene(label):
    assert split_label(label, ["A"]) == (label,)


@seeded
@given(st.lists(st.tuples(st.sampled_from("AB"), st.sampled_from(["0.5", "2.25", "NA", "", "inf"])), max_size=4))
def test_a_valid_file_is_never_refused(path, rows):
    """Without this, a reader that refused every file would pass the next test."""
    path.write_text("perturbation,A,B\ncontrol,1.5,2\n" + "".join(f"{label},1.5,{cell}\n" for label, cell in rows))
    assert len(read(path).values) == 1 + len(rows)


@settings(seeded, max_examples=120)
@given(junk | junk.map(b"perturbation,A,B\ncontrol,1.5,2\n".__add__) | st.binary(max_size=40))
def test_any_file_is_read_or_refused(path, study, content):
    path.write_bytes(content)
    for source, design in ((path, None), (VALUES, path)):
        with contextlib.suppress(InputError):
            data = read(source, design=design)
            assert data.values.shape == (len(data.conditions), len(set(data.genes)))
            assert not np.isinf(data.values).any()
    for reader in (read_gold, read_edges, lambda file: read_prior(file, study)[0]):
        with contextlib.suppress(InputError):
            assert (reader(path)[["source", "target"]] != "").all(axis=None)
    with contextlib.suppress(InputError):
        assert set(read_regulators(path, study)[0]) <= {"A", "B"}
