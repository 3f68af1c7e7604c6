"""A log-linear model: regulation is additive in log2, and driven by activities that mRNA reflects only in part.

    x_i = Σ_j W_ij (a_j − a_j at rest) + what else moves gene i,    a_j = sigmoid(θ_j + coupling_j · x_j + signal_j)

Many edges do nothing in a given medium, some regulators are never measured, and a mutant may be plainly sick.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.simulation.designs import Culture, simulate_states
from rids_torch.simulation.wiring import Wiring, log_uniform

_ROUNDS = 14  # of the damped iteration; cascades are seldom deeper than five
_MAX_STEP = 0.65  # the largest fraction of the way that one iteration goes; more makes feedback loops oscillate
_STEPS = 6  # between two time points
_P_DRIFT = 0.75  # of the studies with courses: mRNA keeps up with a slowly changing medium, so delays tell little
_DOSE_RESPONSE = 2.0  # the Hill coefficient with which a knockdown or an overexpression moves an activity


def _step_fraction(lifetimes: np.ndarray) -> np.ndarray:
    """Return the fraction of the way to its production level that a gene covers in this many lifetimes."""
    return (-np.expm1(-lifetimes)).clip(max=_MAX_STEP)


class LogLinearModel:
    """A log-linear model with hidden regulators and latent factors, with random parameters."""

    def __init__(self, rng: np.random.Generator, wiring: Wiring) -> None:
        self.rng, self.operon = rng, wiring.operon
        genes, self.regulators = wiring.signs.shape
        self.sensitivity = np.exp(rng.normal(0, rng.uniform(0.1, 0.7), genes))[self.operon]
        hidden = self._hidden_wiring(int(self.regulators * rng.uniform(0, 1.2)))
        signs = np.hstack([wiring.signs, hidden]).astype(float)
        count = signs.shape[1]
        autoregulated = np.flatnonzero(
            (np.diagonal(signs)[: self.regulators] == 0) & (rng.random(self.regulators) < 0.4)
        )
        signs[autoregulated, autoregulated] = rng.choice([-0.7, 0.5], len(autoregulated))

        working = rng.random(signs.shape)[self.operon] < rng.uniform(0.35, 1)
        strength = log_uniform(rng, 0.8, 4) * np.exp(rng.normal(0, rng.uniform(0.2, 0.9), count))
        sizes = np.exp(rng.normal(0, 0.55, signs.shape)[self.operon] + rng.normal(0, 0.2, signs.shape))
        weights = signs * working * strength * sizes * self.sensitivity[:, None]
        weights[: self.regulators] *= rng.uniform(0.3, 1)  # regulators are themselves regulated more gently
        self.weights = sparse.csr_array(weights.clip(-8, 8))

        self.resting_logit = rng.normal(rng.uniform(-0.5, 1), rng.uniform(0.3, 2), int(count))
        follows_mrna = rng.random(self.regulators) < rng.uniform(0.25, 1)
        self.coupling = np.where(follows_mrna, rng.uniform(0.4, 1.6, self.regulators), 0.1)
        self.signalling = log_uniform(rng, 0.25, 1.4) * np.exp(rng.normal(0, 0.6, count))

        factors = int(log_uniform(rng, 2, 25))
        decay = np.arange(1, factors + 1)[:, None] ** -rng.uniform(0.3, 1)
        self.factor_signals = decay * self._loadings(factors, count) * rng.uniform(0.3, 1.5)
        self.factor_levels = decay * self._loadings(factors, genes)[:, self.operon] * self.sensitivity
        self.factor_levels *= log_uniform(rng, 0.15, 1)
        self.residual_sd = log_uniform(rng, 0.05, 0.4)
        self.sickness, self.sickness_log_sd = log_uniform(rng, 0.02, 0.35), rng.uniform(0.5, 1.3)
        self.sample_sd = log_uniform(rng, 0.02, 0.25)
        self.rates = np.exp(rng.normal(0, rng.uniform(0.2, 0.8), genes))
        self.baseline = np.exp2(rng.normal(0, rng.uniform(1, 2), genes))

    def _hidden_wiring(self, count: int) -> np.ndarray:
        """Draw the edges [genes, count] of regulators that are not in the data: up to about two for each gene."""
        out_weight = self.rng.pareto(1.5, count) + 0.1
        probability = self.rng.uniform(0.3, 2) * out_weight / max(out_weight.sum(), 1)
        edges = self.rng.random((len(self.operon), count)) < probability
        return (edges * np.where(self.rng.random(edges.shape) < self.rng.random(count), 1, -1))[self.operon]

    def _loadings(self, factors: int, count: int) -> np.ndarray:
        nonzero = self.rng.random((factors, count)) < self.rng.uniform(0.05, 0.9, (factors, 1))
        return self.rng.normal(0, 1, (factors, count)) * nonzero

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray:
        """Return the mRNA of each culture, [samples, genes]."""
        signal, level = self._disturbances(cultures)
        rates = self.rates
        if any(culture.series for culture in cultures) and self.rng.random() < _P_DRIFT:
            drift = np.split(self._drift(cultures), [len(self.resting_logit)], axis=1)
            signal, level, rates = signal + drift[0], level + drift[1], rates * log_uniform(self.rng, 1.5, 15)

        def approach(rows: np.ndarray, x: np.ndarray, step: np.ndarray | float, rounds: int) -> np.ndarray:
            for _ in range(rounds):
                x = x + step * (self._production(x, dose[rows], signal[rows], level[rows]) - x)
            return x

        x = simulate_states(
            cultures,
            rest=lambda rows: approach(rows, 0 * dose[rows], _MAX_STEP, _ROUNDS),
            advance=lambda rows, x, elapsed: approach(rows, x, _step_fraction(rates * elapsed / _STEPS), _STEPS),
        )
        return self.baseline * np.exp2(x.clip(-10, 10)) * dose.clip(min=log_uniform(self.rng, 0.003, 0.2))

    def _production(self, x: np.ndarray, dose: np.ndarray, signal: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the log2 level that each gene is approaching."""
        known, logits = slice(self.regulators), self.resting_logit + signal
        logits[:, known] += self.coupling * x[:, known] + _DOSE_RESPONSE * np.log(dose[:, known] + 1e-9)
        return (self.weights @ (expit(logits) - expit(self.resting_logit)).T).T + level

    def _disturbances(self, cultures: list[Culture]) -> tuple[np.ndarray, np.ndarray]:
        """Draw each culture's shifts of the regulators' signals and of the genes' levels.

        The environment, the strain's sickness and the flask act through the same factors, each by its own amount. How
        sick a mutant is has nothing to do with how many genes it regulates.
        """
        rng = self.rng
        environment = np.array([culture.environment for culture in cultures])
        strains = sorted({(), *(culture.strain for culture in cultures)})
        strain = np.array([strains.index(culture.strain) for culture in cultures])
        media = np.exp(rng.normal(-0.2, 0.4, environment.max() + 1))
        sick = (self.sickness * np.exp(rng.normal(0, self.sickness_log_sd, len(strains)))).clip(max=1.5)
        media[0] = sick[0] = 0
        layers = [
            self._disturbance(media, 0.0)[environment],
            self._disturbance(sick, rng.uniform(0, 2))[strain],
            self._disturbance(np.full(len(cultures), self.sample_sd), 0.0),
        ]
        signal, level = np.split(sum(layers), [len(self.resting_logit)], axis=1)
        return signal, level

    def _drift(self, cultures: list[Culture]) -> np.ndarray:
        """Draw a random walk along each course, as the medium is used up."""
        series = np.array([culture.series for culture in cultures])
        walk = self._disturbance(log_uniform(self.rng, 0.15, 0.7) * (series > 0), self.rng.uniform(0, 0.7))
        for row in np.flatnonzero((series[1:] == series[:-1]) & (series[1:] > 0)):
            walk[row + 1] += walk[row]
        return walk

    def _disturbance(self, sizes: np.ndarray, stress: float) -> np.ndarray:
        """Draw a disturbance of each size, as [sizes, signals and then levels].

        ``stress`` is the mean of the first factor, which stands for slow growth.
        """
        rng, count = self.rng, len(sizes)
        factors = rng.standard_t(5, (count, len(self.factor_levels)))
        factors[:, 0] += stress
        signal = factors @ self.factor_signals + rng.standard_t(3, (count, len(self.resting_logit)))
        residuals = rng.standard_t(4, (count, len(self.operon)))[:, self.operon] * self.residual_sd * self.sensitivity
        return sizes[:, None] * np.hstack([signal * self.signalling, factors @ self.factor_levels + residuals])
