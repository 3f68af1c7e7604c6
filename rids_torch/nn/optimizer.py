"""Adam with an exact proximal step."""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rids_torch.errors import InputError
from rids_torch.nn.loss import check_penalties


class ProximalAdam(torch.optim.Optimizer):
    """Minimise f + ρ‖a‖₁ + γ‖a‖₂ over each row a: an Adam step on f, then the proximal map of the two penalties.

    Back-propagate f alone. The map leaves exact zeros. It is taken in the metric of Adam's own step, since any other
    would minimise another objective. ``Network.parameter_groups`` sets the groups up.

    Adam divides by the size of the gradient, so the penalties of a row with little or none would erase it at once. Two
    guards prevent that. A row whose gradient is all zero counts as outside the mini-batch: its weights, moments and
    count of steps wait. And the penalties move a row by about ``lr`` a step at most. So for mini-batches over genes,
    sum f over the genes of the batch, without rescaling it: each row then trains as it would in the full batch.
    The sparse gradient of an embedding works too, and only its rows are touched.

    Args:
        params: parameters, or groups that override the options below.
        lr: the length of a step.
        betas: the decay of the first and second moments.
        eps: keeps the step finite where the gradient vanishes.
        rho: a number, or a tensor that broadcasts against the parameter.
        gamma: a number, or one per row as [rows, 1]. It needs ``rowwise``.
        nonnegative: keep the parameter at or above zero.
        rowwise: keep one second moment per row (the last axis), so that ``lr`` is the length of a row's step.
        scale: multiplies ``lr``; a tensor of shape [rows, 1] gives each row a step of its own.
        guarded: whether the two guards apply. Turn them off only where every row is in every step and ``scale``
            controls the steps. A group without penalties needs none, and is plain Adam.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.05,
        betas: tuple[float, float] = (0.8, 0.99),
        eps: float = 1e-12,
        *,
        rho: float | Tensor = 0.0,
        gamma: float | Tensor = 0.0,
        nonnegative: bool = False,
        rowwise: bool = False,
        scale: float | Tensor = 1.0,
        guarded: bool = True,
    ) -> None:
        steps = {"lr": lr, "betas": betas, "eps": eps, "rowwise": rowwise, "scale": scale, "guarded": guarded}
        penalties = {"rho": rho, "gamma": gamma, "nonnegative": nonnegative}
        super().__init__(params, steps | penalties)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):  # a state that an earlier release saved lacks the option
            group.setdefault("guarded", self.defaults.get("guarded", True))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        options = self.defaults | param_group
        check_penalties(options["rho"], options["gamma"])
        if not isinstance(options["lr"], Tensor) and not options["lr"] >= 0:
            raise InputError(f"lr must be zero or more, not {options['lr']}")
        if not all(0 <= beta < 1 for beta in options["betas"]):
            raise InputError(f"betas must be at least 0 and below 1, not {options['betas']}")
        if _acts(options["gamma"]) and not options["rowwise"]:
            raise InputError("gamma needs rowwise=True: a row's norm has no exact proximal map under per-entry steps")
        unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)  # the wrapper is slow: it imports the compiler

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    update = _update_rows if parameter.grad.is_sparse else _update
                    update(parameter, parameter.grad, self._state_of(parameter, group), group)
        return loss

    def _state_of(self, parameter: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        state = self.state[parameter]
        if not state:
            squares = parameter[..., :1] if group["rowwise"] and parameter.ndim else parameter
            state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(squares))
        return state


def _update(parameter: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    square = gradient.norm(dim=-1, keepdim=True).square() if group["rowwise"] else gradient.square()
    penalised = _acts(group["rho"]) or _acts(group["gamma"])
    counted_by_row = isinstance(state["step"], Tensor)  # stays so if a schedule takes the penalties to zero
    descend = _descend_guarded if counted_by_row or (penalised and group["guarded"]) else _descend
    length = descend(parameter, gradient, square, state, group)
    _shrink(parameter, length, group)


def _update_rows(parameter: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    """For the sparse gradient of an embedding: the same step, at the cost of its rows alone."""
    gradient = gradient.coalesce()
    rows = gradient.indices()[0]
    if not isinstance(state["step"], Tensor):
        state["step"] = torch.full_like(parameter[:, :1], state["step"], dtype=torch.long)

    def of_rows(value: Any) -> Any:
        by_row = isinstance(value, Tensor) and value.ndim == 2 and len(value) == len(parameter)
        return value.to(rows.device)[rows] if by_row else value

    own, own_state = parameter[rows], {name: of_rows(value) for name, value in state.items()}
    _update(own, gradient.values(), own_state, {name: of_rows(value) for name, value in group.items()})
    parameter[rows] = own
    for name, value in own_state.items():
        state[name][rows] = value.to(state[name].device)


def _descend(
    parameter: Tensor, gradient: Tensor, square: Tensor, state: dict[str, Any], group: dict[str, Any]
) -> Tensor:
    """Take Adam's step. Gives what the gradient was multiplied by, which is the metric of the proximal map."""
    beta1, beta2 = group["betas"]
    state["step"] += 1
    mean = state["exp_avg"].lerp_(gradient, 1 - beta1)
    spread = state["exp_avg_sq"].lerp_(square, 1 - beta2)
    # Both averages start at zero, and are corrected for the share of them that is still that start.
    mean_filled, spread_filled = 1 - beta1 ** state["step"], 1 - beta2 ** state["step"]
    typical = (spread / spread_filled).sqrt()
    length = group["lr"] * group["scale"] / (typical + group["eps"])
    parameter.addcmul_(mean, length, value=-1 / mean_filled)
    return length


def _descend_guarded(
    parameter: Tensor, gradient: Tensor, square: Tensor, state: dict[str, Any], group: dict[str, Any]
) -> Tensor:
    """``_descend`` for the rows that have a gradient, with a bound on the length. Other rows get a length of zero."""
    beta1, beta2 = group["betas"]
    present = (gradient != 0).any(dim=-1, keepdim=True)  # [rows, 1]
    if isinstance(state["step"], Tensor):
        state["step"] = state["step"].to(present.device)  # load_state_dict leaves a count where it was loaded
    state["step"] = state["step"] + present.long()
    weight = present.to(gradient.dtype)
    mean = state["exp_avg"].lerp_(gradient, weight * (1 - beta1))
    spread = state["exp_avg_sq"].lerp_(square, weight * (1 - beta2))

    exact_enough = torch.promote_types(gradient.dtype, torch.float32)  # half precision would round the betas to 1
    steps = state["step"].clamp(min=1).to(exact_enough)
    mean_filled, spread_filled = 1 - beta1**steps, 1 - beta2**steps
    typical = (spread / spread_filled).sqrt()
    # At an optimum the gradient balances the penalties, so it is at least their slope and this floor is idle.
    typical = torch.maximum(typical, _penalty_slope(parameter, group))
    length = group["lr"] * group["scale"] / (typical + group["eps"])
    length = torch.where(present, length, 0.0)
    parameter.addcmul_(mean, length / mean_filled, value=-1)
    return length


def _penalty_slope(parameter: Tensor, group: dict[str, Any]) -> Tensor:
    """How hard the penalties pull on each entry or, with ``rowwise``, on each row (to within a factor of √2)."""
    l1 = torch.where(parameter != 0, group["rho"], torch.zeros_like(parameter))
    l1 = l1.nan_to_num(posinf=0.0)  # an infinite ρ forbids its entry outright, and must not stall the others
    if not group["rowwise"]:
        return l1
    return (l1.square().sum(dim=-1, keepdim=True) + group["gamma"] ** 2).sqrt()


def _shrink(parameter: Tensor, length: Tensor, group: dict[str, Any]) -> None:
    """The proximal map: each entry toward zero by length · ρ, then each row by length · γ."""
    if group["nonnegative"] or _acts(group["rho"]):
        threshold = (length * group["rho"]).nan_to_num(nan=0.0, posinf=torch.inf)  # NaN is no step at an infinite ρ
        if group["nonnegative"]:
            parameter.sub_(threshold).clamp_(min=0)
        else:
            parameter.sub_(parameter.clamp(-threshold, threshold))
    if _acts(group["gamma"]):
        size = parameter.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(parameter.dtype).tiny)
        kept = 1 - length * group["gamma"] / size
        parameter.mul_(kept.clamp(min=0))


def _acts(penalty: float | Tensor) -> bool:
    """Looks at no tensor's value, which would stall a GPU."""
    return isinstance(penalty, Tensor) or penalty != 0
