// The samples on their principal components, and their table.

const GROUP_COLOURS = ["#1d2733", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999933"]; // mostly Okabe and Ito's
const MAX_NAMED_SAMPLES = 8;
const samples = records(study.samples.table).map((sample, index) => ({ ...sample, group: study.samples.groups[index] }));

function plotSamples() {
  const placed = samples.filter(({ PC1 }) => PC1 !== null).sort((a, b) => (b.perturbation === "control") - (a.perturbation === "control"));
  const few = new Set(placed.map(({ group }) => group)).size <= GROUP_COLOURS.length;
  const groupOf = ({ group }) => (few ? group : study.names.includes(group) ? "perturbed" : "control");
  const points = (name, some, marker) => ({
    name: shortened(name, 32),
    mode: "markers",
    x: some.map(({ PC1 }) => PC1),
    y: some.map(({ PC2 }) => PC2 ?? 0),
    hovertext: some.map(({ sample, group, flag }) => [sample, group, flag].filter(Boolean).map(escapeHtml).join("<br>")),
    hoverinfo: "text",
    marker: { size: placed.length > 200 ? 5 : 9, opacity: 0.8, ...marker },
  });
  const traces = [...new Set(placed.map(groupOf))].map((name, index) => ({
    ...points(name, placed.filter((sample) => groupOf(sample) === name), { color: GROUP_COLOURS[index] }),
    zorder: index ? 0 : 1,
  }));
  const flagged = placed.filter(({ flag }) => flag);
  const component = (index) => axis(`PC${index + 1} (${Math.round(100 * (study.explained[index] ?? 0))}% of the variance)`);
  return plot("sample-plot", [...traces, points("flagged", flagged, { symbol: "circle-open", size: 16, color: colour("ink") })], {
    title: "Principal components of the samples",
    legend: LEGEND_BELOW,
    annotations: flagged.slice(0, MAX_NAMED_SAMPLES).map(({ sample, PC1, PC2 }) => ({ x: PC1, y: PC2 ?? 0, text: shortened(sample, 20), ax: 0, ay: -22, arrowhead: 0, standoff: 8, font: { size: 11 } })),
    xaxis: component(0),
    yaxis: component(1),
  });
}

function listSamples() {
  const keys = study.samples.columns.filter((key) => key !== "flag" && samples.some((sample) => (sample[key] ?? "") !== ""));
  const columns = keys.map((key) => ({ key, label: key.replace("_", " ") }));
  const flagged = samples.some(({ flag }) => flag);
  if (flagged) columns.splice(1, 0, { key: "flag", label: "flag", kind: "flag" });
  const rows = [...samples].sort((a, b) => Boolean(b.flag) - Boolean(a.flag));
  dataTable("sample-table", { columns, size: 10, whole: samples.length <= 100, filters: flagged ? { flagged: ({ flag }) => flag } : {} })(rows, "Samples");
}

listSamples();
keepDrawn("sample-plot", plotSamples);
