// Data and helpers that the tables and the plots share. A gene is its index in data.genes.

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

/** Escape text for a label, in which Plotly would read tags and entities. */
const escapeHtml = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const fullName = (gene) => escapeHtml(data.genes[gene]);
const shortened = (text, limit) => escapeHtml([...text].length > limit ? `${[...text].slice(0, limit - 1).join("")}…` : text);
const shortName = (gene) => shortened(data.genes[gene], 20);
const thousands = (number) => number.toLocaleString("en");
const rounded = (number) => (number && Math.abs(number) < 1e-3 ? number.toExponential(2) : number.toPrecision(3));

const compareNames = new Intl.Collator("en", { numeric: true }).compare; // G2 before G10
const lowerCaseNames = data.genes.map((name) => name.toLowerCase());

/** Return whether each gene matches, or null for an empty search. A whole name matches that gene alone: G1, not G10. */
function searchGenes(text) {
  const query = text.trim().toLowerCase();
  if (!query) return null;
  const words = lowerCaseNames.includes(query) ? [query] : query.split(/[\s,]+/).filter(Boolean);
  const whole = words.map((word) => lowerCaseNames.includes(word));
  return lowerCaseNames.map((name) => words.some((word, index) => (whole[index] ? name === word : name.includes(word))));
}

/** Return a function that lists items in a section's table, a page at a time. */
function pager(section, size, fillRow) {
  const body = byId(section).querySelector("tbody");
  const [status, previous, next] = byId(section).querySelector(".pages").children;
  return function list(items, ifNone, first = 0) {
    const last = Math.min(first + size, items.length);
    body.replaceChildren();
    items.slice(first, last).forEach((item) => fillRow(body.insertRow(), item));
    status.textContent = items.length ? `${thousands(first + 1)}–${thousands(last)} of ${thousands(items.length)}` : ifNone;
    previous.disabled = first === 0;
    next.disabled = last === items.length;
    previous.onclick = () => list(items, ifNone, first - size);
    next.onclick = () => list(items, ifNone, last);
  };
}

/** Make a click on a header set the `key` and `direction` of `sorting`. The keys in `descending` start from their largest. */
function sortOnClick(headers, sorting, descending, redraw) {
  for (const header of headers) {
    header.onclick = () => {
      const { key } = header.dataset;
      sorting.direction = key === sorting.key ? -sorting.direction : descending.includes(key) ? -1 : 1;
      sorting.key = key;
      redraw();
    };
  }
}

function showSorting(headers, { key, direction }) {
  for (const header of headers) {
    header.setAttribute("aria-sort", header.dataset.key !== key ? "none" : direction > 0 ? "ascending" : "descending");
  }
}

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
