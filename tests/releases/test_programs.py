"""Programs as users wrote them for earlier releases. Add to these, and never adapt one to a change of the package."""

import json
from copy import deepcopy

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

import rids_torch as rt
from rids_torch import theory

from .interface import FIXTURES, STUDY, STUDY_FILES, fit_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASE_1 = FIXTURES / "release-1"
GENES = [f"G{number + 1}" for number in range(10)]


@pytest.fixture(scope="module")
def study():
    return rt.simulate(10, 7, degree=2, noise=0.005, signed=True)


@pytest.fixture(scope="module")
def result(study):
    return rt.fit(study.expression, gold=study.gold, steps=100)


@pytest.fixture
def adata(study):
    samples = study.expression.set_axis([f"sample{row}" for row in range(8)])
    return anndata.AnnData(samples[GENES], samples[["perturbation"]])


class TestRelease1:
    def test_a_seed_simulates_the_same_study(self, study, tmp_path):
        written = {file.name: file for file in study.save(tmp_path, force=True)}
        then = pd.read_table(RELEASE_1 / "study/expression.tsv")
        pd.testing.assert_frame_equal(pd.read_table(written["expression.tsv"]), then, atol=1e-8)
        assert {"gold.tsv", "weights.tsv"} <= set(written) and list(study.expression) == list(then)
        assert list(study.genes) == list(study.regulators) == GENES
        assert {"source", "target", "weight"} <= set(study.edges) and {"source", "target", "edge"} <= set(study.gold)

    @pytest.mark.parametrize("graph", ["er", "regular", "scale-free"])
    def test_each_graph_is_simulated(self, graph):
        simulated = rt.simulate(genes=10, perturbations=2, graph=graph, degree=2, regulators=5, seed=1)
        assert len(simulated.regulators) == 5 and simulated.system.A.toarray().shape == (10, 10)

    def test_each_kind_of_input_is_read(self, study, adata, tmp_path):
        table = study.expression
        table.to_csv(text := tmp_path / "levels.csv", index=False)
        table.to_excel(workbook := tmp_path / "levels.xlsx", sheet_name="mine", index=False)
        adata.write_h5ad(container := tmp_path / "levels.h5ad")
        adata.layers["mine"], adata.X = adata.X.copy(), np.zeros(adata.shape)
        guides = table.replace("control", "AAVS1").rename(columns={"perturbation": "guide"})
        stated = {"batch": "none", "scale": "linear", "mode": "knockout", "assay": "bulk"}
        readings = [
            rt.read(table),
            rt.read([table[:4], table[4:]]),
            rt.read(table[GENES], design=table[["perturbation"]]),
            rt.read(guides, column="guide", control="AAVS1", **stated),
            rt.read(str(text), genes_in="columns", encoding="cp1250", decimal="point"),
            rt.read(workbook, sheet="mine"),
            rt.read(container, symbols="none"),
            rt.read(adata, layer="mine"),
        ]
        for data in readings:
            np.testing.assert_allclose(data.values, table[GENES], rtol=1e-6)
            assert list(data.genes) == GENES and data.controls.sum() == 1 and "10 genes" in data.summary()
        (knockout,) = readings[3].conditions[1]
        assert (knockout.gene, knockout.mode) == (table["perturbation"][1], "knockout")
        assert len(rt.fit(readings[3].select(np.arange(6)), steps=20).edges)

    @pytest.mark.parametrize("function", ["read", "fit", "load"])
    def test_a_missing_file_is_an_input_error_and_a_value_error(self, function, tmp_path):
        with pytest.raises(ValueError) as raised:
            getattr(rt, function)(tmp_path / "missing")
        assert isinstance(raised.value, rt.InputError)

    def test_a_result_predicts_and_suggests(self, result):
        labels = ["G1+G7", "G1=0.2x", "G1=3x", "G1=3.5", "G1+G7=0.5x"]
        levels = result.predict(labels)
        assert (list(levels.index), list(levels)) == (labels, GENES) and all(levels.attrs["settled"])
        assert levels.loc["G1=3.5", "G1"] == pytest.approx(3.5, rel=1e-4)
        assert result.predict(levels.index).shape == (5, 10) and result.predict("G1+G2").shape == (1, 10)
        assert result.suggest(2)[["gene", "score", "reason"]].shape == (2, 3)
        assert len(result.steady_states[["residual", "distance", "settled", "diverged"]]) == 8
        assert isinstance(result, rt.Result) and len(result.edges.query("qvalue <= 0.1"))

    def test_a_script_draws_the_curves_of_a_fit(self, result):
        levels = torch.linspace(0, 1, 7) ** result.info["estimates"]["power"]
        assert isinstance(result.network, rt.Network)
        assert result.network.response(levels[None], result.network.b[:, None]).shape == (10, 7)

    def test_a_result_is_saved_and_replaced_only_by_force(self, result, tmp_path):
        result.save(run := tmp_path / "run")
        with pytest.raises(rt.InputError):
            result.save(run)
        result.save(str(run), force=True)
        pd.testing.assert_frame_equal(rt.load(run).predict("G1+G7"), result.predict("G1+G7"), atol=1e-5)

    def test_the_exports_have_their_attributes(self, result, adata, tmp_path):
        source, target, weight = result.edges.iloc[0, :3]
        graph = result.to_networkx(top=5)
        assert type(graph) is nx.DiGraph and (len(graph.nodes), len(graph.edges)) == (10, 5)
        assert graph.edges[source, target].keys() >= {"weight", "score", "qvalue", "sign", "rank"}
        of_genes = {"measured", "perturbed", "targets", "regulators"}
        assert graph.nodes[source].keys() >= of_genes
        result.to_graphml(tmp_path / "best.graphml", top=5)
        graph = nx.read_graphml(tmp_path / "best.graphml")
        assert graph.edges[source, target]["interaction"] == ("activates" if weight > 0 else "represses")
        assert graph.nodes[source]["name"] == source
        result.to_anndata(adata)
        for annotated in (adata, result.to_anndata()):
            assert annotated.varp["rids_weight"][GENES.index(source), GENES.index(target)] == pytest.approx(weight)
            assert "rids_score" in annotated.varp and annotated.uns["rids"].keys() >= {"edges", "absent"}
            assert {f"rids_{name}" for name in of_genes} <= set(annotated.var)

    @pytest.mark.parametrize(
        "settings",
        [
            {"preset": "default", "solver": "adam", "response": "power", "b": "gene", "dtype": "float32"},
            {"response": "hill", "b": "shared", "nonnegative": True, "rho": 0.1, "gamma": 0.1, "seed": 1, "chunk": 4},
            {"response": "saturating", "b": "fixed", "initial_b": [0.4, 0.6], "dtype": "float64", "device": "cpu"},
            {"response": "linear", "solver": "exact", "top": 20, "fdr": 0.5, "device": "auto"},
            {"response": "spline"},
            {"preset": "paper", "solver": "basis-pursuit", "delta": 0.01, "hard_mask": True},
            {"preset": "paper-ecoli", "solver": "alternating"},
            {"preset": "paper-yeast"},
        ],
    )
    def test_each_setting_is_taken(self, study, settings):
        recorded = rt.fit(study.expression, steps=10, **settings).info["settings"]
        assert recorded | settings == recorded

    def test_a_fit_takes_a_config_and_resumes_or_replaces_its_folder(self, study, adata, tmp_path):
        (tmp_path / "regulators.txt").write_text("G1\nG7\nG8\n")
        config = tmp_path / "config.toml"
        config.write_text('steps = 20\nfdr = 0.9\ncontrol = "control"\nregulators = "regulators.txt"\n')
        options = {"config": config, "prior": study.edges[["source", "target"]], "out": tmp_path / "run"}
        first = rt.fit(adata, scale="linear", verbose=True, **options)
        assert first.info["settings"]["fdr"] == 0.9 and set(first.edges["source"]) <= {"G1", "G7", "G8"}
        assert rt.fit(study.expression, scale="linear", resume=True, **options).edges.equals(first.edges)
        assert set(rt.fit(study.expression, regulators=["G7"], force=True, **options).edges["source"]) == {"G7"}

    def test_evaluate_gives_the_scores_that_it_gave(self, result, study, tmp_path):
        assert rt.evaluate(result.edges, study.gold)["aupr"] == pytest.approx(result.info["accuracy"]["aupr"])
        for area in ("AUPR", "AUROC"):
            savemat(tmp_path / f"flat_{area}.mat", {"X": np.arange(101) / 100, "Y": np.ones(101)})
        now = rt.evaluate(
            RELEASE_1 / "default/edges.tsv", RELEASE_1 / "study/gold.tsv", top=1000, null=tmp_path / "flat"
        )
        then = json.loads((RELEASE_1 / "default/run.json").read_bytes())["accuracy"]
        assert now == pytest.approx(now | then) and now.keys() >= {"p_auroc", "p_aupr", "score"}

    def test_a_training_loop_finds_a_network_whose_steady_states_have_gradients(self):
        simulated = rt.simulate(genes=20, perturbations=20, degree=2, noise=0.001, signed=True)
        labels, x = simulated.expression["perturbation"], simulated.expression[list(simulated.genes)].to_numpy("f4")
        x, clamped = torch.tensor(x), torch.tensor(labels.to_numpy()[:, None] == np.array(simulated.genes, object))
        network = rt.Network(20, rt.Hill(), b="shared", initial_b=[1.0], basal_rate=False)
        criterion = rt.RobustLoss(rho=0.05, centre=True)
        optimizer = rt.ProximalAdam(network.parameter_groups(criterion.rho, criterion.gamma), lr=0.1)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
        for _ in range(schedule.T_max):
            optimizer.zero_grad()
            (loss := criterion(network(x), x, network.weight, clamped)).residual.sum().backward()
            optimizer.step()
            schedule.step()
        torch.testing.assert_close(loss.total, loss.residual + loss.l1 + loss.l2)
        np.testing.assert_allclose(network.weight.detach(), simulated.system.A.toarray(), atol=0.1)
        assert abs(network.b[0, 0] - 0.5) < 0.1 and (network.weight == 0).sum() > 20

        clamp = torch.full((2, 20), torch.nan)
        clamp[0, :2], clamp[1, 0] = 0, x[0, 0] / 2
        rest = rt.steady_state(network, x[0], clamp.requires_grad_(), offset=x[0] - network(x[0]))
        by_clamp, by_weight, by_b = torch.autograd.grad(rest.x.square().sum(), [clamp, network.A, network.log_b])
        assert by_clamp[1, 0] and by_weight.any() and by_b.isfinite().all()
        assert rest.settled.all() and not rest.diverged.any() and len(rest.residual) == 2
        np.testing.assert_allclose(rest.x[:1].detach(), simulated.system.steady_states([(0, 1)]), atol=0.05)
        assert len(rt.steady_state(network, x[0], tolerance=1e-3, max_time=50)) == 4  # programs unpack it
        assert network.to("cpu", torch.float64)(x.double()).dtype == torch.float64

    def test_a_masked_network_of_some_genes_takes_a_step(self):
        mask, x = torch.tensor([[1, 1], [1, 1], [0, 1]], dtype=torch.bool), torch.linspace(0.1, 1, 20).view(5, 4)
        network = rt.Network(
            4, rt.PowerLaw(), regulators=[0, 1], targets=[1, 2, 3], mask=mask, b="gene", nonnegative=True
        )
        network.interpolate(x)
        penalties = {"rho": 0.01, "gamma": 0.01, "nonnegative": True, "rowwise": True, "scale": 1.0}
        optimizer = rt.ProximalAdam([network.A], 0.05, (0.8, 0.99), 1e-12, **penalties)
        rt.RobustLoss(0.01, 0.01)(network(x), x[:, 1:], network.weight).residual.sum().backward()
        optimizer.step()
        assert network.weight.sign().tolist() == [[1, 0], [1, 1], [0, 1]]  # gene 1 cannot regulate itself
        assert network.state_dict().keys() >= {"A", "log_b", "basal_rate", "mask", "gain", "regulators", "targets"}
        assert not rt.Network(4, rt.Hill(), b="fixed").log_b.requires_grad

    @pytest.mark.parametrize(
        ("name", "b", "expected"),
        [
            ("Linear", [], [0, 0.25, 1, 4]),
            ("PowerLaw", [0.5], [0, 0.5, 1, 2]),
            ("MonotoneSpline", [0.5], [0, 0.5, 1, 2]),
            ("Hill", [0.5], [0, 1 / 3, 1 / 2, 2 / 3]),
            ("Saturating", [2.0, 0.5], [0, 3 / 16, 1 / 4, 3 / 10]),
        ],
    )
    def test_each_response_has_its_formula(self, name, b, expected):
        h = getattr(rt, name)()(torch.tensor([0, 0.25, 1, 4]), torch.tensor(b))
        torch.testing.assert_close(h, torch.tensor(expected))

    class Switch(torch.nn.Module):
        initial_b = (0.5,)

        def __init__(self):
            super().__init__()
            self.log_slope = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, x, b):
            return ((x - b[..., 0]) * self.log_slope.exp()).sigmoid()

    class WithoutB(torch.nn.Module):
        def forward(self, x):
            return 1 - 1 / (1 + x)

    @pytest.mark.parametrize("make", [Switch, WithoutB, lambda: rt.MonotoneSpline(20, conditioned=False)])
    def test_a_copy_of_a_users_response_is_trained_and_saved(self, study, make, tmp_path):
        result = rt.fit(study.expression, response=(mine := make()), steps=40, out=tmp_path)
        copies = [module for module in result.network.response.modules() if type(module) is type(mine)]
        assert copies and mine not in copies
        for response in (None, make()):
            loaded = rt.load(tmp_path, response=response)
            np.testing.assert_allclose(loaded.predict("G1+G2"), result.predict("G1+G2"), atol=1e-2)

    def test_the_theory_takes_and_returns_what_it_did(self):
        simulated = rt.simulate(20, 8, graph="regular", degree=3)
        A, control = simulated.system.A, simulated.expression.iloc[0, 1:]
        knockouts = list(map(simulated.genes.index, simulated.expression["perturbation"][1:]))
        change, radius = theory.perturbation_effect(A, control, gene=knockouts[0])
        stated = theory.perturbation_effect(
            A.toarray(), control, knockouts[0], 0.0, response=lambda x: 1 - 1 / (1 + x**0.5)
        )
        assert stated.change == pytest.approx(change, abs=1e-6) and stated.spectral_radius == pytest.approx(
            radius, abs=1e-6
        )
        columns = ["in_degree", "experiments", "degree_ratio", "expansion", "holds", "basis"]
        assert len(theory.recovery_condition(A, knockouts, seed=0)[columns]) == 20
        assert round(theory.experiments_needed(10, 100, coverage=10), 1) == 29.1
        shares = theory.strengths(A, power=2.0)
        assert shares[0] is shares.regulating and shares[1] is shares.regulated and len(shares) == 2
        assert shares.regulated.sum() == pytest.approx(1)

    def test_the_version_and_the_short_help(self, rids):
        assert rt.__version__ in rids("--version").out
        assert "Usage" in rids("-h").out and "Usage" in rids("fit", "-h").out

    def test_the_demo_writes_its_files(self, rids, tmp_path):
        assert rids("demo").status == 0
        names = ["edges.tsv", "run.json", "model.safetensors", "report.html", "events.out.tfevents.*"]
        names += ["data/expression.tsv", "data/gold.tsv"]
        assert [name for name in names if not list((tmp_path / "runs/demo").glob(name))] == []

    def test_a_shell_script_simulates_checks_fits_and_scores(self, rids, tmp_path):
        network = "--genes 10 --perturbations 5 --graph er --degree 2 --noise 0.01 --signed --regulators 6 --seed 1"
        assert rids("simulate", *network.split(), "--out", "study").status == 0
        (tmp_path / "config.toml").write_text("steps = 20\n")
        reading = """study/expression.tsv --regulators study/regulators.tsv --prior study/weights.tsv
            --gold study/gold.tsv --config config.toml --column perturbation --control control --batch none
            --scale linear --mode knockout --genes-in columns --assay bulk --encoding utf-8 --decimal point"""
        settings = """--top 30 --fdr 0.9 --holdout --preset default --solver adam --response saturating --b shared
            --initial-b 0.5,0.5 --nonnegative --rho 0.2 --gamma 0.1 --seed 1 --device cpu --dtype float64 --chunk 5"""
        assert "10 genes" in rids("check", *reading.split()).out
        fit = ["fit", *reading.split(), *settings.split(), "--out", "run"]
        assert [rids(*fit).status for _ in range(2)] == [0, 2]  # the second finds the folder taken
        record = json.loads((tmp_path / "run/run.json").read_bytes())
        assert record["settings"]["steps"] == 20 and record["settings"]["initial_b"] == [0.5, 0.5]
        scores = json.loads(rids("evaluate", "run/edges.tsv", "--gold", "study/gold.tsv", "--top", 10**5, "--json").out)
        assert scores == pytest.approx(scores | record["accuracy"])
        lines = rids("evaluate", "run", "--gold", "study/gold.tsv").out.splitlines()
        assert {line.split("\t")[0] for line in lines} >= {"auroc", "aupr", "positives", "pairs", "listed"}


class TestRelease2:
    @pytest.fixture
    def table(self):
        return pd.read_table(FIXTURES / "release-2/courses-study/expression.tsv")

    def test_a_script_goes_on_from_a_fit(self, table):
        result = rt.fit(table, steps=10, threads=1)
        levels, clamps, weights = result.tensors(table)
        assert clamps.shape == weights.shape == levels.shape and len(result.to_table(levels)) == len(levels)
        network = deepcopy(result.network)
        assert rt.trajectory(network, levels[0], [0, 1, 2], clamps[:2]).shape == (3, 2, 12)
        assert len(result.with_network(network, table).edges) and isinstance(result.response, torch.nn.Module)

    def test_a_users_judge_ranks_the_edges(self, table):
        class ByResponse(torch.nn.Module):
            def forward(self, evidence):
                assert evidence.allowed.shape == evidence.candidates.shape and evidence.regulators.ndim == 1
                return evidence.signed["response"].abs() - 5

        assert rt.fit(table, judge=ByResponse(), steps=5).edges["score"].min() == -5


class TestRelease3:
    def test_effects_alone_are_those_of_a_fit_that_predicts_and_steers(self, tmp_path):
        stages = []
        result = fit_study(callback=lambda state: stages.append(state["stage"]))
        effects = rt.differential_expression(STUDY / "counts.tsv", **STUDY_FILES)
        effects.save(tmp_path)
        assert all((tmp_path / name).is_file() for name in ("effects.tsv", "effects.json", "samples.tsv", "methods.md"))
        assert effects.effects.equals(result.effects) and len(result.similar("ZNF1")) and "joint" in stages
        assert result.predict(["ZNF1", "ZNF1=0.5x"]).shape == (2, 120) and len(result.predict_intervals("ZNF1")) == 120
        assert len(result.steer({"ZNF10": 50}, n=1)[["perturbation", "distance"]])

    def test_the_effects_in_an_anndata_are_indexed_by_position(self, result):
        adata = result.to_anndata()
        first = result.effects[result.effects["perturbation"] == adata.uns["rids"]["comparisons"][0]].set_index("gene")
        np.testing.assert_allclose(adata.varm["rids_log2fc"][:, 0], first["log2fc"][GENES])


class TestRelease4:
    def test_a_script_splits_a_study_trains_its_model_and_keeps_it(self, study):
        train, test = rt.split(rt.read(study.expression))
        fitted = rt.fit(train, steps=10)
        model, examples = fitted.to_model(), fitted.examples(train)
        optimizer = rt.ProximalAdam(model.parameter_groups(rho=0.1), lr=0.001)
        predicted = model(examples.clamps, examples.contexts).x
        (examples.weights * (predicted - examples.levels)).square().sum().backward()
        optimizer.step()
        rt.stabilise(model.network, model.controls[0], 0.95)
        trained = fitted.with_network(model, train)
        assert trained.predict(test.perturbed[0], network_only=True).shape == (1, 10)
        assert not torch.equal(trained.network.log_b, fitted.network.log_b)
