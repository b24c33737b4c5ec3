"""Turns plain modules into checked ones in place, by changing their class."""

import functools
from typing import Any

import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrize

from .._guard import CheckedLayer
from .activations import GELU, Activation, Duplicating, ReLU, Sigmoid, SiLU, Tanh
from .attention import MultiheadAttention
from .products import Conv1d, Conv2d, Linear, TransposedLinear

_CHECKED_TWINS: dict[type, type] = {
    checked.__bases__[-1]: checked
    for checked in (Linear, Conv1d, Conv2d, MultiheadAttention, Tanh, Sigmoid, GELU, SiLU, ReLU)
}

_ELEMENTWISE = (
    *(nn.CELU, nn.ELU, nn.Hardshrink, nn.Hardsigmoid, nn.Hardswish, nn.Hardtanh, nn.LeakyReLU),
    *(nn.LogSigmoid, nn.Mish, nn.SELU, nn.Softplus, nn.Softshrink, nn.Softsign, nn.Tanhshrink),
    nn.Threshold,
)


class _TransformersActivation(Activation, Duplicating):
    """Hugging Face wraps its activations in classes of its own, some of them around PyTorch's."""

    def _operation_name(self) -> str:
        function = getattr(self, "act", None)
        if isinstance(function, functools.partial) and function.func is F.gelu:
            return "gelu_tanh" if function.keywords == {"approximate": "tanh"} else ""
        if type(self).__name__ == "SiLUActivation":
            return "silu"
        return "gelu" if function is F.gelu else ""

    def forward(self, input: Any) -> Any:
        return (Activation if self._operation_name() else Duplicating).forward(self, input)


def _mixin_for(plain: type) -> type | None:
    # Hugging Face's classes are known by name, so that checknn never imports them.
    if (plain.__module__, plain.__name__) == ("transformers.pytorch_utils", "Conv1D"):
        return TransposedLinear
    if plain.__module__ == "transformers.activations" and plain.__name__ != "XIELUActivation":
        return _TransformersActivation
    return Duplicating if plain in _ELEMENTWISE else None


def _new_checked(plain: type) -> object:
    """Pickles of converted modules name this function, so it keeps its name."""
    return object.__new__(_checked_class(plain) or plain)


def _derive(plain: type, bases: tuple[type, ...]) -> type:
    def reduce(self: nn.Module, _protocol: int) -> tuple[object, ...]:
        return _new_checked, (plain,), self.__getstate__()

    # Libraries such as transformers go by a module's class name.
    members = {"__reduce_ex__": reduce, "__module__": plain.__module__, "__doc__": plain.__doc__}
    if final := getattr(plain, "cls_to_become", None):  # A lazy module changes class when it runs.
        members["cls_to_become"] = _checked_class(final) or final
    return type(plain.__name__, bases, members)


@functools.cache
def _checked_class(plain: type) -> type | None:
    if plain in _CHECKED_TWINS:
        return _CHECKED_TWINS[plain]
    if mixin := _mixin_for(plain):
        return _derive(plain, (mixin, plain))
    # A subclass goes first, so its own forward still runs, and its super().forward is checked.
    for base in plain.__bases__:
        if checked := _checked_class(base):
            return _derive(plain, (plain, checked))
    return None


def _leave_fused_paths(module: nn.Module) -> None:
    """PyTorch's fused inference kernels read the layers' weights without calling the layers."""
    if isinstance(module, nn.TransformerEncoder):
        module.use_nested_tensor = False
    if isinstance(module, nn.TransformerEncoderLayer):
        module.activation_relu_or_gelu = 0
    if isinstance(module, nn.TransformerEncoderLayer | nn.TransformerDecoderLayer):
        if module.activation is F.relu:
            module.activation = ReLU()
        elif module.activation is F.gelu:
            module.activation = GELU()


def convert(module: nn.Module) -> None:
    """Gives the module a checked class, if there is one. The caller must then give it a guard."""
    _leave_fused_paths(module)
    if isinstance(module, CheckedLayer):
        return
    checked = _checked_class(parametrize.type_before_parametrizations(module))
    if checked is None:
        return
    if parametrize.is_parametrized(module):
        # Its class holds the parametrized tensors as properties, and must stay outermost.
        checked = type(type(module).__name__, (checked,), dict(vars(type(module))))
    module.__class__ = checked
