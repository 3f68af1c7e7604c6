// The edge table. Only one page of it is ever in the document, and names go in as text.

const PAGE = 15;
const headers = [...byId("edge-table").tHead.rows[0].cells];
const lowered = data.genes.map((name) => name.toLowerCase());
const view = { rows: edges, page: 0, key: "rank", direction: 1 };

/** A word that is a gene's whole name finds that gene alone, so that G1 does not bring G10. */
function genesLike(word) {
  const whole = lowered.includes(word);
  return lowered.map((name) => (whole ? name === word : name.includes(word)));
}

function matching() {
  const query = byId("search").value.trim().toLowerCase();
  if (!query) return edges;
  const wanted = (lowered.includes(query) ? [query] : query.split(/[\s,]+/).filter(Boolean)).map(genesLike);
  const ends = byId("role").value.split(" ");
  return edges.filter((edge) => wanted.some((genes) => ends.some((end) => genes[edge[end]])));
}

function sortValue(key) {
  if (key === "effect") return (edge) => EFFECTS.indexOf(edge.effect);
  if (key !== "source" && key !== "target") return (edge) => edge[key];
  const { compare } = new Intl.Collator("en", { numeric: true });
  const order = [...data.genes.keys()].sort((a, b) => compare(data.genes[a], data.genes[b]));
  const places = new Map(order.map((gene, place) => [gene, place]));
  return (edge) => places.get(edge[key]);
}

function fillCell(cell, edge, key) {
  if (key === "source" || key === "target") {
    const button = cell.appendChild(document.createElement("button"));
    button.textContent = data.genes[edge[key]];
    button.onclick = () => showGene(edge[key]);
  } else if (key === "effect") {
    cell.className = edge.effect;
    cell.textContent = `${edge.effect === "activates" ? "→" : "⊣"} ${edge.effect}`;
  } else {
    cell.className = "number";
    cell.textContent = key === "rank" ? thousands(edge.rank) : rounded(edge[key]);
  }
}

function showPage(page) {
  const [body, first, total] = [byId("edge-table").tBodies[0], page * PAGE, view.rows.length];
  const last = Math.min(first + PAGE, total);
  view.page = page;
  body.replaceChildren();
  for (const edge of view.rows.slice(first, last)) {
    const row = body.insertRow();
    headers.forEach((header) => fillCell(row.insertCell(), edge, header.dataset.key));
  }
  byId("shown").textContent = total ? `${thousands(first + 1)}–${thousands(last)} of ${thousands(total)}` : "No edge matches.";
  byId("previous").disabled = page === 0;
  byId("next").disabled = last === total;
}

function refresh() {
  const value = sortValue(view.key);
  view.rows = [...matching()].sort((a, b) => view.direction * (value(a) - value(b)));
  for (const header of headers) {
    header.setAttribute("aria-sort", header.dataset.key !== view.key ? "none" : view.direction > 0 ? "ascending" : "descending");
  }
  showPage(0);
}

for (const header of headers) {
  header.onclick = () => {
    const { key } = header.dataset;
    view.direction = key === view.key ? -view.direction : key === "weight" || key === "score" ? -1 : 1;
    view.key = key;
    refresh();
  };
}
byId("search").oninput = byId("role").onchange = refresh;
byId("previous").onclick = () => showPage(view.page - 1);
byId("next").onclick = () => showPage(view.page + 1);
refresh();
