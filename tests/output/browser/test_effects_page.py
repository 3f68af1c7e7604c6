"""The report's sections on effects, in a browser."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.common.exceptions import TimeoutException
from selenium.webdriver.support.select import Select

import rids_torch as rt


@pytest.fixture
def count_result(fit_small):
    """Knockouts of G0 and G1 and six controls. G0 moves twenty genes, and G1 ten others."""
    folds = np.ones((12, 100))
    folds[:3, 0], folds[:3, 10:30], folds[3:6, 1], folds[3:6, 30:40] = 0.02, 4, 0.02, 0.25
    table = pd.DataFrame(np.random.default_rng(0).poisson(300 * folds)).add_prefix("G")
    return fit_small(table.assign(perturbation=["G0"] * 3 + ["G1"] * 3 + ["control"] * 6), chunk=100)


def test_effects_open_from_the_table_the_tabs_the_search_and_the_heat_map(show, count_result):
    page = show(count_result)
    assert {"volcano-plot", "control-plot"} <= set(page.plots())
    names = page.texts("#perturbations td button")
    for selector, name in (("#perturbations tr:nth-child(2) button", names[1]), ("#tabs button", names[0])):
        page.find(selector).click()
        effects = count_result.effects.query("perturbation == @name")
        assert page.texts("#effects-title") == [f"Effects of {name}"]
        assert [cell.split()[0] for cell in page.texts("#effect-table td:first-child")] == list(effects["gene"][:12])
    page.find("#effects .pages button:last-child").click()
    assert [cell.split()[0] for cell in page.texts("#effect-table td:first-child")] == list(effects["gene"][12:24])
    last = effects.iloc[-1]
    page.type("#effect-table input", last["gene"].lower())
    assert page.texts("#effect-table td")[0] == last["gene"]
    assert float(page.texts("#effect-table td")[1]) == pytest.approx(last["log2fc"], abs=0.01)
    assert page.wait_for(lambda: page.texts("#volcano-plot .annotation-text") == [names[0], last["gene"]])

    bottom, cells = page.texts("#heat-plot .ytick")[-1].strip(), page.find("#heat-plot .nsewdrag")
    page.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", cells)
    pointer = webdriver.ActionChains(page.driver).move_to_element_with_offset(cells, 5, cells.size["height"] // 2 - 5)
    pointer.pause(0.2).click().perform()
    assert bottom != names[0] and page.wait_for(lambda: page.texts("#effects-title") == [f"Effects of {bottom}"])
    assert page.problems() == []


class TestAReportOfEffects:
    """Fourteen knockouts in two contexts, with gene sets. Each moves five genes, and more so with the drug."""

    @pytest.fixture(scope="class")
    @staticmethod
    def page(show):
        labels = [*["control"] * 4, *[f"G{gene}" for gene in range(14) for _ in range(2)]]
        sheet = pd.DataFrame([(label, context) for context in ("none", "drug") for label in labels])
        folds = np.ones((len(sheet), 200))
        for row, (label, context) in zip(folds, sheet.to_numpy(), strict=True):
            if label != "control":
                gene = int(label[1:])
                row[gene], row[20 + 5 * gene : 25 + 5 * gene] = 0.02, 8 if context == "drug" else 2
        table = pd.DataFrame(np.random.default_rng(0).poisson(300 * folds)).add_prefix("G")
        sets = pd.DataFrame(
            {"source": ["pathway"] * 5 + ["other"] * 20, "target": table.columns[np.r_[20:25, 180:200]]}
        )
        table = table.assign(perturbation=sheet[0], context=sheet[1])
        return show(rt.differential_expression(table, context="context", gene_sets=sets))

    def test_it_has_the_effects_and_no_network(self, page):
        parts = ("volcano", "gene", "activity", "heat", "sample", "control")
        assert page.plots() == [f"{name}-plot" for name in parts] and page.texts("#edges, #guides") == []
        assert page.texts("#activity-table td")[0] == "pathway"
        assert page.texts("#interaction-table td")[0] == page.result.interactions.nsmallest(1, "pvalue")["gene"].item()
        assert page.problems() == []

    def test_one_gene_is_shown_with_its_replicates(self, page):
        page.type("#one-gene", "g21\n")
        drawn = page.driver.execute_script("return byId('gene-plot').data.find(({name}) => name === 'controls').y")
        controls = page.result.normalised.loc["G21"].to_numpy()[page.result.samples["perturbation"] == "control"]
        np.testing.assert_allclose(drawn, controls, rtol=1e-3)
        assert page.texts("#gene-table td")[0] == "G0 in drug"

    def test_a_gene_that_was_not_measured_is_not_called_unchanged(self, page):
        page.type("#effect-table input", "TP53")
        assert page.texts("#effect-table .pages span")[0].startswith("Not in this study")

    def test_the_heat_map_colours_every_cell_by_its_value_and_marks_the_significant(self, page):
        heat, (cells, dots) = page.driver.execute_script("return [study.heat[0], byId('heat-plot').data]")
        assert cells["z"] == heat["log2fc"] and 0 < len(dots["x"]) == np.sum(heat["significant"]) < np.size(cells["z"])
        assert f"Colours stop at ±{heat['limit']}" in page.texts("#heat-plot .gtitle")[0]

    def test_a_figure_is_saved_with_its_title_legend_and_threshold(self, page, tmp_path):
        Select(page.find("#perturbation")).select_by_visible_text("G3 in drug")
        saved = page.download("#volcano-plot + .save", tmp_path)
        assert saved.name == "Effects-of-G3-in-drug.svg"
        assert all(words in saved.read_text(encoding="utf-8") for words in ("Effects of G3 in drug", "up, q ≤ 0.1"))

    def test_print_has_every_perturbation_and_no_plot_wider_than_the_paper(self, page):
        page.driver.execute_script(
            "addEventListener('beforeprint', () => window.printed = "
            "document.querySelectorAll('#perturbation-table tbody tr').length)"
        )
        page.driver.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})
        assert page.driver.execute_script("return printed") == 28 > len(page.texts("#perturbation-table tbody tr"))
        page.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        widths = page.driver.execute_script(
            "return [...document.querySelectorAll('.main-svg')].map((plot) => plot.getBoundingClientRect().width)"
        )
        page.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        assert 600 < max(widths) < 700

    def test_the_menu_and_the_numbers_agree_after_back(self, page):
        Select(page.find("#perturbation")).select_by_visible_text("G5 in none")
        page.driver.get("about:blank")
        with suppress(TimeoutException):  # the driver may lose the page while Chromium restores it from its cache
            page.driver.back()
        page.wait_for(lambda: page.driver.current_url.startswith(page.address) and page.texts("#effects-title"))
        chosen = Select(page.find("#perturbation")).first_selected_option.text
        assert page.texts("#effects-title") == [f"Effects of {chosen}"]


def test_a_pair_has_its_line_and_its_genes(show):
    folds = np.ones((12, 100))
    folds[:3, 10:30] = 4  # G0 raises these genes, but not without G1
    table = pd.DataFrame(np.random.default_rng(0).negative_binomial(50, 1 / (1 + 6 * folds))).add_prefix("G")
    labels = np.repeat(["G0", "G1", "G0+G1", "control"], 3)
    page = show(rt.differential_expression(table.assign(perturbation=labels)))
    line = page.texts("#pair-table td")
    assert (line[0], line[-1]) == ("G0+G1", "like G1")
    assert page.texts("#epistasis-table td")[0] == page.result.epistasis["gene"][0]
    assert page.problems() == []
