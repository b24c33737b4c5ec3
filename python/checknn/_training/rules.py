"""Says what an optimizer's step must do, where parities can verify that."""

from typing import Any

from torch import Tensor
from torch.optim import SGD, Optimizer

from .. import _C

Rule = _C.SgdRule | _C.AdamRule | _C.UnknownRule


class StepCounts:
    """Follows the counts that a fused Adam keeps on a device, since reading one waits for it."""

    def __init__(self) -> None:
        self._known: dict[Tensor, tuple[int, float]] = {}
        self._read: dict[Tensor, float] = {}

    def begin(self) -> None:
        self._read = {}

    def read(self, count: Tensor | float) -> float:
        if not isinstance(count, Tensor) or count.is_cpu:
            return float(count)
        version, value = self._known.get(count, (None, 0))
        self._read[count] = value if version == count._version else float(count)
        return self._read[count]

    def advance(self) -> None:
        """After a step, which has added one to each count that was read for it."""
        self._known = {count: (count._version, value + 1) for count, value in self._read.items()}


def _is_unusual(setting: object, parameter: Tensor) -> bool:
    """Whether a setting is on a device, or its arithmetic is coarser than the rule allows for."""
    if isinstance(setting, Tensor):
        return not setting.is_cpu or setting.element_size() < parameter.element_size()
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
    if any(_is_unusual(setting, parameter) for setting in (*settings, *group.get("betas", ()))):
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
