"""AdamW, with orthogonalised steps for the hidden layers' matrices."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_SQUARE_MOMENTUM = 0.98
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # the polynomial that brings singular values near to 1
_NEWTON_SCHULZ_STEPS = 4
# The root mean square of a typical step of Adam's. Muon's are scaled to it, so one learning rate serves both.
_ADAM_STEP_SIZE = 0.2


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024) in groups that set `matrices`, and AdamW in the others.

    torch's own Muon computes in bfloat16, which most CPUs emulate slowly. The tensors here are small, so
    those of a group are updated together, as one.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr, "weight_decay": 0.0, "matrices": False})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                if group["lr"] > 0 and any(p.grad is not None for p in group["params"]):
                    self._update(group)
        return loss

    def _update(self, group: dict[str, Any]) -> None:
        alike: dict[Any, list[Tensor]] = defaultdict(list)
        for p in group["params"]:
            alike[p.shape if group["matrices"] else None].append(p)
        for params in alike.values():
            grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in params]
            state = self.state[params[0]]
            if group["matrices"]:
                steps = list(_muon(torch.stack(grads), state))
            else:
                joined = _adam(torch.cat([grad.flatten() for grad in grads]), state)
                steps = [
                    x.view_as(p)
                    for x, p in zip(joined.split([p.numel() for p in params]), params, strict=True)
                ]
            if group["weight_decay"]:
                torch._foreach_mul_(params, 1 - group["lr"] * group["weight_decay"])
            torch._foreach_add_(params, steps, alpha=-group["lr"])


def _adam(grad: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
    state["count"] += 1
    mean = state["mean"].lerp_(grad, 1 - _MOMENTUM) / (1 - _MOMENTUM ** state["count"])
    square = state["square"].lerp_(grad.square(), 1 - _SQUARE_MOMENTUM) / (
        1 - _SQUARE_MOMENTUM ** state["count"]
    )
    return mean.div_(square.sqrt_().add_(1e-8))


def _muon(grads: Tensor, state: dict[str, Any]) -> Tensor:
    """Steps for `(matrix, row, column)` gradients."""
    if not state:
        state["mean"] = torch.zeros_like(grads)
    x = grads.lerp(state["mean"].lerp_(grads, 1 - _MOMENTUM), _MOMENTUM)
    tall = x.shape[1] > x.shape[2]
    x = (x.mT if tall else x) / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=1e-12)
    # Each step multiplies x by a polynomial of its Gram matrix, so the steps need only that small matrix.
    linear, cubic, quintic = _NEWTON_SCHULZ
    gram, product = x @ x.mT, None
    for step in range(_NEWTON_SCHULZ_STEPS):
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        factor.diagonal(0, 1, 2).add_(linear)
        product = factor if product is None else factor @ product
        if step + 1 < _NEWTON_SCHULZ_STEPS:
            gram = factor @ gram @ factor
    x = product @ x
    return (x.mT if tall else x) * (_ADAM_STEP_SIZE * max(grads.shape[1:]) ** 0.5)
