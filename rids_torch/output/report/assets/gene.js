// One gene under every perturbation: its replicates where the page has them, and otherwise its fold changes.

let shownGene = 0;
const listGeneEffects = dataTable("gene-table", {
  columns: [PERTURBATION_COLUMN, LOG2FC_COLUMN, ...TEST_COLUMNS],
  filters: { [SIGNIFICANT]: (effect) => effect.qvalue <= study.fdr },
  size: 10,
});

/** Return a point for each replicate of the controls and of the effects, with the groups' names. */
function replicatePoints(levels, effects, most) {
  const groups = study.samples.groups.slice(0, levels.length);
  const perturbed = new Set(study.names);
  const controls = [...new Set(groups)].filter((group) => !perturbed.has(group)).slice(0, most / 4);
  const all = [...controls.map((name) => ({ name })), ...effects.map((effect) => ({ name: study.names[effect.row], effect }))];
  const points = all.flatMap(({ name, effect }, place) => {
    const own = [...groups.keys()].filter((sample) => groups[sample] === name);
    return own.map((sample, index) => ({ x: place + 0.5 * ((index + 0.5) / own.length - 0.5), y: levels[sample], effect, text: study.samples.table.sample[sample] }));
  });
  return { names: all.map(({ name }) => name), points };
}

function plotGene(gene, effects) {
  const most = Math.floor(byId("gene-plot").clientWidth / 21); // groups whose names fit
  const shown = effects.slice(0, most).sort((a, b) => a.row - b.row);
  const levels = study.levels[gene];
  const { names, points } = levels
    ? replicatePoints(levels, shown, most)
    : { names: shown.map(({ row }) => study.names[row]), points: shown.map((effect, x) => ({ x, y: effect.log2fc, effect, text: study.names[effect.row] })) };
  const kind = ({ effect }) => (!effect ? "ink" : effect.qvalue > study.fdr ? "unmoved" : effect.log2fc > 0 ? "up" : "down");
  const kinds = { ink: "controls", unmoved: `q > ${study.fdr}`, up: `up, ${SIGNIFICANT}`, down: `down, ${SIGNIFICANT}` };
  const traces = Object.entries(kinds).map(([tone, name]) => {
    const own = points.filter((point) => kind(point) === tone);
    return { name, mode: "markers", x: own.map(({ x }) => x), y: own.map(({ y }) => y), hovertext: own.map(({ text }) => escapeHtml(text)), hoverinfo: "text+y", marker: { color: colour(tone), size: 7 } };
  });
  return plot("gene-plot", traces, {
    title: `${data.genes[gene]} under each perturbation`,
    note: shown.length < study.names.length ? `The ${shown.length} of ${thousands(study.names.length)} that change it most surely.` : "",
    legend: LEGEND_BELOW,
    xaxis: axis("", { tickvals: [...names.keys()], ticktext: names.map((name) => shortened(name, 28)), tickangle: names.length > 2 ? -90 : 0, tickfont: { size: 11 }, showgrid: false, range: [-0.6, names.length - 0.4] }),
    yaxis: axis(levels ? study.unit : "log₂ fold change", { zeroline: !levels }),
  });
}

function showGeneEffects(gene) {
  const effects = study.volcanoes.flatMap((table, row) => {
    const at = table.gene.indexOf(gene);
    return at < 0 || table.log2fc[at] === null ? [] : { row, log2fc: table.log2fc[at], pvalue: table.pvalue[at], qvalue: table.qvalue[at], responds: table.responds[at] };
  });
  effects.sort((a, b) => a.pvalue - b.pvalue);
  byId("one-gene").value = data.genes[gene];
  byId("gene-view").hidden = false;
  shownGene = gene;
  byId("gene-note").textContent =
    effects.length < study.names.length ? `This page holds its tests under ${thousands(effects.length)} of the ${thousands(study.names.length)} perturbations; see effects.tsv for any others.` : "";
  listGeneEffects(effects, `${data.genes[gene]} under each perturbation`);
  return keepDrawn("gene-plot", () => plotGene(gene, effects));
}

function goToGene(gene) {
  showGeneEffects(gene);
  moveTo("gene");
}

function askForGene(typed) {
  const gene = findGene(typed);
  if (gene >= 0 && gene < data.measured) return showGeneEffects(gene);
  byId("gene-view").hidden = true; // or the last gene's plot would pass for this one's
  byId("gene-note").replaceChildren(...notFound(typed, data.measured, goToGene));
}

byId("one-gene").onchange = ({ target }) => target.value.trim() && askForGene(target.value.trim());
showGeneEffects(chosen.effects.find((effect) => !effect.isTarget)?.gene ?? 0);
keep("gene", () => data.genes[shownGene], askForGene);
