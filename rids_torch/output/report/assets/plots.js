// The plots of the regulators, the response, the accuracy and the training.

const UNIT = { range: [-0.01, 1.02] };

function plotRegulators(regulators) {
  const indices = [...regulators.keys()];
  const kinds = [false, true].flatMap((faint) => EFFECTS.map((effect) => ({ effect, faint, key: faint ? `${effect}_unsure` : effect })));
  const bars = kinds.filter(({ key }) => regulators.some((row) => row[key])).map(({ effect, faint, key }) => ({
    type: "bar",
    orientation: "h",
    name: edgeKind(effect, faint),
    x: regulators.map((row) => row[key]),
    y: indices,
    customdata: regulators.map((row) => row.gene),
    marker: { color: colour(effect), ...(faint && { opacity: 0.55, pattern: { shape: "/", size: 6 } }) },
    hoverinfo: "text",
    hovertext: regulators.map((row) => `<b>${fullName(row.gene)}</b>: ${thousands(row[key])} that it ${edgeKind(effect, faint)}`),
  }));
  return plot("regulator-plot", bars, {
    barmode: "stack",
    title: "Top regulators",
    legend: LEGEND_BELOW,
    xaxis: axis("Targets"),
    yaxis: axis("", { tickvals: indices, ticktext: regulators.map((row) => `${shortName(row.gene)} `), autorange: "reversed", showgrid: false }),
  });
}

function plotResponse({ levels, curves }) {
  const shades = { 5: "#c9bfdc", 25: "#927cba", 50: "#3f2a6b", 75: "#927cba", 95: "#c9bfdc" };
  const traces = curves.map(({ percentile, b, h }) =>
    line(levels, h, {
      name: `b = ${b.map(rounded).join(", ")}${percentile === 50 && curves.length > 1 ? " (median)" : ""}`,
      line: { color: shades[percentile], width: percentile === 50 ? 3 : 2 },
      hoverinfo: "x+y",
    }),
  );
  return plot("response-plot", traces, {
    showlegend: curves[0].b.length > 0,
    title: "Response curves",
    legend: LEGEND_BELOW,
    xaxis: axis("Regulator's scaled level"),
    yaxis: axis("Response h"),
  });
}

function plotAccuracy({ recall, precision, false_positive_rate }, { aupr, auroc, positives, pairs }) {
  const prevalence = positives / pairs;
  plot("pr-plot", [guide([0, 1], [prevalence, prevalence]), line(recall, precision, { hoverinfo: "x+y" })], {
    title: `Precision–recall: area ${aupr.toFixed(3)}`,
    xaxis: axis("Recall", UNIT),
    yaxis: axis("Precision", UNIT),
  });
  plot("roc-plot", [guide([0, 1], [0, 1]), line([0, ...false_positive_rate], [0, ...recall], { hoverinfo: "x+y" })], {
    title: `ROC: area ${auroc.toFixed(3)}`,
    xaxis: axis("False positive rate", UNIT),
    yaxis: axis("True positive rate", UNIT),
  });
}

function plotHistory(id, title, { step, residual, l1, l2 }) {
  const loss = step.map((_, row) => residual[row] + l1[row] + l2[row]);
  plot(id, [line(step, loss, { mode: "lines+markers", hoverinfo: "x+y" })], {
    title: title,
    xaxis: axis("Step"),
    yaxis: axis("Loss"),
  });
}

function plotHoldout({ condition, error, no_change }) {
  const ends = [Math.min, Math.max].map((pick) => pick(...[...error, ...no_change].filter((value) => value > 0)));
  const points = { mode: "markers", x: no_change, y: error, hovertext: condition.map(escapeHtml), hoverinfo: "text" };
  plot("holdout-plot", [guide(ends, ends), { ...points, marker: { color: colour("activates"), size: 8 } }], {
    title: "Held out: below the line beats “no change”",
    xaxis: axis("Squared error of “no change”", { type: "log", dtick: 1, exponentformat: "power" }),
    yaxis: axis("Squared error of the model", { type: "log", dtick: 1, exponentformat: "power" }),
  });
}

if (edges.length) plotRegulators(data.regulators).then(linkToGenes);
plotResponse(data.response);
if (data.accuracy) plotAccuracy(data.tables.accuracy, data.accuracy);
byId("diagnostics").ontoggle = () => {
  plotHistory("history-plot", "First stage: each gene fitted to its regulators", data.tables.history);
  if (byId("steady-state-plot")) plotHistory("steady-state-plot", "Second stage: the whole network fitted together", data.tables.through);
  if (data.tables.holdout) plotHoldout(data.tables.holdout);
};
