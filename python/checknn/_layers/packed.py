"""The packed weights of torch.ao's quantised layers, which are not tensors."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import _C
from .._guard import Guard

_NAMES = ("weight", "scales", "zero_points", "bias")


def weights_of(module: nn.Module) -> Any:
    """Those of a Linear or a convolution, or None."""
    packed = vars(module).get("_packed_params")
    is_packed = isinstance(packed, torch.ScriptObject) and hasattr(module, "set_weight_bias")
    return (packed,) if is_packed else None


def _unpack(module: nn.Module, *, kept: bool) -> Any:
    return torch.ops.checknn._unpack(*weights_of(module), kept)


def tensors_of(module: nn.Module, *, kept: bool) -> Iterator[tuple[str, Tensor]]:
    """The unpacked copy that checks go by, or else what the packed weights hold now."""
    if weights_of(module):
        named = zip(_NAMES, _unpack(module, kept=kept), strict=True)
        yield from ((name, tensor) for name, tensor in named if tensor is not None)


def _repack(module: Any, guard: Guard) -> bool:
    weight, scales, zero_points, bias = kept = _unpack(module, kept=True)
    if weight.is_floating_point():
        module.set_weight_bias(weight, bias)
    elif len(scales) == 1:
        whole = torch._make_per_tensor_quantized_tensor(weight, float(scales), int(zero_points))
        module.set_weight_bias(whole, bias)
    else:
        by_row = torch._make_per_channel_quantized_tensor(weight, scales, zero_points.long(), 0)
        module.set_weight_bias(by_row, bias)
    _C.refresh(
        [(guard.native, name, tensor, False) for name, tensor in tensors_of(module, kept=True)]
    )
    return all(map(torch.equal, _unpack(module, kept=False)[:3], kept[:3]))


def scrub(holders: list[tuple[nn.Module, Guard]], *, is_partial: bool) -> list[_C.Report]:
    """Compares packed weights with their copies: all, or those that have waited longest."""
    layers = [(module, guard) for module, guard in holders if weights_of(module)]
    if is_partial:
        layers = sorted(layers, key=lambda layer: layer[1].packed_scrubs)[:1]
    reports = []
    for module, guard in layers:
        guard.packed_scrubs += 1
        found, kept = _unpack(module, kept=False), _unpack(module, kept=True)
        reports.append(
            _C.scrub_packed(guard.native, found, kept, functools.partial(_repack, module, guard))
        )
    return [report for report in reports if report is not None]
