// The p-values of controls against controls.

function plotControls({ expected, observed }) {
  const end = Math.max(...expected);
  const points = { mode: "markers", x: expected, y: observed, hoverinfo: "x+y", marker: { color: colour("node"), size: 5 } };
  plot("control-plot", [guide([0, end], [0, end]), points], {
    title: "Controls against controls",
    note: "The dashed line is what chance gives.",
    xaxis: axis("−log₁₀ p expected by chance"),
    yaxis: axis("−log₁₀ p among controls"),
  });
}

plotControls(study.controls);
