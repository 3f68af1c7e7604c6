// The choice of a perturbation, and the table of its effects. A perturbation is its index in data.effects.names.

const MAX_TABS = 6;
const effectsView = { effects: [], thinned: false, key: "pvalue", direction: 1 };
const effectHeaders = [...byId("effect-table").tHead.rows[0].cells];

const listEffects = pager("effects", 12, (row, effect) => {
  row.insertCell().textContent = data.genes[effect.gene] + (effect.isTarget ? " ◆" : "");
  for (const key of ["log2fc", "pvalue", "qvalue"]) {
    const text = key === "log2fc" ? `${effect.log2fc > 0 ? "+" : ""}${effect.log2fc.toFixed(2)}` : rounded(effect[key]);
    const tone = key === "log2fc" && effect.responds ? direction(effect) : "";
    Object.assign(row.insertCell(), { textContent: text, className: `number ${tone}` });
  }
});

function refreshEffects() {
  const { effects, key } = effectsView;
  const wanted = searchGenes(byId("effect-search").value);
  const found = effects.filter((effect) => !wanted || wanted[effect.gene]);
  const compare = key === "gene" ? (a, b) => compareNames(data.genes[a.gene], data.genes[b.gene]) : (a, b) => a[key] - b[key];
  const ifNone = effectsView.thinned ? "Not on this page; see effects.tsv." : "No effect matches.";
  listEffects([...found].sort((a, b) => effectsView.direction * compare(a, b)), ifNone);
  showSorting(effectHeaders, effectsView);
  return plotVolcano(effects, wanted ? found : []);
}

function showEffects(perturbation) {
  const { names, up, down, volcanoes } = data.effects;
  const { gene, log2fc, pvalue, qvalue, responds, targets, listed } = volcanoes[perturbation];
  effectsView.effects = gene
    .map((_, row) => ({ gene: gene[row], log2fc: log2fc[row], pvalue: pvalue[row], qvalue: qvalue[row], responds: responds[row], isTarget: targets.includes(row) }))
    .filter((effect) => effect.log2fc !== null);
  effectsView.thinned = gene.length < listed;
  byId("effects-title").textContent = `Effects of ${names[perturbation]}`;
  byId("up-count").textContent = thousands(up[perturbation]);
  byId("down-count").textContent = thousands(down[perturbation]);
  byId("thinned").textContent = effectsView.thinned
    ? `To stay small, this page holds ${thousands(gene.length)} of this perturbation's ${thousands(listed)} rows in effects.tsv: the most significant, and a thinned sample of the rest.`
    : "";
  byId("perturbation").value = perturbation;
  [...byId("tabs").children].forEach((tab, index) => tab.setAttribute("aria-pressed", index === perturbation));
  return refreshEffects();
}

function goToEffects(perturbation) {
  showEffects(perturbation);
  byId("effects").scrollIntoView({ block: "nearest" });
}

byId("perturbation").hidden = data.effects.names.length <= MAX_TABS;
data.effects.names.forEach((name, index, names) => {
  byId("perturbation").add(new Option(name, index));
  if (names.length === 1 || names.length > MAX_TABS) return;
  byId("tabs").append(Object.assign(document.createElement("button"), { textContent: name, onclick: () => showEffects(index) }));
});
byId("perturbations").querySelectorAll("td button").forEach((button, index) => (button.onclick = () => goToEffects(index)));
byId("perturbation").onchange = ({ target }) => showEffects(Number(target.value));
byId("effect-search").oninput = refreshEffects;
sortOnClick(effectHeaders, effectsView, ["log2fc"], refreshEffects);
showEffects(0);
