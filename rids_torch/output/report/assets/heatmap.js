// The heat map of the responses: a row for each perturbation, and a column for each gene.

function plotHeat({ rows, genes, log2fc, significant, limit }) {
  const MAX_LABELLED = 60;
  const [rowsNamed, genesNamed] = [rows.length <= MAX_LABELLED, genes.length <= MAX_LABELLED];
  const element = byId("heat-plot");
  const rowHeight = Math.min(34, Math.max(rowsNamed ? 13 : 0, (rowsNamed ? 420 : 640) / rows.length));
  element.style.height = `${rows.length * rowHeight + 150}px`;
  element.style.minWidth = genesNamed ? `${genes.length * 13 + 110}px` : 0; // a phone scrolls sideways
  element.style.maxWidth = `${genes.length * 40 + 260}px`;

  const hovertext = rows.map((row, y) =>
    genes.map((gene, x) => {
      const change = log2fc[y][x] === null ? "not in effects.tsv" : `log₂ fold change ${log2fc[y][x]}${significant[y][x] ? "" : ", not significant"}`;
      return `<b>${fullName(gene)}</b> under ${escapeHtml(data.effects.names[row])}<br>${change}`;
    }),
  );
  const faded = (value, isSignificant) => (value === null || isSignificant ? value : 0.25 * Math.max(-limit, Math.min(limit, value)));
  const trace = {
    type: "heatmap",
    z: log2fc.map((values, y) => values.map((value, x) => faded(value, significant[y][x]))),
    zmin: -limit,
    zmax: limit,
    colorscale: [[0, colour("down")], [0.5, "#f7f7f7"], [1, colour("up")]],
    colorbar: { orientation: "h", title: { text: "log₂ fold change", side: "top" }, thickness: 10, lenmode: "pixels", len: 200, x: 0, xanchor: "left", y: 1, yanchor: "bottom", outlinewidth: 0 },
    xgap: genesNamed ? 1 : 0,
    ygap: rowsNamed ? 1 : 0,
    hoverinfo: "text",
    hovertext,
  };
  const names = (named, noun, texts) =>
    axis(named ? "" : `${texts.length} ${noun}`, { tickvals: named ? [...texts.keys()] : [], ticktext: texts, ticks: "", showgrid: false, tickfont: { size: 11 } });
  return plot("heat-plot", [trace], {
    xaxis: { ...names(genesNamed, "genes", genes.map(shortName)), tickangle: -90 },
    yaxis: { ...names(rowsNamed, "perturbations", rows.map((row) => `${shortened(data.effects.names[row], 28)} `)), autorange: "reversed" },
    margin: { l: 30, r: 10, t: 60, b: 30 },
  });
}

plotHeat(data.effects.heat).then((element) =>
  element.on("plotly_click", ({ points: [{ y }] }) => goToEffects(data.effects.heat.rows[y])),
);
