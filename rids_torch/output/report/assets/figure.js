// Figures that stand alone: each has a title, a button that saves it, and a size that follows the window and the paper.

const PRINT_WIDTH = 640; // pixels, inside the margins of A4 and of Letter
const redraws = new Map();

function axis(text, options = {}) {
  return { title: { text, standoff: 8 }, gridcolor: colour("line"), zeroline: false, automargin: true, ...options };
}

const line = (x, y, options = {}) => ({ mode: "lines", x, y, line: { color: colour("activates"), width: 2.5 }, ...options });
const guide = (x, y) => line(x, y, { line: { color: colour("muted"), width: 1, dash: "dash" }, hoverinfo: "skip", showlegend: false });
const LEGEND_BELOW = { orientation: "h", xref: "container", x: 0, yref: "container", y: 0, yanchor: "bottom", traceorder: "normal", font: { size: 11 } };

/** Break text into lines of about so many characters. Plotly does not. */
function wrap(text, length) {
  const lines = [];
  for (const word of text.split(" ").filter(Boolean)) {
    if (lines.length && lines.at(-1).length + word.length < length) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines.map(escapeHtml);
}

/** Draw a figure. Its `title` also names its file, and a `note` goes below the title. */
function plot(id, traces, { title, note = "", margin = {}, ...layout }) {
  const figure = byId(id);
  const width = figure.clientWidth || PRINT_WIDTH;
  const lines = [...wrap(title, width / 9).map((text) => `<b>${text}</b>`), ...wrap(note, width / 6.5).map((text) => `<span style="font-size:11px">${text}</span>`)];
  const common = {
    title: { text: lines.join("<br>"), font: { size: 13 }, x: 0, xanchor: "left", y: 1, yanchor: "top", pad: { l: 4, t: 18 } },
    font: { family: style.fontFamily, size: 12, color: colour("ink") },
    margin: { l: 10, r: 10, b: 10, ...margin, t: 18 * lines.length + 16 + (margin.t ?? 0) },
    hovermode: "closest",
    showlegend: "legend" in layout,
    dragmode: narrow() ? false : "zoom", // on a phone, a swipe over a plot must scroll the page
  };
  if (!figure.nextElementSibling?.matches(".save")) figure.after(element("button", { className: "save" }, "Save as SVG"));
  figure.nextElementSibling.onclick = () => Plotly.downloadImage(figure, { format: "svg", filename: fileName(title), width: null, height: null });
  figure.style.setProperty("--width", `${width}px`);
  figure.style.setProperty("--to-paper", Math.min(1, PRINT_WIDTH / width));
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
  return Plotly.react(figure, traces, { ...common, ...layout }, config);
}

/** Draw a figure now, and again whenever the window's width changes, since names are placed by the room that they have. */
function keepDrawn(id, draw) {
  redraws.set(id, draw);
  return draw();
}

let [drawnWidth, resizing] = [innerWidth, null];
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => {
    if (innerWidth !== drawnWidth) redraws.forEach((draw) => draw());
    drawnWidth = innerWidth;
  }, 200);
});
