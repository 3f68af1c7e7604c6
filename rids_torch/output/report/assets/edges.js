// The table of edges, and that of the suggestions.

function listEdges() {
  const roles = { "in either role": "source target", "as regulator": "source", "as target": "target" };
  const role = element("select", { ariaLabel: "Where to search", autocomplete: "off" }, ...Object.entries(roles).map((each) => new Option(...each)));
  const end = (key, label) => ({ key, label, value: (edge) => data.genes[edge[key]], show: (edge) => link(data.genes[edge[key]], () => goToNetwork(edge[key])) });
  const has = (key) => key in data.edges;
  const confirmed = (edge) => (goldBand(edge).covered ? goldBand(edge).confirmed / goldBand(edge).covered : null);
  const filters = {};
  if (data.confident !== null) filters[`q ≤ ${data.fdr}`] = (edge) => edge.rank <= data.confident;
  if (has("in_prior")) filters["new only"] = (edge) => !edge.in_prior;
  const columns = [
    { key: "rank", label: "Rank" },
    end("source", "Regulator"),
    { key: "effect", label: "Effect", show: ({ effect }) => element("span", { className: effect }, effect === "activates" ? "→" : "⊣", element("span", { className: "word" }, ` ${effect}`)) },
    end("target", "Target"),
    { key: "weight", label: "Weight", descending: true, show: ({ weight, trained }) => element(trained === false ? "i" : "span", {}, rounded(weight)) },
    { key: "score", label: "Score", descending: true, show: ({ score }) => rounded(score) },
    data.confident !== null && { key: "qvalue", label: "q-value", show: ({ qvalue }) => rounded(qvalue) },
    has("probability") && { key: "probability", label: "Probability", descending: true, show: ({ probability }) => percent(probability) },
    calibration.length > 0 && { key: "confirmed", label: "Confirmed", descending: true, value: confirmed, show: (edge) => (confirmed(edge) === null ? "" : `${Math.round(100 * confirmed(edge))}%`) },
    has("distance") && { key: "distance", label: "Nearest peak", show: ({ distance }) => (distance === null ? "" : thousands(distance)) },
    has("bound") && { key: "bound", label: "Bound", show: ({ bound }) => (bound === null ? "" : bound ? "yes" : "no") },
    has("in_prior") && { key: "in_prior", label: "Prior", show: ({ in_prior }) => (in_prior ? "known" : element("strong", {}, "new")) },
  ];
  const find = (text) => {
    const wanted = searchGenes(text) ?? [];
    return (edge) => role.value.split(" ").some((key) => wanted[edge[key]]);
  };
  const ifNone = (text) => (searchGenes(text)?.includes(true) === false ? NOT_IN_STUDY : "No edge matches.");
  dataTable("edge-table", { columns, size: 15, filters, find, ifNone, tools: [role], detail: hasEvidence && evidencePanel })(edges, "Edges");
}

if (edges.length) listEdges();
if (byId("suggestion-table")) {
  const columns = [{ key: "gene", label: "Gene" }, { key: "score", label: "Score", descending: true }, { key: "reason", label: "Why", kind: "prose" }];
  dataTable("suggestion-table", { columns })(records(data.suggestions), "What to knock out next");
}
