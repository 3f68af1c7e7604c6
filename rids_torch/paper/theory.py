"""The paper's theory, on plain arrays. A is [target, regulator], dense or SciPy sparse, and genes are indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigs

from rids_torch.errors import InputError
from rids_torch.simulation.system import paper_response

__all__ = ["experiments_needed", "perturbation_effect", "recovery_condition", "strengths"]

_GOLDEN = (math.sqrt(5) - 1) / 2  # the threshold of Theorem 1
_MAX_SETS = 100_000  # for one gene; beyond it, expansion is bounded or sampled
_SEARCHES = 32  # rule of thumb: greedy searches for a gene's worst set

Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


class Effect(NamedTuple):
    """The approximate effect of one perturbation, as ``perturbation_effect`` returns it.

    Attributes:
        change: [genes], the perturbed steady state less the unperturbed one.
        spectral_radius: of the feedback among the other genes. The approximation is the first term of a series that
            converges if this is below 1, and it is the better the smaller this is.
    """

    change: np.ndarray
    spectral_radius: float


class Strengths(NamedTuple):
    """Each regulator's and each target's fraction of the network's weight, as ``strengths`` returns them.

    Attributes:
        regulating: [regulators], which sums to 1, or to 0 without any edge.
        regulated: [targets], likewise.
    """

    regulating: np.ndarray
    regulated: np.ndarray


def perturbation_effect(
    A: Matrix,
    steady_state: ArrayLike,
    gene: int,
    level: float = 0.0,
    *,
    response: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Effect:
    """Approximate the change of the steady state when one gene is held at a level (the paper's Proposition 1).

    Holding gene k at z moves its direct targets by (h(z) − h(x̄_k)) · A[:, k], and no other gene. The paper writes the
    tangent h′(z) where this has the secant; the tangent is infinite at a knockout.

    Args:
        A: the weights, [genes, genes] as [target, regulator], dense or SciPy sparse, with a zero diagonal.
        steady_state: x̄, [genes], the unperturbed levels.
        gene: k, the index of the perturbed gene.
        level: z, in the units of ``steady_state``. The default is a knockout.
        response: h, from an array of levels to one of the same shape. Default: √x / (1 + √x).

    Returns:
        The ``change`` of each gene, [genes], and the ``spectral_radius`` of the feedback that it leaves out. The
        smaller that is, the better the approximation; from 1 on, its series diverges.

    Example:
        >>> rt.theory.perturbation_effect([[0, 0], [0.8, 0]], steady_state=[1.0, 0.4], gene=0).change
        array([-1. , -0.4])
    """
    matrix = _square(A)
    (gene,) = _indices([gene], matrix.shape[0], "gene")
    before = np.asarray(steady_state, dtype=float)
    if before.shape != matrix.shape[:1]:
        raise InputError(f"steady_state has shape {before.shape}; it must list the {matrix.shape[0]} genes of A")
    if not (np.isfinite(before).all() and before.min() >= 0 and 0 <= level < np.inf):
        raise InputError("steady_state and level must be finite and zero or more; give levels, not log ratios")
    h = response or (lambda x: paper_response(torch.from_numpy(x)).numpy())
    change = matrix[:, [gene]].toarray()[:, 0] * np.diff(h(np.array([before[gene], level])))
    change[gene] = level - before[gene]
    after = (before + change).clip(min=0)
    # The tangent at the new level or, for a gene that falls to zero, the secant from its old one.
    low, high = after * (1 - 1e-6), np.where(after > 0, after * (1 + 1e-6), before)
    slope = np.divide(h(high) - h(low), high - low, out=np.zeros_like(low), where=high > low)
    slope[gene] = 0  # emptying its column gives the same eigenvalues as emptying its row
    return Effect(change, _spectral_radius(matrix @ sparse.diags_array(slope)))


def recovery_condition(A: Matrix, perturbed: Sequence[int] | np.ndarray, *, seed: int = 0) -> pd.DataFrame:
    """Check whether perturbing these genes one at a time suffices to recover each row of A (the paper's Theorem 1).

    For gene i, link each candidate regulator to the perturbed genes that regulate it but not i. The condition is
    ``degree_ratio`` · ``expansion`` > (√5 − 1) / 2. It is sufficient without noise and under the paper's
    assumptions, and far from necessary.

    Args:
        A: non-negative weights, [genes, genes] as [target, regulator], dense or SciPy sparse, with a zero diagonal.
        perturbed: the indices of the perturbed genes.
        seed: of the search, for the genes that have too many sets of candidates to try them all.

    Returns:
        A row per gene, with the columns
        ``in_degree``;
        ``experiments``, the perturbed genes that do not regulate it;
        ``degree_ratio``, the fewest links that a candidate has over the most;
        ``expansion``, the least neighbours per link of any set of up to ⌈1.618 · in_degree⌉ candidates;
        ``holds``; and
        ``basis``, which says how far to trust it. ``exact``: every set was tried. ``bound``: the expansion is a lower
        bound that proves the condition. ``sample``: it is the worst that a search from ``seed`` found, so a failure is
        certain and a success is not. ``degrees``: the degree ratio alone rules it out, and the expansion is NaN.

    Example:
        >>> table = rt.theory.recovery_condition(abs(study.A), perturbed=[0, 1, 2])
        >>> len(table), list(table.columns)
        (12, ['in_degree', 'experiments', 'degree_ratio', 'expansion', 'holds', 'basis'])
    """
    matrix = _square(A)
    if matrix.min() < 0:
        raise InputError("Theorem 1 is about non-negative weights; pass abs(A) to test the graph alone")
    n_genes = matrix.shape[0]
    chosen = _indices(perturbed, n_genes, "perturbed")
    links = (matrix[:, chosen] != 0).astype(np.int32)
    rng, rows = np.random.default_rng(seed), []
    for gene, in_degree in enumerate(np.diff(matrix.indptr)):
        useful = (links[[gene]].toarray()[0] == 0) & (chosen != gene)
        candidates = np.ones(n_genes, dtype=bool)
        candidates[[gene, *chosen[useful]]] = False  # the program fixes these weights at zero
        degrees = (links @ useful)[candidates]
        ratio = degrees.min() / max(degrees.max(), 1) if candidates.any() else 1.0
        expansion, basis = np.nan, "degrees"
        if ratio > _GOLDEN:
            size = min(math.ceil((1 + _GOLDEN) * in_degree), len(degrees))
            expansion, basis = _expansion(links[candidates][:, useful], size, _GOLDEN / ratio, rng)
        rows.append((in_degree, useful.sum(), ratio, expansion, ratio * expansion > _GOLDEN, basis))
    return pd.DataFrame(rows, columns=["in_degree", "experiments", "degree_ratio", "expansion", "holds", "basis"])


def experiments_needed(in_degree: float, n_genes: int, *, coverage: int = 10) -> float:
    """Return how many perturbations the paper's asymptotic argument needs to recover a gene's regulators.

    It is c · (2d − 2) / d · in_degree, where d is ``coverage``. With α = in_degree / n_genes and H the binary entropy,
    c solves (d − 1) · α · log c = H(α) + cα · H(1 / c).

    Args:
        in_degree: the number of regulators that a gene has.
        n_genes: the number of genes in the network.
        coverage: the number of perturbed genes that regulate each gene; 6 or more.

    Returns:
        The number of perturbations, not rounded. Where sparsity saves nothing, it is ``n_genes``.

    Example:
        >>> round(rt.theory.experiments_needed(in_degree=10, n_genes=100), 1)
        29.1
    """
    if not 0 < in_degree < n_genes:
        raise InputError(f"in_degree must be above 0 and below n_genes, not {in_degree} with {n_genes} genes")
    if not coverage >= 6:
        raise InputError(f"coverage must be 6 or more, not {coverage}: below that Theorem 1's condition cannot hold")
    alpha = in_degree / n_genes

    def entropy(p: float) -> float:
        return special.entr(p) + special.entr(1 - p)

    def margin(c: float) -> float:
        return (coverage - 1) * alpha * math.log(c) - entropy(alpha) - c * alpha * entropy(1 / c)

    if margin(1 / alpha) <= 0:
        return float(n_genes)
    return min(float(n_genes), optimize.brentq(margin, 1, 1 / alpha) * (2 * coverage - 2) / coverage * in_degree)


def strengths(A: Matrix, *, power: float = 2.0) -> Strengths:
    """Measure how strongly each gene regulates and is regulated: the column and row sums of |A|^power.

    Args:
        A: the weights, [targets, regulators], dense or SciPy sparse. It need not be square.
        power: the exponent of each weight's size; above 0.

    Returns:
        ``regulating``, [regulators], and ``regulated``, [targets], each as fractions of the total.

    Example:
        >>> rt.theory.strengths([[0, 1], [-2, 0]])
        Strengths(regulating=array([0.8, 0.2]), regulated=array([0.2, 0.8]))
    """
    if not 0 < power < np.inf:
        raise InputError(f"power must be above 0, not {power}")
    sizes = abs(_matrix(A))
    sizes.data = (sizes.data / sizes.data.max(initial=0)) ** power
    total = sizes.sum() or 1.0
    return Strengths(sizes.sum(0) / total, sizes.sum(1) / total)


def _expansion(links: sparse.csr_array, size: int, needed: float, rng: np.random.Generator) -> tuple[float, str]:
    """Return the least |neighbours| / |links| over sets of up to ``size`` rows, and how it was found."""
    count, degrees = links.shape[0], links.sum(1)
    if sum(math.comb(count, members) for members in range(2, size + 1)) <= _MAX_SETS:
        bits, least = np.packbits(links.toarray(), axis=1), 1.0
        for members in range(2, size + 1):
            sets = np.array(list(combinations(range(count), members)))
            neighbours = np.bitwise_count(np.bitwise_or.reduce(bits[sets], axis=1)).sum(1)
            least = min(least, (neighbours / degrees[sets].sum(1)).min())
        return least, "exact"
    found = _greedy_expansion(links, size, rng.permutation(count)[:_SEARCHES])
    if found > needed:
        # A set has at least as many neighbours as links, less the overlap of each pair of its members.
        overlaps = links @ links.T
        largest = (np.sort(shared)[-size:-1].sum() for shared in np.split(overlaps.data, overlaps.indptr[1:-1]))
        bound = 1 - (np.fromiter(largest, float) / degrees).max() / 2
        if bound > needed:
            return bound, "bound"
    return found, "sample"


def _greedy_expansion(links: sparse.csr_array, size: int, starts: np.ndarray) -> float:
    """Grow a set from each start, always by the row that leaves the fewest neighbours per link. Return the fewest."""
    degrees, least = links.sum(1), 1.0
    members = np.arange(links.shape[0]) == starts[:, None]  # [searches, rows]
    for _ in range(size - 1):
        reached = members @ links > 0
        neighbours = reached.sum(1, keepdims=True) + ~reached @ links.T
        expansion = np.where(members, np.inf, neighbours / ((members @ degrees)[:, None] + degrees))
        members[np.arange(len(starts)), expansion.argmin(1)] = True
        least = min(least, expansion.min())
    return least


def _spectral_radius(matrix: sparse.csr_array) -> float:
    """Return the largest size of an eigenvalue, taking each strongly connected component alone."""
    matrix.eliminate_zeros()
    _, labels = connected_components(matrix, connection="strong")
    radius = 0.0
    for label in np.flatnonzero(np.bincount(labels) > 1):
        component = matrix[labels == label][:, labels == label]
        size = component.shape[0]
        try:
            values = eigs(component, 6, v0=np.linspace(1, 2, size), maxiter=300)[0] if size > 500 else None
        except sparse.linalg.ArpackNoConvergence:  # many eigenvalues of nearly one size, as on a long cycle
            values = None
        radius = max(radius, np.abs(np.linalg.eigvals(component.toarray()) if values is None else values).max())
    return float(radius)


def _matrix(A: Matrix) -> sparse.csr_array:
    try:
        matrix = sparse.csr_array(A if sparse.issparse(A) else np.asarray(A, dtype=float), dtype=float, copy=True)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"A must be a matrix of numbers, [target, regulator]: {error}") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"A has shape {matrix.shape}; it must be a matrix, [target, regulator]")
    if not np.isfinite(matrix.data).all():
        raise InputError("A holds NaN or infinite weights; write 0 where there is no edge")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _square(A: Matrix) -> sparse.csr_array:
    matrix = _matrix(A)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"A has shape {matrix.shape}; give it a row and a column for every gene, in one order")
    if matrix.diagonal().any():
        raise InputError("A has a non-zero diagonal, but the model has no self-regulation; set the diagonal to 0")
    return matrix


def _indices(given: Sequence[int] | np.ndarray, n_genes: int, name: str) -> np.ndarray:
    indices = np.asarray(given)
    whole = indices.ndim == 1 and indices.size > 0 and indices.dtype.kind in "iu"
    if not whole or indices.min() < 0 or indices.max() >= n_genes:
        raise InputError(f"{name} takes gene positions, whole numbers from 0 to {n_genes - 1}; got {given}")
    return np.unique(indices)
