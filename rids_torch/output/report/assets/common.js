// Data and helpers that the tables and the plots share. A gene is its index in data.genes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const style = getComputedStyle(document.body);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const narrow = () => innerWidth <= 600;
const EFFECTS = ["activates", "represses"];

/** Turn a list for each column into an object for each row. */
const records = (columns) => Object.values(columns)[0].map((_, row) => Object.fromEntries(Object.keys(columns).map((key) => [key, columns[key][row]])));
const edges = data.edges ? records(data.edges).map((edge) => ({ ...edge, effect: edge.weight < 0 ? "represses" : "activates" })) : [];

/** Build an element. Children that are text go in as text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const fileName = (title) => title.replace(/[^\p{L}\p{N}+]+/gu, "-").replace(/^-|-$/g, "").slice(0, 80);

/** Escape text for a label, in which Plotly would read tags and entities. */
const escapeHtml = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const fullName = (gene) => escapeHtml(data.genes[gene]);
const shortened = (text, limit) => escapeHtml([...text].length > limit ? `${[...text].slice(0, limit - 1).join("")}…` : text);
const shortName = (gene) => shortened(data.genes[gene], 20);
const thousands = (number) => number.toLocaleString("en");
const rounded = (number) => (number && Math.abs(number) < 1e-3 ? number.toExponential(2) : number.toPrecision(3));

const compareNames = new Intl.Collator("en", { numeric: true }).compare; // G2 before G10
const lowerCaseNames = data.genes.map((name) => name.toLowerCase());
const lowerCaseIds = (data.effects?.ids ?? []).map((id) => id.toLowerCase());

/** Return whether each of the lower-case names matches, or null for an empty search. A whole name matches alone: G1, not G10. */
function search(names, text) {
  const query = text.trim().toLowerCase();
  if (!query) return null;
  const words = names.includes(query) ? [query] : query.split(/[\s,]+/).filter(Boolean);
  const whole = words.map((word) => names.includes(word));
  return names.map((name) => words.some((word, index) => (whole[index] ? name === word : name.includes(word))));
}

/** Search the genes by name, and by id. */
function searchGenes(text) {
  const byGeneId = search(lowerCaseIds, text);
  const byName = search(lowerCaseNames, text);
  return byName?.includes(true) ? byName : byName?.map((_, gene) => Boolean(byGeneId[gene])) ?? null;
}

/** Return the gene of this name or id, or −1. */
function findGene(typed) {
  const lists = [[data.genes, typed], [lowerCaseNames, typed.toLowerCase()], [lowerCaseIds, typed.toLowerCase()]];
  return typed ? lists.map(([names, name]) => names.indexOf(name)).find((gene) => gene >= 0) ?? -1 : -1;
}

/** Suggest the genes' names in every box that asks for one, once one is used. */
addEventListener("focusin", ({ target }) => {
  if (target.list && !target.list.children.length) data.genes.forEach((name) => target.list.append(new Option("", name)));
});

for (const { id, dataset } of document.querySelectorAll("[data-nav]")) {
  document.querySelector("nav").append(element("a", { href: `#${id}` }, dataset.nav));
}
