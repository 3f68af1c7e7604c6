"""Find the perturbations that bring the steady state nearest to a goal.

It is a beam search. Gradients and measured responses shortlist the genes, sums of their predicted responses shortlist
the combinations, and the network itself predicts every combination that is returned.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from rids_torch.analysis.labels import usual_level
from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.analysis.prediction import basal_offsets, predict_steady_states
from rids_torch.errors import InputError
from rids_torch.nn.dynamics import steady_state
from rids_torch.sheet.conditions import Perturbation, condition_label

MAX_GENES = 3  # in one combination; a prediction for more would rest on too little
_SHORTLIST = 100  # perturbations that each way of shortlisting adds, and combinations of each size that are predicted
_TOLERANCE = 1e-3  # of the steady states, on a scale of 0 to 1: far below the noise, and twice as fast as the default
_MIN_GAIN = 1e-3  # the share of the distance that a further gene must remove for the combination to be listed
_GENTLER = 0.8  # of the distance at the strongest dose; the model's own errors let a weaker one gain less than that
_ROWS = 20  # of the answer

Combination = tuple[int, ...]  # indices into the moves, ascending


class _Moves(NamedTuple):
    """The single perturbations to choose from, each [moves]."""

    labels: np.ndarray
    genes: np.ndarray
    levels: np.ndarray
    tested: np.ndarray


def _moves(model: FittedModel, overexpress: bool) -> _Moves:
    """List each perturbation that the study made, the loss of each gene, and perhaps its overexpression."""
    if model.doses is not None:
        return _moves_with_doses(model, model.doses, overexpress)
    rose = model.single_z_scores[np.arange(len(model.single_genes)), model.single_genes] > NOTICEABLE
    rose |= (model.single_genes >= model.measured) & (
        model.single_changes[np.arange(len(rose)), model.single_genes] > 0
    )
    raised, lowered = set(model.single_genes[rose]), set(model.single_genes[~rose])
    rows = []
    for gene, name in enumerate(model.genes):
        if gene < model.measured or model.perturbed[gene]:
            only_raised = gene in raised and gene not in lowered
            level = usual_level(model, gene, None)
            tested = model.perturbed[gene] and (not only_raised or level > model.control[gene])
            rows.append((name, gene, level, tested))
            if (overexpress or gene in raised) and level <= model.control[gene]:
                rows.append((f"{name}_OE", gene, usual_level(model, gene, "overexpression"), gene in raised))
    return _Moves(*map(np.array, zip(*rows, strict=True)))


def _moves_with_doses(model: FittedModel, doses: pd.DataFrame, overexpress: bool) -> _Moves:
    rows, here = [], dict(list(doses[doses["context"] == model.context].groupby("gene")))
    for gene, name in enumerate(model.genes):
        if gene >= model.measured and not model.perturbed[gene]:
            continue
        tried = list(here[gene][["mode", "dose", "level"]].itertuples(index=False)) if gene in here else []
        options = {condition_label((Perturbation(name, mode).at_dose(dose),)): level for mode, dose, level in tried}
        bare = usual_level(model, gene, None) if model.perturbed[gene] else 0.0
        options = {name if np.isclose(level, bare) else label: level for label, level in options.items()}
        rows += [(label, gene, level, True) for label, level in options.items()]
        if name not in options:
            rows.append((name, gene, bare, False))
        if overexpress and all(mode != "overexpression" for mode, _, _ in tried):
            rows.append((f"{name}_OE", gene, usual_level(model, gene, "overexpression"), False))
    return _Moves(*map(np.array, zip(*rows, strict=True)))


def _strongest(moves: _Moves, control: np.ndarray) -> np.ndarray:
    """Return, for each move, the tested one that takes its gene farthest that way. An untested move is its own."""
    change = pd.Series(moves.levels - control[moves.genes])
    groups = [moves.genes, change > 0, moves.tested]
    return change.abs().groupby(groups).transform("idxmax").to_numpy(int)


class _Search:
    """The combinations that have been predicted so far, with their levels at the goal's genes and their distances."""

    def __init__(self, model: FittedModel, moves: _Moves, goal: np.ndarray) -> None:
        self.model, self.moves, self.wanted = model, moves, np.flatnonzero(~np.isnan(goal))
        self.goal, self.control, self.noise = (x[self.wanted] for x in (goal, model.control, model.noise))
        self.states: dict[Combination, np.ndarray] = {(): self.control}
        self.distances: dict[Combination, float] = {(): float(self.distance(self.control[None], [()])[0])}
        self.strongest = _strongest(moves, model.control)
        self.missed: dict[int, np.ndarray] = {}

    def clamps(self, combinations: list[Combination]) -> np.ndarray:
        clamp = np.full((len(combinations), len(self.model.genes)), np.nan)
        for row, combination in zip(clamp, map(list, combinations), strict=True):
            row[self.moves.genes[combination]] = self.moves.levels[combination]
        return clamp

    def distance(self, states: np.ndarray, combinations: list[Combination]) -> np.ndarray:
        """Return each state's root mean square distance from the goal, in standard deviations of the noise.

        A perturbed gene is a means: it counts at its clamped level or at its control's, whichever is nearer.
        """
        clamp = self.clamps(combinations)[:, self.wanted]
        as_means = np.minimum(np.abs(clamp - self.goal), np.abs(self.control - self.goal))
        error = np.where(np.isnan(clamp), states - self.goal, as_means) / self.noise
        return np.sqrt(np.square(error).mean(1))

    def predict(self, combinations: list[Combination]) -> None:
        """Predict those that are new. One that does not settle is infinitely far."""
        if new := [combination for combination in dict.fromkeys(combinations) if combination not in self.states]:
            steady = predict_steady_states(self.model, self.clamps(new), self.missed, tolerance=_TOLERANCE)
            settled, states = steady.settled.cpu().numpy(), steady.x.cpu().numpy()[:, self.wanted]
            states = np.where(settled[:, None], states, self.control)
            self.states |= zip(new, states, strict=True)
            self.distances |= zip(new, np.where(settled, self.distance(states, new), np.inf), strict=True)

    def best(self, size: int) -> list[Combination]:
        """Return the settled combinations of a size, the nearest first."""
        found = [each for each, distance in self.distances.items() if len(each) == size and np.isfinite(distance)]
        return sorted(found, key=self.distances.__getitem__)

    def shortlist(self, base: Combination) -> list[Combination]:
        """Return the single moves that promise most when added to ``base``."""
        model, moves = self.model, self.moves
        if len(strongest := np.unique(self.strongest)) <= _SHORTLIST:
            return [(int(move),) for move in strongest]
        clamp, shortfall = self.clamps([base]), (self.goal - self.states[base]) / self.noise
        offset = basal_offsets(model, clamp).requires_grad_()
        with torch.enable_grad():
            x = steady_state(model.network, model.tensor(model.control), model.tensor(clamp), offset=offset).x[0]
            (slopes,) = torch.autograd.grad(x[self.wanted] @ model.tensor(shortfall / self.noise), offset)
        by_gradient = slopes[0].cpu().numpy()[moves.genes] * (moves.levels - x.detach().cpu().numpy()[moves.genes])
        measured = model.shrunk_changes[:, self.wanted] / self.noise
        by_response = np.argsort(np.square(shortfall - measured).sum(1))[:_SHORTLIST]
        responding = np.flatnonzero(np.isin(moves.genes, model.single_genes[by_response]))
        return [(int(self.strongest[move]),) for move in (*np.argsort(-by_gradient)[:_SHORTLIST], *responding)]

    def extensions(self, size: int) -> list[Combination]:
        """Return the combinations of a size that would be nearest if the last gene's response simply added."""
        singles = [move for (move,) in self.best(1)]
        estimates: dict[Combination, float] = {}
        changes = np.array([self.states[(move,)] for move in singles]) - self.control
        for base in self.best(size - 1)[:_SHORTLIST]:
            free = np.flatnonzero(~np.isin(self.moves.genes[singles], self.moves.genes[list(base)]))
            combinations = [tuple(sorted((*base, singles[index]))) for index in free]
            sums = (self.states[base] + changes[free]).clip(min=0)
            estimates |= dict(zip(combinations, self.distance(sums, combinations), strict=True))
        return sorted(estimates, key=estimates.__getitem__)[:_SHORTLIST]

    def gentler(self, combinations: list[Combination]) -> list[Combination]:
        """Try each combination with a weaker dose of one gene, and return those that come clearly nearer."""
        weaker = np.flatnonzero(self.strongest != np.arange(len(self.strongest)))
        variants = {
            tuple(sorted({*each, int(move)} - {self.strongest[move]})): each
            for each in combinations
            for move in weaker[np.isin(self.strongest[weaker], each)]
        }
        self.predict(list(variants))
        return [new for new, old in variants.items() if self.distances[new] < _GENTLER * self.distances[old]]

    def needs_every_gene(self, combination: Combination) -> bool:
        parts = [combination[:index] + combination[index + 1 :] for index in range(len(combination))]
        nearest = min(self.distances.get(part, np.inf) for part in parts)
        return self.distances[combination] < (1 - _MIN_GAIN) * nearest


def steer(model: FittedModel, goal: pd.Series, n: int, *, overexpress: bool = False) -> pd.DataFrame:
    """Rank the combinations of up to ``n`` perturbations by their distance from ``goal``, a value by measured gene.

    ``attrs["unperturbed"]`` is the control's distance.
    """
    if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_GENES:
        raise InputError(f"n is the most genes to perturb at once, from 1 to {MAX_GENES}, not {n!r}")
    if not model.units.logarithmic and (goal < 0).any():
        raise InputError(
            f"the goal for {goal.idxmin()} is {goal.min():g}; give levels in the data's units, not changes"
        )
    moves = _moves(model, overexpress)
    search = _Search(model, moves, model.units.to_level(goal.reindex(model.genes).to_numpy(dtype=float)))
    for size in range(1, n + 1):
        for base in search.best(size - 1)[:1]:
            search.predict(search.shortlist(base))
            search.predict(search.extensions(size) if size > 1 else [])
    found = [each for size in range(1, n + 1) for each in search.best(size) if search.needs_every_gene(each)]
    found = sorted(found, key=search.distances.__getitem__)[:_ROWS]
    found += filter(search.needs_every_gene, search.gentler([*found, *search.best(1)]))
    found = found or search.best(1)[:1]  # so that the answer shows how little the best one does
    rows = [
        (
            "+".join(moves.labels[list(each)]),
            search.distances[each],
            ", ".join(moves.labels[move] for move in each if not moves.tested[move]),
        )
        for each in sorted(found, key=search.distances.__getitem__)[:_ROWS]
    ]
    table = pd.DataFrame(rows, columns=["perturbation", "distance", "untested"])
    table.attrs["unperturbed"] = search.distances[()]
    return table
