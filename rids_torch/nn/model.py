"""All that a fit predicts with, as one module."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.compat import public
from rids_torch.errors import InputError
from rids_torch.nn.dynamics import SteadyState, steady_state
from rids_torch.nn.indirect import IndirectEffects
from rids_torch.nn.network import Network
from rids_torch.nn.response import level_off

_CONTROL_STEP = 0.1  # of the learning rate, since a control is known to a small part of its gene's range


@public
class Model(nn.Module):
    """The steady states under perturbations: x = control + trust · the network's change + indirect effects.

    The network starts from the control of each row's context, and its basal rates are offset so that this control is a
    steady state. ``Result.to_model`` gives the model of a fit.

    Args:
        network: an ``rt.Network`` with a row for every gene.
        controls: [contexts, genes], the unperturbed levels. They become a parameter.
        indirect: the term for what the network misses. Default: the network counts in full, and nothing is added.
        headroom: [genes], how far above 1 a level may be predicted. Default: there is no cap.
        doubt: shaped like A, the share of each edge that does not count when its regulator is clamped. A fit sets it to
            one less the edge's probability where the study never perturbed the regulator, which may then only be
            correlated with the true one.

    Attributes:
        network, controls, indirect: as above.

    Example:
        >>> model = rt.Model(rt.Network(2, rt.Linear()), controls=torch.ones(1, 2))
        >>> _ = torch.nn.init.constant_(model.network.A, 0.5)
        >>> model(torch.tensor([[0.0, torch.nan]])).x.detach().round(decimals=2)
        tensor([[0.0000, 0.5000]])
    """

    headroom: Tensor | None
    doubt: Tensor | None

    def __init__(
        self,
        network: Network,
        controls: Tensor,
        indirect: IndirectEffects | None = None,
        headroom: Tensor | None = None,
        doubt: Tensor | None = None,
    ) -> None:
        super().__init__()
        if controls.ndim != 2 or controls.shape[1] != network.n_genes:
            raise InputError(f"controls has shape {tuple(controls.shape)}, not (contexts, {network.n_genes} genes)")
        self.network, self.indirect = network, indirect
        self.controls = nn.Parameter(controls.detach().to(network.A, copy=True))
        self.register_buffer("headroom", headroom)
        self.register_buffer("doubt", doubt)

    def forward(
        self,
        clamp: Tensor,
        context: Tensor | Sequence[int] | int = 0,
        *,
        network_only: bool = False,
        offset: Tensor | None = None,
        **limits: Any,
    ) -> SteadyState:
        """Predict a batch of steady states, differentiably in every parameter and in ``clamp``.

        Args:
            clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
            context: the index of a row of ``controls``, for all rows or for each.
            network_only: give what A, b and τ alone say.
            offset: [batch, genes], added to the basal rates.
            **limits: ``tolerance``, ``max_time`` and ``step``, as for ``steady_state``.

        Returns:
            The levels ``x``, [batch, genes], with the flags of the network's steady states.

        Example:
            >>> examples = result.examples(study.expression)
            >>> result.to_model()(examples.clamps, examples.contexts)
            <SteadyState: 10 × 12 genes, 10 settled, 0 diverged>
        """
        if clamp.ndim != 2 or clamp.shape[1] != self.network.n_genes:
            raise InputError(f"clamp has shape {tuple(clamp.shape)}, not (batch, {self.network.n_genes} genes)")
        clamp = clamp.to(self.controls)
        context = _indices(context, clamp)
        offset = self._offset(clamp, context, network_only) + (0 if offset is None else offset)
        held = clamp if network_only else self._held(clamp, context)
        steady = steady_state(self.network, self.controls[context], held, offset=offset, **limits)
        return steady if network_only else steady._replace(x=self.complete(steady.x, clamp, context))

    def complete(
        self, x: Tensor, clamp: Tensor, context: Tensor | Sequence[int] | int = 0, phased_in: Tensor | float = 1.0
    ) -> Tensor:
        """Turn the network's levels into the whole prediction: weigh them, add the indirect effects, and cap the sum.

        With this, one solution of the steady states serves a loss on the network alone and a loss on the whole.

        Args:
            x: [..., batch, genes], the levels that the network alone reached.
            clamp, context: as for ``forward``.
            phased_in: the share of the indirect effects that is added, which is less than 1 early in a time course.

        Returns:
            Levels of the same shape.

        Example:
            >>> model, clamps = result.to_model(), result.examples(study.expression).clamps
            >>> whole = model.complete(model(clamps, network_only=True).x, clamps)
            >>> torch.allclose(whole, model(clamps).x, atol=1e-3)
            True
        """
        clamp = clamp.to(self.controls)
        context = _indices(context, clamp)
        if self.indirect is not None:
            control, trust = self.controls[context], self.indirect._bounded_trust().to(x)
            x = control + trust * (x - control) + phased_in * self.indirect(clamp, control, context)
        if self.headroom is not None:
            x = level_off(x, self.headroom)
        return torch.where(clamp.isnan(), x, clamp)

    def parameter_groups(self, rho: float | Tensor, gamma: float | Tensor = 0.0) -> list[dict[str, Any]]:
        """Return the parameter groups for ``ProximalAdam``, with steps in proportion to each part's scale.

        Args:
            rho, gamma: the penalties on A, as for ``Network.parameter_groups``.

        Returns:
            The network's groups, then those of the controls and of the indirect effects.

        Example:
            >>> len(rt.ProximalAdam(result.to_model().parameter_groups(rho=0.1), lr=0.01).param_groups)
            5
        """
        groups = self.network.parameter_groups(rho, gamma)
        for group in groups:  # the controls decide the basal rates, whose gradient is mere rounding
            group["params"] = [parameter for parameter in group["params"] if parameter is not self.network.basal_rate]
        groups.append({"params": [self.controls], "scale": _CONTROL_STEP})
        if (indirect := self.indirect) is not None:
            groups.append({"params": [indirect.trust, indirect.weights, indirect.mean_response]})
            # Every dual enters every prediction, so their steps add up.
            groups.append({"params": [indirect.duals], "scale": 1 / max(len(indirect.duals), 1)})
        return groups

    def _held(self, clamp: Tensor, context: Tensor | int) -> Tensor:
        """Return the clamp that the network is given."""
        context = _indices(context, clamp)
        return clamp if self.indirect is None else self.indirect._trusted_clamp(clamp, self.controls[context], context)

    def _offset(self, clamp: Tensor, context: Tensor | int, network_only: bool = False) -> Tensor:
        """Return what is added to the basal rates: what makes the control steady, less the doubtful edges' effect."""
        context, network = _indices(context, clamp), self.network
        offset = (self.controls - network(self.controls))[context]
        if self.doubt is None or network_only:
            return offset
        control = self.controls[context]
        of_doubtful_edges = network._regulation_by(network.weight * self.doubt)
        perturbed = torch.where(clamp.isnan(), control, clamp)
        before, after = (of_doubtful_edges(levels[:, network.regulators]).T for levels in (control, perturbed))
        return offset - (after - before)


def _indices(context: Tensor | Sequence[int] | int, clamp: Tensor) -> Tensor:
    """Return a context for each row of ``clamp``."""
    return torch.as_tensor(context, device=clamp.device).expand(len(clamp))
