"""Finds each parameter of a model, and the guard that answers for it."""

from collections.abc import Iterator

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .. import _C
from .._guard import PLAIN_TYPES, Guard, find_guard, guard_of

Guarded = tuple[_C.Guard, str, Tensor]


def local(tensor: Tensor) -> Tensor:
    """This process's shard of a distributed tensor, or else the tensor."""
    return tensor if type(tensor) in PLAIN_TYPES else getattr(tensor, "_local_tensor", tensor)


def guarded(guard: Guard, name: str, parameter: Tensor) -> Guarded:
    shard = local(parameter)
    # A sharded layer computes with a gathered copy, which its guard follows under the plain name.
    return guard.native, name if shard is parameter else f"{name} (shard)", shard


def own_parameters(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for name, parameter in module._parameters.items():
        if parameter is not None and (type(parameter) in PLAIN_TYPES or not is_lazy(parameter)):
            yield name, parameter


def main_weight(module: nn.Module) -> str:
    """The name of the module's first weight, or "" if it has none."""
    return next((name for name, _ in own_parameters(module) if "weight" in name), "")


def require_module(model: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"checknn: expected an nn.Module, but got {type(model).__name__}")


def walk(model: nn.Module) -> Iterator[tuple[Guard, str, Tensor]]:
    """Every parameter, once for each module that holds it. Modules get guards as needed."""
    require_module(model)
    for prefix, module in model.named_modules():
        for name, parameter in own_parameters(module):
            guard = find_guard(module) or guard_of(module, prefix, _monitor_of(model))
            yield guard, name, parameter


def parameters_of(model: nn.Module) -> list[Guarded]:
    return [guarded(*entry) for entry in walk(model)]


def _monitor_of(model: nn.Module) -> _C.Monitor | None:
    guards = filter(None, map(find_guard, model.modules()))
    return next((guard.native.monitor for guard in guards), None)
