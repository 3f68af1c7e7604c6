"""The regulatory network as a module."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from rids_torch.compat import public
from rids_torch.errors import InputError
from rids_torch.nn.interpolation import CurveBasis, chebyshev_nodes, lowest_order
from rids_torch.nn.response import evaluate

_BLOCK_ENTRIES = 2**22  # entries of h held at once on the direct path: 16 MB in float32
_B_MARGIN = 0.05  # in log b, by which the interpolation's error hardly grows
_CHECKED_LEVELS = 33  # levels at which an interpolation is compared with h; a rule of thumb


@public
class Network(nn.Module):
    """A gene regulatory network: τ_i · dx_i/dt = −x_i + c_i + Σ_j A_ij · g_j · h(x_j; b_i).

    Calling it returns the production, which is the right-hand side without the decay −x_i.

    Args:
        n_genes: the length of a state x.
        response: h, such as ``Hill()``. docs/training.md says how to write your own.
        regulators: indices of the genes that may regulate. A has a column for these alone. Default: all.
        targets: indices of the genes that A has a row for. Default: all.
        mask: [targets, regulators], false where an edge is forbidden. No gene regulates itself.
        b: one per target ``"gene"``, one ``"shared"`` by all, or ``"fixed"`` at its initial value.
        initial_b: the initial value of each shape parameter. Default: the response's ``initial_b``.
        basal_rate: whether c is trained. If not, it stays zero.
        nonnegative: whether to forbid repression.
        tau: the initial time constant τ, in your unit of time: one number, or one per target. Default: τ is 1 and is
            not trained.
        b_bounds: the lowest and the highest b, which hold under any optimiser. Default: b is any positive number.

    Attributes:
        A: [targets, regulators], initially zero.
        basal_rate: c, [targets], initially zero.
        gain: g, [regulators], a buffer that is initially one. It evens out how strongly regulators are penalised.
        order: the Chebyshev nodes per axis of b that ``interpolate`` chose. None if h is evaluated directly.

    Example:
        >>> network = rt.Network(5, rt.Hill(), regulators=[0, 1])
        >>> network.A.shape
        torch.Size([5, 2])
        >>> network(torch.rand(8, 5)).shape
        torch.Size([8, 5])
    """

    regulators: Tensor
    targets: Tensor
    mask: Tensor
    gain: Tensor
    log_tau: nn.Parameter | None
    _b_bounds: tuple[float, float] | None = None  # a network that an earlier release pickled has none

    def __init__(
        self,
        n_genes: int,
        response: nn.Module,
        *,
        regulators: Sequence[int] | Tensor | None = None,
        targets: Sequence[int] | Tensor | None = None,
        mask: Tensor | None = None,
        b: Literal["gene", "shared", "fixed"] = "gene",
        initial_b: Sequence[float] | None = None,
        basal_rate: bool = True,
        nonnegative: bool = False,
        tau: float | Sequence[float] | Tensor | None = None,
        b_bounds: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        if b not in ("gene", "shared", "fixed"):
            raise InputError(f"b must be 'gene', 'shared' or 'fixed', not {b!r}")
        if not isinstance(response, nn.Module):
            raise InputError(f"response must be an instance of torch.nn.Module, such as Hill(), not {response!r}")
        self.n_genes, self.response, self.nonnegative = n_genes, response, nonnegative
        self.order: int | None = None
        self.register_buffer("regulators", _gene_indices(regulators, n_genes, "regulators"))
        self.register_buffer("targets", _gene_indices(targets, n_genes, "targets"))
        allowed = self.targets[:, None] != self.regulators[self.columns]
        if mask is not None and mask.shape != allowed.shape:
            raise InputError(f"mask has shape {tuple(mask.shape)}, not {tuple(allowed.shape)} (targets, regulators)")
        self.register_buffer("mask", allowed if mask is None else allowed & mask.to(allowed))
        self.register_buffer("gain", torch.ones(len(self.regulators)))
        self.A = nn.Parameter(torch.zeros(allowed.shape))
        start = torch.tensor(starting_b(response, initial_b), dtype=torch.get_default_dtype())
        self.b_bounds = b_bounds
        if b_bounds is not None and ((start < b_bounds[0]) | (start > b_bounds[1])).any():
            raise InputError(f"b starts at {start.tolist()}, outside b_bounds {b_bounds}; give another initial_b")
        curves = len(self.targets) if b == "gene" else 1
        log_b = start.log().repeat(curves, 1)
        learns_b = b != "fixed" and log_b.numel() > 0
        self.log_b = nn.Parameter(log_b, requires_grad=learns_b)
        self.basal_rate = nn.Parameter(torch.zeros(len(self.targets)), requires_grad=basal_rate)
        self.register_parameter("log_tau", None if tau is None else nn.Parameter(_log_tau(tau, len(self.targets))))

    def extra_repr(self) -> str:
        return f"n_genes={self.n_genes}, targets={len(self.targets)}, regulators={len(self.regulators)}"

    @property
    def columns(self) -> Tensor:
        """The index in ``regulators`` of each column of A, [regulators].

        Example:
            >>> rt.Network(5, rt.Hill(), regulators=[4, 2]).columns
            tensor([0, 1])
        """
        return torch.arange(len(self.regulators), device=self.regulators.device)

    @property
    def tau(self) -> Tensor:
        """The time constants τ, [targets], all positive.

        They set how fast each gene follows its production. They move no steady state, but may decide which is reached.

        Example:
            >>> rt.Network(3, rt.Hill()).tau
            tensor([1., 1., 1.])
        """
        log_tau = getattr(self, "log_tau", None)  # a network that an earlier release pickled lacks it
        return torch.ones_like(self.basal_rate) if log_tau is None else log_tau.exp()

    @property
    def b(self) -> Tensor:
        """The shape parameters of each target's response, [targets, shape parameters], all positive.

        Example:
            >>> rt.Network(3, rt.Saturating(), b="shared").b.shape
            torch.Size([3, 2])
        """
        return self._bounded_log_b().exp().expand(len(self.targets), -1)

    @property
    def b_bounds(self) -> tuple[float, float] | None:
        """The lowest and the highest b, or None. It may be set at any time.

        A ``log_b`` that passes a bound is mirrored back inside, so that its gradient does not vanish there.

        Example:
            >>> network = rt.Network(1, rt.PowerLaw(), b_bounds=(0.25, 4))
            >>> _ = network.log_b.data.fill_(8.0).log_()
            >>> round(network.b.item(), 3)
            2.0
        """
        return self._b_bounds

    @b_bounds.setter
    def b_bounds(self, bounds: tuple[float, float] | None) -> None:
        if bounds is not None and not (len(bounds) == 2 and 0 < bounds[0] < bounds[1] < math.inf):
            raise InputError(f"b_bounds must be two positive numbers, the lower first, not {bounds}")
        self._b_bounds = bounds

    def _bounded_log_b(self) -> Tensor:
        if self._b_bounds is None:
            return self.log_b
        return mirrored(self.log_b, *map(math.log, self._b_bounds))

    @property
    def weight(self) -> Tensor:
        """A with its mask and sign constraint applied, [targets, regulators].

        Masked entries are zero and get no gradient, whatever the optimiser.

        Example:
            >>> network = rt.Network(2, rt.Hill())
            >>> _ = torch.nn.init.ones_(network.A)
            >>> network.weight.tolist()
            [[0.0, 1.0], [1.0, 0.0]]
        """
        signed = self.A.masked_fill(self.A < 0, 0) if self.nonnegative else self.A
        return signed * self.mask

    @property
    def shares_curve(self) -> bool:
        """Whether all targets have the same curve h, because they share b or h has no b.

        Example:
            >>> rt.Network(3, rt.Hill()).shares_curve, rt.Network(3, rt.Linear()).shares_curve
            (False, True)
        """
        return len(self.log_b) == 1 or self.log_b.shape[1] == 0

    def forward(self, x: Tensor) -> Tensor:
        """Compute each target's production, c_i + Σ_j A_ij · g_j · h(x_j; b_i).

        Args:
            x: [..., genes], expression levels.

        Returns:
            [..., targets], in the units of ``x``.

        Example:
            >>> network = rt.Network(2, rt.Linear())
            >>> _ = torch.nn.init.constant_(network.A, 0.5)
            >>> network(torch.tensor([2.0, 6.0])).tolist()
            [3.0, 1.0]
        """
        if x.shape[-1] != self.n_genes:
            raise InputError(f"x has shape {tuple(x.shape)}, but its last axis must list the {self.n_genes} genes")
        inputs = x[..., self.regulators].reshape(-1, len(self.regulators))
        production = self.regulation(inputs, self.weight).T + self.basal_rate  # [samples, targets]
        return production.reshape(*x.shape[:-1], len(self.A))

    def features(self, inputs: Tensor, b: Tensor) -> Tensor:
        """Compute g_j · h(x_j; b), the design matrix that A multiplies, for each of several values of b.

        Args:
            inputs: [samples, regulators], the regulators' levels.
            b: [curves, shape parameters].

        Returns:
            [curves, samples, regulators].

        Example:
            >>> network = rt.Network(1, rt.PowerLaw())
            >>> network.features(torch.ones(8, 1), torch.tensor([[1.0], [2.0]])).shape
            torch.Size([2, 8, 1])
        """
        return (evaluate(self.response, inputs[None], b[:, None, None], self.regulators) * self.gain).expand(
            len(b), -1, -1
        )

    def regulation(self, inputs: Tensor, weight: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Compute Σ_j weight_ij · g_j · h(x_j; b_i), the production without the basal rate.

        Args:
            inputs: [samples, regulators], the regulators' levels.
            weight: [rows, regulators], used in place of those rows of A.
            rows: the indices among the targets that ``weight`` is for. Default: all.

        Returns:
            [rows, samples].

        Example:
            >>> network = rt.Network(5, rt.Hill())
            >>> network.regulation(torch.rand(8, 5), network.weight[:2], slice(2)).shape
            torch.Size([2, 8])
        """
        return self.regulation_of(inputs, rows)(weight)

    def regulation_of(
        self, inputs: Tensor, rows: Tensor | slice = slice(None), *, centre: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """Return ``regulation`` as a function of the weight alone, for many calls at the same inputs and b.

        Args:
            inputs: [samples, regulators], the regulators' levels.
            rows: the indices among the targets that the weight will be for. Default: all.
            centre: subtract the mean of h over the samples before the sum, where it would drown small changes in
                rounding error.

        Returns:
            A function from a weight, [rows, regulators], to [rows, samples].

        Example:
            >>> network = rt.Network(5, rt.Hill(), b="fixed")
            >>> regulation = network.regulation_of(torch.rand(8, 5))
            >>> regulation(network.weight).shape
            torch.Size([5, 8])
        """

        def curves(b: Tensor) -> Tensor:
            features = self.features(inputs, b)
            return features - features.detach().mean(1, keepdim=True) if centre else features

        if basis := self._curve_basis(rows):
            features = curves(basis.b).flatten(0, 1).T  # [regulators, curves × samples]
            return lambda weight: basis.combine(weight @ features)

        def direct(a: Tensor, b: Tensor) -> Tensor:
            return (curves(b) @ a[:, :, None])[:, :, 0]

        def in_blocks(weight: Tensor) -> Tensor:
            if len(weight) <= size:
                return direct(weight, b)
            blocks = zip(weight.split(size), b.split(size), strict=True)
            return torch.cat([checkpoint(direct, *block, use_reentrant=False) for block in blocks])

        entries_per_row = max(1, inputs.numel())
        size = max(1, _BLOCK_ENTRIES // entries_per_row)
        b = self.b[rows]
        return in_blocks

    def _regulation_by(self, weight: Tensor, rows: Tensor | slice = slice(None)) -> Callable[[Tensor], Tensor]:
        """Return ``regulation`` as a function of the inputs alone, for many calls at the same weight and b."""
        basis = self._curve_basis(rows)
        if basis is None:
            return lambda inputs: self.regulation(inputs, weight, rows)
        return lambda inputs: basis.combine(weight @ self.features(inputs, basis.b).flatten(0, 1).T)

    def _curve_basis(self, rows: Tensor | slice) -> CurveBasis | None:
        """Return the curves that stand for h in these rows, or None if h is evaluated directly at each row's b."""
        if self.shares_curve:
            return CurveBasis(self._bounded_log_b()[:1].exp())
        self._follow_b()
        if self.order is None:
            return None
        nodes, coefficients = chebyshev_nodes(self._bounded_log_b(), self.order)
        return CurveBasis(nodes, coefficients[rows])

    def _keep_interpolation_exact(self, x: Tensor, tolerance: float) -> None:
        """From now on, interpolate anew whenever b has left its present range. That check waits for a GPU."""
        if not hasattr(self, "_followed"):
            self._followed = x, tolerance, *self._bounded_log_b().detach().aminmax(dim=0)

    def _follow_b(self) -> None:
        if followed := getattr(self, "_followed", None):
            x, tolerance, low, high = followed
            log_b = self._bounded_log_b()
            if ((log_b < low.to(self.A) - _B_MARGIN) | (log_b > high.to(self.A) + _B_MARGIN)).any():
                self.interpolate(x.to(self.A), tolerance)
                self._followed = x, tolerance, *self._bounded_log_b().detach().aminmax(dim=0)

    def interpolate(self, x: Tensor, tolerance: float = 1e-4) -> None:
        """Speed up a b per gene by interpolating h between a few values of b (Chebyshev interpolation in log b).

        This sets ``order``. The error is checked now, so call this again as the genes' b move apart. Until the first
        call, and where the tolerance cannot be met, h is evaluated directly.

        Args:
            x: levels of any shape. The error is checked over their range.
            tolerance: the largest error, as a fraction of a curve's range.

        Example:
            >>> network = rt.Network(50, rt.Hill())
            >>> network.interpolate(torch.tensor([0.0, 2.0]))
            >>> network.order
            3
        """
        if not self.shares_curve:
            even = torch.linspace(0, 1, _CHECKED_LEVELS, dtype=x.dtype, device=x.device)
            levels = x.amin() + (x.amax() - x.amin()) * even**2  # closer together at low levels, where h bends most
            self.order = lowest_order(self.response, self._bounded_log_b(), levels, tolerance)

    def parameter_groups(self, rho: float | Tensor, gamma: float | Tensor) -> list[dict[str, Any]]:
        """Return the parameter groups for ``ProximalAdam``.

        Args:
            rho: the weight of the L1 penalty: a number, or a tensor that broadcasts against A.
            gamma: the weight of the penalty on each row's L2 norm: a number, or [targets, 1].

        Returns:
            A group for A, with its penalties and sign constraint, and one for any other trainable parameters.

        Example:
            >>> network = rt.Network(5, rt.Hill())
            >>> optimizer = rt.ProximalAdam(network.parameter_groups(rho=0.1, gamma=0.01))
            >>> [group["rho"] for group in optimizer.param_groups]
            [0.1, 0.0]
        """
        others = [p for p in self.parameters() if p.requires_grad and p is not self.A]
        sparse = {"params": [self.A], "rho": rho, "gamma": gamma, "nonnegative": self.nonnegative, "rowwise": True}
        return [sparse, {"params": others}] if others else [sparse]


def mirrored(values: Tensor, low: float, high: float) -> Tensor:
    """Reflect the values into a range. Unlike clamping, this leaves a gradient by which they can come back."""
    width = high - low
    around = (values - low).remainder(2 * width)  # up the range and down again
    inside = low + torch.where(around <= width, around, 2 * width - around)
    return torch.where((low <= values) & (values <= high), values, inside)


def _log_tau(given: float | Sequence[float] | Tensor, targets: int) -> Tensor:
    tau = torch.as_tensor(given, dtype=torch.get_default_dtype(), device="cpu").detach()
    if isinstance(given, bool) or tau.shape not in ((), (targets,)) or not ((tau > 0) & tau.isfinite()).all():
        raise InputError(f"tau must be a positive number, or one for each of the {targets} targets")
    return tau.log().expand(targets).clone()


def _gene_indices(given: Sequence[int] | Tensor | None, n_genes: int, name: str) -> Tensor:
    """Check a list of gene indices and return it as a tensor. None stands for all genes."""
    try:
        indices = torch.arange(n_genes) if given is None else torch.as_tensor(given, device="cpu").clone()
    except (TypeError, ValueError):  # such as names
        indices = torch.empty(0)
    is_index_list = indices.ndim == 1 and len(indices) > 0 and indices.dtype in (torch.int32, torch.int64)
    in_range = is_index_list and indices.min() >= 0 and indices.max() < n_genes
    if not in_range or len(indices.unique()) < len(indices):
        raise InputError(f"{name} must list one or more distinct gene positions from 0 to {n_genes - 1}")
    return indices.long()


def starting_b(response: nn.Module, given: Sequence[float] | None) -> tuple[float, ...]:
    """Return the initial b: ``given``, checked against the response, or else the response's ``initial_b``."""
    default = tuple(getattr(response, "initial_b", ()))
    values = default if given is None else tuple(given)
    if len(values) != len(default) or not all(value > 0 for value in values):
        raise InputError(f"{type(response).__name__} takes {len(default)} positive value(s) of b, not {values}")
    return values
