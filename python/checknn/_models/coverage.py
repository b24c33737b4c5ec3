"""Measures how much of a model's arithmetic is really checked."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.utils._python_dispatch import TorchDispatchMode

from .. import _C
from .._guard import find_guard
from .._layers.parameters import local, own_parameters, require_module
from .._table import format_table
from .multiply_adds import multiply_adds

_UNCHECKED, _CHECKED = 0, 1  # Values of _C.activity(). The third marks a check's own second run.


@dataclasses.dataclass
class ModuleCoverage:
    """Counts for one module, without those of its children."""

    checked: int = 0
    """Multiply-adds whose results were checked."""
    unchecked: int = 0
    guarded_parameters: int = 0
    """Parameter values that ``scrub`` guards."""
    unguarded_parameters: int = 0


@dataclasses.dataclass(frozen=True, repr=False)
class Coverage:
    """What one run of a model had checked. Printing it gives a table."""

    modules: dict[str, ModuleCoverage]
    """By qualified name: each module that multiplies matrices or holds parameters."""

    @property
    def total(self) -> ModuleCoverage:
        """The sums over all modules."""
        rows = map(dataclasses.astuple, self.modules.values())
        return ModuleCoverage(*map(sum, zip(*rows, strict=True)))

    @property
    def fraction(self) -> float:
        """The share of multiply-adds that were checked, or 0 if there were none."""
        return self.total.checked / max(self.total.checked + self.total.unchecked, 1)

    def __str__(self) -> str:
        heading = ("module", "checked", "unchecked", "guarded parameters", "unguarded")
        rows = [
            (name or "(model)", *(f"{count:,}" for count in dataclasses.astuple(counts)))
            for name, counts in (*self.modules.items(), ("total", self.total))
        ]
        return f"{format_table([heading, *rows])}\n{self.fraction:.1%} of multiply-adds are checked"

    __repr__ = __str__


class _Counter(TorchDispatchMode):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.names = {module: name for name, module in model.named_modules()}
        self.counts = {name: ModuleCoverage() for name in self.names.values()}
        self._running = [""]
        self._holders: dict[int, list[str]] = defaultdict(list)
        for module, name in self.names.items():
            for _, parameter in own_parameters(module):
                if parameter.dim() > 1 and _C.is_checkable(parameter):
                    self._holders[parameter.untyped_storage().data_ptr()].append(name)

    def enter(self, module: nn.Module, _args: object) -> None:
        self._running.append(self.names.get(module, self._running[-1]))

    def leave(self, *_call: object) -> None:
        self._running.pop()

    def _responsible(self, args: Sequence[Any]) -> str:
        """The module whose weight is used, so that a bypassed layer shows under its own name."""
        tensors = (a for a in args if isinstance(a, Tensor) and _C.is_checkable(a))
        addresses = (tensor.untyped_storage().data_ptr() for tensor in tensors)
        holders = {name for address in addresses for name in self._holders.get(address, ())}
        return holders.pop() if len(holders) == 1 else self._running[-1]

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        if count := multiply_adds(func.overloadpacket.__name__, args, output):
            counts = self.counts[self._responsible(args)]
            counts.checked += count if _C.activity() == _CHECKED else 0
            counts.unchecked += count if _C.activity() == _UNCHECKED else 0
        return output


def coverage(model: nn.Module, /, *example_inputs: Any, **example_keywords: Any) -> Coverage:
    """Runs the model once, without gradients, and counts what was checked and what was not.

    It counts the operators that really ran, so a layer that was converted but bypassed shows as
    unchecked. The model's buffers and the random number generator are left as they were.
    """
    require_module(model)
    counter = _Counter(model)
    buffers = {
        buffer: buffer.clone() for buffer in model.buffers() if not nn.parameter.is_lazy(buffer)
    }
    with contextlib.ExitStack() as stack:
        # Hooks on the modules themselves would turn PyTorch's fused paths off, and hide them.
        stack.enter_context(hooks.register_module_forward_pre_hook(counter.enter))
        stack.enter_context(hooks.register_module_forward_hook(counter.leave, always_call=True))
        stack.callback(_restore, buffers)
        with torch.random.fork_rng(), torch.inference_mode(False), torch.no_grad(), counter:
            model(*example_inputs, **example_keywords)

    seen: set[Tensor] = set()
    for module, name in counter.names.items():
        for _, parameter in own_parameters(module):
            if parameter in seen:
                continue
            seen.add(parameter)
            if find_guard(module) and _C.is_checkable(local(parameter)):
                counter.counts[name].guarded_parameters += parameter.numel()
            else:
                counter.counts[name].unguarded_parameters += parameter.numel()
    return Coverage({name: c for name, c in counter.counts.items() if c != ModuleCoverage()})


def _restore(buffers: dict[Tensor, Tensor]) -> None:
    for buffer, saved in buffers.items():
        if not buffer.is_meta and not buffer.equal(saved):
            buffer.detach().copy_(saved)
