// The share of bound genes by their response to a regulator, beside that of like genes that do not respond.

const boundGroups = records(data.tables.binding);

function plotBinding() {
  const source = byId("binding-of").value;
  const groups = boundGroups.filter((group) => group.source === source);
  // The strongest responders of each side are at the two ends.
  const ordered = [...groups.filter(({ side }) => side === "activated"), ...groups.filter(({ side }) => side === "repressed").reverse()];
  const bars = [["activated", "activates", "activate"], ["repressed", "represses", "repress"]].map(([side, tone, verb]) => {
    const onSide = ordered.filter((group) => group.side === side);
    const [x, y] = [onSide.map((group) => ordered.indexOf(group)), onSide.map(({ bound }) => bound)];
    return { type: "bar", name: `genes that it seems to ${verb}`, x, y, marker: { color: colour(tone) }, hoverinfo: "y" };
  });
  const background = { ...guide([...ordered.keys()], ordered.map((group) => group.background)), name: "like genes that do not respond", showlegend: true };
  background.line.color = colour("ink");
  const { window: bases } = groups[0];
  return plot("binding-plot", [...bars, background], {
    title: `Genes that ${source} binds, by their response`,
    note: bases ? `A gene counts as bound with a peak within ${thousands(bases)} bases of a start site.` : "A gene counts as bound if the list names it.",
    barmode: "overlay",
    legend: LEGEND_BELOW,
    xaxis: axis("Rank of the p-value on each side", { tickvals: [...ordered.keys()], ticktext: ordered.map(({ first, last }) => `${thousands(first)}–${thousands(last)}`), showgrid: false }),
    yaxis: axis("Share that is bound", { tickformat: ".0%", rangemode: "tozero" }),
  });
}

byId("binding-of").append(...[...new Set(data.tables.binding.source)].map((source) => new Option(source)));
byId("binding-of").onchange = plotBinding;
keepMenu(byId("binding-of"));
keepDrawn("binding-plot", plotBinding);
