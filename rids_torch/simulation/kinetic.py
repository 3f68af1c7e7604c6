"""Thermodynamic kinetics of mRNA and protein, of the kind that Marbach et al. (2010) describe for DREAM.

    dx_i/dt = δ_i (dose_i · f_i(y) − x_i),    dy_i/dt = ε_i (x_i − y_i),    f_i = basal_i + Σ_modules effect · occupancy

with f kept from 0 to 1, and Langevin noise on both. Time is in units of a typical mRNA's lifetime.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rids_torch.simulation.designs import Culture, simulate_states
from rids_torch.simulation.wiring import Wiring

_STEP = 0.4  # of Euler's method, in lifetimes


class KineticModel:
    """A model of mRNA and protein kinetics in the style of GeneNetWeaver, with random parameters.

    A gene's regulators form cis-regulatory modules. A module is active while its first regulator and those of the same
    sign are bound, and those of the other sign are not.
    """

    def __init__(self, rng: np.random.Generator, wiring: Wiring) -> None:
        signs = wiring.signs.copy()
        np.fill_diagonal(signs, 0)
        self.rng, genes = rng, len(signs)
        target, self.source = np.nonzero(signs)
        sign, edges = signs[target, self.source], len(target)
        self.log_threshold = np.log(rng.uniform(0.01, 1, edges), dtype=np.float32)
        self.hill = rng.normal(2, 2, edges).clip(1, 10).astype(np.float32)

        opens_module = (np.diff(target, prepend=-1) > 0) | (rng.random(edges) > rng.uniform(0.2, 0.6))
        module, first = opens_module.cumsum() - 1, np.flatnonzero(opens_module)
        self.hill *= sign * sign[first][module]
        self.members = _incidence(np.ones(edges), module, len(first))

        effect, module_gene = sign[first] * rng.uniform(0.25, 1, len(first)), target[first]
        up, down = (np.bincount(module_gene, (side * effect).clip(min=0), genes) for side in (1, -1))
        leak = np.abs(rng.normal(0, 0.05, genes))
        self.basal = np.where(up == 0, 1.0, np.where(down == 0, leak, rng.uniform(0.25, 0.75, genes)))
        # A gene's modules together can switch it fully on, and all but off.
        lift = (1 - self.basal) / up.clip(min=1e-9)
        drop = (self.basal - leak) / down.clip(min=1e-9)
        effect *= np.where(effect > 0, lift[module_gene], drop[module_gene]).clip(min=1)
        self.effects = _incidence(effect, module_gene, genes)

        self.rates = (27 / rng.normal(27, 7.5, (2, genes)).clip(12, 50)).astype(np.float32)  # half-lives of 12 to 50
        self.langevin_noise = rng.uniform(0.03, 0.07) * (rng.random() < 0.7)
        self.shift_sd, self.shift_fraction = rng.uniform(0.15, 0.6), rng.uniform(0.15, 1) ** 2
        self.protein_lags = rng.random() < 0.75  # or else it is made and lost so fast that it follows its mRNA
        self.sudden_starts = rng.random() < 0.5  # a displaced start is then no steady state, but random in each gene
        self.wild_type = self._steady_state(np.full((1, genes), 0.5), np.ones((1, genes)), np.zeros((1, genes)), 60)

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray:
        """Return the mRNA of each culture, [samples, genes]."""
        shift = self._basal_shifts(cultures)
        sudden = np.array([self.sudden_starts and c.stimulus and c.series > 0 for c in cultures])

        def advance(rows: np.ndarray, states: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
            return np.stack(self._integrate(states[:, 0], states[:, 1], dose[rows], shift[rows], elapsed), axis=1)

        def rest(rows: np.ndarray) -> np.ndarray:
            x = self._steady_state(self.wild_type * dose[rows], dose[rows], shift[rows], 16)
            states = np.stack([x, x], axis=1)
            states = advance(rows, states, np.array(4.0)) if self.langevin_noise else states
            return np.where(sudden[rows, None, None], (self.wild_type + shift[rows]).clip(0, 1)[:, None], states)

        return simulate_states(cultures, rest, advance)[:, 0]

    def _basal_shifts(self, cultures: list[Culture]) -> np.ndarray:
        """Draw how each culture's environment shifts the basal activity of some genes."""
        environment = np.array([culture.environment for culture in cultures])
        shape = (environment.max() + 1, len(self.basal))
        fraction = self.shift_fraction * self.rng.uniform(0.3, 1.7, (shape[0], 1))
        shifts = self.rng.normal(0, self.shift_sd, shape) * (self.rng.random(shape) < fraction)
        shifts[0] = 0
        return shifts[environment]

    def _transcription(self, protein: np.ndarray, shift: np.ndarray) -> np.ndarray:
        log_odds = self.hill * (np.log(protein.astype(np.float32) + 1e-6)[:, self.source] - self.log_threshold)
        log_bound = -np.log1p(np.exp(-log_odds.clip(min=-30)))
        regulated = self.effects @ np.exp(self.members @ log_bound.T)
        return ((self.basal + shift).clip(0, 1) + regulated.T).clip(0, 1)

    def _steady_state(self, x: np.ndarray, dose: np.ndarray, shift: np.ndarray, rounds: int) -> np.ndarray:
        """Approach the noise-free steady state by damped fixed-point iteration."""
        for _ in range(rounds):
            x = 0.4 * x + 0.6 * dose * self._transcription(x, shift)
        return x

    def _integrate(
        self, x: np.ndarray, protein: np.ndarray, dose: np.ndarray, shift: np.ndarray, duration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate the Langevin equations by the Euler–Maruyama method, and return mRNA and protein."""
        steps = int(np.ceil(duration.max() / _STEP))
        for _ in range(steps):
            production = dose * self._transcription(protein if self.protein_lags else x, shift)
            x_rate, protein_rate = (rates * duration / steps for rates in self.rates)
            x, protein = self._euler_step(x, production, x_rate), self._euler_step(protein, x, protein_rate)
        return x, protein

    def _euler_step(self, level: np.ndarray, production: np.ndarray, rate: np.ndarray) -> np.ndarray:
        noise = (
            self.langevin_noise
            * np.sqrt(rate * (production + level))
            * self.rng.standard_normal(level.shape, np.float32)
        )
        return (level + rate * (production - level) + noise).clip(min=0)


def _incidence(values: np.ndarray, rows: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((values.astype(np.float32), (rows, np.arange(len(rows)))), shape=(count, len(rows)))
