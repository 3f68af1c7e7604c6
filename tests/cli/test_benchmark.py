from functools import partial

import pytest

from rids_torch.fitting import device_benchmark


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    """The command makes four fits, and none has to converge for two of them to be compared."""
    monkeypatch.setattr(device_benchmark, "fit", partial(device_benchmark.fit, steps=20))


def test_the_cpu_agrees_with_itself(rids):
    run = rids("benchmark", "--device", "cpu", "--genes", "60")
    assert run.status == 0 and "differ by 0.00%" in run.out and "compared with itself" in run.out


def test_a_device_that_computes_something_else_fails(rids, monkeypatch):
    fit, calls = device_benchmark.fit, []

    def faulty(table, **options):
        calls.append(table)
        labels = table["perturbation"].to_numpy()
        return fit(table.assign(perturbation=[labels[0], *labels[:0:-1]]) if len(calls) == 4 else table, **options)

    monkeypatch.setattr(device_benchmark, "fit", faulty)
    run = rids("benchmark", "--device", "cpu", "--genes", "60")
    assert run.status == 1 and "do not agree" in run.out
