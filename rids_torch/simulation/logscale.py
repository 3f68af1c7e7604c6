"""Regulation as real studies show it: additive in log2, and driven by activities that mRNA tells only in part.

    x_i = Σ_j W_ij (a_j − a_j at rest) + what else moves gene i,    a_j = sigmoid(θ_j + coupling_j · x_j + signal_j)

Many edges do nothing in a given medium, some regulators are never measured, and a mutant may be plainly sick.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.simulation.plans import Culture, follow
from rids_torch.simulation.wiring import Wiring, log_uniform

_ROUNDS = 14  # of the damped iteration; cascades are seldom deeper than five
_DAMPED = 0.65  # the most of the way that a round goes; more would set feedback loops swinging
_STEPS = 6  # between two time points
_DRIFTING = 0.75  # of the studies with courses: mRNA keeps up with a slowly changing medium, so delays tell little
_DOSE_RESPONSE = 2.0  # the Hill coefficient with which a knockdown or an overexpression moves an activity


def _share(lifetimes: np.ndarray) -> np.ndarray:
    """Of the way to its production, how far a gene gets in so many lifetimes."""
    return (-np.expm1(-lifetimes)).clip(max=_DAMPED)


class LogScale:
    def __init__(self, rng: np.random.Generator, wiring: Wiring) -> None:
        self.rng, self.operon = rng, wiring.operon
        genes, self.regulators = wiring.signs.shape
        self.sensitivity = np.exp(rng.normal(0, rng.uniform(0.1, 0.7), genes))[self.operon]
        hidden = self._hidden_wiring(int(self.regulators * rng.uniform(0, 1.2)))
        signs = np.hstack([wiring.signs, hidden]).astype(float)
        count = signs.shape[1]
        own = np.flatnonzero((np.diagonal(signs)[: self.regulators] == 0) & (rng.random(self.regulators) < 0.4))
        signs[own, own] = rng.choice([-0.7, 0.5], len(own))

        working = rng.random(signs.shape)[self.operon] < rng.uniform(0.35, 1)
        strength = log_uniform(rng, 0.8, 4) * np.exp(rng.normal(0, rng.uniform(0.2, 0.9), count))
        sizes = np.exp(rng.normal(0, 0.55, signs.shape)[self.operon] + rng.normal(0, 0.2, signs.shape))
        weights = signs * working * strength * sizes * self.sensitivity[:, None]
        weights[: self.regulators] *= rng.uniform(0.3, 1)  # regulators are themselves regulated more gently
        self.weights = sparse.csr_array(weights.clip(-8, 8))

        self.rest = rng.normal(rng.uniform(-0.5, 1), rng.uniform(0.3, 2), int(count))
        follows_mrna = rng.random(self.regulators) < rng.uniform(0.25, 1)
        self.coupling = np.where(follows_mrna, rng.uniform(0.4, 1.6, self.regulators), 0.1)
        self.signalling = log_uniform(rng, 0.25, 1.4) * np.exp(rng.normal(0, 0.6, count))

        factors = int(log_uniform(rng, 2, 25))
        fading = np.arange(1, factors + 1)[:, None] ** -rng.uniform(0.3, 1)
        self.factor_signals = fading * self._loadings(factors, count) * rng.uniform(0.3, 1.5)
        self.factor_levels = fading * self._loadings(factors, genes)[:, self.operon] * self.sensitivity
        self.factor_levels *= log_uniform(rng, 0.15, 1)
        self.stray = log_uniform(rng, 0.05, 0.4)
        self.sickness, self.sickness_spread = log_uniform(rng, 0.02, 0.35), rng.uniform(0.5, 1.3)
        self.wobble = log_uniform(rng, 0.02, 0.25)
        self.rates = np.exp(rng.normal(0, rng.uniform(0.2, 0.8), genes))
        self.base = np.exp2(rng.normal(0, rng.uniform(1, 2), genes))

    def _hidden_wiring(self, count: int) -> np.ndarray:
        """[genes, count]: regulators that are not in the data, with a target or two a gene in all."""
        reach = self.rng.pareto(1.5, count) + 0.1
        chance = self.rng.uniform(0.3, 2) * reach / max(reach.sum(), 1)
        edges = self.rng.random((len(self.operon), count)) < chance
        return (edges * np.where(self.rng.random(edges.shape) < self.rng.random(count), 1, -1))[self.operon]

    def _loadings(self, factors: int, count: int) -> np.ndarray:
        touched = self.rng.random((factors, count)) < self.rng.uniform(0.05, 0.9, (factors, 1))
        return self.rng.normal(0, 1, (factors, count)) * touched

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray:
        """[samples, genes], the mRNA."""
        signal, level = self._disturbances(cultures)
        rates = self.rates
        if any(culture.series for culture in cultures) and self.rng.random() < _DRIFTING:
            drift = np.split(self._drift(cultures), [len(self.rest)], axis=1)
            signal, level, rates = signal + drift[0], level + drift[1], rates * log_uniform(self.rng, 1.5, 15)

        def approach(rows: np.ndarray, x: np.ndarray, share: np.ndarray | float, rounds: int) -> np.ndarray:
            for _ in range(rounds):
                x = x + share * (self._drive(x, dose[rows], signal[rows], level[rows]) - x)
            return x

        x = follow(
            cultures,
            rest=lambda rows: approach(rows, 0 * dose[rows], _DAMPED, _ROUNDS),
            advance=lambda rows, x, elapsed: approach(rows, x, _share(rates * elapsed / _STEPS), _STEPS),
        )
        return self.base * np.exp2(x.clip(-10, 10)) * dose.clip(min=log_uniform(self.rng, 0.003, 0.2))

    def _drive(self, x: np.ndarray, dose: np.ndarray, signal: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Where each gene is heading."""
        known, odds = slice(self.regulators), self.rest + signal
        odds[:, known] += self.coupling * x[:, known] + _DOSE_RESPONSE * np.log(dose[:, known] + 1e-9)
        return (self.weights @ (expit(odds) - expit(self.rest)).T).T + level

    def _disturbances(self, cultures: list[Culture]) -> tuple[np.ndarray, np.ndarray]:
        """The environment, the strain's sickness and the flask each disturb a culture alike, but by their own amounts.

        How sick a mutant is has nothing to do with how many genes it regulates.
        """
        rng = self.rng
        environment = np.array([culture.environment for culture in cultures])
        strains = sorted({(), *(culture.strain for culture in cultures)})
        strain = np.array([strains.index(culture.strain) for culture in cultures])
        media = np.exp(rng.normal(-0.2, 0.4, environment.max() + 1))
        sick = (self.sickness * np.exp(rng.normal(0, self.sickness_spread, len(strains)))).clip(max=1.5)
        media[0] = sick[0] = 0
        layers = [
            self._disturbance(media, 0.0)[environment],
            self._disturbance(sick, rng.uniform(0, 2))[strain],
            self._disturbance(np.full(len(cultures), self.wobble), 0.0),
        ]
        signal, level = np.split(sum(layers), [len(self.rest)], axis=1)
        return signal, level

    def _drift(self, cultures: list[Culture]) -> np.ndarray:
        """A random walk along each course, as the medium is used up."""
        series = np.array([culture.series for culture in cultures])
        walk = self._disturbance(log_uniform(self.rng, 0.15, 0.7) * (series > 0), self.rng.uniform(0, 0.7))
        for row in np.flatnonzero((series[1:] == series[:-1]) & (series[1:] > 0)):
            walk[row + 1] += walk[row]
        return walk

    def _disturbance(self, sizes: np.ndarray, stress: float) -> np.ndarray:
        """[sizes, signals and then levels]. ``stress`` is the mean of the first factor: slow growth, shared by all."""
        rng, count = self.rng, len(sizes)
        factors = rng.standard_t(5, (count, len(self.factor_levels)))
        factors[:, 0] += stress
        signal = factors @ self.factor_signals + rng.standard_t(3, (count, len(self.rest)))
        stray = rng.standard_t(4, (count, len(self.operon)))[:, self.operon] * self.stray * self.sensitivity
        return sizes[:, None] * np.hstack([signal * self.signalling, factors @ self.factor_levels + stray])
