"""One bulk study, in the layouts that pipelines and repositories give it."""

import gzip

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.read import read


def long(counts, gene="gene", value="count"):
    return counts.reset_index().melt(["sample", "perturbation"], var_name=gene, value_name=value)


LONG = {
    "tidy": long,
    "pandas": lambda t: long(t, "variable", "value"),
    "tidyr": lambda t: long(t, "name", "value"),
    "unknown column names": lambda t: long(t, "Gen", "Anzahl"),
    "names as labels": lambda t: long(t).drop(columns="perturbation"),
    "reshape2": lambda t: long(t).drop(columns="perturbation").set_axis(["Var2", "Var1", "value"], axis=1),
    "replicate numbers": lambda t: (
        long(t).assign(sample=lambda t: t["sample"].str[-1]).rename(columns={"sample": "rep"})
    ),
    "no names": lambda t: long(t).drop(columns="sample"),
    "more columns": lambda t: long(t).assign(
        tpm=lambda t: t["count"] / 7, RIN=lambda t: t["sample"].str[-1].astype(int) + 6.5, biotype="coding", length=900
    ),
    "row numbers": lambda t: long(t).rename_axis("").reset_index(),
    "zeros left out": lambda t: long(t).query("count > 0"),
    "a column a replicate": lambda t: (
        long(t)
        .assign(sample=lambda t: t["sample"].str[-4:])
        .pivot(index=["perturbation", "gene"], columns="sample", values="count")
        .reset_index()
    ),
}


@pytest.mark.parametrize("form", LONG)
def test_long_tables(counts, write, assert_alike, form):
    counts.iloc[0, -1] = 1
    assert_alike(read(write(LONG[form](counts).to_csv(index=False))), read(counts))


def test_a_long_table_with_a_design(counts, assert_alike):
    counts.index = pd.Index([f"L{row}" for row in range(len(counts))], name="sample")
    table = long(counts, "variable").drop(columns="perturbation").rename(columns={"sample": "library"})
    assert_alike(read(table, design=counts[["perturbation"]][::-1]), read(counts))


def test_long_tables_that_have_ambiguous_values(counts, assert_alike):
    table = long(counts, value="before").assign(after=lambda t: t["before"] * 2.5)
    with pytest.raises(InputError, match="before, after; name them with --layer"):
        read(table)
    assert_alike(read(table, layer="before"), read(counts))
    with pytest.raises(InputError, match="second value in the same sample"):
        read(pd.concat([long(counts).assign(unit="raw"), long(counts).assign(unit="scaled")]))
    with pytest.raises(InputError, match="qPCR cycles"):
        read(long(counts, value="Ct"))


def test_a_wide_table_whose_label_column_is_named_gene_is_not_long(counts):
    table = counts[3:].rename(columns={"perturbation": "gene"}).iloc[:, :3].assign(batch=list("abc") * 3)
    assert read(table, design=counts[["perturbation"]]).genes == ("AGN1", "AGN2")


def lines(column, pattern):
    return "".join(pattern.format(gene=gene, n=n, few=n // 50, part=n / 7) + "\n" for gene, n in column.items())


COUNTERS = {
    "GSM12{row}_{name}.htseq.txt": lambda c: lines(c, "{gene}\t{n}") + "__no_feature\t900\n",
    "{name}_ReadsPerGene.out.tab": lambda c: (
        "N_unmapped\t9\t9\t9\nN_noFeature\t9\t99999\t9\n" + lines(c, "{gene}\t7\t{few}\t{n}")
    ),
    "run{row}.txt": lambda c: (
        f"# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\t{c.name}\n"
        + lines(c, "{gene}\t1\t5\t90\t+\t85\t{n}")
    ),
    "{name}/quant.sf": lambda c: (
        "Name\tLength\tEffectiveLength\tTPM\tNumReads\n" + lines(c, "{gene}\t90\t80.5\t{part}\t{n}.000")
    ),
    "{name}/abundance.tsv": lambda c: (
        "target_id\tlength\teff_length\test_counts\ttpm\n" + lines(c, "{gene}\t90\t80.5\t{n}\t{part}")
    ),
    "{name}.genes.results": lambda c: (
        "gene_id\ttranscript_id(s)\tlength\teffective_length\texpected_count\tTPM\tFPKM\n"
        + lines(c, "{gene}\tt1,t2\t90.00\t80.50\t{n}.00\t{part}\t{part}")
    ),
    "counts_{name}.csv": lambda c: "gene,count\n" + lines(c, "{gene},{n}"),
}


def save_each(by_gene, folder, pattern):
    paths = [folder / pattern.format(row=row, name=name) for row, name in enumerate(by_gene)]
    for path, name in zip(paths, by_gene, strict=True):
        path.parent.mkdir(exist_ok=True)
        path.write_text(COUNTERS[pattern](by_gene[name]))
    return paths


@pytest.mark.parametrize("pattern", COUNTERS)
def test_one_file_per_sample(counts, by_gene, tmp_path, assert_alike, pattern):
    assert_alike(read(save_each(by_gene, tmp_path, pattern)), read(counts))


def test_a_folder_of_samples_that_a_design_names_by_accession(counts, by_gene, tmp_path, assert_alike):
    paths = save_each(by_gene, tmp_path, "GSM12{row}_{name}.htseq.txt")
    counts[["perturbation"]].set_axis([f"GSM12{row}" for row in range(12)])[::-1].to_csv(tmp_path / "design.csv")
    assert_alike(read(tmp_path, design=tmp_path / "design.csv"), read(counts))
    with pytest.raises(InputError, match="files of all samples"):
        read(paths[0])


@pytest.fixture
def changes(counts):
    """Log fold changes, a row a perturbation. Most are positive, so that their size does not give them away."""
    values = np.random.default_rng(1).uniform(-0.2, 3, (3, counts.shape[1] - 1)).round(4)
    return pd.DataFrame(values, columns=counts.columns[1:], index=pd.Index(counts.columns[1:4], name="perturbation"))


def result(change, tool):
    column_names = {
        "DESeq2": ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"],
        "edgeR": ["logCPM", "logFC", "F", "PValue", "FDR"],
        "limma": ["AveExpr", "logFC", "t", "P.Value", "adj.P.Val", "B"],
    }[tool]
    table = pd.DataFrame({column_name: change.abs() / (index + 3) for index, column_name in enumerate(column_names)})
    return table.assign(**{column_names[1]: change}).rename_axis("gene")


@pytest.mark.parametrize(
    ("tool", "contrast"), [("DESeq2", "condition_{}_vs_WT"), ("edgeR", "{}vsWT"), ("limma", "{}-control")]
)
def test_differential_expression_results(changes, write, assert_alike, tool, contrast):
    expected = read(changes.reset_index(), scale="logfc")
    results = {contrast.format(gene): result(change, tool) for gene, change in changes.iterrows()}
    files = [write(table.to_csv(index_label=""), f"{name}_results.csv") for name, table in results.items()]
    wide = pd.concat([table.add_prefix(f"{name}_") for name, table in results.items()], axis=1)
    for source in (pd.concat(results, names=["contrast"]), files, wide):
        assert_alike(read(source), expected)
    with pytest.raises(InputError, match="one differential expression test"):
        read(files[0])


def test_reversed_or_filtered_contrasts_are_refused(changes):
    results = {gene: result(change, "DESeq2") for gene, change in changes.iterrows()}
    with pytest.raises(InputError, match="against the control"):
        read(pd.concat({f"WT_vs_{gene}": table for gene, table in results.items()}, names=["contrast"]))
    significant = {gene: table[row::3] for row, (gene, table) in enumerate(results.items())}
    with pytest.raises(InputError, match="differential expression"):
        read(pd.concat(significant, names=["contrast"]))


def interleaved(by_gene, pattern, other):
    """Interleave each sample's column with one of other numbers."""
    pairs = [
        (by_gene[name].rename(pattern.format(name)), (by_gene[name] / 9001).rename(other.format(name)))
        for name in by_gene
    ]
    return pd.concat([column for pair in pairs for column in pair], axis=1)


WIDE = {
    "Illumina": lambda t: interleaved(t, "{}.AVG_Signal", "{}.Detection Pval"),
    "GenomeStudio's prefixes": lambda t: interleaved(t, "AVG_Signal-{}", "BEAD_STDERR-{}"),
    "bare p-values": lambda t: interleaved(t, "{}", "Detection Pval"),
    "counts and FPKM": lambda t: interleaved(t, "{}_count", "{}_FPKM"),
    "plain and TPM": lambda t: interleaved(t, "{}", "{} (TPM)"),
    "a test's statistics": lambda t: t.assign(baseMean=t.mean(axis=1), log2FoldChange=0.5, stat=2.5, padj=0.1),
    "numbers about genes": lambda t: t.assign(gene_length=900, Entrez_Gene_Id=range(len(t)), Total=t.sum(axis=1)),
    "counters' summary rows": lambda t: pd.concat(
        [t, t[:4].set_axis(["_empty", "no_feature", "X__ambiguous", "ERCC-00002"])]
    ),
    "rows of metadata": lambda t: pd.concat([t.sum().to_frame("total reads").T, t, (t[:1] / 400).set_axis(["RIN"])]),
    "StringTie": lambda t: t.set_axis([f"ENSG0{row}.3|{gene}" for row, gene in enumerate(t.index)]),
    "RSEM": lambda t: t.set_axis([f"ENSG0{row}_{gene}" for row, gene in enumerate(t.index)]),
    "TCGA": lambda t: t.set_axis([f"{gene}|{row}" for row, gene in enumerate(t.index)]),
    "DepMap": lambda t: t.set_axis([f"{gene} ({row})" for row, gene in enumerate(t.index)]),
}


@pytest.mark.parametrize("form", WIDE)
def test_only_genes_and_samples_are_read(counts, by_gene, write, assert_alike, form):
    assert_alike(read(write(WIDE[form](by_gene).to_csv())), read(counts))


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("column_name", ["gene", "Symbol", "rowname"])
def test_the_gene_column_may_come_last(counts, by_gene, write, assert_alike, column_name, numbered):
    table = by_gene.reset_index(drop=True).assign(**{column_name: by_gene.index})
    assert_alike(read(write(table.to_csv(index=numbered))), read(counts))


def test_the_design_shows_that_the_first_column_is_a_sample(counts, by_gene, assert_alike):
    names = [f"S{row}" for row in range(len(counts))]
    table = by_gene.set_axis(names, axis=1).reset_index(drop=True).assign(id=by_gene.index)
    assert_alike(read(table, design=counts[["perturbation"]].assign(sample=names).reset_index(drop=True)), read(counts))


def test_samples_without_gene_names_are_refused(by_gene, write):
    with pytest.raises(InputError, match="names no genes"):
        read(write(by_gene.to_csv(index=False)))


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    "note",
    [
        *("RIN", "total_reads", "percent.mt", "nCount_RNA", "% mapped", "OD600", "RNA conc (ng/ul)", "Humidity"),
        *("A260/280", "Run", "AvgSpotLen"),
    ],
)
def test_numeric_metadata_is_not_read_as_a_gene(counts, assert_alike, note, last):
    table = counts.copy()
    table.insert(table.shape[1] if last else 1, note, np.arange(12) % 4 + 6)
    data = read(table)
    assert_alike(data, read(counts))
    assert any(note in decision for decision in data.notes)


@pytest.mark.parametrize("gene", ["GC", "CPM", "T", "mCherry", "C1orf112", "MT-CO1", "Luciferase", "RIN1", "age-1"])
def test_genes_with_odd_names_stay(counts, gene):
    assert read(counts.rename(columns={"DGN5": gene})).genes[-1] == gene


def test_versions_of_ids_need_not_agree(counts):
    ids = {gene: f"ENSG0{index}" for index, gene in enumerate(counts.columns[1:])}
    table = counts.replace({"perturbation": ids})
    parts = [table[half::2].rename(columns={gene: f"{ids[gene]}.{half + 1}" for gene in ids}) for half in (0, 1)]
    data = read(parts)
    assert (len(data.genes), data.unmeasured) == (len(ids), ())


@pytest.mark.parametrize("delimiter", "\t;")
def test_points_that_may_be_thousands_separators(counts, write, assert_alike, delimiter):
    path = write(counts.map(lambda n: n if isinstance(n, str) else f"{n:,}".replace(",", ".")).to_csv(sep=delimiter))
    with pytest.raises(InputError, match="--decimal"):
        read(path)
    assert_alike(read(path, decimal="comma"), read(counts))


def test_three_decimals_are_not_taken_for_thousands(by_gene, write):
    assert read(write((by_gene / 7 + 1).to_csv(float_format="%.3f"))).values.max() < 1000


def gct(counts, by_gene):
    names = [f"S{row}" for row in range(len(counts))]
    rows = [
        ["id", "weight", *names],
        ["genotype", "na", *counts["perturbation"]],
        ["score", "-666", *["3"] * len(names)],
    ]
    rows += [[gene, "1", *map(str, row)] for gene, row in by_gene.iterrows()]
    return f"#1.3\n{len(by_gene)}\t{len(names)}\t1\t2\n" + "".join("\t".join(row) + "\n" for row in rows)


def test_gct(counts, by_gene, write, assert_alike):
    assert_alike(read(write(gct(counts, by_gene))), read(counts))
    assert_alike(read(write("#1.2\n20\t12\n" + by_gene.rename_axis("Name").to_csv(sep="\t"))), read(counts))
    with pytest.raises(InputError, match="19 genes where its line 2 says 20"):
        read(write(gct(counts, by_gene).rsplit("\n", 2)[0]))


def series_matrix(counts, by_gene):
    accessions = [f"GSM{row}" for row in range(len(counts))]
    fields = [
        ("title", counts.index),
        ("geo_accession", accessions),
        ("characteristics_ch1", ["tissue: liver"] * len(counts)),
        ("characteristics_ch1", "genotype/variation: " + counts["perturbation"]),
    ]
    head = "".join(f"!Sample_{field}\t" + "\t".join(f'"{cell}"' for cell in cells) + "\n" for field, cells in fields)
    table = by_gene.set_axis(accessions, axis=1).to_csv(sep="\t", index_label="ID_REF")
    return f'!Series_title\t"A study"\n\n{head}!series_matrix_table_begin\n{table}!series_matrix_table_end\n'


def test_geo_series_matrix(counts, by_gene, write, assert_alike):
    assert_alike(read(write(gzip.compress(series_matrix(counts, by_gene).encode()))), read(counts))
    empty = write(series_matrix(counts, by_gene[:0]))
    with pytest.raises(InputError, match="--design"):
        read(empty)
    assert_alike(read(by_gene, design=empty), read(counts))


def test_a_sample_of_a_long_table_has_one_label(counts, assert_alike):
    table = long(counts)
    assert_alike(read(table.assign(sample=table["sample"].str[-4:])), read(counts))
    table.loc[0, "perturbation"] = "wt"
    with pytest.raises(InputError, match=r"WT_rep1 a second label \(wt, WT\)"):
        read(table)


def test_a_long_table_without_its_genes_is_refused(counts):
    with pytest.raises(InputError, match="under 'count' but names no genes"):
        read(long(counts).drop(columns="gene"))
