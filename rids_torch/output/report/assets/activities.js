// The activities of regulons and gene sets: the strongest under one perturbation, and a table of the rest.

const ACTIVITY_BARS = 16;
const activities = records(study.activities);

function plotActivities() {
  const row = Number(byId("activity-of").value);
  const best = activities.filter((each) => each.row === row).slice(0, ACTIVITY_BARS).sort((a, b) => a.score - b.score);
  const kind = ({ significant, score }) => (!significant ? "unmoved" : score > 0 ? "up" : "down");
  const kinds = { up: `more active, ${SIGNIFICANT}`, down: `less active, ${SIGNIFICANT}`, unmoved: `q > ${study.fdr}` };
  const bars = Object.entries(kinds).map(([tone, name]) => {
    const own = best.filter((each) => kind(each) === tone);
    const hovertext = own.map(({ source, targets, qvalue }) => `<b>${escapeHtml(source)}</b><br>${thousands(targets)} genes, q-value ${rounded(qvalue)}`);
    return { type: "bar", orientation: "h", width: 0.8, name, x: own.map(({ score }) => score), y: own.map((each) => best.indexOf(each)), marker: { color: colour(tone) }, hovertext, hoverinfo: "text" };
  });
  return plot("activity-plot", bars, {
    title: `Activities under ${study.names[row]}`,
    note: `The ${best.length} most significant.`,
    barmode: "overlay",
    legend: LEGEND_BELOW,
    xaxis: axis("Score"),
    yaxis: axis("", { tickvals: [...best.keys()], ticktext: best.map(({ source }) => `${shortened(source, narrow() ? 22 : 36)} `), tickfont: { size: 11 }, showgrid: false }),
  });
}

const listActivities = dataTable("activity-table", {
  columns: [{ key: "source", label: "Regulator or set", kind: "long" }, PERTURBATION_COLUMN, { key: "score", label: "Score", descending: true, show: ({ score }) => rounded(score) }, TEST_COLUMNS[1]],
  filters: { [SIGNIFICANT]: (each) => each.significant },
});

function showActivities() {
  const row = Number(byId("activity-of").value);
  if (byId("all-activities").checked) listActivities(activities, "Activities");
  else listActivities(activities.filter((each) => each.row === row), `Activities under ${study.names[row]}`);
  return keepDrawn("activity-plot", plotActivities);
}

fillMenu(byId("activity-of"), [...new Set(study.activities.row)].sort((a, b) => a - b));
byId("activity-of").onchange = byId("all-activities").onchange = showActivities;
showActivities();
keepMenu(byId("activity-of"));
keepCheckbox(byId("all-activities"));
