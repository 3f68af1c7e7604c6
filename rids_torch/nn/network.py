"""The regulatory network as a module."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from rids_torch.errors import InputError
from rids_torch.nn.interpolation import lowest_order, reference_curves

_BLOCK = 2**22  # entries of h held at once on the direct path: 16 MB in float32
_CHECKED_LEVELS = 33  # at which an interpolation is compared with h


class Network(nn.Module):
    """τ_i · dx_i/dt = −x_i + c_i + Σ_j A_ij · g_j · h(x_j; b_i). Calling it gives the production, all but the −x_i.

    Args:
        n_genes: the length of a state x.
        response: h; see ``rids_torch.nn.response`` for what it must offer.
        regulators: positions of the genes that may regulate. A has a column for these alone. Default: all.
        targets: positions of the genes that A has a row for. Default: all.
        mask: [targets, regulators], false where an edge is forbidden. No gene regulates itself.
        b: one per target ``"gene"``, one ``"shared"`` by all, or ``"fixed"`` at its starting value.
        initial_b: where b starts. Default: the response's ``initial_b``.
        basal_rate: whether c is a parameter, or zero.
        nonnegative: whether to forbid repression.
        tau: where each target's time constant τ starts: one number, or one for each. Default: τ is 1 and no parameter.

    Attributes:
        A: [targets, regulators], starting at zero.
        gain: g, [regulators], a constant that starts at one. It evens out how strongly regulators are penalised.
    """

    regulators: Tensor
    targets: Tensor
    mask: Tensor
    gain: Tensor
    log_tau: nn.Parameter | None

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
    ) -> None:
        super().__init__()
        if b not in ("gene", "shared", "fixed"):
            raise InputError(f"b must be 'gene', 'shared' or 'fixed', not {b!r}")
        if not isinstance(response, nn.Module):
            raise InputError(f"response must be an instance of torch.nn.Module, such as Hill(), not {response!r}")
        self.n_genes, self.response, self.nonnegative = n_genes, response, nonnegative
        self.order: int | None = None
        self.register_buffer("regulators", _positions(regulators, n_genes, "regulators"))
        self.register_buffer("targets", _positions(targets, n_genes, "targets"))
        allowed = self.targets[:, None] != self.regulators[self.columns]
        if mask is not None and mask.shape != allowed.shape:
            raise InputError(f"mask has shape {tuple(mask.shape)}, not {tuple(allowed.shape)} (targets, regulators)")
        self.register_buffer("mask", allowed if mask is None else allowed & mask.to(allowed))
        self.register_buffer("gain", torch.ones(len(self.regulators)))
        self.A = nn.Parameter(torch.zeros(allowed.shape))
        start = torch.tensor(starting_b(response, initial_b), dtype=torch.get_default_dtype())
        curves = len(self.targets) if b == "gene" else 1
        log_b = start.log().repeat(curves, 1)
        learns_b = b != "fixed" and log_b.numel() > 0
        self.log_b = nn.Parameter(log_b, requires_grad=learns_b)
        self.basal_rate = nn.Parameter(torch.zeros(len(self.targets)), requires_grad=basal_rate)
        self.register_parameter("log_tau", None if tau is None else nn.Parameter(_log_tau(tau, len(self.targets))))

    @property
    def columns(self) -> Tensor:
        """The place among the regulators that each column of A stands for."""
        return torch.arange(len(self.regulators), device=self.regulators.device)

    @property
    def tau(self) -> Tensor:
        """[targets], positive. It sets how fast a gene follows its production, and leaves steady states alone."""
        log_tau = getattr(self, "log_tau", None)  # a network that an earlier release pickled lacks it
        return torch.ones_like(self.basal_rate) if log_tau is None else log_tau.exp()

    @property
    def b(self) -> Tensor:
        """[targets, shape parameters], positive."""
        return self.log_b.exp().expand(len(self.targets), -1)

    @property
    def weight(self) -> Tensor:
        """A as it acts: masked entries are zero and get no gradient, whatever the optimiser."""
        signed = self.A.masked_fill(self.A < 0, 0) if self.nonnegative else self.A
        return signed * self.mask

    @property
    def shares_curve(self) -> bool:
        """Whether one curve h serves every target."""
        return len(self.log_b) == 1 or self.log_b.shape[1] == 0

    def forward(self, x: Tensor) -> Tensor:
        """[..., genes] → [..., targets]."""
        if x.shape[-1] != self.n_genes:
            raise InputError(f"x has shape {tuple(x.shape)}, but its last axis must list the {self.n_genes} genes")
        inputs = x[..., self.regulators].reshape(-1, len(self.regulators))
        production = self.regulation(inputs, self.weight).T + self.basal_rate  # [samples, targets]
        return production.reshape(*x.shape[:-1], len(self.A))

    def features(self, inputs: Tensor, b: Tensor) -> Tensor:
        """g · h: inputs [samples, regulators] and b [curves, shape parameters] → [curves, samples, regulators]."""
        return (self.response(inputs[None], b[:, None, None]) * self.gain).expand(len(b), -1, -1)

    def regulation(self, inputs: Tensor, weight: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Σ_j weight_ij · g_j · h(x_j; b_i) as [rows, samples], where ``weight`` holds the given rows of A."""
        return self.regulation_of(inputs, rows)(weight)

    def regulation_of(
        self, inputs: Tensor, rows: Tensor | slice = slice(None), *, centre: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """``regulation`` as a function of the weight alone, for many calls at one b.

        ``centre`` takes out the mean over the samples before the sum, where it would drown small changes in rounding.
        """

        def curves(b: Tensor) -> Tensor:
            features = self.features(inputs, b)
            return features - features.detach().mean(1, keepdim=True) if centre else features

        if self.shares_curve:
            features = curves(self.log_b[:1].exp())[0].T
            return lambda weight: weight @ features
        if self.order is not None:
            nodes, mixture = reference_curves(self.log_b, self.order)
            features = curves(nodes).flatten(0, 1).T  # [regulators, nodes × samples]
            mixture = mixture[rows, :, None]  # [rows, nodes, 1]

            def interpolated(weight: Tensor) -> Tensor:
                at_nodes = (weight @ features).view(len(weight), len(nodes), -1)
                return (mixture * at_nodes).sum(1)

            return interpolated

        def direct(a: Tensor, b: Tensor) -> Tensor:
            return (curves(b) @ a[:, :, None])[:, :, 0]

        def in_blocks(weight: Tensor) -> Tensor:
            if len(weight) <= size:
                return direct(weight, b)
            blocks = zip(weight.split(size), b.split(size), strict=True)
            return torch.cat([checkpoint(direct, *block, use_reentrant=False) for block in blocks])

        entries_per_row = max(1, inputs.numel())
        size = max(1, _BLOCK // entries_per_row)
        b = self.b[rows]
        return in_blocks

    def interpolate(self, x: Tensor, tolerance: float = 1e-4) -> None:
        """Speed up per-gene b by interpolating h between a few values of b, for levels in the range of ``x``.

        The error is checked now, so call this again as b spreads. Where ``tolerance`` (a share of the curve's range)
        cannot be met, and until the first call, h is evaluated directly.
        """
        if not self.shares_curve:
            even = torch.linspace(0, 1, _CHECKED_LEVELS, dtype=x.dtype, device=x.device)
            levels = x.amin() + (x.amax() - x.amin()) * even**2  # closer together at low levels, where h bends most
            self.order = lowest_order(self.response, self.log_b, levels, tolerance)

    def parameter_groups(self, rho: float | Tensor, gamma: float | Tensor) -> list[dict[str, Any]]:
        """Groups for ``ProximalAdam``: A with its penalties and constraint, then everything else that trains."""
        others = [p for p in self.parameters() if p.requires_grad and p is not self.A]
        sparse = {"params": [self.A], "rho": rho, "gamma": gamma, "nonnegative": self.nonnegative, "rowwise": True}
        return [sparse, {"params": others}] if others else [sparse]


def _log_tau(given: float | Sequence[float] | Tensor, targets: int) -> Tensor:
    tau = torch.as_tensor(given, dtype=torch.get_default_dtype(), device="cpu").detach()
    if isinstance(given, bool) or tau.shape not in ((), (targets,)) or not ((tau > 0) & tau.isfinite()).all():
        raise InputError(f"tau must be a positive number, or one for each of the {targets} targets")
    return tau.log().expand(targets).clone()


def _positions(given: Sequence[int] | Tensor | None, n_genes: int, name: str) -> Tensor:
    try:
        positions = torch.arange(n_genes) if given is None else torch.as_tensor(given, device="cpu").clone()
    except (TypeError, ValueError):  # such as names
        positions = torch.empty(0)
    listed = positions.ndim == 1 and len(positions) > 0 and positions.dtype in (torch.int32, torch.int64)
    in_range = listed and positions.min() >= 0 and positions.max() < n_genes
    if not in_range or len(positions.unique()) < len(positions):
        raise InputError(f"{name} must list one or more distinct gene positions from 0 to {n_genes - 1}")
    return positions.long()


def starting_b(response: nn.Module, given: Sequence[float] | None) -> tuple[float, ...]:
    """``given``, once checked against the response, or else the response's own."""
    own = tuple(getattr(response, "initial_b", ()))
    values = own if given is None else tuple(given)
    if len(values) != len(own) or not all(value > 0 for value in values):
        raise InputError(f"{type(response).__name__} takes {len(own)} positive value(s) of b, not {values}")
    return values
