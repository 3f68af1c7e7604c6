// The heat maps of the responses: a row for each perturbation, and a column for each gene.

const CELL = 14; // pixels, the least at which names can be read

function plotHeat() {
  const { rows, genes, log2fc, significant, limit } = study.heat[byId("heat-page").value];
  const [rowNames, geneNames] = [rows.map((row) => `${shortened(study.names[row], 40)} `), genes.map((gene) => shortened(data.genes[gene], 40))];
  const room = (names) => 7 * Math.max(...names.map(({ length }) => length)) + 20;
  Object.assign(byId("heat-plot").style, {
    height: `${Math.max(170, rows.length * Math.min(34, Math.max(CELL, 420 / rows.length))) + room(geneNames) + 70}px`,
    minWidth: `${Math.max(340, genes.length * CELL + room(rowNames) + 100)}px`, // a phone scrolls sideways
    maxWidth: `${genes.length * 40 + room(rowNames) + 300}px`,
  });
  const hovertext = rows.map((row, y) =>
    genes.map((gene, x) => {
      const change = log2fc[y][x] === null ? "not in effects.tsv" : `log₂ fold change ${log2fc[y][x]}${significant[y][x] ? "" : ", not significant"}`;
      return `<b>${fullName(gene)}</b> under ${escapeHtml(study.names[row])}<br>${change}`;
    }),
  );
  const cells = {
    type: "heatmap",
    z: log2fc,
    zmin: -limit,
    zmax: limit,
    colorscale: [[0, colour("down")], [0.5, "#f7f7f7"], [1, colour("up")]],
    colorbar: { title: { text: "log₂ fold change", side: "right" }, tickvals: [-limit, 0, limit], ticktext: [`≤ −${limit}`, "0", `≥ ${limit}`], thickness: 10, lenmode: "pixels", len: 160, y: 1, yanchor: "top", outlinewidth: 0 },
    xgap: 1,
    ygap: 1,
    hoverinfo: "text",
    hovertext,
  };
  const marked = significant.flatMap((flags, y) => flags.flatMap((flag, x) => (flag ? { x, y } : [])));
  const dots = { mode: "markers", x: marked.map(({ x }) => x), y: marked.map(({ y }) => y), marker: { size: 3.5, color: colour("ink") }, hoverinfo: "skip" };
  const names = (texts, range) => axis("", { tickvals: [...texts.keys()], ticktext: texts, ticks: "", showgrid: false, tickfont: { size: 11 }, range });
  return plot("heat-plot", [cells, dots], {
    title: study.heat.length > 1 ? `The strongest responses, ${byId("heat-page").selectedOptions[0].text}` : "The strongest responses",
    note: `A dot marks ${SIGNIFICANT}; the other cells are not significant. Colours stop at ±${limit}.`,
    xaxis: { ...names(geneNames, [-0.5, genes.length - 0.5]), tickangle: -90 },
    yaxis: names(rowNames, [rows.length - 0.5, -0.5]),
  });
}

study.heat.reduce((first, { rows }, page) => {
  byId("heat-page").add(new Option(`perturbations ${thousands(first + 1)}–${thousands(first + rows.length)}`, page));
  return first + rows.length;
}, 0);
byId("heat-page").hidden = study.heat.length === 1;
byId("heat-page").onchange = plotHeat;
keepMenu(byId("heat-page"));
keepDrawn("heat-plot", plotHeat).then((figure) =>
  figure.on("plotly_click", ({ points: [{ y }] }) => goToEffects(study.heat[byId("heat-page").value].rows[y])),
);
