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
        Select(page.find("#activity-of")).select_by_visible_text("G0 in drug")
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

    def test_back_and_a_bookmark_give_the_same_view(self, page):
        def view():
            return page.texts("#effects-title, #effect-table td, #effect-table .pages span, #gene-table td")

        page.open(page.address)
        Select(page.find("#perturbation")).select_by_visible_text("G5 in none")
        page.find("#effect-table [type=checkbox]").click()
        page.find("#effect-table th[data-key=log2fc]").click()
        page.type("#one-gene", "G47\n")
        page.find("nav a[href='#effects']").click()
        page.wait_for(lambda: page.driver.current_url.endswith("at=effects"))
        before, bookmark = view(), page.driver.current_url
        page.driver.get("about:blank")
        with suppress(TimeoutException):  # the driver may lose the page while Chromium restores it from its cache
            page.driver.back()
        page.wait_for(lambda: page.driver.current_url == bookmark and view() == before)
        page.open(bookmark)
        assert view() == before and before[0] == "Effects of G5 in none"
        assert Select(page.find("#perturbation")).first_selected_option.text == "G5 in none"
        assert page.find("#effect-table [type=checkbox]").is_selected()
        page.driver.execute_script("location.hash = 'perturbation=absent&effect-table.from=x&effect-table.sort=y'")
        page.wait_for(lambda: page.texts("#effect-table .pages span") == ["1–12 of 200"])
        assert page.problems() == []

    def test_a_filtered_table_says_so_where_it_is_printed(self, page):
        page.type("#effect-table input", "G2")
        page.find("#effect-table [type=checkbox]").click()
        (status,) = page.texts("#effect-table .pages span")
        assert all(words in status for words in ("“G2”", "q ≤ 0.1", "200 rows"))
        page.find("#effect-table [type=checkbox]").click()
        page.type("#effect-table input", " ")

    def test_a_phrase_is_not_split_into_its_words(self, page):
        for text, rows in (("did not work", 0), ("the target rose", 0), ("in drug", 14), ("G1 in drug, G2 in", 3)):
            page.type("#perturbation-table input", text)
            status = page.texts("#perturbation-table .pages span")[0]
            assert f" of {rows}." in status if rows else status.startswith("Nothing")
        page.type("#perturbation-table input", " ")

    def test_a_like_name_is_offered_and_no_other_gene_is_shown(self, page):
        page.type("#one-gene", "199\n")
        assert page.texts("#gene-note button") == ["G199"] and not page.find("#gene-plot").is_displayed()
        page.find("#gene-note button").send_keys("\n")
        assert page.title("#gene-plot").split()[0] == "G199" and page.find("#gene-plot").is_displayed()
        assert page.focused() == "One gene"
        offered = page.driver.execute_script(
            "const was = lowerCaseNames[7]; lowerCaseNames[7] = 'trp53';"
            "const found = ['p53', 'TP53', '(.*'].map((typed) => similarGenes(typed, 200)); lowerCaseNames[7] = was;"
            "return found"
        )
        assert offered == [[7], [7], []]

    def test_an_interaction_has_the_effect_in_each_context_and_links_to_its_gene(self, page):
        gene, comparison, *shown = page.texts("#interaction-table td")[:5]
        effects = page.result.effects.set_index(["gene", "perturbation", "context"])["log2fc"]
        there, in_reference = (effects[gene, comparison.split()[0], context] for context in ("drug", "none"))
        assert shown == [f"{value:+.2f}" for value in (there, in_reference, there - in_reference)]
        page.find("#interaction-table td button").click()
        assert page.title("#gene-plot").split()[0] == gene

    def test_fold_changes_are_rounded_once(self, page):
        shown = page.driver.execute_script(
            "return effectsOf(0).map((each) => [data.genes[each.gene], signed(each.log2fc)])"
        )
        effects = page.result.effects
        comparison = page.driver.execute_script("return study.names[0]")
        effects = effects[effects["perturbation"] + " in " + effects["context"] == comparison]
        assert dict(shown) == {gene: f"{value:+.2f}" for gene, value in effects[["gene", "log2fc"]].to_numpy()}

    def test_the_table_of_activities_follows_the_menu(self, page, tmp_path):
        Select(page.find("#activity-of")).select_by_visible_text("G3 in drug")
        saved = pd.read_table(page.download("#activity-table .download", tmp_path))
        assert saved["perturbation"].tolist() == ["G3 in drug"] * 2
        page.find("#all-activities").click()
        assert page.texts("#activity-table .pages span") == ["1–12 of 56"]

    def test_each_perturbation_has_the_one_most_like_it(self, page):
        first, second, similarity = page.texts("#alike-table td")[:3]
        assert first.split()[0] != second.split()[0] and page.texts("#alike-table .pages span") == ["1–8 of 28"]
        assert -1 <= float(similarity) < 0.5  # no two knockouts move the same genes

    def test_the_plots_have_their_unit_their_threshold_and_a_look_for_each_perturbation(self, page):
        Select(page.find("#perturbation")).select_by_visible_text("G2 in drug")
        effects = page.result.effects.query("perturbation == 'G2' and context == 'drug' and gene != 'G2'")
        line, unit, looks = page.driver.execute_script(
            "return [byId('volcano-plot').data.at(-1).y, byId('gene-plot').layout.yaxis.title.text,"
            "byId('sample-plot').data.slice(0, -1).map(({marker}) => marker.color + marker.symbol)]"
        )
        assert line == pytest.approx([-np.log10(effects.query("qvalue <= 0.1")["pvalue"].max())] * 2)
        assert (
            unit == "Normalised count"
            and len(set(looks)) == page.result.samples.groupby(["perturbation", "context"]).ngroups
        )

    def test_names_and_verdicts_stay_in_view_on_a_phone(self, page):
        phone = {"width": 480, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        try:
            verdict_ends, scrolled, name_starts = page.driver.execute_script(
                """const frame = document.querySelector('#perturbation-table .scroll');
                const box = (key) => frame.querySelector(`td[data-key=${key}]`).getBoundingClientRect();
                const right = box('verdict').right;
                frame.scrollLeft = 1000;
                return [right, frame.scrollLeft, box('perturbation').left]"""
            )
        finally:
            page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        assert verdict_ends < 480 and scrolled > 50 and name_starts > 0


def test_a_pair_has_its_line_and_its_genes(show):
    folds = np.ones((12, 100))
    folds[:3, 10:30] = 4  # G0 raises these genes, but not without G1
    table = pd.DataFrame(np.random.default_rng(0).negative_binomial(50, 1 / (1 + 6 * folds))).add_prefix("G")
    labels = np.repeat(["G0", "G1", "G0+G1", "control"], 3)
    page = show(rt.differential_expression(table.assign(perturbation=labels)))
    line = page.texts("#pair-table td")
    assert line[:2] == ["G0+G1", "like G1"]
    assert page.texts("#epistasis-table td")[0] == page.result.epistasis["gene"][0]
    assert page.problems() == []
