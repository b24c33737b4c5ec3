"""A module's checking state, and the one crossing from Python to C++ that each call makes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from . import _C, _graphs  # noqa: F401  # Importing _graphs registers it.

_PICKLE_FORMAT = 1
PLAIN_TYPES = (Tensor, nn.Parameter)


class Guard:
    """Holds a module's native guard in a form that can be copied, pickled and traced."""

    def __init__(
        self, name: str, code: _C.Code | None = None, monitor: _C.Monitor | None = None
    ) -> None:
        require_optional("code", code, _C.Code)
        require_optional("monitor", monitor, _C.Monitor)
        self.native = _C.Guard(name, code or _C.Code.dft(), monitor)
        self.handle = self.native.handle
        self._apply = self.native.bind_apply()
        self.heads_model = False  # Whether `protect` was called on this very module.

    def run(
        self,
        name: str,
        arguments: Sequence[int],
        input: Tensor,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        weight_name: str = "weight",
        bias_name: str = "bias",
    ) -> Tensor | None:
        """Runs a checked operation. None means that the caller must run PyTorch's instead."""
        if not is_dynamo_compiling():
            direct = self._apply(name, arguments, input, weight, bias, weight_name, bias_name)
            if direct is not None:
                return direct
            if any(map(_has_own_operators, (input, weight, bias))):
                self.native.skip("a tensor subclass with operators of its own")
                return None
        output: Tensor = torch.ops.checknn.apply(
            input, weight, bias, name, list(arguments), self.handle, weight_name, bias_name
        )
        return output

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _PICKLE_FORMAT,
            "name": self.native.name,
            "code": self.native.code,
            "monitor": self.native.monitor,
            "seals": self.native.export_seals(),
            "heads_model": self.heads_model,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("checknn: a later release saved this model. Upgrade checknn.")
        Guard.__init__(self, state["name"], state["code"], state["monitor"])
        self.native.import_seals(state["seals"])
        self.heads_model = state["heads_model"]


def _has_own_operators(value: object) -> bool:
    if not isinstance(value, Tensor) or type(value) in PLAIN_TYPES:
        return False
    handler = getattr(type(value).__torch_function__, "__func__", None)
    return handler not in (None, vars(Tensor)["__torch_function__"].__func__)


def require_optional(name: str, value: object, kind: type) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(
            f"checknn: {name} must be a checknn.{kind.__name__} or None, "
            f"but got {type(value).__name__}"
        )


def find_guard(module: nn.Module) -> Guard | None:
    guard: Guard | None = vars(module).get("_checknn")
    return guard


def guard_of(module: nn.Module, name: str = "", monitor: _C.Monitor | None = None) -> Guard:
    """The module's guard, which is made with this name and monitor if it has none."""
    guard = find_guard(module)
    if guard is None:
        guard = vars(module)["_checknn"] = Guard(name or type(module).__name__, None, monitor)
    return guard


class CheckedLayer(nn.Module):
    """What all checked modules have in common."""

    _checknn: Guard

    @property
    def monitor(self) -> _C.Monitor:
        """Where this layer's faults go."""
        return self._checknn.native.monitor

    @monitor.setter
    def monitor(self, monitor: _C.Monitor) -> None:
        require_optional("monitor", monitor, _C.Monitor)
        self._checknn.native.monitor = monitor

    @property
    def code(self) -> _C.Code:
        """The code that this layer's parities come from."""
        return self._checknn.native.code

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(
            "checknn: torch.jit.script cannot compile checked layers. torch.compile, torch.export "
            "and torch.jit.trace can, and keep the checks."
        )
