"""Adam with an exact proximal step."""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rids_torch.compat import public
from rids_torch.errors import InputError
from rids_torch.nn.loss import check_penalties

_TENSOR_OPTIONS = ("rho", "gamma", "scale")  # which follow their parameter to its device


@public
class ProximalAdam(torch.optim.Optimizer):
    """Adam with a proximal step, which minimises f + ρ‖a‖₁ + γ‖a‖₂ over each row a of a parameter.

    Each step is one of Adam (Kingma and Ba, 2015) on f, and then the proximal map of the sparse-group lasso penalty
    (Simon, Friedman, Hastie and Tibshirani, 2013). Back-propagate f alone. The map leaves exact zeros. It is taken in
    the metric of Adam's step, since any other would minimise another objective. ``Network.parameter_groups`` sets the
    groups up.

    Adam divides by the size of the gradient, so the penalties of a row with little or none would erase it at once. Two
    guards prevent that. A row whose gradient is all zero counts as outside the mini-batch: its weights, moments and
    step count stay as they are. And the penalties move a row by about ``lr`` a step at most. So for mini-batches over
    genes, sum f over the genes of the batch, without rescaling it: each row then trains as it would in the full batch.
    The sparse gradient of an embedding works too, and only its rows are touched.

    Args:
        params: parameters, or groups that override the options below.
        lr: the learning rate, which is about the length of a step.
        betas: the decay rates of the first and second moments.
        eps: keeps the step finite where the gradient vanishes.
        rho: the weight of the L1 penalty: a number, or a tensor that broadcasts against the parameter.
        gamma: the weight of the L2 penalty: a number, or one per row as [rows, 1]. It needs ``rowwise``.
        nonnegative: keep the parameter at or above zero.
        rowwise: keep one second moment per row (the last axis), so that ``lr`` is the length of a row's step.
        scale: multiplies ``lr``; a tensor of shape [rows, 1] gives each row its own learning rate.
        guarded: whether the two guards apply. Turn them off only where every row is in every step and ``scale``
            controls the steps. A group without penalties needs none, and is plain Adam.

    Example:
        The lasso shrinks a large coefficient by ρ, and sets a small one to exactly zero:

        >>> a, y = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.1])
        >>> optimizer = rt.ProximalAdam([a], rho=0.5)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     ((a - y).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> round(a[0].item(), 2), a[1].item()
        (1.5, 0.0)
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
        """Check a group's options, and add it to the optimiser.

        Args:
            param_group: ``params``, and any options in which the group differs from the optimiser's defaults.

        Example:
            >>> optimizer = rt.ProximalAdam([torch.zeros(3, requires_grad=True)])
            >>> optimizer.add_param_group({"params": [torch.zeros(2, requires_grad=True)], "rho": 0.1})
            >>> len(optimizer.param_groups)
            2
        """
        options = self.defaults | param_group
        check_penalties(options["rho"], options["gamma"])
        if not isinstance(options["lr"], Tensor) and not options["lr"] >= 0:
            raise InputError(f"lr must be zero or more, not {options['lr']}")
        if not all(0 <= beta < 1 for beta in options["betas"]):
            raise InputError(f"betas must be at least 0 and below 1, not {options['betas']}")
        if _is_active(options["gamma"]) and not options["rowwise"]:
            raise InputError("gamma needs rowwise=True: a row's norm has no exact proximal map under per-entry steps")
        unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)  # the wrapper is slow: it imports the compiler

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take an Adam step and then a proximal step, on every parameter that has a gradient.

        Args:
            closure: a function that computes f, back-propagates it and returns it.

        Returns:
            What ``closure`` returned, or None without one.

        Example:
            >>> a = torch.ones(1, requires_grad=True)
            >>> a.sum().backward()
            >>> rt.ProximalAdam([a], lr=0.1, rho=0.5).step()
            >>> a.detach()
            tensor([0.8500])
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    update = _update_sparse if parameter.grad.is_sparse else _update
                    update(parameter, parameter.grad, self._state_of(parameter, group), group)
        return loss

    def _state_of(self, parameter: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        state = self.state[parameter]
        if not state:
            squares = parameter[..., :1] if group["rowwise"] and parameter.ndim else parameter
            state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(squares))
        return state


def _update(parameter: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    moved = {
        name: group[name].to(parameter.device) for name in _TENSOR_OPTIONS if _is_elsewhere(group[name], parameter)
    }
    group.update(moved)
    square = gradient.norm(dim=-1, keepdim=True).square() if group["rowwise"] else gradient.square()
    penalised = _is_active(group["rho"]) or _is_active(group["gamma"])
    counted_by_row = isinstance(state["step"], Tensor)  # stays so if a schedule takes the penalties to zero
    adam_step = _guarded_adam_step if counted_by_row or (penalised and group["guarded"]) else _adam_step
    step_size = adam_step(parameter, gradient, square, state, group)
    _proximal_step(parameter, step_size, group)


def _is_elsewhere(option: float | Tensor, parameter: Tensor) -> bool:
    return isinstance(option, Tensor) and option.device != parameter.device


def _update_sparse(parameter: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    """Apply ``_update`` to the rows of a sparse gradient, such as an embedding's, at the cost of those rows alone."""
    gradient = gradient.coalesce()
    rows = gradient.indices()[0]
    if not isinstance(state["step"], Tensor):
        state["step"] = torch.full_like(parameter[:, :1], state["step"], dtype=torch.long)

    def of_rows(value: Any) -> Any:
        by_row = isinstance(value, Tensor) and value.ndim == 2 and len(value) == len(parameter)
        return value.to(rows.device)[rows] if by_row else value

    row_values, row_state = parameter[rows], {name: of_rows(value) for name, value in state.items()}
    _update(row_values, gradient.values(), row_state, {name: of_rows(value) for name, value in group.items()})
    parameter[rows] = row_values
    for name, value in row_state.items():
        state[name][rows] = value.to(state[name].device)


def _adam_step(
    parameter: Tensor, gradient: Tensor, square: Tensor, state: dict[str, Any], group: dict[str, Any]
) -> Tensor:
    """Take Adam's step. Return the step size that multiplied the gradient, which is the metric of the proximal map."""
    beta1, beta2 = group["betas"]
    state["step"] += 1
    exp_avg = state["exp_avg"].lerp_(gradient, 1 - beta1)
    exp_avg_sq = state["exp_avg_sq"].lerp_(square, 1 - beta2)
    bias_correction1, bias_correction2 = 1 - beta1 ** state["step"], 1 - beta2 ** state["step"]
    rms = (exp_avg_sq / bias_correction2).sqrt()
    step_size = group["lr"] * group["scale"] / (rms + group["eps"])
    parameter.addcmul_(exp_avg, step_size, value=-1 / bias_correction1)
    return step_size


def _guarded_adam_step(
    parameter: Tensor, gradient: Tensor, square: Tensor, state: dict[str, Any], group: dict[str, Any]
) -> Tensor:
    """Take Adam's step on the rows that have a gradient, with a bounded step size. Other rows get a size of zero."""
    beta1, beta2 = group["betas"]
    in_batch = (gradient != 0).any(dim=-1, keepdim=True)  # [rows, 1]
    if isinstance(state["step"], Tensor):
        state["step"] = state["step"].to(in_batch.device)  # load_state_dict leaves a count where it was loaded
    state["step"] = state["step"] + in_batch.long()
    weight = in_batch.to(gradient.dtype)
    exp_avg = state["exp_avg"].lerp_(gradient, weight * (1 - beta1))
    exp_avg_sq = state["exp_avg_sq"].lerp_(square, weight * (1 - beta2))

    dtype = torch.promote_types(gradient.dtype, torch.float32)  # half precision would round the betas to 1
    steps = state["step"].clamp(min=1).to(dtype)
    bias_correction1, bias_correction2 = 1 - beta1**steps, 1 - beta2**steps
    rms = (exp_avg_sq / bias_correction2).sqrt()
    # At an optimum the gradient balances the penalties, so it is at least their slope and this floor has no effect.
    rms = torch.maximum(rms, _penalty_slope(parameter, group))
    step_size = group["lr"] * group["scale"] / (rms + group["eps"])
    step_size = torch.where(in_batch, step_size, 0.0)
    parameter.addcmul_(exp_avg, step_size / bias_correction1, value=-1)
    return step_size


def _penalty_slope(parameter: Tensor, group: dict[str, Any]) -> Tensor:
    """Return the size of the penalties' gradient, per entry or, with ``rowwise``, per row (within a factor of √2)."""
    l1 = torch.where(parameter != 0, group["rho"], torch.zeros_like(parameter))
    l1 = l1.nan_to_num(posinf=0.0)  # an infinite ρ forbids its entry outright, and must not stall the others
    if not group["rowwise"]:
        return l1
    return (l1.square().sum(dim=-1, keepdim=True) + group["gamma"] ** 2).sqrt()


def _proximal_step(parameter: Tensor, step_size: Tensor, group: dict[str, Any]) -> None:
    """Apply the proximal map: soft-threshold each entry by step size · ρ, then each row's norm by step size · γ."""
    if group["nonnegative"] or _is_active(group["rho"]):
        threshold = (step_size * group["rho"]).nan_to_num(nan=0.0, posinf=torch.inf)  # NaN is no step at an infinite ρ
        if group["nonnegative"]:
            parameter.sub_(threshold).clamp_(min=0)
        else:
            parameter.sub_(parameter.clamp(-threshold, threshold))
    if _is_active(group["gamma"]):
        row_norm = parameter.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(parameter.dtype).tiny)
        shrinkage = 1 - step_size * group["gamma"] / row_norm
        parameter.mul_(shrinkage.clamp(min=0))


def _is_active(penalty: float | Tensor) -> bool:
    """Return whether a penalty may be nonzero. A tensor counts as such unread, since reading would stall a GPU."""
    return isinstance(penalty, Tensor) or penalty != 0
