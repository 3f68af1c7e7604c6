"""The report of a fit, in a browser."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.support.select import Select

import rids_torch as rt

HOSTILE = ["</script><b>", "<b>x</b>", "a&amp;b", "it's\"q", "=1+1", "<!--<script>", "<img src=x>", "%{x}{{y}}"]


def pairs(edges):
    return list(zip(edges["source"], edges["target"], strict=True))[:15]


class TestAFullReport:
    """One page for all of these, since the browser takes seconds to compile plotly."""

    @pytest.fixture(scope="class")
    @staticmethod
    def opened(show, fit_small, small_study):
        return show(fit_small(gold=small_study / "gold.tsv", holdout=True))

    @pytest.fixture
    def page(self, opened):
        yield opened
        assert opened.problems() == []
        opened.driver.execute_script("byId('edge-table').replaceChildren(); listEdges(); showTop()")

    def test_every_part_is_there(self, page):
        page.find("#diagnostics summary").click()
        page.wait_for(lambda: "holdout-plot" in page.plots())
        names = (
            "volcano",
            "gene",
            "heat",
            "sample",
            "history",
            "steady-state",
            "holdout",
            "network",
            "regulator",
            "response",
            "pr",
            "roc",
        )
        assert page.plots() == [f"{name}-plot" for name in names]
        assert page.texts("#suggestions td:first-child") == page.result.suggest()["gene"].tolist()
        assert page.texts("#input li")[0] == page.result.info["input"]["summary"].splitlines()[0]
        assert page.texts(".warning") == [f"Warning: {warning}." for warning in page.result.info["warnings"]]

    def test_the_table_pages_through_the_ranking(self, page):
        assert page.pairs() == pairs(page.result.edges)
        page.find("#edge-table .next").click()
        assert page.pairs() == pairs(page.result.edges.iloc[15:])

    def test_search_finds_whole_names_first(self, page):
        page.type("#edge-table input", "g1")
        assert page.pairs() == pairs(page.result.edges.query("source == 'G1' or target == 'G1'"))
        Select(page.find("#edge-table select")).select_by_visible_text("as target")
        page.type("#edge-table input", "G2, 10")
        assert page.pairs() == pairs(page.result.edges.query("target in ('G2', 'G10')"))
        page.type("#edge-table input", "TP53")
        assert page.pairs() == [] and page.texts("#edge-table .pages span")[0].startswith("Not in this study")

    def test_columns_sort_both_ways(self, page):
        weights = sorted(page.result.edges["weight"])
        for expected in (weights[::-1], weights):
            page.find("#edge-table th[data-key=weight]").click()
            assert list(map(float, page.column(5))) == pytest.approx(expected[:15], rel=5e-3)
        page.find("#edge-table th[data-key=target]").click()
        assert page.column(4) == sorted(page.result.edges["target"], key=lambda name: int(name[1:]))[:15]

    def test_a_download_has_every_page_of_what_is_shown(self, page, tmp_path):
        page.find("#edge-table [type=checkbox]").click()
        page.find("#edge-table th[data-key=weight]").click()
        saved = pd.read_table(page.download("#edge-table .download", tmp_path))
        confident = page.result.edges.query("qvalue <= 0.1")
        assert pairs(saved) == page.pairs() and len(saved) == len(confident) > 0
        np.testing.assert_allclose(saved["weight"], confident["weight"].sort_values(ascending=False), rtol=5e-3)

    def test_a_gene_with_more_edges_than_are_drawn_says_so(self, page):
        page.driver.execute_script(
            "const {targets} = data.degrees.listed; targets[0] += 40; await showGene(0); targets[0] -= 40"
        )
        listed = page.result.edges.query("source == 'G1'")
        confident = (listed["qvalue"] <= 0.1).sum() or "none"
        assert f"of its {len(listed) + 40} candidate targets, of which {confident} " in page.title("#network-plot")

    def test_an_edge_opens_its_evidence_below_its_row_and_closes_it_again(self, page):
        page.find("#edge-table .next").click()
        edge, button = page.result.evidence.iloc[16], page.find("#edge-table tr:nth-child(2) .ask")
        button.click()
        (conclusion,), shown = page.texts("#edge-table tr:nth-child(3) .why p"), page.column(8)[1]
        assert conclusion.endswith(f"probability that {edge['source']} acts directly on {edge['target']} is {shown}.")
        assert float(shown.strip("<>%")) == pytest.approx(100 * edge["probability"], abs=1)
        assert (edge["between"] or "No likely path") in page.texts(".why li")[3]
        button.click()
        assert page.texts(".why") == [] and page.pairs() == pairs(page.result.edges.iloc[15:])

    @pytest.mark.parametrize(
        ("changes", "words"),
        [
            ({"response": 12.3}, "G2 moved the same way (12 standard errors): a clear sign of activation."),
            ({"response": -3}, "the opposite way (3.0 standard errors): a weak sign of repression, against the sign"),
            ({"response": 12.3, "log2fc": -1.69}, "G2 fell to 31% of control (12 standard errors)"),
            ({"response": -5, "log2fc": 1}, "G2 rose to 2 times the control"),
            ({"in_prior": False, "resembles": "G7"}, "does not list this edge. G2 behaves like G7"),
            ({"response": -1.5}, "When G1 was perturbed, G2 stayed within its noise"),
            ({"response": 0}, "no response of G2 could be measured"),
            ({"response": None}, "G1 was never perturbed"),
            ({"regression": 0.4}, "G2 follows G1 no more than expected by chance"),
            ({"regression": -5, "effect": "represses"}, "G2 falls as G1 rises (5.0 standard errors): a clear sign"),
            ({"between": 4, "between_probability": 0.42}, "G1 → G5 → G2 are real with probability 42%"),
            ({"between": -1}, "No likely path"),
            ({"probability": 1}, "is >99%"),
        ],
    )
    def test_evidence_is_put_into_words(self, page, changes, words):
        edge = {"source": 0, "target": 1, "effect": "activates", "log2fc": None} | changes
        assert words in page.driver.execute_script(
            "return evidencePanel({...edges[0], ...arguments[0]}).textContent", edge
        )

    def test_an_edge_of_the_network_plot_opens_its_evidence(self, page):
        source, target = pairs(page.result.edges)[0]
        page.type("#focus", f"{target}\n")
        middle = page.find("#network-plot .scatterlayer .trace:nth-last-child(2) .point")
        page.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", middle)
        webdriver.ActionChains(page.driver).move_to_element(middle).pause(0.2).click().perform()
        assert f"{source} acts directly on {target}" in page.wait_for(lambda: page.texts("#network-why p"))[0]
        page.find("#overview").click()
        assert page.texts("#network-why p") == []

    def test_each_arrow_runs_from_regulator_to_target_with_the_head_of_its_sign(self, page):
        Select(page.find("#size")).select_by_visible_text("Top 25 edges")
        *links, _, nodes = page.driver.execute_script("return byId('network-plot').data")
        at = dict(zip(zip(nodes["x"], nodes["y"], strict=True), nodes["text"], strict=True))
        drawn, points = set(), page.driver.execute_script("return PATH_POINTS")
        for trace in links:
            names = [at.get(point, "").strip("</b>") for point in zip(trace["x"], trace["y"], strict=True)]
            drawn |= {
                (*pair, trace["marker"]["symbol"])
                for pair in zip(names[:: points + 1], names[points - 1 :: points + 1], strict=True)
            }
        top = page.result.edges.head(25)[["source", "target", "weight"]].to_numpy()
        assert drawn == {(source, target, "arrow" if weight > 0 else "line-ew") for source, target, weight in top}

    def test_no_edge_runs_through_a_third_gene(self, page):
        """Five genes lie on one line, and an edge joins the two ends. The page is measured, not its arithmetic."""
        closest = page.driver.execute_script(
            """const nodes = [0, 1, 2, 3, 4].map((gene) => ({gene, size: 14, x: 0.3 + gene / 10, y: 0.5}));
            await drawNetwork(nodes, [{edge: edges[0], from: nodes[0], to: nodes[4]}], 0.04);
            const figure = byId('network-plot'), path = figure.querySelector('.js-line');
            const step = path.getTotalLength() / 199;
            const along = [...Array(200).keys()].map((index) => path.getPointAtLength(index * step));
            return [...figure.querySelectorAll('.scatterlayer .trace:last-child .point')].map((dot) => {
              const {e, f} = dot.transform.baseVal[0].matrix;
              return Math.min(...along.map(({x, y}) => Math.hypot(x - e, y - f)));
            })"""
        )
        assert max(closest[0], closest[4]) < 1 and min(closest[1:4]) > 7 + 2

    def test_confident_edges_can_be_drawn_alone(self, page):
        Select(page.find("#size")).select_by_visible_text("Top 25 edges")
        page.find("#confident-only").click()
        ranks = page.driver.execute_script("return byId('network-plot').data.at(-2).meta.ranks")
        page.find("#confident-only").click()
        confident = (page.result.edges["qvalue"] <= 0.1).sum()
        assert 0 < confident < 25 and ranks == list(range(1, confident + 1))

    def test_the_bars_of_the_regulators_tell_confident_edges_apart(self, page):
        counts = {"gene": 0, "activates": 2, "represses": 0, "activates_unsure": 7, "represses_unsure": 1}
        bars = page.driver.execute_script("return (await plotRegulators([arguments[0]])).data", counts)
        assert [(bar["name"], bar["x"], "pattern" in bar["marker"]) for bar in bars] == [
            ("activates", [2], False),
            ("activates, q > 0.1", [7], True),
            ("represses, q > 0.1", [1], True),
        ]

    def test_the_measured_precision_stands_beside_the_probability(self, page, small_study):
        gold = pd.read_table(small_study / "gold.tsv", names=["source", "target", "edge"])
        likeliest = page.result.edges.query("probability >= 0.9").merge(gold)["edge"]
        assert page.texts("#edge-table td[data-key=confirmed]")[0] == f"{likeliest.mean():.0%}"
        page.find("#edge-table td .ask").click()
        assert f"Of the {len(likeliest)} edges" in (reason := page.texts(".why li")[0])
        assert f"confirms {likeliest.sum()} " in reason

    def test_a_gene_that_is_not_found_leaves_no_other_in_its_place(self, page):
        page.type("#focus", "G3\n")
        page.type("#focus", "11\n")
        assert page.texts("#network-title") == ["The top of the network"]
        page.find("#network-hint button").click()
        assert page.texts("#network-title") == ["Around G11"] and page.focused() == "network-title"

    def test_the_labels_of_close_genes_do_not_collide(self, page):
        boxes = page.driver.execute_script(
            "await drawNetwork([9, 10, 11].map((gene) => ({gene, size: 9, x: gene / 55, y: 0.5})), [], 0.04);"
            "return [...byId('network-plot').querySelectorAll('.textpoint')].map((t) => t.getBoundingClientRect())"
        )
        assert len(boxes) == 3
        for a, b in permutations(boxes, 2):
            assert not (a["left"] <= b["left"] < a["right"] and abs(a["top"] - b["top"]) < a["height"])

    def test_a_gene_opens_from_the_table_the_box_and_the_network_plot(self, page):
        source, target = pairs(page.result.edges)[0]
        page.find("#edge-table td button").click()
        assert page.texts("#network-title") == [f"Around {source}"]
        assert target in page.texts("#network-plot .textpoint")
        page.type("#focus", "g7\n")
        assert page.texts("#network-title") == ["Around G7"]
        page.find("#overview").click()
        node = page.find("#network-plot .scatterlayer .trace:last-child .point")
        webdriver.ActionChains(page.driver).move_to_element(node).pause(0.2).click().perform()
        assert page.wait_for(lambda: page.texts("#network-title") == [f"Around {source}"])


def test_hostile_names_stay_text(show, fit_small, tmp_path):
    names = {f"G{number + 1}": name for number, name in enumerate(HOSTILE)}
    table = rt.simulate(8, 6, degree=3, noise=0.01, signed=True).expression.rename(columns=names)
    page = show(fit_small(table.assign(perturbation=table["perturbation"].replace(names))))
    assert page.result.genes == tuple(HOSTILE)
    assert page.pairs() == pairs(page.result.edges)
    assert set(page.texts("#network-plot .textpoint")) == set(HOSTILE)
    assert set() < {label.strip() for label in page.texts("#regulator-plot .ytick")} <= set(HOSTILE)
    assert set() < set(page.texts("#suggestions td:first-child")) <= set(HOSTILE)
    page.type("#edge-table input", "<img src=x>")
    assert page.pairs() and all("<img src=x>" in pair for pair in page.pairs())
    page.find("#edge-table td .ask").click()
    assert "<img src=x>" in page.texts(".why p")[0]
    page.type("#focus", "<b>x</b>\n")
    assert page.texts("#network-title") == ["Around <b>x</b>"]
    perturbed = page.texts("#perturbations td button")
    assert set(perturbed) == set(page.result.perturbations["perturbation"]) == set(page.texts("#tabs button"))
    for index, name in enumerate(perturbed):
        page.driver.execute_script("return showEffects(arguments[0]).then(() => null)", index)
        assert page.texts("#effects-title") == [f"Effects of {name}"]
        assert {name} <= set(page.texts("#volcano-plot .annotation-text")) <= set(HOSTILE)
        assert {cell.removesuffix(" ◆") for cell in page.texts("#effect-table td:first-child")} == set(HOSTILE)
    assert set() < {label.strip() for label in page.texts("#heat-plot :is(.xtick, .ytick)")} <= set(HOSTILE)
    saved = pd.read_table(page.download("#effect-table .download", tmp_path))
    assert set(saved["gene"]) == set(HOSTILE) - {"=1+1"} | {"'=1+1"}
    assert page.texts("img, #edge-table b, #effect-table b, h2 b, button b") == page.problems() == []


def test_a_paper_fit_without_suggestions_fits_a_phone(driver, show, fit_small):
    phone = {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        page = show(fit_small(rt.simulate(8, 8, degree=3).expression, preset="paper"))
        assert driver.execute_script("return document.documentElement.scrollWidth") <= 380
    finally:
        driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert page.plots() == [
        f"{name}-plot" for name in ("volcano", "gene", "heat", "sample", "network", "regulator", "response")
    ]
    assert page.pairs() == pairs(page.result.edges) and page.texts("#edge-table th")[-1] == "Score"
    assert page.texts("#suggestions") == []
    assert page.problems() == []


def test_a_fit_without_edges_or_b_still_gets_a_page(show, fit_small):
    page = show(fit_small(fdr=0, response="linear"))
    assert "No edge is listed" in page.texts(".check h3")
    assert page.plots() == [f"{name}-plot" for name in ("volcano", "gene", "heat", "sample", "response")]
    assert page.problems() == []


def test_a_gene_is_shown_measured_and_fitted_over_time(show, fit_small):
    study = rt.simulate(12, 4, family="kinetic", courses=14, stimuli=3)
    page = show(fit_small(study.expression, chunk=12))
    Select(page.find("#course-gene")).select_by_visible_text("G5")
    Select(page.find("#course-page")).select_by_visible_text("Courses 13–14")
    drawn = page.driver.execute_script("return byId('course-plot').data.map(trace => trace.y)")
    curves = page.result._run.tables["courses"].query("gene == 'G5'")
    last = curves[curves["series"] == study.expression["series"].iloc[-1]]
    assert len(drawn) == 4
    np.testing.assert_allclose(np.array(drawn[2:], float), last[["fitted", "measured"]].T, rtol=1e-3)
    page.find("#diagnostics summary").click()
    page.wait_for(lambda: "steady-state-plot" in page.plots())
    assert page.problems() == []
