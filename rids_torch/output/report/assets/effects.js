// The table of perturbations, the choice of one, and the table of its effects. A perturbation is its `row` in `study.names`.

const MAX_TABS = 6;
const study = data.effects;
const SIGNIFICANT = `q ≤ ${study.fdr}`;
const TEST_COLUMNS = [
  { key: "pvalue", label: "p-value", show: ({ pvalue }) => rounded(pvalue) },
  { key: "qvalue", label: "q-value", show: ({ qvalue }) => rounded(qvalue) },
];
const signed = (value) => `${value > 0 ? "+" : ""}${value.toFixed(2)}`;
const LOG2FC_COLUMN = {
  key: "log2fc",
  label: "log₂ FC",
  descending: true,
  show: (effect) => element("span", { className: effect.responds ? direction(effect) : "" }, signed(effect.log2fc)),
};
const PERTURBATION_COLUMN = {
  key: "perturbation",
  label: "Perturbation",
  value: ({ row }) => study.names[row],
  show: ({ row }) => link(study.names[row], () => goToEffects(row)),
};
const GENE_COLUMN = { key: "gene", label: "Gene", show: ({ gene }) => link(gene, () => goToGene(findGene(gene))) }; // from its name
const changeColumn = (key, label) => ({ key, label, descending: true, show: (row) => (row[key] === null ? "" : signed(row[key])) });
let chosen = { row: 0, effects: [], thinned: false };

/** Return the effects of a perturbation that the page holds. */
function effectsOf(row) {
  const { targets, listed, threshold, ...columns } = study.volcanoes[row];
  return records(columns).map((effect, index) => ({ ...effect, row, isTarget: targets.includes(index) })).filter(({ log2fc }) => log2fc !== null);
}

const listEffects = dataTable("effect-table", {
  columns: [
    { key: "gene", label: "Gene", value: ({ gene }) => data.genes[gene], show: ({ gene, isTarget }) => link(data.genes[gene] + (isTarget ? " ◆" : ""), () => goToGene(gene)) },
    LOG2FC_COLUMN,
    ...TEST_COLUMNS,
  ],
  filters: { [SIGNIFICANT]: (effect) => effect.responds || (effect.isTarget && effect.qvalue <= study.fdr) },
  find(text) {
    const wanted = searchGenes(text) ?? [];
    return (effect) => wanted[effect.gene];
  },
  ifNone(text) {
    if (searchGenes(text)?.slice(0, data.measured).includes(true) === false) return NOT_IN_STUDY;
    return chosen.thinned ? "Not on this page; see effects.tsv." : "No effect matches.";
  },
  onFilter: (found) => keepDrawn("volcano-plot", () => plotVolcano(chosen, found)),
});

function showEffects(row) {
  const { gene, listed } = study.volcanoes[row];
  chosen = { row, effects: effectsOf(row), thinned: gene.length < listed };
  byId("effects-title").textContent = `Effects of ${study.names[row]}`;
  byId("thinned").textContent = chosen.thinned
    ? `To stay small, this page and its download hold ${thousands(gene.length)} of this perturbation's ${thousands(listed)} rows in effects.tsv: the most significant, and a thinned sample of the rest.`
    : "";
  byId("perturbation").value = row;
  [...byId("tabs").children].forEach((tab, index) => (tab.ariaPressed = String(index === row)));
  return listEffects(chosen.effects, `Effects of ${study.names[row]}`);
}

function goToEffects(row) {
  showEffects(row);
  moveTo("effects");
}

function listPerturbations() {
  const table = study.perturbations;
  const flagged = table.flag.some(Boolean);
  const columns = [
    PERTURBATION_COLUMN,
    table.verdict && { key: "verdict", label: "Verdict", kind: "prose" },
    flagged && { key: "flag", label: "Flag", kind: "flag" },
    ...plainColumns(table, { ...(new Set(table.mode).size > 1 && { mode: "Mode" }), samples: "Samples", cells: "Cells" }),
    { key: "left", label: "mRNA left", show: (row) => row.left_text },
    ...plainColumns(table, { responding: "Responding", up: "Up", down: "Down" }).map((column) => ({ ...column, descending: true })),
  ];
  const filters = { "with a response": (row) => row.responding > 0, ...(flagged && { flagged: (row) => row.flag }) };
  dataTable("perturbation-table", { columns, filters, whole: true })(records(table).map((each, row) => ({ ...each, row })), "Perturbations");
}

/** List each perturbation beside the one whose response is most like its own. */
function listAlike() {
  const partner = { key: "most_like", label: "Most like", value: ({ other }) => study.names[other], show: ({ other }) => link(study.names[other], () => goToEffects(other)) };
  const similarity = { key: "similarity", label: "Similarity", descending: true, show: (row) => row.similarity.toFixed(2) };
  const ifNone = () => "Nothing matches. A perturbation to which hardly any gene responds is like no other, and is not listed.";
  dataTable("alike-table", { columns: [PERTURBATION_COLUMN, partner, similarity], size: 8, ifNone })(records(study.alike), "Most alike");
}

/** Fill a menu with some perturbations. Steady states and time courses are grouped apart. */
function fillMenu(menu, rows) {
  const timed = (row) => (study.perturbations.time?.[row] ?? null) !== null;
  const options = (some) => some.map((row) => new Option(study.names[row], row));
  if (!rows.some(timed)) return menu.append(...options(rows));
  for (const [label, some] of [["Steady states", rows.filter((row) => !timed(row))], ["Time courses", rows.filter(timed)]]) {
    if (some.length) menu.append(element("optgroup", { label }, ...options(some)));
  }
}

fillMenu(byId("perturbation"), [...study.names.keys()]);
byId("perturbation").hidden = study.names.length <= MAX_TABS;
if (study.names.length > 1 && study.names.length <= MAX_TABS) {
  byId("tabs").append(...study.names.map((name, row) => element("button", { onclick: () => showEffects(row) }, name)));
}
byId("perturbation").onchange = ({ target }) => showEffects(Number(target.value));
listPerturbations();
showEffects(0);
keepMenu(byId("perturbation"));
if (study.alike) listAlike();
if (byId("guide-table")) {
  const labels = { perturbation: "Perturbation", context: "Context", cells: "Cells", left: "mRNA left", responding: "Responding", strength: "Strength", agreement: "Agreement", escaped: "Escaped" };
  const columns = [{ key: "guide", label: "Guide" }, { key: "flag", label: "Flag", kind: "flag" }, ...plainColumns(study.guides, labels)];
  const rows = records(study.guides).sort((a, b) => Boolean(b.flag) - Boolean(a.flag));
  dataTable("guide-table", { columns, filters: { flagged: (row) => row.flag } })(rows, "Guides");
}
if (study.interactions) {
  const columns = [
    GENE_COLUMN,
    PERTURBATION_COLUMN,
    changeColumn("effect", "log₂ FC there"),
    changeColumn("compared_with", `log₂ FC in ${study.reference}`),
    changeColumn("log2fc", "Difference"),
    ...TEST_COLUMNS,
  ];
  dataTable("interaction-table", { columns, filters: { [SIGNIFICANT]: (row) => row.significant } })(records(study.interactions), "Interactions");
}
if (study.pairs) {
  const labels = { departing: "Genes that depart", stronger: "Stronger than the sum", weaker: "Weaker" };
  dataTable("pair-table", { columns: [PERTURBATION_COLUMN, { key: "verdict", label: "Verdict" }, ...plainColumns(study.pairs, labels)] })(records(study.pairs), "Pairs");
  const columns = [
    GENE_COLUMN,
    PERTURBATION_COLUMN,
    changeColumn("effect", "log₂ FC of the pair"),
    changeColumn("compared_with", "Sum of the singles"),
    changeColumn("log2fc", "Difference"),
    ...TEST_COLUMNS,
  ];
  dataTable("epistasis-table", { columns, filters: { [SIGNIFICANT]: (row) => row.significant } })(records(study.epistasis), "Epistasis");
}
