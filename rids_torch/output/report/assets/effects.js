// The choice of a perturbation, and the table of its effects. A perturbation is its position in data.effects.names.

const MOST_TABS = 6;
const chosen = { effects: [], thinned: false, key: "pvalue", direction: 1 };
const effectHeaders = [...byId("effect-table").tHead.rows[0].cells];
const byName = new Intl.Collator("en", { numeric: true }).compare;

const listEffects = pager("effects", 12, (row, effect) => {
  row.insertCell().textContent = data.genes[effect.gene] + (effect.own ? " ◆" : "");
  for (const key of ["log2fc", "pvalue", "qvalue"]) {
    const text = key === "log2fc" ? `${effect.log2fc > 0 ? "+" : ""}${effect.log2fc.toFixed(2)}` : rounded(effect[key]);
    const tone = key === "log2fc" && effect.responds ? direction(effect) : "";
    Object.assign(row.insertCell(), { textContent: text, className: `number ${tone}` });
  }
});

function refreshEffects() {
  const { effects, key } = chosen;
  const wanted = sought(byId("effect-search").value);
  const found = effects.filter((effect) => !wanted || wanted[effect.gene]);
  const compare = key === "gene" ? (a, b) => byName(data.genes[a.gene], data.genes[b.gene]) : (a, b) => a[key] - b[key];
  const ifNone = chosen.thinned ? "Not on this page; see effects.tsv." : "No effect matches.";
  listEffects([...found].sort((a, b) => chosen.direction * compare(a, b)), ifNone);
  showSorting(effectHeaders, chosen);
  return plotVolcano(effects, wanted ? found : []);
}

function showEffects(perturbation) {
  const { names, up, down, volcanoes } = data.effects;
  const { gene, log2fc, pvalue, qvalue, responds, targets, listed } = volcanoes[perturbation];
  chosen.effects = gene
    .map((_, row) => ({ gene: gene[row], log2fc: log2fc[row], pvalue: pvalue[row], qvalue: qvalue[row], responds: responds[row], own: targets.includes(row) }))
    .filter((effect) => effect.log2fc !== null);
  chosen.thinned = gene.length < listed;
  byId("effects-title").textContent = `Effects of ${names[perturbation]}`;
  byId("up-count").textContent = thousands(up[perturbation]);
  byId("down-count").textContent = thousands(down[perturbation]);
  byId("thinned").textContent = chosen.thinned
    ? `To stay small, this page holds ${thousands(gene.length)} of this perturbation's ${thousands(listed)} rows in effects.tsv: the most significant, and a thinned sample of the rest.`
    : "";
  byId("perturbation").value = perturbation;
  [...byId("tabs").children].forEach((tab, place) => tab.setAttribute("aria-pressed", place === perturbation));
  return refreshEffects();
}

function goToEffects(perturbation) {
  showEffects(perturbation);
  byId("effects").scrollIntoView({ block: "nearest" });
}

byId("perturbation").hidden = data.effects.names.length <= MOST_TABS;
data.effects.names.forEach((name, place, names) => {
  byId("perturbation").add(new Option(name, place));
  if (names.length === 1 || names.length > MOST_TABS) return;
  byId("tabs").append(Object.assign(document.createElement("button"), { textContent: name, onclick: () => showEffects(place) }));
});
byId("perturbations").querySelectorAll("td button").forEach((button, place) => (button.onclick = () => goToEffects(place)));
byId("perturbation").onchange = ({ target }) => showEffects(Number(target.value));
byId("effect-search").oninput = refreshEffects;
sortOnClick(effectHeaders, chosen, ["log2fc"], refreshEffects);
showEffects(0);
