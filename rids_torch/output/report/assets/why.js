// The evidence for one edge, in words. Names go in as text.

const explained = "regression" in data.edges;
const NOISE = 2; // standard errors, within which lie 95% of the values that chance gives
const CLEAR = 4; // and beyond which lies fewer than one in 10,000

/** No judge is sure enough for 0% or 100%. */
const percent = (chance) => (chance > 0.99 ? ">99%" : chance < 0.01 ? "<1%" : `${Math.round(100 * chance)}%`);

function standardErrors(z) {
  const size = Math.abs(z);
  return `${size < 10 ? size.toFixed(1) : thousands(Math.round(size))} standard errors`;
}

/** What a signed piece of evidence says, and whether that is the sign which the edge was given. */
function reading(z, edge) {
  const [strength, effect] = [Math.abs(z) < CLEAR ? "weak" : "clear", z > 0 ? "activates" : "represses"];
  const against = effect === edge.effect ? "" : ", against the sign of the fitted weight";
  return `(${standardErrors(z)}): a ${strength} sign of ${z > 0 ? "activation" : "repression"}${against}.`;
}

function ofResponse(edge, source, target) {
  const z = edge.response;
  if (z === null) return `${source} was never perturbed, so no experiment tests this edge.`;
  // Exactly zero stands for no measurement, as when the two genes were only ever perturbed together.
  if (z === 0) return `${source} was perturbed, but no response of ${target} could be measured.`;
  if (Math.abs(z) < NOISE) return `When ${source} was perturbed, ${target} stayed within its noise (${standardErrors(z)}).`;
  return `When ${source} was perturbed, ${target} moved ${z > 0 ? "the same" : "the opposite"} way ${reading(z, edge)}`;
}

function ofRegression(edge, source, target) {
  const [z, opening] = [edge.regression, `With the other regulators allowed for, ${target}`];
  if (Math.abs(z) < NOISE) return `${opening} follows ${source} no more than chance would have it (${standardErrors(z)}).`;
  return `${opening} ${z > 0 ? "rises" : "falls"} as ${source} rises ${reading(z, edge)}`;
}

function ofDetour(edge, source, target) {
  if (edge.between < 0) return `No likely path through one other gene leads from ${source} to ${target}.`;
  const [gene, chance] = [data.genes[edge.between], percent(edge.between_probability)];
  return `The likeliest is ${gene}: both steps of ${source} → ${gene} → ${target} are real with probability ${chance}.`;
}

function why(edge) {
  const [source, target] = [data.genes[edge.source], data.genes[edge.target]];
  const element = (tag, ...children) => {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  };
  const reasons = Object.entries({ Response: ofResponse, Regression: ofRegression, "Gene in between": ofDetour });
  const items = reasons.map(([title, tell]) => element("li", element("strong", `${title}. `), tell(edge, source, target)));
  const verdict = `The probability that ${source} acts directly on ${target} is ${percent(edge.probability)}.`;
  return Object.assign(element("div", element("p", verdict), element("ul", ...items)), { className: "why" });
}
