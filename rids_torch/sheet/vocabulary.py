"""The words in labels that are not genes: modes, controls, failed guide calls, tags and treatments."""

from __future__ import annotations

import re
from collections.abc import Collection

from rids_torch.io.formats.headings import key
from rids_torch.sheet.conditions import Mode

MAX_BULK_LABELS = 200  # more different labels are a screen's guides, whose words are genes
_MODE_WORDS: dict[Mode, str] = {
    "knockout": "knockout ko deletion deleted del delta null crisprko cko mut mutant deficient hom homozygous",
    "knockdown": "knockdown kd crispri rnai sirna shrna heterozygous het depleted",
    "overexpression": "overexpression overexpressed oe ox crispra",
    "activation": "activation",
    "inhibition": "inhibition",
}
MODES = {word: mode for mode, words in _MODE_WORDS.items() for word in words.split()}
_NUMBERED_MODE = re.compile(r"(ko|kd|oe)\d")  # DEL1 and OX40 are genes

_REAGENT = r"(?:(?:sg|sh|si)(?:rna)?[-_ ]?|oe)?"
_NUMBERING = r"(?:[-_.:# ]?(?:rep(?:licate)?|sg(?:rna)?|g(?:uide|rna)?|r)?[-_]?\d++)*\.?"
_NO_TARGET = r"non?[\W_]?target(?:ing|ed)?"
_REPORTERS = r"lacz|e?[gy]fp|[rb]fp|mcherry|tdtomato|[fr]?luc|luciferase|renilla|rosa(?:26)?|d?cas9"
# WT1 and NTG1 are genes, so the short words take a number only after a separator.
_CONTROL = re.compile(
    rf"{_REAGENT}(?:(?:(?:neg(?:ative)?|{_NO_TARGET})[\W_]?)?(?:controls?|ctrls?|cntl)|wild[\W_]?type"
    rf"|{_NO_TARGET}(?:[\W_]?control)?(?:[\W_]?guide)?(?:(?:for|[\W_])(?:human|mouse))?|ntc|scrambled?"
    rf"|(?:{_REPORTERS}|(?:empty )?vector|no (?:guide|sgrna)|scrambled?) (?:control|ctrl)|d?cas9[\W_]only"
    r"|safe[\W_]?(?:targeting|harbou?r)|unperturbed|(?:un|non?[\W_]?)treat(?:ed|ment)?|mock|(?:wt|nt)(?!\d|(?-i:[GR]))"
    r"|(?:one[\W_])?(?:intergenic|non[\W_]?gene)(?:[\W_]?(?:site|region))?|no[\W_]site|aavs1|empty[\W_]?vector"
    rf"|no[\W_]perturbation){_NUMBERING}",
    re.IGNORECASE,
)
_VEHICLES = "dmso|vehicle|veh|pbs|etoh"
_SOLVENT = re.compile(rf"(?:{_VEHICLES})(?:[-_. ]?(?:rep|r)?\d+)*", re.IGNORECASE)
_UNTREATED = re.compile(
    rf"{_VEHICLES}|mock|sham|saline|water|none|no|0|-|basal|baseline|naive|rest(?:ing)?|normoxia|unt|unstim|ut"
    r"|(?:un|non?)[\W_]?(?:treat(?:ed|ment)|stim(?:ulated)?|induced|infected|irradiated|drug|dox)|no(?-i:[A-Z]\w+)",
    re.IGNORECASE,
)
_WILD_TYPE = re.compile(rf"(?:wt|wild[\W_]?type|parental){_NUMBERING}", re.IGNORECASE)
_SYMBOL = re.compile(
    r"(?!Tube|Mouse|[Ss]ample|[SED]R[RX]\d|GSM\d)(?:[A-Za-z]{2,}\d[\w.-]*|[A-Z]{4,}|[a-z]{3}[A-Z]|[Gb]\d+)"
)
# Controls also go by these words and by the reporters, though some organism has a gene of each name. NC_000913 is a
# chromosome in RefSeq.
_SHORT_WORDS = (
    r"scr|scram|neg|negcon|nc(?!_\d{6})|ctl|ctr|(?-i:[Cc]ntrl)|cont?|ev|empty|vector|parental|safe|nonsilencing"
)
_CONTROL_ALIAS = re.compile(
    rf"{_REAGENT}(?P<name>{_REPORTERS}|(?:{_SHORT_WORDS}|{_VEHICLES})(?!\d|(?-i:[GR]|(?<=[a-z])[gr]\d))"
    rf"|(?<=sg|sh|si|oe)(?:nc|nt|neg|scr)|(?<=sh|si)gl[23]){_NUMBERING}",
    re.IGNORECASE,
)
_GUIDE = r"(?:guide|sgrna|grna|sg|call|feature|barcode)s?"
_FAILED_CALL = re.compile(
    r"|(?:un|not|non)(?:assigned|known|determined|detected|called|identified|classified|labell?ed)|ambiguous|negative"
    rf"|(?:doublet|multiplet)s?|multi(?:ple)?(?:{_GUIDE}|targets?|infected)?|mixed|(?:no|zero){_GUIDE}"
    r"(?:detected|assigned|called|found)?|noassignment|low(?:quality|umis?|counts?|confidence)|failed|filtered|0"
    r"|blanks?|others?"
)
_SEVERAL_GUIDES = re.compile(rf"(?:[>≥]=? ?\d|\d\+)[ _]?{_GUIDE}", re.IGNORECASE)
ESCAPED = "NP"  # Mixscape's class of cells that have a guide and are not perturbed
_ESCAPED = re.compile(rf".+[ _](?:{ESCAPED}|(?i:non[-_ ]?perturbed|escap(?:ed|ing)))")

_DOSE = r"\d+(?:[.,p]\d+)?[ _]?(?:(?-i:[pnuµμm]M)|[nuµμm]g(?:[/_. ]?(?:ml|l|kg))?|u/ml|gy|%)"
_TAG = re.compile(
    r"(?i:(?:bio|tech)?rep(?:licate)?|sg(?:rna)?|guide|grna|sh|si|clone)(?:[-.#]?\d+)?|(?:[grR]|cl|#)\d\d?"
    rf"|p[A-Z]{{2,3}}\d+|[ACGT]{{17,}}|TSS\d?|P1P2|(?i:{_DOSE})"
    r"|(?i:crispr|pool|cells|line|exon\d\d?)|pos[AB]|[BT]R\d|n\d|S\d\d?"
)
_PHRASES = [
    (re.compile(r"\b(knock|over)[ -](out|down|express)", re.IGNORECASE), r"\1\2"),
    (re.compile(r"^(crispr(?:i|a|ko)?)-(?!ko\b)", re.IGNORECASE), r"\1_"),
    (re.compile(r"(?:, ?| )(?:(?:biological|technical) )?rep(?:licate)? ?(\d+)$", re.IGNORECASE), r" rep\1"),
]
_PREFIX_TAG = re.compile(r"\d+|GSM\d+|[SED]RR\d+|[Ss]ample\d+|(?i:sg|sgrna|grna|guide|crispr)|[pm]|s[hi]")

_DRUG_STEMS = (  # of the WHO's nonproprietary names
    "m[iy]cin|[ia]nib|fenib|parib|ciclib|lisib|zomib|[ziu]umab|ximab|azole|v?astatin|inostat|platin|rubicin|taxel"
    "|cycline|cillin|floxacin|[ao]sone|solone|poside|tecan|citabine|limus|trexate|domide|oxifen|formin|diol|sterone"
)
_AGENTS = (
    r"drug|lps|pma|h2o2|mms|dtt|iptg|nacl|jq1|tsa|saha|atra|dex|nutlin\w*|thapsigargin|cycloheximide|forskolin"
    r"|torin\d?|5-?fu|4-?oht|ifn-?[αβγ]|(?:tnf|tgf)-?[αβ]|poly\W?i\W?c\W?|heat[\W_]?shock|hypoxia|starvation|starved"
    r"|irradiat\w+|uv|(?:sb|chir|pd|gsk|bms|azd|ly|abt|mk|plx|sch|bay|ldn|xav|mln|vx|mg)-?\d{3,}"
)
_TREATMENT = re.compile(rf"(?<![^\W_])(?:[a-z]{{2,}}(?:{_DRUG_STEMS})|{_AGENTS})(?![^\W_])", re.IGNORECASE)
_DOSED = re.compile(rf"(?<![^\W_])(?:{_DOSE})(?![^\W_])|(?<=[a-z])(?:{_DOSE})$", re.IGNORECASE)
_LABEL_DOSE = re.compile(rf"[-_ ]({_DOSE})(?![^\W_])", re.IGNORECASE)
BETWEEN_DOSES = re.compile(r"(?<!\d[eE])\+")  # R writes 100000 as 1e+05
OTHER_ALLELES = re.compile(r"/[-+](?![^\W_])|([^\W_]{2,})/\1(?![^\W_])")  # as in G12D/+ and db/db
_SILENCED = re.compile(r"si-?[A-Z]|.*siRNA")


def mode_of(word: str) -> Mode | None:
    """Return the mode that a word such as KO, CRISPRi or KD2 stands for, or None."""
    numbered = _NUMBERED_MODE.fullmatch(key(word))
    return MODES.get(numbered[1] if numbered else key(word))


def is_control(label: str) -> bool:
    """Whether a label is one of the usual words for a control, perhaps numbered."""
    return bool(_CONTROL.fullmatch(label))


def is_wild_type(word: str) -> bool:
    """Whether a word for a control names a genotype, and so cannot be a treatment."""
    return bool(_WILD_TYPE.fullmatch(word))


def is_vehicle(word: str) -> bool:
    """Whether a word says only that a sample was not treated, which a knockout may be too: mock, DMSO, untreated."""
    return bool(_UNTREATED.fullmatch(control_kind(word)))


def is_solvent(label: str) -> bool:
    """Whether a label is what a drug or a ligand is dissolved in, perhaps numbered: DMSO, PBS_2."""
    return bool(_SOLVENT.fullmatch(label))


def is_symbol(word: str) -> bool:
    """Whether a word is spelt like a gene's symbol or id, such as Tet3, lacI or EGFR, and not like a word or a code."""
    return bool(_SYMBOL.fullmatch(word))


def is_untreated(context: str) -> bool:
    """Whether a context is named as the one without the treatment: mock, DMSO, unstimulated or control."""
    return bool(_UNTREATED.fullmatch(context) or is_control(context))


def control_alias(label: str) -> str | None:
    """Return the name, such as LacZ in sgLacZ_2, that marks a control unless a measured gene has it; else None."""
    match = _CONTROL_ALIAS.fullmatch(label)
    return match["name"] if match else None


def is_failed_call(label: str) -> bool:
    """Whether a guide caller found no guide or several, or Mixscape found that the cell escaped its guide."""
    return bool(_FAILED_CALL.fullmatch(key(label)) or _ESCAPED.fullmatch(label))


def counts_guides(label: str) -> bool:
    """Whether a label such as '2+ guides' stands for a cell with several. Its plus sign joins no genes."""
    return bool(_SEVERAL_GUIDES.fullmatch(label))


def normalise_phrases(label: str) -> str:
    """Respell phrases for the parser: 'knock down', CRISPRi-STAT1, and GEO's ', biological rep 1'."""
    for phrase, word in _PHRASES:
        label = phrase.sub(word, label)
    return label


def is_tag(word: str) -> bool:
    """Whether a word after a gene is a mode, a replicate, a guide, a plasmid or a dose."""
    return bool(mode_of(word) or _TAG.fullmatch(word))


def is_prefix_tag(word: str) -> bool:
    """Whether a word before a gene is a running number, an accession or the kind of reagent."""
    return bool(_PREFIX_TAG.fullmatch(word))


def treatments_in(label: str) -> list[str]:
    """Return the drugs, stresses and doses that a label names. The dose of an siRNA is no treatment."""
    doses = [] if _SILENCED.match(label) else _DOSED.findall(label)
    return [*_TREATMENT.findall(label), *doses]


def split_dose(label: str) -> tuple[str, str]:
    """Split a label such as A_10nM or A_KD@2 into the rest and its dose, which is "" if it has none or several."""
    if "@" in label:  # each gene has its own, as in A_KD@2+B_OE
        genes, _, doses = zip(*(part.partition("@") for part in BETWEEN_DOSES.split(label)), strict=True)
        return "+".join(genes), "+".join(doses)
    found = _LABEL_DOSE.findall(label)
    return (_LABEL_DOSE.sub("", label), found[0]) if len(found) == 1 else (label, "")


def counts_replicates(numbers: Collection[str]) -> bool:
    """Whether whole numbers just count, with up to half of them missing, and so are no doses or times."""
    return "0" not in numbers and max(map(int, numbers), default=0) <= 2 * len(numbers)


def control_kind(label: str) -> str:
    """Return a control's label without its numbering, so that WT_1 and wt2 are one kind, and scrambled another."""
    return re.sub(rf"(?<=[^\W\d_]){_NUMBERING}$", "", label, flags=re.IGNORECASE).casefold()
