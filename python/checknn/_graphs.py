"""Tells compilers the shapes that checknn's operators return."""

import torch
from torch import Tensor

from . import _C


def _forward(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    name: str,
    arguments: list[int],
    *_layer: object,
) -> Tensor:
    return _C.plain_forward(name, arguments, input, weight, bias)


def _backward(
    grad: Tensor,
    saved: Tensor,
    weight: Tensor | None,
    mask: list[bool],
    name: str,
    arguments: list[int],
    *_layer: object,
) -> list[Tensor]:
    return _C.plain_backward(name, arguments, grad, saved, weight, mask)


torch.library.register_fake("checknn::forward", _forward)
torch.library.register_fake("checknn::backward", _backward)
