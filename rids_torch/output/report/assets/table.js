// The edge table. Only one page of it is ever in the document, and names go in as text.

const headers = [...byId("edge-table").querySelectorAll("th[data-key]")];
const view = { key: "rank", direction: 1 };
const listEdges = pager("edges", 15, (row, edge) => {
  for (const { dataset } of headers) fillCell(row.insertCell(), edge, dataset.key);
  if (hasEvidence) row.insertCell().append(evidenceButton(row, edge));
});

/** Build the button that opens and closes an edge's evidence, in a row below the edge's. */
function evidenceButton(row, edge) {
  const button = Object.assign(document.createElement("button"), { className: "ask", textContent: "Why?" });
  button.setAttribute("aria-expanded", false);
  button.onclick = () => {
    const open = button.getAttribute("aria-expanded") === "true";
    button.setAttribute("aria-expanded", !open);
    if (open) return row.nextElementSibling.remove();
    const cell = row.parentElement.insertRow(row.sectionRowIndex + 1).insertCell();
    cell.colSpan = row.cells.length;
    cell.append(evidencePanel(edge));
  };
  return button;
}

function matching() {
  const wanted = searchGenes(byId("search").value);
  if (!wanted) return edges;
  const ends = byId("role").value.split(" ");
  return edges.filter((edge) => ends.some((end) => wanted[edge[end]]));
}

function sortValue(key) {
  if (key === "effect") return (edge) => EFFECTS.indexOf(edge.effect);
  if (key !== "source" && key !== "target") return (edge) => edge[key];
  const order = [...data.genes.keys()].sort((a, b) => compareNames(data.genes[a], data.genes[b]));
  const ranks = new Map(order.map((gene, index) => [gene, index]));
  return (edge) => ranks.get(edge[key]);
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
    cell.textContent = key === "rank" ? thousands(edge.rank) : key === "probability" ? percent(edge[key]) : rounded(edge[key]);
  }
}

function refresh() {
  const value = sortValue(view.key);
  const rows = [...matching()].sort((a, b) => view.direction * (value(a) - value(b)));
  showSorting(headers, view);
  listEdges(rows, "No edge matches.");
}

sortOnClick(headers, view, ["weight", "score", "probability"], refresh);
byId("search").oninput = byId("role").onchange = refresh;
refresh();
