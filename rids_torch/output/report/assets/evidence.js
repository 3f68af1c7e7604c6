// The evidence for one edge, in words. Names go in as text.

const hasEvidence = "regression" in data.edges;
const calibration = data.tables.calibration ? records(data.tables.calibration) : []; // the likeliest edges first
const WEAK_Z = 2; // standard errors, within which lie 95% of the values under the null
const CLEAR_Z = 4; // and beyond which lies fewer than one in 10,000

/** Format a probability. The edge classifier is never certain enough for 0% or 100%. */
const percent = (p) => (p > 0.99 ? ">99%" : p < 0.01 ? "<1%" : `${Math.round(100 * p)}%`);

/** Return the gold standard's verdict on edges of about this probability, if it covers any. */
const goldBand = ({ probability }) => calibration.find(({ lowest }) => probability >= lowest);

function describeGold(edge) {
  const band = goldBand(edge);
  if (!band) return null;
  const edgesThere = `edges with a probability of ${Math.round(100 * band.lowest)}% to ${Math.round(100 * band.highest)}%`;
  if (!band.covered) return `It covers none of the ${edgesThere}.`;
  return `Of the ${thousands(band.covered)} ${edgesThere} that it covers, it confirms ${thousands(band.confirmed)} (${Math.round((100 * band.confirmed) / band.covered)}%).`;
}

function standardErrors(z) {
  const size = Math.abs(z);
  return `${size < 10 ? size.toFixed(1) : thousands(Math.round(size))} standard errors`;
}

/** Describe a z-score, and say if its sign disagrees with the edge's weight. */
function describeZScore(z, edge) {
  const [strength, effect] = [Math.abs(z) < CLEAR_Z ? "weak" : "clear", z > 0 ? "activates" : "represses"];
  const against = effect === edge.effect ? "" : ", against the sign of the fitted weight";
  return `(${standardErrors(z)}): a ${strength} sign of ${z > 0 ? "activation" : "repression"}${against}.`;
}

/** Say how far the target moved. A run lacks that for a regulator that was only perturbed together with others. */
function describeChange({ log2fc, response }) {
  if ((log2fc ?? null) === null) return `moved ${response > 0 ? "the same" : "the opposite"} way`;
  const fold = 2 ** log2fc;
  return fold < 1 ? `fell to ${fold < 0.01 ? "under 1" : Math.round(100 * fold)}% of control` : `rose to ${Number(fold.toPrecision(3))} times the control`;
}

function describeResponse(edge, source, target) {
  const z = edge.response;
  if (z === null) return `${source} was never perturbed, so no experiment tests this edge.`;
  // Exactly zero stands for no measurement, as when the two genes were only ever perturbed together.
  if (z === 0) return `${source} was perturbed, but no response of ${target} could be measured.`;
  if (Math.abs(z) < WEAK_Z) return `When ${source} was perturbed, ${target} stayed within its noise (${standardErrors(z)}).`;
  const where = edge.context ? ` in ${edge.context}` : "";
  return `When ${source} was perturbed${where}, ${target} ${describeChange(edge)} ${describeZScore(z, edge)}`;
}

function describeRegression(edge, source, target) {
  const [z, opening] = [edge.regression, `Adjusted for the other regulators, ${target}`];
  if (z === null) return null;
  if (Math.abs(z) < WEAK_Z) return `${opening} follows ${source} no more than expected by chance (${standardErrors(z)}).`;
  // The level of a regulator that was not measured is only assumed, from its perturbations.
  if (edge.source >= data.measured) return `${opening} still responds to the perturbation of ${source} ${describeZScore(z, edge)}`;
  return `${opening} ${z > 0 ? "rises" : "falls"} as ${source} rises ${describeZScore(z, edge)}`;
}

function describeIndirectPath(edge, source, target) {
  if (edge.between_sought === false) return `Not tested: the study perturbs too few genes to tell whether ${source} acts through another.`;
  if (edge.between < 0) return `No likely path through one other candidate regulator leads from ${source} to ${target}.`;
  const [gene, probability] = [data.genes[edge.between], percent(edge.between_probability)];
  return `The likeliest is ${gene}: both steps of ${source} → ${gene} → ${target} are real with probability ${probability}.`;
}

function describeBinding({ distance, bound }, source, target) {
  if ((distance ?? null) !== null) return `The nearest peak of ${source} is ${thousands(distance)} bases from a start site of ${target}.`;
  if ((bound ?? null) !== null) return `${target} is ${bound ? "" : "not "}on the list of genes that ${source} binds.`;
  return null;
}

/** Say what each source of evidence does to the odds. */
function describeShares(edge) {
  if (!("from_expression" in edge)) return null;
  const factor = (logOdds) => {
    const size = Number(Math.exp(Math.abs(logOdds)).toPrecision(2));
    return size === 1 ? "leaves its odds as they are" : `${logOdds > 0 ? "multiplies" : "divides"} its odds by ${size.toLocaleString("en")}`;
  };
  const others = [["from_prior", "The prior"], ["from_binding", "Binding"]].filter(([key]) => key in edge);
  const alone = `Expression alone gives this edge ${percent(1 / (1 + Math.exp(-edge.from_expression)))}.`;
  return [alone, ...others.map(([key, name]) => `${name} ${factor(edge[key])}.`)].join(" ");
}

function describePrior(edge, source, target) {
  const resembles = edge.resembles ? ` ${target} behaves like ${edge.resembles}, known to be regulated by ${source}.` : "";
  return `The prior ${edge.in_prior ? "lists" : "does not list"} this edge.${resembles}`;
}

function evidencePanel(edge) {
  const [source, target] = [data.genes[edge.source], data.genes[edge.target]];
  const reasons = { "Gold standard": describeGold, Response: describeResponse, Regression: describeRegression, "Gene in between": describeIndirectPath };
  if ("in_prior" in edge) reasons.Prior = describePrior;
  Object.assign(reasons, { Binding: describeBinding, Odds: describeShares });
  const texts = Object.entries(reasons).map(([title, reason]) => [title, reason(edge, source, target)]);
  const items = texts.filter(([, text]) => text).map(([title, text]) => element("li", {}, element("strong", {}, `${title}. `), text));
  const conclusion = `${calibration.length ? "By the model's own estimate, the" : "The"} probability that ${source} acts directly on ${target} is ${percent(edge.probability)}.`;
  return element("div", { className: "why" }, element("p", {}, conclusion), element("ul", {}, ...items));
}
