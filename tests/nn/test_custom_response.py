from copy import deepcopy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import rids_torch as rt
from rids_torch.nn.custom_response import check_response, tabulate


class Formula(nn.Module):
    def __init__(self, formula, initial_b=()):
        super().__init__()
        self.formula, self.initial_b = formula, initial_b

    def forward(self, x, b):
        return self.formula(x, b)


class Perceptron(nn.Module):
    """Stacks x with b, which needs their shapes to match."""

    initial_b = (1.0,)

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Dropout(0.5), nn.Linear(6, 1))

    def forward(self, x, b):
        return x / (1 + x) + 0.2 * self.layers(torch.cat([x[..., None], b], -1))[..., 0]


BROKEN = {
    "class": (Perceptron, "an instance of torch.nn.Module"),
    "function": (torch.tanh, "an instance of torch.nn.Module"),
    "no forward": (nn.Module(), "NotImplementedError"),
    "fixed shape": (nn.Linear(1, 1), r"Linear failed on x of shape \(2, 3, 5\)"),
    "undeclared b": (Formula(lambda x, b: x * b[..., 0]), "IndexError.*initial_b"),
    "negative b": (Formula(lambda x, b: x * b[..., 0], (-1.0,)), "positive value"),
    "bare b": (Formula(lambda x, b: x * b[..., 0], 1.0), "initial_b"),
    "extra axis": (Formula(lambda x, b: x[..., None]), r"gave shape \(2, 3, 5, 1\)"),
    "tuple": (Formula(lambda x, b: (x, b)), "gave tuple"),
    "other dtype": (Formula(lambda x, b: x.double()), "gave torch.float64"),
    "infinite": (Formula(lambda x, b: x.log()), "not finite"),
    "NaN gradient": (Formula(lambda x, b: (b[..., 0] * x.log()).exp(), (1.0,)), "not finite"),
    "mixes entries": (nn.Softmax(-1), "entry by entry"),
    "flat": (Formula(lambda x, b: x * (1 - x)), "the same at x = 0 and x = 1"),
    "detached": (Formula(lambda x, b: x * b[..., 0].detach(), (1.0,)), "passes no gradient"),
    "in place": (Formula(lambda x, b: (x * b[..., 0]).exp().add_(1), (1.0,)), "inplace operation"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_module_gets_an_error_that_names_the_fault(fault):
    module, message = BROKEN[fault]
    with pytest.raises(rt.InputError, match=message):
        check_response(module)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_sound_module_passes_where_gradients_are_off(mode):
    module = Perceptron()
    with mode():
        assert check_response(module).module is module


def test_a_module_gets_a_b_of_matching_shape_and_trains(like, random_network):
    module = Perceptron().to(**like)
    network, x = random_network(4, check_response(module)).to(**like), torch.rand(3, 4, **like)
    expected = [module(x, b.expand(3, 4, 1)) @ row for row, b in zip(network.weight, network.b, strict=True)]
    assert_close(network(x), torch.stack(expected, 1) + network.basal_rate)
    network(x).sum().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())


def test_a_module_may_take_x_alone_and_sees_no_negative_level():
    x = torch.tensor([-1.0, 0.0, 0.5])
    assert_close(check_response(nn.Tanh())(x, torch.empty(0)), x.clamp(min=0).tanh())


@pytest.mark.parametrize("kind", [nn.Tanh, nn.PReLU, Perceptron])
def test_a_compiled_module_acts_and_saves_as_the_plain_one(kind):
    module, x = kind(), torch.rand(3, 4)
    compiled, plain = check_response(torch.compile(module, backend="eager")), check_response(module)
    b = torch.tensor(plain.initial_b)
    assert_close(compiled(x, b), plain(x, b))
    assert list(compiled.state_dict()) == list(plain.state_dict())


def test_a_copy_of_a_compiled_module_runs_compiled_on_its_own_weights():
    runs = []

    def backend(graph, _):
        return lambda *inputs: runs.append(1) or graph(*inputs)

    original, x, b = check_response(torch.compile(Perceptron(), backend=backend)), torch.rand(5), torch.ones(1)
    copy = deepcopy(original)
    copy.module.layers[-1].bias.data += 1
    expected = original(x, b) + 0.2
    runs.clear()
    assert_close(copy(x, b), expected)
    assert runs


@pytest.mark.parametrize("wrap", [lambda module: module, lambda module: torch.compile(module, backend="eager")])
def test_train_mode_reaches_the_module_but_not_its_table(wrap):
    response, x, b = check_response(wrap(Perceptron())), torch.rand(50), torch.ones(1)
    table = tabulate(response, b.log()[None]).table
    response.train()
    assert torch.equal(tabulate(response, b.log()[None]).table, table)
    assert not torch.equal(response(x, b), response(x, b))  # dropout is at work


@pytest.mark.parametrize("module", [nn.Tanh, Perceptron, rt.Hill, rt.Saturating])
@pytest.mark.parametrize("b", ["gene", "shared"])
@torch.no_grad()
def test_the_lookup_table_matches_the_module(like, random_network, module, b):
    network = random_network(30, check_response(module()), b=b).to(**like)
    table = tabulate(network.response, network.log_b)
    x = torch.tensor([[0, 0.01, 0.1, 0.5, 1, 2, 10]], **like)
    h = table(x, network.b[:, None]).expand(30, -1)
    assert_close(h, network.response(x, network.b[:, None]), rtol=0, atol=1e-3)
    before, network.response = rt.steady_state(network, torch.ones(30, **like)).x, table
    assert_close(rt.steady_state(network, torch.ones(30, **like)).x, before, rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_module_survives_fitting_saving_and_loading(tmp_path):
    module = Perceptron()
    start = next(module.parameters()).detach().clone()
    result = rt.fit(rt.simulate(8, 8, degree=2, signed=True).expression, response=module, steps=40)
    result.save(tmp_path)
    as_table, as_module = rt.load(tmp_path), rt.load(tmp_path, response=Perceptron())
    predicted = result.predict("G1+G2").to_numpy()
    assert as_module.predict("G1+G2").to_numpy() == pytest.approx(predicted, abs=1e-6)
    assert as_table.predict("G1+G2").to_numpy() == pytest.approx(predicted, abs=5e-3)
    assert not any(isinstance(part, Perceptron) for part in as_table.network.modules())
    assert not torch.equal(next(result.network.response.parameters()).cpu(), start)
    assert torch.equal(next(module.parameters()), start)
