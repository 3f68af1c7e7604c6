"""Strip what pipelines add to the name of a sample or a guide: folders, extensions and coordinates."""

from __future__ import annotations

import re

_FILE_TYPE = re.compile(
    r"\.(?:bam|sam|cram|f(?:ast)?q|sf|[tc]sv|txt|tab|counts?|htseq|results|cel|h5)(?:\.gz)?$", re.IGNORECASE
)
_PIPELINE_STEPS = (
    "sorted|sort|srt|dedup|markdup|rmdup|md|trimmed|filtered|unique|mapped|aligned|star|hisat2?|bowtie2?|out|genes?"
    "|counts?|htseq|quant|abundance|accepted_hits"
)
_PROCESSING = re.compile(
    rf"(?:(?:^|[._-])(?:{_PIPELINE_STEPS})|[._-]?(?:Aligned\.\w+|Aligned|ReadsPerGene))$", re.IGNORECASE
)
_ILLUMINA = re.compile(r"(?:_S\d+)?_L00\d(?:_R[12])?(?:_001)?$|_S\d+_R[12]_001$")
_ONLY_A_NUMBER = re.compile(r"(?:rep)?[-_]?\d*", re.IGNORECASE)
_TRANSCRIPTS = r"(?:P\d(?:P\d)*|all|ENS[A-Z]*T[\d.]+(?:,ENS[A-Z]*T[\d.]+)*)"
_COORDINATES = re.compile(
    rf"_[-+]_\d+(?:\.\d+)?(?:-{_TRANSCRIPTS})?"  # AARS_+_70323441.23-P1P2, in the Weissman lab's libraries
    r"|[_:|@ ]chr[\dXYM]+[:_-]\d+(?:[-_:]\d+)?(?:[_:]?\(?[-+]\)?(?!\w))?"  # STAT1_chr2:191013-191033:+
    r"|[_:]\d{5,}[_:][-+](?!\w)"  # STAT1_191013_+
    rf"|_{_TRANSCRIPTS}(?=_(?:ENS[A-Z]*G\d+|nan)\b)(?:_nan\b)?"  # 10_AARS_P1P2_ENSG00000090861
)
_CONTRAST = re.compile(r"(.+?)[-_. ]+(?:vs|versus)[-_. ]+(.+)", re.IGNORECASE)


def file_stem(name: str) -> str:
    """Reduce bam/WT_1.sorted.bam, WT_1/quant.sf or WT_1_S3_L001 to WT_1. Any other name is left as it is."""
    if (bare := _FILE_TYPE.sub("", name)) != name:
        *folders, bare = re.split(r"[/\\]", bare)
        while (shorter := _PROCESSING.sub("", _FILE_TYPE.sub("", bare))) != bare:
            bare = shorter
        if folders and _ONLY_A_NUMBER.fullmatch(bare):
            bare = f"{folders[-1]}_{bare}".rstrip("_")
    return _ILLUMINA.sub("", bare) or name


def without_coordinates(label: str) -> str:
    """Strip the strand, position and promoter from a guide's name."""
    return _COORDINATES.sub("", label)


def split_contrast(label: str) -> tuple[str, str] | None:
    """Split a label such as 'swi4-del vs. wt' into its two sides; None if it is no contrast."""
    match = _CONTRAST.fullmatch(label)
    return (match[1], match[2]) if match else None
