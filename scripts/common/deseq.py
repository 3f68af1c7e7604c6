"""PyDESeq2 with its defaults, as the baseline for effects. As a script, it tests the table in the given file."""

from __future__ import annotations

import sys
import warnings

import pandas as pd
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats


def deseq_calls(table: pd.DataFrame, control: str = "control", cores: int | None = 1) -> set[tuple[str, str]]:
    """Return the (perturbation, gene) pairs with an adjusted p of at most 0.1, without the perturbed gene itself.

    A column ``batch`` is a covariate.
    """
    factors = [name for name in ("batch", "perturbation") if name in table]
    table = table.reset_index(drop=True).rename(index=str)
    calls = set()
    with warnings.catch_warnings(action="ignore"):
        options = {"design": "~" + "+".join(factors), "quiet": True, "n_cpus": cores}
        model = DeseqDataSet(counts=table.drop(columns=factors), metadata=table[factors], **options)
        model.deseq2()
        for label in sorted(set(table["perturbation"]) - {control}):
            test = DeseqStats(model, ["perturbation", label, control], alpha=0.1, quiet=True, n_cpus=cores)
            test.summary()
            calls |= {(label, gene) for gene in test.results_df.query("padj <= 0.1").index if gene != label}
    return calls


if __name__ == "__main__":
    print(len(deseq_calls(pd.read_csv(sys.argv[1], sep="\t"), cores=None)))
