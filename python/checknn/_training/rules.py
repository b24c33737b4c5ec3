"""Says what an optimizer's step must do, where parities can verify that."""

from typing import Any

from torch import Tensor
from torch.optim import SGD, Optimizer

from .. import _C

Rule = _C.SgdRule | _C.AdamRule | _C.UnknownRule


def _is_narrow(setting: object, parameter: Tensor) -> bool:
    """Whether arithmetic on a setting would be rounded more coarsely than the rule allows for."""
    if isinstance(setting, Tensor):
        return setting.element_size() < parameter.element_size()
    return not isinstance(setting, int | float)  # NumPy's float32, say.


def rule_for(
    optimizer: Optimizer,
    kind: type | None,
    group: dict[str, Any],
    parameter: Tensor,
    step: float,
    is_compiled: bool,
) -> Rule:
    """``kind`` is SGD or Adam, if the optimizer's step is theirs."""
    by_operators = _C.UnknownRule(
        f"a step of {type(optimizer).__name__} that is compiled or has kernels of its own"
    )
    if kind is None or group.get("differentiable"):
        return by_operators
    names = ("momentum", "dampening") if kind is SGD else ("eps",)
    settings = [group[name] for name in ("lr", "weight_decay", *names)]
    if any(_is_narrow(setting, parameter) for setting in (*settings, *group.get("betas", ()))):
        return by_operators
    scale = getattr(optimizer, "grad_scale", None)
    shared = {
        "lr": float(group["lr"]),
        "weight_decay": float(group["weight_decay"]),
        "gradient_factor": (-1 if group["maximize"] else 1) / float(scale or 1),
    }
    if kind is SGD:
        return _C.SgdRule(
            momentum=group["momentum"],
            dampening=group["dampening"],
            nesterov=group["nesterov"],
            **shared,
        )
    beta1, beta2 = group["betas"]
    # These form their bias corrections in float32.
    if is_compiled or group["capturable"] or isinstance(beta1, Tensor):
        return by_operators
    return _C.AdamRule(
        beta1=beta1,
        beta2=beta2,
        eps=group["eps"],
        step=step,
        decoupled=group["decoupled_weight_decay"],
        amsgrad=group["amsgrad"],
        fused=bool(group["fused"]),
        **shared,
    )
