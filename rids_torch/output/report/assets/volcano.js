// One perturbation's volcano plot. It is SVG, which needs no graphics card, so points that others hide are left out.

const VOLCANO_FONT = 11;
const MAX_MARKED = 30; // genes found by a search

const minusLog10P = (effect) => -Math.log10(Math.max(effect.pvalue, 1e-300));
const direction = (effect) => (!effect.responds ? "unmoved" : effect.log2fc > 0 ? "up" : "down");

/** Return the axes' ranges, and a function from an effect to its approximate pixel. */
function volcanoFrame(effects) {
  const widest = 1.15 * effects.reduce((most, effect) => Math.max(most, Math.abs(effect.log2fc)), 0.5);
  const highest = 1.1 * effects.reduce((most, effect) => Math.max(most, minusLog10P(effect)), 3);
  const [width, height] = [byId("volcano-plot").clientWidth - 60, byId("volcano-plot").clientHeight - 125];
  const pixel = (effect) => ({ x: (width * (1 + effect.log2fc / widest)) / 2, y: (height * minusLog10P(effect)) / highest });
  return { x: [-widest, widest], y: [-0.02 * highest, highest], width, height, pixel };
}

/** Keep one effect for each square of two pixels. */
function withoutOverplotting(effects, frame) {
  const taken = new Set();
  return effects.filter((effect) => {
    const { x, y } = frame.pixel(effect);
    const square = `${x >> 1} ${y >> 1}`;
    return !taken.has(square) && taken.add(square);
  });
}

// Where a name may sit, in pixels outwards and up from its point; the nearest first.
const LABEL_OFFSETS = [8, -8, 24, -24, 44, -44, 64]
  .flatMap((out) => [0, 14, -14, 28, -28, 42, -42, 56, -56].map((up) => ({ out, up })))
  .sort((a, b) => Math.hypot(a.out, a.up) - Math.hypot(b.out, b.up));

/** Place each name in turn at the nearest offset where it covers no other name and no `drawn` point. */
function volcanoLabels(effects, drawn, frame) {
  const boxes = drawn.map((effect) => ({ ...frame.pixel(effect), w: 3, h: 2 }));
  return effects.flatMap((effect) => {
    const [{ x, y }, sign] = [frame.pixel(effect), effect.log2fc > 0 ? 1 : -1];
    const [w, h] = [0.35 * VOLCANO_FONT * Math.min(data.genes[effect.gene].length, 20), 0.55 * VOLCANO_FONT];
    const box = ({ out, up }) => ({ x: x + sign * (out + Math.sign(out) * w), y: y + up, w, h });
    const inside = (label) => label.x > w && label.x < frame.width - w && label.y > h && label.y < frame.height;
    const clear = (label) => !boxes.some((other) => Math.abs(label.x - other.x) < w + other.w && Math.abs(label.y - other.y) < h + other.h);
    const possible = LABEL_OFFSETS.filter((offset) => inside(box(offset)));
    const offset = possible.find((offset) => clear(box(offset))) ?? (effect.isTarget || effect.marked ? possible[0] : null);
    if (!offset) return [];
    boxes.push(box(offset));
    return {
      x: effect.log2fc,
      y: minusLog10P(effect),
      ax: sign * offset.out,
      ay: -offset.up,
      xanchor: sign * offset.out > 0 ? "left" : "right",
      text: effect.isTarget ? `<b>${shortName(effect.gene)}</b>` : shortName(effect.gene),
      font: { size: VOLCANO_FONT },
      borderpad: 0,
      arrowhead: 0,
      arrowwidth: 0.7,
      arrowcolor: colour("muted"),
      standoff: 2,
    };
  });
}

/** Draw the volcano plot, and circle the effects in `found`, which a search matched. */
function plotVolcano({ row, effects }, found) {
  const frame = volcanoFrame(effects);
  const at = (some) => ({ x: some.map((effect) => effect.log2fc), y: some.map(minusLog10P) });
  const points = (name, some, marker) => ({
    name,
    mode: "markers",
    ...at(some),
    marker,
    hoverinfo: "text",
    hovertext: some.map(({ gene, log2fc, qvalue }) => `<b>${fullName(gene)}</b><br>log₂ fold change ${rounded(log2fc)}, q-value ${rounded(qvalue)}`),
  });
  const counted = (name) => `${thousands(study.perturbations[name][row])} ${name}, ${SIGNIFICANT}`;
  const clouds = ["unmoved", "down", "up"].map((name) => {
    const some = withoutOverplotting(effects.filter((effect) => !effect.isTarget && direction(effect) === name), frame);
    return points(name === "unmoved" ? `q > ${study.fdr}` : counted(name), some, { color: colour(name), size: effects.length > 1000 ? 4.5 : 6, opacity: 0.75 });
  });
  const targets = effects.filter((effect) => effect.isTarget);
  const marked = found.slice(0, MAX_MARKED).map((effect) => ({ ...effect, marked: true }));
  const responding = effects.filter((effect) => effect.responds);
  const best = ["down", "up"].flatMap((name) => responding.filter((effect) => direction(effect) === name).slice(0, narrow() ? 4 : 7));
  const named = [...targets, ...(marked.length ? marked : best).filter((effect) => !effect.isTarget)];
  const traces = [
    ...clouds,
    points("the target", targets, { color: colour("ink"), symbol: "diamond", size: 11 }),
    points("found", marked, { color: colour("ink"), symbol: "circle-open", size: 12, line: { width: 2 } }),
  ];
  const { threshold } = study.volcanoes[row];
  if (threshold !== null) {
    const height = minusLog10P({ pvalue: threshold });
    traces.push({ ...guide(frame.x, [height, height]), name: `the largest p with ${SIGNIFICANT}`, showlegend: true });
  }
  return plot("volcano-plot", traces, {
    title: `Effects of ${study.names[row]}`,
    legend: LEGEND_BELOW,
    annotations: volcanoLabels(named, [...targets, ...withoutOverplotting(responding, frame)], frame),
    xaxis: axis("log₂ fold change", { range: frame.x, zeroline: true, zerolinecolor: colour("unmoved") }),
    yaxis: axis("−log₁₀ p", { range: frame.y }),
  });
}
