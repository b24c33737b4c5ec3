"""Counts the multiply-adds of ATen's operators, from their arguments and results."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

_Count = Callable[[Sequence[Any], Any], int]


def _product(left: int) -> _Count:
    """For an operator whose two factors begin at argument number ``left``."""

    def count(args: Sequence[Any], _output: Any) -> int:
        right = args[left + 1]
        return int(args[left].numel() * (right.size(-1) if right.dim() > 1 else 1))

    return count


def _linear(args: Sequence[Any], output: Any) -> int:
    return int(output.numel() * args[0].size(-1))


def _convolution(args: Sequence[Any], output: Any) -> int:
    transposed = args[6]
    return int((args[0] if transposed else output).numel() * math.prod(args[1].shape[1:]))


def _attention(args: Sequence[Any], _output: Any) -> int:
    query, key, value = args[:3]
    return int(math.prod(query.shape[:-1]) * key.size(-2) * (query.size(-1) + value.size(-1)))


def _matrices(args: Sequence[Any]) -> int:
    return sum(a.numel() for a in args if isinstance(a, Tensor) and a.dim() == 2)


def _fused_transformer(first_weight: int, end: int) -> _Count:
    def count(args: Sequence[Any], _output: Any) -> int:
        weights = _matrices(args[first_weight:end])
        return sum(len(x) * weights + 2 * len(x) * x.numel() for x in args[0].unbind())

    return count


def _recurrent(args: Sequence[Any], _output: Any) -> int:
    weights = args[1] if isinstance(args[1], list) else args[1:3]
    return int(math.prod(args[0].shape[:-1]) * _matrices(weights))


def _bilinear(args: Sequence[Any], output: Any) -> int:
    return int(output.numel() * math.prod(args[1].shape[1:]))


_COUNTS: dict[str, _Count] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot", "_int_mm", "_scaled_mm"), _product(0)),
    **dict.fromkeys(("_sparse_mm", "_grouped_mm"), _product(0)),
    **dict.fromkeys(("addmm", "baddbmm", "addbmm", "addmv", "_addmm_activation"), _product(1)),
    **dict.fromkeys(("linear", "linear_dynamic", "mkldnn_linear", "_weight_int8pack_mm"), _linear),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    **dict.fromkeys(("mkldnn_rnn_layer", "_cudnn_rnn"), _recurrent),
    "_native_multi_head_attention": _fused_transformer(5, 9),
    "_transformer_encoder_layer_fwd": _fused_transformer(3, 18),
    "_trilinear": _bilinear,
}


def multiply_adds(operator: str, args: Sequence[Any], output: Any) -> int:
    """Zero for an operator that multiplies no matrices."""
    if operator.startswith("_scaled_dot_product_"):
        return _attention(args, output)
    count = _COUNTS.get(operator.removesuffix("_"))
    return 0 if count is None else count(args, output)
