"""What acts on a whole model."""

from typing import Literal

from torch import nn
from torch.optim import Optimizer

from .. import _C
from .._C import Code, Monitor, Report
from .._guard import CheckedLayer, find_guard, guard_of, require_optional
from .._layers.convert import convert
from .._layers.parameters import parameters_of, require_module
from .._training.optimizer import watch


def protect(
    model: nn.Module,
    optimizer: Optimizer | None = None,
    *,
    on_mismatch: Literal["raise", "log", "repair"] = "raise",
    code: Code | None = None,
) -> Monitor:
    """Converts the model's layers to checked ones, in place, and takes its parameters' checksums.

    Every ``Parameter``, hook and tie stays as it is. Calling it again converts any new layers,
    sets the policy, and returns the same monitor.

    Args:
        model: Any module.
        optimizer: If given, its steps are checked too.
        on_mismatch: What to do about a fault.
        code: The code for every layer. By default each keeps its own.

    Returns:
        The monitor that all the model's layers now share.
    """
    require_module(model)
    require_optional("code", code, Code)
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"checknn: optimizer must be a torch.optim.Optimizer, not {type(optimizer).__name__}. "
            "Give on_mismatch and code by keyword."
        )
    monitor = Monitor(on_mismatch)
    root = guard_of(model)
    if root.heads_model:
        monitor = root.native.monitor
        monitor.on_mismatch = on_mismatch
    root.heads_model = True

    for module in list(model.modules()):
        convert(module)
    for name, module in model.named_modules():
        if isinstance(module, CheckedLayer) or module._parameters or find_guard(module):
            guard = guard_of(module).native
            guard.name = name or guard.name
            guard.monitor = monitor
            guard.code = code or guard.code
    _C.enrol(parameters_of(model))
    if optimizer is not None:
        watch(optimizer, model, monitor)
    return monitor


def refresh(model: nn.Module) -> None:
    """Accepts the parameters as they are. Call it after an edit through ``.data`` or NumPy."""
    _C.refresh(parameters_of(model))


def seal(model: nn.Module) -> None:
    """Makes any change to a parameter a fault, until :func:`refresh` or :func:`unseal`."""
    _C.seal(parameters_of(model))


def unseal(model: nn.Module) -> None:
    """Accepts announced edits of the parameters again."""
    _C.unseal(parameters_of(model))


def scrub(model: nn.Module, budget: int | None = None) -> list[Report]:
    """Verifies every bit of every parameter, and acts by each layer's policy.

    Args:
        model: Any module. A parameter that has no checksums yet gets them now.
        budget: Read only about this many bytes, and go on from there at the next call.

    Returns:
        The faults that were found.
    """
    if budget is not None and not isinstance(budget, int):
        raise TypeError(f"checknn: scrub's budget is a whole number of bytes, but got {budget!r}")
    return _C.scrub(parameters_of(model), budget)
