// Data and helpers that the tables and the plots share. A gene is its index in data.genes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const style = getComputedStyle(document.body);
const colour = (name) => style.getPropertyValue(`--${name}`).trim();
const narrow = () => innerWidth <= 600;
const EFFECTS = ["activates", "represses"];
const NOT_IN_STUDY = "Not in this study: no such gene was measured.";
const MAX_OFFERED = 6; // names, for one that was not found

/** Turn a list for each column into an object for each row. */
const records = (columns) => Object.values(columns)[0].map((_, row) => Object.fromEntries(Object.keys(columns).map((key) => [key, columns[key][row]])));
const edges = data.edges ? records(data.edges).map((edge) => ({ ...edge, effect: edge.weight < 0 ? "represses" : "activates" })) : [];

/** Build an element. Children that are text go in as text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const link = (text, onclick) => element("button", { className: "link", onclick }, text);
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

/** Split a search into its terms. Commas part them, and so do spaces, unless the words can be a phrase of the names. */
function searchTerms(names, query) {
  if (names.includes(query)) return [query];
  const hasPhrases = names.some((name) => name.includes(" "));
  return query.split(",").map((part) => part.trim().replace(/\s+/g, " ")).filter(Boolean).flatMap((part) => {
    const words = part.split(" ");
    const isList = !hasPhrases || words.some((word) => names.includes(word));
    return isList && !names.some((name) => name.includes(part)) ? words : [part];
  });
}

/** Return whether each of the lower-case names matches, or null for an empty search. A whole name matches alone: G1, not G10. */
function search(names, text) {
  const query = text.trim().toLowerCase();
  if (!query) return null;
  const terms = searchTerms(names, query);
  const whole = terms.map((term) => names.includes(term));
  return names.map((name) => terms.some((term, index) => (whole[index] ? name === term : name.includes(term))));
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

/** List a few of the first `count` genes whose names hold what was typed or, failing that, its letters in order. */
function similarGenes(typed, count) {
  const query = typed.toLowerCase();
  const inOrder = new RegExp([...query.replace(/[^\p{L}\p{N}]/gu, "")].join(".?") || "^$"); // TP53 finds Trp53
  const matching = (test) => [...Array(count).keys()].filter((gene) => test(lowerCaseNames[gene]));
  const found = [matching((name) => name.includes(query)), matching((name) => inOrder.test(name))].find((some) => some.length) ?? [];
  return found.sort((a, b) => data.genes[a].length - data.genes[b].length).slice(0, MAX_OFFERED);
}

/** Say that a gene is not in the study, and offer like names, a click on which calls `show`. */
function notFound(typed, count, show) {
  const offers = similarGenes(typed, count).flatMap((gene) => [", ", link(data.genes[gene], () => show(gene))]).slice(1);
  return offers.length ? [`No gene is named “${typed}”. Did you mean `, ...offers, "?"] : [NOT_IN_STUDY];
}

/** Bring a section into view, and the keyboard's focus with it. */
function moveTo(id, block = "nearest") {
  const heading = byId(id).querySelector("h2");
  heading.tabIndex = -1;
  heading.focus({ preventScroll: true });
  byId(id).scrollIntoView({ block });
}

/** Suggest the genes' names in every box that asks for one, once one is used. What is typed replaces its text. */
addEventListener("focusin", ({ target }) => {
  if (target.list) target.select();
  if (target.list && !target.list.children.length) data.genes.forEach((name) => target.list.append(new Option("", name)));
});

for (const { id, dataset } of document.querySelectorAll("[data-nav]")) {
  document.querySelector("nav").append(element("a", { href: `#${id}` }, dataset.nav));
}
