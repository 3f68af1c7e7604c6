// The samples on their principal components, and their table.

// Okabe and Ito's colours, and then Paul Tol's. More groups than colours differ in their symbols too.
const GROUP_COLOURS = ["#1d2733", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999933", "#882255", "#8877dd"];
const GROUP_SYMBOLS = ["circle", "triangle-up", "square"];
const MAX_NAMED_SAMPLES = 8;
const samples = records(study.samples.table).map((sample, index) => ({ ...sample, group: study.samples.groups[index] }));

function plotSamples() {
  const placed = samples.filter(({ PC1 }) => PC1 !== null).sort((a, b) => (b.perturbation === "control") - (a.perturbation === "control"));
  const isFew = (nameOf) => new Set(placed.map(nameOf)).size <= GROUP_COLOURS.length * GROUP_SYMBOLS.length;
  const byKind = ({ group }) => (study.names.includes(group) ? "perturbed" : "control");
  const groupOf = [({ group }) => group, ({ perturbation }) => perturbation].find(isFew) ?? byKind;
  const look = (index) => ({ color: GROUP_COLOURS[index % GROUP_COLOURS.length], symbol: GROUP_SYMBOLS[Math.floor(index / GROUP_COLOURS.length)] });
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
    ...points(name, placed.filter((sample) => groupOf(sample) === name), look(index)),
    zorder: index ? 0 : 1,
  }));
  byId("sample-plot").style.height = `${440 + 5 * Math.max(0, traces.length - 8)}px`; // room for the legend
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
