"""A module's checking state, and the one crossing from Python to C++ that each call makes."""

import copy
import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling, is_exporting

from . import _C, _calls, _decompositions, _graphs  # noqa: F401  # Those two register themselves.
from ._calls import Call, bind_call, watch_calls
from ._compiled.hooks import missing, watch_compilers
from ._triton import loading  # noqa: F401  # So does this.

_PICKLE_FORMAT = 2
_FLAGS = ("checks_operators", "claims_weights", "is_for_products")
PLAIN_TYPES = (Tensor, nn.Parameter)

Level = Literal["operators", "layers"]
Operands = tuple[Tensor, Tensor | None, Tensor | None]
"""A layer's input, weight and bias."""


@functools.cache
def _watch_resizing() -> None:
    """A storage that is emptied and regrown may get the same address, and no operator says so."""
    resize = torch.UntypedStorage.resize_

    @functools.wraps(resize)
    def resize_(storage: torch.UntypedStorage, size: int) -> Any:
        if storage.device.type == "cpu" and size != storage.nbytes():
            _C.forget_storage(storage)
        return resize(storage, size)

    torch.UntypedStorage.resize_ = resize_  # type: ignore[method-assign, assignment]


def _begin_watching() -> None:
    _C.install_tap()
    _watch_resizing()
    watch_compilers()


class Guard:
    """Holds a module's native guard in a form that can be copied, pickled and traced."""

    def __init__(
        self,
        name: str,
        code: _C.Code | None = None,
        monitor: _C.Monitor | None = None,
        *,
        taps: bool = True,
    ) -> None:
        require_optional("code", code, _C.Code)
        require_optional("monitor", monitor, _C.Monitor)
        if taps:
            _begin_watching()
        self.native = _C.Guard(name, code or _C.Code.dft(), monitor)
        self.handle = self.native.handle
        self._run = self.native.bind_run()
        self.call = bind_call(self.native)
        self.heads_model = False  # Whether `protect` was called on this very module.
        self.level: Level | None = None  # That of the model, if it is part of one.
        self.model_id: int | None = None
        self.opens_scope = False
        self.compiles_plainly = False
        """Whether torch.compile sees the plain layer, since the graph is checked whole."""
        self.packed_scrubs = 0

    def join(self, level: Level, checks_operators: bool) -> None:
        """Makes it part of a protected model."""
        watch_calls()
        self.level, self.compiles_plainly = level, True
        self.native.checks_operators = checks_operators
        self.opens_scope = checks_operators or self.heads_model

    def run(
        self,
        name: str,
        arguments: Sequence[int],
        operands: Operands,
        function: Callable[..., Tensor],
        *args: Any,
    ) -> Tensor:
        """Calls PyTorch's own function in the layer's scope, or records it for a graph."""
        if not is_dynamo_compiling():
            output: Tensor = self._run(name, arguments, *operands, function, *args)
            if output is not NotImplemented:
                return output
            if is_exporting_onnx():
                return function(*args)
        elif self.is_compiled_plainly():
            return function(*args)
        return self.record(name, arguments, *operands)

    def is_compiled_plainly(self) -> bool:
        return is_dynamo_compiling() and self.compiles_plainly and not (is_exporting() or missing)

    def records(self, *values: object) -> bool:
        """Whether a call on these is being recorded for a graph that needs checks of its own."""
        if is_dynamo_compiling():
            return not self.is_compiled_plainly()
        is_proxy = any(isinstance(value, torch.fx.Proxy) for value in values)
        return is_proxy or (_C.is_traced() and not is_exporting_onnx())

    def record(
        self,
        name: str,
        arguments: Sequence[int],
        input: Tensor,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
    ) -> Tensor:
        """Puts an operator in the graph, which opens the scope when it runs."""
        if not isinstance(input, Tensor | torch.fx.Proxy):
            raise TypeError(
                f"checknn: expected a Tensor, but got {type(input).__name__}. "
                "Convert it with torch.as_tensor."
            )
        output: Tensor = torch.ops.checknn.apply(
            input, weight, bias, name, list(arguments), self.handle, "weight", "bias"
        )
        return output

    @functools.cached_property
    def call_checked(self) -> Call:
        """Like ``call``, but every operator is checked whatever the level."""
        return bind_call(self.native, always_checks=True)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _PICKLE_FORMAT,
            "name": self.native.name,
            "code": self.native.code,
            "monitor": self.native.monitor,
            "seals": self.native.export_seals(),
            "heads_model": self.heads_model,
            "level": self.level,
            "compiles_plainly": self.compiles_plainly,
            **{flag: getattr(self.native, flag) for flag in _FLAGS},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("checknn: a later release saved this model. Upgrade checknn.")
        Guard.__init__(self, state["name"], state["code"], state["monitor"])
        self.native.import_seals(state["seals"])
        self.heads_model = state["heads_model"]
        for flag in _FLAGS:
            setattr(self.native, flag, state.get(flag, False))
        # Format 1 knew only converted layers.
        if level := state.get("level", "layers" if self.heads_model else None):
            self.join(level, self.native.checks_operators)
            self.native.set_head(self.native)  # Until the model's first call.
        self.compiles_plainly = state.get("compiles_plainly", self.compiles_plainly)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Guard":
        """A copy of a whole model has a monitor of its own. That of a part reports to the model."""
        twin = memo[id(self)] = Guard.__new__(Guard)
        model = memo.get(self.model_id or 0)
        state = self.__getstate__()
        if model is not None or self.model_id is None:
            state["monitor"] = copy.deepcopy(state["monitor"], memo)
        twin.__setstate__(state)
        twin.model_id = self.model_id if model is None else id(model)
        return twin


def is_exporting_onnx() -> bool:
    onnx = sys.modules.get("torch.onnx")
    if onnx is None or not onnx.is_in_onnx_export():
        return False
    warnings.warn("checknn: ONNX has no checks, so the exported graph is unchecked.", stacklevel=1)
    return True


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
        if _calls.process is not None:
            _calls.process.release(module)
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


class ScopedLayer(CheckedLayer):
    """Runs the ``forward`` that follows it among a class's bases, with every operator checked."""

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self._checknn.is_compiled_plainly():
            return super().forward(*args, **kwargs)
        if self._checknn.records(*args, *kwargs.values()):
            return self._forward_in_graph(*args, **kwargs)
        return self._checknn.call_checked(self, super().forward, *args, **kwargs)

    def _forward_in_graph(self, *args: Any, **kwargs: Any) -> Any:
        """A graph has no scopes, so there the call is only counted."""
        return self._checknn.record("gap", (), super().forward(*args, **kwargs))
