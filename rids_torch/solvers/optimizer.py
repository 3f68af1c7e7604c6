"""Adam with an exact proximal step."""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from rids_torch.errors import InputError
from rids_torch.model.loss import check_penalties


class ProximalAdam(torch.optim.Optimizer):
    """Minimise f + ρ‖a‖₁ + γ‖a‖₂ over each row a: an Adam step on f, then the proximal map of the two penalties.

    Back-propagate f alone. The map leaves exact zeros. It is taken in the metric of Adam's own step, since any other
    would minimise another objective. ``Network.parameter_groups`` sets the groups up.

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
    ) -> None:
        penalties = {"rho": rho, "gamma": gamma, "nonnegative": nonnegative}
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, "rowwise": rowwise, "scale": scale} | penalties)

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
                    self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        square = gradient.norm(dim=-1, keepdim=True).square() if group["rowwise"] else gradient.square()
        state, (beta1, beta2) = self.state[parameter], group["betas"]
        if not state:
            state.update(step=0, exp_avg=torch.zeros_like(gradient), exp_avg_sq=torch.zeros_like(square))
        state["step"] += 1
        mean, spread = state["exp_avg"].lerp_(gradient, 1 - beta1), state["exp_avg_sq"].lerp_(square, 1 - beta2)
        length = group["lr"] * group["scale"] / ((spread / (1 - beta2 ** state["step"])).sqrt() + group["eps"])
        parameter.addcmul_(mean, length, value=-1 / (1 - beta1 ** state["step"]))
        if group["nonnegative"]:
            parameter.sub_(length * group["rho"]).clamp_(min=0)
        elif _acts(group["rho"]):
            threshold = length * group["rho"]
            parameter.sub_(parameter.clamp(-threshold, threshold))
        if _acts(group["gamma"]):
            size = parameter.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(parameter.dtype).tiny)
            parameter.mul_((1 - length * group["gamma"] / size).clamp(min=0))


def _acts(penalty: float | Tensor) -> bool:
    """Looks at no tensor's value, which would stall a GPU."""
    return isinstance(penalty, Tensor) or penalty != 0
