"""Describes an optimizer's steps to the update check, from hooks."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch._compile import _disable_dynamo
from torch.optim import SGD, Adam, Optimizer

from .. import _C
from .._guard import Guard
from .._layers.parameters import Guarded, guarded, local, walk
from .distributed import Agreement

_Rule = _C.SgdRule | _C.AdamRule | _C.UnknownRule
_Step = tuple[list[Guarded], Tensor | None, _Rule, dict[str, Tensor]]
_Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_BUFFERS = ("momentum_buffer", "exp_avg", "exp_avg_sq", "max_exp_avg_sq")


def watch(optimizer: Optimizer, model: nn.Module, monitor: _C.Monitor) -> None:
    """Checks the optimizer's steps from now on. One optimizer may serve several models."""
    watcher = vars(optimizer).get("_checknn")
    if watcher is None:
        watcher = vars(optimizer)["_checknn"] = _Watcher(optimizer, monitor)
    watcher.add(optimizer, model, monitor)


class _Watcher:
    def __init__(self, optimizer: Optimizer, monitor: _C.Monitor) -> None:
        self._check = _C.UpdateCheck()
        self._agreement = Agreement()
        self._models: list[nn.Module] = []
        self._monitor = monitor
        self._owners: dict[Tensor, list[tuple[Guard, str]]] = {}
        self._stepping: list[Tensor] | None = None
        self._compiled = False
        # A subclass with a step of its own may do anything.
        step = inspect.unwrap(type(optimizer).step)
        self._kind = next((k for k in (SGD, Adam) if step is inspect.unwrap(k.step)), None)

        optimizer.register_step_pre_hook(self._pre_hook)
        handle = optimizer.register_step_post_hook(self._post_hook)
        # Ours must see the weights before any other hook edits them.
        hooks: Any = optimizer._optimizer_step_post_hooks
        hooks.move_to_end(handle.id, last=False)

    def add(self, optimizer: Optimizer, model: nn.Module, monitor: _C.Monitor) -> None:
        if model not in self._models:
            self._models.append(model)
        self._agreement.serve(monitor)
        self._find_owners(optimizer)
        for _, parameter in _parameters(optimizer):
            _C.attend(self._owners_of(optimizer, parameter))

    def _find_owners(self, optimizer: Optimizer) -> None:
        self._owners = {}
        for model in self._models:
            for guard, name, parameter in walk(model):
                owners = self._owners.setdefault(parameter, [])
                if (guard, name) not in owners:
                    owners.append((guard, name))
        for _, parameter in _parameters(optimizer):
            if parameter not in self._owners:
                outsider = Guard("a parameter outside the model", None, self._monitor)
                self._owners[parameter] = [(outsider, "weight")]

    def _owners_of(self, optimizer: Optimizer, parameter: Tensor) -> list[Guarded]:
        if (owners := self._owners.get(parameter)) is None:  # The optimizer has been given more.
            self._find_owners(optimizer)
            owners = self._owners[parameter]
        return [guarded(guard, name, parameter) for guard, name in owners]

    def _pre_hook(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> _Arguments | None:
        self._stepping = None
        self._compiled = torch.compiler.is_compiling()
        if self._kind is None:
            self._before(optimizer)
            return None

        # The step calls its closure first, which is after every other hook and the user's own
        # closure have had their turn with the gradients.
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")

        def closure_then_check() -> Any:
            loss = None if closure is None else closure()
            self._before(optimizer)
            return loss

        return args[:1], {**kwargs, "closure": closure_then_check}

    @_disable_dynamo
    def _before(self, optimizer: Optimizer) -> None:
        self._agreement.before_step()
        chosen = [
            (group, parameter)
            for group, parameter in _parameters(optimizer)
            if (parameter.grad is not None if self._kind else parameter.requires_grad)
        ]
        if self._kind and getattr(optimizer, "found_inf", False):  # A fused step will skip itself.
            chosen = []
        steps = list(self._describe(optimizer, chosen))
        with self._agreement:
            self._check.before(steps)
        self._stepping = [parameter for _, parameter in chosen]

    @_disable_dynamo
    def _post_hook(self, optimizer: Optimizer, *_arguments: object) -> None:
        if self._stepping is None:
            if self._kind is None:  # An inner step of the same optimizer has been dealt with.
                return
            self._before(optimizer)  # The step never even called its closure.
        stepping, self._stepping = self._stepping or [], None
        with self._agreement:
            self._check.after([_buffers(optimizer.state.get(each, {})) for each in stepping])

    def _describe(
        self, optimizer: Optimizer, chosen: list[tuple[dict[str, Any], Tensor]]
    ) -> Iterator[_Step]:
        rules: dict[tuple[int, float, int], _Rule] = {}  # A group's parameters mostly share one.
        for group, parameter in chosen:
            state = optimizer.state.get(parameter, {})
            step = float(state.get("step", 0)) + 1 if self._kind is Adam else 0
            key = (id(group), step, parameter.element_size())
            if key not in rules:
                rules[key] = self._rule(optimizer, group, parameter, step)
            gradient = None if parameter.grad is None else local(parameter.grad)
            yield self._owners_of(optimizer, parameter), gradient, rules[key], _buffers(state)

    def _rule(
        self, optimizer: Optimizer, group: dict[str, Any], parameter: Tensor, step: float
    ) -> _Rule:
        if self._kind is None:
            return _C.UnknownRule(f"the step of {type(optimizer).__name__}")
        lr = group["lr"]
        if group.get("differentiable") or (
            isinstance(lr, Tensor) and lr.element_size() < parameter.element_size()
        ):
            return _C.UnknownRule("a step that is differentiable or has a narrow tensor for lr")
        scale = getattr(optimizer, "grad_scale", None)
        shared = {
            "lr": float(lr),
            "weight_decay": float(group["weight_decay"]),
            "gradient_factor": (-1 if group["maximize"] else 1) / float(scale or 1),
        }
        if self._kind is SGD:
            return _C.SgdRule(
                momentum=group["momentum"],
                dampening=group["dampening"],
                nesterov=group["nesterov"],
                **shared,
            )
        beta1, beta2 = group["betas"]
        if self._compiled or group["capturable"] or isinstance(beta1, Tensor):
            return _C.UnknownRule("an Adam step that is compiled, capturable or has tensor betas")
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


def _parameters(optimizer: Optimizer) -> Iterator[tuple[dict[str, Any], Tensor]]:
    return ((group, parameter) for group in optimizer.param_groups for parameter in group["params"])


def _buffers(state: dict[str, Any]) -> dict[str, Tensor]:
    return {
        name: local(value)
        for name, value in state.items()
        if name in _BUFFERS and isinstance(value, Tensor)
    }
