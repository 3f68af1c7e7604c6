// The network plot: its top edges, or one gene between its regulators and its targets.

const NEIGHBOURS = 25; // on either side of a gene; as many targets as the page is sure to hold
const labelSize = () => (narrow() ? 9.5 : 11.5);
const isLegible = ({ genes, edges }) => genes.length <= (narrow() ? 30 : 80) && edges <= (narrow() ? 25 : 100);
const Y_PADDING = 0.06;
const SIDES = { "top center": [0, 1], "bottom center": [0, -1], "middle right": [1, 0], "middle left": [-1, 0] };

const describe = ({ source, effect, target, rank, weight, qvalue, probability }) =>
  `<b>${fullName(source)}</b> ${effect} <b>${fullName(target)}</b><br>rank ${thousands(rank)}, weight ${rounded(weight)}` +
  (qvalue === null ? "" : `, q-value ${rounded(qvalue)}`) +
  (probability === undefined ? "" : `, probability ${percent(probability)}`);

const aboveFdr = (edge) => edge.rank > (data.confident ?? Infinity);
const isWanted = (edge) => !(byId("confident-only")?.checked && aboveFdr(edge));
const edgeKind = (effect, faint) => (faint ? `${effect}, q > ${data.fdr}` : effect);
let focused = null; // the gene that the plot is centred on

/** Build the trace of some links, each as its path and a gap. The end has the arrowhead. */
function linkTrace(links, effect, faint) {
  const each = (values) => links.flatMap(values);
  const along = (key) => each(({ path }) => [...path.map((point) => point[key]), null]);
  const atEnds = (value) => each((link) => [...Array(PATH_POINTS - 1).fill(0), value(link), 0]);
  const activates = effect === "activates";
  return {
    name: edgeKind(effect, faint),
    mode: "lines+markers",
    x: along("x"),
    y: along("y"),
    opacity: faint ? 0.45 : 0.9,
    line: { color: colour(effect), width: 1.4, dash: faint ? "4px,3px" : "solid" },
    marker: {
      symbol: activates ? "arrow" : "line-ew",
      angleref: "previous",
      standoff: atEnds(({ to }) => to.size / 2 + 3),
      size: atEnds(() => (activates ? 10 : 8)),
      color: colour(effect),
      opacity: 1,
      line: { color: colour(effect), width: activates ? 0 : 2.5 },
    },
    hoverinfo: "skip",
  };
}

/** Build invisible points that take the links' hover. The links cannot: their ends would take the clicks meant for genes. */
function middleTrace(links) {
  return {
    mode: "markers",
    x: links.map(({ middle }) => middle.x),
    y: links.map(({ middle }) => middle.y),
    marker: { size: 1, opacity: 0, color: links.map(({ edge }) => colour(edge.effect)) },
    hoverinfo: "text",
    hovertext: links.map(({ edge }) => describe(edge)),
    showlegend: false,
    meta: { ranks: links.map(({ edge }) => edge.rank) },
  };
}

function nodeTrace(nodes) {
  const each = (value) => nodes.map(value);
  const state = (gene) => (data.perturbed[gene] ? "perturbed" : "not perturbed") + (gene < data.measured ? "" : ", not measured");
  return {
    showlegend: false,
    mode: "markers+text",
    x: each((node) => node.x),
    y: each((node) => node.y),
    customdata: each((node) => node.gene),
    text: each((node) => (node.size > 15 ? `<b>${shortName(node.gene)}</b>` : shortName(node.gene))),
    textposition: each((node) => node.label),
    textfont: { size: labelSize(), shadow: "0 0 2px white, 0 0 2px white, 0 0 3px white" },
    cliponaxis: false,
    hoverinfo: "text",
    hovertext: each((node) => `<b>${fullName(node.gene)}</b><br>${state(node.gene)}`),
    marker: {
      size: each((node) => node.size),
      symbol: each((node) => (node.gene < data.measured ? "circle" : "diamond")),
      color: each((node) => (data.perturbed[node.gene] ? colour("node") : "white")),
      opacity: 1,
      line: { color: colour("node"), width: 1.5 },
    },
  };
}

/** Return about how many pixels the unit square takes, in which the genes lie. */
function networkFrame(padding) {
  const { clientWidth, clientHeight } = byId("network-plot");
  return { width: clientWidth / (1 + 2 * padding), height: (clientHeight - 90) / (1 + 2 * Y_PADDING) };
}

/** Give each gene's label the side where it covers the fewest other labels, genes and edges, inside the frame. */
function placeLabels(nodes, links, padding) {
  const [{ clientWidth }, { width, height }] = [byId("network-plot"), networkFrame(padding)];
  // A box is its centre and half its extent, in pixels.
  const dot = ({ x, y, size }) => ({ x: x * width, y: y * height, w: size / 2, h: size / 2 });
  const box = (node, side) => {
    const [{ x, y, w: radius }, [across, up]] = [dot(node), SIDES[side]];
    const [w, h] = [0.33 * labelSize() * Math.min(data.genes[node.gene].length, 20) + 2, 0.6 * labelSize()];
    return { x: x + across * (radius + w), y: y + up * (radius + h + 2), w, h };
  };
  const overlap = (a, b) => Math.abs(a.x - b.x) < a.w + b.w && Math.abs(a.y - b.y) < a.h + b.h;
  const cost = (node, side) => {
    const [label, [across, up]] = [box(node, side), SIDES[side]];
    let sum = (across ? 0.3 : 0) + (Math.abs(label.x - width / 2) + label.w > clientWidth / 2 ? 20 : 0);
    for (const other of nodes.filter((other) => other !== node)) {
      sum += 5 * overlap(label, dot(other)) + (other.label ? 10 * overlap(label, box(other, other.label)) : 0);
    }
    for (const { from, to } of links.filter(({ from, to }) => from === node || to === node)) {
      const other = from === node ? to : from;
      const [dx, dy] = [(other.x - node.x) * width, (other.y - node.y) * height];
      sum += Math.max(0, (across * dx + up * dy) / Math.hypot(dx, dy)) ** 2;
    }
    return sum;
  };
  const free = nodes.filter((node) => !node.label);
  // Twice, so that the first labels can make way for the last.
  for (const node of [...free, ...free]) {
    const costs = Object.keys(SIDES).map((side) => cost(node, side));
    node.label = Object.keys(SIDES)[costs.indexOf(Math.min(...costs))];
  }
}

function drawNetwork(nodes, links, padding, title = "", note = "") {
  placeLabels(nodes, links, padding);
  routeLinks(nodes, links, networkFrame(padding));
  const traces = [true, false].flatMap((faint) =>
    EFFECTS.map((effect) =>
      linkTrace(links.filter(({ edge }) => edge.effect === effect && aboveFdr(edge) === faint), effect, faint),
    ),
  );
  return plot("network-plot", [...traces, middleTrace(links), nodeTrace(nodes)], {
    title,
    note: `${note} Filled genes were perturbed${data.measured < data.genes.length ? ", and diamonds not measured" : ""}.`,
    legend: LEGEND_BELOW,
    xaxis: { visible: false, range: [-padding, 1 + padding] },
    yaxis: { visible: false, range: [-Y_PADDING, 1 + Y_PADDING] },
    margin: { l: 0, r: 0, b: 0 },
  });
}

function caption(title, hint) {
  byId("network-title").textContent = title;
  byId("network-hint").textContent = hasEvidence ? `${hint} Click the middle of an edge for its evidence.` : hint;
  byId("network-why").replaceChildren();
  byId("size").hidden = focused !== null;
  byId("overview").hidden = focused === null;
}

function showTop() {
  focused = null;
  return keepDrawn("network-plot", drawTop);
}

function drawTop() {
  if (!byId("size").dataset.chosen) byId("size").value = Math.max(0, data.layouts.findLastIndex(isLegible));
  const layout = data.layouts[byId("size").value];
  const shown = edges.slice(0, layout.edges).filter(isWanted);
  const [x, y] = narrow() ? [layout.y, layout.x] : [layout.x, layout.y];
  const nodes = new Map(
    layout.genes.map((gene, index) => {
      const size = Math.min(30, 9 + 3.2 * Math.sqrt(shown.filter((edge) => edge.source === gene).length));
      return [gene, { gene, size, x: x[index], y: y[index] }];
    }).filter(([gene]) => shown.some(({ source, target }) => gene === source || gene === target)),
  );
  caption("The top of the network", "Click a gene for its neighbours.");
  byId("focus").value = "";
  const links = shown.map((edge) => ({ edge, from: nodes.get(edge.source), to: nodes.get(edge.target) }));
  const title = shown.length < layout.edges ? `Confident edges at q ≤ ${data.fdr}: ${shown.length || "none"}` : `The top ${layout.edges} edges`;
  return drawNetwork([...nodes.values()], links, narrow() ? 0.12 : 0.04, title);
}

function showGene(gene) {
  focused = gene;
  return keepDrawn("network-plot", () => drawAround(gene));
}

function goToNetwork(gene) {
  showGene(gene);
  moveTo("network");
}

/** Say how many of a gene's regulators or targets are drawn, if not all, and how many are confident. */
function countLeftOut(gene, shown, noun) {
  const [listed, confident] = [data.degrees.listed[noun][gene], data.degrees.confident[noun][gene]];
  if (listed <= shown.length) return "";
  const sure = data.confident === null ? "" : `, of which ${confident ? thousands(confident) : "none"} ${confident > 1 ? "are" : "is"} confident`;
  return `Drawn: the best ${shown.length} of its ${thousands(listed)} candidate ${noun}${sure}.`;
}

function drawAround(gene) {
  const centre = { gene, size: 30, x: 0.5, y: 0.5, label: "top center" };
  const side = (role, other, x, label) => {
    const best = edges.filter((edge) => edge[role] === gene && isWanted(edge));
    // All that fit of the edges that the bars of the top regulators count, and a few more where those are scarce.
    const shown = best.filter((edge, index) => index < (aboveFdr(edge) && edge.rank > data.best ? 5 : NEIGHBOURS));
    const y = (index) => 0.5 + ((shown.length - 1) / 2 - index) / Math.max(shown.length - 1, 10);
    return shown.map((edge, index) => ({ edge, node: { gene: edge[other], size: 11, x, y: y(index), label } }));
  };
  const [inward, outward] = [side("target", "source", 0, "middle left"), side("source", "target", 1, "middle right")];
  caption(`Around ${data.genes[gene]}`, "Regulators are on the left, and targets on the right.");
  byId("focus").value = data.genes[gene];
  const links = [
    ...inward.map(({ edge, node }) => ({ edge, from: node, to: centre })),
    ...outward.map(({ edge, node }) => ({ edge, from: centre, to: node })),
  ];
  const note = `${countLeftOut(gene, inward, "regulators")} ${countLeftOut(gene, outward, "targets")}`;
  const nodes = [centre, ...[...inward, ...outward].map(({ node }) => node)];
  return drawNetwork(nodes, links, narrow() ? 0.9 : 0.4, `The network around ${data.genes[gene]}`, note);
}

/** Make a click on a gene's point in this plot show that gene. */
function linkToGenes(figure) {
  figure.on("plotly_click", ({ points: [{ customdata }] }) => customdata === undefined || goToNetwork(customdata));
}

function linkToEvidence(figure) {
  figure.on("plotly_click", ({ points: [{ data: trace, pointNumber }] }) => {
    const edge = edges.find(({ rank }) => rank === trace.meta?.ranks[pointNumber]);
    if (!edge) return;
    byId("network-why").replaceChildren(evidencePanel(edge));
    byId("network-why").scrollIntoView({ block: "nearest" });
  });
}

data.layouts.forEach((layout, index) => byId("size").add(new Option(`Top ${layout.edges} edges`, index)));
byId("overview").onclick = () => {
  showTop();
  moveTo("network"); // the button is gone
};
byId("size").onchange = ({ target }) => {
  target.dataset.chosen = true;
  showTop();
};
function askForNetwork(typed) {
  const gene = findGene(typed);
  if (gene >= 0) return showGene(gene);
  showTop(); // or the last gene's plot would pass for this one's
  byId("focus").value = typed;
  if (typed) byId("network-hint").replaceChildren(...notFound(typed, data.genes.length, goToNetwork));
}

byId("focus").onchange = ({ target }) => askForNetwork(target.value.trim());
keepMenu(byId("size"));
keep("around", () => data.genes[focused] ?? "", askForNetwork);
if (byId("confident-only")) {
  byId("confident-only").onchange = () => redraws.get("network-plot")();
  keepCheckbox(byId("confident-only"));
}
showTop().then((figure) => {
  linkToGenes(figure);
  if (hasEvidence) linkToEvidence(figure);
});
