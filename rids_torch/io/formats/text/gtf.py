"""Read the genes of a GTF or GFF3 annotation, line by line, since it may unpack to gigabytes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.text.loading import opened

_COLUMNS = 9
_MAX_LINE = 2**20  # bytes; a longer line is no annotation
_NO_RECORDS = (b"#", b"track ", b"track\t", b"browser ")
_GTF_ATTRIBUTE = re.compile(r'(\w+) +(?:"([^"]*)"|([^\s;]+))')
_IS_GFF3 = re.compile(r"\s*[\w-]+=")
_ENTREZ_ID = re.compile(r"GeneID:(\d+)")  # in NCBI's cross-references
_NAMES = ("gene_name", "gene_symbol", "gene")
# Features that are only a part of a transcript. They count only where a file lists neither genes nor transcripts.
PARTS = re.compile(rb"exon|CDS|.*UTR|.*utr|.*_codon|intron|Selenocysteine")


def is_gtf(path: Path) -> bool:
    """Whether a file starts like a GTF or GFF3 annotation."""
    first = next(_records(path), None)
    return first is not None and bool(re.match(rb"\s*[A-Za-z][\w-]*[ =]|\.$", first[-1]))


def gtf_records(path: Path) -> pd.DataFrame | None:
    """Return a row for each gene and each transcript, or None if the file is no such annotation.

    The columns are ``gene_id``, ``gene_name``, ``entrez``, GFF3's own ``ID``, ``chrom``, and ``tss``, the start site
    from 1. A name or one of the further ids may be empty.
    """
    if not is_gtf(path):
        return None
    spans: dict[tuple[str, str, str], list] = {}
    names: dict[str, str] = {}
    entrez: dict[str, str] = {}
    gene_of: dict[str, str] = {}  # of GFF3's ID, by which a transcript names its parent
    has_wholes = False
    for cells in _records(path):
        is_part = bool(PARTS.fullmatch(cells[2]))
        if is_part and has_wholes:
            continue
        text = cells[-1].decode(errors="replace")
        gene, name, transcript = _gff3_gene(text, cells[2], gene_of) if _IS_GFF3.match(text) else _gtf_gene(text)
        if not gene:
            continue
        has_wholes |= not is_part
        if name:
            names.setdefault(gene, name)
        if gene not in entrez and (match := _ENTREZ_ID.search(text)):
            entrez[gene] = match[1]
        start, end = int(cells[3]), int(cells[4])
        span = spans.setdefault((gene, transcript, cells[0].decode(errors="replace")), [start, end, cells[6]])
        span[:2] = min(span[0], start), max(span[1], end)
        check_size(path.name, len(spans), "start sites", "keep the genes and their main transcripts")
    identifiers = {gene: identifier for identifier, gene in gene_of.items()}
    rows = [
        (
            gene,
            names.get(gene, ""),
            entrez.get(gene, ""),
            identifiers.get(gene, ""),
            chrom,
            end if strand == b"-" else start,
        )
        for (gene, _, chrom), (start, end, strand) in spans.items()
    ]
    return pd.DataFrame(rows, columns=["gene_id", "gene_name", "entrez", "ID", "chrom", "tss"])


def _records(path: Path) -> Iterator[list[bytes]]:
    """Yield the cells of each record that may matter. A file whose first record has another shape yields none."""
    started = has_genes = False
    with opened(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), b""), 1):
            if has_genes and (b"\texon\t" in line or b"\tCDS\t" in line) and line.endswith(b"\n"):
                continue  # most lines are these, and they add nothing to their gene's
            line = line.removeprefix(b"\xef\xbb\xbf")
            if line.startswith(b"##FASTA"):
                return
            if line.startswith(_NO_RECORDS):
                continue
            cells = line.rstrip().split(b"\t", _COLUMNS - 1)
            if len(cells) == _COLUMNS and cells[3].isdigit() and cells[4].isdigit() and cells[6] in b"+-.?":
                started = True
                has_genes |= cells[2] == b"gene"
                yield cells
            elif line.strip():
                if not started:
                    return
                if len(cells) < _COLUMNS - 1:  # a record may lack its attributes
                    raise InputError(
                        f"{path.name}, line {number} lacks the nine columns of a GTF or GFF3 file, so the file is "
                        "damaged or cut short; copy or download it again"
                    )


def _gtf_gene(text: str) -> tuple[str, str, str]:
    """Return the gene's id and name, and the transcript's id, from GTF's attributes. A quoted value may hold ';'."""
    values = {key: quoted or bare for key, quoted, bare in _GTF_ATTRIBUTE.findall(text)}
    name = next(filter(None, map(values.get, _NAMES)), "")
    return values.get("gene_id", ""), name, values.get("transcript_id", "")


def _gff3_gene(text: str, feature: bytes, gene_of: dict[str, str]) -> tuple[str, str, str]:
    """Return the same from GFF3's attributes. NCBI's have a locus tag, or only an ID, in place of a gene_id."""
    values = {key.strip(): unquote(value) for key, _, value in (pair.partition("=") for pair in text.split(";"))}
    identifier, is_gene = values.get("ID", ""), feature.endswith(b"gene")
    gene = values.get("gene_id") or gene_of.get(values.get("Parent", ""), "")
    if is_gene and not gene:
        gene = values.get("locus_tag") or re.sub(r"^gene[-:]", "", identifier)
    if gene and is_gene:
        gene_of[identifier] = gene
    name = next(filter(None, map(values.get, (*_NAMES, "Name") if is_gene else _NAMES)), "")
    return gene, name, "" if is_gene else identifier
