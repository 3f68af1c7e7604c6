// What the table and the plots share. A gene is its position in data.genes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const style = getComputedStyle(document.body);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const narrow = innerWidth <= 600;
const EFFECTS = ["activates", "represses"];

const edges = data.edges.rank.map((_, row) => {
  const edge = { effect: data.edges.weight[row] < 0 ? "represses" : "activates" };
  for (const key in data.edges) edge[key] = data.edges[key][row];
  return edge;
});

/** Plotly reads tags and entities in its labels. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const fullName = (gene) => literal(data.genes[gene]);
const shortName = (gene) => literal(data.genes[gene].replace(/^(.{19}).{2,}$/su, "$1…"));
const thousands = (number) => number.toLocaleString("en");
const rounded = (number) => (number && Math.abs(number) < 1e-3 ? number.toExponential(2) : number.toPrecision(3));

function axis(text, options = {}) {
  return { title: { text, standoff: 8 }, gridcolor: colour("line"), zeroline: false, automargin: true, ...options };
}

function plot(id, traces, layout) {
  const common = {
    font: { family: style.fontFamily, size: 12, color: colour("ink") },
    margin: { l: 10, r: 10, t: 34, b: 10 },
    hovermode: "closest",
    showlegend: false,
    dragmode: narrow ? false : "zoom", // on a phone, a swipe over a plot must scroll the page
  };
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: id, width: null, height: null },
  };
  return Plotly.react(id, traces, { ...common, ...layout }, config);
}
