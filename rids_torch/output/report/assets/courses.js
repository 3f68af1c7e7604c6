// A gene's measured and fitted levels over time, in a panel for each course.

const PANELS = 12;
const courseNames = [...new Set(data.courses.points.series)].sort(compareNames);

function plotCourses() {
  const { genes, tau, points, measured, fitted } = data.courses;
  const [index, first] = ["course-gene", "course-page"].map((id) => Number(byId(id).value));
  const shown = courseNames.slice(first, first + PANELS);
  const columns = Math.min(shown.length, narrow() ? 2 : 4);
  const rows = Math.ceil(shown.length / columns);
  const grid = { rows, columns, pattern: "independent", xgap: 0.12, ygap: 0.36 };
  const layout = { grid, height: 190 * rows + 130, shapes: [], annotations: [], legend: LEGEND_BELOW };
  const traces = shown.flatMap((name, panel) => {
    const coursePoints = [...points.series.keys()].filter((point) => points.series[point] === name);
    const at = (values) => coursePoints.map((point) => values[point]);
    const number = panel ? panel + 1 : "";
    const [x, y, leftmost] = [`x${number}`, `y${number}`, panel % columns === 0];
    layout[`xaxis${number}`] = axis(panel >= shown.length - columns ? "Time" : "", { showgrid: false });
    layout[`yaxis${number}`] = axis(leftmost ? "Level" : "", { matches: panel ? "y" : undefined, showticklabels: leftmost });
    layout.annotations.push({ text: shortened(name, 24), xref: `${x} domain`, yref: `${y} domain`, x: 0, y: 1, yanchor: "bottom", showarrow: false });
    const shade = { type: "rect", xref: x, yref: `${y} domain`, y0: 0, y1: 1, fillcolor: colour("stimulus"), line: { width: 0 }, layer: "below" };
    for (const point of coursePoints.filter((point) => points.stimulus[point])) {
      if (points.stimulus[point - 1]) layout.shapes.at(-1).x1 = points.time[point];
      else layout.shapes.push({ ...shade, x0: points.time[point - 1], x1: points.time[point] });
    }
    const common = { xaxis: x, yaxis: y, hoverinfo: "x+y+name", showlegend: !panel };
    return [
      line(at(points.time), at(fitted[index]), { ...common, name: "the model, from the first point" }),
      { ...common, name: "measured", mode: "markers", x: at(points.time), y: at(measured[index]), marker: { color: colour("ink"), size: 5 } },
    ];
  });
  layout.title = `${data.genes[genes[index]]} over time`;
  layout.note = `Its time constant τ is ${Number(tau[index].toPrecision(3))}.${layout.shapes.length ? " Shading marks a stimulus." : ""}`;
  layout.margin = { t: 14 };
  byId("course-plot").style.height = `${layout.height}px`;
  return plot("course-plot", traces, layout);
}

data.courses.genes.forEach((gene, index) => byId("course-gene").add(new Option(data.genes[gene], index)));
for (let first = 0; first < courseNames.length; first += PANELS) {
  byId("course-page").add(new Option(`Courses ${first + 1}–${Math.min(first + PANELS, courseNames.length)}`, first));
}
byId("course-page").hidden = courseNames.length <= PANELS;
byId("course-gene").onchange = byId("course-page").onchange = plotCourses;
keepMenu(byId("course-gene"));
keepMenu(byId("course-page"));
keepDrawn("course-plot", plotCourses);
